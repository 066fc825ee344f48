"""What users ask of a series, made from passes over it: the flat start goes in, and comes out."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._gaussian import flat
from .._gaussian.gaussian import Parts
from .._pytree import changed
from . import backward, integrated, linearized, outliers
from .integrated import Summary
from .lags import Lags, completed, lags_of
from .passes import Filtering, Sequential
from .stage import wrapped
from .system import System, extended

Passes = Sequential
Moments = tuple[Array, Array, Array | None]
"""Means, finite covariances, and the entries that are flat."""


class Filtered(NamedTuple):
    predicted: Moments
    expected: Moments
    filtered: Moments
    standardized: Float[Array, "T m"]
    shares: Float[Array, " T"]
    weights: Float[Array, "T m"] | None
    last: Parts


def _filtering(passes: Passes, given: System, y: Array, *beliefs: str) -> Any:
    given, y = extended(given, y, passes.steps(len(y)))
    system = integrated.with_columns(given, y)
    found = passes.filter(system, y, beliefs)
    return system, found, integrated.estimate(passes.plan, system, found.errors)


def _final(passes: Passes, found: Filtering, delta: integrated.Delta | None) -> Moments:
    mean, cov, _, basis = found.final
    return integrated.combined(
        passes.plan, delta, mean, cov, None if basis is None else flat.reach(basis)
    )


def likelihood(passes: Passes, given: System, y: Array) -> Summary:
    """The log-likelihood."""
    _, found, delta = _filtering(passes, given, y)
    return integrated.summed(found.totals, delta, _final(passes, found, delta)[2])


def forecast(
    passes: Passes, given: System, y: Array, first: Array, steps: int
) -> tuple[Summary, Moments]:
    """The outputs at so many steps, from the `first` of the rows at which y has none."""
    _, found, delta = _filtering(passes, given, y, "expected")
    ahead = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, steps), found.moments[0])
    moments = integrated.combined(passes.plan, delta, *ahead)
    # States may stay unknown, so long as the forecast does not need them.
    return integrated.summed(found.totals, delta, moments[2]), moments


def filter(passes: Passes, given: System, y: Array) -> tuple[Summary, Filtered]:
    """Every step's beliefs given the past. The system must not move on from the last step."""
    plan, beliefs = passes.plan, Filtered._fields[:3]
    system, found, delta = _filtering(passes, given, y, *beliefs)
    (mean, cov, reach), (slopes, _, root, basis) = _final(passes, found, delta), found.final
    each = found.each
    if delta is None:
        moments, errors = (
            [integrated.combined(plan, None, *x) for x in found.moments],
            found.errors[..., 0],
        )
    else:
        moments, errors, log_det = integrated.as_it_goes(
            plan, system, found.errors, found.moments, passes.blocks
        )
        squares = jnp.sum(la.where(jnp.isnan(errors), 0.0, errors) ** 2, axis=1)
        each = each._replace(log_det=each.log_det + log_det, squares=squares)
        assert reach is not None
        basis = la.where(reach[:, None], flat.product(slopes[:, :-1], delta.basis), 0.0)
        if root is not None:
            spread = la.frozen(slopes @ delta.mix)[:, :-1]
            root = la.triangularize(jnp.concatenate([root, spread], axis=1), len(root))[0]
    standardized = la.where(found.counted > 0, errors, np.nan)
    rows = *moments, standardized, each.log_likelihood(), found.weights
    declared = system.waiting is not None and system.waiting.steps > system.moves
    last = Parts(mean, cov, root, basis, jnp.asarray(declared))
    summary = integrated.summed(found.totals, delta, reach)
    return summary, Filtered._make([*jax.tree.map(lambda x: x[: len(y)], rows), last])


def smooth(
    passes: Passes, given: System, y: Array, Z: la.Sparse | None
) -> tuple[Summary, Moments, Array | None]:
    """Every step's state, or Z times it, given all the observations; and their weights, if any."""
    if given.is_linear:
        return *_smooth(passes, given, y, Z), None
    first, origin, line, errors, weights = linearized.along_the_filter(passes, given, y)
    smoother = functools.partial(_smooth, passes, y=errors, Z=None)
    if weights is None:
        summary, (mean, cov, reach) = smoother(line)
    else:
        found, weights = outliers.smooth(smoother, line, errors, given.observation, weights)
        summary, (mean, cov, reach) = found
    moments = wrapped(origin + mean, given.transition.angles), cov, reach
    if Z is not None:
        rows = jnp.broadcast_to(Z.dense(y.dtype), (len(y), *Z.shape))
        reach = None if reach is None else jnp.any((rows != 0) & reach[:, None, :], axis=2)
        moments = jnp.sum(rows * mean[:, None, :], axis=2), rows @ cov @ rows.mT, reach
    return first._replace(unknown=summary.unknown, imprecise=summary.imprecise), moments, weights


def _smooth(
    passes: Passes, given: System, y: Array, Z: la.Sparse | None
) -> tuple[Summary, Moments]:
    steps, plan = len(y), passes.plan
    if Z is None and plan.lags and (lags := lags_of(given.transition)):
        return _smooth_lags(passes, given, y, lags)
    given, y = extended(given, y, passes.steps(steps))
    if Z is not None and Z.value is not None and Z.value.ndim == 3:
        Z = la.Sparse(la.padded(Z.value, 0, len(y) - steps), Z.pattern)
    system = integrated.with_columns(given, y)
    totals, errors, mean, cov = passes.smooth(system, y, Z)
    delta = integrated.estimate(plan, system, errors)
    mean, lost = integrated.backcast(system, mean[:steps], Z)
    mean, cov, reach = integrated.combined(plan, delta, mean, cov[:steps])
    reach = None if reach is None else reach | lost
    return integrated.summed(totals, delta, reach), (mean, cov, reach)


def _smooth_lags(passes: Passes, given: System, y: Array, lags: Lags) -> tuple[Summary, Moments]:
    """The same from the last lags alone, which the last values reach some steps after the end."""
    steps, plan = len(y), passes.plan
    moves = np.int32(steps) if given.moves is None else given.moves
    given, y = extended(given, y, passes.steps(steps + lags.depth))
    system = integrated.with_columns(changed(given, moves=moves + lags.depth), y)
    Z = la.Sparse.of(np.eye(system.transition.shape[0])[list(lags.last)])
    totals, errors, mean, rows = backward.smooth(passes.form, plan, system, y, Z, lags)
    delta, reach = integrated.estimate(plan, system, errors), None
    if delta is not None:
        mean, lost = integrated.backcast(system, mean, Z)
        reach = integrated.combined(plan, delta, mean, la.take(rows, lags.last, axis=2))[2] | lost
        mean = mean @ delta.mix
    mean, cov, reach = completed(lags, steps, mean, rows, reach)
    return integrated.summed(totals, delta, reach), (mean, cov, reach)
