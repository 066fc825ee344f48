"""The optimiser for many parameters: L-BFGS on top of a curvature that the objective supplies.

Its first step is the Newton step for that curvature, which for a likelihood is a step of EM. The
later ones learn what that curvature leaves out, which is what makes EM slow near a maximum.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .bfgs import clipped, rounding

_MEMORY = 10
_MAX_BLOCK = 128
# A coordinate whose map bends, such as a variance's, moves no further in one step.
_MAX_BENT_MOVE = 1.0


class Whitening(NamedTuple):
    """A matrix W for which Wᵀ (curvature) W is near the identity. Only diagonal blocks are kept."""

    blocks: Float[Array, "count size size"]

    @staticmethod
    @la.full_precision
    def of(slopes: Float[Array, "k size"], is_bent: Bool[Array, " k"]) -> "Whitening":
        """The whitening of the curvature `slopes @ slopes.T`."""
        count = -(-len(slopes) // _MAX_BLOCK)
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
    zeros: Any = np.zeros((_MEMORY, len(point)), point.dtype)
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
