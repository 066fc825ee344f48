"""ARIMA: φ(B) Φ(Bˢ) (Δ y - μ) = θ(B) Θ(Bˢ) ε, where Δ is a product of differences.

The first states are the recent values of an autoregression z with φ(B) Φ(Bˢ) z = ε, and are
stationary. Then Δ y = μ + θ(B) Θ(Bˢ) z. The other states are the values of y that Δ needs, of
which nothing is known at the start.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .._optimiser.constraints import Autoregressive, Centred, Invertible
from .._pytree import record, static
from . import starts
from .blocks import Matrices, block_diagonal, companion, first, stationary_cov
from .scale import Scale

_POLYNOMIALS = "arima_ar", "arima_ma", "arima_seasonal_ar", "arima_seasonal_ma"


@record
class Arima:
    orders: tuple[int, int, int, int] = static()  # p, q, P and Q
    period: int = static()
    differences: tuple[int, ...] = static()  # the lag of each
    constant: bool = static()
    noise: bool = static()  # whether a sum with it learns an observation_var
    name, benign = "arima", True

    @property
    def size(self) -> int:
        return self._memory + self.constant + sum(self.differences)

    @property
    def _memory(self) -> int:
        p, q, P, Q = self.orders
        return max(p + self.period * P, q + self.period * Q + 1)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        pairs = zip(_POLYNOMIALS, self.orders, strict=True)
        shapes = {"arima_var": ()} | {name: (order,) for name, order in pairs if order}
        return shapes | ({"arima_constant": ()} if self.constant else {})

    def constraints(self, scale: Scale) -> list[Any]:
        found: list[Any] = [scale.variance(1.0, 0.02)]
        for order, kind in zip(self.orders, [Autoregressive, Invertible] * 2, strict=True):
            found += [kind(jnp.zeros(order, scale.var.dtype))] if order else []
        if self.constant:
            left, mean = starts.residuals(scale, self.differences, True)
            power = starts.autocovariances(left, [0])[0]
            error = 2 * jnp.sqrt(scale.var * la.where(power > 0, power, 1.0) / scale.span)
            found.append(Centred(mean * jnp.sqrt(scale.var), error))
        return found

    def matrices(self, *values: Any) -> Matrices:
        given = dict(zip(self.shapes(), values, strict=True))
        ar, ma, seasonal_ar, seasonal_ma = (list(given.get(name, [])) for name in _POLYNOMIALS)
        ar = [_negative(x) for x in self._product(*(map(_negative, x) for x in (ar, seasonal_ar)))]
        ma = [1.0, *self._product(ma, seasonal_ma)]
        memory, lags, var = self._memory, sum(self.differences), given["arima_var"]
        factors = ([1.0, *[0.0] * (lag - 1), -1.0] for lag in self.differences)
        past = [_negative(x) for x in functools.reduce(_times, factors, [1.0])[1:]]
        constant = [1.0] * self.constant

        observation = _padded(ma, memory) + constant + past
        blocks = [companion(_padded(ar, memory)), *[[constant]] * self.constant]
        transition = block_diagonal(blocks + ([companion(past)] if lags else []))
        if lags:
            transition[-lags] = observation
        prior = [stationary_cov(ar, var, memory), *[[[0.0]]] * self.constant, *[[[np.inf]]] * lags]
        mean = _padded([0.0] * memory + [given.get("arima_constant", 0.0)], self.size)
        return Matrices(transition, first(var, self.size), observation, block_diagonal(prior), mean)

    def _product(self, ordinary: Any, seasonal: Any) -> list[Any]:
        """(1 + a₁ B + …)(1 + A₁ Bˢ + …), without its leading one."""
        spread = [x for last in seasonal for x in [*[0.0] * (self.period - 1), last]]
        return _times([1.0, *ordinary], [1.0, *spread])[1:]


def _is(x: Any, number: float) -> bool:
    return type(x) is float and x == number


def _negative(x: Any) -> Any:
    return x if _is(x, 0) else -x


def _padded(row: list[Any], size: int) -> list[Any]:
    return (row + [0.0] * size)[:size]


def _times(a: list[Any], b: list[Any]) -> list[Any]:
    """The product of two polynomials, in which a zero that is sure stays a Python number."""
    product: list[Any] = [0.0] * (len(a) + len(b) - 1)
    for i, x in enumerate(a):
        for j, y in enumerate(b):
            if not (_is(x, 0) or _is(y, 0)):
                term = y if _is(x, 1) else x if _is(y, 1) else x * y
                product[i + j] = term if _is(product[i + j], 0) else product[i + j] + term
    return product
