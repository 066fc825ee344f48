"""Time calls and print tables, the same way for every benchmark."""

import math
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax


@dataclass(frozen=True)
class Timing:
    """Seconds for one call."""

    wall: float
    cpu: float
    first: float
    result: Any

    @property
    def compile(self) -> float:
        """What the first call took beyond a later one: tracing and compilation."""
        return max(self.first - self.wall, 0.0)


def measure(call: Callable[[], Any], repeats: int = 7, budget: float = 2.0) -> Timing:
    """Time a first call, then the best of up to `repeats` more within `budget` seconds."""
    return measure_in_turn([call], repeats, budget)[0]


def measure_in_turn(
    calls: Sequence[Callable[[], Any]], repeats: int = 7, budget: float = math.inf
) -> list[Timing]:
    """`measure` for several calls, which take turns so that a busy spell slows them all alike."""
    firsts = [_once(call) for call in calls]
    later: list[list[tuple[float, float]]] = [[] for _ in calls]
    for _ in range(repeats):
        if sum(wall for times in later for wall, _ in times) >= budget:
            break
        for times, call in zip(later, calls, strict=True):
            times.append(_once(call)[:2])
    return [
        Timing(*min(times, default=(first, cpu)), first, result)
        for times, (first, cpu, result) in zip(later, firsts, strict=True)
    ]


def _once(call: Callable[[], Any]) -> tuple[float, float, Any]:
    wall, cpu = time.perf_counter(), _cpu_time()
    result = jax.block_until_ready(call())
    return time.perf_counter() - wall, _cpu_time() - cpu, result


def _cpu_time() -> float:
    """Processes that have ended count too, since Prophet fits in one of its own."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def against(value: float, target: float | None, *, at_most: bool = False) -> str:
    """A ratio with its target and whether it was met."""
    if target is None:
        return f"{value:.3g}×"
    met = value <= target if at_most else value >= target
    return f"{value:.3g}× ({'≤' if at_most else '≥'} {target:g}× {'met' if met else 'MISSED'})"


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"\n### {title}\n")
    for row in cells:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |", flush=True)
