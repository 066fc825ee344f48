"""Noise covariances, with the roots that the factored form needs."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .. import _linalg as la
from .._linalg import Matrix, Sparse


class Noise(NamedTuple):
    """A covariance Q = G Gᵀ. G has only the columns that may not be zero."""

    cov: Sparse
    root: Sparse


class SensorNoise(NamedTuple):
    """The noise of each output alone, and that which they share if R is not diagonal."""

    variance: Matrix
    sd: Matrix
    exact: Matrix | None  # one for an output that may have no noise of its own, and else zero
    shared: Noise | None


def is_diagonal(pattern: Any) -> bool:
    """Whether a covariance with this pattern is known to be diagonal."""
    known = Sparse(None, pattern).known
    return bool(np.all((known == 0) | np.eye(len(known), dtype=bool)))


def noisy(pattern: Any) -> list[int]:
    """The entries whose variance is not known to be zero."""
    return np.flatnonzero(np.diagonal(Sparse(None, pattern).known) != 0).tolist()


def upper_root(cov: Sparse, dtype: Any) -> Sparse:
    """The upper triangular root of a covariance. It has no derivative."""
    if la.is_entries(cov.value):
        return Sparse.of(la.cholesky(la.frozen(cov.value)[::-1, ::-1], dtype)[::-1, ::-1])
    matrix = la.frozen(cov.dense(dtype))
    if is_diagonal(cov.pattern):
        return Sparse(jnp.sqrt(matrix), _root_pattern(cov.pattern))
    return Sparse(la.cholesky(matrix[::-1, ::-1], dtype)[::-1, ::-1], _root_pattern(cov.pattern))


@functools.lru_cache(maxsize=256)
def _root_pattern(pattern: Any) -> Any:
    filled = Sparse(None, pattern).known != 0
    for j in range(len(filled))[::-1]:
        filled[:j, :j] |= np.outer(filled[:j, j], filled[:j, j])
    filled = np.triu(filled) & np.diagonal(filled)[None, :]
    return la.as_pattern(np.where(filled, np.array(None), 0.0))


def noise_of(cov: Sparse, dtype: Any) -> Noise:
    """Factor a noise covariance."""
    if not is_diagonal(cov.pattern):
        cov = Sparse(la.symmetric(cov.value), cov.pattern)
    return Noise(cov, upper_root(cov, dtype).columns(noisy(cov.pattern)))


def no_noise(size: int) -> Noise:
    """A covariance of zero."""
    return Noise(Sparse.of(np.zeros((size, size))), Sparse.of(np.zeros((size, 0))))


def sensor_noise(cov: Sparse, dtype: Any, may_be_exact: bool) -> SensorNoise:
    """Factor the noise covariance of some outputs."""
    variance = la.diagonal(cov.value)
    exact = la.negate(la.greater(variance, 0.0))
    if is_diagonal(cov.pattern):
        sd, shared = la.sqrt(la.frozen(variance)), None
    else:
        shared = noise_of(cov, dtype)
        pivots = la.diagonal(upper_root(shared.cov, dtype).value)
        singular = la.greater(
            float(len(pivots)), la.indicator(la.greater(pivots, 0.0), pivots).sum()
        )
        exact |= la.greater(abs(shared.cov.value).sum(axis=1), variance) & singular
        variance = sd = la.zeros(variance.shape, variance)
    return SensorNoise(variance, sd, la.indicator(exact, sd) if may_be_exact else None, shared)


def total(noise: SensorNoise, model: Matrix) -> Matrix:
    """The outputs' whole noise covariance, in the spelling of `model`."""
    if noise.shared is not None:
        return noise.shared.cov.like(model)
    variance = la.like(noise.variance, model)
    return la.where(np.eye(len(variance), dtype=bool), variance[None, :], 0.0)
