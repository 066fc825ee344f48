"""The loss that a large fit lowers: minus the log-likelihood, and minus any log-prior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ... import _running as running
from ..._optimiser.lbfgs import Whitening
from ..._pytree import record, static
from ..._statespace import trials as engine
from ..._statespace.trials import Moments, Trials
from ..problem import Panel
from .problem import LargeProblem
from .start import matched, nudged

_MAX_NUMBERS_UNOPTIMIZED = 2**19


def lightly(*arguments: Any) -> running.Effort:
    """The effort for a stage whose time goes to LAPACK and to products, unless it is huge."""
    largest = max(np.size(x) for x in jax.tree.leaves(arguments))
    return running.Effort(optimize=largest > _MAX_NUMBERS_UNOPTIMIZED, brief=True)


@record
class Prepared:
    """The data as the passes take them, and where to start.

    Attributes:
        starts: the user's own, and the one that is `matched` to the data.
        signal: where the search for a family's mode starts.
        is_plain: the leaves that enter only H, a constant d and a diagonal R.
    """

    trials: Trials
    starts: tuple[Array, Array]
    signal: Array | None
    is_plain: tuple[bool, ...] = static()


class Evaluation(NamedTuple):
    loss: Float[Array, ""]
    gradient: Float[Array, " k"]
    moments: Moments


class Curvature(NamedTuple):
    """A rough curvature of slopes slopesᵀ, which may be wrong in the `suspect` directions.

    Those are None if it may be wrong in all.
    """

    slopes: Float[Array, "k size"]
    whitening: Whitening
    suspect: Float[Array, "k count"] | None


@running.jit(static_argnums=(0, 1), effort=lightly)
def prepared(
    same_gaps: bool, partial_rows: bool, problem: LargeProblem, panel: Panel
) -> Prepared | None:
    """None if the model is not one for `_statespace.trials`."""
    params, steps = problem.space.params(problem.space.guess), panel.shape[1]
    if not engine.is_possible(problem.system(params, steps)[0], partial_rows):
        return None
    try:
        parts = problem.parts(params, steps)[0]
    except ValueError:  # The inputs of a series change more than its offsets.
        return None
    trials = Trials.of(panel, is_one_group=same_gaps and parts.family.is_gaussian)
    signal, (of_outputs, is_plain) = (
        engine.first_signal(parts, trials),
        problem.outputs_alone(steps),
    )
    signals, may_move = trials.y if signal is None else signal, problem.coordinates(of_outputs)
    starts = nudged(problem), matched(problem, trials, signals, may_move)
    return Prepared(trials, starts, signal, is_plain)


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
