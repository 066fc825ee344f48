"""The gradient of a linear model's log-likelihood, from one pass back over its gains.

The pass is the covariance form's smoother. With its r and N, the score in Q is (r rᵀ - N) / 2 and
that in R is (u² - D) / 2 (Koopman and Shephard, 1992); the others follow likewise from the
smoothed moments. A flat part that was integrated out adds a column to r for each direction.
"""

from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._gaussian import kalman
from .._gaussian.covariance import Covariance, Later, smoothing_error
from .._gaussian.form import Form
from .._gaussian.noise import is_diagonal, noisy
from .._linalg import Matrix, Sparse
from .._running import Plan
from . import forward, integrated, steady
from .stage import Stage
from .system import System

_STAGES = {"F": "matrix", "Q": "cov", "c": "offset"}, {"H": "matrix", "R": "cov", "d": "offset"}


def leaves(system: System, y: Any) -> dict[str, Any]:
    """The arrays on which the likelihood depends, by their letters."""
    start = system.start
    found = {"y": y, "mean": start.mean, "P": start.cov, "basis": start.basis}
    for stage, names in zip(system.stages, _STAGES, strict=True):
        found |= {letter: getattr(stage, name) for letter, name in names.items()}
    return {letter: x for letter, x in found.items() if x is not None}


def free(system: System, letter: str, x: Array) -> Array:
    """The entries of one of the `leaves` that have a score: those not known while tracing."""
    stage = system.stages[letter in ("H", "R")]
    if letter in ("F", "H"):
        rows, columns = _unknown(stage)
        return la.take(la.take(x, rows, axis=-2), columns, axis=-1)
    if letter not in ("Q", "R"):
        return x
    rows = _rows_of_cov(stage)
    if x.ndim < 2:
        return la.take(jnp.broadcast_to(x, (len(stage.cov_pattern),)), rows)
    block = la.take(la.take(x, rows, axis=-2), rows, axis=-1)
    diagonal = np.eye(len(rows), dtype=bool)
    return la.where(diagonal, block, 0.0).sum(axis=-1) if is_diagonal(stage.cov_pattern) else block


def _unknown(stage: Stage) -> tuple[list[int], list[int]]:
    """The rows and columns of a stage's matrix that may have a derivative. Never none."""
    unknown = np.isnan(Sparse(None, stage.matrix_pattern).known)
    rows = np.flatnonzero(unknown.any(axis=1) | stage.is_sensor).tolist()
    return rows or [0], np.flatnonzero(unknown.any(axis=0)).tolist() or [0]


def _rows_of_cov(stage: Stage) -> list[int]:
    return list(range(stage.shape[0])) if stage.is_sensor else noisy(stage.cov_pattern) or [0]


def score(
    form: Form,
    plan: Plan,
    given: System,
    y: Float[Array, "T m"],
    wanted: Collection[str],
    steps: int,
) -> tuple[integrated.Summary, dict[str, Array]]:
    """The likelihood, and its derivatives in the `free` entries of the `wanted` leaves."""
    system, dtype = integrated.with_columns(given, y), y.dtype
    transition, observation = (stage.prepared() for stage in system.stages)
    size, outputs = system.observation.shape[::-1]
    shared = 0 if is_diagonal(system.observation.cov_pattern) else outputs
    (rows_F, columns_F), (_, columns_H) = map(_unknown, system.stages)

    def report(step: forward.Step) -> Any:
        update, kept = step.update, {}
        if "F" in wanted:
            kept["F"] = _moments(form, step.filtered, columns_F, size)
        if "H" in wanted:
            kept["H"] = _moments(form, update.joint, np.add(columns_H, shared), size + shared)
        return plan.output(update.innovation, dtype), update.gain._replace(link=None), kept

    found = forward.run(form, plan, system, y, report)
    innovation, gain, kept = found.reports
    innovation = la.to_dense(innovation, dtype, (len(y),))
    errors = forward.standardized(innovation, la.to_dense(gain.precision, dtype, (len(y),)))
    delta = integrated.estimate(plan, system, errors)
    final = la.all_dense((found.final.mean, form.matrix(found.final.cov)), dtype)
    summary = integrated.summed(found.totals, delta, integrated.combined(plan, delta, *final)[2])
    plain = Covariance(dtype)

    def given_data(mean: Matrix) -> Matrix:
        return mean if delta is None else mean @ la.like(delta.mix, mean)

    def step(carry: Any, now: Any, settled: Any = None) -> tuple[Any, Any]:
        (later, sums), (t, (innovation, gain, kept), motion_now, sensor_now) = carry, now
        motion, sensor = transition.linear(motion_now), observation.linear(sensor_now)
        r, N = later = _without_waiting(system, t, later)
        scores = {"c": r[:, -1], "Q": _in_cov(later, system.transition)}
        later = plain.before_predict(later, motion.matrix, motion.noise)
        if "F" in wanted:  # r x̂ᵀ - N F P, with x̂ the smoothed state and P the filtered variance
            mean, P = kept["F"]
            smoothed = given_data(mean) + la.like(P, r) @ later.r
            spread = la.take(N, rows_F) @ (motion.matrix @ P.T)
            scores["F"] = la.take(r, rows_F) @ smoothed.T - la.like(spread, r)

        H = sensor.matrix
        if shared:
            join, drop, H = kalman.with_noise_as_states(sensor, dtype)
            later = plain.before_predict(later, drop.matrix, drop.noise)
        smoothed = P = None
        if "H" in wanted:
            mean, P = kept["H"]
            smoothed = given_data(mean) + la.like(P, r) @ later.r

        def one(state: Any, output: Any) -> tuple[Any, Any]:
            (later, smoothed, P), (h, (innovation, gain, known)) = state, output
            later, u, *spread = smoothing_error(later, h, gain, innovation)
            D, NK = known or spread
            own = {"d": u[-1], "R": (u @ u - la.like(D, later.r)) * 0.5}
            if P is not None:  # x̂ u - K + P N K, with the P that this output left
                K = la.like(gain.K, P)
                part = la.take(K, [j + shared for j in columns_H])
                own["H"] = smoothed @ u + la.like(P @ NK - part, u)
                P = P + la.outer(part * la.like(gain.S, P), K)
            return (later, smoothed, P), (own, (D, NK))

        state, each = (later, smoothed, P), (innovation, gain, settled)
        (later, *_), (own, spread) = plan.over_outputs(one, state, H, each, dtype, reverse=True)
        scores |= own | {"y": -own["d"]}
        if shared:
            scores["R"] = _in_cov(later, system.observation)
            later = plain.before_predict(later, join.matrix, join.noise)
        for letter, stage in zip("FH", system.stages, strict=True):
            if letter in wanted and la.is_entries(scores[letter]):
                scores[letter] = la.where(_is_unknown(stage), scores[letter], 0.0)
        sums = {letter: x + la.like(scores[letter], x) for letter, x in sums.items()}
        return (later, sums), ({letter: scores[letter] for letter in by_step}, spread)

    by_step = {"y"} & set(wanted)
    for stage, names in zip(system.stages, _STAGES, strict=True):
        by_step |= {x for x, name in names.items() if x in wanted and name in stage.varying()}
    mean, cov, _ = found.final
    last = Later(la.zeros(mean.shape, mean), la.zeros((size, size), form.variances(cov)))
    reports = given_data(innovation), gain, kept
    rows = forward.clock(system, len(y)), reports, transition.varying, observation.varying
    arrays = leaves(given, y)
    sums = {
        letter: plan.sums(
            free(given, letter, arrays[letter]).shape, dtype, outputs if letter in _STAGES[1] else 0
        )
        for letter in wanted
        if letter in _STAGES[0] | _STAGES[1] and letter not in by_step
    }
    ((r, N), sums), each = steady.backwards(plan, step, (last, sums), rows, gain, dtype)
    scores = {letter: la.to_dense(x, dtype) for letter, x in sums.items()}
    scores |= {letter: la.to_dense(x, dtype, (len(y),))[:steps] for letter, x in each.items()}
    r, N = la.to_dense(r, dtype), la.to_dense(N, dtype)
    scores |= {"mean": r[:, -1], "P": (r @ r.T - N) * 0.5}
    if "basis" in wanted:
        scores["basis"] = (
            jnp.zeros_like(given.start.basis) if delta is None else r @ delta.mix[:-1].T
        )
    return summary, {letter: scores[letter] for letter in wanted}


def _moments(form: Form, belief: kalman.Belief, states: Any, size: int) -> tuple[Matrix, Matrix]:
    """Some rows of a belief's mean and of its covariance."""
    Z = Sparse.of(np.eye(size)[states])
    return Z @ belief.mean, form.rows(belief.cov, Z)


def _is_unknown(stage: Stage) -> np.ndarray:
    return np.isnan(Sparse(None, stage.matrix_pattern).known)[np.ix_(*_unknown(stage))]


def _in_cov(later: Later, stage: Stage) -> Matrix:
    """(r rᵀ - N) / 2, for the `free` entries of the covariance of the first states' noise."""
    rows = _rows_of_cov(stage)
    r = la.take(later.r, rows)
    if is_diagonal(stage.cov_pattern):
        return ((r * r).sum(axis=1) - la.like(la.take(la.diagonal(later.N), rows), r)) * 0.5
    return la.mirrored(r @ r.T - la.like(la.take(la.take(later.N, rows), rows, axis=1), r)) * 0.5


def _without_waiting(system: System, t: forward.Time, later: Later) -> Later:
    """Zeros for flat states that wait, where r and N would otherwise cancel but for rounding."""
    if system.waiting is None:
        return later
    r, N = later
    rows, states = (forward.still(system, t, x) for x in later)
    return Later(la.where(rows[:, None], 0.0, r), Covariance(None).where(states, 0.0, N))
