"""The torch loader against the same hand-written loops, with and without a backward pass."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

import cajal_onnx as cajal
from benchmarks.timing import figure, print_table, race
from benchmarks.workloads import Torch, Workload


def run(workloads: Sequence[Workload], device: str) -> None:
    header = [
        "Workload",
        "Batch",
        "forward: loaded",
        "eager",
        "ratio",
        "with backward: loaded",
        "eager",
        "ratio",
    ]
    print_table(
        "The -O1 model in torch, in microseconds (ratio: eager / loaded)", header, _rows(workloads, device)
    )


def _rows(workloads: Sequence[Workload], device: str) -> Iterator[list[object]]:
    for workload in workloads:
        module = cajal.compile(workload.source).to_torch().to(device)
        for batch in workload.batches:
            inputs = [x.requires_grad_() for x in workload.inputs(batch, device).values()]
            functions: dict[str, Torch] = {"loaded": module, "eager": workload.loop}
            direction = torch.rand_like(workload.loop(*inputs))
            passes: dict[str, Callable[[], Sequence[Tensor]]] = {
                name: partial(_gradients, function, inputs, direction) for name, function in functions.items()
            }
            for ours, theirs in zip(passes["loaded"](), passes["eager"](), strict=True):
                torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-4 * float(theirs.abs().max()))
            with torch.no_grad():
                forward = race({name: partial(function, *inputs) for name, function in functions.items()})
            row: list[object] = [workload.name, batch]
            for times in (forward, race(passes)):
                row += [times["loaded"], times["eager"], f"{figure(times['eager'] / times['loaded'])}x"]
            yield row


def _gradients(function: Torch, inputs: Sequence[Tensor], direction: Tensor) -> Sequence[Tensor]:
    return torch.autograd.grad(function(*inputs), inputs, direction)
