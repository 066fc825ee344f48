"""Ways to carry a Gaussian through a nonlinear function.

Pass one as ``rule=`` to `NonlinearModel`, `unscented_transform` or `unscented_condition`.
Points lie along the columns of the lower Cholesky factor of the covariance.
"""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from ._inputs import as_count, require

__all__ = ["Rule", "cubature", "gauss_hermite", "linearization", "unscented"]

_MAX_POINTS = 100_000
# The share of a function's size that the weights may turn from rounding into error.
_MAX_ERROR = 2e-4


class _Pairs(NamedTuple):
    """Points for a standard normal: the origin, and each offset with its negative."""

    offsets: np.ndarray
    weights: np.ndarray  # Each is that of both points of a pair together.
    origin_bonus: float  # What the origin's weight gains in the covariance.


@dataclasses.dataclass(frozen=True)
class Rule:
    """A rule, as made by the functions of this module."""

    name: str
    settings: tuple[float, ...] = ()

    def _pairs(self, size: int, dtype: Any) -> _Pairs:
        if self.name == "linearization":
            return _Pairs(np.zeros((0, size)), np.zeros(0), 0.0)
        if self.name == "gauss_hermite":
            return _grid(int(self.settings[0]), size)
        alpha, beta, kappa = self.settings
        require(
            size + kappa > 0 and size * beta + alpha**2 * kappa >= 0,
            f"rule can give a negative variance with {size} dimensions, as kappa={kappa:g} and "
            f"beta={beta:g}; it needs n + kappa > 0 and n beta + alpha² kappa ≥ 0",
        )
        spread = alpha**2 * (size + kappa)
        gain = size / spread + abs(1 - size / spread)
        require(
            gain * np.finfo(dtype).eps <= _MAX_ERROR,
            f"rule cannot work in {np.dtype(dtype)}: with alpha={alpha:g} its weights multiply "
            f"rounding errors by {gain:.1e}; use a larger alpha, such as the default 1"
            + (", or float64" if np.dtype(dtype) == np.float32 else ""),
        )
        offsets = math.sqrt(spread) * np.eye(size)
        return _Pairs(offsets, np.full(size, 1 / spread), 1 - alpha**2 + beta)


def _grid(order: int, size: int) -> _Pairs:
    require(
        order**size <= _MAX_POINTS,
        f"rule needs {order}^{size} points, and the limit is {_MAX_POINTS:,}; lower its order "
        "or use rules.unscented()",
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    half = np.array(list(itertools.product(range(order), repeat=size)))[::-1][: order**size // 2]
    return _Pairs(nodes[half], 2 * np.prod(weights[half] / weights.sum(), axis=1), 0.0)


def unscented(alpha: float = 1.0, beta: float = 2.0, kappa: float = 0.0) -> Rule:
    """The scaled unscented rule (Julier, 2002): the mean, and 2n points at ± α √(n + κ) sd.

    Each outer point has weight 1 / (2 α² (n + κ)) and the mean has the rest, with 1 - α² + β
    more in the covariance. The default has no negative weight, and is safe in float32. A tiny
    α, such as the customary 1e-3, is refused there.
    """
    settings = {"alpha": alpha, "beta": beta, "kappa": kappa}
    for name, value in settings.items():
        try:
            settings[name] = float(value)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must be a number, not traced; got {value!r}") from None
        require(math.isfinite(settings[name]), f"{name} must be finite; got {value}")
    require(settings["alpha"] > 0, f"alpha must be positive; got {alpha}")
    return Rule("unscented", tuple(settings.values()))


def cubature() -> Rule:
    """The cubature rule (Arasaratnam and Haykin, 2009): 2n equal points at ± √n sd."""
    return Rule("cubature", (1.0, 0.0, 0.0))


def gauss_hermite(order: int = 3) -> Rule:
    """A grid of orderⁿ points, whose means are exact for polynomials of degree 2 order - 1."""
    order = as_count("order", order, least=2)
    require(order <= 100, f"order must be at most 100; got {order}")
    return Rule("gauss_hermite", (order,))


def linearization() -> Rule:
    """The function's tangent at the mean, by autodiff, which gives the extended Kalman filter."""
    return Rule("linearization")
