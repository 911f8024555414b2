"""Files written by released versions keep opening. Never regenerate the ones in tests/stored."""

import shutil

import numpy as np
import pytest
import torch
from support import ROOT

import cajal_onnx as cajal
from cajal_onnx.cli import main
from cajal_onnx.experiments import mnist
from cajal_onnx.experiments.metrics import Metrics
from cajal_onnx.experiments.run_folder import RunFolder
from cajal_onnx.experiments.training import train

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


def ramps():
    """The stand-in for MNIST that the stored runs were trained on."""
    images = (np.arange(24 * 28 * 28).reshape(24, 28, 28) % 251).astype(np.uint8)
    labels = (np.arange(24) % 10).astype(np.uint8)
    return mnist.Digits(mnist.Split(images[:20], labels[:20]), mnist.Split(images[20:], labels[20:]), "idx")


def test_a_run_of_format_1_resumes_to_the_result_of_its_finished_twin(tmp_path):
    folder = shutil.copytree(FORMAT_1 / "runs" / "interrupted", tmp_path / "run")
    finished, steps = Metrics.read(FORMAT_1 / "runs" / "finished" / "metrics.json"), []
    resumed = train(finished.settings, ramps(), RunFolder(folder), watch=lambda step, _: steps.append(step))
    assert steps == [2, 3, 4]
    assert resumed.final == pytest.approx(finished.final, rel=1e-3)


def test_a_finished_run_of_format_1_is_reported_whole(tmp_path):
    with pytest.raises(SystemExit) as ending:
        main(["report", str(FORMAT_1 / "runs" / "finished"), "--out", str(tmp_path)])
    assert not ending.value.code
    assert "Left out" not in (tmp_path / "index.html").read_text(encoding="utf-8")
    assert len(list(tmp_path.glob("*-outputs.png"))) == 1
    program = cajal.load(FORMAT_1 / "runs" / "finished" / "model.onnx")
    assert program.run(image=np.zeros((3, 28, 28))).shape == (3, 28, 28)
