"""Tests of whether a model's errors behave as it claims.

Under the right model the standardized innovations of `jaxkf.filter` are independent N(0, 1).
Each function handles one series, skips NaN, and works under `jax.jit` and `jax.vmap`. A small
p-value speaks against the model; with too few observations to tell, it is NaN.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammainc, gammaincc
from jaxtyping import Array

from . import _running as running
from ._inputs import Numbers, as_array, as_count, float_type, require, shape_error
from ._pytree import record
from ._statespace.disturbances import Disturbances, disturbances

__all__ = ["Diagnostic", "Disturbances", "disturbances", "ljung_box", "nees", "nis", "normality"]


@record
class Diagnostic:
    """A statistic, and the chance of one as extreme if the model were right."""

    statistic: Array
    p_value: Array


def _series(name: str, values: Numbers) -> Array:
    values = getattr(values, "standardized_innovations", values)
    values = as_array(name, values, float_type(values))
    if values.ndim not in (1, 2) or values.size == 0:
        raise shape_error(name, values.shape, ("T",), ("T", "m"))
    return running.padded(values, running.padded_length(len(values), values))


def _centred(values: Array) -> tuple[Array, Array]:
    """Deviations in units of their root mean square, zero where missing, and their number."""
    seen = ~jnp.isnan(values)
    count = jnp.sum(seen, axis=0, keepdims=True, dtype=values.dtype)
    mean = jnp.sum(jnp.where(seen, values, 0), axis=0, keepdims=True) / count
    deviations = jnp.where(seen, values - mean, 0)
    return deviations / jnp.sqrt(jnp.sum(deviations**2, axis=0, keepdims=True) / count), count[0]


def ljung_box(innovations: Any, lags: int = 10, fitted: int = 0) -> Diagnostic:
    """Test each output for autocorrelation (Ljung and Box, 1978).

    Q = n (n + 2) Σₖ rₖ² / nₖ over the lags k, where n observations give nₖ pairs k steps apart,
    is χ² with ``lags - fitted`` degrees of freedom. Lags with no pair are left out.

    Args:
        innovations: the result of `jaxkf.filter`, or an array (T,) or (T, m).
        lags: how many autocorrelations to test; for seasonal data, two periods is usual.
        fitted: the degrees of freedom to give up for parameters that were learned.

    >>> bool(jaxkf.diagnostics.ljung_box(np.sin(np.arange(50.0))).p_value < 1e-6)
    True
    """
    values = _series("innovations", innovations)
    lags, fitted = as_count("lags", lags, least=1), as_count("fitted", fitted)
    require(fitted < lags, f"lags must exceed fitted; got {lags} and {fitted}")
    return _ljung_box(values, lags, fitted)


@running.jit(static_argnums=(1, 2))
def _ljung_box(values: Array, lags: int, fitted: int) -> Diagnostic:
    deviations, count = _centred(values)

    def products(x: Array) -> Array:
        padded = jnp.concatenate([x, jnp.zeros((lags, *x.shape[1:]), x.dtype)])
        return jax.lax.map(
            lambda lag: jnp.sum(x * jax.lax.dynamic_slice_in_dim(padded, lag, len(x)), axis=0),
            np.arange(1, lags + 1, dtype=np.int32),
        )

    pairs = products((~jnp.isnan(values)).astype(values.dtype))
    statistic = (count + 2) / count * jnp.sum(products(deviations) ** 2 / jnp.maximum(pairs, 1), 0)
    freedom = jnp.sum(pairs > 0, axis=0, dtype=values.dtype) - fitted
    p_value = gammaincc(freedom / 2, statistic / 2)
    return Diagnostic(statistic, jnp.where(freedom > 0, p_value, np.nan))


def normality(innovations: Any) -> Diagnostic:
    """Test each output for skewness S and kurtosis K (Jarque and Bera, 1980).

    n (S² + (K - 3)² / 4) / 6 is χ² with two degrees of freedom for large n.

    >>> bool(jaxkf.diagnostics.normality(np.arange(50.0) ** 8).p_value < 1e-6)
    True
    """
    return _normality(_series("innovations", innovations))


@running.jit
def _normality(values: Array) -> Diagnostic:
    deviations, count = _centred(values)
    skewness, kurtosis = (jnp.sum(deviations**power, axis=0) / count for power in (3, 4))
    statistic = count * (skewness**2 + (kurtosis - 3) ** 2 / 4) / 6
    return Diagnostic(statistic, jnp.exp(-statistic / 2))


def nis(innovations: Any) -> Diagnostic:
    """Test the size of the innovations: the normalised innovation squared, vᵀ S⁻¹ v.

    The statistic is its mean for each observed entry: about one if the filter is consistent,
    more if it is overconfident, less if it is too cautious. The p-value is two-sided.

    >>> print(jaxkf.diagnostics.nis([1.0, -1.0, np.nan, 2.0]).statistic)
    2.0
    """
    return _nis(_series("innovations", innovations))


@running.jit
def _nis(values: Array) -> Diagnostic:
    count = jnp.sum(~jnp.isnan(values), dtype=values.dtype)
    total = jnp.nansum(values**2)
    tail = jnp.minimum(gammainc(count / 2, total / 2), gammaincc(count / 2, total / 2))
    return Diagnostic(total / count, jnp.where(count > 0, 2 * tail, np.nan))


def nees(errors: Numbers, cov: Numbers) -> Diagnostic:
    """Test the size of errors against known states: the normalised estimation error squared.

    The statistic is the mean of eᵀ P⁻¹ e for each dimension, read as that of `nis` is. Rows
    with a NaN or an infinite variance are left out, as are directions of zero variance. The
    p-value takes the rows to be independent. That holds across simulated runs at one step;
    along one run the errors are correlated, and it comes out too small.

    Args:
        errors: true states less their estimates, (rows, n).
        cov: the covariances that the estimates claim, (rows, n, n).

    >>> print(jaxkf.diagnostics.nees([[2.0, 3.0]], [np.diag([4.0, 9.0])]).statistic)
    1.0
    """
    dtype = float_type(errors, cov)
    errors = as_array("errors", errors, dtype, ("rows", "n"))
    cov = as_array("cov", cov, dtype, (*errors.shape, errors.shape[1]))
    errors = _series("errors", errors)
    return _nees(errors, running.padded(cov, len(errors)))


@running.jit
def _nees(errors: Array, cov: Array) -> Diagnostic:
    def whiten(error: Array, cov: Array) -> Array:
        usable = jnp.all(jnp.isfinite(cov)) & ~jnp.any(jnp.isnan(error))
        cov = jnp.where(usable, cov, 0)
        std = jnp.sqrt(jnp.where(jnp.diagonal(cov) > 0, jnp.diagonal(cov), 1))
        spread, axes = jnp.linalg.eigh(cov / jnp.outer(std, std))
        varies = spread > 8 * len(cov) * jnp.finfo(cov.dtype).eps
        along = jnp.sum(axes * (error / std)[:, None], axis=0)
        return jnp.where(varies, along / jnp.sqrt(jnp.where(varies, spread, 1)), np.nan)

    return _nis(jax.vmap(whiten)(errors, cov))
