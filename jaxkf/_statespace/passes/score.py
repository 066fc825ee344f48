"""The gradient of a linear model's log-likelihood, from one pass back over its gains.

The pass is the covariance form's smoother. With its r and N, the score in Q is (r rᵀ - N) / 2 and
that in R is (u² - D) / 2 (Koopman and Shephard, 1992); the others follow likewise from the
smoothed moments. A diffuse part that was integrated out adds a column to r for each direction.

Scores go by the textbook's letters: F, Q, c, H, R, d and y; and mean, P and basis for the prior.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ... import _linalg as la
from ..._gaussian.covariance import Covariance, CovarianceSmoother, Cumulants
from ..._gaussian.noise import is_diagonal, noisy_entries
from ..._linalg import Matrix, Sparse
from ..diffuse.augment import augmented
from ..diffuse.estimate import estimate, summary_of
from ..equation import Equation
from ..summary import Summary
from ..system import System, extended
from . import backward, forward
from .holding import held_states
from .sequential import Sequential
from .tasks import last_state

_OF_TRANSITION = {"F": "matrix", "Q": "cov", "c": "offset"}
_OF_OBSERVATION = {"H": "matrix", "R": "cov", "d": "offset"}


def by_letter(system: System, y: Array | None) -> dict[str, Array]:
    """The arrays on which the likelihood depends."""
    initial = system.initial
    found = {"y": y, "mean": initial.mean, "P": initial.cov, "basis": initial.basis}
    found |= {letter: getattr(system.transition, x) for letter, x in _OF_TRANSITION.items()}
    found |= {letter: getattr(system.observation, x) for letter, x in _OF_OBSERVATION.items()}
    return {letter: x for letter, x in found.items() if x is not None}


def free_entries(system: System, letter: str, x: Array) -> Array:
    """The entries of one of those that get a score, which leaves out most of the constants."""
    equation = system.observation if letter in _OF_OBSERVATION else system.transition
    if letter in ("F", "H"):
        rows, columns = _free_block(equation)
        return la.take(la.take(x, rows, axis=-2), columns, axis=-1)
    if letter not in ("Q", "R"):
        return x
    rows = _noisy_rows(equation)
    if x.ndim < 2:
        return la.take(jnp.broadcast_to(x, (len(equation.cov_pattern),)), rows)
    block = la.take(la.take(x, rows, axis=-2), rows, axis=-1)
    if is_diagonal(equation.cov_pattern):
        return la.where(np.eye(len(rows), dtype=bool), block, 0.0).sum(axis=-1)
    return block


def _free_block(equation: Equation) -> tuple[list[int], list[int]]:
    """The rows and the columns of a matrix that may have a derivative. There is at least one."""
    free = np.isnan(la.known_entries(equation.matrix_pattern))
    rows = np.flatnonzero(free.any(axis=1) | equation.is_observation).tolist()
    return rows or [0], np.flatnonzero(free.any(axis=0)).tolist() or [0]


def _noisy_rows(equation: Equation) -> list[int]:
    if equation.is_observation:
        return list(range(equation.shape[0]))
    return noisy_entries(equation.cov_pattern) or [0]


class _Rows(NamedTuple):
    """The rows of a filtered mean and covariance that a matrix's free columns multiply."""

    mean: Matrix
    cov: Matrix


class _ScoreLoop(backward.Backward):
    def step(self, of_next: Cumulants, row: backward.Row) -> tuple[Cumulants, backward.Step]:
        # For diffuse states that are held, r rᵀ and N would cancel but for rounding.
        if self.system.hold is not None:
            r, N = of_next
            in_r, in_N = (held_states(self.system, row.time, x) for x in (r, N))
            N = Covariance(self.dtype).select(in_N, 0.0, N)
            of_next = Cumulants(la.where(in_r[:, None], 0.0, r), N)
        return super().step(of_next, row)


def score(
    passes: Sequential, given: System, y: Float[Array, "T m"], wanted: Collection[str]
) -> tuple[Summary, dict[str, Array]]:
    """The likelihood, and its derivatives in the `free_entries` of the `wanted` arrays."""
    form, plan, dtype, real_steps = passes.form, passes.plan, y.dtype, len(y)
    given, y = extended(given, y, passes.padded_steps(real_steps))
    system, steps = augmented(given, y), len(y)
    noise_rows = 0 if is_diagonal(system.observation.cov_pattern) else system.outputs

    def rows_of(mean: Matrix, P: Any, states: Any) -> _Rows:
        Z = Sparse.of(np.eye(len(mean))[states])
        return _Rows(Z @ mean, form.rows(P, Z))

    def record(step: forward.Step) -> Any:
        update, kept = step.update, {}
        if "F" in wanted:
            kept["F"] = rows_of(*step.filtered[:2], _free_block(system.transition)[1])
        if "H" in wanted:
            states = np.add(_free_block(system.observation)[1], noise_rows)
            kept["H"] = rows_of(update.joint_mean, update.covariances.joint_cov, states)
        return plan.kept(update.innovation, dtype), update.gain._replace(theta=None), kept

    filtered = passes.forward_loop(system).run(y, record)
    innovation, gain, kept = filtered.reports
    innovation, precision = la.all_dense((innovation, gain.precision), dtype, (steps,))
    delta = estimate(plan, system, forward.standardized(innovation, precision))
    unknown = last_state(passes, passes.final(filtered), delta).unknown

    def given_data(mean: Matrix) -> Matrix:
        """A mean in terms of standard normal unknowns, in place of δ."""
        return mean if delta is None else mean @ la.like(delta.transform, mean)

    by_step = _letters_by_step(system) & set(wanted)

    def report(step: backward.Step) -> tuple[backward.Sums, Any]:
        kept = {letter: x._replace(mean=given_data(x.mean)) for letter, x in step.row.kept.items()}
        terms = _in_transition(system, step, kept.get("F"))
        terms |= _in_observation(passes, system, step, kept.get("H"), noise_rows)
        return terms, {letter: terms[letter] for letter in by_step}

    arrays = by_letter(given, y)
    sums = {
        letter: plan.zero_sum(
            free_entries(given, letter, arrays[letter]).shape,
            dtype,
            outputs=system.outputs if letter in _OF_OBSERVATION else 0,
        )
        for letter in wanted
        if letter in _OF_TRANSITION | _OF_OBSERVATION and letter not in by_step
    }
    mean, P, _ = filtered.final
    N = la.zeros((system.states, system.states), form.variances(P))
    loop = _ScoreLoop(CovarianceSmoother(dtype), plan, system)
    rows = loop.rows(steps, given_data(innovation), gain, kept)
    found = passes.run_backward(loop, Cumulants(la.zeros(mean.shape, mean), N), rows, report, sums)

    r, N = la.all_dense(found.first, dtype)
    scores = la.all_dense(found.sums, dtype) | {"mean": r[:, -1], "P": (r @ r.T - N) * 0.5}
    scores |= {k: x[:real_steps] for k, x in la.all_dense(found.reports, dtype, (steps,)).items()}
    if "basis" in wanted:
        no_score = jnp.zeros_like(given.initial.basis)
        scores["basis"] = no_score if delta is None else r @ delta.transform[:-1].T
    summary = summary_of(filtered.totals, delta, unknown)
    return summary, {letter: scores[letter] for letter in wanted}


def _letters_by_step(system: System) -> set[str]:
    """The arrays that have a score for each step, rather than a sum over the steps."""
    pairs = (system.transition, _OF_TRANSITION), (system.observation, _OF_OBSERVATION)
    return {"y"} | {x for part, names in pairs for x in names if names[x] in part.per_step()}


def _in_transition(system: System, step: backward.Step, filtered: _Rows | None) -> backward.Sums:
    """One step's scores in c, in Q and, given the `filtered` moments, in F."""
    r, N = step.of_next
    scores = {"c": r[:, -1], "Q": _in_covariance(step.of_next, system.transition)}
    if filtered is not None:  # This is r x̂ᵀ - N F P, where x̂ is the smoothed state.
        rows, _ = _free_block(system.transition)
        smoothed = filtered.mean + la.like(filtered.cov, r) @ step.of_filtered.r
        NFP = la.take(N, rows) @ (step.transition.matrix @ filtered.cov.T)
        scores["F"] = _where_free(
            system.transition, la.take(r, rows) @ smoothed.T - la.like(NFP, r)
        )
    return scores


def _in_observation(
    passes: Sequential, system: System, step: backward.Step, filtered: _Rows | None, noise_rows: int
) -> backward.Sums:
    """One step's scores in y, in d, in R and, given the `filtered` moments, in H."""
    u, D, NK = step.outputs
    scores = {"y": -u[:, -1], "d": u[:, -1]}
    if noise_rows:
        scores["R"] = _in_covariance(step.of_joint, system.observation)
    else:
        scores["R"] = ((u * u).sum(axis=1) - la.like(D, u)) * 0.5
    if filtered is None:
        return scores

    r, gain = step.of_filtered.r, step.row.gain
    smoothed = filtered.mean + la.like(filtered.cov[:, noise_rows:], r) @ r
    columns = [j + noise_rows for j in _free_block(system.observation)[1]]

    def one_output(P: Matrix, _: Sparse, row: Any) -> tuple[Matrix, Matrix]:
        """x̂ u - K + P N K, with the P that this output left; and the P from before it."""
        u, of_covariance = row
        NK, K, S = la.all_like(of_covariance, P)
        own_K = la.take(K, columns)
        in_h = smoothed @ la.like(u, smoothed) + la.like(P @ NK - own_K, smoothed)
        return P + la.outer(own_K * S, K), in_h

    H = Sparse(None, ((0.0,),) * system.outputs)  # Only the number of its rows matters here.
    rows = u, (NK, gain.K, gain.S)
    _, in_H = passes.plan.over_outputs(
        one_output, filtered.cov, H, rows, passes.form.dtype, reverse=True
    )
    return scores | {"H": _where_free(system.observation, in_H)}


def _where_free(equation: Equation, score: Matrix) -> Matrix:
    """A score without its entries for constants, which entries then need not compute."""
    if not la.is_entries(score):
        return score
    free = np.isnan(la.known_entries(equation.matrix_pattern))
    return la.where(free[np.ix_(*_free_block(equation))], score, 0.0)


def _in_covariance(later: Cumulants, equation: Equation) -> Matrix:
    """(r rᵀ - N) / 2, for the `free_entries` of the covariance of the first states' noise."""
    rows = _noisy_rows(equation)
    r = la.take(later.r, rows)
    if is_diagonal(equation.cov_pattern):
        return ((r * r).sum(axis=1) - la.like(la.take(la.diagonal(later.N), rows), r)) * 0.5
    N = la.take(la.take(later.N, rows), rows, axis=1)
    return la.known_symmetric(r @ r.T - la.like(N, r)) * 0.5
