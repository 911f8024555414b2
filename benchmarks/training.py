"""The torch loader against the same hand-written loops, with and without a backward pass."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

import cajal_onnx as cajal
from benchmarks.timing import Contenders, print_table, race, ratio
from benchmarks.workloads import Torch, Workload


def run(workloads: Sequence[Workload], device: str) -> None:
    forward: dict[tuple[str, int], Contenders] = {}
    both: dict[tuple[str, int], Contenders] = {}
    for workload in workloads:
        module = cajal.compile(workload.source).to_torch().to(device)
        functions: dict[str, Torch] = {"loaded": module, "eager": workload.loop}
        for batch in workload.batches:
            inputs = [x.requires_grad_() for x in workload.inputs(batch, device).values()]
            direction = torch.rand_like(workload.loop(*inputs))
            passes = {name: partial(_gradients, call, inputs, direction) for name, call in functions.items()}
            for ours, theirs in zip(passes["loaded"](), passes["eager"](), strict=True):
                torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-4 * float(theirs.abs().max()))
            both[workload.name, batch] = passes
            forward[workload.name, batch] = {name: partial(call, *inputs) for name, call in functions.items()}
    with torch.no_grad():
        forward_times = race(forward)
    rows = ([*case, *_cells(forward_times[case]), *_cells(times)] for case, times in race(both).items())
    columns = ["forward: loaded", "eager", "ratio", "with backward: loaded", "eager", "ratio"]
    title = "The -O1 model in torch, in microseconds (ratio: eager / loaded)"
    print_table(title, ["Workload", "Batch", *columns], rows)


def _cells(times: dict[str, float]) -> list[object]:
    return [times["loaded"], times["eager"], ratio(times["eager"] / times["loaded"])]


def _gradients(function: Torch, inputs: Sequence[Tensor], direction: Tensor) -> Sequence[Tensor]:
    return torch.autograd.grad(function(*inputs), inputs, direction)
