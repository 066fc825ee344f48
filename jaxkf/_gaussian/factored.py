"""The factored form: the same equations for a root L of the covariance, P = L Lᵀ.

These are the array algorithms of Kailath, Sayed and Hassibi (2000), chapter 12. L changes only by
orthogonal transformations, so P cannot lose definiteness. It may have more columns than rows:
noise adds some at each step, and a QR factorisation takes them away again now and then.

Write the state as x = m + L z, with z standard normal. Each transformation of L is a change of
z. The smoother undoes them in turn, carrying the mean and a root of z given all the data.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .. import _linalg as la
from .._linalg import Matrix, Sparse
from .form import Gain, Information, Join, Output
from .noise import Noise


class Later(NamedTuple):
    """z ~ N(mean, root rootᵀ)."""

    mean: Matrix
    root: Matrix


@dataclasses.dataclass(frozen=True)
class Factored:
    """See `Form` for what each method does."""

    dtype: Any
    triangularize: Callable[..., Any] = la.triangularize
    width: int | None = None  # if L keeps one width, its last columns are zeros held in reserve

    def predict(self, L: Matrix, F: Sparse, noise: Noise) -> Matrix:
        G = noise.root.like(L)
        used = L[:, : self.width and self.width - G.shape[1]]
        return la.concatenate([G, F @ used], axis=1)  # [G, F L]

    def update(self, L: Matrix, output: Output) -> tuple[Matrix, Gain]:
        h, r, sd, informs = output
        f = h @ L
        S = f @ f + r
        useful = informs(S)
        precision = la.inverse_where(useful, S)
        # [[√r, f], [0, L]] Θ = [[√S, 0], [K √S, L']]
        column, L, turn = la.annihilate(sd, la.where(useful, f, 0.0), L, self.dtype)
        return L, Gain(column * la.sqrt(precision), S, precision, turn)

    def narrowed(self, L: Matrix) -> Matrix:
        return self.of(None, self.triangularize(L, len(L))[0])  # L Θ = [L', 0]

    def linked(self, L: Matrix) -> tuple[Matrix, Any]:
        # [[L], [I]] Θ = [[L', 0], [old, fresh]], so that z = old z' + fresh noise.
        size, eye = len(L), la.constant(np.eye(L.shape[1]), L)
        columns, fresh = self.triangularize(la.concatenate([L, eye]), size)
        return self.of(None, columns[:size]), (columns[size:], fresh)

    def before_narrowing(self, later: Later, link: Any) -> Later:
        old, fresh = link
        size = old.shape[1]
        root = self.triangularize(later.root[:size], size)[0]
        mean = la.like(old, later.mean) @ later.mean[:size]
        return Later(mean, la.concatenate([old @ root, fresh], axis=1))

    def before_predict(self, later: Later, F: Sparse, noise: Noise) -> Later:
        count = noise.root.shape[1]  # the first of z are the noise's
        return Later(*(la.padded(x[count:], 0, count if self.width else 0) for x in later))

    def before_update(self, later: Later, h: Sparse, gain: Gain, innovation: Matrix) -> Later:
        mean, turn = later.mean, gain.link  # z = Θ (v / √S, z')
        standardized = la.like(innovation, mean) * la.like(la.sqrt(gain.precision), mean)
        mean = la.outer(la.like(turn.first, mean), standardized) + turn.times(mean)
        return Later(mean, turn.times(later.root))

    def smoothed(self, ZL: Matrix, later: Later) -> tuple[Matrix, Matrix]:
        return la.like(ZL, later.mean) @ later.mean, self.matrix(ZL @ later.root)

    def with_columns(self, ZL: Matrix, later: Later, Z: Sparse, join: Join) -> Later:
        return later._replace(mean=join(later.root @ (ZL @ later.root).T, later.mean))

    def last(self, mean: Matrix, L: Matrix, link: Any, beyond: Information | None) -> Later:
        size = len(L)
        z = Later(la.zeros(mean.shape, mean), la.constant(np.eye(size), L))
        if beyond is not None and beyond.root is not None:
            # The information is that of standard normal errors, rootᵀ (x, 1), seen to be zero.
            eye, loadings = jnp.eye(size, dtype=self.dtype), beyond.root[:size].T
            array = jnp.block(
                [[eye, loadings @ la.to_dense(self.root(L), self.dtype)], [0 * eye, eye]]
            )
            columns, root = la.triangularize(array, size)
            errors = la.lifted(la.to_dense(mean, self.dtype)).T @ beyond.root
            shift = -columns[size:] @ la.solve_lower(columns[:size].T, errors).T
            z = Later(la.like(shift, mean), la.like(la.triangularize(root, size)[0], L))
        spare, fresh = L.shape[1] - size, link[1].shape[-1]
        return Later(
            la.padded(z.mean, 0, spare), la.padded(la.padded(z.root, 0, spare), 0, fresh, 1)
        )

    def kept(self, L: Matrix, Z: Sparse | None) -> Matrix:
        return L if Z is None else Z @ L

    @property
    def rounding(self) -> float:
        return la.rounding(self.dtype) ** 2

    def cleaned(self, L: Matrix, removed: Matrix) -> Matrix:
        return la.where(la.greater((self.rounding * removed)[:, None], L * L), 0.0, L)

    def spared(self, L: Matrix, count: int) -> Matrix:
        return la.padded(L, 0, count, axis=1)

    def inflated(self, L: Matrix, direction: Matrix, variance: Matrix) -> Matrix:
        return la.concatenate([(direction * la.sqrt(variance))[:, None], L[:, :-1]], axis=1)

    def where(self, states: Matrix, old: Matrix, new: Matrix) -> Matrix:
        return la.where(states[:, None], la.padded(old, new.shape[1] - old.shape[1], 0, 1), new)

    def of(self, cov: Matrix, root: Matrix) -> Matrix:
        return self.spared(root, (self.width or len(root)) - len(root))

    def root(self, L: Matrix) -> Matrix:
        return L[:, : len(L)]

    def variances(self, L: Matrix) -> Matrix:
        return (L * L).sum(axis=1)

    def matrix(self, L: Matrix, Z: Sparse | None = None) -> Matrix:
        ZL = self.kept(L, Z)
        return la.symmetric(ZL @ ZL.T)

    def rows(self, L: Matrix, Z: Sparse) -> Matrix:
        return Z @ L @ L.T
