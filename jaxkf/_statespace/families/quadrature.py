"""The moments of a function of Gaussian signals, by quadrature."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ... import _linalg as la
from ..._gaussian.moments import Moments

# These are even steps in a standard normal signal, and their shares.
_Z = np.linspace(-7.0, 7.0, 141)
_SHARES = np.exp(-(_Z**2) / 2) / np.sum(np.exp(-(_Z**2) / 2))

# The covariance of two functions is a power series in their signals' correlation (Mehler, 1866).
_POWERS = np.arange(1, 13)
_HERMITE = np.polynomial.hermite_e.hermevander(_Z, _POWERS[-1])[:, 1:]
_PROJECTIONS = _HERMITE.T * _SHARES / np.sqrt([[math.factorial(k)] for k in _POWERS])


@la.full_precision
def moments(mean_and_variance: Callable[[Array], tuple[Array, Array]], signal: Moments) -> Moments:
    """Those of some outputs, which are independent given their signals."""
    dtype, sd = signal.mean.dtype, signal.std
    nodes = signal.mean[None] + la.outer(_Z.astype(dtype), sd)
    means, variances = jax.vmap(mean_and_variance)(nodes)
    mean = _SHARES.astype(dtype) @ means
    variance = _SHARES.astype(dtype) @ (variances + (means - mean[None]) ** 2)

    terms, scale = _PROJECTIONS.astype(dtype) @ (means - mean[None]), la.inverse_where(sd > 0, sd)
    correlation, cov = signal.cov * la.outer(scale, scale), jnp.zeros_like(signal.cov)
    for term in terms[::-1] if len(sd) > 1 else ():
        cov = (cov + la.outer(term, term)) * correlation
    return Moments(mean, la.where(np.eye(len(sd), dtype=bool), variance[None], cov))
