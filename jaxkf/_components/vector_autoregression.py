"""A stationary vector autoregression, x(t) = A₁ x(t-1) + … + Aₚ x(t-p) + noise.

Its states are its latest values. Here it is the outputs less their means; `factors` uses one too.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._inputs import check_finite, is_traced, require
from .._optimiser.constraints import Centred, Constraint, variances
from .._optimiser.curvature import invert
from .._pytree import record, static
from .._statespace import stationary_prior
from .autoregression import stationary_cov
from .component import Component, Matrices, Parameter, Scale, Traits, Values, variance
from .lists import block_diagonal, companion, then_zeros, with_pattern

_VAR = "vector_autoregression_var"
_COEFFICIENTS = "vector_autoregression_coefficients"
_CONSTANT = "vector_autoregression_constant"

Coefficients = Float[Array, "order k k"]


@record
class VectorAutoregression(Component):
    outputs: int = static(default=1)
    order: int = static(default=1)
    constant: bool = static(default=True)

    name = "vector_autoregression"
    traits = Traits(
        prior="stationary",
        conditioning="good",
        homogeneous=True,
        wants_noise=False,
        starts_suffice=True,
    )

    @property
    def size(self) -> int:
        return self.outputs * self.order + self.constant

    def parameters(self) -> dict[str, Parameter]:
        square = self.outputs, self.outputs
        coefficients = Parameter((self.order, *square), check=check_stationary)
        constant = {_CONSTANT: Parameter(square[:1], is_location=True)} if self.constant else {}
        return {_VAR: variance(square), _COEFFICIENTS: coefficients, **constant}

    def constraints(self, scale: Scale) -> dict[str, Constraint]:
        # The coefficients are free. Towards the edge of stationarity the first observations
        # become ever less likely, and beyond it the likelihood is NaN, which a fit steps back from.
        coefficients, var, mean, size = self._estimates(scale)
        units = jnp.outer(jnp.sqrt(la.diagonal(var[0])), 1 / size)
        units = jnp.broadcast_to(units, coefficients[0].shape)
        constant = {_CONSTANT: Centred(mean, size)} if self.constant else {}
        return {_VAR: variances(var[0]), _COEFFICIENTS: Centred(coefficients[0], units), **constant}

    def starts(self, scale: Scale) -> list[dict[str, Array]]:
        coefficients, var, _, _ = self._estimates(scale)
        return [{_COEFFICIENTS: coefficients, _VAR: var}]

    def matrices(self, values: Values) -> Matrices:
        return matrices(values[_COEFFICIENTS], values[_VAR], None, values.get(_CONSTANT))

    def _estimates(self, scale: Scale) -> tuple[Array, Array, Array, Array]:
        """Two estimates of the coefficients and of the noise, stacked; the means; and the sizes."""
        z, size, mean = standardized(scale, self.constant)
        both = yule_walker(autocovariances(z, self.order)), _least_squares(z, self.order)
        coefficients, var = map(jnp.stack, zip(*both, strict=True))
        ratios, products = jnp.outer(size, 1 / size), jnp.outer(size, size)
        return coefficients * ratios[None, None], var * products[None], mean, size


def matrices(
    coefficients: Coefficients, cov: Any, loadings: Any, constant: Float[Array, " m"] | None
) -> Matrices:
    """The model of outputs loadings x + constant. `cov` is the noise's, and None means identity.

    `loadings` of None means identity too. The constant is the loading of one more state, which is
    always one, so that it is a part of the component when a series is decomposed.
    """
    xp: Any = jnp if is_traced(coefficients, cov, loadings, constant) else np
    (order, width, _), dtype = coefficients.shape, coefficients.dtype
    size, more = width * max(order, 1), int(constant is not None)

    # Beside each matrix goes what is `known` of it: its constants, with NaN for the other entries.
    H = np.eye(width, dtype=dtype) if loadings is None else loadings
    known = np.pad(H if loadings is None else np.full(H.shape, np.nan), [(0, 0), (0, size - width)])
    H = xp.pad(H, [(0, 0), (0, size - width)])
    if constant is not None:
        H = xp.concatenate([H, constant[:, None]], axis=1)
        known = np.pad(known, [(0, 0), (0, 1)], constant_values=np.nan)
    H, prior_mean = with_pattern(H, known), [0.0] * size + [1.0] * more

    if width == 1:  # This case has a closed form, which compiles sooner.
        var, phi = 1.0 if cov is None else xp.asarray(cov, dtype)[0, 0], list(coefficients[:, 0, 0])
        transition = block_diagonal([companion(phi or [0.0]), [[1.0]] * more])
        prior_cov = block_diagonal([stationary_cov(phi, var, size), [[0.0]] * more])
        return Matrices(transition, then_zeros([var], size + more), H, prior_cov, prior_mean)

    def padded(x: Any, length: int = size + more) -> Any:
        return (jnp if is_traced(x) else np).pad(x, (0, length - len(x)))

    F, known_F = _companion(coefficients), _companion(np.full(coefficients.shape, np.nan))
    Q = np.eye(width, dtype=dtype) if cov is None else xp.asarray(cov, dtype)
    P = stationary_prior(F, padded(Q, size)).cov
    known_Q, known_P = Q if cov is None else np.full(Q.shape, np.nan), np.full(P.shape, np.nan)
    one = np.diag(np.arange(size + more) >= size).astype(dtype)
    return Matrices(
        transition=with_pattern(padded(F) + one, padded(known_F) + one),
        transition_cov=with_pattern(padded(Q), padded(known_Q)),
        observation=H,
        prior_cov=with_pattern(padded(P), padded(known_P)),
        prior_mean=prior_mean,
    )


def _companion(coefficients: Any) -> Any:
    xp: Any = jnp if is_traced(coefficients) else np
    order, width, _ = coefficients.shape
    if not order:
        return np.zeros((width, width), coefficients.dtype)
    shift = np.eye((order - 1) * width, order * width, dtype=coefficients.dtype)
    return xp.concatenate([coefficients.swapaxes(0, 1).reshape(width, -1), shift])


def check_stationary(name: str, coefficients: Any) -> None:
    """Refuse concrete coefficients whose process is not stationary."""
    check_finite(name, coefficients)
    if not is_traced(coefficients):
        roots = np.linalg.eigvals(_companion(np.asarray(coefficients)))
        require(abs(roots) < 1, f"{name} are not stationary; use smaller ones")


# Estimates from moments, for a fit to start from.


def standardized(scale: Scale, constant: bool) -> tuple[Array, Array, Array]:
    """The series with a mean square of one, about a `constant` or zero; their sizes and means."""
    mean = jnp.nan_to_num(jnp.nanmean(scale.series, axis=(0, 1))) * float(constant)
    series = scale.series - mean[None, None]
    size = jnp.sqrt(jnp.nanmean(series**2, axis=(0, 1)))
    size, unit = jnp.where(size > 0, size, 1.0), jnp.sqrt(scale.var)
    return series / size[None, None], size * unit, mean * unit


@la.full_precision
def autocovariances(z: Float[Array, "series T m"], order: int) -> Float[Array, "order+1 m m"]:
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
def _least_squares(z: Float[Array, "series T m"], order: int) -> tuple[Coefficients, Array]:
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
