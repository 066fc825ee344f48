"""What a form of the Kalman filter has to provide. The loops never ask which one they have."""

import abc
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._linalg import DType, Sparse
from .noise import Noise

Vector = Float[Array, " n"]
Square = Float[Array, "n n"]
Mean = Float[Array, "n columns"]
"""A mean is a matrix: see `kalman`."""

Cov = TypeVar("Cov")
"""A covariance as some form holds it: the matrix itself, say, or a root of it."""

Later: TypeAlias = Any
"""What the later observations say of a state, as some form's smoother holds that."""


class Output(NamedTuple):
    """One output, y = h x + N(0, r); or with a leading axis, each of a step's outputs."""

    r: Float[Array, " *m"]
    sd: Float[Array, " *m"]  # The root of r, which has no derivative.
    observed: Bool[Array, " *m"]
    least_variance: Float[Array, " *m"]  # A smaller variance of y is rounding in place of zero.

    def informs(self, S: Float[Array, " *m"]) -> Bool[Array, " *m"]:
        """Whether it says anything of the state, if its innovation has the variance S."""
        return self.observed & ~(self.least_variance > S)


class Gain(NamedTuple):
    """The gain K = P hᵀ / S for one output, whose innovation has the variance S = h P hᵀ + r."""

    K: Float[Array, "*m n"]
    S: Float[Array, " *m"]
    precision: Float[Array, " *m"]  # This is 1 / S. It and K are zero if the output says nothing.
    theta: la.Orthogonal | None = None  # The Θ that updated a root, which the smoother undoes.


class Information(NamedTuple):
    """A log-likelihood of -(x, 1)ᵀ gram (x, 1) / 2 plus a constant, with gram = root rootᵀ."""

    gram: Float[Array, "n+1 n+1"]
    root: Float[Array, "n+1 n"] | None


class Form(abc.ABC, Generic[Cov]):
    """A way to hold the covariance P of a state. A new one defines the abstract methods."""

    dtype: DType

    @property
    @abc.abstractmethod
    def rounding(self) -> float:
        """The share of a variance that rounding may leave in place of an exact zero."""

    @abc.abstractmethod
    def from_matrix(self, cov: Square, root: Any, /) -> Cov:
        """P, from the matrix and an upper triangular root of it."""

    @abc.abstractmethod
    def matrix(self, P: Cov, Z: Sparse | None = None, /) -> Square:
        """Z P Zᵀ, or P itself."""

    @abc.abstractmethod
    def predict(self, P: Cov, F: Sparse, noise: Noise, /) -> Cov:
        """F P Fᵀ + Q."""

    @abc.abstractmethod
    def update(self, P: Cov, h: Sparse, output: Output, /) -> tuple[Cov, Gain]:
        """P - K S Kᵀ, and the gain."""

    @abc.abstractmethod
    def add_rank_one(self, P: Cov, direction: Vector, variance: Array, /) -> Cov:
        """P + direction variance directionᵀ."""

    @abc.abstractmethod
    def without_rounding(self, P: Cov, removed: Vector, /) -> Cov:
        """P with zeros where rounding is all that is left, after these variances were taken out."""

    @abc.abstractmethod
    def select(self, states: Bool[Array, " n"], old: Cov, new: Cov, /) -> Cov:
        """The old P for the states that are flagged, and the new one for the others."""

    # A form may have a quicker way to these two.

    def variances(self, P: Cov, /) -> Vector:
        """The diagonal of P."""
        return la.diagonal(self.matrix(P))

    def rows(self, P: Cov, Z: Sparse, /) -> Array:
        """Z P."""
        return Z @ self.matrix(P)

    # Only a form that holds a root, which gains columns as noise is added, needs these three.

    def with_room(self, P: Cov, count: int, /) -> Cov:
        """The same P, with room for `count` calls of `add_rank_one`."""
        return P

    def compressed(self, P: Cov, /) -> Cov:
        """The same P, in no more room than at the start."""
        return P

    def root(self, P: Cov, /) -> Square | None:
        """A square root of a compressed P."""
        return None

    # The smoother. Each `undo` takes `later` back over one operation of the filter.

    @abc.abstractmethod
    def last(self, mean: Mean, P: Cov, link: Any, beyond: Information | None, /) -> Later:
        """`later` after the last step, whose belief has this mean and P: r = 0 and N = 0, say.

        A pass that is parallel in time says what the blocks `beyond` this one know of that state.
        `link` is an example of what `compressed_with_link` gives, for its shape.
        """

    @abc.abstractmethod
    def undo_predict(self, later: Later, F: Sparse, noise: Noise, /) -> Later: ...

    @abc.abstractmethod
    def undo_update(
        self, later: Later, h: Sparse, gain: Gain, innovation: Float[Array, " columns"], /
    ) -> tuple[Later, Any]:
        """Also returns whatever the form finds out about the output on the way."""

    @abc.abstractmethod
    def kept(self, P: Cov, Z: Sparse | None, /) -> Any:
        """What `smoothed` needs of a filtered P, to give the moments of Z x or of x."""

    @abc.abstractmethod
    def smoothed(self, kept: Any, later: Later, /) -> tuple[Mean, Square]:
        """How far the later observations move the filtered mean, and the covariance given them."""

    @abc.abstractmethod
    def tracking(
        self, kept: Any, later: Later, Z: Sparse, insert: Callable[[Array, Mean], Mean], /
    ) -> Later:
        """`later`, with a new column of its mean for each entry of Z x, placed by `insert`.

        At this step and at any earlier one, `smoothed` turns that column into the covariance with
        that entry.
        """

    def compressed_with_link(self, P: Cov, /) -> tuple[Cov, Any]:
        """`compressed`, with the link by which `undo_compression` goes back over it."""
        return P, None

    def undo_compression(self, later: Later, link: Any, /) -> Later:
        return later
