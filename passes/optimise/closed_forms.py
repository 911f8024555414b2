"""Replaces loops by closed forms, or unrolls them, where the cost model says that it pays."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from cajal_onnx.ir import cost, tensor
from cajal_onnx.ir.algebra import Algebra
from cajal_onnx.ir.evaluate import spread
from cajal_onnx.ir.node import Call, Node, Part
from cajal_onnx.ir.rewrite import Rewriter
from cajal_onnx.ir.tensor import Array, array_of
from cajal_onnx.lengths import elements, static
from cajal_onnx.passes.extract.matrices import has_input_count, is_closed_linear

_LARGEST_TABLE = 2**20  # elements
_LARGEST_MATRIX_SIDE = 128
_MOST_UNROLLED_NODES = 96


def close_loops(result: Node, algebra: Algebra, input_counts: bool) -> Node:
    """Without `input_counts`, a loop over an input-dependent count stays a loop."""
    return _Closer(algebra, input_counts)(result)


class _Closer(Rewriter):
    def __init__(self, algebra: Algebra, input_counts: bool) -> None:
        super().__init__(algebra)
        self.input_counts = input_counts

    def translate(self, node: Node) -> Node:
        if isinstance(node.op, Part):
            loop = self(node.args[0])
            closed = self.repeated(loop, node.op.index) if self.may_close(loop) else None
            return closed or self.algebra.part(loop, node.op.index)
        loop = super().translate(node)
        if isinstance(loop.op, tensor.Recur) and loop.op.repeat is None and self.may_close(loop):
            return (
                self.summed(loop) or self.convolved(loop) or self.powers(loop) or self.unrolled(loop) or loop
            )
        return loop

    def may_close(self, loop: Node) -> bool:
        return self.input_counts or not any(map(has_input_count, [loop, *tensor.interior(loop)]))

    def summed(self, loop: Node) -> Node | None:
        """An identity step: the base, times the sum of the weights."""
        if loop.bodies != loop.binds or len(loop.binds) > 1:
            return None
        base, weights = loop.args
        return self.algebra.outer(self.algebra.einsum([], (weights, [0])), base)

    def convolved(self, loop: Node) -> Node | None:
        """A step that shifts: the convolution of the weights with the base."""
        shift = _shift(loop)
        if shift is None or len(loop.shape) != 1 or static(loop.shape + loop.args[1].shape) is None:
            return None
        algebra, base, weights = self.algebra, _without_padding(loop.args[0], self.algebra), loop.args[1]
        width, count, length = elements(base.shape), elements(weights.shape), elements(loop.shape)
        if (array := array_of(base)) is not None and not base.frames and np.count_nonzero(array) == 1:
            start = int(array.nonzero()[0][0])
            spaced = np.full((count - 1) * shift.before + 1, count)
            spaced[:: shift.before] = np.arange(count)
            placed = algebra.pad(
                weights if shift.before == 1 else algebra.select(weights, 0, spaced), 0, start, 0
            )
            scaled = placed if array[start] == 1 else algebra.outer(algebra.take(base, start), placed)
            return algebra.resize(scaled, loop.shape)
        if length * count * width > _LARGEST_TABLE:
            return None
        constant = any(array_of(operand) is not None for operand in (base, weights))
        if not constant and cost.of_table(loop, [weights, base]) > cost.of(loop):
            return None
        reached = np.arange(count)[:, None] * shift.before + np.arange(width)
        return self.through(algebra.constant(np.arange(length)[:, None, None] == reached), weights, base)

    def powers(self, loop: Node) -> Node | None:
        """A constant step: a table of its powers, or of the states if the base is constant too."""
        if not is_closed_linear(loop) or static(loop.shape + loop.args[1].shape) is None:
            return None
        algebra, (base, weights) = self.algebra, loop.args
        count, size = elements(weights.shape), cost.sample_size(loop.binds[0])
        if array_of(base) is not None and tensor.BATCH not in loop.binds[0].frames:
            states = self.constant_states(loop, base, count) if count * size <= _LARGEST_TABLE else None
            return states and algebra.weigh(weights, states)
        matrix = self.matrix(loop) if count * size * size <= _LARGEST_TABLE else None
        if matrix is None:
            return None
        with np.errstate(all="ignore"):
            table = np.stack(list(_powers(matrix, count)), 1)
        through_matrix = cost.of_product(weights.frames, (), table.size, size * size)
        applied = cost.of_product(weights.frames, base.frames, size * size, size)
        cheapest = min(through_matrix + applied, cost.of_table(loop, [weights, base]))
        if not _representable(table) or cheapest > cost.of(loop):
            return None
        shape = static(base.shape) or ()
        return self.through(algebra.constant(table.reshape(*shape, count, *shape)), weights, base)

    def through(self, table: Node, weights: Node, base: Node) -> Node:
        """Contraction ordering later picks the best way to apply the table."""
        return (
            self.algebra.contract(self.algebra.contract(table, base), weights)
            if array_of(base) is not None
            else (self.algebra.contract(table, self.algebra.outer(weights, base)))
        )

    def constant_states(self, loop: Node, base: Node, count: int) -> Node | None:
        algebra = self.algebra
        if algebra.budget.spent + 20 * count * len(tensor.interior(loop)) > algebra.budget.limits.work // 2:
            return None
        frames, states, following = loop.binds[0].frames, [base], dict[Node, Node]()
        while len(states) < count:
            if states[-1] not in following:
                following[states[-1]] = Rewriter(algebra).bodies(loop, states[-1:])[0]
            states.append(following[states[-1]])
            if array_of(states[-1]) is None:
                return None
        arrays = [spread(a, state.frames, frames) for state in states if (a := array_of(state)) is not None]
        table = np.stack(arrays, len(frames))
        return algebra.constant(table, frames) if _representable(table) else None

    def matrix(self, loop: Node) -> Array | None:
        """The step of a loop, if it is a small constant matrix, over the flattened state."""
        algebra, state = self.algebra, loop.binds[0]
        size = elements(state.shape)
        if not is_closed_linear(loop) or static(state.shape) is None or size > _LARGEST_MATRIX_SIDE:
            return None
        basis, frames = algebra.basis(state.shape)
        table = algebra.tabulated(Rewriter(algebra).bodies(loop, [basis])[0], frames)
        array = array_of(table)
        return None if array is None or table.frames else array.reshape(size, size).astype(np.float64)

    def repeated(self, loop: Node, index: int) -> Node | None:
        """A constant count: one shift, one matrix by repeated squaring, or the steps written out."""
        assert isinstance(loop.op, tensor.Recur) and loop.op.repeat is not None
        algebra, base, times = self.algebra, loop.args[0], loop.op.repeat
        if loop.bodies[index] is loop.binds[index]:
            return loop.args[index]
        if (shift := _shift(loop)) is not None and (
            shift.after == 0 or shift.before * times < elements([base.shape[shift.axis]])
        ):
            return algebra.pad(base, shift.axis, shift.before * times, shift.after * times)
        if (matrix := self.matrix(loop)) is not None:
            with np.errstate(all="ignore"):
                power = np.linalg.matrix_power(matrix, times)
            if _representable(power):
                return algebra.contract(algebra.constant(power.reshape((static(base.shape) or ()) * 2)), base)
        if self.input_counts and self.is_short(loop, times):
            states = list(loop.args)
            for _ in range(times):
                states = Rewriter(algebra).bodies(loop, states)
            return states[index]
        return None

    def unrolled(self, loop: Node) -> Node | None:
        """A short linear loop as Horner's rule written out, which saves the runtime's cost for each trip."""
        if len(loop.binds) > 1 or loop.binds[0] in loop.bodies[0].nonlinear:
            return None
        algebra, (base, weights) = self.algebra, loop.args
        count = weights.shape[0]
        if (
            not isinstance(count, int)
            or not self.is_short(loop, count)
            or tensor.BATCH not in loop.binds[0].frames
        ):
            return None
        terms = [algebra.outer(algebra.take(weights, time), base) for time in reversed(range(count))]
        return reduce(
            lambda total, term: algebra.add(Rewriter(algebra).bodies(loop, [total])[0], term), terms
        )

    def is_short(self, loop: Node, times: int) -> bool:
        inside = tensor.interior(loop)
        if any(node.binds or isinstance(node.op, Call) or static(node.shape) is None for node in inside):
            return False
        return times * (len(inside) + 2) <= _MOST_UNROLLED_NODES


def _shift(loop: Node) -> tensor.Pad | None:
    op = loop.bodies[0].op
    return op if isinstance(op, tensor.Pad) and loop.bodies[0].args == loop.binds and op.before > 0 else None


def _without_padding(vector: Node, algebra: Algebra) -> Node:
    if isinstance(vector.op, tensor.Pad) and vector.op.after > 0:
        return algebra.pad(vector, 0, 0, -vector.op.after)
    if (array := array_of(vector)) is not None and array.any():
        return algebra.resize(vector, (int(array.nonzero()[-1].max()) + 1,))
    return vector


def _powers(matrix: Array, count: int) -> Iterator[Array]:
    power = np.eye(len(matrix))
    for _ in range(count):
        yield power
        power = matrix @ power


def _representable(table: Array) -> bool:
    """A table that overflows would turn a weight of zero into NaN."""
    return bool((np.abs(table) <= np.finfo(np.float32).max).all())
