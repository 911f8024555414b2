"""How much memory one run of a model takes, measured in a process of its own. Linux only."""

import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

import cajal_onnx as cajal


def peak_growth(program: cajal.Program, shapes: Mapping[str, tuple[int, ...]]) -> float:
    """Megabytes beyond the loaded model and its inputs, or NaN where the system does not tell."""
    if sys.platform != "linux":
        return float("nan")
    with tempfile.TemporaryDirectory() as folder:
        program.save(path := Path(folder, "model.onnx"))
        command = [sys.executable, "-m", __name__, str(path), json.dumps(shapes)]
        return float(subprocess.run(command, check=True, capture_output=True).stdout)


def _megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


if __name__ == "__main__":
    session = cajal.load(sys.argv[1]).session(device="cpu")
    shapes = json.loads(sys.argv[2])
    inputs = {name: np.full(shape, 1 / np.prod(shape[1:]), np.float32) for name, shape in shapes.items()}
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _megabytes("VmRSS")
    session.run(inputs)
    print(_megabytes("VmHWM") - before)
