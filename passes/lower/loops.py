"""Lowers a scan to ONNX's Scan where that is allowed, and otherwise to Loop.

Scan needs states of fixed shape, something to scan, and at least one trip: ONNX Runtime fails on an
empty one. Loop has none of these limits, but costs more for each trip.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import onnx_ir as ir

from cajal_onnx.ir import cost, tensor
from cajal_onnx.ir.node import Builtin, Call, Node
from cajal_onnx.ir.rewrite import names
from cajal_onnx.lengths import longest
from cajal_onnx.passes.lower.emitter import Block, Emitter
from cajal_onnx.passes.lower.layout import Laid, batch_last, dims_of, natural_order, with_batch


class Lowering(Protocol):
    emit: Emitter
    done: dict[Node, Laid]
    inputs: list[Laid]

    def __call__(self, node: Node, last: bool) -> Laid: ...


def lower_scan(node: Node, lower: Lowering) -> list[Laid]:
    """The last states, then the stacked values."""
    op, emit = node.op, lower.emit
    assert isinstance(op, tensor.Scan)
    inside = tensor.interior(node)
    states, elements = node.binds[: op.states], node.binds[op.states :]
    wants_rows = any(isinstance(inner.op, Call | Builtin) for inner in inside)
    last = batch_last(max(map(cost.sample_size, states))) and not wants_rows

    operands = [lower(arg, last or index == op.states) for index, arg in enumerate(node.args)]
    sources = [*lower.inputs[:1], *operands]
    for frame in node.frames:
        if not any(frame in source.dims for source in sources):
            sources.append(lower(next(x for x in tensor.invariants(node, inside) if frame in x.frames), last))
    starts = [
        operand.spread(with_batch(natural_order(state), last), sources)
        for operand, state in zip(operands, states, strict=False)
    ]
    sequences = {
        element: _time_first(operand, element, last)
        for element, operand in zip(elements, operands[op.states :], strict=True)
        if element in inside or element is elements[0]
    }
    times = node.args[op.states].shape[0] if elements else None
    as_scan = times is not None and longest(times, 1) == times and not any(op.growing)

    block, stem = emit.open_block(), emit.describe(emit.origin)[0]
    labels = dict(zip(node.binds, names(node), strict=True))

    def receive(variable: Node, value: ir.Value | None = None) -> ir.Value:
        value = value or emit.declare(emit.name(labels[variable] or "state"), block)
        lower.done[variable] = Laid.of(
            emit, value, with_batch(natural_order(variable), last), dims_of(variable)
        )
        return value

    inputs = [receive(state) for state in states]
    if as_scan:
        inputs += [receive(element) for element in sequences]
        outputs = []
    else:
        step, running = (
            emit.declare(emit.name("step"), block, ir.DataType.INT64),
            emit.declare(emit.name("running"), block, ir.DataType.BOOL),
        )
        step.shape, running.shape = ir.Shape([]), ir.Shape([])
        for element, sequence in sequences.items():
            if element in inside:
                receive(
                    element,
                    emit("Gather", sequence.value, step, axis=0),
                )
        inputs, outputs = [step, running, *inputs], [running]
    results = [lower(body, last) for body in node.bodies]
    for index, state in enumerate(states):
        results[index] = results[index].spread(lower.done[state].order, [lower.done[state]])
    outputs += [result.value for result in results]
    body = _close(emit, block, inputs, outputs, emit.name(f"{stem}/step"))

    reads, operands_in = block.reads - {block}, [start.value for start in starts]
    if as_scan:
        attributes: dict[str, object] = {"body": body, "num_scan_inputs": len(sequences)}
        scanned = [sequence.value for sequence in sequences.values()]
        values = emit.node("Scan", [*operands_in, *scanned], attributes, len(results), reads)
    else:
        size = sequences[elements[0]].size(0) if elements else op.repeat or 0
        trips = emit.integers(size) if isinstance(size, int) else emit("Squeeze", size)
        always = emit.constant(np.array(True), "always")
        values = emit.node("Loop", [trips, always, *operands_in], {"body": body}, len(results), reads)
    finals = [lower.done[state].like(value) for state, value in zip(states, values, strict=False)]
    for value, result in zip(values[op.states :], results[op.states :], strict=True):
        stacked = result.renamed({axis: axis + 1 for axis in range(len(result.order))})
        finals.append(Laid.of(emit, value, (0, *stacked.order), {**stacked.dims, 0: times or 0}))
    return finals


def _time_first(sequence: Laid, element: Node, last: bool) -> Laid:
    order = with_batch(natural_order(element), last)
    return sequence.arranged([0, *(label + 1 if isinstance(label, int) else label for label in order)])


def _close(
    emit: Emitter, block: Block, inputs: Sequence[ir.Value], results: Sequence[ir.Value], name: str
) -> ir.Graph:
    outputs: list[ir.Value] = []
    for result in results:
        value = result
        if (
            emit.home[result] is not block or result in inputs or result in outputs
        ):  # a body must compute its own
            (value,) = emit.node("Identity", [result], {}, also_reads=[block])
            value.type, value.shape = result.type, result.shape
        outputs.append(value)
    return ir.Graph(inputs, outputs, nodes=block.nodes, name=name)
