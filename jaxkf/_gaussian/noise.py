"""Noise covariances, with the roots that the factored form needs."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._linalg import Pattern, Sparse


class Noise(NamedTuple):
    """A covariance Q = G Gᵀ. G has only the columns that may not be zero."""

    cov: Sparse
    root: Sparse


class ObservationNoise(NamedTuple):
    """The noise of a step's outputs."""

    variance: Float[Array, " m"]  # The diagonal of R if R is diagonal, and otherwise zeros.
    sd: Float[Array, " m"]
    noise_free: Bool[Array, " m"] | None  # Which may have no noise; None if all surely have some.
    correlated: Noise | None  # The whole of R, unless it is diagonal.

    def cov(self) -> Float[Array, "m m"]:
        """R."""
        if self.correlated is not None:
            return self.correlated.cov.dense(self.variance.dtype)
        return jnp.where(np.eye(len(self.variance), dtype=bool), self.variance, 0)


class JointWithNoise(NamedTuple):
    """The longer state (noise, x), of which the outputs are exact and so independent readings.

    A missing output can then be passed over like any other (Durbin and Koopman, 2012, 6.4.3).
    """

    H: Sparse  # This is [I, H].
    add: tuple[Sparse, Noise]  # The F and the noise of a step from x to the longer state.
    remove: tuple[Sparse, Noise]  # The same for the step back.


def joint_with_noise(H: Sparse, noise: ObservationNoise) -> JointWithNoise | None:
    """The longer state for outputs with correlated noise; None if they need none."""
    if noise.correlated is None:
        return None
    (outputs, size), (cov, root) = H.shape, noise.correlated
    F = Sparse.of(np.eye(outputs + size, size, -outputs))
    added = Noise(cov.pad_zeros(0, size).pad_zeros(0, size, axis=1), root.pad_zeros(0, size))
    none = Noise(Sparse.of(np.zeros((size, size))), Sparse.of(np.zeros((size, 0))))
    return JointWithNoise(H.after_identity(noise.sd.dtype), add=(F, added), remove=(F.T, none))


def is_diagonal(pattern: Pattern) -> bool:
    """Whether a covariance with this pattern is known to be diagonal."""
    known = la.known_entries(pattern)
    return bool(np.all((known == 0) | np.eye(len(known), dtype=bool)))


def noisy_entries(pattern: Pattern) -> list[int]:
    """The entries whose variance is not known to be zero."""
    return np.flatnonzero(np.diagonal(la.known_entries(pattern)) != 0).tolist()


def upper_root(cov: Sparse) -> Sparse:
    """The upper triangular root of a covariance. It has no derivative."""
    matrix = jax.lax.stop_gradient(cov.dense(cov.value.dtype))
    if is_diagonal(cov.pattern):
        return Sparse(jnp.sqrt(matrix), _root_pattern(cov.pattern))
    return Sparse(la.cholesky(matrix[::-1, ::-1])[::-1, ::-1], _root_pattern(cov.pattern))


@functools.lru_cache(maxsize=256)
def _root_pattern(pattern: Pattern) -> Pattern:
    """The zeros that the root keeps, once elimination has filled in the others."""
    filled = la.known_entries(pattern) != 0
    for j in range(len(filled))[::-1]:
        filled[:j, :j] |= np.outer(filled[:j, j], filled[:j, j])
    filled = np.triu(filled) & np.diagonal(filled)[None, :]
    return la.as_pattern(np.where(filled, np.nan, 0.0))


def noise_of(cov: Sparse) -> Noise:
    """Factor a noise covariance."""
    if not is_diagonal(cov.pattern):
        cov = Sparse(la.symmetrized(cov.value), cov.pattern)
    return Noise(cov, upper_root(cov).columns(noisy_entries(cov.pattern)))


def observation_noise(cov: Sparse, may_be_noise_free: bool) -> ObservationNoise:
    """Factor the noise covariance of some outputs."""
    variance = la.diagonal(cov.value)
    noise_free = ~(variance > 0)
    if is_diagonal(cov.pattern):
        sd, correlated = jnp.sqrt(jax.lax.stop_gradient(variance)), None
    else:
        # If R is singular, any output that is correlated with others may be fixed by them.
        correlated = noise_of(cov)
        is_singular = ~jnp.all(la.diagonal(upper_root(correlated.cov).value) > 0)
        noise_free |= is_singular & (jnp.sum(abs(correlated.cov.value), axis=1) > variance)
        variance = sd = jnp.zeros_like(variance)
    return ObservationNoise(variance, sd, noise_free if may_be_noise_free else None, correlated)
