"""The scan that is parallel in time, against the sequential one."""

from typing import Any

import jax
import numpy as np

import jaxkf

from .models import DENSE, TRACKING, TREND, Case
from .peers import mapped
from .timing import measure, table


def row(case: Case, task: str, series: int, steps: int) -> list[str]:
    data = [x if series > 1 else x[0] for x in case.data(series, steps)]

    def timing(parallel: bool) -> Any:
        def one(q: Any, r: Any, y: Any) -> Any:
            if task == "smooth":
                return jaxkf.smooth(case.model(q, r), y, parallel=parallel).mean
            return jaxkf.log_likelihood(case.model(q, r), y, parallel=parallel)

        return measure(mapped(one, task, *data), budget=0.5)

    both = timing(False), timing(True)
    pairs = zip(*(jax.tree.leaves(t.result) for t in both), strict=True)
    difference = max(float(np.abs(a - b).max() / np.abs(a).max()) for a, b in pairs)
    assert difference < 1e-8, difference
    cells = [f"{t.wall / series / steps * 1e9:,.0f}, {t.compile:.1f} s" for t in both]
    return [case.name, task, f"{series} × {steps:,}", *cells, f"{difference:.0e}"]


def main() -> None:
    rows = [
        row(TREND, "value", 1, 1000),
        row(TREND, "value", 1, 100_000),
        row(TREND, "gradient", 1, 100_000),
        row(TREND, "smooth", 1, 100_000),
        row(TREND, "value", 256, 1000),
        row(TRACKING, "value", 1, 100_000),
        row(TRACKING, "smooth", 1, 100_000),
        row(DENSE, "smooth", 1, 100_000),
    ]
    print("\nNanoseconds for a step of a series, time to compile; default form, float64.")
    header = ["model", "task", "series × steps", "sequential", "parallel", "relative difference"]
    table("Parallel in time", header, rows)
