"""How much memory one run or one compile takes, measured in a process of its own. Linux only."""

import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import numpy as np

import cajal_onnx as cajal


def of_running(program: cajal.Program, shapes: Mapping[str, tuple[int, ...]]) -> float:
    """Megabytes beyond the loaded model and its inputs."""
    return _measured(program.model.SerializeToString(), json.dumps(shapes))


def of_compiling(source: str) -> float:
    """Megabytes beyond the loaded compiler."""
    return _measured(source.encode())


def _measured(content: bytes, *arguments: str) -> float:
    if sys.platform != "linux":
        return float("nan")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "subject")).write_bytes(content)
        command = [sys.executable, "-m", __name__, str(path), *arguments]
        return float(subprocess.run(command, check=True, capture_output=True).stdout)


def _prepared(path: str, shapes: str = "") -> Callable[[], object]:
    if not shapes:
        cajal.compile("def main = tt")  # builds the parser
        return partial(cajal.compile_file, path)
    inputs = {
        name: np.full(shape, 1 / np.prod(shape[1:]), np.float32) for name, shape in json.loads(shapes).items()
    }
    return partial(cajal.load(path).session(device="cpu").run, inputs)


def _megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


if __name__ == "__main__":
    work = _prepared(*sys.argv[1:])
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _megabytes("VmRSS")
    work()
    print(_megabytes("VmHWM") - before)
