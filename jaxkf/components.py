"""Components of a structural time series model (Harvey, 1989), which add up with ``+``.

`jaxkf.fit` learns their parameters, and `observation_var`, the variance of the noise around
their sum. Nothing is known of any state at the start, except that an autoregression, the ARMA
part of `arima` and `matern` are stationary. So the likelihood is that of statsmodels'
``UnobservedComponents`` or ``SARIMAX`` with ``use_exact_diffuse=True``.
"""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from ._components.arima import Arima
from ._components.autoregression import Autoregression, Factors, VectorAutoregression
from ._components.custom import Custom
from ._components.matern import Matern, as_times, unless_rounded
from ._components.structural import Cycle, Fourier, Level, Regression, Seasonal, Trend, as_features
from ._components.sums import Components
from ._inputs import Numbers, as_array, as_count, float_type, require
from ._optimiser.constraints import from_partial_correlations
from ._statespace import LinearModel

__all__ = [
    "Components",
    "arima",
    "autoregression",
    "custom",
    "cycle",
    "factors",
    "fourier",
    "level",
    "matern",
    "regression",
    "seasonal",
    "stationary_coefficients",
    "trend",
    "vector_autoregression",
]

Lags = int | Sequence[int]


def level() -> Components:
    """A random walk: μ' = μ + N(0, `level_var`).

    >>> jaxkf.components.level().names
    ('observation_var', 'level_var')
    """
    return Components._of(Level())


def trend(*, damped: bool = False) -> Components:
    """A level and its slope: μ' = μ + β + N(0, `level_var`), β' = φ β + N(0, `slope_var`).

    φ is one unless `damped`; it is then `slope_damping`, learned between 0.5 and 1.

    >>> jaxkf.components.trend(damped=True).names
    ('observation_var', 'level_var', 'slope_var', 'slope_damping')
    """
    return Components._of(Trend(_flag("damped", damped)))


def seasonal(period: int) -> Components:
    """An effect for each season, of which any `period` in a row sum to N(0, `seasonal_var`).

    It takes ``period - 1`` states. For a long or fractional period, use `fourier`.

    >>> jaxkf.components.seasonal(12).states
    {'seasonal': slice(0, 11, None)}
    """
    require(
        not isinstance(period, float),
        f"period must be a whole number; got {period}. For any other period use fourier",
    )
    return Components._of(Seasonal(as_count("period", period, least=2)))


def fourier(period: float, harmonics: int | None = None) -> Components:
    """A season of any period, as waves of `period`, `period` / 2, ... `period` / `harmonics`.

    Wave j is a pair of states that turns by 2π j / `period` a step, each with noise of variance
    `fourier_var`. By default there are as many waves as the period allows, which is half of it.

    >>> jaxkf.components.fourier(365.25 / 7, harmonics=3).states
    {'fourier': slice(0, 6, None)}
    """
    period = _steps("period", period)
    most = math.floor(period / 2)
    count = most if harmonics is None else as_count("harmonics", harmonics, least=1)
    require(count <= most, f"harmonics must be at most half the period, {most}; got {count}")
    return Components._of(Fourier(period, count))


def cycle(
    shortest: float = 2.5, longest: float | None = None, *, damped: bool = True
) -> Components:
    """A wave of unknown period: two states that turn by 2π / `cycle_period` a step.

    Each is multiplied by `cycle_damping`, learned between 0.5 and 1 if `damped`, and gets noise
    of variance `cycle_var`. The period is learned between `shortest` and `longest` steps; by
    default the series must hold two whole cycles.

    >>> jaxkf.components.cycle(6, 48).names
    ('observation_var', 'cycle_var', 'cycle_period', 'cycle_damping')
    """
    shortest = _steps("shortest", shortest)
    if longest is not None:
        longest = _steps("longest", longest)
        require(shortest < longest, "shortest must be less than longest; or use fix(cycle_period=)")
    return Components._of(Cycle(shortest, longest, _flag("damped", damped)))


def autoregression(order: int = 1) -> Components:
    """A stationary process x(t) = φ₁ x(t-1) + … + φₚ x(t-p) + N(0, `autoregression_var`).

    φ is `autoregression_coefficients`, of length `order`.

    >>> jaxkf.components.autoregression(2).fix(observation_var=0.0).names
    ('autoregression_var', 'autoregression_coefficients')
    """
    return Components._of(Autoregression(as_count("order", order, least=1)))


def arima(
    order: tuple[Lags, int, Lags],
    seasonal: tuple[Lags, int, Lags, int] | None = None,
    *,
    constant: bool = False,
    noise: bool = False,
) -> Components:
    """Box and Jenkins' model: φ(B) Φ(Bˢ) (w - μ) = θ(B) Θ(Bˢ) ε, with w = (1 - B)ᵈ (1 - Bˢ)ᴰ y.

    B steps back once, and ε is N(0, `arima_var`). φ(B) = 1 - φ₁ B - … has the coefficients
    `arima_ar`, and θ(B) = 1 + θ₁ B + … has `arima_ma`; Φ and Θ have `arima_seasonal_ar` and
    `arima_seasonal_ma`. Estimates are stationary and invertible. Add `regression` for SARIMAX.

    Args:
        order: (p, d, q), the degrees of φ, of differencing, and of θ. For p or q, a list such as
            [1, 3, 6] gives only those lags a coefficient; θ may then come out not invertible.
        seasonal: (P, D, Q, s), the same for a season of s steps.
        constant: whether to learn μ, `arima_constant`: the mean of y, or after one difference
            its drift. Otherwise μ is zero.
        noise: whether a sum with this component has an `observation_var` to learn.

    >>> jaxkf.components.arima((0, 1, 1), seasonal=(0, 1, 1, 12)).names
    ('arima_var', 'arima_ma', 'arima_seasonal_ma')
    """
    seasonal = (0, 0, 0, 0) if seasonal is None else seasonal
    (p, d, q), lags = _orders("order", order, "p d q")
    (P, D, Q, period), seasonal_lags = _orders("seasonal", seasonal, "P D Q s")
    require(period >= 2 or P + D + Q == 0, f"s in seasonal must be at least 2 steps; got {period}")
    period = period if P + D + Q else 0
    flags = _flag("constant", constant), _flag("noise", noise)
    differences = (1,) * d + (period,) * D
    return Components._of(Arima((p, q, P, Q), period, differences, *flags, lags + seasonal_lags))


def matern(times: Any, smoothness: float = 1.5) -> Components:
    """A Gaussian process of mean zero with a Matérn kernel, in time linear in the rows.

    With r = √(2 `smoothness`) |t - t'| / `matern_length`, the kernel is `matern_var` exp(-r) times
    1, 1 + r or 1 + r + r² / 3. The component's first state is the process itself.

    Args:
        times: one for each row, in order; they may be uneven and may repeat. Numbers or
            ``datetime64``, in whose units `matern_length` then is. Concrete ones keep their digits
            in float32. Rows beyond the data serve `jaxkf.forecast`, which also takes them as
            ``times=``.
        smoothness: 0.5, 1.5 or 2.5, for a process with no, one or two derivatives.

    >>> jaxkf.components.matern([0.0, 0.4, 0.4, 3.1]).names
    ('observation_var', 'matern_var', 'matern_length')
    """
    require(
        isinstance(smoothness, numbers.Real) and smoothness in (0.5, 1.5, 2.5),
        f"smoothness must be 0.5, 1.5 or 2.5; got {smoothness!r}",
    )
    split, clock = as_times(times)
    return Components._of(Matern(unless_rounded(split, times), int(smoothness + 0.5), clock))


def regression(features: Numbers, *, drifting: bool = False) -> Components:
    """The effect aᵀw of known features a, with weights w that are states.

    Args:
        features: (rows, k), or (rows,) for one. Row t belongs to step t. Rows beyond the data
            serve `jaxkf.forecast`, which also takes them as ``features=``. All must be finite;
            where y is missing, any number will do.
        drifting: whether w' = w + N(0, diag(`regression_var`)), rather than constant.

    >>> spec = jaxkf.components.level() + jaxkf.components.regression(np.eye(10, 2))
    >>> spec.states["regression"]  # where `jaxkf.smooth` gives the weights
    slice(1, 3, None)
    """
    return Components._of(Regression(as_features(features), _flag("drifting", drifting)))


def factors(outputs: int, count: int = 1, order: int = 1, constant: bool = True) -> Components:
    """A few common causes of many outputs: y = Λ f + μ, with f(t) = A₁ f(t-1) + … + N(0, I).

    Λ is `factors_loadings`, (outputs, count). A fit makes it lower triangular with a positive
    diagonal, so put first the outputs that are to name the factors. The A are
    `factors_coefficients`, (order, count, count), and keep f stationary. μ is `factors_constant`,
    or zero. `observation_var` has a variance for each output. The first states are the factors.

    >>> jaxkf.components.factors(8).names
    ('observation_var', 'factors_loadings', 'factors_coefficients', 'factors_constant')
    """
    outputs, count = as_count("outputs", outputs, least=1), as_count("count", count, least=1)
    require(count <= outputs, f"count must be at most the outputs, {outputs}; got {count}")
    order, constant = as_count("order", order), _flag("constant", constant)
    return Components._of(Factors(outputs, count, order, constant))


def vector_autoregression(outputs: int, order: int = 1, constant: bool = True) -> Components:
    """A stationary process y(t) - μ = A₁ (y(t-1) - μ) + … + N(0, `vector_autoregression_var`).

    The A are `vector_autoregression_coefficients`, (order, outputs, outputs). The mean μ is
    `vector_autoregression_constant`, or zero. A sum with it has no `observation_var`.

    >>> jaxkf.components.vector_autoregression(3, order=2, constant=False).states
    {'vector_autoregression': slice(0, 6, None)}
    """
    outputs, order = as_count("outputs", outputs, least=1), as_count("order", order, least=1)
    return Components._of(VectorAutoregression(outputs, order, _flag("constant", constant)))


def stationary_coefficients(partial_correlations: Numbers) -> Array:
    """The φ of the autoregression with these partial autocorrelations, each between -1 and 1.

    Any such values give a stationary process, and every one has some. So a sampler that draws
    them, rather than φ itself, never leaves the model. Minus the result is an invertible θ.

    >>> print(jaxkf.components.stationary_coefficients([0.5, 0.5]))
    [0.25 0.5 ]
    """
    name = "partial_correlations"
    partials = as_array(name, partial_correlations, float_type(partial_correlations), ("p",))
    require(abs(partials) < 1, f"{name} must lie between -1 and 1")
    return from_partial_correlations(partials)


def custom(name: str, build: Callable[[Any], LinearModel], params: Any = None) -> Components:
    """A component of your own, which adds to the others and is fitted with them.

    Args:
        name: what `Components.states` and `Fit.decompose` call it.
        build: a function from `params` to a `LinearModel` of the component's own states, with one
            output and ``observation_cov=0.0``. Its parts may vary with time; entries beyond the
            data serve `jaxkf.forecast`. An `observation_offset` takes one more state, the last.
        params: starts and constraints, as for `jaxkf.fit`. In the sum they are named after the
            component, so that ``{"rate": ...}`` of "decay" is `decay_rate`.

    >>> def decay(p):
    ...     prior = jaxkf.stationary_prior(p["rate"], p["var"])
    ...     return jaxkf.LinearModel(p["rate"], p["var"], 1.0, 0.0, prior)
    >>> params = {"rate": jaxkf.bounded(0.5, 0.0, 0.99), "var": jaxkf.positive()}
    >>> (jaxkf.components.level() + jaxkf.components.custom("decay", decay, params)).names
    ('observation_var', 'level_var', 'decay_rate', 'decay_var')
    """
    return Components._of(Custom.of(name, build, params))


def _steps(name: str, value: Any) -> float:
    require(
        isinstance(value, numbers.Real) and 2 <= float(value) < math.inf,
        f"{name} must be a finite number of at least 2 steps, not traced; got {value!r}",
    )
    return float(value)


def _orders(name: str, given: Any, letters: str) -> tuple[list[int], tuple[Any, ...]]:
    """The orders; and for the first and the third their lags, if they lack some."""
    each = letters.split()
    require(
        hasattr(given, "__len__") and len(given) == len(each),
        f"{name} must be {len(each)} whole numbers, ({', '.join(each)}); got {given!r}",
    )
    given, lags = list(given), []
    for place in 0, 2:
        own: list[int] = []
        if np.ndim(given[place]) == 1:
            own = _lags(f"{each[place]} in {name}", given[place])
            given[place] = max(own, default=0)
        lags.append(tuple(own) if own and len(own) < own[-1] else None)
    pairs = zip(each, given, strict=True)
    return [as_count(f"{letter} in {name}", x) for letter, x in pairs], tuple(lags)


def _lags(name: str, given: Any) -> list[int]:
    lags = [as_count(f"each lag of {name}", x) for x in np.asarray(given).tolist()]
    if set(lags) <= {0, 1}:  # As in statsmodels, these say for each lag whether it is there.
        return [lag for lag, flag in enumerate(lags, 1) if flag]
    require(
        0 not in lags and len(set(lags)) == len(lags),
        f"the lags of {name} must differ, and be 1 or more",
    )
    return sorted(lags)


def _flag(name: str, value: Any) -> bool:
    require(value in (True, False), f"{name} must be True or False; to set a value, use fix")
    return bool(value)
