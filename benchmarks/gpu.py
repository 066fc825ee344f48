"""What each task's program would do on an H100, beside dynamax's. Nothing is timed on a GPU.

It needs the `gpu-compiler` extra, Python 3.12 or later, and JAX_PLATFORMS=cpu.
"""

import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxkf
from jaxkf import components as c

from . import h100, nonlinear, peers
from .models import SEASONAL, TRACKING, TREND, Case, seasonal
from .timing import table

SERIES, SHORT, LONG = 16_384, 192, 384


class Row(NamedTuple):
    name: str
    ours: Callable[..., Any]
    dynamax: Callable[..., Any] | None
    shapes: Callable[[int], list[tuple[int, ...]]]
    target: float | None = None  # launches for a step; by default, fewer than dynamax


def _filters(case: Case, form: str = "factored", **targets: Any) -> Iterator[Row]:
    def value(q: Any, r: Any, y: Any) -> Any:
        return jaxkf.log_likelihood(case.model(q, r), y, form=form)

    def smooth(q: Any, r: Any, y: Any) -> Any:
        found = jaxkf.smooth(case.model(q, r), y, form=form)
        return found.mean, found.cov

    def shapes(steps: int) -> list[tuple[int, ...]]:
        return [(case.noisy,), (len(case.H),), (steps, len(case.H))]

    tasks = {"value": value, "gradient": jax.value_and_grad(value, (0, 1)), "smooth": smooth}
    name = f"{case.name}{', flat' * case.flat}{', covariance form' * (form != 'factored')}"
    for task, target in targets.items():
        theirs = peers.dynamax_function(case, task)
        theirs = jax.value_and_grad(theirs, (0, 1)) if task == "gradient" else theirs
        yield Row(f"{name}: {task}", tasks[task], theirs, shapes, target)


def rows() -> Iterator[Row]:
    """dynamax has no flat start, so its models begin from N(0, I)."""
    yield from _filters(replace(TREND, flat=True), value=0.5, gradient=2.5, smooth=None)
    yield from _filters(TRACKING, value=1, gradient=4, smooth=None)
    yield from _filters(replace(seasonal(7, slope=False), flat=True), value=10, gradient=20)
    yield from _filters(replace(SEASONAL, flat=True), value=10, gradient=20, smooth=None)
    yield from _filters(replace(SEASONAL, flat=True), "covariance", smooth=None)
    values = nonlinear.ours("factored"), nonlinear.dynamax
    gradients = [jax.value_and_grad(function, (0, 1)) for function in values]
    for task, pair in ("value", values), ("gradient", gradients):
        yield Row(f"unscented: {task}", *pair, lambda T: [(4,), (2,), (T, 2)])
    yield Row("fit_regression, 10 weights", jaxkf.fit_regression, None, lambda T: [(T, 10), (T,)])
    fit = "fit(trend()): the survey and a step", lambda y: jaxkf.fit(c.trend(), y)
    yield Row(*fit, None, lambda T: [(T,)], 4)
    counts = c.level().observed(jaxkf.families.poisson())
    fit = "fit of a Poisson level: the same", lambda y: jaxkf.fit(counts, y)
    yield Row(*fit, None, lambda T: [(T,)])
    auto = "auto_forecast, period 12", lambda y: jaxkf.auto_forecast(y, 18, period=12).mean
    yield Row(*auto, None, lambda T: [(T,)])


def per_step(function: Callable[..., Any], shapes: Any) -> h100.Counts:
    """What a further step costs, in all the series; and the longer series' memory and time."""
    short, long = (
        h100.counts(jax.vmap(function), [(SERIES, *shape) for shape in shapes(steps)])
        for steps in (SHORT, LONG)
    )
    return h100.Counts(*(np.subtract(long, short)[:3] / (LONG - SHORT)), *long[3:])


def main(only: str = "") -> None:
    """Print the table, or those of its rows whose names hold `only`."""
    formats = [(1, ".2f"), (1, ".2g"), (SERIES, ",.0f"), (1e6, ",.0f"), (1, ".1f")]
    lines = []
    for row in (row for row in rows() if only in row.name):
        ours = per_step(row.ours, row.shapes)
        both = [ours, *([per_step(row.dynamax, row.shapes)] if row.dynamax else [])]
        cells = [
            " / ".join(f"{x[i] / unit:{style}}" for x in both)
            for i, (unit, style) in enumerate(formats)
        ]
        checks = {
            "launches": ours.launches <= (row.target or both[-1].launches),
            "waits": ours.waits <= 0,
            "library calls": ours.most_library_calls <= 1,
            "bytes": ours.bytes <= both[-1].bytes,
            "compilation": ours.seconds < 20,
        }
        missed = ", ".join(name for name, holds in checks.items() if not holds)
        lines.append([row.name, *cells, f"MISSED: {missed}" if missed else "met"])
        print(*lines[-1], sep="; ", file=sys.stderr, flush=True)
    header = ["task", "launches", "waits", "bytes a series", "scratch MB", "compile s", "targets"]
    table(f"A further step of {SERIES:,} series in float32: jaxkf / dynamax", header, lines)


if __name__ == "__main__":
    main(*sys.argv[1:])
