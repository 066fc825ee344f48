"""The Gaussian that has about the posterior's mean, which a forecast needs in place of its mode.

Averaged over a signal N(m, v), a Poisson's slope and information are those at m + v / 2, and any
other family's are nearly those at m + tilt v / 2. Stand-ins that are taken there give the
variational Gaussian (Opper and Archambeau, 2009). Where v is small, those at the mode serve, once
they are shifted. After a run of zeros it is not, and the place has to be sought.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ... import _linalg as la
from ... import _running as running
from ..families.density import Derivatives
from ..system import System
from .stand_ins import (
    GaussianLikelihood,
    Mode,
    Steps,
    derivatives_at,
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
        gap = la.where(extreme, found.move + tilt * before / 2, 0.0)
        signal = now.signal + jnp.clip(gap / (1 + before / _DAMPED_VARIANCE), -1, 1)
        leverage = found.leverage * derivatives_at(data, signal).information / information
        change = la.where(extreme, abs(gap) + abs(after - before), 0.0)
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

    Zeros bound a rate from above, so it is more like a gamma than a lognormal, whose long tail
    would rule a forecast. `for_outputs`, a variance v therefore becomes about log(1 + v), which
    gives the gamma's, and the mean moves to keep the rate's. The powers that do so for a wandering
    level were chosen against an exact filter on a grid.
    """
    data = observed_by(system, y)
    (slope, information), tilt = derivatives_at(data, place.signal), tilt_at(data, place.signal)
    shift = tilt * place.leverage / information / 2
    if for_outputs:
        spread = tilt**2 * _variance(place.leverage, information)
        is_wide = data.family.is_extreme(data.y) & (spread > la.rounding(y.dtype))
        spread = la.where(is_wide, spread, 1.0)
        kept = la.where(is_wide, jnp.log1p(spread) / spread, 1.0)
        information, shift = information / kept**2, shift * kept**1.25
    return stand_in(system, data.seen, place.signal - shift + slope / information, information)


def _variance(leverage: Steps, information: Steps) -> Steps:
    """That of each signal, or zero where the leverage is only rounding."""
    return jnp.maximum(leverage - 4 * np.finfo(leverage.dtype).eps, 0) / information
