"""The update and the smoother under Student-t observation noise, made from the Gaussian ones."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._gaussian import flat, kalman, student
from .._gaussian.form import Form
from .._gaussian.kalman import Belief, Map, Observed, Update
from .._gaussian.noise import total
from .._pytree import changed
from .._running import Plan
from .stage import Stage
from .system import System

_SMOOTHINGS = 8


def update(
    form: Form,
    plan: Plan,
    belief: Belief,
    sensor: Map,
    observed: Observed,
    stage: Stage,
    R: Float[Array, "m m"],
) -> tuple[Belief, Update]:
    """`kalman.update` with each output's noise divided by its weight. R is that noise's scale."""
    dtype, H, spelling = form.dtype, sensor.matrix, form.variances(belief.cov)
    mean, S, y = la.all_dense((*kalman.expected(form, belief, sensor), observed.y), dtype)
    usable = observed.seen > 0
    if belief.basis is not None:  # nothing can contradict an output that sees a flat state
        usable &= ~flat.reach(flat.product(H.dense(dtype), belief.basis))
    found = student.weighed_together(y - mean[:, 0], S, R, stage.dof, usable)

    cov = la.to_dense(total(sensor.noise, spelling), dtype) + student.added_noise(R, found.weight)
    pattern = stage.cov_pattern if stage.function is None else la.Sparse.of(cov).pattern
    noise = stage.noise(la.Sparse(la.Sparse(cov, pattern).like(spelling), pattern))
    after, done = kalman.update(form, plan, belief, sensor._replace(noise=noise), observed)

    # Widen the belief along each output. A gross outlier at least doubles that variance.
    rows = la.to_dense(form.rows(after.cov, H), dtype)
    left = jnp.sum(rows * H.dense(dtype), axis=1)
    directions = rows * la.inverse_where(left > la.negligible(dtype), left)[:, None]
    more = found.spread + found.doubt * la.where(left > 0, left, 0.0)

    def widen(P: Any, output: Any) -> tuple[Any, None]:
        return form.inflated(P, *(la.like(x, spelling) for x in output[1])), None

    P, _ = plan.over_outputs(widen, form.spared(after.cov, len(y)), H, (directions, more), dtype)
    log_det = done.totals.log_det - la.like(2 * jnp.sum(found.correction), spelling)
    done = done._replace(totals=done.totals._replace(log_det=log_det), weights=found.weight)
    return after._replace(cov=P), done


def variance_beyond_scale(R: Float[Array, "m m"], dof: Array) -> Float[Array, "m m"]:
    """The covariance of the noise, less R. Its variance is infinite unless dof is above two."""
    finite = R * la.inverse_where(dof > 2, dof / 2 - 1)
    return la.where((dof <= 2) & np.eye(len(R), dtype=bool) & (R > 0), np.inf, finite)


def smooth(
    smoother: Callable[[System], Any],
    line: System,
    y: Float[Array, "T m"],
    stage: Stage,
    weights: Float[Array, "T m"],
) -> tuple[Any, Array]:
    """Smooth a linear system again and again, weighing each observation by all the others.

    `stage` has the Student-t noise. Returns the smoother's last result, and the weights in it.
    """
    sensor, shape = line.observation, (len(y), *np.shape(stage.cov_pattern))
    R, cov = (jnp.broadcast_to(x.full_cov(), shape) for x in (stage, sensor))
    H = jnp.broadcast_to(sensor.matrix, (len(y), *sensor.shape))
    target = y if sensor.offset is None else y - jnp.broadcast_to(sensor.offset, y.shape)
    own = jax.vmap(la.diagonal)(R)

    def smoothed(weights: Array) -> Any:
        noise = cov + student.added_noise(R, weights)
        return smoother(changed(line, observation=changed(sensor, cov=noise, dof=None)))

    def again(state: Any, _: None) -> tuple[Any, None]:
        result = smoothed(weights := state[0])
        mean, V, _ = result[1]
        residual = target - jnp.sum(H * mean[:, None, :], axis=2)
        new = student.reweighed(residual, jnp.sum(H @ V * H, axis=2), own, weights, stage.dof)
        return (new, result, weights), None

    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(smoothed, weights))
    return jax.lax.scan(again, (weights, nothing, weights), length=_SMOOTHINGS)[0][1:]
