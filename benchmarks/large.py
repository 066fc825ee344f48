"""Long seasons and many outputs, beside statsmodels."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ
from threadpoolctl import threadpool_limits

import jaxkf

from . import peers
from .filtering import compare
from .models import Case, seasonal
from .timing import against, measure, table

# The period, the task, the series, the steps, and the ratios required of the two forms.
SEASONS = [
    (24, "value", 32, 400, (1.3, 4)),
    (52, "value", 8, 400, (1.3, 4)),
    (168, "value", 1, 672, (1.3, 4)),
    (12, "smooth", 64, 200, (2, 3)),
    (52, "smooth", 8, 400, (1, 3)),
]


def factor_model(outputs: int = 32, steps: int = 300) -> list[str]:
    """Two autoregressive factors, from starts that know nothing of the data."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(steps, 2))
    for t in range(1, steps):
        factors[t] += [0.8, 0.4] * factors[t - 1]
    y = factors @ rng.normal(size=(2, outputs)) + rng.normal(size=(steps, outputs))

    def build(p: Any) -> jaxkf.LinearModel:
        F = [[p["first"], 0], [0, p["second"]]]
        return jaxkf.LinearModel(F, 1.0, p["loadings"], p["noise"], jaxkf.stationary_prior(F, 1.0))

    params = {
        "first": jaxkf.stationary(0.5),
        "second": jaxkf.stationary(0.2),
        "loadings": 0.1 * rng.normal(size=(outputs, 2)),
        "noise": jaxkf.positive(np.ones(outputs)),
    }
    ours = measure(lambda: jaxkf.fit(build, y, params=params), repeats=2, budget=10)
    peer = DynamicFactorMQ(
        y,
        factors=["a", "b"],
        factor_orders={"a": 1, "b": 1},
        idiosyncratic_ar1=False,
        standardize=False,
    )
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        theirs = measure(lambda: peer.fit(disp=False, em_initialization=False), repeats=1)
    assert ours.result.ok and ours.result.log_likelihood > theirs.result.llf - 0.01
    lead = f"{ours.result.log_likelihood - theirs.result.llf:.2f}"
    times = (f"{x:.2f}" for x in (theirs.wall, ours.wall, ours.compile))
    return [*times, against(theirs.wall / ours.wall, 1), lead]


def main() -> None:
    rows = []
    for period, task, series, steps, targets in SEASONS:
        case = replace(seasonal(period), flat=True)
        rivals = {peers.statsmodels: (min(series, 4),)}
        rows.append(compare(case, task, case.data(series, steps), rivals, targets))
    H = np.random.default_rng(0).normal(size=(100, 3))
    case = Case("n 3, m 100, 5% gaps", 0.9 * np.eye(3), H, 3, flat=True, gaps=0.05)
    rows.append(compare(case, "value", case.data(8, 200), {peers.statsmodels: (4,)}, (2, 2)))
    print("\nNanoseconds for a step of a series = ratio to statsmodels, time to compile.")
    table("A flat start", ["model", "task", "peer", "default form", "covariance form"], rows)
    header = ["statsmodels' EM, s", "jaxkf, s", "compile, s", "speed", "log-likelihood above EM's"]
    table("Two factors of 32 outputs over 300 steps, fitted", header, [factor_model()])
