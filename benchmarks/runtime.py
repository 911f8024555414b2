"""The cost of our session over a bare one, and how folds scale with a list's length."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

import cajal_onnx as cajal
from benchmarks import memory
from benchmarks.timing import Contenders, alternate, print_table, race
from benchmarks.workloads import Workload, bundled

_BATCH = 16


def run(workloads: Sequence[Workload], device: str) -> None:
    header = ["Workload", "bare", "session.run", "added"]
    print_table("Microseconds a call at -O2 and batch 1", header, (_overhead(w, device) for w in workloads))
    checks = race({digits: _ripple(digits, device) for digits in (15, 30, 75, 150)})
    rows = ([digits, t["ours"], t["ours"] / digits] for digits, t in checks.items())
    print_table(f"Ripple-carry check, batch {_BATCH}", ["Digits", "microseconds", "for each digit"], rows)
    print_table("Parity of a list, batch 256", ["Elements", "nodes", "peak memory, MB"], _long_folds())


def _overhead(workload: Workload, device: str) -> list[object]:
    session = cajal.compile(workload.source, opt=2).session(device=device)
    arrays = {name: x.numpy() for name, x in workload.inputs(1, "cpu").items()}
    inner = session._session  # a second session would differ by more than the overhead
    bare, ours = alternate(lambda: inner.run(None, arrays), lambda: session.run(**arrays))
    return [workload.name, bare, ours, f"{ours - bare:+.1f}"]


def _ripple(digits: int, device: str) -> Contenders:
    session = cajal.compile(bundled("ripple-carry")).session(device=device)
    a, b = np.random.default_rng(0).integers(0, 10, (2, _BATCH, digits))
    a[:, -1] = b[:, -1] = 1  # so that the sum has as many digits
    c, carry = np.zeros_like(a), np.zeros(_BATCH, a.dtype)
    for place in range(digits):
        carry, c[:, place] = np.divmod(a[:, place] + b[:, place] + carry, 10)
    c[::2, digits // 2] = (c[::2, digits // 2] + 1) % 10
    columns = np.eye(1000, dtype=np.float32)[100 * a + 10 * b + c].reshape(_BATCH, digits, 10, 10, 10)
    if session.run(columns=columns).tolist() != [[0, 1], [1, 0]] * (_BATCH // 2):
        raise SystemExit(f"ripple-carry is wrong on {digits} digits")
    return {"ours": partial(session.run, columns=columns)}


def _long_folds() -> Iterator[list[object]]:
    for length in (10, 1_000, 10_000):
        program = cajal.compile(bundled("parity").replace("List[Bool]", f"List[Bool, {length}]"))
        bodies = [a.g for node in program.model.graph.node for a in node.attribute if a.HasField("g")]
        nodes = sum(len(graph.node) for graph in (program.model.graph, *bodies))
        yield [
            length,
            nodes,
            memory.of_running(program, {"xs": (256, length, 2), "xs_length": (256, length + 1)}),
        ]
