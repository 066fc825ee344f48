"""The Gaussian observations that stand in for the true ones, and what smoothing them gives."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ... import _linalg as la
from ..._pytree import changed
from ..families import Density, Family
from ..families.density import Derivatives, Observed
from ..families.matching import floored
from ..summary import Summary
from ..system import System

Steps = Float[Array, "T m"]

GaussianLikelihood = Callable[[System, Steps], Summary]
"""The likelihood of a linear Gaussian system."""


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
    information = usable(data, Derivatives(slope, expected)).information
    return stand_in(system, data.seen, mode.signal + slope / information, information)


def density_of(system: System) -> Density:
    assert isinstance(system.family, Density)
    return system.family


def loadings(system: System, y: Steps) -> Float[Array, "T m n"]:
    return jnp.broadcast_to(system.observation.matrix, (*y.shape, system.states))


def observed_by(system: System, y: Steps) -> Observed:
    return density_of(system).given(y)


def derivatives_at(data: Observed, signal: Steps) -> Derivatives:
    return usable(data, data.family.derivatives(data.y, signal))


def usable(data: Observed, derivatives: Derivatives) -> Derivatives:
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


def skewness_at(data: Observed, mode: Mode) -> Steps:
    """Half the signal's variance times the third derivative of its log density.

    It is the slope of the approximate log-likelihood in the place where it is taken.
    """
    return -mode.leverage * tilt_at(data, mode.signal) / 2
