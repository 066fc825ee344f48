"""What a series says of a component's parameters before any filter has run."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._optimiser.constraints import Bounded, Positive


class Scale(NamedTuple):
    """The sizes to expect, and the data from which to take starts."""

    var: Array  # of a change from one step to the next
    span: Array  # the steps from the first observation to the last
    rows: Array  # all its steps; any further rows of features are zero
    series: Float[Array, "series T"]  # in units of √var, with NaN for gaps
    features: Float[Array, "T k"] | None  # those of any regressions in the sum

    def variance(self, most: Any, least: Any) -> Positive:
        """A variance that explains the series alone at `most`, and begins to show at `least`."""
        return Positive(self.var * most, jnp.minimum(self.var * least, self.var * most / 4))

    def between(self, start: float, low: float, high: float) -> Bounded:
        return Bounded(*(jnp.full_like(self.var, x) for x in (start, low, high)))
