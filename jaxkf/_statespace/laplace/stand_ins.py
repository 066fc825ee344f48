"""The Gaussian observations that stand in for the true ones, and what smoothing them gives."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ... import _linalg as la
from ... import _running as running
from ..._pytree import changed
from ..families import Density, Family
from ..families.density import Derivatives, Observed
from ..families.matching import floored
from ..summary import Summary
from ..system import System

Steps = Float[Array, "T m"]

GaussianLikelihood = Callable[[System, Steps], Summary]
"""The likelihood of a linear Gaussian system."""

_MAX_AVERAGING_STEPS = 40
# `averaged` stops once no signal or variance would change by more than this.
_TOLERANCE = 0.02
# A step is halved where the signal has this variance, since longer ones would oscillate.
_DAMPED_VARIANCE = 5.0


class Mode(NamedTuple):
    """The posterior's mode, and the approximation there.

    Attributes:
        leverage: for each observation, its signal's posterior variance over its stand-in's noise.
        at_infinity: the observations whose signal has no mode, such as those of a weekday that is
            always zero. In the limit their density is one, so the likelihood leaves them out.
    """

    signal: Steps
    leverage: Steps
    at_infinity: Bool[Array, "T m"]
    summary: Summary


def about_the_mode(mode: Mode, system: System, y: Steps) -> tuple[System, Steps]:
    """A Gaussian system and its observations, whose posterior has the mode for its mean.

    Its covariance is from Fisher's information, as a GLM's is.
    """
    data = observed_by(system, y)
    slope = derivatives_at(data, mode.signal).slope
    expected = data.family.expected_information(data.y, mode.signal)
    information = _usable(data, Derivatives(slope, expected)).information
    return stand_in(system, data.seen, mode.signal + slope / information, information)


def loadings(system: System, y: Steps) -> Float[Array, "T m n"]:
    return jnp.broadcast_to(system.observation.matrix, (*y.shape, system.states))


def observed_by(system: System, y: Steps) -> Observed:
    assert isinstance(system.family, Density)
    return system.family.given(y)


def derivatives_at(data: Observed, signal: Steps) -> Derivatives:
    return _usable(data, data.family.derivatives(data.y, signal))


def _usable(data: Observed, derivatives: Derivatives) -> Derivatives:
    """The derivatives, with an information that is safely above zero."""
    slope, information = (jnp.where(data.seen, x, 0.0) for x in derivatives)
    count = jnp.maximum(jnp.sum(data.seen, axis=0, keepdims=True, dtype=slope.dtype), 1)
    typical = jnp.sum(abs(information), axis=0, keepdims=True) / count
    # Where the density is convex, a step that takes it to be as concave goes the right way.
    information = floored(abs(information), slope, jnp.where(typical > 0, typical, 1.0))
    information = jnp.maximum(information, la.negligible(slope.dtype) ** 0.5)
    return Derivatives(slope, jnp.where(data.seen, information, 1.0))


def stand_in(system: System, used: Array, y: Steps, information: Steps) -> tuple[System, Steps]:
    """The Gaussian system that observes each signal with this information, and its observations."""
    # Where nothing is observed there is no noise, so that a forecast is that of the signal.
    return _with_noise(system, jnp.where(used, 1 / information, 0.0)), jnp.where(used, y, np.nan)


def _with_noise(system: System, variances: Steps) -> System:
    cov = jnp.where(np.eye(system.outputs, dtype=bool)[None], variances[:, None, :], 0.0)
    return changed(system, family=Family(), observation=changed(system.observation, cov=cov))


class Smoothed(NamedTuple):
    """What smoothing the stand-ins gives.

    Attributes:
        move: Newton's step in the signal.
        pull: minus the slope of the log prior in the signal, after that step.
    """

    move: Steps
    pull: Steps
    leverage: Steps
    summary: Summary


def smoothed(
    gaussian: GaussianLikelihood,
    system: System,
    used: Array,
    signal: Steps,
    derivatives: Derivatives,
) -> Smoothed:
    """The score in y is -u, and that in R is (u² - D) / 2, so no covariance need be kept.

    The smoothed signal is then y - R u, with the variance R - R D R (de Jong, 1989).
    """
    slope, information = derivatives

    def log_likelihood(y: Steps, variances: Steps) -> tuple[Array, Summary]:
        summary = gaussian(_with_noise(system, variances), y)
        return summary.log_likelihood, summary

    y = jnp.where(used, signal + slope / information, np.nan)
    (in_y, in_R), summary = jax.grad(log_likelihood, (0, 1), has_aux=True)(y, 1 / information)
    move, leverage = (slope + in_y) / information, 1 - (in_y * in_y - 2 * in_R) / information
    move, pull, leverage = (jnp.where(used, x, 0.0) for x in (move, -in_y, leverage))
    return Smoothed(move, pull, leverage, summary)


def log_ratio(data: Observed, used: Array, signal: Steps, axis: int | None = None) -> Array:
    """The sum of the log densities at a signal, less that of their stand-ins."""
    slope, information = derivatives_at(data, signal)
    theirs = (jnp.log(information / (2 * math.pi)) - slope / information * slope) / 2
    return jnp.sum(jnp.where(used, data.family.log_density(data.y, signal) - theirs, 0.0), axis)


def tilt_at(data: Observed, signal: Steps) -> Steps:
    """The slope of the log information: one for a Poisson, and zero for a Gaussian."""

    def log_information(signal: Steps) -> Steps:
        return jnp.log(derivatives_at(data, signal).information)

    return jax.jvp(log_information, (signal,), (jnp.ones_like(signal),))[1]


class Place(NamedTuple):
    """Where the stand-ins are taken, and the leverage that each has there."""

    signal: Steps
    leverage: Steps


def averaged(gaussian: GaussianLikelihood, mode: Mode, system: System, y: Steps) -> Place:
    """Where to take the stand-ins so that they give about the posterior's mean, and not its mode.

    Averaged over a signal N(m, v), a Poisson's slope and information are those at m + v / 2, and
    any other family's are nearly those at m + tilt v / 2. Stand-ins that are taken there give the
    variational Gaussian (Opper and Archambeau, 2009). Where v is small, those at the mode serve,
    once they are shifted. After a run of zeros it is not, so an extreme count's place is sought.
    """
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
    return jax.lax.scan(step, first, length=_MAX_AVERAGING_STEPS)[0][0]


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


def _variance(leverage: Steps, information: Steps) -> Steps:
    """The variance of each signal, or zero where the leverage is only rounding."""
    return jnp.maximum(leverage - 4 * np.finfo(leverage.dtype).eps, 0) / information
