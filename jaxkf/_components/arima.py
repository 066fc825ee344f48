"""ARIMA: φ(B) Φ(Bˢ) (Δ y - μ) = θ(B) Θ(Bˢ) ε, where Δ is a product of differences.

There are two sets of states for it. In both, the first states are the recent values of an
autoregression z with φ(B) z = ε, and are stationary. Then come μ, if there is one, and a flat state
for each degree of Δ.
"""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._inputs import as_array, is_traced
from .._optimiser.constraints import Autoregressive, Centred, Constraint, Invertible
from .._optimiser.curvature import invert
from .._pytree import changed, record, static
from . import starts
from .autoregression import check_stationary, stationary_cov
from .component import Component, Matrices, Parameter, Scale, Traits, Values, variance
from .lists import Number, block_diagonal, companion, diagonal, is_exactly, then_zeros, with_pattern

_POLYNOMIALS = "arima_ar", "arima_ma", "arima_seasonal_ar", "arima_seasonal_ma"
_NOTCH_FREQUENCIES = 12  # A fit looks for a narrow notch in the spectrum at each.

Polynomial = list[Number]  # The coefficients of 1, B, B² and so on.
Factors = tuple[Polynomial, Polynomial]  # A factor of φ, and one of θ.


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
        """How many recent values of z are states."""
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
            sd = jnp.sqrt(scale.var * jnp.where(power > 0, power, 1.0))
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
            middles = np.arange(_NOTCH_FREQUENCIES, dtype=left.dtype) + 0.5
            angles = np.pi * middles / _NOTCH_FREQUENCIES
            notches = jax.vmap(lambda x: _estimates(near, p, q, _roots(x, 0.85, 0.98)) + seasonal)
            groups.append(list(notches(np.cos(angles))))
        named = (zip(_POLYNOMIALS, group, strict=True) for group in groups)
        return [{name: x for name, x in each if x.size} for each in named]

    def matrices(self, values: Values) -> Matrices:
        var, memory = values["arima_var"], self._memory
        factors: dict[str, Polynomial] = {name: [1.0] for name in _POLYNOMIALS}
        for name, own in self._lags().items():
            steps = [lag * self.period for lag in own] if "seasonal" in name else own
            coefficients = -values[name] if name.endswith("ar") else values[name]
            factors[name] = _polynomial(steps, coefficients)
        ar = _weights(_times(factors["arima_ar"], factors["arima_seasonal_ar"]))
        ma = _times(factors["arima_ma"], factors["arima_seasonal_ma"])
        differences = (_polynomial([lag], [-1.0]) for lag in self.differences)
        past = _weights(functools.reduce(_times, differences, [1.0]))

        constant = [values["arima_constant"]] if self.constant else []
        others = diagonal([0.0] * self.constant + [math.inf] * len(past))
        states = self._compact_states if self.compact else self._with_past_values
        return states(ar, ma, past, var)._replace(
            prior_cov=block_diagonal([stationary_cov(ar, var, memory), others]),
            prior_mean=then_zeros([0.0] * memory + constant, self.size),
        )

    def _with_past_values(self, ar: Any, ma: Polynomial, past: Any, var: Number) -> Matrices:
        """Δ y = μ + θ(B) z, and the flat states are the values of y that Δ needs.

        `ar` and `past` are the `_weights` of φ and Δ, and `ma` is θ. They include the season's.
        """
        ones, memory = [1.0] * self.constant, self._memory
        F = block_diagonal([companion(then_zeros(ar, memory)), diagonal(ones), companion(past)])
        h = then_zeros(ma, memory) + ones + past
        if past:
            F[-len(past)] = h
        return Matrices(F, then_zeros([var], self.size), h)

    def _compact_states(self, ar: Any, ma: Polynomial, past: Any, var: Number) -> Matrices:
        """The same with d fewer values of z, for Δ of degree d. The airline model needs 14, not 27.

        Divide θ = φ ψ + Bᵈ ρ, where ψ has d terms. Then Δ y = μ + ψ(B) ε + Bᵈ ρ(B) z. Flat state j
        is all that is known so far of the right side of y = past(B) y + Δ y, for j steps ahead.
        Each step moves those up by one, and adds `past` times this y and ψ times the new noise.
        The last starts as μ + ρ(B) z.
        """
        ones, memory, finite = [1.0] * self.constant, self._memory, self._memory + self.constant
        psi, rho = [], then_zeros(ma, len(past) + memory)
        for _ in past:
            psi.append(rho[0])
            pairs = itertools.zip_longest(rho[1:], ar, fillvalue=0.0)
            rho = [_plus_product(x, psi[-1], weight) for x, weight in pairs]

        flat = np.transpose(companion(past)).tolist()
        F = block_diagonal([companion(then_zeros(ar, memory)), diagonal(ones), flat])
        F[-1][:finite] = rho + ones
        Q = _one_shock(var, response=then_zeros([1.0] if memory else [], finite) + psi)
        # The flat states are these sums of the past values of y.
        basis = tuple(tuple(then_zeros(past[j:], len(past))) for j in range(len(past)))
        return Matrices(F, Q, then_zeros([0.0] * finite + [1.0], self.size), flat_basis=basis)

    def smallest(self) -> "Arima":
        return changed(self, compact=bool(self.differences))

    def _lags(self) -> dict[str, tuple[int, ...]]:
        """The lags of each polynomial that has any."""
        each = zip(_POLYNOMIALS, self.orders, self.lags, strict=True)
        return {name: lags or tuple(range(1, order + 1)) for name, order, lags in each if order}

    def _starts_for_some_lags(self, scale: Scale) -> list[dict[str, Array]]:
        """Yule and Walker's estimate of φ, and fractions of it in case it is not stationary."""
        if not (lags := self._lags().get("arima_ar")):
            return []
        left, _ = starts.residuals(scale, self.differences, self.constant)
        covariances = starts.autocovariances(left, range(lags[-1] + 1))
        inverse = invert(covariances[abs(np.subtract.outer(lags, lags))], least_share=1e-6)
        weights = jnp.sum(inverse * covariances[np.array(lags)][None], axis=1)
        return [{"arima_ar": jnp.outer(np.array([1, 0.9, 0.5, 0], left.dtype), weights)}]


def _check_ar(lags: tuple[int, ...], name: str, coefficients: Any) -> None:
    if not is_traced(coefficients):
        check_stationary(name, np.array(_polynomial(lags, coefficients)[1:]))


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

    def whole(coefficients: Array, factor: Polynomial) -> Array:
        polynomial = _times([1.0, *-starts.made_stationary(coefficients)], factor)
        return as_array("start", polynomial[1:], covariances.dtype)

    return -whole(ar, factors[0]), whole(-ma, factors[1])


def _one_shock(var: Number, response: list[Number]) -> Any:
    """The covariance of states that all respond to one noise."""
    if is_exactly(var, 0):
        return [0.0] * len(response)
    column = as_array("response", response, var.dtype)
    moved = [not is_exactly(x, 0) for x in response]
    known = np.where(np.outer(moved, moved), np.nan, 0.0)
    return with_pattern(var * column[:, None] * column[None], known)


def _polynomial(lags: Iterable[int], coefficients: Any) -> Polynomial:
    """The one that starts with a one, and has these coefficients at these lags."""
    given = {0: 1.0} | dict(zip(lags, coefficients, strict=True))
    return [given.get(lag, 0.0) for lag in range(max(given) + 1)]


def _weights(polynomial: Polynomial) -> list[Number]:
    """The weights w of the past, for a polynomial 1 - w₁ B - w₂ B² - …"""
    return [x if is_exactly(x, 0) else -x for x in polynomial[1:]]


def _times(a: Polynomial, b: Polynomial) -> Polynomial:
    product: Polynomial = [0.0] * (len(a) + len(b) - 1)
    for (i, x), (j, y) in itertools.product(enumerate(a), enumerate(b)):
        product[i + j] = _plus_product(product[i + j], x, y)
    return product


def _plus_product(total: Number, x: Number, y: Number) -> Number:
    """total + x y, in which Python's zeros and ones cost no arithmetic."""
    if is_exactly(x, 0) or is_exactly(y, 0):
        return total
    term = y if is_exactly(x, 1) else x if is_exactly(y, 1) else x * y
    return term if is_exactly(total, 0) else total + term
