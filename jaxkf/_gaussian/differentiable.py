"""The factored form, made differentiable.

A root has no derivative where its covariance is singular. So this form runs both of the others:
values come from the root, and derivatives from the covariance form's equations at those values.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from .. import _linalg as la
from .._linalg import DType, Sparse
from .covariance import Covariance
from .factored import Factored
from .form import Form, Gain, Information, Mean, Output, Square, Vector
from .noise import Noise


class Both(NamedTuple):
    """The same thing in the factored form and in the covariance form."""

    factored: Any
    covariance: Any


@dataclasses.dataclass(frozen=True)
class Differentiable(Form[Both]):
    """See `Form` for what each method does."""

    factored: Factored
    covariance: Covariance
    # Whether a variance that a precise output has made tiny keeps the digits of its derivative.
    # A likelihood adds noise to it first, and can do without.
    keeps_small_variances: bool = True

    @staticmethod
    def of(dtype: DType) -> "Differentiable":
        """The form for single steps, whose root is compressed only when that is asked for."""
        return Differentiable(Factored(dtype), Covariance(dtype))

    def _both(self, method: str, *args: Any) -> Both:
        """Call a method of each form. Each gets its own half of any argument that is `Both`."""
        halves = [x if isinstance(x, Both) else Both(stop_gradient(x), x) for x in args]
        return Both(
            getattr(self.factored, method)(*(x.factored for x in halves)),
            getattr(self.covariance, method)(*(x.covariance for x in halves)),
        )

    def synchronized(self, P: Both) -> Both:
        """The same, with the value of the matrix taken from the root, which is more accurate."""
        return Both(P.factored, self.matrix(P))

    def predict(self, P: Both, F: Sparse, noise: Noise) -> Both:
        # A derivative in F is multiplied by the value of P, so that must be the accurate one.
        P = P if F.value is None else self.synchronized(P)
        return self._both("predict", P, F, noise)

    def update(self, P: Both, h: Sparse, output: Output) -> tuple[Both, Gain]:
        constants = output._replace(r=stop_gradient(output.r))
        root, accurate = self.factored.update(P.factored, stop_gradient(h), constants)
        # These are the lines of `Covariance.update`, each with its value replaced by the root's.
        Ph = la.straight_through(accurate.K * accurate.S, h @ P.covariance)
        S = la.straight_through(accurate.S, h @ Ph + output.r)
        precision = la.inverse_where(output.informs(accurate.S), S)
        K = la.straight_through(accurate.K, Ph * precision)
        cov = P.covariance - la.weighted_outer(Ph, precision)
        if self.keeps_small_variances:
            # This makes it Joseph's form. The term is zero in theory, and its derivative takes out
            # what rounding has left of the two large ones that cancelled in the line above.
            residual = la.straight_through(jnp.zeros_like(K), h @ cov - output.r * K)
            cov = la.symmetrized(cov - jnp.outer(residual, K))
        return Both(root, cov), Gain(K, S, precision, accurate.theta)

    def add_rank_one(self, P: Both, direction: Vector, variance: Array) -> Both:
        return self._both("add_rank_one", P, direction, variance)

    def without_rounding(self, P: Both, removed: Vector) -> Both:
        root = self.factored.without_rounding(P.factored, stop_gradient(removed))
        return Both(root, P.covariance)

    def select(self, states: Array, old: Both, new: Both) -> Both:
        return self._both("select", states, old, new)

    def from_matrix(self, cov: Square, root: Square | None) -> Both:
        return self._both("from_matrix", cov, root)

    def matrix(self, P: Both, Z: Sparse | None = None) -> Square:
        P = P if Z is None else self.synchronized(P)
        return la.straight_through(*self._both("matrix", P, Z))

    def variances(self, P: Both) -> Array:
        return la.straight_through(*self._both("variances", P))

    def rows(self, P: Both, Z: Sparse) -> Array:
        return la.straight_through(*self._both("rows", self.synchronized(P), Z))

    def with_room(self, P: Both, count: int) -> Both:
        return Both(self.factored.with_room(P.factored, count), P.covariance)

    def compressed(self, P: Both) -> Both:
        return self.synchronized(Both(self.factored.compressed(P.factored), P.covariance))

    def root(self, P: Both) -> Array:
        return self.factored.root(P.factored)

    @property
    def dtype(self) -> DType:  # type: ignore[override]
        return self.covariance.dtype

    @property
    def rounding(self) -> float:
        return self.factored.rounding

    # The smoother.

    def last(self, mean: Mean, P: Both, link: Any, beyond: Information | None) -> Both:
        return self._both("last", mean, P, Both(link, None), beyond)

    def undo_predict(self, later: Both, F: Sparse, noise: Noise) -> Both:
        return self._both("undo_predict", later, F, noise)

    def undo_update(
        self, later: Both, h: Sparse, gain: Gain, innovation: Array
    ) -> tuple[Both, None]:
        (whitened, _), (cumulants, _) = self._both("undo_update", later, h, gain, innovation)
        return Both(whitened, cumulants), None

    def kept(self, P: Both, Z: Sparse | None) -> Both:
        return self._both("kept", self.synchronized(P), Z)

    def smoothed(self, kept: Both, later: Both) -> tuple[Mean, Square]:
        shift, cov = map(la.straight_through, *self._both("smoothed", kept, later))
        return shift, cov

    def tracking(
        self, kept: Both, later: Both, Z: Sparse, insert: Callable[[Array, Mean], Mean]
    ) -> Both:
        return self._both("tracking", kept, later, Z, Both(insert, insert))

    def compressed_with_link(self, P: Both) -> tuple[Both, Any]:
        root, link = self.factored.compressed_with_link(P.factored)
        return self.synchronized(Both(root, P.covariance)), link

    def undo_compression(self, later: Both, link: Any) -> Both:
        return self._both("undo_compression", later, Both(link, None))
