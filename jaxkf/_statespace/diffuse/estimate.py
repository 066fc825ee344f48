"""Estimate the diffuse part δ by least squares, and integrate it out of a pass's results."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ... import _linalg as la
from ..._gaussian.diffuse import cancellation_margin
from ..._gaussian.likelihood import Totals
from ..._running import condensed, only_if, triangularize
from ..summary import Marginals, Summary
from ..system import System

# The estimate is imprecise once rounding may have moved it further.
_MAX_ERROR_IN_SD = 0.02


class Estimate(NamedTuple):
    """δ = root w + mean + (anything in the undetermined directions), with w standard normal."""

    transform: Float[Array, "k+1 k+1"]  # [[root, mean], [0, 1]], which takes (w, 1) to (δ, 1).
    undetermined: Float[Array, "k k"]  # Columns that span what the data leave open, or are zero.
    undetermined_basis: Float[Array, "k k"]  # The same, orthonormal.
    column_norms: Float[Array, " k"]  # The length of each direction's standardized innovations.
    log_det: Array  # That of the information matrix of δ.
    rank: Array  # The number of directions that the data determine.
    squares: Any = None  # The sum of the squared residuals.


def estimate(system: System, errors: Float[Array, "T m k+1"]) -> Estimate | None:
    """δ given the standardized innovations, which are errors (δ, 1); None if there is no δ."""
    if (size := errors.shape[-1] - 1) == 0:
        return None
    columns = condensed(errors.reshape(-1, size + 1)).T
    squares = jnp.sum(columns[:size] ** 2, axis=1)
    factor, residuals = triangularize(columns, size, rounding_floor(system, squares))
    return from_factor(system, factor, squares)._replace(squares=jnp.sum(residuals**2))


def rounding_floor(system: System, squares: Float[Array, " k"]) -> Float[Array, " k"]:
    """The sum of squares up to which what is left of a column of innovations is rounding."""
    assert system.typical_information is not None
    return jnp.maximum(
        cancellation_margin(squares.dtype) ** 2 * jax.lax.stop_gradient(squares),
        la.rounding(squares.dtype) ** 2 * system.typical_information,
    )


def from_factor(
    system: System, factor: Float[Array, "k+1 k"], squares: Float[Array, " k"]
) -> Estimate:
    """δ from a triangular factor of the innovations, which has zeros for the columns it lacks."""
    upper, eye = factor[:-1], jnp.eye(len(factor) - 1, dtype=factor.dtype)
    determined, norms = la.diagonal(upper) > 0, jnp.sqrt(jax.lax.stop_gradient(squares))
    # With ones in place of the missing pivots, their columns of the inverse span the null space.
    inverse = la.solve_lower((upper + jnp.where(determined[None, :], 0.0, eye)).T, eye)
    root = jnp.where(determined[None, :], inverse, 0.0)
    is_rounding = abs(inverse) * norms[:, None] < cancellation_margin(eye.dtype) * norms[None, :]
    # A column of the basis may be zero, for a state that turned out not to be diffuse.
    lacking = ~determined & jnp.any(system.initial.mean[:, :-1] != 0, axis=0)
    undetermined = jnp.where(lacking[None, :], la.zeroed(is_rounding & (eye == 0), inverse), 0.0)

    def least_norm() -> tuple[Array, Array, Array]:
        """Take the undetermined directions out of the rest, as a very wide prior would."""
        space = la.spanned_by(undetermined)
        return space.complement @ root, space.basis, space.log_det

    root, basis, log_det = only_if(
        lacking, least_norm, lambda: (root, 0 * eye, jnp.zeros((), eye.dtype))
    )
    log_det += 2 * jnp.sum(jnp.log(jnp.where(determined, la.diagonal(upper), 1.0)))
    transform = la.with_unit_row(jnp.concatenate([root, -(root @ factor[-1])[:, None]], axis=1))
    rank = jnp.sum(determined.astype(eye.dtype))
    return Estimate(transform, undetermined, basis, norms, log_det, rank)


def integrated(delta: Estimate | None, given_delta: Marginals) -> Marginals:
    """Moments whose mean has columns for δ, with δ integrated out; for one step or for many."""
    mean, cov, unknown = given_delta
    if delta is None:
        return Marginals(mean[..., -1], cov, unknown)
    in_w = mean @ delta.transform
    slopes = in_w[..., :-1]
    cov = cov + slopes @ slopes.mT
    cov = (cov + cov.mT) * 0.5
    variances = jnp.where(np.eye(cov.shape[-1], dtype=bool), cov, 0.0).sum(axis=-1)
    return Marginals(in_w[..., -1], cov, _is_unknown(delta, mean, variances))


def _is_unknown(delta: Estimate, mean: Array, variances: Array) -> Bool[Array, "..."]:
    """The entries that depend on an undetermined direction by more than rounding explains."""
    slopes, directions, norms, variances = jax.lax.stop_gradient(
        (mean[..., :-1], delta.undetermined, delta.column_norms, variances)
    )

    def compare() -> Array:
        # The innovations see such a direction by their rounding, and pass that on to the mean.
        seen = (norms @ abs(directions))[(None,) * variances.ndim]
        terms = abs(slopes) @ abs(directions) + jnp.sqrt(abs(variances))[..., None] * seen
        return jnp.any(abs(slopes @ directions) > cancellation_margin(mean.dtype) * terms, axis=-1)

    return only_if(directions != 0, compare, lambda: jnp.zeros(variances.shape, bool))


def summary_of(
    totals: Totals, delta: Estimate | None = None, unknown: Array | None = None
) -> Summary:
    """The likelihood with δ integrated out. `unknown` flags the results that are still diffuse."""
    imprecise = totals.ill_conditioned > 0
    if delta is not None:
        condition = jnp.max(delta.column_norms @ abs(delta.transform[:-1, :-1]))
        error = np.finfo(condition.dtype).eps * condition * jnp.sqrt(totals.ordinary)
        imprecise = error > _MAX_ERROR_IN_SD
        totals = totals._replace(
            log_det=totals.log_det + delta.log_det,
            squares=delta.squares,
            ordinary=totals.ordinary - delta.rank,
            diffuse=delta.rank,
        )
    unidentified = jnp.asarray(False) if unknown is None else jnp.any(unknown)
    return Summary(totals.log_likelihood(), totals, unidentified, imprecise)
