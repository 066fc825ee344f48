"""Factor models and vector autoregressions against statsmodels: the maxima, and the time."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import statsmodels.api as sm
from statsmodels.tsa.api import VARMAX, DynamicFactor, DynamicFactorMQ
from threadpoolctl import threadpool_limits

import jaxkf
from jaxkf import components

from .timing import against, measure, table

SETS = 60


def one_factor(seed: int, outputs: int, steps: int = 200) -> np.ndarray:
    rng = np.random.default_rng(seed)
    factor = np.convolve(
        rng.normal(size=steps + 99), rng.uniform(0.2, 0.95) ** np.arange(100), "valid"
    )
    noise = rng.uniform(0.5, 1.5, outputs) * rng.normal(size=(steps, outputs))
    return np.outer(factor, rng.normal(size=outputs)) + noise + rng.normal(size=outputs)


def autoregression(seed: int, steps: int = 200) -> np.ndarray:
    rng = np.random.default_rng(seed)
    A, root, y = rng.normal(size=(3, 3)), rng.normal(size=(3, 3)) + np.eye(3), [np.zeros(3)]
    A *= rng.uniform(0.3, 0.97) / abs(np.linalg.eigvals(A)).max()
    for _ in range(steps + 100):
        y.append(A @ y[-1] + root @ rng.normal(size=3))
    return np.array(y[-steps:]) + rng.normal(size=3)


def by_search(y: np.ndarray, count: int = 1, order: int = 1) -> float:
    """statsmodels' quasi-Newton fit. It is given each output's mean, which spares it time."""
    model = DynamicFactor(y - np.nanmean(y, axis=0), count, order)
    return model.loglike(model.fit(disp=False, maxiter=500, return_params=True))


def by_em(y: np.ndarray, count: int = 1, order: int = 1) -> float:
    options = {"factor_multiplicities": count, "factor_orders": order, "idiosyncratic_ar1": False}
    model = DynamicFactorMQ(y, factors=1, **options)
    params = model.fit(disp=False, return_params=True)
    # It works on outputs that it has scaled to a variance of one.
    return model.loglike(params) - np.sum(~np.isnan(y) * np.log(np.nanstd(y, axis=0, ddof=1)))


def by_varmax(y: np.ndarray, order: int = 1) -> float:
    model = VARMAX(y, order=(order, 0))
    return model.loglike(model.fit(disp=False, maxiter=500, return_params=True))


def timed(peer: Callable[[np.ndarray], float], sets: Any) -> tuple[np.ndarray, float]:
    """Their maxima, and the seconds for each."""
    start = time.perf_counter()
    return np.array([peer(y) for y in sets]), (time.perf_counter() - start) / len(sets)


def verdict(name: str, fits: Any, theirs: np.ndarray) -> list[Any]:
    lead, ok = (np.ravel(x)[: np.size(theirs)] for x in (fits.log_likelihood, fits.ok))
    lead = lead - theirs
    counts = lead >= -0.01, lead > 0.01, (lead < -0.01) & ok, ok
    return [name, len(lead), *(int(np.sum(x)) for x in counts)]


def main() -> None:
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        compare()


def compare() -> None:
    Y = np.array([one_factor(seed, 8) for seed in range(256)])
    run = jaxkf.batch(lambda y: jaxkf.fit(components.factors(8), y), progress=False)
    many = measure(lambda: run(Y), repeats=2)
    (searched, search_time), (em, em_time) = (timed(x, Y[:SETS]) for x in (by_search, by_em))
    maxima = [verdict("one factor of 8 outputs", many.result, np.maximum(searched, em))]

    wide = one_factor(0, 100)
    one = measure(lambda: jaxkf.fit(components.factors(100), wide), repeats=2)
    wide_em = measure(lambda: by_em(wide), repeats=2)
    maxima.append(verdict("one factor of 100 outputs", one.result, wide_em.result))
    peer = min(search_time, em_time) * len(Y)
    table(
        "One factor over 200 steps, in seconds; jaxkf's include standard errors",
        ["work", "jaxkf", "compilation", "statsmodels' search", "its EM", "faster by"],
        [
            [
                "256 fits of 8 outputs",
                f"{many.wall:.2f}",
                f"{many.compile:.0f}",
                f"{search_time * len(Y):.1f}",
                f"{em_time * len(Y):.1f}",
                against(peer / many.wall, 10),
            ],
            [
                "100 outputs",
                f"{one.wall:.2f}",
                f"{one.compile:.0f}",
                "",
                f"{wide_em.wall:.2f}",
                against(wide_em.wall / one.wall, 1),
            ],
        ],
    )

    Y = np.array([autoregression(seed) for seed in range(SETS)])
    fits = jaxkf.batch(lambda y: jaxkf.fit(components.vector_autoregression(3), y), SETS)(Y)
    maxima.append(verdict("vector autoregression of 3", fits, timed(by_varmax, Y)[0]))

    names = ["realgdp", "realcons", "realinv", "realgovt", "realdpi", "cpi"]
    y = 100 * np.diff(np.log(sm.datasets.macrodata.load_pandas().data[names].to_numpy()), axis=0)
    for count, order in (1, 1), (2, 2):
        fit = jaxkf.fit(components.factors(6, count, order), y)
        theirs = max(peer(y, count, order) for peer in (by_search, by_em))
        maxima.append(verdict(f"macrodata: factors(6, {count}, {order})", fit, theirs))
    fit = jaxkf.fit(components.vector_autoregression(3, order=2), y[:, :3])
    maxima.append(verdict("macrodata: vector_autoregression(3, 2)", fit, by_varmax(y[:, :3], 2)))
    header = ["model", "sets", "at most 0.01 lower", "higher", "lower but OK", "OK"]
    table("The maximum, against the higher of statsmodels'", header, maxima)
