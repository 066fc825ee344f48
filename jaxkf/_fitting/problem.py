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
    """Some models made ready for a panel of series.

    Attributes:
        terms: the likelihood at some parameters, for one series of the panel and its inputs.
        terms_for_series: the same for one series many times over, which may be quicker.
        terms_of_known_start: see the function of that name.
        homogeneous: whether the noise parameters scale every finite covariance alike.
        user_guess: whether the user made the space's guess, so that it must be climbed from.
        suggested: groups of parameters, each along a leading axis, to start from.
        search: whether to look beyond those and the guess.
        noise_is_sized: whether the guess has about the right size of noise, so that none is sought.
        width: about the standard error of every coordinate; zero if that is not known.
        reported: the parameters as the user is to see them, which have the same likelihood.
        penalty: a term of the objective that is no part of the likelihood.
        left_out: the log density of any observations that were taken out of the panel.
        build: the model at some parameters, if a fit cannot keep the means to make it again.
        inputs: those of each series, if they differ.
    """

    space: Space
    panel: Panel
    terms: Callable[[Params, Array, Any], Terms]
    terms_for_series: Callable[[Array], Callable[[Params], Terms]]
    terms_of_known_start: Callable[[Params, Array, Any], Terms | None]
    homogeneous: bool
    user_guess: bool
    suggested: tuple[Params, ...] = ()
    search: bool = True
    noise_is_sized: bool = False
    width: ArrayLike = 0.0
    reported: Callable[[Params], Params] = lambda params: params
    penalty: Callable[[Params], Array] | None = None
    left_out: Callable[[Params], Array] | None = None
    build: Builder | None = None
    inputs: Any = None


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

    @staticmethod
    def of(
        models: Models,
        panel: Panel,
        padded_steps: int | None,
        result: Callable[[dict[str, Any]], Fit],
    ) -> "Job":
        """The job for a panel, which is padded if a number of `padded_steps` is given."""
        if padded_steps is None:
            return Job(models, panel, None, result)
        longer = running.padded(panel, padded_steps, axis=1)
        return Job(models, longer, np.int32(panel.shape[1]), result)


def check_panel(family: Family, panel: Panel) -> None:
    """Refuse a concrete value that a family cannot produce."""
    if not (family.is_gaussian or is_traced(panel)):
        for y in panel:
            family.check_observations(y)
