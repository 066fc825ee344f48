"""What a form of the Kalman filter has to provide. The loops never ask which one they have."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from .._linalg import Matrix, Sparse
from .noise import Noise

Join = Callable[[Matrix, Matrix], Matrix]
"""Puts new columns among old ones."""


class Output(NamedTuple):
    """One observation, y = h x + N(0, r)."""

    h: Sparse
    r: Matrix
    sd: Matrix  # the root of r
    informs: Callable[[Matrix], Matrix]  # whether it tells anything, given its variance S


class Gain(NamedTuple):
    """The gain K, and the variance S of the innovation. K and `precision`, 1 / S, may be zero."""

    K: Matrix
    S: Matrix
    precision: Matrix
    link: Any = None  # whatever else the form's smoother needs


class Information(NamedTuple):
    """A log-likelihood of -(x, 1)ᵀ gram (x, 1) / 2 plus a constant, with gram = root rootᵀ."""

    gram: Matrix
    root: Matrix | None


class Form(Protocol):
    """A way to hold the covariance P of a state, called `P` below whatever it is."""

    @property
    def dtype(self) -> Any: ...

    @property
    def rounding(self) -> float:
        """The share of a variance that rounding may leave in place of an exact zero."""

    def of(self, cov: Matrix, root: Matrix, /) -> Any:
        """P, from the matrix and an upper triangular root of it."""

    def predict(self, P: Any, F: Sparse, noise: Noise, /) -> Any:
        """F P Fᵀ + Q."""

    def update(self, P: Any, output: Output, /) -> tuple[Any, Gain]:
        """P - K S Kᵀ, and the gain."""

    def cleaned(self, P: Any, removed: Matrix, /) -> Any:
        """P without what is mere rounding, after these variances were taken out of it."""

    def spared(self, P: Any, count: int, /) -> Any:
        """The same P, ready to be `inflated` so many times."""

    def inflated(self, P: Any, direction: Matrix, variance: Matrix, /) -> Any:
        """P + direction variance directionᵀ."""

    def narrowed(self, P: Any, /) -> Any:
        """The same P, in no more room than at the start."""

    def where(self, states: Matrix, old: Any, new: Any, /) -> Any:
        """The old P for some states, and the new one for the others."""

    def variances(self, P: Any, /) -> Matrix:
        """The diagonal of P."""

    def matrix(self, P: Any, Z: Sparse | None = None, /) -> Matrix:
        """Z P Zᵀ, or P itself."""

    def rows(self, P: Any, Z: Sparse, /) -> Matrix:
        """Z P."""

    def root(self, P: Any, /) -> Matrix | None:
        """A square root of a narrowed P, if the form has one."""

    # The smoother carries what later observations say of the state, `later`, back in time.

    def linked(self, P: Any, /) -> tuple[Any, Any]:
        """`narrowed`, with the link that `before_narrowing` needs."""

    def last(self, mean: Matrix, P: Any, link: Any, beyond: Information | None, /) -> Any:
        """`later` after the last step. A link shows the shape of those to come."""

    def before_narrowing(self, later: Any, link: Any, /) -> Any: ...

    def before_predict(self, later: Any, F: Sparse, noise: Noise, /) -> Any: ...

    def before_update(self, later: Any, h: Sparse, gain: Gain, innovation: Matrix, /) -> Any: ...

    def kept(self, P: Any, Z: Sparse | None, /) -> Any:
        """What `smoothed` needs of a filtered P, to give the moments of Z x."""

    def smoothed(self, kept: Any, later: Any, /) -> tuple[Matrix, Matrix]:
        """How far later observations move the filtered mean, and the covariance given them."""

    def with_columns(self, kept: Any, later: Any, Z: Sparse, join: Join, /) -> Any:
        """`later`, with a further column of its mean for each entry of Z x.

        At this step and any earlier one, `smoothed` makes of it the covariance with that entry.
        """
