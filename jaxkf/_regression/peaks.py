"""The highest of several maxima in one dimension: a grid finds them, and optax climbs them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .. import _linalg as la
from .._inputs import as_count
from .._optimiser import maximize
from .._optimiser.bfgs import rounding
from .._optimiser.peaks import highest_peaks
from .._optimiser.user_optimizer import Optimizer, traced_optimizer
from .._pytree import record, static
from .._status import Status

_FINE, _COARSE = 32, 8  # The grid has so many points before its bend, and so many after.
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
    return Search(learns_prior, traced_optimizer(optimizer, jax.ShapeDtypeStruct((), dtype)), steps)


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
        value, slope = map(la.computed_once, with_slope(lax.stop_gradient(t)))
        return la.straight_through(value, slope * t)

    values = jax.vmap(objective)(position(jnp.arange(_FINE + _COARSE, dtype=end.dtype)))
    stiffness = math.sqrt(2 * size)  # This makes the curvature at a peak about one.
    found = maximize(
        lambda u: forward(u / stiffness),
        position(1 + highest_peaks(values[1:], _CLIMBS)) * stiffness,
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
