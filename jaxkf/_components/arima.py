"""ARIMA: φ(B) Φ(Bˢ) (Δ y - μ) = θ(B) Θ(Bˢ) ε, where Δ is a product of differences.

There are two sets of states for it. In both, the first states are the recent values of an
autoregression z with φ(B) z = ε, and are stationary. Then come μ, if there is one, and a flat state
for each degree of Δ.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .._inputs import as_array, is_traced
from .._optimiser.constraints import Autoregressive, Centred, Constraint, Invertible
from .._optimiser.curvature import invert
from .._pytree import changed, record, static
from . import starts
from .autoregression import check_stationary, stationary_cov
from .component import Component, Matrices, Parameter, Scale, Traits, Values, variance
from .lists import Number, Rows, block_diagonal, companion, is_exactly, then_zeros, with_pattern

_POLYNOMIALS = "arima_ar", "arima_ma", "arima_seasonal_ar", "arima_seasonal_ma"
_NOTCH_FREQUENCIES = 12  # A fit looks for a narrow notch in the spectrum at each.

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
        lags = self._lags()
        ar, ma, seasonal_ar, seasonal_ma = (
            _at_every_lag(lags[name], values[name]) if name in lags else [] for name in _POLYNOMIALS
        )
        factors = ([1.0, *[0.0] * (lag - 1), -1.0] for lag in self.differences)
        phi = self._product(map(_negative, ar), map(_negative, seasonal_ar))
        process = Integrated(
            ar=[_negative(x) for x in phi],
            ma=[1.0, *self._product(ma, seasonal_ma)],
            past=[_negative(x) for x in functools.reduce(_times, factors, [1.0])[1:]],
            var=values["arima_var"],
            constant=[values["arima_constant"]] if self.constant else [],
        )
        states = _compact_states if self.compact else _with_past_values
        return states(process, self._memory)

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

    def _product(self, ordinary: Any, seasonal: Any) -> list[Number]:
        """(1 + a₁ B + …)(1 + A₁ Bˢ + …), without its leading one."""
        spread = [x for last in seasonal for x in [*[0.0] * (self.period - 1), last]]
        return _times([1.0, *ordinary], [1.0, *spread])[1:]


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
        polynomial = _times([1.0, *-starts.made_stationary(coefficients)], factor)
        return as_array("start", polynomial[1:], covariances.dtype)

    return -whole(ar, factors[0]), whole(-ma, factors[1])


class Integrated(NamedTuple):
    """The process, with its seasonal polynomials multiplied out."""

    ar: list[Number]  # These are the weights of the past, so φ(B) = 1 - ar[0] B - …
    ma: list[Number]  # θ itself, which starts with a one.
    past: list[Number]  # Δ, in the manner of `ar`.
    var: Number
    constant: list[Number]  # It holds μ, or nothing.


def _with_past_values(process: Integrated, memory: int) -> Matrices:
    """Δ y = μ + θ(B) z, and the flat states are the values of y that Δ needs."""
    ar, ma, past, var, constant = process
    observation = then_zeros(ma, memory) + [1.0] * len(constant) + past
    transition = _blocks(process, memory, companion(past) if past else [])
    if past:
        transition[-len(past)] = observation
    return _with_prior(process, memory, transition, then_zeros([var], len(transition)), observation)


def _compact_states(process: Integrated, memory: int) -> Matrices:
    """The same with d fewer values of z, for Δ of degree d. The airline model needs 14, not 27.

    Divide θ = φ ψ + Bᵈ ρ, where ψ has d terms. Then Δ y = μ + ψ(B) ε + Bᵈ ρ(B) z. Flat state j is
    all that is known so far of the right side of y = past(B) y + Δ y, for j steps ahead. Each step
    moves those up by one, and adds `past` times this y and ψ times the new noise. The last starts
    as μ + ρ(B) z.
    """
    ar, ma, past, var, constant = process
    psi, rho = [], then_zeros(ma, len(past) + memory)
    for _ in past:
        psi.append(rho[0])
        rho = _plus(rho[1:], _times(rho[:1], ar))

    finite = memory + len(constant)
    transition = _blocks(process, memory, np.transpose(companion(past)).tolist())
    transition[-1][:finite] = rho + [1.0] * len(constant)
    response = then_zeros([1.0] if memory else [], finite) + psi
    Q = _one_shock(var, response)
    observation = then_zeros([0.0] * finite + [1.0], len(transition))
    # The flat states are these sums of the past values of y.
    basis = tuple(tuple(then_zeros(past[j:], len(past))) for j in range(len(past)))
    return _with_prior(process, memory, transition, Q, observation)._replace(flat_basis=basis)


def _one_shock(var: Number, response: list[Number]) -> la.Sparse | list[Number]:
    """The covariance of states that all respond to one noise."""
    if is_exactly(var, 0):
        return [0.0] * len(response)
    column = as_array("response", response, var.dtype)
    moved = [not is_exactly(x, 0) for x in response]
    known = np.where(np.outer(moved, moved), np.nan, 0.0)
    return with_pattern(var * column[:, None] * column[None], known)


def _blocks(process: Integrated, memory: int, flat: Rows) -> Rows:
    """F, but for what the other states add to the flat ones."""
    stationary = companion(then_zeros(process.ar, memory)) if memory else []
    return block_diagonal([stationary, *[[[1.0]]] * len(process.constant), flat])


def _with_prior(
    process: Integrated, memory: int, F: Rows, Q: la.Sparse | list[Number], h: list[Number]
) -> Matrices:
    ar, _, past, var, constant = process
    blocks = [stationary_cov(ar, var, memory), *[[[0.0]]] * len(constant)]
    prior_cov = block_diagonal(blocks + [[[math.inf]]] * len(past))
    return Matrices(F, Q, h, prior_cov, prior_mean=then_zeros([0.0] * memory + constant, len(F)))


# Polynomials as lists of coefficients, in which Python's zeros and ones cost no arithmetic.


def _negative(x: Number) -> Number:
    return x if is_exactly(x, 0) else -x


def _plus(a: list[Number], b: list[Number]) -> list[Number]:
    pairs = itertools.zip_longest(a, b, fillvalue=0.0)
    return [y if is_exactly(x, 0) else x if is_exactly(y, 0) else x + y for x, y in pairs]


def _times(a: list[Number], b: list[Number]) -> list[Number]:
    product: list[Number] = [0.0] * (len(a) + len(b) - 1)
    for i, x in enumerate(a):
        if not is_exactly(x, 0):
            product = _plus(product, [0.0] * i + [_entry_product(x, y) for y in b])
    return product


def _entry_product(x: Number, y: Number) -> Number:
    if is_exactly(y, 0) or is_exactly(x, 1):
        return y
    return x if is_exactly(y, 1) else x * y
