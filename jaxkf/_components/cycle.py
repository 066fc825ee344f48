"""A wave of unknown period: a pair of states that turns, and may shrink, at every step."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._inputs import check_finite, is_traced, require
from .._optimiser.constraints import Constraint, Period, Positive
from .._pytree import record, static
from . import starts
from .component import Component, Matrices, Parameter, Scale, Traits, Values, variance
from .lists import rotation

_PERIODOGRAM_PEAKS_TRIED = 4


@record
class Cycle(Component):
    shortest: float = static()
    longest: float | None = static()
    damped: bool = static()
    name = "cycle"
    size = 2
    traits = Traits(prior="flat", conditioning="fair", homogeneous=True)

    def parameters(self) -> dict[str, Parameter]:
        damping = {"cycle_damping": Parameter()} if self.damped else {}
        return {"cycle_var": variance(), "cycle_period": Parameter(check=_check_period), **damping}

    def constraints(self, scale: Scale) -> dict[str, Constraint]:
        # With a flat prior the likelihood grows without bound as the second state fades from
        # view: towards a period of two or infinity, or a damping of zero. So those are bounded.
        found: dict[str, Constraint] = {"cycle_var": _variance(scale)}
        found["cycle_period"] = self._period(scale)
        if self.damped:
            found["cycle_damping"] = scale.between(start=0.9, low=0.5, high=1.0)
        return found

    def starts(self, scale: Scale) -> list[dict[str, Array]]:
        """A steady wave at each period that stands out from its neighbours in the periodogram."""
        power = starts.periodogram(starts.residuals(scale, [1], constant=True)[0])
        power, bounds = starts.above_background(power, scale.span), self._period(scale)
        periods = 1 / starts.peaks(
            power, _PERIODOGRAM_PEAKS_TRIED, low=1 / bounds.high, high=1 / bounds.low
        )
        steady = jnp.full_like(periods, _variance(scale).knee / 10)
        found = {"cycle_period": periods, "cycle_var": steady}
        if self.damped:
            found["cycle_damping"] = jnp.full_like(periods, 1 - 0.5 / scale.span)
        return [found]

    def matrices(self, values: Values) -> Matrices:
        angle, damping = 2 * math.pi / values["cycle_period"], values.get("cycle_damping", 1.0)
        xp = jnp if is_traced(angle) else np
        return Matrices(
            transition=rotation(damping * xp.cos(angle), damping * xp.sin(angle)),
            transition_cov=[values["cycle_var"]] * 2,
            observation=[1.0, 0.0],
        )

    def _period(self, scale: Scale) -> Period:
        low = jnp.full_like(scale.span, self.shortest)
        high = jnp.maximum(scale.span / 2, 2 * low)
        high = high if self.longest is None else jnp.full_like(low, self.longest)
        return Period(jnp.sqrt(low * high), low, high)


def _variance(scale: Scale) -> Positive:
    return scale.variance(most=1.0, least=1 / scale.span)


def _check_period(name: str, period: Any) -> None:
    check_finite(name, period)
    require(period >= 2, f"{name} must be at least 2 steps")
