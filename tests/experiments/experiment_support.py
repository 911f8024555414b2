"""Shared by the experiments' tests."""

import gzip
import os
import struct
import subprocess
import sys
import time
from pathlib import Path

import cajal_onnx
from cajal_onnx.experiments.mnist import Digits

COMMAND = [sys.executable, "-m", "cajal_onnx"]


def idx_bytes(array):
    return bytes([0, 0, 8, array.ndim]) + struct.pack(f">{array.ndim}I", *array.shape) + array.tobytes()


def idx_files(digits: Digits):
    return {
        "train-images-idx3-ubyte": idx_bytes(digits.train.images),
        "train-labels-idx1-ubyte": idx_bytes(digits.train.labels),
        "t10k-images-idx3-ubyte": idx_bytes(digits.test.images),
        "t10k-labels-idx1-ubyte": idx_bytes(digits.test.labels),
    }


def write_idx(digits, folder, rename=lambda name: name):
    for name, content in idx_files(digits).items():
        path = folder / rename(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    return folder


def child_environment(**changes):
    """For a process that must import the same package as the tests do."""
    return os.environ | {"PYTHONPATH": str(Path(cajal_onnx.__file__).parents[1])} | changes


def start(*arguments, **environment):
    return subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        env=child_environment(**environment),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def wait_until(condition, process):
    while not condition():
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.02)
