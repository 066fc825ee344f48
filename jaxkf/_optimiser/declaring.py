"""The functions with which a user declares a constrained parameter, and their checks."""

from typing import Any

import numpy as np

from .._inputs import (
    Numbers,
    as_array,
    check_covariance,
    check_finite,
    float_type,
    is_traced,
    require,
    shape_error,
)
from . import constraints


def as_start(name: str, value: Numbers, *shapes: tuple[Any, ...]) -> Any:
    """A finite array at full precision; a fit casts it to that of its data."""
    start = as_array(name, value, float_type() if is_traced(value) else np.float64, *shapes)
    check_finite(name, start)
    return start


def positive(start: Numbers = 1.0) -> Any:
    """A parameter of `fit` that is zero or more in every entry, such as a variance.

    The start may be wrong by many orders of magnitude. Zero itself can be the estimate.

    >>> def build(p):
    ...     return jaxkf.LinearModel(1.0, 0.0, 1.0, observation_cov=p["r"])
    >>> fit = jaxkf.fit(build, [1.0, 3.0, 2.0, 6.0], params={"r": jaxkf.positive(1.0)})
    >>> print(f"{fit.params['r']:.4f}")  # the sample variance
    4.6667
    """
    start = as_start("start", start)
    require(start > 0, "start must be above zero; to hold a value at zero, leave it out of params")
    return constraints.Positive(start, constraints.KNEE * start)


def bounded(start: Numbers, low: Numbers, high: Numbers) -> Any:
    """A parameter of `fit` with low ≤ value ≤ high in every entry. A bound can be the estimate.

    >>> def build(p):
    ...     return jaxkf.LinearModel(1.0, 0.0, 1.0, observation_cov=p)
    >>> fit = jaxkf.fit(build, [1.0, 3.0, 2.0, 6.0], params=jaxkf.bounded(2.0, low=1.0, high=3.0))
    >>> print(f"{fit.params:.4f}")
    3.0000
    """
    start = as_start("start", start)
    low, high = as_start("low", low, (), start.shape), as_start("high", high, (), start.shape)
    require(low < high, "low must be less than high; to fix a value, leave it out of params")
    require((low <= start) & (start <= high), "start must lie between low and high")
    return constraints.Bounded(start, low, high)


def stationary(start: Numbers) -> Any:
    """A parameter of `fit` that keeps a process stationary.

    A number or a vector holds the coefficients φ of x(t) = φ₁ x(t-1) + … + φₚ x(t-p) + noise.
    A square matrix is a transition with all eigenvalues inside the unit circle. Every such
    value can be reached.

    >>> def build(phi):
    ...     return jaxkf.LinearModel(phi, 1.0, 1.0, 0.0, prior=jaxkf.stationary_prior(phi, 1.0))
    >>> fit = jaxkf.fit(build, np.arange(20.0), params=jaxkf.stationary(0.0))
    >>> bool(0.9 < fit.params < 1)
    True
    """
    start = as_start("start", start)
    if start.size == 0 or (start.ndim > 1 and start.shape != (len(start),) * 2):
        raise shape_error("start", start.shape, (), ("p",), ("n", "n"))
    if not is_traced(start):
        roots = np.linalg.eigvals(start) if start.ndim == 2 else np.roots(np.append(1, -start))
        require(np.abs(roots) < 1, "start is not stationary; use smaller values, or zeros")
    return constraints.Stable(start) if start.ndim == 2 else constraints.Autoregressive(start)


def covariance(start: Numbers) -> Any:
    """A parameter of `fit` that is a covariance of the same rank as its start.

    A matrix (n, n) gives a full covariance, which may come out singular; a vector gives a
    diagonal one, and a number a multiple of the identity.

    >>> def build(R):
    ...     return jaxkf.LinearModel(np.eye(2), 0.0, np.eye(2), observation_cov=R)
    >>> y = np.random.default_rng(0).normal(size=(30, 2))
    >>> fit = jaxkf.fit(build, y, params=jaxkf.covariance(np.eye(2)))
    >>> np.allclose(fit.params, np.cov(y.T))
    True
    """
    start = as_start("start", start)
    if start.size == 0 or (start.ndim > 1 and start.shape != (len(start),) * 2):
        raise shape_error("start", start.shape, (), ("n",), ("n", "n"))
    check_covariance("start", start)
    if not is_traced(start):
        try:
            np.linalg.cholesky(start if start.ndim == 2 else [[start.min()]])
        except np.linalg.LinAlgError:
            raise ValueError("start must be positive definite; the identity will do") from None
    return constraints.variances(start)


def probabilities(start: Numbers) -> Any:
    """A parameter of `fit` that is a vector of probabilities, or a matrix whose rows are such.

    It serves for the `switches` of a `SwitchingModel`. An entry that starts at zero stays zero.

    >>> switches = jaxkf.probabilities([[0.9, 0.1], [0.2, 0.8]])
    """
    start = as_start("start", start)
    if start.size == 0 or start.ndim not in (1, 2):
        raise shape_error("start", start.shape, ("k",), ("rows", "k"))
    constraints.check_probabilities("start", start)
    return constraints.Probabilities(start)
