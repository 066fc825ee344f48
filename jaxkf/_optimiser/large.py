"""The climb and the standard errors for many parameters, given a curvature that is nearly right.

The climb is L-BFGS on top of that curvature. Its first step is Newton's, which for a likelihood is
a step of EM. The later ones learn what the curvature leaves out, which is what makes EM slow near a
maximum. There, only the directions in which it may be wrong are measured, by differences of the
gradient. Both work in coordinates that a `Whitening` has made alike.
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
from .bfgs import clipped, rounding
from .curvature import Uncertainty, least_curvature

_STEPS_REMEMBERED = 10
_MAX_BLOCK_SIZE = 128
_MAX_BENT_MOVE = 1.0  # In one step, for a coordinate whose map bends, such as a variance's.
# A probe goes this many standard errors from the maximum. Rounding would spoil a shorter one.
_PROBE_DISTANCE = {np.dtype(np.float32): 0.1, np.dtype(np.float64): 1e-5}
# An entry is undetermined if this share of its variance comes from directions that are level.
_MAX_SHARE_FROM_RIDGES = 0.4


class Whitening(NamedTuple):
    """A matrix W for which Wᵀ (curvature) W is near the identity. Only diagonal blocks are kept."""

    blocks: Float[Array, "count size size"]

    @staticmethod
    @la.full_precision
    def of(slopes: Float[Array, "k size"], is_bent: Bool[Array, " k"]) -> "Whitening":
        """The whitening of the curvature `slopes @ slopes.T`."""
        count = -(-len(slopes) // _MAX_BLOCK_SIZE)
        size, dtype = -(-len(slopes) // count), slopes.dtype
        slopes, is_bent = (
            la.pad_zeros(x, 0, count * size - len(x)).reshape(count, size, -1)
            for x in (slopes, is_bent)
        )
        grams, eye = slopes @ slopes.mT, jnp.eye(size, dtype=dtype)[None]
        # Where a map bends, its slope may vanish, and yet a change of one always matters.
        more = (is_bent | (grams == 0)).astype(dtype) + np.finfo(dtype).eps ** 0.5 * grams
        roots = jnp.linalg.cholesky(grams + eye * more)
        return Whitening(solve_triangular(roots, jnp.broadcast_to(eye, roots.shape), lower=True).mT)

    @property
    def T(self) -> "Whitening":
        return Whitening(self.blocks.mT)

    def __matmul__(self, x: Float[Array, "k *columns"]) -> Float[Array, "k *columns"]:
        count, size, _ = self.blocks.shape
        padded = la.pad_zeros(x, 0, count * size - len(x)).reshape(count, size, -1)
        product = jnp.matmul(self.blocks, padded, precision="highest")
        return product.reshape(-1, *x.shape[1:])[: len(x)]


class LBFGSState(NamedTuple):
    """The last point accepted, the latest steps, and the changes that they made to the gradient."""

    point: Float[Array, " k"]
    loss: Float[Array, ""]
    gradient: Float[Array, " k"]
    steps: Float[Array, "memory k"]
    changes: Float[Array, "memory k"]
    fraction: Float[Array, ""]  # How much of the full step is being tried.
    expected_fall: Float[Array, ""]  # The fall in the loss that the full step promises.


def lbfgs_init(point: Array) -> LBFGSState:
    zeros: Any = np.zeros((_STEPS_REMEMBERED, len(point)), point.dtype)
    one = point.dtype.type(1)
    return LBFGSState(point, np.inf * one, zeros[0], zeros, zeros, one, np.inf * one)


@la.full_precision
def lbfgs_step(
    state: LBFGSState, tried: Array, loss: Array, gradient: Array, W: Whitening, is_bent: Array
) -> tuple[Array, LBFGSState]:
    """The next move and state, from the loss and the gradient at the point that was `tried`."""
    step, change = tried - state.point, gradient - state.gradient
    slope, curvature, rise = step @ state.gradient, step @ change, loss - state.loss
    # Where rounding hides the change in the loss, the slopes at the two ends still show it.
    rise = jnp.where(abs(rise) < rounding(loss), slope + curvature / 2, rise)
    is_finite = jnp.isfinite(loss) & jnp.all(jnp.isfinite(gradient))
    accepted = is_finite & (rise <= 1e-4 * slope)

    # Each pair is scaled so that its inner product is one.
    teaches = accepted & (curvature > -0.01 * slope) & (slope < 0)
    steps, changes = (
        jnp.where(teaches, jnp.concatenate([old[1:], new[None] / curvature**0.5]), old)
        for old, new in ((state.steps, step), (state.changes, change))
    )
    here = tried, loss, gradient
    point, loss, gradient = jax.tree.map(lambda *x: jnp.where(accepted, *x), here, state[:3])
    direction = -_times_inverse_hessian(gradient, steps, changes, W)

    shorter = jnp.where(is_finite, clipped(slope / (2 * (slope - rise)), 0.1, 0.5), 0.1)
    longest = jnp.max(jnp.where(is_bent, abs(direction), 0)) / _MAX_BENT_MOVE
    # A step that met no curvature was too short to teach anything.
    wanted = jnp.where(teaches | (slope == 0), 1, 3 * state.fraction)
    fraction = jnp.minimum(jnp.where(accepted, wanted, shorter * state.fraction), 1 / longest)
    fall = -(gradient @ direction) / 2
    state = LBFGSState(point, loss, gradient, steps, changes, fraction, fall)
    return (point - tried) + fraction * direction, state


def _times_inverse_hessian(x: Array, steps: Array, changes: Array, whitening: Whitening) -> Array:
    """Nocedal's two loops. A pair of zeros does nothing."""

    def back(x: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        share = pair[0] @ x
        return x - share * pair[1], share

    def forth(x: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
        step, change, share = row
        return x + (share - change @ x) * step, None

    x, shares = jax.lax.scan(back, x, (steps, changes), reverse=True)
    # The curvature that was supplied is scaled to agree with the latest step.
    latest = jnp.sum((whitening.T @ changes[-1]) ** 2)
    x = whitening @ (whitening.T @ x) / jnp.where(latest > 0, latest, 1)
    return jax.lax.scan(forth, x, (steps, changes, shares))[0]


def probes(point: Array, whitening: Whitening, suspect: Float[Array, "k count"] | None) -> Any:
    """Orthonormal whitened directions that span the `suspect` ones, or else all; and the points.

    The first point is the maximum itself, and the others lie one along each direction.
    """
    Z = jnp.eye(len(point), dtype=point.dtype)
    if suspect is not None:
        Z = jnp.linalg.qr(whitening.T @ suspect)[0]
    return Z, point[None] + la.pad_zeros(_PROBE_DISTANCE[point.dtype] * (whitening @ Z).T, 1, 0)


class Examined(NamedTuple):
    """The inverse of a loss's curvature is `rest @ rest.T + measured @ measured.T`."""

    rest: Float[Array, "k k"]  # Columns for the directions in which the supplied curvature holds.
    measured: Float[Array, "k count"]  # The probed ones, with whatever the rest makes up for each.
    is_level: Bool[Array, " count"]  # Which of those have less curvature than its error.
    expected_fall: Array  # The fall in the loss that a step of Newton's promises.


@la.full_precision
def examine(slopes: Array, whitening: Whitening, Z: Array, gradients: Array) -> Examined:
    """The curvature slopes slopesᵀ, corrected by the `gradients` at the `probes` along Z."""
    slopes, gradients = whitening.T @ slopes, whitening.T @ gradients.T
    eye, least = jnp.eye(len(Z), dtype=Z.dtype), least_curvature(Z.dtype)
    others, slopes = eye - Z @ Z.T, slopes - Z @ (Z.T @ slopes)
    root = jnp.linalg.cholesky(slopes @ slopes.T + Z @ Z.T + least / 30 * eye)
    rest = solve_triangular(root, others, lower=True).T

    # This is the Schur complement of the rest. Its asymmetry shows the errors in it.
    columns = (gradients[:, 1:] - gradients[:, :1]) / _PROBE_DISTANCE[Z.dtype]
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
