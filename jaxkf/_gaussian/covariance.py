"""The covariance form: the Kalman filter's equations for P itself.

They are those of Durbin and Koopman (2012), section 6.4, which takes the outputs one at a time.
Their backward recursion for r and N is the smoother, and gives the score in either form.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from .. import _linalg as la
from .._linalg import DType, Matrix, Sparse
from .form import Form, Gain, Information, Output, Smoother
from .noise import Noise


@dataclasses.dataclass(frozen=True)
class Covariance(Form[Matrix]):
    """See `Form` for what each method does."""

    dtype: DType

    def predict(self, P: Matrix, F: Sparse, noise: Noise) -> Matrix:
        return la.congruence(F, P, noise.cov)  # F P Fᵀ + Q

    def update(self, P: Matrix, h: Sparse, output: Output) -> tuple[Matrix, Gain]:
        Ph = h @ P  # This is P hᵀ, as P is symmetric.
        S = h @ Ph + output.r
        precision = la.inverse_where(output.informs(S), S)  # It is 1 / S, or else zero.
        K = Ph * precision
        P = P - la.weighted_outer(Ph, precision)  # P - K S Kᵀ
        return la.known_symmetric(P), Gain(K, S, precision)

    def add_rank_one(self, P: Matrix, direction: Matrix, variance: Matrix) -> Matrix:
        return la.known_symmetric(P + la.weighted_outer(direction, variance))

    def without_rounding(self, P: Matrix, removed: Matrix) -> Matrix:
        return _cleared(la.greater(self.rounding * removed, abs(la.diagonal(P))), P)

    def select(self, states: Matrix, old: Matrix, new: Matrix) -> Matrix:
        return la.known_symmetric(la.where(states[:, None] | states[None, :], old, new))

    def from_matrix(self, cov: Matrix, root: Matrix) -> Matrix:
        return cov

    def matrix(self, P: Matrix, Z: Sparse | None = None) -> Matrix:
        return P if Z is None else la.congruence(Z, P)

    @property
    def rounding(self) -> float:
        return la.rounding(self.dtype)

    @property
    def smoother(self) -> "CovarianceSmoother":
        return CovarianceSmoother(self.dtype)


class Cumulants(NamedTuple):
    """The slope r and the curvature N, in the state's mean, of the later log-likelihood."""

    r: Matrix
    N: Matrix


class SmoothingError(NamedTuple):
    """An output's smoothing error u, whose variance is D, and the product N K."""

    u: Matrix
    D: Matrix
    NK: Matrix


class _Kept(NamedTuple):
    ZP: Matrix
    ZPZ: Matrix | None  # This is None where Z is the identity, since it is then ZP again.


@dataclasses.dataclass(frozen=True)
class CovarianceSmoother(Smoother[Matrix, Cumulants]):
    """See `Smoother` for what each method does."""

    dtype: DType

    def undo_predict(self, later: Cumulants, F: Sparse, noise: Noise) -> Cumulants:
        return Cumulants(F.T @ later.r, la.congruence(F.T, later.N))  # Fᵀ r and Fᵀ N F

    def undo_update(
        self, later: Cumulants, h: Sparse, gain: Gain, innovation: Matrix
    ) -> tuple[Cumulants, SmoothingError]:
        # r is the same kind of matrix as a mean, and N as a covariance.
        r, N = later
        v, K_r, precision_r = (la.like(x, r) for x in (innovation, gain.K, gain.precision))
        K_N, precision_N = la.like(gain.K, N), la.like(gain.precision, N)

        u = v * precision_r - K_r @ r
        NK = K_N @ N
        D = precision_N + K_N @ NK
        # With L = I - K h, r becomes hᵀ v / S + Lᵀ r and N becomes hᵀ h / S + Lᵀ N L. Multiplied
        # out, those are r + hᵀ u and N + hᵀ w + wᵀ h, with w = h D / 2 - N K.
        r = r + la.outer(h.like(r), u)
        row = h.like(N)
        w = row * (D * 0.5) - NK
        N = la.known_symmetric(N + (la.outer(row, w) + la.outer(w, row)))
        return Cumulants(r, N), SmoothingError(u, D, NK)

    def kept(self, P: Matrix, Z: Sparse | None) -> _Kept:
        return _Kept(P, None) if Z is None else _Kept(Z @ P, la.congruence(Z, P))

    def smoothed(self, kept: _Kept, later: Cumulants) -> tuple[Matrix, Matrix]:
        ZP, filtered = kept.ZP, kept.ZP if kept.ZPZ is None else kept.ZPZ
        shift = la.like(ZP, later.r) @ later.r  # P r
        V = la.symmetrized(filtered - ZP @ later.N @ ZP.T)  # P - P N P
        # Where the data leave no variance at all, rounding may leave a negative one.
        variances, margin = la.diagonal(V), 16 * la.rounding(self.dtype) * la.diagonal(filtered)
        return shift, _cleared(la.greater(0.0, variances) & la.greater(margin, -variances), V)

    def tracking(
        self, kept: _Kept, later: Cumulants, Z: Sparse, insert: Callable[[Matrix, Matrix], Matrix]
    ) -> Cumulants:
        new = (Z.like(later.N) - kept.ZP @ later.N).T  # (I - N P) Zᵀ
        return later._replace(r=insert(new, later.r))

    def last(self, mean: Matrix, P: Matrix, link: None, beyond: Information | None) -> Cumulants:
        if beyond is None:
            return Cumulants(la.zeros(mean.shape, mean), la.zeros(P.shape, P))
        # With the information matrix J, N = (I + J P)⁻¹ J, and r is the slope at the mean likewise.
        size, gram = len(P), beyond.gram[: len(P)]
        J, slope = gram[:, :size], -gram @ la.with_unit_row(la.to_dense(mean, self.dtype))
        left = jnp.eye(size, dtype=self.dtype) + J @ la.to_dense(P, self.dtype)
        both = la.solve(left, jnp.concatenate([J, slope], axis=1))
        return Cumulants(la.like(both[:, size:], mean), la.symmetrized(la.like(both[:, :size], P)))


def _cleared(states: Matrix, P: Matrix) -> Matrix:
    """P with zeros in the rows and columns of some states, and all of its derivatives."""
    return la.known_symmetric(la.zeroed(states[:, None] | states[None, :], P))
