"""What a fit works on, whatever kind of model it was given."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .. import _running as running
from .._optimiser.space import Space
from .._statespace.terms import Terms
from .result import Fit

Panel = Float[Array, "series T m"]


class Problem(NamedTuple):
    """A family made ready for a panel of series."""

    space: Space
    panel: Panel
    terms: Callable[[Any, Array], Terms]  # of the parameters and one series of that panel
    known_start: Callable[[Any, Array], Terms | None]  # the same for `terms_of_known_start`
    bound: Callable[[Array], Callable[[Any], Terms]]  # `terms`, for one series many times over
    homogeneous: bool  # whether the noise parameters scale every finite covariance
    trusted: bool  # whether the user made the guess
    suggested: tuple[Any, ...] = ()  # groups of parameters, along a leading axis, to start from
    searched: bool = True  # whether to look beyond those and the guess


class Job(NamedTuple):
    """The arguments of a fit's program, and how to make a `Fit` of the numbers that it returns."""

    family: Any  # a `Family`
    panel: Panel
    length: Any  # how many rows of the panel are real, if it is padded
    result: Callable[[dict[str, Any]], Fit]


def padded(panel: Panel, size: int | None) -> tuple[Panel, Any]:
    """A panel made up to a size, if one is given, and then its own length."""
    if size is None:
        return panel, None
    return running.padded(panel, size, axis=1), np.int32(panel.shape[1])
