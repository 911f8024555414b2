"""Replaces a small multilinear region of the graph by its explicit tensor, where that is cheaper."""

from typing import NamedTuple

import numpy as np

from cajal_onnx.ir import cost, tensor
from cajal_onnx.ir.algebra import Algebra
from cajal_onnx.ir.node import Node, Part, Variable, reachable
from cajal_onnx.ir.rewrite import Rewriter
from cajal_onnx.ir.tensor import array_of
from cajal_onnx.lengths import elements, static

_LARGEST_MATRIX = 2**14  # elements
_LARGEST_BASIS = 256


class _Region(NamedTuple):
    """A node is a function of `leaves` alone, and linear in each."""

    leaves: tuple[Node, ...]
    cost: float


def fuse_regions(result: Node, algebra: Algebra, most_leaves: int, absorb_counts: bool) -> Node:
    """With `absorb_counts`, a region may hold a loop over an input-dependent count."""
    regions: dict[Node, _Region] = {}
    for node in reachable([result]):
        region = _region(node, [regions[arg] for arg in node.args], absorb_counts)
        if region is not None and not _fits(node, region, most_leaves):
            region = _region(node, [_alone(arg) for arg in node.args], absorb_counts)
        regions[node] = region if region is not None and _fits(node, region, most_leaves) else _alone(node)
    return _Fuser(algebra, regions)(result)


def _alone(node: Node) -> _Region:
    return _Region(() if array_of(node) is not None else (node,), 0)


def _region(node: Node, operands: list[_Region], absorb_counts: bool) -> _Region | None:
    leaves = tuple(leaf for operand in operands for leaf in operand.leaves)
    spent = sum(operand.cost for operand in operands)
    match node.op:
        case tensor.Add() if set(operands[0].leaves) == set(operands[1].leaves):
            leaves = operands[0].leaves
        case tensor.Einsum() | tensor.Pad() | tensor.Take() | tensor.Select():
            pass
        case Part() if node.args[0] not in leaves:
            pass
        case tensor.Recur() if is_closed_linear(node):
            if not absorb_counts and any(map(has_input_count, [node, *tensor.interior(node)])):
                return None
        case _:
            return None
    return _Region(leaves, spent + cost.of(node)) if len(set(leaves)) == len(leaves) else None


def is_closed_linear(loop: Node) -> bool:
    """Whether the step is one fixed linear map of a single state."""
    body = loop.bodies[0]
    return len(loop.binds) == 1 and body.free == {loop.binds[0]} and not body.nonlinear


def has_input_count(node: Node) -> bool:
    """Whether this is a loop whose count depends on the program's inputs or params."""
    if not isinstance(node.op, tensor.Recur) or node.op.repeat is not None:
        return False
    weights = node.args[node.op.states]
    return tensor.BATCH in weights.frames or any(not isinstance(leaf.op, Variable) for leaf in weights.free)


def _fits(node: Node, region: _Region, most_leaves: int) -> bool:
    if len(region.leaves) > most_leaves or any(static(part.shape) is None for part in (node, *region.leaves)):
        return False
    if any(isinstance(leaf.op, tensor.Recur) and leaf.op.repeat is not None for leaf in region.leaves):
        return False
    basis = elements([dim for leaf in region.leaves for dim in leaf.shape])
    return basis <= _LARGEST_BASIS and basis * cost.sample_size(node) <= _LARGEST_MATRIX


class _Fuser(Rewriter):
    def __init__(self, algebra: Algebra, regions: dict[Node, _Region]) -> None:
        super().__init__(algebra)
        self.regions = regions

    def translate(self, node: Node) -> Node:
        algebra, region = self.algebra, self.regions[node]
        is_tuple = isinstance(node.op, tensor.Recur) and node.op.repeat is not None
        if is_tuple or not region.leaves or cost.of_table(node, region.leaves) >= region.cost:
            return super().translate(node)
        bases = [algebra.basis(leaf.shape) for leaf in region.leaves]
        on_basis = Rewriter(
            algebra, {leaf: basis for leaf, (basis, _) in zip(region.leaves, bases, strict=True)}
        )
        table = algebra.tabulated(on_basis(node), [frame for _, frames in bases for frame in frames])
        array = array_of(table)
        if array is None or not np.isfinite(array).all():
            return super().translate(node)
        return algebra.contract(table, algebra.outer(*[self(leaf) for leaf in region.leaves]))
