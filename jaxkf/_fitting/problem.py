"""What a fit works on, whatever kind of model it was given."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import _running as running
from .._inputs import is_traced
from .._linalg import DType
from .._optimiser.space import Space
from .._statespace.builder import Builder, Params
from .._statespace.families import Family
from .._statespace.summary import Terms
from .large.problem import LargeProblem
from .result import Fit

Panel = Float[Array, "series T m"]


class Problem(NamedTuple):
    """Some models made ready for a panel of series."""

    space: Space
    panel: Panel
    terms: Callable[[Params, Array, Any], Terms]  # The likelihood of one series, given its inputs.
    # The same for one series many times over, which may be quicker.
    terms_for_series: Callable[[Array], Callable[[Params], Terms]]
    terms_of_known_start: Callable[[Params, Array, Any], Terms | None]  # These serve the AIC.
    homogeneous: bool = False  # Whether the noise parameters scale every finite covariance alike.
    user_guess: bool = True  # Whether the user made the guess, so that it must be climbed from.
    suggested: tuple[Params, ...] = ()  # Groups of starts, each along a leading axis.
    search: bool = True  # Whether to look beyond those and the guess.
    noise_is_sized: bool = False  # Whether the guess has about the right size of noise already.
    noise_is_added: bool = True  # Whether y = H x + noise; false for counts and the like.
    width: ArrayLike = 0.0  # About the standard error of every coordinate; zero if it is unknown.
    # It gives the parameters as the user is to see them, which have the same likelihood.
    reported: Callable[[Params], Params] = lambda params: params
    penalty: Callable[[Params], Array] | None = None  # A term that is no part of the likelihood.
    # The log density of any observations that were taken out of the panel.
    left_out: Callable[[Params], Array] | None = None
    build: Builder | None = None  # The model at some parameters, if a `Fit` cannot make it again.
    inputs: Any = None  # Those of each series, if they differ.


class Models(Protocol):
    """A model for each value of some parameters, as a pytree that a fit's program can take."""

    @property
    def size(self) -> int:
        """The number of coordinates of the parameters."""

    @property
    def states(self) -> int: ...

    def example(self, dtype: DType) -> Params:
        """Some parameters, or their shapes."""

    def problem(self, panel: Panel, length: ArrayLike | None) -> Problem:
        """The problem for a panel, of which only the first `length` rows are not padding."""

    def as_large(self, panel: Panel, length: ArrayLike | None) -> tuple[LargeProblem, Panel] | None:
        """The same for `fit_large`, if one start is enough."""


class Job(NamedTuple):
    """The arguments of a fit's program, and how to make a `Fit` of the numbers that it returns."""

    models: Models
    panel: Panel
    length: ArrayLike | None  # How many rows of the panel are real, if it is padded.
    result: Callable[[dict[str, Any]], Fit]
    whole: Callable[[Params], Any] = lambda params: params  # It adds what is not learned.


def padded_panel(panel: Panel, padded_steps: int | None) -> tuple[Panel, ArrayLike | None]:
    """A job's `panel` and `length`."""
    if padded_steps is None:
        return panel, None
    return running.padded(panel, padded_steps, axis=1), np.int32(panel.shape[1])


def check_panel(family: Family, panel: Panel) -> None:
    """Refuse a concrete value that a family cannot produce."""
    if not (family.is_gaussian or is_traced(panel)):
        for y in panel:
            family.check_observations(y)
