"""Fits of a wandering level under a family: their cost beside Gaussian ones, and their accuracy."""

from typing import Any

import jax
import numpy as np

import jaxkf
from jaxkf import components, families

from .timing import Timing, against, measure, table

SERIES, STEPS, VARIANCE, AHEAD = 1000, 100, 0.02, 6


def walks(steps: int, variance: float) -> np.ndarray:
    """Log rates, which start from means of 1 to 100."""
    rng = np.random.default_rng(0)
    starts = rng.uniform(0, np.log(100), (SERIES, 1))
    return starts + rng.normal(0, variance**0.5, (SERIES, steps)).cumsum(axis=1)


def main() -> None:
    rng, spec = np.random.default_rng(1), components.level()
    counted = spec.observed(families.poisson())

    def timed(spec: Any, Y: np.ndarray) -> Timing:
        run = jaxkf.batch(lambda y: jaxkf.fit(spec, y), progress=False)
        return measure(lambda: run(Y), repeats=5, budget=3)

    signals = walks(STEPS + AHEAD, VARIANCE)
    Y, future = np.split(rng.poisson(np.exp(signals)).astype(float), [STEPS], axis=1)
    gaussian = timed(spec, signals[:, :STEPS] + rng.normal(0, 0.3, Y.shape))
    short = timed(counted, Y)
    # The longer walks cover the same range, so that the counts are of the same sizes.
    long = timed(counted, rng.poisson(np.exp(walks(10 * STEPS, VARIANCE / 10))).astype(float))
    rows = [
        ["Gaussian", STEPS, gaussian, ""],
        ["Poisson", STEPS, short, against(short.wall / gaussian.wall, 15, at_most=True)],
        ["Poisson", 10 * STEPS, long, against(long.wall / short.wall, 12, at_most=True)],
    ]
    table(
        f"{SERIES:,} fits of a level",
        ["family", "steps", "s", "compilation s", "over the row above"],
        [
            [name, steps, f"{x.wall:.3f}", f"{x.compile:.1f}", ratio]
            for name, steps, x, ratio in rows
        ],
    )

    def intervals(params: Any, y: jax.Array) -> Any:
        model = counted.model(params)
        return jaxkf.forecast(model, y, AHEAD).interval(), jaxkf.smooth(model, y).interval()

    fits = short.result
    ahead, past = jax.tree.map(lambda x: x[..., 0], jaxkf.batch(intervals)(fits.params, Y))
    pairs = (ahead, future), (past, signals[:, :STEPS])
    covered = [f"{np.mean((low <= x) & (x <= high)):.1%}" for (low, high), x in pairs]
    error = np.median(fits.params["level_var"]) / VARIANCE - 1
    table(
        "What the Poisson fits of 100 steps learned",
        ["ok", "median variance (within 15%)", "counts in 95% (≥ 93%)", "log rates in 95%"],
        [[int(fits.ok.sum()), f"{error:+.1%}", *covered]],
    )
