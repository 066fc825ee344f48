"""The highest of several maxima in one dimension: a grid finds them, and optax climbs them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .. import _linalg as la
from .._inputs import as_count
from .._optimiser import maximize
from .._optimiser.bfgs import rounding
from .._optimiser.taken import Optimizer, taken_in
from .._pytree import record, static
from .._status import Status

_FINE, _COARSE = 32, 8  # points of the grid before and after its bend
_CLIMBS = 3


@record
class Search:
    """What is to be learned beside a noise variance that is not given, and how."""

    learns_prior: bool = static()
    optimizer: Optimizer | None
    max_steps: int | None = static()


def as_search(learns_prior: bool, optimizer: Any, max_steps: Any, dtype: Any) -> Search:
    """Check the options of a search, which decide what is compiled."""
    steps = None if max_steps is None else as_count("max_steps", max_steps, least=1)
    return Search(learns_prior, taken_in(optimizer, jax.ShapeDtypeStruct((), dtype)), steps)


def highest_peak(
    objective: Callable[[Array], Array],
    bend: Array,
    end: Array,
    size: int,
    skip: Array,
    search: Search,
) -> tuple[Array, Status]:
    """The highest maximum of an even function, the evidence of `size` coefficients.

    It is sampled closely from zero to `bend` and thinly from there to `end`.
    """
    fine = jnp.minimum(bend / _FINE, end / (_FINE + _COARSE - 1))
    coarse = (end - _FINE * fine) / (_COARSE - 1)

    def position(place: Array) -> Array:
        return jnp.minimum(place, _FINE) * fine + jnp.maximum(place - _FINE, 0) * coarse

    def with_slope(t: Array) -> tuple[Array, Array]:
        return jax.jvp(objective, (t,), (jnp.ones_like(t),))

    def forward(t: Array) -> Array:
        """The objective, with its one derivative taken in the same pass."""
        value, slope = map(la.stored, with_slope(lax.stop_gradient(t)))
        return la.pin(value, slope * t)

    values = jax.vmap(objective)(position(jnp.arange(_FINE + _COARSE, dtype=end.dtype)))
    stiffness = math.sqrt(2 * size)  # makes the curvature at a peak about one
    found = maximize(
        lambda u: forward(u / stiffness),
        position(1 + _summits(values[1:])) * stiffness,
        optimizer=search.optimizer,
        max_steps=search.max_steps,
        skip=skip,
    )

    # A Newton step takes a converged climb to full precision, which derivatives of a fit need.
    t, step = found.params / stiffness, float(jnp.finfo(end.dtype).eps) ** (1 / 3)
    before, slope, after = jax.vmap(with_slope)(t + step * jnp.arange(-1, 2, dtype=t.dtype))[1]
    curvature = (after - before) / (2 * step)
    t = jnp.where(found.status.ok & (jnp.abs(slope) < -0.1 * curvature), t - slope / curvature, t)
    # Zero is always stationary, so no climb starts there; it wins a tie.
    at_zero = search.learns_prior & ~(values[0] < found.value - rounding(found.value))
    return jnp.where(at_zero, 0, jnp.where(jnp.isfinite(t), t, 1)), found.status


def _summits(values: Float[Array, " points"]) -> Float[Array, " climbs"]:
    """Where parabolas put the highest local maxima of a sequence; NaN if there are too few."""
    edged = jnp.pad(jnp.where(jnp.isnan(values), -jnp.inf, values), 1, constant_values=-jnp.inf)
    left, middle, right = edged[:-2], edged[1:-1], edged[2:]
    vertex = (left - right) / (2 * (left - 2 * middle + right))
    vertex = jnp.where(jnp.isfinite(vertex), vertex, 0)
    heights = middle + jnp.where(vertex == 0, 0, (right - left) * vertex / 4)
    heights = la.stored(jnp.where((middle > left) & (middle >= right), heights, -jnp.inf))

    def take(heights: Array, _: None) -> tuple[Array, Array]:
        best = jnp.argmax(heights)
        place = jnp.where(
            heights[best] > -jnp.inf, best.astype(values.dtype) + vertex[best], jnp.nan
        )
        return jnp.where(jnp.arange(len(values)) == best, -jnp.inf, heights), place

    return lax.scan(take, heights, length=_CLIMBS)[1]
