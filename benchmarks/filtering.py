"""The linear likelihood, its gradient, the filter and the smoother, beside the peers."""

import functools
import multiprocessing
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxkf

from . import peers
from .models import DENSE, LARGE, SEASONAL, TRACKING, TREND, Case
from .timing import against, measure, table

STEPS, LONG = 200, 100_000
FORMS = ("factored", "covariance")
# For the value and for its gradient: the ratios required of the default and covariance forms.
TARGETS = [
    (TREND, (12, 20), (10, 20)),
    (TRACKING, (3, 10), (4, 8)),
    (SEASONAL, (3, 8), (3, 4)),
    (DENSE, (1, 2), (1, 2)),
    (LARGE, (1, 1.5), (0.5, 1.5)),
]


class Run(NamedTuple):
    """Nanoseconds for a step of a series, seconds to compile, and the answer."""

    cost: float
    compile: float
    answer: Any


def ours(form: str, case: Case, task: str, *data: np.ndarray) -> peers.Call:
    def one(q: Any, r: Any, y: Any) -> Any:
        if task in ("value", "gradient"):
            return jaxkf.log_likelihood(case.model(q, r), y, form=form)
        result = getattr(jaxkf, task)(case.model(q, r), y, form=form)
        return result.mean, result.cov

    return peers.mapped(one, task, *data)


def timed(library: Callable[..., peers.Call], case: Case, task: str, data: Any) -> Run | None:
    jax.config.update("jax_enable_x64", data[-1].dtype == np.float64)
    if (call := library(case, task, *data)) is None:
        return None
    timing = measure(call, budget=1.0)
    answer = [np.asarray(x) for x in jax.tree.leaves(timing.result)]
    answer = answer if task == "gradient" else answer[:1]
    return Run(timing.wall / data[-1][..., 0].size * 1e9, timing.compile, answer)


def apart(*arguments: Any, limit: float = 30) -> Run | None:
    """`timed` in a process of its own: batched LAPACK calls can stall XLA for good."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(timed, arguments).get(limit)
        except multiprocessing.TimeoutError:
            print(f"{arguments[0].__name__} stalled on {arguments[1].name}", flush=True)
            return None


def compare(case: Case, task: str, data: Any, rivals: Any, targets: Any) -> list[str]:
    """A row of a table. Each rival comes with the numbers of series to try it on."""
    own = [timed(functools.partial(ours, form), case, task, data) for form in FORMS]
    tolerance = 1e-5 if data[-1].dtype == np.float64 else 1e-2
    costs: dict[str, float] = {}
    for library, sizes in rivals.items():
        for size in sizes:
            part = [x[:size] if x.ndim > 1 else x for x in data]
            run = (apart if library is peers.cuthbert else timed)(library, case, task, part)
            if run is None:
                continue
            # cuthbert's gradient is NaN where a covariance is singular; it is timed all the same.
            count = 1 if library is peers.cuthbert else None
            for mine in own:
                for a, b in zip(mine.answer[:count], run.answer[:count], strict=True):
                    a = a[:size] if size else a
                    np.testing.assert_allclose(a, b, 0, tolerance * np.abs(b).max())
            costs[library.__name__] = min(run.cost, costs.get(library.__name__, np.inf))
    best = min(costs.values())
    cells = [
        f"{run.cost:,.0f} = {against(best / run.cost, target)}, {run.compile:.1f} s"
        for run, target in zip(own, targets, strict=True)
    ]
    return [case.name, task, ", ".join(f"{k} {v:,.0f}" for k, v in costs.items()), *cells]


def main() -> None:
    header = ["model", "task", "peers", "default form", "covariance form"]
    print("\nNanoseconds for a step of a series = ratio to the fastest peer, time to compile.")

    def rivals(case: Case) -> dict[Any, Any]:
        few, some = (8, 8) if case is LARGE else (32, 256)
        return {
            peers.dynamax: (some, None),
            peers.cuthbert: (few,),
            peers.statsmodels: (few,),
            peers.simdkalman: (some, *([] if case is LARGE else [1024])),
        }

    rows = [
        compare(case, task, case.data(case.series, STEPS), rivals(case), targets)
        for case, *both in TARGETS
        for task, targets in zip(("value", "gradient"), both, strict=True)
    ]
    table("Variances that differ by series; 2,048 × 200 (n 50: 64 × 200), float64", header, rows)

    small, dynamax, rows = (TREND, TRACKING), {peers.dynamax: (256, None)}, []
    for case in small:
        q, r, y = case.data(case.series, STEPS)
        rows.append(compare(case, "value", (q[0], r[0], y), dynamax, (1, 1)))
    table("One model for 2,048 series without gaps", header, rows)

    alone, rows = {peers.dynamax: (None,), peers.kalman_py: (None,)}, []
    for case in small:
        data = [x[0] for x in case.data(1, LONG)]
        rows += [compare(case, task, data, alone, (1, 1)) for task in ("value", "filter")]
    table("One series of 100,000 steps", header, rows)

    rows = [
        compare(case, "smooth", case.data(512, STEPS), rivals(case), (None, None))
        for case in (*small, SEASONAL)
    ]
    table("The smoother; 512 × 200", header, rows)

    rows = []
    for case in small:
        data = [x.astype(np.float32) for x in case.data(case.series, STEPS)]
        rows += [compare(case, task, data, dynamax, (None, None)) for task in ("value", "gradient")]
    table("float32; 2,048 × 200", header, rows)
