"""Constrained parameters, as smooth maps from coordinates that an optimiser may move freely.

Where a boundary is a legal value, the map reaches it at a finite coordinate and turns back
there. A maximum on the boundary is then an ordinary one, with a zero gradient.
"""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._inputs import check_finite, require
from .._pytree import record
from .bfgs import clipped

# A variance is logarithmic in its coordinate down to this fraction of its start, then quadratic.
KNEE = 0.01
_MIN_SHARE_OF_KNEE = 1e-4  # The least variance of which a `Reciprocal` is taken.
# A step of one should not jump over the narrow peaks that a likelihood has in a period, nor cross
# much of a moving average's range.
_PERIOD_STRETCH, _MOVING_AVERAGE_STRETCH = 8, 2


@record
class Constraint(abc.ABC):
    """A parameter with its `start`, and the map between its values and its coordinates."""

    start: Array

    @abc.abstractmethod
    def encode(self, value: Array) -> Array: ...

    @abc.abstractmethod
    def decode(self, x: Array) -> Array: ...

    def vary(self, u: Array) -> Array:
        """Another plausible value, from a number between 0 and 1 for each coordinate."""
        return self.start


@record
class Free(Constraint):
    """value = start + unit x, where the unit is the size of the start."""

    def encode(self, value: Array) -> Array:
        return (value - self.start) / self._unit()

    def decode(self, x: Array) -> Array:
        return self.start + self._unit() * x

    def _unit(self) -> Array:
        size = jnp.max(jnp.abs(self.start), initial=0)
        return jnp.where(size > 0, size, 1.0)


@record
class Centred(Constraint):
    """value = start + unit x, for a unit that is known. Where that is zero, the value is held."""

    unit: Array

    def encode(self, value: Array) -> Array:
        return (value - self.start) / jnp.where(self.unit == 0, 1.0, self.unit)

    def decode(self, x: Array) -> Array:
        return self.start + self.unit * x


@record
class Logarithmic(Constraint):
    """value = start exp x, which is likely, but not bound, to lie between low and high."""

    low: Array
    high: Array

    def encode(self, value: Array) -> Array:
        return jnp.log(value / self.start)

    def decode(self, x: Array) -> Array:
        return self.start * jnp.exp(x)

    def vary(self, u: Array) -> Array:
        return self.low * (self.high / self.low) ** u


@record
class Positive(Constraint):
    """value = knee sinh² x."""

    knee: Array

    def encode(self, value: Array) -> Array:
        return jnp.arcsinh(jnp.sqrt(value / jnp.where(self.knee == 0, 1.0, self.knee)))

    def decode(self, x: Array) -> Array:
        grown = jnp.expm1(2 * jnp.abs(x))  # This is one function to compile, and sinh is three.
        return self.knee / 4 * grown * (grown / (grown + 1))

    def vary(self, u: Array) -> Array:
        return self.start * (self.knee / jnp.where(self.start == 0, 1.0, self.start)) ** (1.2 * u)


@record
class Reciprocal(Constraint):
    """1 / value is `Positive`, so that a value without bound is an ordinary maximum too."""

    knee: Array

    def encode(self, value: Array) -> Array:
        return self._positive().encode(jnp.maximum(1 / value - _MIN_SHARE_OF_KNEE * self.knee, 0))

    def decode(self, x: Array) -> Array:
        return 1 / (self._positive().decode(x) + _MIN_SHARE_OF_KNEE * self.knee)

    def vary(self, u: Array) -> Array:
        return 1 / self._positive().vary(u)

    def _positive(self) -> Positive:
        return Positive(1 / self.start, self.knee)


@record
class Covariance(Constraint):
    """value = L Lᵀ, where each row of the triangle L is stretched as a `Positive` is."""

    start: Float[Array, "n n"]
    knee: Float[Array, " n"]

    def encode(self, value: Array) -> Array:
        unit = jnp.sqrt(jnp.where(self.knee == 0, 1.0, self.knee))
        root = la.cholesky(value / jnp.outer(unit, unit))
        length = _row_lengths(root)
        return (root * jnp.arcsinh(length) / length)[np.tril_indices(len(root))]

    def decode(self, x: Array) -> Array:
        rows = jnp.zeros_like(self.start).at[np.tril_indices(len(self.knee))].set(x)
        rows = jnp.where(self.knee[None, :] == 0, 0.0, rows)
        length = _row_lengths(rows)
        root = rows * (jnp.sinh(length) / length) * jnp.sqrt(self.knee)[:, None]
        return jnp.sum(root[:, None, :] * root[None, :, :], axis=-1)

    def vary(self, u: Array) -> Array:
        shrink = KNEE ** (0.6 * u[: len(self.knee)])
        return self.start * jnp.outer(shrink, shrink)


@record
class Bounded(Constraint):
    """value = low + (high - low) sin²(x / 2)."""

    low: Array
    high: Array

    def encode(self, value: Array) -> Array:
        # A start on a bound would have no gradient to leave by.
        share = clipped((value - self.low) / (self.high - self.low), 1e-4, 1 - 1e-4)
        return 2 * jnp.arcsin(jnp.sqrt(share))

    def decode(self, x: Array) -> Array:
        return self.low * jnp.cos(x / 2) ** 2 + self.high * jnp.sin(x / 2) ** 2

    def vary(self, u: Array) -> Array:
        return self.low + (self.high - self.low) * u


@record
class Period(Constraint):
    """A value between positive bounds, whose logarithm is `Bounded`."""

    low: Array
    high: Array

    def encode(self, value: Array) -> Array:
        return self._logarithm().encode(jnp.log(value)) * _PERIOD_STRETCH

    def decode(self, x: Array) -> Array:
        return jnp.exp(self._logarithm().decode(x / _PERIOD_STRETCH))

    def vary(self, u: Array) -> Array:
        return jnp.exp(self._logarithm().vary(u))

    def _logarithm(self) -> Bounded:
        return Bounded(jnp.log(self.start), jnp.log(self.low), jnp.log(self.high))


@record
class Autoregressive(Constraint):
    """Coefficients whose partial autocorrelations are tanh x (Durbin and Levinson)."""

    def encode(self, value: Array) -> Array:
        return jnp.arctanh(jnp.stack(partial_correlations(value))).reshape(value.shape)

    def decode(self, x: Array) -> Array:
        return from_partial_correlations(jnp.tanh(x).reshape(-1)).reshape(x.shape)

    def vary(self, u: Array) -> Array:
        lags = np.arange(1, u.size + 1, dtype=u.dtype).reshape(u.shape)
        return self.decode((4 * u - 2) / lags)


@record
class Invertible(Constraint):
    """The θ of a moving average, where the partial autocorrelations of -θ are x, folded at ±1.

    A root and its reciprocal give the same process, so the likelihood is level where a root lies
    on the unit circle, and often peaks there. A plain reflection keeps that peak's curvature,
    which a map that flattens towards ±1 would lose.
    """

    def encode(self, value: Array) -> Array:
        return jnp.stack(partial_correlations(-value, most=0.999)) * _MOVING_AVERAGE_STRETCH

    def decode(self, x: Array) -> Array:
        x = x / _MOVING_AVERAGE_STRETCH
        turns = jnp.round(x / 2)
        return -from_partial_correlations((x - 2 * turns) * (1 - 2 * (turns % 2)))

    def vary(self, u: Array) -> Array:
        return -Autoregressive(self.start).vary(u)


@record
class Stable(Constraint):
    """F = X L⁻¹ with L Lᵀ = I + X Xᵀ, which is then the stationary covariance for unit noise."""

    start: Float[Array, "n n"]

    def encode(self, value: Array) -> Array:
        size = len(value)
        eye = jnp.eye(size, dtype=value.dtype)
        cov = jnp.linalg.solve(jnp.kron(eye, eye) - jnp.kron(value, value), eye.reshape(-1))
        return jnp.matmul(value, la.cholesky(cov.reshape(size, size)), precision="highest")

    def decode(self, x: Array) -> Array:
        cov = jnp.eye(len(x), dtype=x.dtype) + jnp.matmul(x, x.T, precision="highest")
        return jax.lax.linalg.triangular_solve(la.cholesky(cov), x, lower=True)


@record
class Probabilities(Constraint):
    """Rows that sum to one. Each entry in turn takes sin² x of what the earlier ones have left.

    The largest entry of a row's start goes last, and takes the rest. One that starts at zero stays.
    """

    @property
    def free(self) -> Array:
        """The entries that have a coordinate."""
        return (self.start > 0) & ~self._is_last()

    def encode(self, value: Array) -> Array:
        own = jnp.where(self.free, value, 0.0)
        left = 1 - (jnp.cumsum(own, axis=-1) - own)
        return jnp.arcsin(jnp.sqrt(clipped(own * la.inverse_where(left > 0, left), 1e-6, 1 - 1e-6)))

    def decode(self, x: Array) -> Array:
        x = jnp.where(self.free, x, 0.0)
        left = jnp.cumprod(jnp.cos(x) ** 2, axis=-1)
        before = jnp.concatenate([jnp.ones_like(left[..., :1]), left[..., :-1]], axis=-1)
        return jnp.where(self._is_last(), left[..., -1:], before * jnp.sin(x) ** 2)

    def vary(self, u: Array) -> Array:
        others = jnp.where(self.free, 0.5 * 0.02**u / jnp.shape(u)[-1], 0.0)
        return jnp.where(self._is_last(), 1 - jnp.sum(others, axis=-1, keepdims=True), others)

    def _is_last(self) -> Array:
        return jax.nn.one_hot(jnp.argmax(self.start, axis=-1), self.start.shape[-1], dtype=bool)


def _row_lengths(matrix: Array) -> Array:
    squares = jnp.sum(matrix**2, axis=1, keepdims=True)
    return jnp.sqrt(jnp.maximum(squares, jnp.finfo(matrix.dtype).eps ** 2))


def partial_correlations(coefficients: Any, most: float | None = None) -> list[Any]:
    """An autoregression's partial autocorrelations from lag one up, clipped at ±`most` if given."""
    rest, found = coefficients.reshape(-1), []
    while len(rest):
        rest, last = rest[:-1], rest[-1]
        last = last if most is None else clipped(last, -most, most)
        rest = (rest + last * rest[::-1]) / (1 - last**2)
        found.append(last)
    return found[::-1]


def from_partial_correlations(partials: Array) -> Array:
    """The coefficients of the autoregression with these partial autocorrelations."""
    coefficients = jnp.zeros(0, partials.dtype)
    for last in partials:
        coefficients = jnp.append(coefficients - last * coefficients[::-1], last)
    return coefficients


def variances(start: Any) -> Positive | Covariance:
    """Variances of rank 0 or 1, or a matrix, of which those that start at zero stay so."""
    if start.ndim == 2:
        # A singular start would have no gradient towards a higher rank.
        eased = start * (0.99 + 0.01 * np.eye(len(start), dtype=start.dtype))
        return Covariance(eased, KNEE * start.diagonal())
    return Positive(start, KNEE * start)


def are_probabilities(rows: Any) -> Any:
    """For each row, whether it has no negative entry and sums to one."""
    return (rows >= 0).all(axis=-1) & (abs(rows.sum(axis=-1) - 1) < 1e-4)


def check_probabilities(name: str, rows: Any) -> None:
    """Refuse concrete rows that are not probabilities which sum to one."""
    check_finite(name, rows)
    require(are_probabilities(rows), f"each row of {name} must sum to one, with no negative entry")
