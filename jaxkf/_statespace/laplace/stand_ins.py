"""The Gaussian observations that stand in for the true ones, and what smoothing them gives."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ... import _linalg as la
from ... import _running as running
from ..._pytree import changed
from ..families.density import Density
from ..families.family import Family, Steps
from ..families.matching import floored
from ..summary import Summary
from ..system import System

GaussianLikelihood = Callable[[System, Steps], Summary]
"""The likelihood of a linear Gaussian system."""

_MAX_AVERAGING_STEPS = 40
_TOLERANCE = 0.02  # `averaged` stops once no signal or variance would change by more.
_DAMPED_VARIANCE = 5.0  # At this variance a step is halved, since longer ones would oscillate.


class Smoothed(NamedTuple):
    """What smoothing the stand-ins gives."""

    move: Steps  # Newton's step in the signal.
    pull: Steps  # Minus the slope of the log prior in the signal, after that step.
    leverage: Steps  # Each signal's posterior variance, over the noise of its stand-in.
    summary: Summary


class StandIns:
    """A system's observations, which its methods expand to second order about any signal."""

    def __init__(self, gaussian: GaussianLikelihood, system: System, y: Steps) -> None:
        assert isinstance(system.family, Density)
        self.gaussian, self.system = gaussian, system
        self.family, self.y, self.seen, self.impossible = system.family.given(y)

    def derivatives(self, signal: Steps, *, fisher: bool = False) -> tuple[Steps, Steps]:
        """The slope of each log density, and an information that is safely above zero."""
        slope, information = self.family.derivatives(self.y, signal)
        information = self.family.expected_information(self.y, signal) if fisher else information
        # Where the density is convex, a step that takes it to be as concave goes the right way.
        slope, information = (jnp.where(self.seen, x, 0.0) for x in (slope, abs(information)))
        count = jnp.maximum(jnp.sum(self.seen, axis=0, keepdims=True, dtype=slope.dtype), 1)
        typical = jnp.sum(information, axis=0, keepdims=True) / count
        information = floored(information, slope, jnp.where(typical > 0, typical, 1.0))
        information = jnp.maximum(information, la.negligible(slope.dtype) ** 0.5)
        return slope, jnp.where(self.seen, information, 1.0)

    def tilt(self, signal: Steps) -> Steps:
        """The slope of the log information: one for a Poisson, and zero for a Gaussian."""
        ones = jnp.ones_like(signal)
        return jax.jvp(lambda x: jnp.log(self.derivatives(x)[1]), (signal,), (ones,))[1]

    def log_ratio(self, used: Array, signal: Steps, axis: int | None = None) -> Array:
        """The sum of the log densities at a signal, less that of their stand-ins."""
        slope, information = self.derivatives(signal)
        theirs = (jnp.log(information / (2 * math.pi)) - slope / information * slope) / 2
        return jnp.sum(jnp.where(used, self.family.log_density(self.y, signal) - theirs, 0.0), axis)

    def observing(self, used: Array, y: Steps, information: Steps) -> tuple[System, Steps]:
        """The Gaussian system that observes each signal with this information, and its data."""
        # Where nothing is observed there is no noise, so that a forecast is that of the signal.
        return self._with_noise(jnp.where(used, 1 / information, 0.0)), jnp.where(used, y, np.nan)

    def _with_noise(self, variances: Steps) -> System:
        system = self.system
        cov = jnp.where(np.eye(system.outputs, dtype=bool)[None], variances[:, None, :], 0.0)
        return changed(system, family=Family(), observation=changed(system.observation, cov=cov))

    def smoothed(self, used: Array, signal: Steps, slope: Steps, information: Steps) -> Smoothed:
        """The score in y is -u, and that in R is (u² - D) / 2, so no covariance need be kept.

        The smoothed signal is then y - R u, with the variance R - R D R (de Jong, 1989).
        """

        def log_likelihood(y: Steps, variances: Steps) -> tuple[Array, Summary]:
            summary = self.gaussian(self._with_noise(variances), y)
            return summary.log_likelihood, summary

        y = jnp.where(used, signal + slope / information, np.nan)
        (in_y, in_R), summary = jax.grad(log_likelihood, (0, 1), has_aux=True)(y, 1 / information)
        move, leverage = (slope + in_y) / information, 1 - (in_y * in_y - 2 * in_R) / information
        move, pull, leverage = (jnp.where(used, x, 0.0) for x in (move, -in_y, leverage))
        return Smoothed(move, pull, leverage, summary)

    def about_the_mode(self, mode: Steps) -> tuple[System, Steps]:
        """A Gaussian system and its observations, whose posterior has the mode for its mean.

        Its covariance is from Fisher's information, as a GLM's is.
        """
        slope, information = self.derivatives(mode, fisher=True)
        return self.observing(self.seen, mode + slope / information, information)

    def averaged(self, used: Array, mode: Steps, leverage: Steps) -> tuple[Steps, Steps]:
        """The signal at which stand-ins give about the posterior's mean, and their leverage there.

        Averaged over a signal N(m, v), a Poisson's slope and information are those at m + v / 2,
        and any other family's are nearly those at m + tilt v / 2. Stand-ins that are taken there
        give the variational Gaussian (Opper and Archambeau, 2009). Where v is small, those at the
        mode serve, once they are shifted. After a run of zeros it is not, so the signals of extreme
        counts are sought.
        """
        extreme = used & self.family.is_extreme(self.y)

        def moved(signal: Steps, leverage: Steps, _: Array) -> tuple[Steps, Steps, Array]:
            (slope, information), tilt = self.derivatives(signal), self.tilt(signal)
            found = self.smoothed(used, signal, slope - tilt * leverage / 2, information)
            before, after = (_variance(x, information) for x in (leverage, found.leverage))
            gap = jnp.where(extreme, found.move + tilt * before / 2, 0.0)
            signal += jnp.clip(gap / (1 + before / _DAMPED_VARIANCE), -1, 1)
            leverage = found.leverage * self.derivatives(signal)[1] / information
            change = jnp.where(extreme, abs(gap) + abs(after - before), 0.0)
            return signal, leverage, jnp.any(change > _TOLERANCE)

        def step(now: tuple[Steps, Steps, Array], _: None) -> tuple[Any, None]:
            goes_on = now[-1]
            after = jax.lax.cond(running.any_series(goes_on), lambda: moved(*now), lambda: now)
            return select(goes_on, after, now), None

        is_wide = extreme & (_variance(leverage, self.derivatives(mode)[1]) > _TOLERANCE**0.5)
        first = mode, leverage, jnp.any(is_wide)
        return jax.lax.scan(step, first, length=_MAX_AVERAGING_STEPS)[0][:2]

    def about_the_mean(
        self, signal: Steps, leverage: Steps, *, for_outputs: bool = False
    ) -> tuple[System, Steps]:
        """A Gaussian system and its observations, whose posterior approximates the true one.

        Zeros bound a rate from above, so it lacks the long tail of a lognormal, which would rule a
        forecast. `for_outputs`, a wide signal therefore keeps only about the logarithm of its
        variance, and its mean moves to keep the rate's. The three constants were fitted so that a
        wandering level's rate has the mean and the variance that an exact filter on a grid gives.
        """
        (slope, information), tilt = self.derivatives(signal), self.tilt(signal)
        shift = tilt * leverage / information / 2
        if for_outputs:
            spread = tilt**2 * _variance(leverage, information)
            is_wide = self.family.is_extreme(self.y) & (spread > la.rounding(signal.dtype))
            spread = jnp.where(is_wide, spread, 1.0)
            kept = jnp.where(is_wide, 0.39 * jnp.log1p(spread / 0.39) / spread, 1.0)
            information, shift = information / kept**0.92, shift * kept**0.69
        return self.observing(self.seen, signal - shift + slope / information, information)


def _variance(leverage: Steps, information: Steps) -> Steps:
    """The variance of each signal, or zero where the leverage is only rounding."""
    return jnp.maximum(leverage - 4 * np.finfo(leverage.dtype).eps, 0) / information


def select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """One of two pytrees, as a whole or for each step."""

    def of_leaves(a: Array, b: Array) -> Array:
        is_chosen = condition.reshape(-1, *[1] * (a.ndim - 1)) if condition.ndim else condition
        return jnp.where(is_chosen, a, b)

    return jax.tree.map(of_leaves, chosen, otherwise)
