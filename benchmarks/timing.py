"""Times contenders in turn, and prints tables."""

import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence

import torch

_ROUNDS = 15
_TURN = 0.015  # seconds of calls in each round
_REST = 0.025  # for the last contender's thread pool to stop spinning


def race(contenders: Mapping[str, Callable[[], object]]) -> dict[str, float]:
    """Microseconds a call: the median of each contender's best round, as other load only adds time."""
    on_gpu = torch.cuda.is_initialized()  # type: ignore[no-untyped-call]
    medians: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(_ROUNDS):
        for name, call in contenders.items():
            time.sleep(_REST)
            times: list[float] = []
            end = time.perf_counter() + _TURN
            while len(times) < 3 or time.perf_counter() < end:
                start = time.perf_counter()
                call()
                if on_gpu:
                    torch.cuda.synchronize()
                times.append(time.perf_counter() - start)
            medians[name].append(statistics.median(times))
    return {name: min(values) * 1e6 for name, values in medians.items()}


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 20 else f"{value:.1f}" if value >= 2 else f"{value:.2f}"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(figure(x) if isinstance(x, float) else str(x) for x in row)} |", flush=True)
