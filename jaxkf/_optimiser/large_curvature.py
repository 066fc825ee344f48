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
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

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
    """The curvature of a loss, with enough `added` to its diagonal to have a Cholesky `root`."""

    root: Float[Array, "k k"]
    added: Array
    expected_fall: Array  # That of a step of Newton's.


@la.full_precision
def examine(
    slopes: Float[Array, "k size"], whitening: Whitening, probes: Probes, gradients: Array
) -> Examined:
    """The curvature slopes slopesᵀ, corrected by the `gradients` at the probes' points."""
    slopes, gradients, Z = whitening.T @ slopes, whitening.T @ gradients.T, probes.directions
    supplied, eye = slopes @ slopes.T, jnp.eye(len(Z), dtype=Z.dtype)
    errors = (gradients[:, 1:] - gradients[:, :1]) / _DISTANCE[Z.dtype] - supplied @ Z
    half = (errors - Z @ (Z.T @ errors) / 2) @ Z.T
    curvature = supplied + half + half.T

    # Along a ridge the measurements scatter about zero. What is added must outweigh that.
    added = jax.lax.while_loop(
        lambda added: (
            (added < 1) & jnp.isnan(jnp.linalg.cholesky(curvature + added / 2 * eye)[0, 0])
        ),
        lambda added: 3 * added,
        jnp.full((), least_curvature(Z.dtype) / 4, Z.dtype),
    )
    root = jnp.linalg.cholesky(curvature + added * eye)
    return Examined(
        root, added, jnp.sum(solve_triangular(root, gradients[:, 0], lower=True) ** 2) / 2
    )


@la.full_precision
def uncertainty(
    decode: Callable[[Array], Any], point: Array, whitening: Whitening, examined: Examined, z: Array
) -> tuple[Uncertainty, Float[Array, "count p"]]:
    """That of the entries of ``decode(point)``, with the meaning of `curvature.uncertainty`.

    Also gives, for rows z of unit variance, moves of the entries in their own standard errors.
    """
    (root, added, _), unravel = examined, ravel_pytree(decode(point))[1]

    def along(x: Array, direction: Array) -> Array:
        return jax.jvp(lambda x: ravel_pytree(decode(x))[0], (x,), (direction,))[1]

    def of_entries(whitened: Float[Array, "k columns"]) -> Float[Array, "p columns"]:
        return jax.vmap(along, (None, 1), 1)(point, whitening @ whitened)

    inverse = cho_solve((root, True), jnp.eye(len(root), dtype=root.dtype))
    both = of_entries(jnp.concatenate([inverse, solve_triangular(root.T, z.T)], axis=1))
    pulled, moves = jnp.split(both, [len(root)], axis=1)
    cov = la.symmetrized(of_entries(pulled.T))
    variances = la.diagonal(cov)
    inverse_sd = la.inverse_where(variances > 0, jnp.sqrt(variances))
    # This share of a variance is what was added to the curvature, which has made it too small.
    share = added * jnp.sum((pulled * inverse_sd[:, None]) ** 2, axis=1)
    undetermined = share > _MAX_SHARE_FROM_RIDGES

    # On a bound the slope is zero, and the error is how far the map bends in a standard error.
    own = jnp.sqrt(la.diagonal(whitening @ (whitening @ inverse).T))
    on_bound = abs(jax.jvp(lambda x: along(x, own), (point,), (own,))[1]) / 2
    errors = jnp.sqrt(variances * (1 + share))
    turning = errors < 0.2 * on_bound
    errors = jnp.where(undetermined, np.inf, jnp.where(turning, on_bound, errors))
    scale = jnp.where(undetermined | turning, 0, jnp.sqrt(1 + share))
    cov = jnp.where(jnp.eye(len(cov), dtype=bool), errors[None] ** 2, cov * jnp.outer(scale, scale))
    found = Uncertainty(unravel(errors), cov, jnp.zeros((), bool), jnp.any(undetermined))
    return found, (moves * inverse_sd[:, None]).T
