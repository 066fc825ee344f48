"""What the first call takes, from empty caches, each in a process of its own."""

import multiprocessing
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf
from jaxkf import components as c

from . import peers
from .models import SEASONAL
from .timing import against, table

RUNS = 3
# The components, the steps, the period in the data, and the most units.
MODELS: dict[str, tuple[Callable[[], Any], int, int, float]] = {
    "trend": (c.trend, 144, 12, 3),
    "level + seasonal(7)": (lambda: c.level() + c.seasonal(7), 365, 7, 5),
    "trend + seasonal(12)": (lambda: c.trend() + c.seasonal(12), 144, 12, 5),
    "trend + seasonal(52)": (lambda: c.trend() + c.seasonal(52), 260, 52, 6),
    "level + seasonal(7) + fourier(365.25, 4)": (
        lambda: c.level() + c.seasonal(7) + c.fourier(365.25, 4),
        1096,
        7,
        7,
    ),
}
BUILD, UNIT = "a build: 8 outputs, 17 parameters", "dynamax"


def _of_components(name: str) -> Callable[[], Any]:
    spec, steps, period, _ = MODELS[name]
    noise = np.random.default_rng(0).normal(size=(2, steps))
    y = 0.3 * noise[0].cumsum() + noise[1] + 3 * np.sin(2 * np.pi * np.arange(steps) / period)

    def call() -> Any:
        fit = jaxkf.fit(spec(), y)
        assert fit.ok, fit
        return jaxkf.forecast(fit.model, y, 12), fit.decompose(y)

    return call


def _of_a_build() -> Callable[[], Any]:
    rng = np.random.default_rng(0)
    factor = np.convolve(rng.normal(size=260), 0.8 ** np.arange(61), "valid")
    y = np.outer(factor, rng.uniform(0.5, 1.5, 8)) + rng.normal(size=(200, 8))
    params = {"phi": jaxkf.stationary(0.5), "h": np.ones(8), "r": jaxkf.positive(np.ones(8))}

    def build(p: Any) -> jaxkf.LinearModel:
        prior = jaxkf.stationary_prior(p["phi"], 1.0)
        return jaxkf.LinearModel(p["phi"], 1.0, p["h"][:, None], p["r"], prior)

    def call() -> Any:
        fit = jaxkf.fit(build, y, params=params)
        assert fit.ok, fit
        return jaxkf.forecast(fit.model, y, 12), jaxkf.smooth(fit.model, y)

    return call


def _seconds(name: str) -> tuple[float, float]:
    """For a first call and a second, once everything is imported and JAX has started."""
    jax.config.update("jax_enable_x64", True)
    if name == UNIT:
        call: Any = peers.dynamax(SEASONAL, "gradient", *(x[0] for x in SEASONAL.data(1, 144)))
    else:
        call = _of_a_build() if name == BUILD else _of_components(name)
    jax.block_until_ready((jnp.zeros(1), jaxkf.fit))
    times = [time.perf_counter()]
    for _ in range(2):
        jax.block_until_ready(call())
        times.append(time.perf_counter())
    return times[1] - times[0], times[2] - times[1]


def main() -> None:
    names = [UNIT, *MODELS, BUILD]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        runs = np.reshape(pool.map(_seconds, names * RUNS, 1), (RUNS, len(names), 2))
    (unit, _), *others = np.median(runs, axis=0)
    targets = [*(model[-1] for model in MODELS.values()), 10]
    rows = [
        [name, f"{first:.1f}", against(first / unit, target, at_most=True), f"{second:.3f}"]
        for name, (first, second), target in zip(names[1:], others, targets, strict=True)
    ]
    print(f"\nThe unit is dynamax's first value and gradient for 13 states: {unit:.2f} s.")
    header = ["model", "first call, s", "in units", "second call, s"]
    table(f"Fit, forecast and decompose one series; median of {RUNS}", header, rows)
