"""What a series says of a component's parameters before any filter has run."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._optimiser.constraints import Bounded, Positive


class Scale(NamedTuple):
    """The sizes to expect, and the data from which to take starts.

    Attributes:
        var: about the variance of a change from one step to the next.
        span: the steps from the first observation to the last.
        rows: all the steps of the series. Any further rows of features are zero.
        series: the series, or a sample of a panel, in units of √var and with NaN for gaps.
            For a component with `outputs`, this and `var` have a last axis of those.
        features: the `known_features` of all the components in the sum.
    """

    var: Array
    span: Array
    rows: Array
    series: Float[Array, "series T ..."]
    features: Float[Array, "T k"] | None

    def variance(self, most: ArrayLike, least: ArrayLike) -> Positive:
        """A variance that explains the series alone at `most`, and begins to show at `least`.

        Both are multiples of `var`. They are not bounds: they say where a search looks, and need be
        right only to a factor of ten. `most` is about one. `least` is 0.02 for noise that passes,
        and (20 / `span`²)ᵏ for noise that is summed k times on its way to y, as a slope's is twice.
        """
        return Positive(self.var * most, jnp.minimum(self.var * least, self.var * most / 4))

    def between(self, start: float, low: float, high: float) -> Bounded:
        """A parameter without units that lies between two bounds."""
        return Bounded(*(jnp.full_like(self.var, x) for x in (start, low, high)))
