"""What a pass finds out about a whole series, and the status that follows from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._gaussian.likelihood import Totals
from .._status import Status, first_status


class Marginals(NamedTuple):
    """The distribution of some states or outputs, at one step or at each of many."""

    mean: Array
    cov: Array  # Only the finite part.
    unknown: Array | None  # The entries whose variance is infinite, if any may be.


class Summary(NamedTuple):
    """A log-likelihood and what it was made from."""

    log_likelihood: Float[Array, ""]
    totals: Totals
    unidentified: Bool[Array, ""]  # Whether something that was asked for is still diffuse.
    imprecise: Bool[Array, ""]  # Whether rounding has spoiled the estimate of the diffuse part.
    fault: Status | None = None  # Why a family's approximation does not hold, if it was checked.


def judged(
    summary: Summary, y: Array, valid: ArrayLike, *marginals: Marginals
) -> tuple[Status, Array]:
    """A series' status, and whether its results mean anything."""
    totals, illegal = summary.totals, jnp.any(jnp.isinf(y))
    fault = Status.OK if summary.fault is None else summary.fault
    illegal |= fault == Status.INVALID_DATA
    broken = ~jnp.isfinite(totals.log_det + totals.squares)
    for mean, cov, _ in marginals:
        broken |= ~jnp.all(jnp.isfinite(mean)) | ~jnp.all(jnp.diagonal(cov, 0, -2, -1) >= 0)
    status = first_status(
        (illegal, Status.INVALID_DATA),
        (~jnp.asarray(valid), Status.INVALID_MODEL),
        (~fault.ok, fault),
        (broken, Status.NOT_FINITE),
        (totals.contradictions > 0, Status.IMPOSSIBLE),
        (jnp.all(jnp.isnan(y)), Status.NO_DATA),
        (summary.unidentified, Status.UNIDENTIFIED),
        (summary.imprecise, Status.IMPRECISE),
    )
    return status, ~illegal & valid


class Terms(NamedTuple):
    """A log-likelihood, with what a fit needs to know of it."""

    log_likelihood: Array
    mean_square: Array  # The mean of the squared standardized innovations.
    ordinary: Array  # How many innovations there are, and how many diffuse outputs: see `Totals`.
    diffuse: Array
    status: Status


def at_best_scale(log_likelihood: Array, mean_square: Array, count: Array, scale: Array) -> Array:
    """The log-likelihood once every finite covariance is multiplied by the `scale` that is best.

    That is the `mean_square` of the `count` standardized innovations, unless they are rounding.
    """
    return log_likelihood + count * (mean_square - 1 - jnp.log(scale)) / 2
