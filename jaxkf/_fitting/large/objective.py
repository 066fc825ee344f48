"""The loss of a large fit, which is minus the log-likelihood and any log-prior, and its starts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ... import _linalg as la
from ... import _running as running
from ..._optimiser.lbfgs import Whitening
from ..._pytree import record, static
from ..._statespace import trials as engine
from ..._statespace.trials import Moments, Outputs, Trials
from ..problem import Panel
from .problem import LargeProblem

_MAX_NUMBERS_UNOPTIMIZED = 2**19
_NUDGE, _STEPS_TO_MATCH = 1e-4, 40


def lightly(*arguments: Any) -> running.Effort:
    """The effort for a stage whose time goes to LAPACK and to products, unless it is huge."""
    largest = max(np.size(x) for x in jax.tree.leaves(arguments))
    return running.Effort(optimize=largest > _MAX_NUMBERS_UNOPTIMIZED, brief=True)


@record
class Prepared:
    """The data as the passes take them, and where to start."""

    trials: Trials
    starts: tuple[Array, Array]  # The user's own, and one that is matched to the data.
    signal: Array | None  # Where the search for a family's mode starts.
    is_plain: tuple[bool, ...] = static()  # The leaves only in H, a constant d and a diagonal R.


class Evaluation(NamedTuple):
    loss: Float[Array, ""]
    gradient: Float[Array, " k"]
    moments: Moments


class Curvature(NamedTuple):
    """A rough curvature, which is `slopes @ slopes.T`."""

    slopes: Float[Array, "k size"]
    whitening: Whitening
    suspect: Float[Array, "k count"] | None  # The directions in which it may be wrong; None if all.


@running.jit(static_argnums=(0, 1), effort=lightly)
def prepared(
    same_gaps: bool, partial_rows: bool, problem: LargeProblem, panel: Panel
) -> Prepared | None:
    """None if the model is not one for `_statespace.trials`."""
    params, steps = problem.space.start, panel.shape[1]
    if not engine.is_possible(problem.system(params, steps)[0], partial_rows):
        return None
    try:
        parts = problem.parts(params, steps)[0]
    except ValueError:  # The inputs of a series change more than its offsets.
        return None
    trials = Trials.of(panel, is_one_group=same_gaps and parts.family.is_gaussian)
    signal = engine.first_signal(parts, trials)
    of_outputs, is_plain = problem.outputs_alone(steps)
    signals, may_move = trials.y if signal is None else signal, problem.coordinates(of_outputs)
    starts = _nudged(problem), _matched(problem, trials, signals, may_move)
    return Prepared(trials, starts, signal, is_plain)


def _nudged(problem: LargeProblem) -> Float[Array, " k"]:
    """The user's start. With zeros or equal states it may be a saddle, so it is moved a little."""
    point = problem.space.encode(problem.space.guess)
    return point + (_NUDGE * np.random.default_rng(0).normal(size=len(point))).astype(point.dtype)


@la.full_precision
def _matched(
    problem: LargeProblem, trials: Trials, signals: Outputs, may_move: Bool[np.ndarray, " k"]
) -> Float[Array, " k"]:
    """The user's start, with each output's mean as its offset and half its variance as its noise.

    From a start in other units, EM would spend the states on the offsets and not get them back.
    """
    seen, counts, start = ~jnp.isnan(trials.y), jnp.maximum(trials.counts, 1), _nudged(problem)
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
        """Newton's step if each misfit depends on one coordinate; otherwise it may lead nowhere."""
        (left, along), moving = jax.linearize(misfit, point), may_move.astype(point.dtype)
        pull_back = jax.linear_transpose(along, point)
        (slope,), (curvature,) = pull_back(left), pull_back(along(moving))
        move = slope * la.inverse_where(may_move & (curvature > 0), curvature)
        # A variance's coordinate must not step across zero, nor so far that it overflows.
        least = np.where(problem.is_bent, -1, -np.inf).astype(point.dtype)
        most = jnp.where(problem.is_bent, abs(point) / 2, np.inf)
        return point - jnp.clip(move, least, most), None

    return jax.lax.scan(step, start, length=_STEPS_TO_MATCH)[0]


@running.jit(effort=lambda *_: running.Effort())
def likelihood(problem: LargeProblem, trials: Trials, point: Array, signal: Any) -> Evaluation:
    def parts_and_prior(point: Array) -> Any:
        return problem.parts(problem.space.decode(point), trials.steps)[0], problem.prior(point)

    (parts, prior), pull_back = jax.vjp(parts_and_prior, point)
    value, score, moments = engine.likelihood(parts, trials, signal)
    return Evaluation(-value - prior, -pull_back((score, jnp.ones_like(prior)))[0], moments)


@running.jit(effort=lambda *_: running.Effort(brief=True))
def curvature(problem: LargeProblem, data: Prepared, point: Array, moments: Moments) -> Curvature:
    def both(point: Array) -> tuple[Array, Array]:
        parts = problem.parts(problem.space.decode(point), data.trials.steps)[0]
        given = parts, data.trials, moments
        return engine.in_standard_errors(*given), engine.through_the_states(*given)

    eye = jnp.eye(len(point), dtype=point.dtype)
    slopes, sums = jax.vmap(lambda x: jax.jvp(both, (point,), (x,))[1])(eye)
    others = np.flatnonzero(~problem.coordinates(data.is_plain))
    suspect = jnp.concatenate([eye[others].T, sums], axis=1)
    whitening = Whitening.of(slopes, jnp.asarray(problem.is_bent))
    return Curvature(slopes, whitening, suspect if suspect.shape[1] < len(point) else None)
