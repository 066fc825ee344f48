"""A belief about a model that switches: the regimes' probabilities, and a Gaussian for each.

The probabilities are held as logarithms that are always finite.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ... import _linalg as la
from ... import _running as running
from ..._gaussian import Gaussian, shown_cov, valid_or_nan
from ..._gaussian.gaussian import Parts, from_parts, is_valid, parts_of
from ..._gaussian.moments import Moments
from ..._pytree import record
from ..equation import wrapped
from ..summary import Marginals

# This stands for the log of zero. Minus infinity would put NaN in differences and in gradients.
LOG_ZERO = -1e30

Angles = tuple[int, ...]
Regimes = Float[Array, " regimes"]
Pairs = Float[Array, "regimes regimes"]


def log_of(probabilities: Array) -> Array:
    possible = probabilities > 0
    return jnp.where(possible, jnp.log(jnp.where(possible, probabilities, 1.0)), LOG_ZERO)


def first_log_probabilities(switches: Pairs, initial: Regimes | None) -> Regimes:
    """The logs of `initial`; or else of the stationary probabilities that even odds lead to.

    The regimes are eliminated one by one (Grassmann, Taksar and Heyman, 1985). That never
    subtracts, and never reads the chance of staying, so the rarest switches keep their digits.
    """
    if initial is not None:
        return log_of(jnp.asarray(initial))
    eye = jnp.eye(len(switches), dtype=switches.dtype)

    def eliminate(rest: tuple[Pairs, Regimes], k: Any) -> tuple[tuple[Pairs, Regimes], Any]:
        """Pass whatever would reach regime k on to where it goes next, if it ever leaves."""
        moves, mass = rest
        leaving = jnp.sum(moves[k])
        gone = (leaving > 0) & (la.indices(len(eye)) == k)
        # Dividing by a constant first keeps the square of a tiny chance out of the derivative.
        unit = jax.lax.stop_gradient(la.inverse_where(leaving > 0, leaving))
        stay = la.inverse_where(leaving > 0, leaving * unit)
        onward, visits = moves[k] * unit * stay, moves[:, k] * unit * stay
        moves = moves + jnp.outer(moves[:, k], onward)
        moves = jnp.where(gone[:, None] | gone[None] | (eye > 0), 0.0, moves)
        return (moves, jnp.where(gone, 0.0, mass + mass[k] * onward)), (visits, leaving > 0)

    first = jnp.where(eye > 0, 0.0, switches), jnp.mean(eye, axis=0)
    (_, mass), (visits, leaves) = la.over_indices(eliminate, first, len(eye))

    def restore(times: Pairs, k: Any) -> tuple[Pairs, None]:
        return times + jnp.outer(jnp.sum(times * visits[k][None], axis=1), eye[k]), None

    # One regime remains of each closed group. Its row gets the time spent in each of that group.
    times = la.over_indices(restore, jnp.where(leaves[None], 0.0, eye), len(eye), reverse=True)[0]
    shares = mass * la.inverse_where(~leaves, jnp.sum(times, axis=1))
    return log_of(jnp.sum(shares[:, None] * times, axis=0))


def weighed(log_prior: Regimes, log_likelihoods: Regimes) -> tuple[Regimes, Array]:
    """Bayes' rule: the log probabilities given an observation, and its log-likelihood."""
    joint = jnp.maximum(log_prior + jnp.maximum(log_likelihoods, LOG_ZERO), LOG_ZERO)
    return jax.nn.log_softmax(joint), jax.nn.logsumexp(joint)


def switched(log_probabilities: Regimes, log_switches: Pairs) -> tuple[Regimes, Pairs]:
    """The log probabilities a step later, and for each regime a column of where it came from."""
    joint = log_probabilities[:, None] + log_switches
    later = jnp.maximum(jax.nn.logsumexp(joint, axis=0), LOG_ZERO)
    # A regime that cannot come next still needs some belief, and gets that of all the regimes.
    joint = jnp.where(later[None] > LOG_ZERO / 2, joint, log_probabilities[:, None])
    return later, jax.nn.softmax(joint, axis=0)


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


def mixed(each: Sequence[Parts], origins: Pairs, angles: Angles) -> list[Parts]:
    """The state given each regime that may come next, from the state given each present one."""
    means, covs, roots = [x.mean for x in each], [x.cov for x in each], [x.root for x in each]

    def given_next(own: Parts, weights: Regimes) -> Parts:
        mean, cov = matched(means, covs, weights, angles, near=own.mean)
        if own.root is None:
            return own._replace(mean=mean, cov=cov)
        # A root made from the roots keeps narrow directions accurate. It has no derivative.
        sizes = jnp.sqrt(jax.lax.stop_gradient(weights))
        spreads = (jax.lax.stop_gradient(wrapped(x - mean, angles))[:, None] for x in means)
        terms: Any = zip(roots, spreads, sizes, strict=True)
        columns = [jnp.concatenate([root, spread], axis=1) * size for root, spread, size in terms]
        root = la.triangularize(jnp.concatenate(columns, axis=1), len(mean))[0]
        return own._replace(mean=mean, cov=cov, root=root)

    return list(map(given_next, each, origins.T))


def collapsed(each: Marginals, probabilities: Regimes, angles: Angles) -> Marginals:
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
def before_switch(state: Mixture, switches: Pairs, angles: Angles) -> tuple[Any, Regimes]:
    """The state given each regime that may come next, and the log probabilities of those."""
    later, origins = switched(state._log_probabilities, log_of(switches))
    valid = jnp.all(jnp.stack(list(map(is_valid, state.regimes))))
    each = mixed(list(map(parts_of, state.regimes)), origins, angles)
    return [from_parts(parts, valid) for parts in each], later


@running.jit
def after_update(log_prior: Regimes, log_likelihoods: Sequence[Array]) -> tuple[Regimes, Array]:
    """`weighed` as a user sees it: minus infinity if y is impossible, and NaN if it is invalid."""
    each = jnp.stack(log_likelihoods)
    log_probabilities, value = weighed(log_prior.astype(each.dtype), each)
    value, valid = jnp.where(value > LOG_ZERO / 2, value, -jnp.inf), ~jnp.any(jnp.isnan(each))
    return valid_or_nan(log_probabilities, valid), valid_or_nan(value, valid)
