"""Forecasts of the observations: their moments, and joint draws of them."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _linalg as la
from .. import _running as running
from .._gaussian import Moments, shown_cov, valid_or_nan
from .._inputs import Numbers, as_array, as_count, check_size, float_type, require, shape_error
from .._precision import widening
from .._pytree import changed, is_traced
from .dispatch import Method
from .equation import wrapped
from .families import Density
from .families.student import StudentT
from .inference import effort_of, estimates_of, problem_of, trimmed
from .model import Model, as_missing, fields, lengths_for, ready, with_finite_noise
from .results import Estimates, FamilyForecast, MixtureForecast, as_unknown
from .sampling import paths
from .summary import Marginals, Summary
from .switching.tasks import ByRegime, noise_by_regime, over_regimes
from .system import Initial, Problem, Switching, System, observations, system_of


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
    model, y, is_blind = prepared(model, y, steps, future)
    horizon = running.padded_length(steps, model, y)
    problem = problem_of(model, y, rows=len(y) + horizon, transition_count=len(y) + steps - 1)
    found = trimmed(forecast_of(method, horizon, problem, np.int32(len(y))), steps)
    found = as_unknown(found, is_blind, first=len(y))
    return changed(found, _draw=functools.partial(_draws, method, model, y, steps))


def prepared(model: Model, y: Numbers, steps: int, future: Any) -> tuple[Model, Array, Any]:
    """`checked` for a model that is to cover y and the steps after it; and its blind outputs."""
    model = ready(model, y, future)
    y = observations(y, model)
    check_size("steps", steps, (model._outputs + 1) ** 2)
    model = continued(model, len(y), steps, future)
    model._check_lengths(len(y) + steps, ", the forecast included; pass its future entries by name")
    model._family.check_observations(y)
    model._family.check_can_draw()
    model, is_blind = with_finite_noise(model)
    return model, as_missing(y, is_blind), is_blind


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
    whole = model._padded_to(len(y) + steps)
    past, future = whole._with_rows(0, len(y)), whole._with_rows(len(y), len(y) + steps)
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


# A model's per-step parts, continued over the steps of a forecast.


def continued(model: Model, rows: int, steps: int, future: dict[str, Any]) -> Model:
    """The model for the `rows` of data and then `steps` more, given those steps' entries."""
    if model._chain is not None:
        # A regime is not given the keywords that name only other regimes' per-step parts.
        varying, regimes = {name for regime in model._regimes for name in regime._per_step()}, []
        for regime in model._regimes:
            own = {k: x for k, x in future.items() if k in regime._per_step() or k not in varying}
            regimes.append(continued(regime, rows, steps, own))
        return model._with_regimes(regimes)
    model, future = model._with_future(rows, steps, future)
    if isinstance(family := model.family, Density) and family.size_name in future:
        model, future = _with_sizes_alike(model, family, future, rows, steps)
    parts = {name: _part(model, name, x, rows, steps) for name, x in future.items()}
    return model.replace(**model._as_fields(parts)) if parts else model


def _with_sizes_alike(
    model: Model, family: Density, future: dict[str, Any], rows: int, steps: int
) -> tuple[Model, dict[str, Any]]:
    """The past and the future exposure, or trials, with a row for each step and of one width."""
    name = str(family.size_name)
    past = getattr(family, name)
    more = as_array(name, future[name], past.dtype)
    changed(family, **{name: more}).check_size()
    if more.ndim > 2 or more.shape[1:] not in ((), (1,), (model._outputs,)):
        raise shape_error(name, more.shape, (), ("steps",), ("steps", model._outputs))
    width = model._outputs if max(past.ndim, more.ndim) == 2 else 1

    def table(x: Array, usual_rows: int) -> Array:
        x = x.reshape(len(x), -1) if x.ndim else x
        x = x + np.zeros((len(x) if x.ndim else usual_rows, width), past.dtype)
        return x if width > 1 else x[:, 0]

    model = changed(model, **model._as_fields({name: table(past, rows)}))
    return model, future | {name: table(more, steps)}


def followed_by(past: Array, rows: int, more: Array) -> Array:
    """The first `rows` of an array, and then all of another."""
    xp: Any = jnp if is_traced(past, more) else np
    return xp.concatenate([running.trimmed(past, rows), more])


def _part(model: Model, name: str, future: Any, rows: int, steps: int) -> Any:
    varying = model._per_step()
    if name not in varying:
        options = ", ".join(varying) or "none"
        raise ValueError(f"{name} is not a part that varies with time; in this model: {options}")
    lengths = lengths_for(name, rows + steps)

    def join(past: Array, more: Numbers) -> Array:
        given, more = more, as_array(name, more, past.dtype)
        if not np.issubdtype(past.dtype, np.floating):
            exact = more.astype(float) == as_array(name, given, float_type())
            require(exact, f"{name} holds whole numbers in the model; make those floats")
        if more.ndim < 2 and math.prod(past.shape[1:]) == 1:  # Each entry is one number.
            more = more + np.zeros(steps if more.ndim == 0 else (), past.dtype)
            more = more.reshape(-1, *past.shape[1:])
        more = as_array(name, more, past.dtype, ("steps", *past.shape[1:]))
        if len(past) <= rows or len(past) + len(more) in lengths:
            return followed_by(past, len(past), more)
        require(
            len(lengths) == 1 or len(past) in lengths,
            f"the model's {name} has {len(past)} entries, for another horizon, so it is unclear "
            f"which to replace; give it all {rows + steps} with model.replace({name}=...)",
        )
        kept = rows if len(lengths) == 1 else int(np.clip(len(past) - len(more), rows - 1, rows))
        return followed_by(past, kept, more)

    return jax.tree.map(join, varying[name], future)
