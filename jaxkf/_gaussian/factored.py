"""The factored form: the same equations for a root L of the covariance, P = L Lᵀ.

These are the array algorithms of Kailath, Sayed and Hassibi (2000), chapter 12. L changes only by
orthogonal transformations, so P cannot lose definiteness. It may have more columns than rows:
noise adds some at each step, and a QR factorisation takes them away again now and then.

Write the state as x = m + L z, with z standard normal. Each transformation of L is a change of
z. The smoother undoes them in turn, carrying the mean and a root of z given all the data.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .. import _linalg as la
from .._linalg import DType, Matrix, Sparse
from .form import Form, Gain, Information, Output, Smoother
from .noise import Noise


@dataclasses.dataclass(frozen=True)
class Factored(Form[Matrix]):
    """See `Form` for what each method does.

    Attributes:
        triangularize: the QR factorisation to use.
        width: if given, L always has so many columns, of which the last are zeros that later noise
            will take the place of. A loop needs that, since what it carries must keep its shape.
    """

    dtype: DType
    triangularize: Callable[[Matrix, int], tuple[Matrix, Matrix]] = la.triangularize
    width: int | None = None

    def predict(self, L: Matrix, F: Sparse, noise: Noise) -> Matrix:
        G = noise.root.like(L)
        if self.width is not None:  # The plan compresses L before these last zeros run out.
            L = L[:, : self.width - G.shape[1]]
        return la.concatenate([G, F @ L], axis=1)  # [G, F L] is a root of Q + F P Fᵀ.

    def update(self, L: Matrix, h: Sparse, output: Output) -> tuple[Matrix, Gain]:
        hL = h @ L
        S = hL @ hL + output.r
        informs = output.informs(S)
        precision = la.inverse_where(informs, S)
        # An orthogonal Θ gives [[√r, h L], [0, L]] Θ = [[√S, 0], [K √S, L']]. Each side times its
        # own transpose shows that L' is a root of P - K S Kᵀ.
        column, L, theta = la.annihilate(output.sd, la.where(informs, hL, 0.0), L, self.dtype)
        return L, Gain(column * la.sqrt(precision), S, precision, theta)

    def add_rank_one(self, L: Matrix, direction: Matrix, variance: Matrix) -> Matrix:
        # The last column is one of the zeros that `with_room` made sure of.
        return la.concatenate([(direction * la.sqrt(variance))[:, None], L[:, :-1]], axis=1)

    def without_rounding(self, L: Matrix, removed: Matrix) -> Matrix:
        return la.where(la.greater((self.rounding * removed)[:, None], L * L), 0.0, L)

    def select(self, states: Matrix, old: Matrix, new: Matrix) -> Matrix:
        old = la.pad_zeros(old, new.shape[1] - old.shape[1], 0, axis=1)
        return la.where(states[:, None], old, new)

    def from_matrix(self, cov: Matrix, root: Matrix) -> Matrix:
        return self.at_full_width(root)

    def matrix(self, L: Matrix, Z: Sparse | None = None) -> Matrix:
        ZL = L if Z is None else Z @ L
        return la.symmetrized(ZL @ ZL.T)

    def variances(self, L: Matrix) -> Matrix:
        return (L * L).sum(axis=1)

    def rows(self, L: Matrix, Z: Sparse) -> Matrix:
        return Z @ L @ L.T

    def with_room(self, L: Matrix, count: int) -> Matrix:
        return la.pad_zeros(L, 0, count, axis=1)

    def compressed(self, L: Matrix) -> Matrix:
        return self.at_full_width(self.triangularize(L, len(L))[0])  # L Θ = [L', 0]

    def root(self, L: Matrix) -> Matrix:
        return L[:, : len(L)]

    def at_full_width(self, root: Matrix) -> Matrix:
        """A square root, with zeros after it up to `width`."""
        return self.with_room(root, (self.width or len(root)) - len(root))

    @property
    def rounding(self) -> float:
        return la.rounding(self.dtype) ** 2  # Rounding is left in L, and a variance is its square.

    @property
    def smoother(self) -> "FactoredSmoother":
        return FactoredSmoother(self)


class Whitened(NamedTuple):
    """Given all the data, z ~ N(mean, root rootᵀ)."""

    mean: Matrix
    root: Matrix


class Link(NamedTuple):
    """How z before a compression depends on z' after it: z = kept z' + dropped w.

    w is standard normal, and independent of all the data.
    """

    kept: Matrix
    dropped: Matrix


@dataclasses.dataclass(frozen=True)
class FactoredSmoother(Smoother[Matrix, Whitened]):
    """See `Smoother` for what each method does."""

    form: Factored

    def compressed(self, L: Matrix) -> tuple[Matrix, Link]:
        # The rows of an identity below L record Θ: [[L], [I]] Θ = [[L', 0], [kept, dropped]].
        size, eye = len(L), la.constant(np.eye(L.shape[1]), L)
        columns, dropped = self.form.triangularize(la.concatenate([L, eye]), size)
        return self.form.at_full_width(columns[:size]), Link(columns[size:], dropped)

    def undo_compression(self, later: Whitened, link: Link) -> Whitened:
        size = link.kept.shape[1]
        root = self.form.triangularize(later.root[:size], size)[0]
        mean = la.like(link.kept, later.mean) @ later.mean[:size]
        return Whitened(mean, la.concatenate([link.kept @ root, link.dropped], axis=1))

    def undo_predict(self, later: Whitened, F: Sparse, noise: Noise) -> Whitened:
        # The prediction put the noise's entries first in z, so they are dropped again.
        count = noise.root.shape[1]
        refill = count if self.form.width else 0
        return Whitened(*(la.pad_zeros(x[count:], 0, refill) for x in later))

    def undo_update(
        self, later: Whitened, h: Sparse, gain: Gain, innovation: Matrix
    ) -> tuple[Whitened, None]:
        # The update changed z to the z' in z = Θ (v / √S, z').
        mean, theta = later.mean, gain.theta
        assert theta is not None
        standardized = la.like(innovation, mean) * la.like(la.sqrt(gain.precision), mean)
        mean = la.outer(la.like(theta.first, mean), standardized) + theta.times(mean)
        return Whitened(mean, theta.times(later.root)), None

    def kept(self, L: Matrix, Z: Sparse | None) -> Matrix:
        return L if Z is None else Z @ L

    def smoothed(self, ZL: Matrix, later: Whitened) -> tuple[Matrix, Matrix]:
        return la.like(ZL, later.mean) @ later.mean, self.form.matrix(ZL @ later.root)

    def tracking(
        self, ZL: Matrix, later: Whitened, Z: Sparse, insert: Callable[[Matrix, Matrix], Matrix]
    ) -> Whitened:
        new = later.root @ (ZL @ later.root).T  # The covariance of z with Z x.
        return later._replace(mean=insert(new, later.mean))

    def last(self, mean: Matrix, L: Matrix, link: Link, beyond: Information | None) -> Whitened:
        size = len(L)
        z = Whitened(la.zeros(mean.shape, mean), la.constant(np.eye(size), L))
        if beyond is not None and beyond.root is not None:
            z = self._informed(mean, L, beyond.root)
        # The loop carries z at the shape that `undo_compression` leaves it in.
        rows, columns = L.shape[1] - size, link.dropped.shape[-1]
        root = la.pad_zeros(la.pad_zeros(z.root, 0, rows), 0, columns, axis=1)
        return Whitened(la.pad_zeros(z.mean, 0, rows), root)

    def _informed(self, mean: Matrix, L: Matrix, information_root: Matrix) -> Whitened:
        """z given that the standard normal errors information_rootᵀ (x, 1) were seen to be zero."""
        size, dtype = len(L), self.form.dtype
        eye = jnp.eye(size, dtype=dtype)
        loadings = information_root[:size].T @ la.to_dense(self.form.root(L), dtype)
        columns, root = la.triangularize(jnp.block([[eye, loadings], [0 * eye, eye]]), size)
        errors = la.with_unit_row(la.to_dense(mean, dtype)).T @ information_root
        shift = -columns[size:] @ la.solve_lower(columns[:size].T, errors).T
        return Whitened(la.like(shift, mean), la.like(la.triangularize(root, size)[0], L))
