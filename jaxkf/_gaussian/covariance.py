"""The covariance form: the Kalman filter's equations for P itself.

The equations are those of Durbin and Koopman (2012), section 6.4, which takes the outputs one at
a time. Their backward recursion for r and N is the smoother, and gives the score in either form.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp

from .. import _linalg as la
from .._linalg import Matrix, Sparse
from .form import Gain, Information, Join, Output
from .noise import Noise


class Later(NamedTuple):
    """The slope r and the curvature N, in the state's mean, of the later log-likelihood."""

    r: Matrix
    N: Matrix


@dataclasses.dataclass(frozen=True)
class Covariance:
    """See `Form` for what each method does."""

    dtype: Any

    def predict(self, P: Matrix, F: Sparse, noise: Noise) -> Matrix:
        return la.congruence(F, P, noise.cov)  # F P Fᵀ + Q

    def update(self, P: Matrix, output: Output) -> tuple[Matrix, Gain]:
        h, r, _, informs = output
        Ph = h @ P
        S = h @ Ph + r
        precision = la.inverse_where(informs(S), S)
        K = Ph * precision
        return la.mirrored(P - la.square(Ph, precision)), Gain(K, S, precision)  # P - K S Kᵀ

    def before_predict(self, later: Later, F: Sparse, noise: Noise) -> Later:
        return Later(F.T @ later.r, la.congruence(F.T, later.N))  # Fᵀ r and Fᵀ N F

    def before_update(self, later: Later, h: Sparse, gain: Gain, innovation: Matrix) -> Later:
        return smoothing_error(later, h, gain, innovation)[0]

    def smoothed(self, kept: tuple[Matrix, Matrix], later: Later) -> tuple[Matrix, Matrix]:
        ZP, prior = kept[0], kept[0] if kept[1] is None else kept[1]
        V = la.symmetric(prior - ZP @ later.N @ ZP.T)  # P - P N P
        lost = self._is_lost(la.diagonal(V), la.diagonal(prior))
        return la.like(ZP, later.r) @ later.r, _without(lost, V)  # P r

    def with_columns(self, kept: Any, later: Later, Z: Sparse, join: Join) -> Later:
        return later._replace(r=join((Z.like(later.N) - kept[0] @ later.N).T, later.r))  # I - N P

    def _is_lost(self, variances: Matrix, before: Matrix) -> Matrix:
        """Where the data leave no variance, and rounding has left a negative one."""
        return la.greater(0.0, variances) & la.greater(16 * self.rounding * before, -variances)

    def last(self, mean: Matrix, P: Matrix, link: None, beyond: Information | None) -> Later:
        if beyond is None:
            return Later(la.zeros(mean.shape, mean), la.zeros(P.shape, P))
        size, gram = len(P), beyond.gram[: len(P)]
        slope = gram @ la.lifted(la.to_dense(mean, self.dtype))
        spread = jnp.eye(size, dtype=self.dtype) + gram[:, :size] @ la.to_dense(P, self.dtype)
        both = la.solve(spread, jnp.concatenate([gram[:, :size], -slope], axis=1))
        return Later(la.like(both[:, size:], mean), la.symmetric(la.like(both[:, :size], P)))

    def kept(self, P: Matrix, Z: Sparse | None) -> tuple[Matrix, Matrix]:
        return (P, None) if Z is None else (Z @ P, self.matrix(P, Z))

    @property
    def rounding(self) -> float:
        return la.rounding(self.dtype)

    def cleaned(self, P: Matrix, removed: Matrix) -> Matrix:
        return _without(la.greater(self.rounding * removed, abs(la.diagonal(P))), P)

    def inflated(self, P: Matrix, direction: Matrix, variance: Matrix) -> Matrix:
        return la.mirrored(P + la.square(direction, variance))

    def where(self, states: Matrix, old: Matrix, new: Matrix) -> Matrix:
        return la.mirrored(la.where(states[:, None] | states[None, :], old, new))

    def variances(self, P: Matrix) -> Matrix:
        return la.diagonal(P)

    def matrix(self, P: Matrix, Z: Sparse | None = None) -> Matrix:
        return P if Z is None else la.congruence(Z, P)

    def rows(self, P: Matrix, Z: Sparse) -> Matrix:
        return Z @ P

    # A matrix has no root to look after.

    def of(self, cov: Matrix, root: Matrix) -> Matrix:
        return cov

    def root(self, P: Matrix) -> None:
        return None

    def spared(self, P: Matrix, count: int) -> Matrix:
        return P

    def narrowed(self, P: Matrix) -> Matrix:
        return P

    def linked(self, P: Matrix) -> tuple[Matrix, None]:
        return P, None

    def before_narrowing(self, later: Later, link: None) -> Later:
        return later


def smoothing_error(
    later: Later, h: Sparse, gain: Gain, innovation: Matrix
) -> tuple[Later, Matrix, Matrix, Matrix]:
    """r and N before an output; its smoothing error u, the variance D of that, and N K."""
    r, N = later
    K, precision = la.like(gain.K, N), la.like(gain.precision, N)
    NK = K @ N
    u = la.like(innovation, r) * la.like(precision, r) - la.like(gain.K, r) @ r
    D = precision + K @ NK
    # With L = I - K h, these are hᵀ v / S + Lᵀ r and hᵀ h / S + Lᵀ N L.
    r = r + la.outer(h.like(r), u)
    row, half = h.like(N), h.like(N) * (D * 0.5) - NK
    return Later(r, la.mirrored(N + (la.outer(row, half) + la.outer(half, row)))), u, D, NK


def _without(states: Matrix, P: Matrix) -> Matrix:
    """P with zeros for some states, and all of its derivatives."""
    return la.mirrored(la.zeroed(states[:, None] | states[None, :], P))
