"""ARIMA: φ(B) Φ(Bˢ) (Δ y - μ) = θ(B) Θ(Bˢ) ε, where Δ is a product of differences."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .._inputs import as_array, is_traced
from .._optimiser.constraints import (
    Autoregressive,
    Centred,
    Constraint,
    Invertible,
    from_partial_correlations,
    partial_correlations,
)
from .._optimiser.curvature import invert
from .._pytree import changed, record, static
from . import arima_states, starts
from .autoregression import check_stationary
from .component import Component, Matrices, Number, Parameter, Traits, Values, variance
from .polynomials import negative, times
from .scale import Scale

_POLYNOMIALS = "arima_ar", "arima_ma", "arima_seasonal_ar", "arima_seasonal_ma"
# A fit looks for a narrow notch in the spectrum at so many frequencies.
_NOTCHES = 12

Factors = tuple[list[Number], list[Number]]
"""A factor of φ and one of θ, each as the coefficients of a polynomial."""


@record
class Arima(Component):
    orders: tuple[int, int, int, int] = static()  # These are p, q, P and Q.
    period: int = static()
    differences: tuple[int, ...] = static()  # Each is given by its lag.
    constant: bool = static()
    noise: bool = static()  # Whether a sum with it learns an observation_var.
    # For each of the four polynomials, the lags that it has, if it lacks some.
    lags: tuple[tuple[int, ...] | None, ...] = static(default=(None,) * 4)
    # Whether it has the fewer states that a fit uses, in place of the past values of y.
    compact: bool = static(default=False)
    name = "arima"

    @property
    def size(self) -> int:
        return self._memory + self.constant + sum(self.differences)

    @property
    def _memory(self) -> int:
        p, q, P, Q = self.orders
        spared = sum(self.differences) if self.compact else 0
        return max(p + self.period * P, q + self.period * Q + 1 - spared)

    @property
    def traits(self) -> Traits:
        return Traits(
            prior="flat" if self.compact else "other",
            conditioning="good",
            constant_dynamics=self.compact,
            homogeneous=True,
            absorbs_constant=bool(self.differences),
            wants_noise=self.noise,
            starts_suffice=not any(self.lags),
        )

    def parameters(self) -> dict[str, Parameter]:
        found = {"arima_var": variance()}
        for name, lags in self._lags().items():
            if name.endswith("ar"):
                found[name] = Parameter((len(lags),), check=functools.partial(_check_ar, lags))
            else:
                found[name] = Parameter((len(lags),), driven_by="arima_var")
        if self.constant:
            found["arima_constant"] = Parameter(unit_power=1, is_location=not self.differences)
        return found

    def constraints(self, scale: Scale) -> dict[str, Constraint]:
        found: dict[str, Constraint] = {"arima_var": scale.variance(most=1.0, least=0.02)}
        for name, lags in self._lags().items():
            zeros = jnp.zeros(len(lags), scale.var.dtype)
            if lags == tuple(range(lags[0], lags[-1] + 1, lags[0])):
                found[name] = Autoregressive(zeros) if name.endswith("ar") else Invertible(zeros)
            else:
                # With uneven lags, no smooth map gives just the stationary coefficients. So they
                # are left free, and the fit turns back from the NaN that others give.
                found[name] = Centred(zeros, unit=zeros + 0.25)
        if self.constant:
            left, mean = starts.residuals(scale, self.differences, constant=True)
            power = starts.autocovariances(left, [0])[0]
            sd = jnp.sqrt(scale.var * la.where(power > 0, power, 1.0))
            found["arima_constant"] = Centred(mean * jnp.sqrt(scale.var), unit=sd)
        return found

    def starts(self, scale: Scale) -> list[dict[str, Array]]:
        """Hannan and Rissanen's estimates, and lower orders times factors that nearly cancel.

        Such factors make a peak or a notch in the spectrum, and most local maxima are of that kind.
        """
        if not any(self.orders):
            return []
        if any(self.lags):
            return self._starts_for_some_lags(scale)
        p, q, P, Q = self.orders
        left, _ = starts.residuals(scale, self.differences, self.constant)
        longest = max(2 * (p + q), min(10, self.period - 2) if P + Q else 10)
        near = starts.autocovariances(left, range(longest + 1))
        far = starts.autocovariances(left, [self.period * i for i in range(2 * (P + Q) + 2)])
        ordinary, seasonal = _estimates(near, p, q), _estimates(far, P, Q)
        factors = [_root(-1, 0.8, 0.98)] if min(p, q) else []
        if min(p, q) == 1:
            factors.append(_root(1, 0.7, 0.98))
        if min(p, q) > 1:
            loudest = starts.peaks(starts.periodogram(left), 1, low=0.0, high=0.5)[0]
            factors += [_roots(jnp.cos(2 * np.pi * loudest), 0.97, 0.85), _roots(0.97, 0.6, 0.85)]
        found = [_estimates(near, p, q, x) + seasonal for x in factors]
        if min(P, Q):
            found.append(ordinary + _estimates(far, P, Q, _root(1, 0.98, 0.8)))
        # A pure moving average may have a second peak where it nearly undoes a difference.
        rivals = [[ordinary], [seasonal]]
        if self.differences and q and not p:
            rivals[0].append(_estimates(near, p, q, ([1.0], [1.0, -0.95])))
        if self.period in self.differences and Q and not P:
            rivals[1] += [_estimates(far, P, Q, ([1.0], [1.0, -x])) for x in (0.7, 0.95)]
        pairs = [a + b for a, b in itertools.product(*rivals)]
        groups = [list(map(jnp.stack, zip(*pairs, strict=True)))]
        groups += [[x[None] for x in each] for each in found]
        if min(p, q) > 1:
            angles = np.pi * (np.arange(_NOTCHES, dtype=left.dtype) + 0.5) / _NOTCHES
            notches = jax.vmap(lambda x: _estimates(near, p, q, _roots(x, 0.85, 0.98)) + seasonal)
            groups.append(list(notches(np.cos(angles))))
        named = (zip(_POLYNOMIALS, group, strict=True) for group in groups)
        return [{name: x for name, x in each if x.size} for each in named]

    def matrices(self, values: Values) -> Matrices:
        lags = self._lags()
        ar, ma, seasonal_ar, seasonal_ma = (
            _at_every_lag(lags[name], values[name]) if name in lags else [] for name in _POLYNOMIALS
        )
        factors = ([1.0, *[0.0] * (lag - 1), -1.0] for lag in self.differences)
        process = arima_states.Integrated(
            ar=[negative(x) for x in self._product(*(map(negative, x) for x in (ar, seasonal_ar)))],
            ma=[1.0, *self._product(ma, seasonal_ma)],
            past=[negative(x) for x in functools.reduce(times, factors, [1.0])[1:]],
            var=values["arima_var"],
            constant=[values["arima_constant"]] if self.constant else [],
        )
        states = arima_states.compact if self.compact else arima_states.with_past_values
        return states(process, self._memory)

    def smallest(self) -> "Arima":
        return changed(self, compact=bool(self.differences))

    def _lags(self) -> dict[str, tuple[int, ...]]:
        """Those of each polynomial that has any."""
        each = zip(_POLYNOMIALS, self.orders, self.lags, strict=True)
        return {name: lags or tuple(range(1, order + 1)) for name, order, lags in each if order}

    def _starts_for_some_lags(self, scale: Scale) -> list[dict[str, Array]]:
        """Yule and Walker's estimate of φ, and fractions of it in case it is not stationary."""
        if not (lags := self._lags().get("arima_ar")):
            return []
        left, _ = starts.residuals(scale, self.differences, self.constant)
        covariances = starts.autocovariances(left, range(lags[-1] + 1))
        past = covariances[abs(np.subtract.outer(lags, lags))]
        weights = jnp.sum(
            invert(past, least_share=1e-6) * covariances[np.array(lags)][None], axis=1
        )
        return [{"arima_ar": la.outer(np.array([1, 0.9, 0.5, 0], left.dtype), weights)}]

    def _product(self, ordinary: Any, seasonal: Any) -> list[Number]:
        """(1 + a₁ B + …)(1 + A₁ Bˢ + …), without its leading one."""
        spread = [x for last in seasonal for x in [*[0.0] * (self.period - 1), last]]
        return times([1.0, *ordinary], [1.0, *spread])[1:]


def _at_every_lag(lags: tuple[int, ...], coefficients: Any) -> list[Number]:
    given = dict(zip(lags, coefficients, strict=True))
    return [given.get(lag, 0.0) for lag in range(1, lags[-1] + 1)]


def _check_ar(lags: tuple[int, ...], name: str, coefficients: Any) -> None:
    if not is_traced(coefficients):
        check_stationary(name, np.array(_at_every_lag(lags, np.atleast_1d(coefficients))))


def _root(sign: int, ar: float, ma: float) -> Factors:
    """Factors of φ and θ, whose reciprocal roots have one sign and these sizes."""
    return [1.0, -sign * ar], [1.0, -sign * ma]


def _roots(cos: Any, ar: float, ma: float) -> Factors:
    """The same with a pair of complex roots, at one angle."""
    return [1.0, -2 * ar * cos, ar**2], [1.0, -2 * ma * cos, ma**2]


def _estimates(
    covariances: Array, p: int, q: int, factors: Factors = ([1.0], [1.0])
) -> tuple[Array, Array]:
    """A stationary φ and an invertible θ that have these factors."""
    ar, ma = starts.hannan_rissanen(covariances, p + 1 - len(factors[0]), q + 1 - len(factors[1]))

    def whole(coefficients: Array, factor: list[Number]) -> Array:
        if len(coefficients):
            partials = jnp.stack(partial_correlations(coefficients, most=0.98))
            coefficients = from_partial_correlations(partials)
        return as_array("start", times([1.0, *-coefficients], factor)[1:], covariances.dtype)

    return -whole(ar, factors[0]), whole(-ma, factors[1])
