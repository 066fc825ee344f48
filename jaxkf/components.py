"""Components of a structural time series model (Harvey, 1989), which add up with ``+``.

`jaxkf.fit` learns their parameters, and `observation_var`, the variance of the noise around
their sum. Nothing is known of any state at the start, except that an autoregression is
stationary, so the likelihood is that of statsmodels' ``UnobservedComponents`` with
``use_exact_diffuse=True``.
"""

import math
import numbers
from typing import Any

from ._components import blocks
from ._components.structure import Components
from ._inputs import Numbers, as_array, as_count, check_finite, float_type, require, shape_error

__all__ = [
    "Components",
    "autoregression",
    "cycle",
    "fourier",
    "level",
    "regression",
    "seasonal",
    "trend",
]


def level() -> Components:
    """A random walk: μ' = μ + N(0, `level_var`).

    >>> jaxkf.components.level().names
    ('observation_var', 'level_var')
    """
    return Components((blocks.Level(),), {})


def trend(*, damped: bool = False) -> Components:
    """A level and its slope: μ' = μ + β + N(0, `level_var`), β' = φ β + N(0, `slope_var`).

    φ is one unless `damped`; it is then `slope_damping`, learned between 0.5 and 1.

    >>> jaxkf.components.trend(damped=True).names
    ('observation_var', 'level_var', 'slope_var', 'slope_damping')
    """
    return Components((blocks.Trend(_flag("damped", damped)),), {})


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
    return Components((blocks.Seasonal(as_count("period", period, least=2)),), {})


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
    return Components((blocks.Fourier(period, harmonics),), {})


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
    return Components((blocks.Cycle(shortest, longest, _flag("damped", damped)),), {})


def autoregression(order: int = 1) -> Components:
    """A stationary process x(t) = φ₁ x(t-1) + … + φₚ x(t-p) + N(0, `autoregression_var`).

    φ is `autoregression_coefficients`, of length `order`.

    >>> jaxkf.components.autoregression(2).fix(observation_var=0.0).names
    ('autoregression_var', 'autoregression_coefficients')
    """
    return Components((blocks.Autoregression(as_count("order", order, least=1)),), {})


def regression(features: Numbers, *, drifting: bool = False) -> Components:
    """The effect aᵀw of known features a, with weights w that are states.

    Args:
        features: (rows, k), or (rows,) for one. Row t belongs to step t, and rows beyond the
            data serve `jaxkf.forecast`. All must be finite; where y is missing, any number will do.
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
    return Components((blocks.Regression(table, _flag("drifting", drifting)),), {})


def _steps(name: str, value: Any) -> float:
    require(
        isinstance(value, numbers.Real) and 2 <= float(value) < math.inf,
        f"{name} must be a finite number of at least 2 steps, not traced; got {value!r}",
    )
    return float(value)


def _flag(name: str, value: Any) -> bool:
    require(value in (True, False), f"{name} must be True or False; to set a value, use fix")
    return bool(value)
