"""Checks lengths against declared bounds, including those that only a finished loop reveals."""

from typing import NamedTuple

from cajal_onnx.diagnostics import Label
from cajal_onnx.errors import CajalError
from cajal_onnx.lengths import Dim, Substitution, Symbol, unknowns
from cajal_onnx.limits import Budget
from cajal_onnx.source import Span


class _Claim(NamedTuple):
    length: Dim
    bound: int
    span: Span
    declared: Span | None


class Ledger:
    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._claims: list[_Claim] = []
        self._fed: dict[Symbol, Dim] = {}
        self._worst: dict[Symbol, Dim] = {}
        self.inputs: dict[Symbol, str] = {}  # the parameter that each input axis belongs to

    def require(self, length: Dim, bound: int, span: Span, declared: Span | None = None) -> None:
        claim = _Claim(length, bound, span, declared)
        if isinstance(length, int):
            self._judge(claim, length)
        else:
            self._claims.append(claim)

    def close(self, symbol: Symbol, fed: Dim) -> None:
        """Records the longest state that a loop's step is given."""
        self._fed[symbol] = fed

    def worst_case(self, length: Dim) -> Dim:
        """The largest that a length gets over all iterations of the loops around it."""
        symbols = unknowns(length) & self._fed.keys()
        for symbol in symbols - self._worst.keys():
            self._worst[symbol] = self.worst_case(self._fed[symbol])
        return Substitution(self._worst, self._budget)(length) if symbols else length

    def settle(self) -> None:
        for claim in self._claims:
            self._budget.at = claim.span
            length = self.worst_case(claim.length)
            # A state symbol that was never closed comes from an attempt that was given up.
            if unknowns(length) <= self.inputs.keys():
                self._judge(claim, length)

    def _judge(self, claim: _Claim, length: Dim) -> None:
        if isinstance(length, int) and length <= claim.bound:
            return
        reach = f"may be as large as {length - 1:,}" if isinstance(length, int) else "has no upper bound"
        labels = [Label(claim.span, f"this {reach}")]
        if claim.declared is not None:
            labels.append(Label(claim.declared, f"declared here to hold 0 to {claim.bound - 1:,}"))
        help = f"declare `Nat[{length}]`, or plain `Nat` where allowed" if isinstance(length, int) else None
        message = f"this value may not fit `Nat[{claim.bound}]`"
        raise CajalError("bound", message, labels, help or self.advice(length))

    def advice(self, length: Dim) -> str:
        names = sorted({f"`{self.inputs[s]}`" for s in unknowns(length) if s in self.inputs})
        return f"give the input {' and '.join(names)} a bound, as in `Nat[10]` or `List[A, 10]`"
