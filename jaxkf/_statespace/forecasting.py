"""Forecasts of the observations: their moments, and joint draws of them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _linalg as la
from .. import _running as running
from .._gaussian import Moments, shown_cov, valid_or_nan
from .._inputs import Numbers, as_count, check_size
from .._precision import widening
from .._pytree import changed
from .dispatch import Method
from .equation import wrapped
from .evidence import as_missing, as_unknown, with_finite_noise
from .families.student import StudentT
from .future import continued
from .inference import Problem, effort_of, estimates_of, problem_of, trimmed
from .model import Model, check_lengths, fields, padded_to, ready, with_rows
from .results import Estimates, FamilyForecast, MixtureForecast
from .sampling import paths
from .summary import Marginals, Summary
from .switching.tasks import ByRegime, noise_by_regime, over_regimes
from .system import Initial, Switching, System, observations, system_of


@widening
def forecast(
    model: Model, y: Numbers, steps: int, *, form: str = "factored", **future: Any
) -> Estimates:
    """The observations at the `steps` steps after the last row of y, noise included.

    Parts of the model that vary with time must cover those steps too: either they already do,
    or their further entries are passed by name, such as ``inputs=``, ``observation=`` or a
    family's ``exposure=``. Those replace any that the model has. The model of some components also
    takes ``features=``, for a `components.regression`, and ``times=``, for a `components.matern`.

    The result's `sample` draws whole paths, from which a total over the steps gets its interval.

    >>> level = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0, prior=jaxkf.Gaussian(0.0, 1.0))
    >>> lower, upper = jaxkf.forecast(level, [1, 3, 2, 5], steps=2).interval(0.95)
    >>> print(lower[:, 0].round(2), upper[:, 0].round(2))
    [0.68 0.13] [7.02 7.58]
    """
    steps, method = as_count("steps", steps), Method.of(form)
    model, y = prepared(model, y, steps, future)
    model, is_blind = with_finite_noise(model)
    horizon = running.padded_length(steps, model, y)
    problem = problem_of(model, y, rows=len(y) + horizon, transition_count=len(y) + steps - 1)
    found = trimmed(forecast_of(method, horizon, problem, np.int32(len(y))), steps)
    found = as_unknown(found, is_blind, first=len(y))
    return changed(found, _draw=functools.partial(_draws, method, model, y, steps))


def prepared(model: Model, y: Numbers, steps: int, future: dict[str, Any]) -> tuple[Model, Array]:
    """A checked model that covers y and the steps after it, and y as (T, m)."""
    model = ready(model, y, future)
    y = observations(y, model)
    check_size("steps", steps, (model._outputs + 1) ** 2)
    model = continued(model, len(y), steps, future)
    check_lengths(model, len(y) + steps, ", the forecast included; pass its future entries by name")
    model._family.check_observations(y)
    model._family.check_can_draw()
    return model, as_missing(y, with_finite_noise(model)[1])


@running.jit(static_argnums=(0, 1), effort=effort_of("once"))
def forecast_of(method: Method, steps: int, problem: Problem, first: Array) -> Estimates:
    """`forecast` for a problem: its `steps`, from the `first` of its rows that has no y."""
    system, y, _ = problem
    summary, ahead = method.tasks(system).forecast(system, y, first, steps)
    if system.switching is not None or isinstance(system.family, StudentT):
        return _mixture(problem, summary, ahead, first)
    return FamilyForecast.of(estimates_of(problem, summary, ahead)[0], system.family, first)


def _mixture(
    problem: Problem, summary: Summary, ahead: Marginals | ByRegime, first: Array
) -> MixtureForecast:
    """The forecast, given the outputs' moments in each regime if its noise were Gaussian."""
    system, angles = problem.system, problem.system.observation_angles
    probabilities = ahead.probabilities if isinstance(ahead, ByRegime) else None
    if isinstance(ahead, Marginals):
        one_regime = jax.tree.map(lambda x: x[:, None], ahead)
        ahead = ByRegime(one_regime, jnp.ones_like(ahead.mean[:, :1]))
    means, covs, unknown = ahead.moments
    mixed = over_regimes(system, ahead, first)
    found, valid = estimates_of(problem, summary, mixed, probabilities=probabilities)
    means = valid_or_nan(wrapped(means, angles, near=mixed.mean[:, None]), valid)
    parts = fields(found)
    if not all(x.family.is_gaussian for x in system.regimes):
        dof = jnp.array([getattr(x.family, "dof", np.inf) for x in system.regimes], means.dtype)
        parts["_dof"] = jnp.broadcast_to(dof[None, :, None], means.shape)
        parts["_scales"] = noise_by_regime(system, first, len(means)).diagonal(0, -2, -1)
    return MixtureForecast(**parts, _each=Moments(means, shown_cov(covs, unknown)))


def _draws(
    method: Method, model: Model, y: Array, steps: int, key: PRNGKeyArray, count: int
) -> Float[Array, "count steps m"]:
    """Paths that the model simulates from its belief after y. A `Density` gets only its signals."""
    check_size("count", count, steps * (model._states + model._outputs))
    whole = padded_to(model, len(y) + steps)
    past, future = with_rows(whole, 0, len(y)), with_rows(whole, len(y), len(y) + steps)
    start = following(method, problem_of(past, y))
    return paths_from(system_of(future)[0], start, jax.random.split(key, count), steps)


@running.jit(static_argnums=0, effort=effort_of("once"))
def following(method: Method, problem: Problem) -> Marginals | ByRegime:
    return method.tasks(problem.system).following(problem.system, problem.y)[1]


@running.jit(static_argnums=3)
@la.full_precision
def paths_from(system: System, start: Any, keys: PRNGKeyArray, steps: int) -> Array:
    """A path of the outputs for each key, from the belief that `following` gave."""

    def starting_from(system: System, mean: Array, cov: Array) -> System:
        pattern = la.Sparse.of(cov).pattern
        return changed(system, initial=Initial(mean, cov, None, None, None, pattern))

    if isinstance(start, ByRegime):
        assert system.switching is not None
        first, *others = map(starting_from, system.regimes, start.moments.mean, start.moments.cov)
        switching = Switching(tuple(others), system.switching.switches, start.probabilities)
        system = changed(first, switching=switching)
    else:
        system = starting_from(system, start.mean, start.cov)
    return jax.vmap(lambda key: paths(system, key, steps).y)(keys)
