"""A start for a large fit that has the data's own origin and units."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ... import _linalg as la
from ..._statespace.trials import Outputs, Trials
from .problem import LargeProblem

_NUDGE = 1e-4
_STEPS = 40


def nudged(problem: LargeProblem) -> Float[Array, " k"]:
    """The user's start. With zeros or equal states it may be a saddle, so it is moved a little."""
    point = problem.space.encode(problem.space.guess)
    return point + (_NUDGE * np.random.default_rng(0).normal(size=len(point))).astype(point.dtype)


@la.full_precision
def matched(
    problem: LargeProblem, trials: Trials, signals: Outputs, may_move: Bool[np.ndarray, " k"]
) -> Float[Array, " k"]:
    """That start, with each output's mean as its offset, and its variance half noise.

    From a start in other units, EM would spend the states on the offsets and not get them back.
    """
    seen, counts, start = ~jnp.isnan(trials.y), jnp.maximum(trials.counts, 1), nudged(problem)
    mean = jnp.sum(jnp.where(seen, signals, 0), axis=(0, 1, 2)) / counts
    errors = jnp.where(seen, signals - mean[None, None, None], 0)
    half = jnp.sum(errors**2, axis=(0, 1, 2)) / (2 * counts)
    half = jnp.where(half > 0, half, 1)

    first = problem.parts(problem.space.decode(start), trials.steps)[0]
    sizes = jnp.sum(first.H @ (first.P + first.Q) * first.H, axis=1, keepdims=True)
    H = first.H * jnp.sqrt(half[:, None] * la.inverse_where(sizes > 0, sizes))

    def misfit(point: Array) -> list[Array]:
        parts = problem.parts(problem.space.decode(point), trials.steps)[0]
        found = [parts.H - H, parts.d.mean(axis=(0, 1)) + H @ first.mean[0, 0] - mean]
        R = parts.R if parts.R.ndim == 1 else jnp.diagonal(parts.R)
        return found + [jnp.log(R / half)] if parts.family.is_gaussian else found

    def step(point: Array, _: None) -> tuple[Array, None]:
        """Newton's, if each entry depends on one coordinate. Otherwise it may lead nowhere."""
        (left, along), moving = jax.linearize(misfit, point), may_move.astype(point.dtype)
        pull_back = jax.linear_transpose(along, point)
        (slope,), (curvature,) = pull_back(left), pull_back(along(moving))
        move = slope * la.inverse_where(may_move & (curvature > 0), curvature)
        # A variance's coordinate must not step across zero, nor so far that it overflows.
        least, most = (
            np.where(problem.is_bent, -1, -np.inf),
            jnp.where(problem.is_bent, abs(point) / 2, np.inf),
        )
        return point - jnp.clip(move, least.astype(point.dtype), most), None

    return jax.lax.scan(step, start, length=_STEPS)[0]
