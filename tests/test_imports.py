"""Imports run one way, and compiling and running need no torch."""

import re
import subprocess
import sys

import pytest
from support import ROOT

ABOVE_THE_PASSES = {"cli", "experiments", "api", "loading", "program", "driver"}
FORBIDDEN = {
    "passes": {*ABOVE_THE_PASSES, "runtime"},
    "runtime": {*ABOVE_THE_PASSES, "passes", "ir"},
    "cajal_onnx/ir": {*ABOVE_THE_PASSES, "passes", "runtime"},
    "cajal_onnx/experiments": {"cli", "passes"},
}


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_a_layer_imports_nothing_above_it(folder):
    text = "".join(path.read_text(encoding="utf-8") for path in (ROOT / folder).rglob("*.py"))
    imported = set(re.findall(r"(?:from|import) cajal_onnx(?:\.| import )(\w+)", text))
    assert imported
    assert not imported & FORBIDDEN[folder]


def test_compiling_and_running_do_not_import_torch():
    script = (
        "import sys, cajal_onnx as cajal\n"
        "print(cajal.compile_file('models/add.cj', opt=2).run(a=7, b=5).argmax(), 'torch' in sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, check=True
    )
    assert (done.stdout, done.stderr) == ("12 False\n", "")
