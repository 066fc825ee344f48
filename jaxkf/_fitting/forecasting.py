"""A forecast that allows for the uncertainty of a fit's parameters.

Its centre is that of the fitted model. Its covariance is the mean square error of that centre if
any one of the fit's `alternatives` were the truth (Hamilton, 1986).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .. import _linalg as la
from .. import _running as running
from .._components.sums import Components
from .._gaussian import Moments
from .._inputs import Numbers, as_count, check_size
from .._pytree import changed
from .._statespace import forecasting
from .._statespace.dispatch import Method
from .._statespace.equation import wrapped
from .._statespace.evidence import as_unknown, with_finite_noise
from .._statespace.families.log_link import Gamma
from .._statespace.future import continued
from .._statespace.inference import Problem, problem_of, trimmed
from .._statespace.model import (
    Model,
    as_fields,
    in_each_regime,
    in_precision,
    padded_to,
    per_step,
    ready,
)
from .._statespace.results import Estimates, FamilyForecast, MixtureForecast
from .._statespace.system import System, system_of
from .alternatives import by_matching

MOST_LIFT = 0.2
"""The most that uncertain parameters add to a logarithm's variance where its mean is taken.

The mean of a lognormal is ruled by its far tail, which standard errors do not describe.
"""


class _Cases(NamedTuple):
    """Along a leading axis, the fitted model and then each of the alternatives."""

    problem: Problem
    ahead: System  # Only the steps of the forecast.


class Widened(NamedTuple):
    """A forecast, and the variance that the parameters add to its outputs or to their signals."""

    forecast: Estimates
    added_var: Float[Array, "steps ..."]
    offsets: Float[Array, "alternatives steps m"]  # Each one's centre, less the fitted model's.
    kept: Int[Array, " alternatives"]  # The cases that were used. Some may appear twice.


def forecast(fit: Any, y: Numbers, steps: int, form: str, future: dict[str, Any]) -> Estimates:
    """`Fit.forecast`."""
    steps, method = as_count("steps", steps), Method.of(form)
    if not (jax.tree.leaves(fit.params) and steps):
        return forecasting.forecast(fit.model, y, steps, form=form, **future)
    model, y = forecasting.prepared(fit.model, y, steps, future)
    length, horizon = len(y), running.padded_length(steps, model, y)
    y = running.padded(y, running.shared_length(length + horizon, model, y) or length + horizon)
    completed = functools.partial(continued, rows=length, steps=steps, future=future)
    found = forecast_from(fit, y, np.int32(length), steps, horizon, method, completed)
    return as_unknown(trimmed(found.forecast, steps), with_finite_noise(model)[1], first=length)


def forecast_from(
    fit: Any,
    y: Float[Array, "rows m"],
    first: ArrayLike,
    steps: int,
    horizon: int,
    method: Method,
    completed: Callable[[Model], Model] = lambda model: model,
) -> Widened:
    """The forecast from row `first` of y, which is NaN from there on for at least `horizon` rows.

    Only `steps` of those are wanted. `completed` gives a model its per-step parts for them.
    """

    def case(model: Model) -> _Cases:
        model = padded_to(completed(in_precision(ready(model, y), y.dtype)), len(y))
        model = with_finite_noise(model)[0]
        problem = problem_of(model, y)
        system = changed(problem.system, transition_count=jnp.asarray(first) + (steps - 1))
        return _Cases(problem._replace(system=system), system_of(_rows(model, first, steps))[0])

    def cases() -> _Cases:
        return _for_each_model(fit, case, y.dtype)

    # As one program this compiles sooner, and the large ones after it then serve many lengths.
    each = running.evaluated(running.traced(cases)) if running.is_direct(fit, y) else cases()
    # An alternative should lower the log-likelihood by a half for each parameter. Along a ridge the
    # standard errors are wrong and it may fall by far more, so such alternatives are dropped.
    most_fall = np.array(2 + 2 * sum(map(np.size, jax.tree.leaves(fit.std_errors))), y.dtype)
    found = _widened(method, horizon, each.problem, first, most_fall)
    draw = functools.partial(_draws, method, steps, each, first, found.offsets, found.kept)
    return found._replace(forecast=changed(found.forecast, _draw=draw))


def _for_each_model(fit: Any, task: Callable[[Model], _Cases], dtype: la.DType) -> _Cases:
    def after(own: Any, others: Any) -> Array:
        return jnp.concatenate([jnp.asarray(own, others.dtype)[None], others])

    if isinstance(fit._models, Components):
        params = jax.tree.map(after, fit.params, fit._alternatives)
        return jax.vmap(lambda x: task(fit._models._model(x, dtype)))(params)
    leaves, structure = jax.tree.flatten(fit.model)
    table = by_matching(fit) if fit._models is None else fit._models
    table = [x if x is None else after(own, x) for own, x in zip(leaves, table, strict=True)]

    def of_leaves(changes: list[Array | None]) -> _Cases:
        pairs = zip(leaves, changes, strict=True)
        return task(jax.tree.unflatten(structure, [own if x is None else x for own, x in pairs]))

    return jax.vmap(of_leaves)(table)


@in_each_regime
def _rows(model: Model, first: ArrayLike, steps: int) -> Model:
    rows = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, steps), per_step(model))
    return changed(model, **as_fields(model, rows))


def _effort(method: Method, horizon: int, problems: Problem, *_: Array) -> running.Effort:
    cases, rows, outputs = problems.y.shape
    return running.effort_for("once", cases * rows, outputs, problems.system.initial.mean.shape[-1])


@running.jit(static_argnums=(0, 1), effort=_effort)
@la.full_precision
def _widened(
    method: Method, horizon: int, problems: Problem, first: Array, most_fall: Array
) -> Widened:
    each = jax.vmap(lambda x: forecasting.forecast_of(method, horizon, x, first))(problems)
    fitted, kept = jax.tree.map(lambda x: x[0], each), _plausible(each, most_fall)
    own, others = _gaussian_part(fitted), jax.tree.map(lambda x: x[kept], each)
    angles, parts = problems.system.observation_angles, _gaussian_part(others)
    gaps = wrapped(parts.mean - own.mean[None], angles)
    cov = jnp.mean(parts.cov + gaps[..., :, None] * gaps[..., None, :], axis=0)
    # Doubt about the parameters never narrows a forecast.
    before, now = (x.diagonal(0, -2, -1) for x in (own.cov, cov))
    known = jnp.isfinite(before) & jnp.isfinite(now)
    shortfall = jnp.where(known, before, 0.0) * la.inverse_where(known & (now > 0), now)
    factor = jnp.maximum(jnp.max(shortfall, axis=-1), 1)[..., None, None]
    both = known[..., :, None] & known[..., None, :]
    added = jnp.where(both, factor * jnp.where(both, cov, 0.0) - own.cov, 0.0)
    is_of_signals = isinstance(fitted, FamilyForecast)
    offsets = gaps if is_of_signals else wrapped(others.mean - fitted.mean[None], angles)
    return Widened(_with_more(fitted, others, added), added.diagonal(0, -2, -1), offsets, kept)


def _plausible(each: Estimates, most_fall: Array) -> Int[Array, " alternatives"]:
    """The alternatives that are legal and suit y, in turn; or else the fitted model every time."""
    count = len(each.log_likelihood) - 1
    is_likely = each.log_likelihood[1:] > each.log_likelihood[0] - most_fall
    good = is_likely & (each.status[1:] == each.status[0])
    ranks = jnp.cumsum(good, dtype=np.int32)
    wanted = jnp.arange(count, dtype=np.int32) % jnp.maximum(ranks[-1], 1)
    chosen = 1 + jnp.sum(ranks[None] <= wanted[:, None], axis=1, dtype=np.int32)
    return jnp.where(ranks[-1] > 0, chosen, 0)


def _gaussian_part(found: Estimates) -> Moments:
    """The moments that the filter gave, from which the rest of a forecast follows."""
    if isinstance(found, FamilyForecast):
        return found._predictive.signal
    return found._each if isinstance(found, MixtureForecast) else found


def _with_more(fitted: Any, others: Any, added: Array) -> Estimates:
    """The forecast with more covariance in its `_gaussian_part`."""
    part = _gaussian_part(fitted)
    wider = changed(part, cov=part.cov + added)
    if isinstance(fitted, MixtureForecast):
        shares = fitted.probabilities
        added = added if shares is None else added * shares[..., None, None]
        return changed(fitted, cov=fitted.cov + jnp.sum(added, axis=1), _each=wider)
    if not isinstance(fitted, FamilyForecast):
        return wider  # type: ignore[return-value]
    family = fitted._predictive.family
    if name := family.noise_name:
        power = -1 if isinstance(family, Gamma) else 1  # A shape is the inverse of a dispersion.
        noise = jnp.mean(getattr(others._predictive.family, name) ** power, axis=0) ** power
        family = changed(family, **{name: noise})
    predictive = changed(fitted._predictive, family=family, signal=wider)
    share = MOST_LIFT / jnp.maximum(jnp.max(added, axis=(1, 2), keepdims=True), MOST_LIFT)
    found = changed(predictive, signal=changed(part, cov=part.cov + share * added)).moments()
    return changed(fitted, mean=found.mean, cov=found.cov, _predictive=predictive)


@running.jit(static_argnums=(0, 1, 7))
def _draws(
    method: Method,
    steps: int,
    each: _Cases,
    first: Array,
    offsets: Array,
    kept: Array,
    key: PRNGKeyArray,
    count: int,
) -> Float[Array, "count steps m"]:
    """Paths from each alternative in turn. Half are moved to the other side of the centre."""
    check_size("count", count, steps * (offsets.shape[-1] + each.ahead.initial.mean.shape[-1]))

    def paths_of(case: _Cases, keys: PRNGKeyArray) -> Array:
        system = changed(case.problem.system, transition_count=first)
        start = forecasting.following(method, case.problem._replace(system=system))
        return forecasting.paths_from(case.ahead, start, keys, steps)

    path_key, side_key, order_key = jax.random.split(key, 3)
    keys = jax.random.split(path_key, (len(kept), -(-count // len(kept))))
    paths = jax.vmap(paths_of)(jax.tree.map(lambda x: x[kept], each), keys)
    mirrored = jax.random.bernoulli(side_key, shape=(*paths.shape[:2], 1, 1))
    paths -= jnp.where(mirrored, 2 * offsets[:, None, :steps], 0.0)
    return jax.random.permutation(order_key, paths.reshape(-1, *paths.shape[2:]))[:count]
