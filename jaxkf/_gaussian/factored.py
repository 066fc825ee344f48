"""The factored form: the same equations for a root L of the covariance, P = L Lᵀ.

These are the array algorithms of Kailath, Sayed and Hassibi (2000), chapter 12. L changes only by
orthogonal transformations, so P cannot lose definiteness. It may have more columns than rows:
noise adds some at each step, and a QR factorisation takes them away again.

Write the state as x = m + L z, with z standard normal. Each transformation of L is a change of
z. The smoother undoes them in turn, carrying the mean and a root of z given all the data.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._linalg import DType, Sparse
from .._running import annihilate, triangularize
from .form import Form, Gain, Information, Mean, Output, Square, Vector
from .noise import Noise

Root = Float[Array, "n width"]


class Whitened(NamedTuple):
    """Given all the data, z ~ N(mean, root rootᵀ)."""

    mean: Float[Array, "width columns"]
    root: Float[Array, "width k"]


class Link(NamedTuple):
    """How z before a compression depends on z' after it: z = kept z' + dropped w.

    w is standard normal, and independent of all the data.
    """

    kept: Float[Array, "width n"]
    dropped: Float[Array, "width k"]


@dataclasses.dataclass(frozen=True)
class Factored(Form[Root]):
    """See `Form` for what each method does."""

    dtype: DType
    # A loop that takes several steps between two QRs must keep the shape of L. It gives L this many
    # columns, of which the last are zeros that later noise takes the place of.
    width: int | None = None

    def predict(self, L: Root, F: Sparse, noise: Noise) -> Root:
        G = noise.root.dense(L.dtype)
        if self.width is not None:  # The loop compresses L before these last zeros run out.
            L = L[:, : self.width - G.shape[1]]
        return jnp.concatenate([G, F @ L], axis=1)  # [G, F L] is a root of Q + F P Fᵀ.

    def update(self, L: Root, h: Sparse, output: Output) -> tuple[Root, Gain]:
        hL = h @ L
        S = hL @ hL + output.r
        informs = output.informs(S)
        precision = la.inverse_where(informs, S)
        # An orthogonal Θ gives [[√r, h L], [0, L]] Θ = [[√S, 0], [K √S, L']]. Each side times its
        # own transpose shows that L' is a root of P - K S Kᵀ.
        column, L, theta = annihilate(output.sd, jnp.where(informs, hL, 0), L)
        return L, Gain(column * jnp.sqrt(precision), S, precision, theta)

    def add_rank_one(self, L: Root, direction: Vector, variance: Array) -> Root:
        # The last column is one of the zeros that `with_room` made sure of.
        return jnp.concatenate([(direction * jnp.sqrt(variance))[:, None], L[:, :-1]], axis=1)

    def without_rounding(self, L: Root, removed: Vector) -> Root:
        return jnp.where((self.rounding * removed)[:, None] > L * L, 0, L)

    def select(self, states: Bool[Array, " n"], old: Root, new: Root) -> Root:
        old = la.pad_zeros(old, new.shape[1] - old.shape[1], 0, axis=1)
        return jnp.where(states[:, None], old, new)

    def from_matrix(self, cov: Square, root: Square) -> Root:
        return self.at_full_width(root)

    def matrix(self, L: Root, Z: Sparse | None = None) -> Square:
        ZL = L if Z is None else Z @ L
        return la.symmetrized(ZL @ ZL.T)

    def variances(self, L: Root) -> Vector:
        return jnp.sum(L * L, axis=1)

    def rows(self, L: Root, Z: Sparse) -> Array:
        return Z @ L @ L.T

    def with_room(self, L: Root, count: int) -> Root:
        return la.pad_zeros(L, 0, count, axis=1)

    def compressed(self, L: Root) -> Root:
        return self.at_full_width(triangularize(L, len(L))[0])  # L Θ = [L', 0]

    def root(self, L: Root) -> Square:
        return L[:, : len(L)]

    def at_full_width(self, root: Square) -> Root:
        """A square root, with zeros after it up to `width`."""
        return self.with_room(root, (self.width or len(root)) - len(root))

    @property
    def rounding(self) -> float:
        return la.rounding(self.dtype) ** 2  # Rounding is left in L, and a variance is its square.

    # The smoother.

    def compressed_with_link(self, L: Root) -> tuple[Root, Link]:
        # The rows of an identity below L record Θ: [[L], [I]] Θ = [[L', 0], [kept, dropped]].
        size, eye = len(L), jnp.eye(L.shape[1], dtype=L.dtype)
        columns, dropped = triangularize(jnp.concatenate([L, eye]), size)
        return self.at_full_width(columns[:size]), Link(columns[size:], dropped)

    def undo_compression(self, later: Whitened, link: Link) -> Whitened:
        size = link.kept.shape[1]
        mean, root = later.mean[:size], triangularize(later.root[:size], size)[0]
        return Whitened(link.kept @ mean, jnp.concatenate([link.kept @ root, link.dropped], axis=1))

    def undo_predict(self, later: Whitened, F: Sparse, noise: Noise) -> Whitened:
        # The prediction put the noise's entries first in z, so they are dropped again.
        count = noise.root.shape[1]
        refill = count if self.width else 0
        return Whitened(*(la.pad_zeros(x[count:], 0, refill) for x in later))

    def undo_update(
        self, later: Whitened, h: Sparse, gain: Gain, innovation: Float[Array, " columns"]
    ) -> tuple[Whitened, None]:
        # The update changed z to the z' in z = Θ (v / √S, z').
        theta, standardized = gain.theta, innovation * jnp.sqrt(gain.precision)
        assert theta is not None
        mean = jnp.outer(theta.first, standardized) + theta.times(later.mean)
        return Whitened(mean, theta.times(later.root)), None

    def kept(self, L: Root, Z: Sparse | None) -> Root:
        return L if Z is None else Z @ L

    def smoothed(self, ZL: Root, later: Whitened) -> tuple[Mean, Square]:
        return ZL @ later.mean, self.matrix(ZL @ later.root)

    def tracking(
        self, ZL: Root, later: Whitened, Z: Sparse, insert: Callable[[Array, Mean], Mean]
    ) -> Whitened:
        new = later.root @ (ZL @ later.root).T  # The covariance of z with Z x.
        return later._replace(mean=insert(new, later.mean))

    def last(self, mean: Mean, L: Root, link: Link, beyond: Information | None) -> Whitened:
        size = len(L)
        z = Whitened(jnp.zeros_like(mean), jnp.eye(size, dtype=L.dtype))
        if beyond is not None and beyond.root is not None:
            z = _informed(mean, self.root(L), beyond.root)
        # The loop carries z at the shape that `undo_compression` leaves it in.
        rows, columns = L.shape[1] - size, link.dropped.shape[-1]
        root = la.pad_zeros(la.pad_zeros(z.root, 0, rows), 0, columns, axis=1)
        return Whitened(la.pad_zeros(z.mean, 0, rows), root)


def _informed(mean: Mean, L: Square, information_root: Float[Array, "n+1 n"]) -> Whitened:
    """z given that the standard normal errors information_rootᵀ (x, 1) were seen to be zero."""
    size, eye = len(L), jnp.eye(len(L), dtype=L.dtype)
    loadings = information_root[:size].T @ L
    columns, root = la.triangularize(jnp.block([[eye, loadings], [0 * eye, eye]]), size)
    errors = la.with_unit_row(mean).T @ information_root
    shift = -columns[size:] @ la.solve_lower(columns[:size].T, errors).T
    return Whitened(shift, la.triangularize(root, size)[0])
