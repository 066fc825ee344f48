"""Time calls and print tables, the same way for every benchmark."""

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

    def once() -> tuple[float, float, Any]:
        wall, cpu = time.perf_counter(), time.process_time()
        result = jax.block_until_ready(call())
        return time.perf_counter() - wall, time.process_time() - cpu, result

    first, cpu, result = once()
    later: list[tuple[float, float]] = []
    while len(later) < repeats and sum(wall for wall, _ in later) < budget:
        later.append(once()[:2])
    wall, cpu = min(later, default=(first, cpu))
    return Timing(wall, cpu, first, result)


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
