"""What compiling costs: time, file size and memory, on the workloads and as programs grow."""

import json
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import cajal_onnx as cajal
from benchmarks import memory
from benchmarks.timing import print_table
from benchmarks.workloads import Workload

_CONFORMANCE = Path(__file__).parent.parent / "tests" / "conformance"
_NOT = "def not (b : Bool) : Bool = if b then ff else tt\n"
_USUAL_SIZE = 40


def _lets(size: int) -> str:
    return _NOT + "def main (x : Bool) =\n" + "let x = not x in\n" * size + "x"


def _definitions(size: int) -> str:
    lines = [f"def d{k + 1} (x : Bool) = d{k} (d{k} x)\n" for k in range(size)]
    return f"{_NOT}def d0 = not\n{''.join(lines)}def main (x : Bool) = d{size} x"


def _loops(size: int) -> str:
    return (
        _NOT + "def main (x : Bool) (!n : Nat[10]) =\n" + "let x = iter x { y -> not y } n in\n" * size + "x"
    )


_FAMILIES: dict[str, Callable[[int], str]] = {
    "chained lets": _lets,
    "definitions calling the last twice": _definitions,
    "chained loops": _loops,
}


def run(workloads: Sequence[Workload]) -> None:
    cajal.compile(_lets(1))  # builds the parser
    header = ["Workload", "compile, ms", "file, kB", "peak memory, MB"]
    print_table("At -O0 / -O1 / -O2; memory is for the largest batch", header, map(_costs, workloads))
    cases = [
        json.loads(line)
        for path in sorted(_CONFORMANCE.glob("*.jsonl"))
        for line in path.open(encoding="utf-8")
    ]
    times = [[_milliseconds(case["source"], opt, 1) for case in cases if "out" in case] for opt in range(3)]
    rows = [[f"-O{opt}", statistics.median(each), max(each)] for opt, each in enumerate(times)]
    print_table("Compiling the conformance programs, in milliseconds", ["Level", "median", "slowest"], rows)
    print_table("Compiling at -O1 as programs grow", ["Program", "lines", "ms", "peak MB"], _scaling())


def _milliseconds(source: str, opt: int, repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        cajal.compile(source, opt=opt)
        times.append(time.perf_counter() - start)
    return statistics.median(times) * 1e3


def _costs(workload: Workload) -> list[str]:
    programs = [cajal.compile(workload.source, opt=opt) for opt in range(3)]
    shapes = {name: (workload.batches[-1], *shape) for name, shape in workload.shapes.items()}
    return [
        workload.name,
        " / ".join(f"{_milliseconds(workload.source, opt, 5):.0f}" for opt in range(3)),
        " / ".join(f"{program.model.ByteSize() / 1e3:.0f}" for program in programs),
        " / ".join(f"{memory.of_running(program, shapes):.0f}" for program in programs),
    ]


def _scaling() -> Iterator[list[object]]:
    for name, write in _FAMILIES.items():
        for size in (_USUAL_SIZE, 10 * _USUAL_SIZE, 100 * _USUAL_SIZE):
            elapsed = _milliseconds(write(size), 1, 1 if size > 1000 else 3)
            yield [name, size, elapsed, memory.of_compiling(write(size))]
