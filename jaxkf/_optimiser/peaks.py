"""Pick the highest few of many places at which a function has been evaluated."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .. import _linalg as la


def highest_apart(
    points: Float[Array, "places k"], heights: Float[Array, " places"], count: int, apart: float
) -> Float[Array, "count k"]:
    """The highest point, and then again and again the highest that is `apart` from those taken.

    A height of minus infinity rules a point out. Rows are NaN once no point is left.
    """

    def take(heights: Array, _: None) -> tuple[Array, Array]:
        best = jnp.argmax(heights)
        far = jnp.max(jnp.abs(points - points[best][None, :]), axis=1) > apart
        chosen = jnp.where(heights[best] > -jnp.inf, points[best], jnp.nan)
        return jnp.where(far, heights, -jnp.inf), chosen

    return jax.lax.scan(take, heights, length=count)[1]


def highest_peaks(
    values: Float[Array, " places"], count: int, between: tuple[ArrayLike, ArrayLike] | None = None
) -> Float[Array, " count"]:
    """The places of a sequence's highest local maxima; NaN if there are too few.

    Each is the top of the parabola through three values, which hardly depends on where those lie.
    An end counts as a maximum, unless the places are to be `between` two others.
    """
    edge = -jnp.inf if between is None else jnp.inf
    edged = jnp.pad(jnp.where(jnp.isnan(values), -jnp.inf, values), 1, constant_values=edge)
    before, here, after = edged[:-2], edged[1:-1], edged[2:]
    shift = (after - before) / (2 * (2 * here - before - after))
    shift = jnp.where(jnp.isfinite(shift), shift, 0.0)
    places = jnp.arange(len(values), dtype=values.dtype) + shift
    is_peak = (here > before) & (here >= after)
    if between is not None:
        is_peak &= (between[0] <= places) & (places <= between[1])
    heights = here + jnp.where(shift == 0, 0.0, (after - before) * shift / 4)
    heights = la.computed_once(jnp.where(is_peak, heights, -jnp.inf))
    return highest_apart(places[:, None], heights, count, apart=0.0)[:, 0]
