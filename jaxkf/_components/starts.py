"""Quick estimates from a series' moments, for a fit to start from."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._optimiser.constraints import from_partial_correlations, partial_correlations
from .._optimiser.curvature import invert
from .._optimiser.peaks import highest_peaks
from .component import Scale

Series = Float[Array, "series T"]
Coefficients = Float[Array, "order k k"]


@la.full_precision
def residuals(scale: Scale, lags: Sequence[int], constant: bool) -> tuple[Series, Array]:
    """The differenced series less what the features and a constant explain, and that constant."""
    series = _differenced(scale.series, lags)
    columns = [jnp.full((series.shape[1], 1), constant, series.dtype)]
    if scale.features is not None:
        features = _differenced(scale.features[None], lags)[0]
        size = jnp.max(abs(features), axis=0, initial=0)
        columns.append(features / jnp.where(size > 0, size, 1.0)[None, :])

    def regressed(y: Array) -> tuple[Array, Array]:
        seen = jnp.isfinite(y)
        A = jnp.where(seen[:, None], jnp.concatenate(columns, axis=1), 0.0)
        inverse = invert(A.T @ A, least_share=np.finfo(y.dtype).eps ** 0.5)
        weights = inverse @ (jnp.where(seen, y, 0.0) @ A)
        return y - A @ weights, weights[0] * jnp.sum(seen, dtype=y.dtype)

    left, totals = jax.vmap(regressed)(series)
    return left, jnp.sum(totals) / jnp.maximum(jnp.sum(jnp.isfinite(series), dtype=left.dtype), 1)


@la.full_precision
def _fourier(x: Array) -> Array:
    """Cooley and Tukey's transform of a last axis whose length is a power of two.

    XLA's own would make a CPU run the chunks of a batch one at a time.
    """
    *lead, size = x.shape
    radix, real = min(size, 16), jnp.finfo(x.dtype).dtype

    def turns(columns: int, whole: int) -> Array:
        angles = jnp.outer(jnp.arange(radix, dtype=real), jnp.arange(columns, dtype=real))
        angles = angles * (-2 * np.pi / whole)
        return jax.lax.complex(jnp.cos(angles), jnp.sin(angles))

    x = x if jnp.iscomplexobj(x) else jax.lax.complex(x, jnp.zeros_like(x))
    x = jnp.einsum("ka,...ab->...kb", turns(radix, radix), x.reshape(*lead, radix, -1))
    if size > radix:
        x = _fourier(x * jnp.broadcast_to(turns(size // radix, size), x.shape))
    return x.swapaxes(-1, -2).reshape(*lead, size)


def periodogram(series: Series) -> Float[Array, " frequencies"]:
    """The power at even steps of frequency from 0 to 1/2, at least four to a peak's width."""
    size = 4 << max(series.shape[1] - 1, 7).bit_length()
    filled = jnp.where(jnp.isfinite(series), series, 0.0)
    waves = _fourier(la.pad_zeros(filled, 0, size - series.shape[1], axis=1))[:, : size // 2 + 1]
    count = jnp.maximum(jnp.sum(jnp.isfinite(series), dtype=series.dtype), 1)
    return jnp.sum(waves.real**2 + waves.imag**2, axis=0) / count


def autocovariances(series: Series, lags: Sequence[int]) -> Float[Array, " lags"]:
    """The mean products at some lags, with zeros for the gaps so that they make a covariance."""
    filled, rows = jnp.where(jnp.isfinite(series), series, 0.0), series.shape[1]
    longer = la.pad_zeros(filled, 0, max(lags), axis=1)
    sums = jnp.stack([jnp.sum(filled * longer[:, lag : lag + rows]) for lag in lags])
    return sums / jnp.maximum(jnp.sum(jnp.isfinite(series), dtype=series.dtype), 1)


def above_background(power: Array, span: Array) -> Array:
    """A periodogram over its own smooth outline, which Bartlett's window of √span lags gives."""
    products = _fourier(jnp.concatenate([power, power[-2:0:-1]])).real / (2 * len(power) - 2)
    lags = np.minimum(np.arange(len(products)), np.arange(len(products), 0, -1)).astype(power.dtype)
    outline = _fourier(products * jnp.maximum(1 - lags / jnp.sqrt(span), 0)).real[: len(power)]
    return power * la.inverse_where(outline > 0, outline)


def peaks(power: Array, count: int, low: Array | float, high: Array | float) -> Array:
    """The frequencies of the highest peaks between two others; `low` where there are no more."""
    per_place = 1 / (2 * len(power) - 2)
    places = highest_peaks(power, count, between=(low / per_place, high / per_place))
    return jnp.where(jnp.isnan(places), low, places * per_place)


@la.full_precision
def hannan_rissanen(covariances: Array, p: int, q: int) -> tuple[Array, Array]:
    """ARMA coefficients, by regression on the past and on a long autoregression's errors.

    That autoregression is as long as the autocovariances allow. The regressions need only those.
    """
    if p + q == 0:
        return covariances[:0], covariances[:0]
    order, least_share = len(covariances) - 1, np.finfo(covariances.dtype).eps ** 0.5
    apart = np.subtract.outer(np.arange(order), np.arange(order))
    past = covariances[abs(apart)]
    long = invert(past, least_share) @ covariances[1:]
    # The covariances of the series with the error 0, 1, 2, ... steps before.
    echoes = [covariances[0] - long @ covariances[1:]]
    for lag in range(q):
        echoes.append(long[: lag + 1] @ jnp.stack(echoes[::-1]))
    echo, later = jnp.stack(echoes), -apart[:p, :q]
    cross = jnp.where(later >= 0, echo[np.maximum(later, 0)], 0.0)
    errors = echo[0] * np.eye(q, dtype=echo.dtype)
    gram = jnp.block([[past[:p, :p], cross], [cross.T, errors]])
    weights = invert(gram, least_share) @ jnp.concatenate([covariances[1 : p + 1], echo[1:]])
    return weights[:p], weights[p:]


def made_stationary(coefficients: Array) -> Array:
    """An autoregression's coefficients, with its partial autocorrelations kept clear of ±1."""
    if not len(coefficients):
        return coefficients
    return from_partial_correlations(jnp.stack(partial_correlations(coefficients, most=0.98)))


def _differenced(x: Float[Array, "series T ..."], lags: Sequence[int]) -> Array:
    """The change over each lag in turn. It is shorter by their sum."""
    for lag in lags:
        x = x[:, lag:] - x[:, :-lag]
    return x


# The rest is for several outputs.


def standardized(scale: Scale, constant: bool) -> tuple[Array, Array, Array]:
    """The series with a mean square of one, about a `constant` or zero; their sizes and means."""
    mean = jnp.nan_to_num(jnp.nanmean(scale.series, axis=(0, 1))) * float(constant)
    series = scale.series - mean[None, None]
    size = jnp.sqrt(jnp.nanmean(series**2, axis=(0, 1)))
    size, unit = jnp.where(size > 0, size, 1.0), jnp.sqrt(scale.var)
    return series / size[None, None], size * unit, mean * unit


@la.full_precision
def cross_covariances(z: Float[Array, "series T m"], order: int) -> Float[Array, "order+1 m m"]:
    """E z(t) z(t - lag)ᵀ, with zeros for the gaps so that together they make a covariance."""
    seen = jnp.isfinite(z)
    counts = jnp.maximum(jnp.sum(seen, axis=(0, 1), dtype=z.dtype), 1)
    filled = jnp.where(seen, z, 0.0) * jax.lax.rsqrt(counts)[None, None]
    lagged = (_lagged(filled, lag) for lag in range(order + 1))
    return jnp.stack([jnp.einsum("sti,stj->ij", filled, x) for x in lagged])


def _lagged(z: Array, lag: int, fill: float = 0.0) -> Array:
    return jnp.pad(z, [(0, 0), (lag, 0), (0, 0)], constant_values=fill)[:, : z.shape[1]]


def yule_walker(covariances: Float[Array, "order+1 k k"]) -> tuple[Coefficients, Array]:
    """Coefficients that are sure to be stationary, and the covariance of their noise."""
    lags = range(len(covariances) - 1)
    if not lags:
        return covariances[:0], covariances[0]
    past = [[covariances[j - i] if j >= i else covariances[i - j].T for j in lags] for i in lags]
    return _regressed(covariances[0], jnp.concatenate(covariances[1:], axis=1), jnp.block(past))


@la.full_precision
def least_squares(z: Float[Array, "series T m"], order: int) -> tuple[Coefficients, Array]:
    """The same by regression, on the rows that have no gap. They need not be stationary."""
    rows = jnp.concatenate([_lagged(z, lag, np.nan) for lag in range(order + 1)], axis=2)
    whole = jnp.all(jnp.isfinite(rows), axis=2, keepdims=True)
    rows, m = jnp.where(whole, rows, 0.0).reshape(-1, rows.shape[2]), z.shape[2]
    gram = rows.T @ rows / jnp.maximum(jnp.sum(whole, dtype=z.dtype), 1)
    return _regressed(gram[:m, :m], gram[:m, m:], gram[m:, m:])


@la.full_precision
def _regressed(own: Array, cross: Array, past: Array) -> tuple[Coefficients, Array]:
    weights = cross @ invert(past, least_share=np.finfo(own.dtype).eps ** 0.5)
    # A start needs some noise in every direction.
    noise = la.symmetrized(own - weights @ cross.T)
    noise += jnp.diag(0.01 * abs(la.diagonal(noise)) + la.rounding(own.dtype))
    return weights.reshape(len(own), -1, len(own)).swapaxes(0, 1), noise
