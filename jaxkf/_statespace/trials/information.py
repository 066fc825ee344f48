"""The curvature of the likelihood in a model's parts, if the smoothed states were its regressors.

Dividing the gradient by it is the M-step of EM, written as a step of Newton's, so that it serves
any function from parameters to parts. Where EM has Q⁻¹ and R⁻¹, this has the smoother's own
curvatures, which stay finite as a noise vanishes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ... import _linalg as la
from .outputs import outer_products
from .panel import Parts, Trials
from .score import Moments

# An offset that varies with the step or with the trial is judged by this many of its values.
_MAX_OFFSETS = 64
# N leaves out how the errors of nearby steps add up, which makes about this much more curvature.
_STEPS_ADD_UP = 3


@la.full_precision
def in_standard_errors(parts: Parts, trials: Trials, moments: Moments) -> Float[Array, " size"]:
    """A vector whose Jacobian D in the parameters gives that curvature as Dᵀ D."""
    counts, (_, x, precision, first_N, later_N) = jnp.maximum(trials.counts, 1), moments
    steps, series = jnp.sum(trials.running), jnp.sum(trials.running[:, 0])
    regressors = jnp.concatenate([x, jnp.ones_like(x[..., :1])], axis=3) * trials.is_running
    regressors, size = regressors.reshape(-1, len(first_N) + 1), len(first_N) + 1

    # Each output has its own weighted sum of squares. The last sum is that for the transition.
    weights = jnp.broadcast_to(precision, trials.y.shape).reshape(len(regressors), -1)
    weights = jnp.concatenate([weights, jnp.ones_like(weights[:, :1]) / steps], axis=1)
    squares = (weights.T @ outer_products(regressors, regressors)).reshape(-1, size, size)
    padded = (jnp.pad(N, (0, 1))[None] for N in (first_N, _STEPS_ADD_UP * later_N))
    roots = jax.vmap(la.cholesky)(jnp.concatenate([squares, *padded]))
    of_outputs, of_states, (first, later) = roots[:-3], roots[-3], roots[-2:, :-1, :-1]
    summed = squares[:-1, -1, -1]

    def with_offset(matrix: Array, offset: Array) -> tuple[Array, Array]:
        """The matrix with the offset's mean as one more column, and how the offset varies."""
        rows = offset.reshape(-1, offset.shape[-1])
        if len(rows) == 1:
            return jnp.concatenate([matrix, rows.T], axis=1), rows[:0]
        if len(rows) > _MAX_OFFSETS:
            rows = rows[np.random.default_rng(0).choice(len(rows), _MAX_OFFSETS, replace=False)]
        mean = rows.mean(axis=0, keepdims=True)
        return jnp.concatenate([matrix, mean.T], axis=1), (rows - mean) * len(rows) ** -0.5

    (F, c), (H, d) = with_offset(parts.F, parts.c), with_offset(parts.H, parts.d)
    noise = getattr(parts.family, getattr(parts.family, "noise_name", None) or "", None)
    if parts.family.is_gaussian:
        scale = summed * jax.lax.rsqrt(2 * counts)
        noise = parts.R * (scale if parts.R.ndim == 1 else jnp.sqrt(jnp.outer(scale, scale)))
    elif noise is not None:  # A dispersion is seldom known as well as a variance.
        noise = jnp.log(noise) * jnp.sqrt(counts / 16)
    terms = [
        later.T @ F @ of_states,
        c @ later,
        later.T @ parts.Q @ later * jax.lax.rsqrt(2 * steps),
        parts.mean[:_MAX_OFFSETS, 0] @ first * min(len(parts.mean), _MAX_OFFSETS) ** -0.5,
        first.T @ parts.P @ first * jax.lax.rsqrt(2 * series),
        jnp.sum(H[:, :, None] * of_outputs, axis=1),
        d * jnp.sqrt(summed)[None],
        noise,
    ]
    return jnp.concatenate([x.ravel() for x in terms if x is not None])


@la.full_precision
def through_the_states(parts: Parts, trials: Trials, moments: Moments) -> Float[Array, " size"]:
    """The few sums of H, d and a diagonal R by which those parts move the smoothed states.

    Along a change of those parts that leaves these sums alone, the curvature above is Fisher's.
    """
    precision = jnp.sum(moments.precision * trials.running, axis=(0, 1, 2))
    weighted = jax.lax.stop_gradient(parts.H) * precision[:, None]
    sums = [weighted.T @ parts.H, parts.d[0, 0] @ weighted]
    if parts.family.is_gaussian:
        sums.append(((weighted.T * parts.R[None]) @ weighted)[np.tril_indices(len(parts.F))])
    return jnp.concatenate([x.ravel() for x in sums])
