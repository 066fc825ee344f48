"""Noise covariances, with the roots that the factored form needs."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .. import _linalg as la
from .._linalg import DType, Matrix, Pattern, Sparse


class Noise(NamedTuple):
    """A covariance Q = G Gᵀ. G has only the columns that may not be zero."""

    cov: Sparse
    root: Sparse


class ObservationNoise(NamedTuple):
    """The noise of a step's outputs.

    Attributes:
        variance, sd: of each output's noise if R is diagonal, and otherwise zeros.
        noise_free: one for each output that may have no noise of its own, and zero for the others.
            None if it is known while tracing that all have some.
        correlated: the whole of R, unless it is diagonal.
    """

    variance: Matrix
    sd: Matrix
    noise_free: Matrix | None
    correlated: Noise | None


class JointWithNoise(NamedTuple):
    """The longer state (noise, x), of which the outputs are exact and so independent readings.

    A missing output can then be passed over like any other (Durbin and Koopman, 2012, 6.4.3).
    """

    H: Sparse  # This is [I, H].
    add: tuple[Sparse, Noise]  # The F and the noise of a step from x to the longer state.
    remove: tuple[Sparse, Noise]  # The same for the step back.


def joint_with_noise(H: Sparse, noise: ObservationNoise, dtype: DType) -> JointWithNoise | None:
    """The longer state for outputs with correlated noise; None if they need none."""
    if noise.correlated is None:
        return None
    (outputs, size), (cov, root) = H.shape, noise.correlated
    F = Sparse.of(np.eye(outputs + size, size, -outputs))
    added = Noise(cov.pad_zeros(0, size).pad_zeros(0, size, axis=1), root.pad_zeros(0, size))
    none = Noise(Sparse.of(np.zeros((size, size))), Sparse.of(np.zeros((size, 0))))
    return JointWithNoise(H.after_identity(dtype), add=(F, added), remove=(F.T, none))


def is_diagonal(pattern: Pattern) -> bool:
    """Whether a covariance with this pattern is known to be diagonal."""
    known = la.known_entries(pattern)
    return bool(np.all((known == 0) | np.eye(len(known), dtype=bool)))


def noisy_entries(pattern: Pattern) -> list[int]:
    """The entries whose variance is not known to be zero."""
    return np.flatnonzero(np.diagonal(la.known_entries(pattern)) != 0).tolist()


def upper_root(cov: Sparse, dtype: DType) -> Sparse:
    """The upper triangular root of a covariance. It has no derivative."""
    if la.is_entries(cov.value):
        return Sparse.of(la.cholesky(la.stop_gradient(cov.value)[::-1, ::-1], dtype)[::-1, ::-1])
    matrix = la.stop_gradient(cov.dense(dtype))
    if is_diagonal(cov.pattern):
        return Sparse(jnp.sqrt(matrix), _root_pattern(cov.pattern))
    return Sparse(la.cholesky(matrix[::-1, ::-1], dtype)[::-1, ::-1], _root_pattern(cov.pattern))


@functools.lru_cache(maxsize=256)
def _root_pattern(pattern: Pattern) -> Pattern:
    """The zeros that the root keeps, once elimination has filled in the others."""
    filled = la.known_entries(pattern) != 0
    for j in range(len(filled))[::-1]:
        filled[:j, :j] |= np.outer(filled[:j, j], filled[:j, j])
    filled = np.triu(filled) & np.diagonal(filled)[None, :]
    return la.as_pattern(np.where(filled, np.array(None), 0.0))


def noise_of(cov: Sparse, dtype: DType) -> Noise:
    """Factor a noise covariance."""
    if not is_diagonal(cov.pattern):
        cov = Sparse(la.symmetrized(cov.value), cov.pattern)
    return Noise(cov, upper_root(cov, dtype).columns(noisy_entries(cov.pattern)))


def observation_noise(cov: Sparse, dtype: DType, may_be_noise_free: bool) -> ObservationNoise:
    """Factor the noise covariance of some outputs."""
    variance = la.diagonal(cov.value)
    noise_free = la.logical_not(la.greater(variance, 0.0))
    if is_diagonal(cov.pattern):
        sd, correlated = la.sqrt(la.stop_gradient(variance)), None
    else:
        # If R is singular, any output that is correlated with others may be fixed by them.
        correlated = noise_of(cov, dtype)
        pivots = la.diagonal(upper_root(correlated.cov, dtype).value)
        rank = la.indicator(la.greater(pivots, 0.0), pivots).sum()
        has_partners = la.greater(abs(correlated.cov.value).sum(axis=1), variance)
        noise_free |= has_partners & la.greater(float(len(pivots)), rank)
        variance = sd = la.zeros(variance.shape, variance)
    flags = la.indicator(noise_free, sd) if may_be_noise_free else None
    return ObservationNoise(variance, sd, flags, correlated)


def whole_covariance(noise: ObservationNoise, example: Matrix) -> Matrix:
    """R, as the same kind of matrix as the example."""
    if noise.correlated is not None:
        return noise.correlated.cov.like(example)
    variance = la.like(noise.variance, example)
    return la.where(np.eye(len(variance), dtype=bool), variance[None, :], 0.0)
