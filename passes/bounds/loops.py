"""Sizes one `iter` or `fold`: the step is traced once on unknown lengths, then run on the lengths."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from cajal_onnx import core, types
from cajal_onnx.diagnostics import Label
from cajal_onnx.errors import CajalError
from cajal_onnx.ir import sized
from cajal_onnx.ir.node import Node, Origin, Part
from cajal_onnx.lengths import (
    Dim,
    Shape,
    Substitution,
    Symbol,
    plus,
    reach,
    static,
    symbol_of,
    unknown,
    unknowns,
)
from cajal_onnx.passes.bounds.layout import (
    LARGEST_TABLE,
    Guess,
    argument_types,
    free_axes,
    has_fixed_form,
    map_nats,
    table_size,
)
from cajal_onnx.passes.bounds.tensors import Finish, Tensors
from cajal_onnx.passes.bounds.values import Items, Known, Parts, Value, call, is_known, saturated
from cajal_onnx.types import Type, contains, leaves, uncurry

_SHORT_RUN = 64  # steps that are quicker to take than to analyse
_SPARE_GUESSES = 2  # rounds of widening, beyond one for each guessed axis

_Factoring = tuple["_Factoring", "_Factoring"] | None  # which parts of a pair are separate states


class NeedsStateBound(CajalError):
    """A loop has to be unrolled over a length that varies in a loop around it: unroll that one."""


@dataclass
class LoopSizer:
    tensors: Tensors
    term: core.Loop
    origin: Origin
    base: Value
    over: Value
    step: Callable[[Value, Value | None], Value]  # state, element -> next state

    @property
    def weights(self) -> Node:
        weights = self.over.weights if isinstance(self.over, Items) else self.over
        assert isinstance(weights, Node)
        return weights

    @property
    def times(self) -> Dim:
        return self.over.index if isinstance(self.over, Known) else plus(self.weights.shape[0], -1)

    def result(self) -> Value:
        type_ = self.term.type
        if isinstance(self.over, Known) and is_known(self.base):
            self.run_ahead(self.over.index)
        if self.times == 0 or (isinstance(self.over, Known) and self.times == 1):
            return self.unrolled()
        if has_fixed_form(type_):
            return self.attempt(lambda: self.traced(type_)) or self.unrolled()
        if not isinstance(self.over, Known):
            return self.tensors.pointwise(type_, self.finished)
        final = uncurry(type_)[1]
        if isinstance(final, types.Pair):  # with no weighted sum, the pair has to stay factored
            return self.unrolled()

        def applied(given: tuple[Value, ...]) -> Value:
            if all(map(is_known, given)) and isinstance(self.times, int) and self.times <= _SHORT_RUN:
                return call(self.unrolled(), given)
            return self.finished(lambda function: self.tensors.reify(call(function, given), final))

        return saturated(type_, applied)

    def run_ahead(self, count: int) -> None:
        """Takes the steps of a closed loop at compile time, for as long as the state stays known."""
        if count > _SHORT_RUN and isinstance(self.term.type, types.Nat):
            shifted = self.attempt(lambda: self.shifted(count))
            if shifted is not None:
                self.base, count = shifted, 0
        seen: dict[Value, int] = {}
        while count and is_known(self.base):
            if self.base in seen:
                count %= seen[self.base] - count
                seen.clear()
                continue
            seen[self.base] = count
            self.base, count = self.step(self.base, None), count - 1
        self.over = Known(count, count + 1)

    def attempt(self, trace: Callable[[], Value | None]) -> Value | None:
        """None if the state has no tensor form. Unrolling then manages, or finds the real fault."""
        try:
            return trace()
        except NeedsStateBound:
            return None
        except CajalError as error:
            could_unroll = isinstance(self.times, int) or error.code == "type"
            if (
                could_unroll
                and contains(self.term.type, types.Function)
                and not self.tensors.budget.exhausted
            ):
                return None
            raise

    def finished(self, finish: Finish) -> Node:
        """Sizes the function arguments inside the state by what the step and its user ask of them."""
        type_ = map_nats(self.term.type, lambda nat, inside: Guess(1, nat.bound) if inside else nat)
        takes_list = any(contains(argument, types.List) for argument in argument_types(type_))
        for round_ in range(0 if takes_list else len(_guesses(type_)) + _SPARE_GUESSES):
            if table_size(type_) > LARGEST_TABLE and isinstance(self.times, int):
                break
            result = self.attempt(partial(self.traced, type_, finish))
            overflows = [length for guess in _guesses(type_) for length in guess.overflows]
            if not isinstance(result, Node) or static(overflows) is None:
                break
            if not overflows:
                return result
            type_ = map_nats(type_, partial(_widened, to_declared=round_ > 0))
        states = [finish(state) for state in self.trajectory()]
        return states[-1] if isinstance(self.over, Known) else self.tensors.mix_tensors(self.weights, states)

    def unrolled(self) -> Value:
        states = self.trajectory()
        self.tensors.origin = self.origin
        return (
            states[-1]
            if isinstance(self.over, Known)
            else self.tensors.mix(self.weights, states, self.term.type)
        )

    def trajectory(self) -> list[Value]:
        """Every state that counts towards the result."""
        times, tensors = self.times, self.tensors
        if not isinstance(times, int):
            labels = [Label(self.term.span, "this loop"), Label(self.term.over.span, "this has no bound")]
            message = f"this loop needs a bounded count: its state, a `{self.term.type}`, has no finite form"
            kind = CajalError if unknowns(times) <= tensors.ledger.inputs.keys() else NeedsStateBound
            raise kind("bound", message, labels, tensors.ledger.advice(times))
        states = [self.base]
        for index in range(times):
            element = None
            if isinstance(self.over, Items):
                items = self.over.elements
                element = tensors.reflect(
                    tensors.node(sized.Element(index), (items,), items.shape[1:]), self.over.type
                )
            states.append(self.step(states[-1], element))
        return states[-1:] if isinstance(self.over, Known) else states

    def shifted(self, count: int) -> Value | None:
        """The result of a closed loop whose step only adds, however many steps it has."""
        assert isinstance(self.base, Known)
        symbol = Symbol(self.term.state.name)
        state = self.tensors.variable(symbol.name, (unknown(symbol),))
        following = self.step(state, None)
        if not (
            isinstance(following, Node) and isinstance(following.op, sized.Succ) and state in following.args
        ):
            return None
        self.tensors.ledger.close(symbol, self.base.length + (count - 1) * following.op.times)
        return self.tensors.succ(self.base, count * following.op.times)

    def traced(self, type_: Type, finish: Finish | None = None) -> Value:
        """The loop as one node. A pair stays factored for as far as both base and step keep it so."""
        tensors = self.tensors
        factoring = None if finish else _common_factoring(self.base, self.base)
        element, bound = None, []
        if isinstance(self.over, Items):
            assert self.term.element is not None
            bound = [tensors.variable(self.term.element.name, self.over.elements.shape[1:])]
            element = tensors.reflect(bound[0], self.over.type)
        while True:
            factors = list(_factors(self.base, type_, factoring))
            bases = [tensors.reify(*factor) for factor in factors]
            states = [self.state_like(base, part) for base, (_, part) in zip(bases, factors, strict=True)]
            given = _assemble(map(tensors.reflect, states, [part for _, part in factors]), factoring)
            following = self.step(given, element)
            if factoring is None or factoring == (kept := _common_factoring(given, following)):
                break
            factoring = kept
        tensors.origin = self.origin
        nexts = [tensors.reify(*factor) for factor in _factors(following, type_, factoring)]
        results = self.close(bases, states, nexts, bound)
        if isinstance(self.over, Known):
            result = _assemble(map(tensors.reflect, results, [part for _, part in factors]), factoring)
        else:
            result = tensors.reflect(results[0], type_)
        return finish(result) if finish else result

    def state_like(self, base: Node, type_: Type) -> Node:
        name = self.term.state.name
        varying = zip(base.shape, free_axes(type_), strict=True)
        return self.tensors.variable(
            name, tuple([unknown(Symbol(name)) if free else dim for dim, free in varying])
        )

    def close(
        self, bases: list[Node], states: list[Node], nexts: list[Node], element: list[Node]
    ) -> list[Node]:
        """Runs the step on lengths, and makes the loop's node."""
        tensors, budget = self.tensors, self.tensors.budget
        varying = [
            (symbol_of(dim), start, step)
            for base, state, following in zip(bases, states, nexts, strict=True)
            for start, dim, step in zip(base.shape, state.shape, following.shape, strict=True)
            if not isinstance(dim, int)
        ]
        symbols, starts, steps = zip(*varying, strict=True) if varying else ((), (), ())

        def shapes(nodes: list[Node], lengths: Shape) -> tuple[Shape, ...]:
            substitute = Substitution(dict(zip(symbols, lengths, strict=True)), budget)
            return tuple(tuple(map(substitute, node.shape)) for node in nodes)

        fed = reach(symbols, starts, steps, plus(self.times, -1), budget)
        held = shapes(states, reach(symbols, starts, steps, self.times, budget))
        for symbol, length in zip(symbols, fed, strict=True):
            tensors.ledger.close(symbol, length)
        for shape in held:
            tensors.require_room(shape)
        tensors.loops_made += 1
        op = sized.Loop(isinstance(self.over, Known), self.times, shapes(states, fed), held)
        binds = (*states, *element)
        if op.repeat:
            loop = tensors.node(op, tuple(bases), (), binds=binds, bodies=tuple(nexts))
            return [
                tensors.node(Part(index), (loop,), shape) for index, shape in enumerate(shapes(nexts, fed))
            ]
        args = (*bases, self.weights, *([self.over.elements] if isinstance(self.over, Items) else []))
        return [tensors.node(op, args, sum(held, ()), binds=binds, bodies=tuple(nexts))]


def _guesses(type_: Type) -> list[Guess]:
    return [leaf for leaf in leaves(type_) if isinstance(leaf, Guess)]


def _widened(nat: types.Nat, _: bool, to_declared: bool) -> types.Nat:
    if not isinstance(nat, Guess):
        return nat
    declared = nat.declared if to_declared and nat.overflows else None
    return Guess(max(nat.bound or 1, declared or 1, *(static(nat.overflows) or ())), nat.declared)


def _common_factoring(first: Value, second: Value) -> _Factoring:
    if isinstance(first, Parts) and isinstance(second, Parts):
        return _common_factoring(first.left, second.left), _common_factoring(first.right, second.right)
    return None


def _factors(value: Value, type_: Type, factoring: _Factoring) -> Iterator[tuple[Value, Type]]:
    if factoring is None:
        yield value, type_
    else:
        assert isinstance(value, Parts) and isinstance(type_, types.Pair)
        yield from _factors(value.left, type_.left, factoring[0])
        yield from _factors(value.right, type_.right, factoring[1])


def _assemble(factors: Iterator[Value], factoring: _Factoring) -> Value:
    if factoring is None:
        return next(factors)
    return Parts(_assemble(factors, factoring[0]), _assemble(factors, factoring[1]))
