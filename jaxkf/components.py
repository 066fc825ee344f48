"""Components of a structural time series model (Harvey, 1989), which add up with ``+``.

`jaxkf.fit` learns their parameters, and `observation_var`, the variance of the noise around
their sum. Nothing is known of any state at the start, except that an autoregression, the ARMA
part of `arima` and `matern` are stationary. So the likelihood is that of statsmodels'
``UnobservedComponents`` or ``SARIMAX`` with ``use_exact_diffuse=True``.
"""

import math
import numbers
from collections.abc import Callable
from typing import Any

from ._components.arima import Arima
from ._components.autoregression import Autoregression
from ._components.custom import Custom
from ._components.cycle import Cycle
from ._components.fourier import Fourier
from ._components.level import Level
from ._components.matern import Matern
from ._components.regression import Regression
from ._components.seasonal import Seasonal
from ._components.sums import Components
from ._components.times import as_times
from ._components.trend import Trend
from ._inputs import Numbers, as_array, as_count, check_finite, float_type, require, shape_error
from ._statespace import LinearModel

__all__ = [
    "Components",
    "arima",
    "autoregression",
    "custom",
    "cycle",
    "fourier",
    "level",
    "matern",
    "regression",
    "seasonal",
    "trend",
]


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
    harmonics = most if harmonics is None else as_count("harmonics", harmonics, least=1)
    require(
        harmonics <= most, f"harmonics must be at most half the period, {most}; got {harmonics}"
    )
    return Components._of(Fourier(period, harmonics))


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
    order: tuple[int, int, int],
    seasonal: tuple[int, int, int, int] | None = None,
    *,
    constant: bool = False,
    noise: bool = False,
) -> Components:
    """Box and Jenkins' model: φ(B) Φ(Bˢ) (w - μ) = θ(B) Θ(Bˢ) ε, with w = (1 - B)ᵈ (1 - Bˢ)ᴰ y.

    B steps back once, and ε is N(0, `arima_var`). φ(B) = 1 - φ₁ B - … has the coefficients
    `arima_ar`, and θ(B) = 1 + θ₁ B + … has `arima_ma`; Φ and Θ have `arima_seasonal_ar` and
    `arima_seasonal_ma`. Estimates are stationary and invertible. Add `regression` for SARIMAX.

    Args:
        order: (p, d, q), the degrees of φ, of differencing, and of θ.
        seasonal: (P, D, Q, s), the same for a season of s steps.
        constant: whether to learn μ, `arima_constant`: the mean of y, or after one difference
            its drift. Otherwise μ is zero.
        noise: whether a sum with this component has an `observation_var` to learn.

    >>> jaxkf.components.arima((0, 1, 1), seasonal=(0, 1, 1, 12)).names
    ('arima_var', 'arima_ma', 'arima_seasonal_ma')
    """
    p, d, q = _orders("order", order, "p d q")
    P, D, Q, period = _orders("seasonal", (0,) * 4 if seasonal is None else seasonal, "P D Q s")
    require(period >= 2 or P + D + Q == 0, f"s in seasonal must be at least 2 steps; got {period}")
    period = period if P + D + Q else 0
    flags = _flag("constant", constant), _flag("noise", noise)
    return Components._of(Arima((p, q, P, Q), period, (1,) * d + (period,) * D, *flags))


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
    times, clock = as_times(times)
    return Components._of(Matern(times, int(smoothness + 0.5), clock))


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
    features = as_array("features", features, float_type(features))
    if features.ndim not in (1, 2) or features.size == 0:
        raise shape_error("features", features.shape, ("rows",), ("rows", "k"))
    check_finite("features", features)
    table = features.reshape(len(features), -1)
    return Components._of(Regression(table, _flag("drifting", drifting)))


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


def _orders(name: str, given: Any, letters: str) -> list[int]:
    each = letters.split()
    require(
        hasattr(given, "__len__") and len(given) == len(each),
        f"{name} must be {len(each)} whole numbers, ({', '.join(each)}); got {given!r}",
    )
    return [as_count(f"{letter} in {name}", x) for letter, x in zip(each, given, strict=True)]


def _flag(name: str, value: Any) -> bool:
    require(value in (True, False), f"{name} must be True or False; to set a value, use fix")
    return bool(value)
