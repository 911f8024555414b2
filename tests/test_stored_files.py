"""Files written by released versions keep opening. Never regenerate the ones in tests/stored."""

import numpy as np
import torch
from support import ROOT

import cajal_onnx as cajal

FORMAT_1 = ROOT / "tests" / "stored" / "format-1"


def test_a_linked_model_of_format_1_runs_and_trains():
    program, expected = cajal.load(FORMAT_1 / "linked.onnx"), [[0.18161392, 0.59365946, 0.22472653]]
    np.testing.assert_allclose(program.run(xs=[True, False]), expected, rtol=1e-5)
    module = program.to_torch()
    np.testing.assert_allclose(module(torch.eye(2)[None]).detach(), expected, rtol=1e-5)
    assert [name for name, _ in module.named_parameters()] == ["read.W"]


def test_an_unlinked_model_of_format_1_can_be_linked():
    negation = cajal.compile_file(ROOT / "models" / "not.cj")
    program = cajal.load(FORMAT_1 / "unlinked.onnx").link(read=negation)
    assert program.run(xs=[True, False, False]).tolist() == [[0, 0, 1, 0]]
