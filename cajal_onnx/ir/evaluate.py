"""The meaning of the tensor form, in numpy. It folds constants, and is the oracle for rewrites."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from cajal_onnx.ir import tensor
from cajal_onnx.ir.node import Frame, Node, Op, Part
from cajal_onnx.ir.tensor import Array, Labels

_WORTH_BLAS = 4096  # elements in an operand


def evaluate(node: Node, given: Mapping[Node, Array]) -> Any:
    """Arrays have the node's frames, then its axes. A loop with several results gives a list."""
    values: dict[Node, Any] = dict(given)

    def value(node: Node) -> Any:
        if node not in values:
            operands = [value(arg) for arg in node.args]
            if isinstance(node.op, tensor.Recur):
                inside = tensor.interior(node)
                outer = {invariant: value(invariant) for invariant in tensor.invariants(node, inside)}
                values[node] = _recur(node, node.op, operands, outer)
            else:
                values[node] = apply(node.op, node.args, operands, node.frames)
        return values[node]

    return value(node)


def apply(op: Op, args: Sequence[Node], arrays: Sequence[Array], frames: tuple[Frame, ...]) -> Array:
    """One loop-free operation, whose result has `frames`."""
    offset = len(args[0].frames) if args else 0
    match op:
        case tensor.Constant(data):
            return data.array
        case Part(index):
            return np.asarray(arrays[0][index])
        case tensor.Einsum(inputs, output):
            return _einsum(
                [spread(a, n.frames, frames) for a, n in zip(arrays, args, strict=True)], inputs, output
            )
        case tensor.Add():
            first, second = (spread(a, n.frames, frames) for a, n in zip(arrays, args, strict=True))
            return np.asarray(first + second)
        case tensor.Pad(axis, before, after):
            return _pad(arrays[0], offset + axis, before, after)
        case tensor.Align(axis, like_axis):
            missing = arrays[1].shape[len(args[1].frames) + like_axis] - arrays[0].shape[offset + axis]
            return _pad(arrays[0], offset + axis, 0, max(missing, 0))
        case tensor.Take(index):
            return np.asarray(arrays[0].take(index, offset))
        case tensor.Reverse():
            return np.flip(arrays[0], offset)
        case tensor.Select(axis, indices):
            return np.asarray(_pad(arrays[0], offset + axis, 0, 1).take(indices.array, offset + axis))
        case tensor.Enter(axis, frame):
            return np.moveaxis(arrays[0], offset + axis, frames.index(frame))
        case tensor.Leave(axis, frame):
            return np.moveaxis(arrays[0], args[0].frames.index(frame), len(frames) + axis)
        case tensor.Eye(axis):
            return np.eye(arrays[0].shape[offset + axis], dtype=arrays[0].dtype)
    raise NotImplementedError(f"{op} has no value at compile time")


def spread(array: Array, own: tuple[Frame, ...], frames: tuple[Frame, ...]) -> Array:
    """Gives an array the axes of more frames, repeating it along those of known size."""
    if own == frames:
        return array
    array = np.expand_dims(array, [index for index, frame in enumerate(frames) if frame not in own])
    sizes = [
        f.size if isinstance(f.size, int) else size for f, size in zip(frames, array.shape, strict=False)
    ]
    return np.broadcast_to(array, (*sizes, *array.shape[len(frames) :]))


def _einsum(arrays: Sequence[Array], inputs: Sequence[Labels], output: Labels) -> Array:
    operands: list[Any] = [
        part for a, labels in zip(arrays, inputs, strict=True) for part in (a, [..., *labels])
    ]
    large = max(array.size for array in arrays) > _WORTH_BLAS
    return np.asarray(np.einsum(*operands, [..., *output], optimize=large))


def _pad(array: Array, axis: int, before: int, after: int) -> Array:
    if before == after == 0:
        return array
    kept = np.moveaxis(array, axis, 0)[max(-before, 0) : array.shape[axis] + min(after, 0)]
    result = np.zeros((array.shape[axis] + before + after, *kept.shape[1:]), array.dtype)
    result[max(before, 0) : max(before, 0) + len(kept)] = kept
    return np.moveaxis(result, 0, axis)


def _recur(node: Node, op: tensor.Recur, operands: list[Array], outer: dict[Node, Array]) -> Any:
    variables, frames = node.binds[: op.states], node.binds[0].frames
    states = [spread(a, arg.frames, frames) for a, arg in zip(operands[: op.states], node.args, strict=False)]

    def advance(time: int) -> list[Array]:
        given = outer | dict(zip(variables, states, strict=True))
        if len(node.binds) > op.states:
            given[node.binds[-1]] = operands[-1].take(time, len(node.args[-1].frames))
        return [spread(evaluate(body, given), body.frames, frames) for body in node.bodies]

    if op.repeat is not None:
        for time in range(op.repeat):
            states = advance(time)
        return states

    def outer_product(first: Array, second: Array) -> Array:
        rank, more = first.ndim - len(node.frames), second.ndim - len(node.frames)
        labels = tuple(range(rank + more))
        return _einsum([first, second], [labels[:rank], labels[rank:]], labels)

    weights = spread(operands[op.states], node.args[op.states].frames, node.frames)
    total = None
    for time in range(weights.shape[-1]):
        if time:
            states = advance(time - 1)
        term = reduce(
            outer_product, [spread(state, frames, node.frames) for state in states], weights[..., time]
        )
        if total is not None:
            for axis in range(len(node.frames), term.ndim):
                total = _pad(total, axis, 0, max(term.shape[axis] - total.shape[axis], 0))
                term = _pad(term, axis, 0, total.shape[axis] - term.shape[axis])
        total = term if total is None else total + term
    return total
