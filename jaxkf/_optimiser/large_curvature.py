"""The curvature at a maximum in many parameters, and the standard errors that it gives.

The objective supplies a curvature that is right in most directions. Only the others are measured,
by differences of the gradient. All of it is in coordinates that a `Whitening` has made alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .curvature import Uncertainty, least_curvature
from .lbfgs import Whitening

# A probe goes this many standard errors from the maximum. Rounding would spoil a shorter one.
_DISTANCE = {np.dtype(np.float32): 0.1, np.dtype(np.float64): 1e-5}
# An entry is undetermined if this share of its variance comes from directions that are level.
_MAX_SHARE_FROM_RIDGES = 0.4


class Probes(NamedTuple):
    """Whitened, orthonormal `directions`; and `points`: the maximum, then one along each."""

    directions: Float[Array, "k count"]
    points: Float[Array, "count+1 k"]

    @staticmethod
    def of(point: Array, whitening: Whitening, suspect: Float[Array, "k count"] | None) -> "Probes":
        """Probes of all directions, but those at right angles to the `suspect` ones, if given."""
        directions = jnp.eye(len(point), dtype=point.dtype)
        if suspect is not None:
            directions = jnp.linalg.qr(whitening.T @ suspect)[0]
        moves = la.pad_zeros(_DISTANCE[point.dtype] * (whitening @ directions).T, 1, 0)
        return Probes(directions, point[None] + moves)


class Examined(NamedTuple):
    """The inverse of a loss's curvature is `rest @ rest.T + measured @ measured.T`."""

    rest: Float[Array, "k k"]  # Columns for the directions in which the supplied curvature holds.
    measured: Float[Array, "k count"]  # The probed ones, with whatever the rest makes up for each.
    is_level: Bool[Array, " count"]  # Which of those have less curvature than its error.
    expected_fall: Array  # The fall in the loss that a step of Newton's promises.


@la.full_precision
def examine(
    slopes: Float[Array, "k size"], whitening: Whitening, probes: Probes, gradients: Array
) -> Examined:
    """The curvature slopes slopesᵀ, corrected by the `gradients` at the probes' points."""
    slopes, gradients, Z = whitening.T @ slopes, whitening.T @ gradients.T, probes.directions
    eye, least = jnp.eye(len(Z), dtype=Z.dtype), least_curvature(Z.dtype)
    others, slopes = eye - Z @ Z.T, slopes - Z @ (Z.T @ slopes)
    root = jnp.linalg.cholesky(slopes @ slopes.T + Z @ Z.T + least / 30 * eye)
    rest = solve_triangular(root, others, lower=True).T

    # This is the Schur complement of the rest. Its asymmetry shows the errors in it.
    columns = (gradients[:, 1:] - gradients[:, :1]) / _DISTANCE[Z.dtype]
    coupling = rest.T @ columns
    own = Z.T @ columns - coupling.T @ coupling
    curvatures, axes = jnp.linalg.eigh(own)
    errors = jnp.linalg.norm((own - own.T) @ axes, axis=0) / 2
    is_level = curvatures < jnp.maximum(errors, least)
    # An error tilts a level axis by about its own size. The floor keeps the entries that the axis
    # then touches from being taken for part of the ridge.
    curvatures = jnp.where(is_level, jnp.maximum(errors**2, least), curvatures)
    measured = (Z - rest @ coupling) @ axes * jax.lax.rsqrt(curvatures)[None]
    curved = rest, jnp.where(is_level[None], 0, measured)
    fall = sum(jnp.sum((gradients[:, 0] @ x) ** 2) for x in curved) / 2
    # A slope along a level axis shows that the climb has stalled, and not that it has arrived.
    return Examined(rest, measured, is_level, jnp.maximum(fall, jnp.sum(gradients[:, 0] ** 2) / 2))


@la.full_precision
def uncertainty(
    decode: Callable[[Array], Any], point: Array, whitening: Whitening, examined: Examined, z: Any
) -> tuple[Uncertainty, Float[Array, "count p"]]:
    """That of the entries of ``decode(point)``, with the meaning of `curvature.uncertainty`.

    Also gives, for rows z of unit variance, moves of the entries in their own standard errors.
    """
    size, unravel = len(point), ravel_pytree(decode(point))[1]

    def along(x: Array, direction: Array) -> Array:
        return jax.jvp(lambda x: ravel_pytree(decode(x))[0], (x,), (direction,))[1]

    def squares(x: Array) -> Array:
        return jnp.sum(x * x, axis=1)

    eye = jnp.eye(size, dtype=point.dtype)
    columns = whitening @ jnp.concatenate([eye, examined.rest, examined.measured], axis=1)
    alone, root = jnp.split(jax.vmap(along, (None, 1), 1)(point, columns), [size], axis=1)
    variances = squares(root)
    on_ridges = squares(jnp.where(examined.is_level[None], root[:, size:], 0))
    undetermined = on_ridges > _MAX_SHARE_FROM_RIDGES * variances
    undetermined |= squares(root[:, :size]) * least_curvature(point.dtype) > squares(alone)

    # On a bound the slope is zero, and the error is how far the map bends in a standard error.
    own = jnp.sqrt(squares(columns[:, size:]))
    on_bound = abs(jax.jvp(lambda x: along(x, own), (point,), (own,))[1]) / 2
    turning = jnp.sqrt(variances) < 0.2 * on_bound
    errors = jnp.where(undetermined, np.inf, jnp.where(turning, on_bound, jnp.sqrt(variances)))
    root = jnp.where((undetermined | turning)[:, None], 0, root)
    cov = jnp.where(jnp.eye(len(root), dtype=bool), errors[None] ** 2, root @ root.T)
    moves = z @ root.T * la.inverse_where(errors > 0, errors)[None]
    return Uncertainty(unravel(errors), cov, jnp.zeros((), bool), jnp.any(undetermined)), moves
