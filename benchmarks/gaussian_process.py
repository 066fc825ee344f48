"""The likelihood of a Matérn-3/2 process at uneven times, against tinygp and celerite2."""

import functools
from collections.abc import Callable
from typing import Any

import celerite2
import jax
import numpy as np
import tinygp

import jaxkf
from jaxkf import components

from .timing import against, measure_in_turn, table

SIZES = 10**4, 10**5, 10**6
PARAMS = {"observation_var": 0.25, "matern_var": 2.0, "matern_length": 20.0}


def with_jaxkf(form: str) -> Callable[..., Any]:
    def value(params: Any, times: Any, y: Any) -> Any:
        return jaxkf.log_likelihood(components.matern(times).model(params), y, form=form)

    return value


def with_tinygp(params: Any, times: Any, y: Any) -> Any:
    kernel = tinygp.kernels.quasisep.Matern32(params["matern_length"], params["matern_var"] ** 0.5)
    process = tinygp.GaussianProcess(
        kernel, times, diag=params["observation_var"], assume_sorted=True
    )
    return process.log_probability(y)


def with_celerite2(params: Any, times: Any, y: Any) -> Any:
    """Its kernel only approximates Matérn's, the better for a small eps."""
    sigma, rho = params["matern_var"] ** 0.5, params["matern_length"]
    process = celerite2.GaussianProcess(
        celerite2.terms.Matern32Term(sigma=sigma, rho=rho, eps=1e-5)
    )
    process.compute(times, diag=params["observation_var"])
    return process.log_likelihood(y)


def main() -> None:
    in_jax = {
        "jaxkf": with_jaxkf("factored"),
        "jaxkf, covariance form": with_jaxkf("covariance"),
        "tinygp": with_tinygp,
    }
    jobs: dict[Any, Any] = {("value", name): jax.jit(f) for name, f in in_jax.items()}
    jobs["value", "celerite2"] = with_celerite2
    jobs |= {("gradient", name): jax.jit(jax.grad(f)) for name, f in in_jax.items()}
    rng, timings = np.random.default_rng(0), {key: [] for key in jobs}
    for size in SIZES:
        times = rng.exponential(1.0, size).cumsum()
        y = np.sin(times / 20) + rng.normal(0, 0.5, size)
        on_device = jax.device_put((times, y))
        calls = [
            functools.partial(job, PARAMS, *((times, y) if name == "celerite2" else on_device))
            for (_, name), job in jobs.items()
        ]
        for (task, name), timing in zip(jobs, measure_in_turn(calls), strict=True):
            timings[task, name].append(timing)
            found, ours = (jax.tree.leaves(x.result) for x in (timing, timings[task, "jaxkf"][-1]))
            np.testing.assert_allclose(found, ours, 1e-5 if name == "celerite2" else 1e-8)

    rows = []
    for (task, name), each in timings.items():
        walls = np.array([x.wall for x in each])
        target = 12 if name.startswith("jaxkf") else None
        growth = against(np.max(walls[1:] / walls[:-1]), target, at_most=True)
        rows.append(
            [task, name, *(f"{1e3 * x:.3g}" for x in walls), growth, f"{each[-1].compile:.1f}"]
        )
    header = ["task", "library", *(f"{size:,} points, ms" for size in SIZES)]
    speed = timings["value", "tinygp"][-1].wall / timings["value", "jaxkf"][-1].wall
    print(f"\nThe default form's likelihood of the most points is {against(speed, 1)} tinygp's.")
    table("Time for one pass", [*header, "most for ten times the points", "compilation s"], rows)
