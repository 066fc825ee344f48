"""Other parameters that the data allow, which stand for the uncertainty of a fit.

Each lies about one standard error from the estimate in every direction. Together they have the
estimate's covariance, but where a constraint bends them. They come in pairs, on either side.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .. import _linalg as la
from .. import _running as running
from .._optimiser import constraints as kinds
from .._statespace.builder import Params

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


def by_matching(fit: Any) -> Table:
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
