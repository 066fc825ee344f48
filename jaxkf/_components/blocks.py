"""The components of a structural model, each as its own block of states."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._inputs import as_array, is_traced
from .._optimiser.constraints import Autoregressive, Period
from .._pytree import record, static
from . import starts
from .scale import Scale

# A recursion of more steps than this is a loop in the program.
_MOST_UNROLLED = 4
# How many of the periodogram's peaks a cycle may start from.
_PEAKS = 4


class Matrices(NamedTuple):
    """A block's share of a model, in lists, so that the filters can see its zeros and ones."""

    transition: list[list[Any]]
    noise: list[Any]  # variances, or the rows of a covariance
    observation: Any  # a list, or an array with a row for each step
    prior: list[list[Any]] | None = None  # flat if None
    mean: list[Any] | None = None  # of the prior; zero if None
    steps: tuple[Array, Array] | None = None  # F and Q for each step, if they vary


def _rotation(cos: Any, sin: Any) -> list[list[Any]]:
    return [[cos, sin], [-sin, cos]]


def companion(first_row: list[Any]) -> list[list[Any]]:
    """A row, above others that move each state one place down."""
    return [first_row, *np.eye(len(first_row))[:-1].tolist()]


def first(value: Any, size: int) -> list[Any]:
    """A value, and then zeros."""
    return [value] + [0.0] * (size - 1)


def is_exactly(x: Any, number: float) -> bool:
    """Whether an entry is this Python number, rather than a value that may happen to equal it."""
    return type(x) is float and x == number


def block_diagonal(blocks: list[list[list[Any]]]) -> list[list[Any]]:
    """Square nested lists along the diagonal of a larger one."""
    size, rows = sum(map(len, blocks)), []  # type: ignore[var-annotated]
    for block in blocks:
        before, after = len(rows), size - len(rows) - len(block)
        rows += [[0.0] * before + list(row) + [0.0] * after for row in block]
    return rows


def stationary_cov(coefficients: list[Any], var: Any, size: int) -> list[list[Any]]:
    """The covariance of so many successive values of an autoregression."""
    order, lags = len(coefficients), range(size)
    if not order:
        return [[var if i == j else 0.0 for j in lags] for i in lags]
    xp: Any = jnp if is_traced(coefficients) else np
    dtype = next(x.dtype for x in coefficients if hasattr(x, "dtype"))
    polynomial = as_array("coefficients", [-1.0, *coefficients], dtype)
    zero = np.zeros(1, dtype)

    def lower(both: Any, _: Any) -> tuple[Any, Any]:
        """Durbin and Levinson's recursion, backwards: the best predictor from one value fewer."""
        forward, backward = both
        partial = backward[0]
        share = 1 / ((1 - partial) * (1 + partial))
        following = xp.concatenate([(backward + partial * forward)[1:] * share, zero])
        return ((forward + partial * backward) * share, following), (forward[1:], share)

    def extend(recent: Any, predictor: Any) -> tuple[Any, Any]:
        covariance = xp.sum(predictor * recent)
        return xp.concatenate([covariance[None], recent[:-1]]), covariance

    predictors, shares = _scan(xp, lower, (polynomial, polynomial[::-1]), np.zeros(order, dtype))
    covariances = [var * xp.prod(shares)]
    if size > 1:
        last = xp.broadcast_to(predictors[0], (max(size - 1 - order, 0), order))
        rows = xp.concatenate([predictors[::-1][: size - 1], last])
        covariances += list(covariances[0] * _scan(xp, extend, np.eye(order, dtype=dtype)[0], rows))
    return [[covariances[abs(i - j)] for j in lags] for i in lags]


def _scan(xp: Any, step: Any, carry: Any, xs: Any) -> Any:
    """The outputs of `lax.scan`, which stay in NumPy if that is `xp`."""
    if xp is jnp and len(xs) > _MOST_UNROLLED:
        return jax.lax.scan(step, carry, xs)[1]
    outputs = []
    for x in xs:
        carry, output = step(carry, x)
        outputs.append(output)
    return jax.tree.map(lambda *rows: xp.stack(rows), *outputs)


# A block has a `name`, a `size`, the `shapes` of its parameters, their `constraints` for a
# series, and `matrices` for their values. It is `benign` if the first few observations determine
# its states well, so that the covariance form of the filter and its derivatives are safe.
#
# If its likelihood has narrow peaks it has `starts` too, taken from the data. Each is a group of
# candidates for some parameters, along a leading axis, and a fit climbs from the best of each.


@record
class Level:
    name, size, benign = "level", 1, True

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {"level_var": ()}

    def constraints(self, scale: Scale) -> list[Any]:
        return [scale.variance(1.0, 20 / scale.span**2)]

    def matrices(self, var: Any) -> Matrices:
        return Matrices([[1.0]], [var], [1.0])


@record
class Trend:
    damped: bool = static()
    name, size, benign = "trend", 2, True

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return dict.fromkeys(["level_var", "slope_var", "slope_damping"][: 2 + self.damped], ())

    def constraints(self, scale: Scale) -> list[Any]:
        slope = scale.variance(0.3, (400 / scale.span**2) / scale.span**2)
        damping = [scale.between(0.9, 0.5, 1.0)] if self.damped else []
        return [*Level().constraints(scale), slope, *damping]

    def matrices(self, level_var: Any, slope_var: Any, damping: Any = 1.0) -> Matrices:
        return Matrices([[1.0, 1.0], [0.0, damping]], [level_var, slope_var], [1.0, 0.0])


@record
class Seasonal:
    period: int = static()
    name, benign = "seasonal", True

    @property
    def size(self) -> int:
        return self.period - 1

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {"seasonal_var": ()}

    def constraints(self, scale: Scale) -> list[Any]:
        return [scale.variance(0.5, 2 * self.period / scale.span**2)]

    def matrices(self, var: Any) -> Matrices:
        size = self.size
        return Matrices(companion([-1.0] * size), first(var, size), first(1.0, size))


@record
class Fourier:
    period: float = static()
    harmonics: int = static()
    name, benign = "fourier", False

    @property
    def size(self) -> int:
        # A wave of period two only alternates, so its second state could never be seen.
        return 2 * self.harmonics - (2 * self.harmonics == self.period)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {"fourier_var": ()}

    def constraints(self, scale: Scale) -> list[Any]:
        return [scale.variance(0.3 / self.harmonics**2, 4 / scale.span**2)]

    def matrices(self, var: Any) -> Matrices:
        angles = 2 * np.pi * np.arange(1, self.harmonics + 1) / self.period
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        waves = np.where(np.abs(waves) < 1e-15, 0.0, waves).tolist()
        whole = block_diagonal([_rotation(*wave) for wave in waves])
        transition = [row[: self.size] for row in whole[: self.size]]
        return Matrices(transition, [var] * self.size, ([1.0, 0.0] * self.harmonics)[: self.size])


@record
class Cycle:
    shortest: float = static()
    longest: float | None = static()
    damped: bool = static()
    name, size, benign = "cycle", 2, False

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return dict.fromkeys(["cycle_var", "cycle_period", "cycle_damping"][: 2 + self.damped], ())

    def constraints(self, scale: Scale) -> list[Any]:
        # With a flat prior the likelihood grows without bound as the second state fades from
        # view: towards a period of two or infinity, or a damping of zero.
        low = jnp.full_like(scale.span, self.shortest)
        high = jnp.maximum(scale.span / 2, 2 * low)
        high = high if self.longest is None else jnp.full_like(low, self.longest)
        damping = [scale.between(0.9, 0.5, 1.0)] if self.damped else []
        period = Period(jnp.sqrt(low * high), low, high)
        return [scale.variance(1.0, 1 / scale.span), period, *damping]

    def starts(self, scale: Scale) -> list[dict[str, Array]]:
        """A steady wave at each period that stands out from its neighbours in the periodogram."""
        var, period, *_ = self.constraints(scale)
        power = starts.periodogram(starts.residuals(scale, [1], constant=True)[0])
        power = starts.above_background(power, scale.span)
        periods = 1 / starts.peaks(power, _PEAKS, 1 / period.high, 1 / period.low)
        found = {"cycle_period": periods, "cycle_var": jnp.full_like(periods, var.knee / 10)}
        damping = jnp.full_like(periods, 1 - 0.5 / scale.span)
        return [found | ({"cycle_damping": damping} if self.damped else {})]

    def matrices(self, var: Any, period: Any, damping: Any = 1.0) -> Matrices:
        xp = jnp if is_traced(period) else np
        angle = 2 * math.pi / period
        turn = _rotation(damping * xp.cos(angle), damping * xp.sin(angle))
        return Matrices(turn, [var, var], [1.0, 0.0])


@record
class Autoregression:
    size: int = static()
    name, benign = "autoregression", True

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {"autoregression_var": (), "autoregression_coefficients": (self.size,)}

    def constraints(self, scale: Scale) -> list[Any]:
        start = jnp.asarray(first(0.5, self.size), scale.var.dtype)
        return [scale.variance(1.0, 0.02), Autoregressive(start)]

    def matrices(self, var: Any, coefficients: Any) -> Matrices:
        prior = stationary_cov(list(coefficients), var, self.size)
        noise, observation = first(var, self.size), first(1.0, self.size)
        return Matrices(companion(list(coefficients)), noise, observation, prior)


@record
class Regression:
    features: Float[Array, "rows k"]
    drifting: bool = static()
    name, benign = "regression", False

    @property
    def size(self) -> int:
        return self.features.shape[-1]

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {"regression_var": (self.size,)} if self.drifting else {}

    def constraints(self, scale: Scale) -> list[Any]:
        if not self.drifting:
            return []
        power = jnp.sum(jnp.square(self.features), axis=0).astype(scale.var.dtype) / scale.rows
        power = la.where(power > 0, power, 1.0)
        return [scale.variance(0.5 / power, 10 / scale.span**2 / power)]

    def matrices(self, var: Any = None) -> Matrices:
        noise = [0.0] * self.size if var is None else list(var)
        return Matrices(np.eye(self.size).tolist(), noise, self.features)
