"""The factored form, made differentiable.

A root has no derivative where its covariance is singular. So this form holds both: values come
from the root, and derivatives from the covariance form's equations at those values.
"""

import dataclasses
from typing import Any, NamedTuple

import jax

from .. import _linalg as la
from .._linalg import Matrix, Sparse
from .covariance import Covariance
from .factored import Factored
from .form import Gain, Information, Join, Output
from .noise import Noise


class Both(NamedTuple):
    """The same thing in the factored form and in the covariance form."""

    factored: Any
    plain: Any


def _frozen(tree: Any) -> Any:
    return jax.tree.map(la.frozen, tree)


@dataclasses.dataclass(frozen=True)
class Differentiable:
    """See `Form` for what each method does."""

    factored: Factored
    plain: Covariance

    def _each(self, method: str, *args: Any) -> Both:
        """A method of both forms. Each gets its own half of any argument that has two."""
        halves = [x if isinstance(x, Both) else Both(_frozen(x), x) for x in args]
        return Both(
            getattr(self.factored, method)(*(x.factored for x in halves)),
            getattr(self.plain, method)(*(x.plain for x in halves)),
        )

    def _renewed(self, P: Both) -> Both:
        """The same, with the covariance's value taken from the root."""
        return Both(P.factored, self.matrix(P))

    def update(self, P: Both, output: Output) -> tuple[Both, Gain]:
        h, r, sd, informs = output
        root, gain = self.factored.update(P.factored, Output._make([*_frozen((h, r, sd)), informs]))
        Ph = la.pin(gain.K * gain.S, h @ P.plain)
        S = la.pin(gain.S, h @ Ph + r)
        precision = la.inverse_where(informs(gain.S), S)
        K = la.pin(gain.K, Ph * precision)
        cov = la.mirrored(P.plain - la.square(Ph, precision))
        return Both(root, cov), Gain(K, S, precision, gain.link)

    def predict(self, P: Both, F: Sparse, noise: Noise) -> Both:
        # A derivative in F is multiplied by the value of P.
        return self._each("predict", P if F.value is None else self._renewed(P), F, noise)

    def narrowed(self, P: Both) -> Both:
        return self._renewed(self._each("narrowed", P))

    def linked(self, P: Both) -> tuple[Both, Both]:
        (root, link), (cov, _) = self._each("linked", P)
        return self._renewed(Both(root, cov)), Both(link, None)

    def cleaned(self, P: Both, removed: Matrix) -> Both:
        return P._replace(factored=self.factored.cleaned(P.factored, la.frozen(removed)))

    def smoothed(self, kept: Both, later: Both) -> tuple[Matrix, Matrix]:
        shift, cov = map(la.pin, *self._each("smoothed", kept, later))
        return shift, la.mirrored(cov)

    def with_columns(self, kept: Both, later: Both, Z: Sparse, join: Join) -> Both:
        return self._each("with_columns", kept, later, Z, Both(join, join))

    def kept(self, P: Both, Z: Sparse | None) -> Both:
        return self._each("kept", self._renewed(P), Z)

    def variances(self, P: Both) -> Matrix:
        return la.pin(*self._each("variances", P))

    def matrix(self, P: Both, Z: Sparse | None = None) -> Matrix:
        return la.mirrored(la.pin(*self._each("matrix", P if Z is None else self._renewed(P), Z)))

    def rows(self, P: Both, Z: Sparse) -> Matrix:
        return la.pin(*self._each("rows", self._renewed(P), Z))

    def root(self, P: Both) -> Matrix:
        return self.factored.root(P.factored)

    @property
    def dtype(self) -> Any:
        return self.plain.dtype

    @property
    def rounding(self) -> float:
        return self.factored.rounding

    def of(self, cov: Matrix, root: Matrix) -> Both:
        return self._each("of", cov, root)

    def spared(self, P: Both, count: int) -> Both:
        return self._each("spared", P, Both(count, count))

    def inflated(self, P: Both, direction: Matrix, variance: Matrix) -> Both:
        return self._each("inflated", P, direction, variance)

    def where(self, states: Matrix, old: Both, new: Both) -> Both:
        return self._each("where", Both(states, states), old, new)

    def last(self, mean: Matrix, P: Both, link: Both, beyond: Information | None) -> Both:
        return self._each("last", mean, P, link, beyond)

    def before_narrowing(self, later: Both, link: Both) -> Both:
        return self._each("before_narrowing", later, link)

    def before_predict(self, later: Both, F: Sparse, noise: Noise) -> Both:
        return self._each("before_predict", later, F, noise)

    def before_update(self, later: Both, h: Sparse, gain: Gain, innovation: Matrix) -> Both:
        return self._each("before_update", later, h, gain, innovation)


def differentiable(dtype: Any) -> Differentiable:
    """The form for single steps, which narrows its root when it is asked to."""
    return Differentiable(Factored(dtype), Covariance(dtype))
