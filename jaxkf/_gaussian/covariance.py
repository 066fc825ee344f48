"""The covariance form: the Kalman filter's equations for P itself.

They are those of Durbin and Koopman (2012), section 6.4, which takes the outputs one at a time.
Their backward recursion for r and N is the smoother, and gives the score in either form.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .. import _linalg as la
from .._linalg import DType, Sparse
from .form import Form, Gain, Information, Mean, Output, Square, Vector
from .noise import Noise


class Cumulants(NamedTuple):
    """The slope r and the curvature N, in the state's mean, of the later log-likelihood."""

    r: Mean
    N: Square


class SmoothingError(NamedTuple):
    """An output's smoothing error u, whose variance is D, and the product N K."""

    u: Float[Array, "*m columns"]
    D: Float[Array, " *m"]
    NK: Float[Array, "*m n"]


class _Kept(NamedTuple):
    ZP: Array
    ZPZ: Array | None  # This is None where Z is the identity, since it is then ZP again.


@dataclasses.dataclass(frozen=True)
class Covariance(Form[Square]):
    """See `Form` for what each method does."""

    dtype: DType

    def predict(self, P: Square, F: Sparse, noise: Noise) -> Square:
        return la.congruence(F, P, noise.cov)  # F P Fᵀ + Q

    def update(self, P: Square, h: Sparse, output: Output) -> tuple[Square, Gain]:
        Ph = h @ P  # This is P hᵀ, as P is symmetric.
        S = h @ Ph + output.r
        precision = la.inverse_where(output.informs(S), S)  # It is 1 / S, or else zero.
        K = Ph * precision
        P = P - la.weighted_outer(Ph, precision)  # P - K S Kᵀ
        return P, Gain(K, S, precision)

    def add_rank_one(self, P: Square, direction: Vector, variance: Array) -> Square:
        return P + la.weighted_outer(direction, variance)

    def without_rounding(self, P: Square, removed: Vector) -> Square:
        return _cleared(abs(la.diagonal(P)) < self.rounding * removed, P)

    def select(self, states: Bool[Array, " n"], old: ArrayLike, new: Square) -> Square:
        return jnp.where(states[:, None] | states[None, :], old, new)

    def from_matrix(self, cov: Square, root: Square | None) -> Square:
        return cov

    def matrix(self, P: Square, Z: Sparse | None = None) -> Square:
        return P if Z is None else la.congruence(Z, P)

    @property
    def rounding(self) -> float:
        return la.rounding(self.dtype)

    # The smoother.

    def undo_predict(self, later: Cumulants, F: Sparse, noise: Noise) -> Cumulants:
        return Cumulants(F.T @ later.r, la.congruence(F.T, later.N))  # Fᵀ r and Fᵀ N F

    def undo_update(
        self, later: Cumulants, h: Sparse, gain: Gain, innovation: Float[Array, " columns"]
    ) -> tuple[Cumulants, SmoothingError]:
        (r, N), K, row = later, gain.K, h.dense(innovation.dtype)
        u = innovation * gain.precision - K @ r
        NK = K @ N
        D = gain.precision + K @ NK
        # With L = I - K h, r becomes hᵀ v / S + Lᵀ r and N becomes hᵀ h / S + Lᵀ N L. Multiplied
        # out, those are r + hᵀ u and N + hᵀ w + wᵀ h, with w = h D / 2 - N K.
        w = row * (D * 0.5) - NK
        r = r + jnp.outer(row, u)
        N = N + (jnp.outer(row, w) + jnp.outer(w, row))
        return Cumulants(r, N), SmoothingError(u, D, NK)

    def kept(self, P: Square, Z: Sparse | None) -> _Kept:
        return _Kept(P, None) if Z is None else _Kept(Z @ P, la.congruence(Z, P))

    def smoothed(self, kept: _Kept, later: Cumulants) -> tuple[Mean, Square]:
        ZP, filtered = kept.ZP, kept.ZP if kept.ZPZ is None else kept.ZPZ
        shift = ZP @ later.r  # P r
        V = la.symmetrized(filtered - ZP @ later.N @ ZP.T)  # P - P N P
        # Where the data leave no variance at all, rounding may leave a negative one.
        variances, margin = la.diagonal(V), 16 * la.rounding(V.dtype) * la.diagonal(filtered)
        return shift, _cleared((variances < 0) & (variances > -margin), V)

    def tracking(
        self, kept: _Kept, later: Cumulants, Z: Sparse, insert: Callable[[Array, Mean], Mean]
    ) -> Cumulants:
        new = (Z.dense(later.N.dtype) - kept.ZP @ later.N).T  # (I - N P) Zᵀ
        return later._replace(r=insert(new, later.r))

    def last(self, mean: Mean, P: Square, link: None, beyond: Information | None) -> Cumulants:
        if beyond is None:
            return Cumulants(jnp.zeros_like(mean), jnp.zeros_like(P))
        # With the information matrix J, N = (I + J P)⁻¹ J, and r is the slope at the mean likewise.
        size, gram = len(P), beyond.gram[: len(P)]
        J, slope = gram[:, :size], -gram @ la.with_unit_row(mean)
        both = la.solve(jnp.eye(size, dtype=P.dtype) + J @ P, jnp.concatenate([J, slope], axis=1))
        return Cumulants(both[:, size:], la.symmetrized(both[:, :size]))


def _cleared(states: Bool[Array, " n"], P: Square) -> Square:
    """P with zeros in the rows and columns of some states, and all of its derivatives."""
    return la.zeroed(states[:, None] | states[None, :], P)
