"""The Gaussian that has about the posterior's mean, which a forecast needs in place of its mode.

Averaged over a signal N(m, v), a Poisson's slope and information are those at m + v / 2, and any
other family's are nearly those at m + tilt v / 2. Stand-ins that are taken there give the
variational Gaussian (Opper and Archambeau, 2009). Where v is small, those at the mode serve, once
they are shifted. After a run of zeros it is not, and the place has to be sought.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ... import _linalg as la
from ... import _running as running
from ..diffuse.recursive import Beliefs
from ..families.density import Derivatives
from ..system import System
from .stand_ins import (
    GaussianLikelihood,
    Mode,
    Steps,
    derivatives_at,
    loadings,
    observed_by,
    smoothed,
    stand_in,
    tilt_at,
)

_MAX_STEPS = 40
# The search ends once no signal or variance would change by more than this.
_TOLERANCE = 0.02
# A step is halved where the signal has this variance, since longer ones would oscillate.
_DAMPED_VARIANCE = 5.0
# These are even steps in a standard normal signal.
_NODES = np.linspace(-7.0, 7.0, 141)


class Place(NamedTuple):
    """Where the stand-ins are taken, and the leverage that each has there."""

    signal: Steps
    leverage: Steps


def averaged(gaussian: GaussianLikelihood, mode: Mode, system: System, y: Steps) -> Place:
    """The place m + tilt v / 2 for each extreme count. The others stay at the mode."""
    data = observed_by(system, y)
    used = data.seen & ~mode.at_infinity
    extreme = used & data.family.is_extreme(data.y)

    def moved(now: Place) -> tuple[Place, Array]:
        (slope, information), tilt = derivatives_at(data, now.signal), tilt_at(data, now.signal)
        shifted = Derivatives(slope - tilt * now.leverage / 2, information)
        found = smoothed(gaussian, system, used, now.signal, shifted)
        before, after = (_variance(x, information) for x in (now.leverage, found.leverage))
        gap = jnp.where(extreme, found.move + tilt * before / 2, 0.0)
        signal = now.signal + jnp.clip(gap / (1 + before / _DAMPED_VARIANCE), -1, 1)
        leverage = found.leverage * derivatives_at(data, signal).information / information
        change = jnp.where(extreme, abs(gap) + abs(after - before), 0.0)
        return Place(signal, leverage), jnp.any(change > _TOLERANCE)

    def step(state: tuple[Place, Array], _: None) -> tuple[tuple[Place, Array], None]:
        now, goes_on = state
        after = jax.lax.cond(running.any_series(goes_on), lambda: moved(now), lambda: state)
        return jax.tree.map(lambda a, b: jnp.where(goes_on, a, b), after, state), None

    variance = _variance(mode.leverage, derivatives_at(data, mode.signal).information)
    first = Place(mode.signal, mode.leverage), jnp.any(extreme & (variance > _TOLERANCE**0.5))
    return jax.lax.scan(step, first, length=_MAX_STEPS)[0][0]


def about_the_mean(
    place: Place, system: System, y: Steps, *, for_outputs: bool = False
) -> tuple[System, Steps]:
    """A Gaussian system and its observations, whose posterior approximates the true one.

    Zeros bound a rate from above, so it lacks the long tail of a lognormal, which would rule a
    forecast. `for_outputs`, a wide signal therefore keeps only about the logarithm of its variance,
    and its mean moves to keep the rate's. The three constants were fitted so that a wandering
    level's rate has the mean and the variance that an exact filter on a grid gives.
    """
    data = observed_by(system, y)
    (slope, information), tilt = derivatives_at(data, place.signal), tilt_at(data, place.signal)
    shift = tilt * place.leverage / information / 2
    if for_outputs:
        spread = tilt**2 * _variance(place.leverage, information)
        is_wide = data.family.is_extreme(data.y) & (spread > la.rounding(y.dtype))
        spread = jnp.where(is_wide, spread, 1.0)
        kept = jnp.where(is_wide, 0.39 * jnp.log1p(spread / 0.39) / spread, 1.0)
        information, shift = information / kept**0.92, shift * kept**0.69
    return stand_in(system, data.seen, place.signal - shift + slope / information, information)


def with_bounded_rates(system: System, y: Steps, beliefs: Beliefs) -> Beliefs:
    """A filter's beliefs, whose expected signals give the right rate after an extreme count.

    A wide Gaussian has a tail that the last zero rules out. That is cut off again, and the signal
    that gives the rate the same two moments takes its place until the next observation.
    """
    data, H, expected = observed_by(system, y), loadings(system, y), beliefs.expected
    mean, variance = filtered_signals(beliefs, H)
    is_wide = data.seen & data.family.is_extreme(data.y) & (variance > 1)
    if expected.unknown is not None:
        is_wide &= ~expected.unknown
    mean, variance = jnp.where(is_wide, mean, 0.0), jnp.where(is_wide, variance, 1.0)

    def changes() -> tuple[Steps, Steps]:
        # Successes are the mirror image of failures.
        family, zeros = data.family, jnp.zeros_like(y)
        side = jnp.where(data.y == 0, 1.0, zeros - 1)
        centre, nodes = side * mean, _NODES.astype(y.dtype)[:, None, None]
        furthest = family.peak(zeros + 0.5) + 15 - centre  # Rates beyond this could overflow.
        offsets = jnp.minimum(nodes * jnp.sqrt(variance)[None], furthest[None])
        kernels = jax.vmap(lambda x: family.log_kernel(zeros, centre + x))(offsets)
        # The filter has counted the slope at the centre already.
        counted = family.derivatives(zeros, centre).slope[None] * offsets
        shares = jax.nn.softmax(kernels - counted - nodes**2 / 2, axis=0)
        rates = jax.vmap(lambda x: family.mean_and_variance(centre + x)[0])(offsets)
        first, second = (jnp.sum(shares * rates**k, axis=0) for k in (1, 2))
        holds = is_wide & (first > la.negligible(y.dtype) ** 0.25)
        first, second = jnp.where(holds, first, 0.5), jnp.where(holds, second, 1.0)
        narrower = jnp.log(second / first**2)
        shift = side * (family.peak(first) - narrower / 2) - mean
        weight = jnp.where(holds, jnp.minimum(variance - 1, 1), 0.0)
        loss = jnp.minimum(narrower - variance, 0)
        # How far the state moves for each unit by which a signal does.
        gains = H @ beliefs.filtered.cov / variance[..., None]
        F = jnp.broadcast_to(system.transition.matrix, beliefs.filtered.cov.shape)
        nothing = jnp.zeros_like(gains[0]), zeros[0], zeros[0]
        rows = (gains, weight * shift, weight * loss), data.seen, F, H
        return jax.lax.scan(_carried_through_gaps, nothing, rows)[1]

    needed = running.any_series(jnp.any(is_wide))
    shift, loss = jax.lax.cond(needed, changes, lambda: (0 * mean,) * 2)
    before = expected.cov.diagonal(0, -2, -1)
    scale = la.safe_sqrt(jnp.maximum(1 + loss * la.inverse_where(before > 0, before), 0))
    cov = expected.cov * scale[:, :, None] * scale[:, None, :]
    return beliefs._replace(expected=expected._replace(mean=expected.mean + shift, cov=cov))


def _carried_through_gaps(last: Any, row: Any) -> tuple[Any, tuple[Array, Array]]:
    """What the changes to each output's last observed signal do to its signal at this step."""
    (gains, shift, loss), (own, seen, F, H) = last, row
    slope = jnp.sum(gains * H, axis=1)
    changes = slope * shift, slope**2 * loss
    gains = jnp.where(seen[:, None], own[0], gains) @ F.T
    return (gains, jnp.where(seen, own[1], shift), jnp.where(seen, own[2], loss)), changes


def filtered_signals(beliefs: Beliefs, H: Array) -> tuple[Steps, Steps]:
    """The mean and the variance of each signal, given the observations up to its step."""
    predicted, expected, filtered = beliefs
    mean = expected.mean + jnp.sum(H * (filtered.mean - predicted.mean)[:, None], axis=2)
    return mean, jnp.sum(H @ filtered.cov * H, axis=2)


def _variance(leverage: Steps, information: Steps) -> Steps:
    """That of each signal, or zero where the leverage is only rounding."""
    return jnp.maximum(leverage - 4 * np.finfo(leverage.dtype).eps, 0) / information
