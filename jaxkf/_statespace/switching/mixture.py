"""A Gaussian for each regime, and the one Gaussian that has the moments of their mixture."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ... import _linalg as la
from ... import _running as running
from ..._gaussian import Gaussian, shown_cov, valid_or_nan
from ..._gaussian.gaussian import from_parts, is_valid, parts_of
from ..._gaussian.moments import Moments
from ..._pytree import record
from ..equation import wrapped
from ..summary import Marginals
from . import chain

Angles = tuple[int, ...]


def matched(
    means: Sequence[Array], covs: Sequence[Array], weights: Array, angles: Angles, near: Array
) -> tuple[Array, Array]:
    """The mean and the covariance of a mixture. Its angles are averaged `near` some mean."""
    # As differences from that, equal means are their own average and leave no spread.
    shifts = [wrapped(mean - near, angles) for mean in means]
    shift = sum(x * weight for x, weight in zip(shifts, weights, strict=True))
    terms = zip(covs, (x - shift for x in shifts), weights, strict=True)
    cov: Any = sum((cov + jnp.outer(spread, spread)) * weight for cov, spread, weight in terms)
    return wrapped(near + shift, angles), cov


def matched_root(
    means: Sequence[Array], roots: Sequence[Array], weights: Array, angles: Angles, mean: Array
) -> Array:
    """A root of a mixture's covariance, with no derivative. It keeps narrow directions accurate."""
    sizes = jnp.sqrt(jax.lax.stop_gradient(weights))
    spreads = (jax.lax.stop_gradient(wrapped(x - mean, angles)) for x in means)
    columns = [
        jnp.concatenate([root, spread[:, None]], axis=1) * size
        for root, spread, size in zip(roots, spreads, sizes, strict=True)
    ]
    return la.triangularize(jnp.concatenate(columns, axis=1), len(mean))[0]


def collapsed(each: Marginals, probabilities: chain.Regimes, angles: Angles) -> Marginals:
    """The moments of one step, given those in each regime along a first axis."""
    near = jax.lax.stop_gradient(each.mean[jnp.argmax(probabilities)])
    possible = probabilities > 0
    covs = jnp.where(possible[:, None, None], each.cov, 0.0)
    mean, cov = matched(list(each.mean), list(covs), probabilities, angles, near)
    if each.unknown is None:
        return Marginals(mean, cov, None)
    return Marginals(mean, cov, jnp.any(each.unknown & possible[:, None], axis=0))


@record
class Mixture(Moments):
    """The state of a `SwitchingModel`: its moments, and its Gaussian in each of the `regimes`."""

    probabilities: Float[Array, " regimes"]
    regimes: tuple[Gaussian, ...]
    _log_probabilities: Float[Array, " regimes"]


@running.jit(static_argnums=2)
def mixture_of(regimes: tuple[Gaussian, ...], log_probabilities: Array, angles: Angles) -> Mixture:
    means, covs = (jnp.stack([getattr(x, name) for x in regimes]) for name in ("mean", "cov"))
    finite = jnp.where(jnp.isinf(covs), 0.0, covs)
    each = Marginals(means, finite, unknown=jnp.isinf(covs.diagonal(0, 1, 2)))
    probabilities = jnp.exp(log_probabilities)
    mean, cov, unknown = collapsed(each, probabilities, angles)
    return Mixture(mean, shown_cov(cov, unknown), probabilities, regimes, log_probabilities)


@running.jit(static_argnums=2)
@la.full_precision
def before_switch(
    state: Mixture, switches: chain.Pairs, angles: Angles
) -> tuple[tuple[Gaussian, ...], chain.Regimes]:
    """The state given each regime that may come next, and the log probabilities of those."""
    later, origins = chain.switched(state._log_probabilities, chain.log_of(switches))
    parts = [parts_of(x) for x in state.regimes]
    means, covs, roots = ([getattr(x, name) for x in parts] for name in ("mean", "cov", "root"))
    valid = jnp.all(jnp.stack(list(map(is_valid, state.regimes))))
    mixed = []
    for own, weights in zip(parts, origins.T, strict=True):
        mean, cov = matched(means, covs, weights, angles, near=own.mean)
        root = matched_root(means, roots, weights, angles, mean)
        mixed.append(from_parts(own._replace(mean=mean, cov=cov, root=root), valid))
    return tuple(mixed), later


@running.jit
def after_update(state: Mixture, log_likelihoods: Sequence[Array]) -> tuple[chain.Regimes, Array]:
    """The log probabilities given an observation, and its log-likelihood."""
    each = jnp.stack(log_likelihoods)
    log_probabilities, value = chain.weighed(state._log_probabilities, each)
    value = jnp.where(value > chain.LOG_ZERO / 2, value, -jnp.inf)
    return jax.tree.map(
        lambda x: valid_or_nan(x, ~jnp.any(jnp.isnan(each))), (log_probabilities, value)
    )
