"""Laplace's approximation, for a linear model whose family is a `Density`.

Around any signal, each log density is to second order that of a Gaussian observation, its
*stand-in*. Smoothing the stand-ins is one step of Newton's method towards the posterior's mode, and
at the mode their model is the approximation (Durbin and Koopman, 2012, chapter 10). Every pass here
is that of a linear Gaussian model, so a flat start is exact. With fixed weights it is a GLM's fit.

    stand_ins   their system, about the mode or the mean, and one pass of the smoother over it
    mode        the steps towards the mode, and the derivatives of the mode and of the likelihood
    refilter    the check on the filter, which goes by another approximation
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ... import _linalg as la
from ..._running import Purpose
from ..summary import Summary
from ..system import System
from .mode import Mode, likelihood, mode_of
from .refilter import checked_filter
from .stand_ins import StandIns, Steps

# A signal that runs away to infinity ends with a variance far above this.
_BOUNDLESS_VARIANCE = {np.dtype(np.float32): 1e2, np.dtype(np.float64): 1e6}


@dataclasses.dataclass(frozen=True)
class Laplace:
    """The tasks for such a model. They are made from the `gaussian` tasks of the stand-ins."""

    gaussian: Any

    def likelihood(self, system: System, y: Steps, purpose: Purpose = "likelihood") -> Summary:
        return likelihood(self.gaussian.likelihood, system, y)

    def filter(self, system: System, y: Steps, purpose: Purpose = "filter") -> Any:
        run_filter = functools.partial(self.gaussian.filter, purpose=purpose)
        return checked_filter(self.gaussian.likelihood, run_filter, system, y)

    def smooth(self, system: System, y: Steps, Z: la.Sparse | None = None) -> Any:
        mode = mode_of(self.gaussian.likelihood, system, y)
        stand_ins = StandIns(self.gaussian.likelihood, system, y).about_the_mode(mode.signal)
        found = self.gaussian.smooth(*stand_ins, Z)
        return found._replace(summary=_summary(mode, found.summary))

    def following(self, system: System, y: Steps) -> Any:
        mode, stand_ins = self._about_the_mean(system, y, for_outputs=True)
        summary, state = self.gaussian.following(*stand_ins)
        return _summary(mode, summary), state

    def forecast(self, system: System, y: Steps, first: Array, steps: int) -> Any:
        mode, stand_ins = self._about_the_mean(system, y, for_outputs=True)
        summary, ahead = self.gaussian.forecast(*stand_ins, first, steps)
        # A count whose signal has run away is sure to be at its limit.
        away = ahead.cov.diagonal(0, -2, -1) > _BOUNDLESS_VARIANCE[y.dtype]
        away &= jnp.any(mode.at_infinity, axis=0, keepdims=True)
        cov = jnp.where(away[:, :, None] | away[:, None, :], 0, ahead.cov)
        return _summary(mode, summary), ahead._replace(cov=cov)

    def stand_in(self, system: System, y: Steps) -> tuple[System, Steps, Array]:
        """The Gaussian system and observations that stand in for these, and whether they hold."""
        mode, (system, y) = self._about_the_mean(system, y, for_outputs=False)
        return system, y, jnp.isfinite(mode.summary.log_likelihood)

    def _about_the_mean(self, system: System, y: Steps, for_outputs: bool) -> tuple[Mode, Any]:
        mode = mode_of(self.gaussian.likelihood, system, y)
        data = StandIns(self.gaussian.likelihood, system, y)
        signal, leverage = data.averaged(data.seen & ~mode.at_infinity, mode.signal, mode.leverage)
        return mode, data.about_the_mean(signal, leverage, for_outputs=for_outputs)


def _summary(mode: Mode, of_stand_ins: Summary) -> Summary:
    imprecise = of_stand_ins.imprecise | mode.summary.imprecise
    return mode.summary._replace(unidentified=of_stand_ins.unidentified, imprecise=imprecise)
