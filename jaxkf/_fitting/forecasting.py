"""A forecast that allows for the uncertainty of a fit's parameters.

A fit keeps `alternatives`, which are other parameters that the data allow. Each lies about one
standard error from the estimate in every direction. Together they have the estimate's covariance,
but where a constraint bends them. They come in pairs, on either side.

The forecast's centre is that of the fitted model. Its covariance is the mean square error of that
centre if any one of the alternatives were the truth (Hamilton, 1986).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .. import _linalg as la
from .. import _running as running
from .._components.sums import Components
from .._gaussian import Moments
from .._inputs import Numbers, as_count, check_size
from .._optimiser import constraints as kinds
from .._pytree import changed
from .._statespace import forecasting
from .._statespace.builder import Params
from .._statespace.dispatch import Method
from .._statespace.equation import wrapped
from .._statespace.families.log_link import Gamma
from .._statespace.inference import problem_of, trimmed
from .._statespace.model import Model, in_precision, ready, with_finite_noise
from .._statespace.results import Estimates, FamilyForecast, MixtureForecast, as_unknown
from .._statespace.system import Problem, System, system_of

MOST_LIFT = 0.2
"""The most that uncertain parameters add to a logarithm's variance where its mean is taken.

The mean of a lognormal is ruled by its far tail, which standard errors do not describe.
"""

Table = tuple[Array | None, ...]
"""For each leaf of a model, its value under each alternative; or None if that never changes."""

_MOST_PAIRS = 32
# After a short series the likelihood is far from the parabola that standard errors describe. The
# numbers below allow for that. They were chosen so that 95% intervals hold 90% or more in simulated
# series of 24 values, and their effect fades as the errors shrink.
#
# A variance that is estimated at zero is centred on this share of its standard error, and the
# standard deviation of its logarithm is no more than this.
_LIFT, _MOST_LOG_SD = 0.6, 1.25
# Any other is raised by about this many times the square of its relative error.
_SKEW = 2.0
# The error of a bounded parameter is stretched by up to this factor, which it reaches when it is
# this share of the range.
_MOST_STRETCH, _LARGE_SHARE = 3.0, 0.1
# An autoregression is moved towards persistence by this many times its estimate's bias.
_BIASES = 3.0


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
    model, y, is_blind = forecasting.prepared(fit.model, y, steps, future)
    length, horizon = len(y), running.padded_length(steps, model, y)
    y = running.padded(y, running.shared_length(length + horizon, model, y) or length + horizon)
    completed = functools.partial(forecasting.continued, rows=length, steps=steps, future=future)
    found = forecast_from(fit, y, np.int32(length), steps, horizon, method, completed)
    return as_unknown(trimmed(found.forecast, steps), is_blind, first=length)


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
        model = completed(in_precision(ready(model, y), y.dtype))._padded_to(len(y))
        model = with_finite_noise(model)[0]
        problem = problem_of(model, y)
        system = changed(problem.system, transition_count=jnp.asarray(first) + (steps - 1))
        ahead = model._map_per_step(lambda x: jax.lax.dynamic_slice_in_dim(x, first, steps))
        return _Cases(problem._replace(system=system), system_of(ahead)[0])

    cases = functools.partial(_for_each_model, fit, case, y.dtype)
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
    table = _by_matching(fit) if fit._models is None else fit._models
    table = [x if x is None else after(own, x) for own, x in zip(leaves, table, strict=True)]

    def of_leaves(changes: list[Array | None]) -> _Cases:
        pairs = zip(leaves, changes, strict=True)
        return task(jax.tree.unflatten(structure, [own if x is None else x for own, x in pairs]))

    return jax.vmap(of_leaves)(table)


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


# The alternatives.


def alternatives(constraints: list[Any], params: Params, errors: Params, cov: Array) -> Params:
    """Parameters with a leading axis, given each leaf's constraint and standard error."""
    errors, cov = jax.lax.stop_gradient((errors, cov))
    sizes, _ = ravel_pytree(errors)
    scales = la.inverse_where((sizes > 0) & (sizes < np.inf), sizes)
    has_errors = jnp.outer(scales, scales) > 0
    correlations = jnp.where(has_errors, cov * scales[:, None] * scales[None], 0.0)
    correlations = jnp.where(np.eye(len(sizes), dtype=bool), 1.0, jnp.nan_to_num(correlations))
    root = la.cholesky(correlations)
    steps = jnp.sum(signs(len(sizes)).astype(sizes.dtype)[:, None] * root[None], axis=2)
    return moved_by(steps, constraints, params, errors)


def moved_by(steps: Array, constraints: list[Any], params: Params, errors: Params) -> Params:
    """The alternatives, given for each one how many standard errors each entry is to move."""
    (leaves, structure), unravel = jax.tree.flatten(params), ravel_pytree(errors)[1]

    def moved(step: Array) -> Params:
        each = zip(constraints, leaves, *map(jax.tree.leaves, (errors, unravel(step))), strict=True)
        # The standard errors have no derivative, so an alternative just follows the estimate.
        new = [
            _moved(c, jax.lax.stop_gradient(x), e, z) + (x - jax.lax.stop_gradient(x))
            for c, x, e, z in each
        ]
        return jax.tree.unflatten(structure, new)

    return jax.vmap(moved)(steps)


def signs(count: int) -> Float[np.ndarray, "alternatives count"]:
    """Orthogonal columns of ±1 (Hadamard's), and random ones if there are too many for that."""
    rows = np.ones((1, 1))
    while len(rows) < min(max(count, 2), _MOST_PAIRS):
        rows = np.block([[rows, rows], [rows, -rows]])
    more = np.random.default_rng(0).choice([-1, 1], (len(rows), max(count - len(rows), 0)))
    rows = np.hstack([rows[:, :count], more])
    return np.vstack([rows, -rows])


def _moved(constraint: Any, value: Array, error: Array, z: Array) -> Array:
    """A parameter about z standard errors from its estimate, and within its constraint."""
    if isinstance(constraint, kinds.Bounded | kinds.Period):
        # One that the data leave undetermined may lie anywhere between its bounds.
        span = constraint.high - constraint.low
        error = jnp.minimum(jnp.where(jnp.isnan(error), 0.0, error), span)
        if isinstance(constraint, kinds.Bounded):
            share = error * la.inverse_where(span > 0, _LARGE_SHARE * span)
            error *= 1 + (_MOST_STRETCH - 1) * jnp.minimum(share, 1)
        return _between(value, z * error, constraint.low, constraint.high)
    error = jnp.where(jnp.isfinite(error), error, 0.0)
    if isinstance(constraint, kinds.Reciprocal):
        return 1 / _positive(1 / value, error / value / value, -z)
    if isinstance(constraint, kinds.Positive | kinds.Logarithmic):
        return _positive(value, error, z)
    if isinstance(constraint, kinds.Covariance):  # Its correlations stay, which keeps it legal.
        old, new = la.diagonal(value), _positive(*map(la.diagonal, (value, error, z)))
        factors = jnp.sqrt(new) * la.inverse_where(old > 0, jnp.sqrt(old))
        scaled = value * jnp.outer(factors, factors)
        return jnp.where(np.eye(len(old), dtype=bool), jnp.diag(new), scaled)
    if isinstance(constraint, kinds.Autoregressive):
        partials, steps = jax.jvp(
            lambda x: jnp.stack(kinds.partial_correlations(x)), (value,), (z * error,)
        )
        # An estimate r is too low by (1 + 3 r) / n, and its variance is (1 - r²) / n.
        steps += _BIASES * steps**2 * (1 + 3 * partials) / (1 - partials**2)
        edge = 1 - (1 - abs(partials)) / 10  # At one there would be no stationary start.
        partials = _between(partials, steps, -edge, edge)
        return kinds.from_partial_correlations(partials).reshape(value.shape)
    if isinstance(constraint, kinds.Probabilities):
        shares = _between(value, z * error, 0.0, 1.0)
        return shares / jnp.sum(shares, axis=-1, keepdims=True)
    return value + z * error


def _positive(value: Array, error: Array, z: Array) -> Array:
    """A variance's likelihood is skewed, and one that peaks at zero still allows more."""
    share = error * la.inverse_where(error > 0, value + error)
    centre = jnp.hypot(value, _LIFT * error) + _SKEW * share**2 * value
    log_sd = jnp.minimum(error * la.inverse_where(centre > 0, centre), _MOST_LOG_SD)
    return centre * jnp.exp(z * log_sd)


def _between(value: Array, step: Array, low: Any, high: Any) -> Array:
    room = jnp.maximum(jnp.where(step > 0, high - value, value - low), 0)
    return value + room * jnp.tanh(step * la.inverse_where(room > 0, room))


@running.jit
def tabulated(build: Callable[[Params], Any], params: Params) -> Table:
    """The models that `build` makes of the alternatives. They can be pickled, unlike `build`."""

    def leaves(params: Params) -> list[Any]:
        return jax.tree.leaves(build(params))

    first = jax.tree.map(lambda x: x[0], params)
    varies = running.depend_on(jax.make_jaxpr(leaves)(first), [True] * len(jax.tree.leaves(first)))
    pairs = zip(jax.vmap(leaves)(params), varies, strict=True)
    return tuple(x if flag else None for x, flag in pairs)


def _by_matching(fit: Any) -> Table:
    """The table for a fit from an earlier release, which kept nothing of how its model was built.

    Each entry of the noise covariances follows the parameter that it equals.
    """
    entries, errors = (ravel_pytree(x)[0] for x in (fit.params, fit.std_errors))
    each = [
        (kinds.Covariance if x.ndim == 2 and x.shape == x.T.shape else kinds.Positive)(x, x)
        for x in jax.tree.leaves(fit.params)
    ]
    cov = jnp.diag(errors**2) if fit.params_cov is None else fit.params_cov
    others = alternatives(each, fit.params, fit.std_errors, cov)
    others = jax.vmap(lambda x: ravel_pytree(x)[0])(others)
    names = [
        jax.tree_util.keystr(path, simple=True)
        for path, x in jax.tree.leaves_with_path(fit.params)
        for _ in range(x.size)
    ]
    # A zero may be there by design, so a variance of zero is only found by its name.
    states = {f"{name}_var": start for name, start, _ in fit._states}
    if "trend_var" in states:
        states |= {"level_var": states["trend_var"], "slope_var": states["trend_var"] + 1}

    def column(path: Any, part: Array) -> Array | None:
        if (name := getattr(path[-1], "name", "")) not in ("transition_cov", "observation_cov"):
            return None
        own = {name, "observation_var"} if name == "observation_cov" else {name}
        named = np.zeros((*part.shape, len(names)), bool)
        for at, parameter in enumerate(names):
            if parameter in own and names.count(parameter) == 1 == part.size:
                named[..., at] = True
            elif parameter in states and name == "transition_cov" and part.ndim:
                named[(..., *[states[parameter]] * min(part.ndim, 2), at)] = True
        values = entries.reshape((1,) * part.ndim + (-1,))
        equal = (part[..., None] == values) & (named | (values != 0))
        return jnp.where(equal.any(-1)[None], others[:, jnp.argmax(equal, axis=-1)], part[None])

    return tuple(column(*pair) for pair in jax.tree.leaves_with_path(fit.model))
