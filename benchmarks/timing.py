"""Times contenders in turn, and prints tables."""

import math
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

import torch

Case = TypeVar("Case")
Contenders = Mapping[str, Callable[[], object]]

_ROUNDS = 10
_TURN = 0.08  # seconds of calls in each round: enough for a thread pool to wake up
_REST = 0.025  # for the last contender's thread pool to stop spinning
_ROTATIONS = 5_000


def race(cases: Mapping[Case, Contenders]) -> dict[Case, dict[str, float]]:
    """Microseconds a call: the median of each contender's best round, as other load only adds time.

    Each round visits every case, so that a few bad seconds cannot spoil all the rounds of one.
    """
    best = {case: dict.fromkeys(contenders, math.inf) for case, contenders in cases.items()}
    for _ in range(_ROUNDS):
        for case, contenders in cases.items():
            for name, call in contenders.items():
                best[case][name] = min(best[case][name], _turn(call) * 1e6)
    return best


def alternate(*calls: Callable[[], object]) -> list[float]:
    """Median microseconds of calls made in strict rotation, so that small differences outlast the noise."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(_ROTATIONS):
        for call, seen in zip(calls, times, strict=True):
            start = time.perf_counter()
            call()
            seen.append(time.perf_counter() - start)
    return [statistics.median(seen) * 1e6 for seen in times]


def _turn(call: Callable[[], object]) -> float:
    on_gpu = torch.cuda.is_initialized()  # type: ignore[no-untyped-call]
    time.sleep(_REST)
    times: list[float] = []
    end = time.perf_counter() + _TURN
    while len(times) < 3 or time.perf_counter() < end:
        start = time.perf_counter()
        call()
        if on_gpu:
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 20 else f"{value:.1f}" if value >= 2 else f"{value:.2f}"


def ratio(value: float) -> str:
    return f"{figure(value)}x"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(figure(x) if isinstance(x, float) else str(x) for x in row)} |", flush=True)
