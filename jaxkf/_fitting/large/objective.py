"""The loss of a large fit, which is minus the log-likelihood and any log-prior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ... import _running as running
from ..._optimiser.lbfgs import Whitening
from ..._pytree import record, static
from ..._statespace import trials as engine
from ..._statespace.trials import Moments, Parts, Trials
from ..problem import Panel
from . import starts
from .problem import LargeProblem

_MAX_NUMBERS_UNOPTIMIZED = 2**19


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
    has_silent_output: Bool[Array, ""]  # Whether one never moves, and so is left out of `trials`.
    is_off_centre: Bool[Array, ""]  # Whether an input's mean is far larger than its spread.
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
    is_one_group, is_silent = same_gaps and parts.family.is_gaussian, _is_silent(parts, panel)
    whole = Trials.of(panel, is_one_group)
    trials = Trials.of(jnp.where(is_silent[None, None], np.nan, panel), is_one_group)
    signals = whole.y
    if (signal := engine.first_signal(parts, whole)) is not None:
        # An output with no events starts at the rate that expects half an event in all the data.
        signals = signal - jnp.log(jnp.where(is_silent, whole.counts, 1))[None, None, None]
    of_outputs, is_plain = problem.outputs_alone(steps)
    matched = starts.matched(problem, whole, signals, problem.coordinates(of_outputs))
    # The climb leaves a silent output's parameters as they start, and only `matched` suits them.
    given = jnp.where(is_silent.any(), matched, starts.nudged(problem))
    c_varies = parts.c[..., 0].size > 1
    is_off_centre = starts.is_off_centre(problem, panel) if c_varies else jnp.zeros((), bool)
    return Prepared(trials, (given, matched), signal, is_silent.any(), is_off_centre, is_plain)


def _is_silent(parts: Parts, panel: Panel) -> Bool[Array, " m"]:
    """The outputs whose likelihood has no maximum, and would lead the others' climb astray."""
    high, low = jnp.nanmax(panel, axis=(0, 1)), jnp.nanmin(panel, axis=(0, 1))
    if parts.family.is_gaussian:
        return (high == low) & (parts.R.ndim == 1)
    return (high == 0) & (low == 0) & parts.family.has_threshold


@running.jit(effort=lambda *_: running.Effort())
def likelihood(problem: LargeProblem, trials: Trials, point: Array, signal: Any) -> Evaluation:
    def parts_and_prior(point: Array) -> Any:
        return problem.parts_at(point, trials.steps), problem.prior(point)

    (parts, prior), pull_back = jax.vjp(parts_and_prior, point)
    value, score, moments = engine.likelihood(parts, trials, signal)
    return Evaluation(-value - prior, -pull_back((score, jnp.ones_like(prior)))[0], moments)


@running.jit(effort=lambda *_: running.Effort(brief=True))
def curvature(problem: LargeProblem, data: Prepared, point: Array, moments: Moments) -> Curvature:
    def both(point: Array) -> tuple[Array, Array]:
        parts = problem.parts_at(point, data.trials.steps)
        given = parts, data.trials, moments
        return engine.in_standard_errors(*given), engine.through_the_states(*given)

    eye = jnp.eye(len(point), dtype=point.dtype)
    slopes, sums = jax.vmap(lambda x: jax.jvp(both, (point,), (x,))[1])(eye)
    others = np.flatnonzero(~problem.coordinates(data.is_plain))
    suspect = jnp.concatenate([eye[others].T, sums], axis=1)
    whitening = Whitening.of(slopes, jnp.asarray(problem.is_bent))
    return Curvature(slopes, whitening, suspect if suspect.shape[1] < len(point) else None)
