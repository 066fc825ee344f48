"""Go on from a point where a climb stopped, if the curvature there shows it to be no maximum."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .. import _linalg as la
from .. import _running as running
from .bfgs import rounding
from .climb import Found, Peak
from .curvature import Curvature, examine, least_curvature

# The distances that are tried along a direction, both ways and the furthest first. The middle ones
# suit a coordinate that is a logarithm, and the others one whose unit is far from right.
_FAR, _MIDDLE = (1e8, 1e6, 1e5, 1e4, 1e3, 100, 30), (15, 11, 8, 6, 4.5, 3, 2)
_DISTANCES = np.outer([*_FAR, *_MIDDLE, 1, 0.3, 0.1, 0.03, 1e-2, 1e-4, 1e-6], [1, -1]).ravel()
# A weak coordinate is also tried at these shares of its value.
_SHARES = np.logspace(-0.5, -8, 16)
# At most so many directions are tried from one point, and at most so many points are left.
_DIRECTIONS, _ESCAPES = 10, 16


class _Round(NamedTuple):
    again: Array
    starts: Array
    scale: Array
    found: Found
    tried: Bool[Array, " k+3"]
    escapes: Array


def to_a_maximum(
    climb: Callable[..., Found],
    starts: Array,
    nothing: Found,
    skip: Array,
    held: ArrayLike,
    width: ArrayLike,
) -> Found:
    """`climb` from the starts, then from any higher point in a direction that may rise."""
    distances, shares = (jnp.asarray(x, starts.dtype) for x in (_DISTANCES, _SHARES))
    count = max(len(starts), len(distances) + len(shares))

    def once(before: _Round) -> _Round:
        found = climb(before.starts, before.found, skip=~before.again, scale=before.scale)
        best, moved = found.best, found.best.loss < before.found.best.loss
        curvature, tried = examine(found.curvature, best.point), before.tried & ~moved
        directions, promising = _directions(curvature, best, held)
        promising &= ~tried
        choice = jnp.arange(len(tried), dtype=jnp.int32) == jax.lax.argmax(promising, 0, np.int32)
        direction = jnp.sum(la.where(choice[:, None], directions, 0.0), axis=0)
        escapes = before.escapes + moved.astype(jnp.int32)
        again = jnp.any(promising) & (jnp.sum(tried, dtype=jnp.int32) < _DIRECTIONS)
        again &= jnp.isfinite(best.loss) & ~best.exhausted
        converged = best.converged & ~(again & (escapes > _ESCAPES))
        along = best.point[None, :] + la.outer(distances, direction)
        nearer = best.point[None, :] * la.where(direction[None, :] != 0, shares[:, None], 1.0)
        trials = jnp.concatenate([along, la.where(choice[0] | choice[1], np.nan, nearer)])
        return _Round(
            again & (escapes <= _ESCAPES),
            running.padded(trials, count),
            la.where(choice[0] & curvature.identified, curvature.unit, 0.0),
            found._replace(best=best._replace(converged=converged)),
            tried | choice,
            escapes,
        )

    point = starts[0]
    first = _Round(
        ~skip,
        running.padded(starts, count),
        jnp.full_like(point, width),
        nothing,
        jnp.zeros(len(point) + 3, bool),
        jnp.zeros((), jnp.int32),
    )
    return jax.lax.while_loop(lambda now: now.again, once, first).found


def _directions(
    curvature: Curvature, best: Peak, held: ArrayLike
) -> tuple[Float[Array, "k+3 k"], Bool[Array, " k+3"]]:
    """Newton's step, a saddle's way up, and weak coordinates together and alone; which to try."""
    size, dtype = len(best.point), best.point.dtype
    newton = -jnp.sum(curvature.cov * best.gradient[None, :], axis=1)
    short = -jnp.sum(newton * best.gradient) / 2 > 2e-4 + 60 * rounding(best.loss)

    # What is left after the identified coordinates is zero at a maximum. If it is not, some
    # coordinate or some pair of them curves upwards.
    own, eye = la.diagonal(curvature.along_ridges), np.eye(size, dtype=bool)
    pairs = own[:, None] + own[None, :] - 2 * la.where(eye, 0.0, abs(curvature.along_ridges))
    i, j = jnp.divmod(jax.lax.argmin(pairs.ravel(), 0, np.int32), np.int32(size))
    up = (
        curvature.ridges[:, i]
        - la.where(i == j, 0.0, jnp.sign(curvature.along_ridges[i, j])) * curvature.ridges[:, j]
    )
    saddle = jnp.min(pairs) < -4 * least_curvature(dtype)

    weak = curvature.weak & ~jnp.asarray(held)
    directions = [newton, up / jnp.max(abs(up)), weak.astype(dtype)]
    worth = [short, saddle, jnp.sum(weak, dtype=jnp.int32) > 1]
    return (
        jnp.concatenate([jnp.stack(directions), eye.astype(dtype)]),
        jnp.concatenate([jnp.stack(worth), weak]),
    )
