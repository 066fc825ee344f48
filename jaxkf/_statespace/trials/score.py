"""The likelihood of many trials, and its gradient from the smoothed moments.

By Fisher's identity, the gradient is that of the log density of the states and the observations
together, averaged over the smoothed states. In F, Q and the prior it is written with r and N, as
in `passes/score.py`, so that a singular Q does no harm.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ... import _linalg as la
from . import passes
from .outputs import Expected, FamilyOutputs, GaussianOutputs
from .panel import Outputs, Parts, States, Trials


class Moments(NamedTuple):
    """What an E-step found beside the gradient.

    Attributes:
        signal: the posterior's mode under a family, from which the next E-step starts.
        x: the smoothed states.
        precision: see `Expected`.
        first_N, later_N: the curvature in the first state and in the later ones, summed.
    """

    signal: Outputs | None
    x: States
    precision: Outputs
    first_N: Float[Array, "n n"]
    later_N: Float[Array, "n n"]


@la.full_precision
def likelihood(
    parts: Parts, trials: Trials, signal: Outputs | None
) -> tuple[Array, Parts, Moments]:
    """The log-likelihood, its gradient in the parts, and the moments.

    Under a family, the search for the mode starts at the `signal`.
    """
    Kind: Any = GaussianOutputs if parts.family.is_gaussian else FamilyOutputs
    F, running = parts.F, trials.running[:, :, 0, 0]
    shape = (*trials.is_running.shape[:3], len(F))

    def offsets(parts: Parts) -> tuple[Array, Array]:
        return trials.grouped(parts.mean), trials.grouped(parts.c)

    def means(gains: passes.Gains, z: States, *offsets: Array) -> passes.Smoothed:
        mean, c = (jnp.broadcast_to(x, shape) for x in offsets)
        return passes.in_groups(passes.means, (F,), (mean[:, 0], gains, c, z, trials.is_running))

    def smooth(J: Array, z: States) -> tuple[passes.Gains, passes.Smoothed]:
        J = J.reshape(*shape[:2], *F.shape)
        gains = passes.in_groups(passes.gains, (F, parts.Q, parts.P), (J,))
        return gains, means(gains, z, *offsets(parts))

    (gains, (x, r)), signal, has_mode = Kind(parts, trials).smoothed(smooth, signal)
    V, *sums = passes.in_groups(passes.spread, (F,), (gains, running))
    V, (first_N, later_N, NFP) = V.reshape(*shape[:2], 1, -1), (x.sum(axis=0) for x in sums)

    first_r, next_r = _first_and_next(r)
    in_F, in_Q, in_P = _outer(next_r, x), _outer(next_r, next_r), _outer(first_r, first_r)
    # The smoothed noise is Q r, so its squared length in standard deviations is rᵀ Q r.
    squares = jnp.sum(in_Q * parts.Q) + jnp.sum(in_P * parts.P)
    if Kind is FamilyOutputs:
        # The determinant in Laplace's approximation depends on the mode, which moves with the
        # parameters. One more solve with the same gains allows for that.
        slope = jax.grad(lambda x: FamilyOutputs(parts, trials).expected(x, V).correction)(x)
        shift, more = means(gains, slope, *map(jnp.zeros_like, offsets(parts)))
        first_more, next_more = _first_and_next(more)
        in_F += _outer(next_more, x) + _outer(next_r, shift)
        in_Q += 2 * la.symmetrized(_outer(next_more, next_r))
        in_P += 2 * la.symmetrized(_outer(first_more, first_r))
        first_r, next_r = first_r + first_more, next_r + next_more

    def expected_log_density(parts: Parts) -> tuple[Array, Expected]:
        """A function with the likelihood's gradient in all parts but F, Q and P."""
        (mean, c), outputs = offsets(parts), Kind(parts, trials)
        found = outputs.expected(x, V)
        value = found.log_density + found.correction + jnp.sum(first_r * mean) + jnp.sum(next_r * c)
        if isinstance(outputs, FamilyOutputs):
            value += outputs.slope_along(x, shift)
        return value, found

    score, found = jax.grad(expected_log_density, has_aux=True)(parts)
    score = score._replace(F=in_F - NFP, Q=(in_Q - later_N) / 2, P=(in_P - first_N) / 2)
    value = found.log_density - (squares + jnp.sum(gains.log_det * running)) / 2
    moments = Moments(signal, x, found.precision, first_N, later_N)
    return jnp.where(has_mode, value, np.nan), score, moments


def _first_and_next(r: States) -> tuple[States, States]:
    """The r of the first step, and at each step that of the next."""
    return r[:, :1], la.pad_zeros(r[:, 1:], 0, 1, axis=1)


def _outer(a: States, b: States) -> Float[Array, "n n"]:
    return jnp.einsum("gtci,gtcj->ij", a, b)


def first_signal(parts: Parts, trials: Trials) -> Outputs | None:
    """Where the first search for the mode starts."""
    return None if parts.family.is_gaussian else FamilyOutputs(parts, trials).start()


def is_precise(parts: Parts, trials: Trials, moments: Moments) -> Array:
    """Whether every output has enough noise, beside what it says of the states, for these passes.

    The score in an output's variance loses twice the digits of the ratio between the two.
    """
    if not parts.family.is_gaussian:
        return jnp.ones((), bool)
    weights = GaussianOutputs(parts, trials).weights * trials.running
    shares = jnp.sum(moments.precision * trials.running, (0, 1, 2)) / jnp.sum(weights, (0, 1, 2))
    return jnp.all((shares > np.finfo(shares.dtype).eps ** 0.375) | (trials.counts == 0))
