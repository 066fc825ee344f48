"""Harvey's (1989) components with a flat start: level, trend, seasons, cycle and regression."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._inputs import Numbers, as_unrounded, check_finite, float_type, require, shape_error
from .._optimiser.constraints import Constraint, Period, Positive
from .._pytree import changed, is_traced, record, static
from . import starts
from .component import Component, Matrices, Parameter, Scale, Traits, Values, rows_for_fit, variance
from .lists import block_diagonal, companion, then_zeros

_PEAKS_TRIED = 4


@record
class Level(Component):
    """μ' = μ + noise."""

    name = "level"
    size = 1
    traits = Traits(
        prior="flat",
        conditioning="good",
        constant_dynamics=True,
        homogeneous=True,
        absorbs_constant=True,
        is_level=True,
    )

    def parameters(self) -> dict[str, Parameter]:
        return {"level_var": variance()}

    def constraints(self, scale: Scale) -> dict[str, Constraint]:
        return {"level_var": scale.variance(most=1.0, least=20 / scale.span**2)}

    def matrices(self, values: Values) -> Matrices:
        return Matrices(transition=[[1.0]], transition_cov=[values["level_var"]], observation=[1.0])


@record
class Trend(Component):
    """μ' = μ + β + noise, and β' = φ β + noise."""

    damped: bool = static()
    name = "trend"
    size = 2

    @property
    def traits(self) -> Traits:
        return dataclasses.replace(Level.traits, constant_dynamics=not self.damped)

    def parameters(self) -> dict[str, Parameter]:
        damping = {"slope_damping": Parameter()} if self.damped else {}
        return {"level_var": variance(), "slope_var": variance(), **damping}

    def constraints(self, scale: Scale) -> dict[str, Constraint]:
        found = Level().constraints(scale)
        found["slope_var"] = scale.variance(most=0.3, least=(400 / scale.span**2) / scale.span**2)
        if self.damped:
            found["slope_damping"] = scale.between(start=0.9, low=0.5, high=1.0)
        return found

    def matrices(self, values: Values) -> Matrices:
        return Matrices(
            transition=[[1.0, 1.0], [0.0, values.get("slope_damping", 1.0)]],
            transition_cov=[values["level_var"], values["slope_var"]],
            observation=[1.0, 0.0],
        )


@record
class Seasonal(Component):
    """The states are the latest effects, and the next one makes their sum noise."""

    period: int = static()
    name = "seasonal"
    traits = Traits(prior="flat", conditioning="good", constant_dynamics=True, homogeneous=True)

    @property
    def size(self) -> int:
        return self.period - 1

    def parameters(self) -> dict[str, Parameter]:
        return {"seasonal_var": variance()}

    def constraints(self, scale: Scale) -> dict[str, Constraint]:
        return {"seasonal_var": scale.variance(most=0.5, least=2 * self.period / scale.span**2)}

    def matrices(self, values: Values) -> Matrices:
        return Matrices(
            transition=companion([-1.0] * self.size),
            transition_cov=then_zeros([values["seasonal_var"]], self.size),
            observation=then_zeros([1.0], self.size),
        )


@record
class Fourier(Component):
    """Each wave is a pair of states that turns by a fixed angle at every step."""

    period: float = static()
    harmonics: int = static()
    name = "fourier"
    # A few observations hardly tell a slow wave from a trend.
    traits = Traits(prior="flat", conditioning="fair", constant_dynamics=True, homogeneous=True)

    @property
    def size(self) -> int:
        # A wave of period two only alternates, so its second state could never be seen.
        return 2 * self.harmonics - (2 * self.harmonics == self.period)

    def parameters(self) -> dict[str, Parameter]:
        return {"fourier_var": variance()}

    def constraints(self, scale: Scale) -> dict[str, Constraint]:
        var = scale.variance(most=0.3 / self.harmonics**2, least=4 / scale.span**2)
        return {"fourier_var": var}

    def matrices(self, values: Values) -> Matrices:
        angles = 2 * np.pi * np.arange(1, self.harmonics + 1) / self.period
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        waves = np.where(np.abs(waves) < 1e-15, 0.0, waves)  # A right angle has exact zeros.
        whole = block_diagonal([[[cos, sin], [-sin, cos]] for cos, sin in waves.tolist()])
        return Matrices(
            transition=[row[: self.size] for row in whole[: self.size]],
            transition_cov=[values["fourier_var"]] * self.size,
            observation=([1.0, 0.0] * self.harmonics)[: self.size],
        )


@record
class Cycle(Component):
    """A wave of unknown period: a pair of states that turns, and may shrink, at every step."""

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
        found = {"cycle_var": self._var(scale), "cycle_period": self._period(scale)}
        if self.damped:
            found["cycle_damping"] = scale.between(start=0.9, low=0.5, high=1.0)
        return found

    def starts(self, scale: Scale) -> list[dict[str, Array]]:
        """A steady wave at each period that stands out from its neighbours in the periodogram."""
        power = starts.periodogram(starts.residuals(scale, [1], constant=True)[0])
        power, bounds = starts.above_background(power, scale.span), self._period(scale)
        periods = 1 / starts.peaks(power, _PEAKS_TRIED, low=1 / bounds.high, high=1 / bounds.low)
        steady = jnp.full_like(periods, self._var(scale).knee / 10)
        found = {"cycle_period": periods, "cycle_var": steady}
        if self.damped:
            found["cycle_damping"] = jnp.full_like(periods, 1 - 0.5 / scale.span)
        return [found]

    def matrices(self, values: Values) -> Matrices:
        angle, damping = 2 * math.pi / values["cycle_period"], values.get("cycle_damping", 1.0)
        xp = jnp if is_traced(angle) else np
        cos, sin, Q = damping * xp.cos(angle), damping * xp.sin(angle), [values["cycle_var"]] * 2
        return Matrices([[cos, sin], [-sin, cos]], transition_cov=Q, observation=[1.0, 0.0])

    def _period(self, scale: Scale) -> Period:
        low = jnp.full_like(scale.span, self.shortest)
        high = jnp.maximum(scale.span / 2, 2 * low)
        high = high if self.longest is None else jnp.full_like(low, self.longest)
        return Period(jnp.sqrt(low * high), low, high)

    def _var(self, scale: Scale) -> Positive:
        return scale.variance(most=1.0, least=1 / scale.span)


def _check_period(name: str, period: Array) -> None:
    check_finite(name, period)
    require(period >= 2, f"{name} must be at least 2 steps")


@record
class Regression(Component):
    """The effect of known features, whose weights are the states."""

    features: Float[Array, "rows k"]
    drifting: bool = static()
    name = "regression"
    traits = Traits(prior="flat", conditioning="fair", homogeneous=True)

    @property
    def size(self) -> int:
        return self.features.shape[-1]

    def parameters(self) -> dict[str, Parameter]:
        return {"regression_var": variance((self.size,))} if self.drifting else {}

    def constraints(self, scale: Scale) -> dict[str, Constraint]:
        if not self.drifting:
            return {}
        power = jnp.sum(jnp.square(self.features), axis=0).astype(scale.var.dtype) / scale.rows
        power = jnp.where(power > 0, power, 1.0)
        var = scale.variance(most=0.5 / power, least=10 / scale.span**2 / power)
        return {"regression_var": var}

    def matrices(self, values: Values) -> Matrices:
        return Matrices(
            transition=np.eye(self.size).tolist(),
            transition_cov=list(values.get("regression_var", [0.0] * self.size)),
            observation=self.features,
        )

    @property
    def known_features(self) -> Float[Array, "rows k"]:
        return self.features

    def for_fit(self, steps: int, padded_steps: int, dtype: la.DType) -> "Regression":
        features = rows_for_fit("features", self.features, steps, padded_steps, fill=0)
        return changed(self, features=features)

    def centred(self, row: Array) -> "Regression":
        """With constant weights, the level takes up any constant in the features."""
        if self.drifting:
            return self
        features = jnp.asarray(self.features)
        return changed(self, features=features - jax.lax.stop_gradient(features[row])[None, :])


def as_features(features: Numbers) -> Float[Array, "rows k"]:
    features = as_unrounded("features", features, float_type(features))
    if features.ndim not in (1, 2) or features.size == 0:
        raise shape_error("features", features.shape, ("rows",), ("rows", "k"))
    check_finite("features", features)
    return features.reshape(len(features), -1)
