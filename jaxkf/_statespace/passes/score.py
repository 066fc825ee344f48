"""The gradient of a linear model's log-likelihood, from one pass back over its gains.

The pass is the covariance form's smoother. With its r and N, the score in Q is (r rᵀ - N) / 2 and
that in R is (u² - D) / 2 (Koopman and Shephard, 1992); the others follow likewise from the
smoothed moments. A diffuse part that was integrated out adds a column to r for each direction.

Scores go by the textbook's letters: F, Q, c, H, R, d and y; and mean, P and basis for the prior.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ... import _linalg as la
from ..._gaussian.covariance import Covariance, Cumulants
from ..._gaussian.noise import is_diagonal, noisy_entries
from ..._linalg import Sparse
from ..diffuse.augment import augmented
from ..diffuse.estimate import estimate, summary_of
from ..equation import Equation
from ..summary import Summary
from ..system import System, extended
from . import backward, forward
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
    """The entries of one such array that get a score, which leaves out most of its constants."""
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
        return jnp.where(np.eye(len(rows), dtype=bool), block, 0.0).sum(axis=-1)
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


class _FreeColumns(NamedTuple):
    """The rows of a filtered mean and covariance that a matrix's free columns multiply."""

    mean: Array
    cov: Array


class _ScoreLoop(backward.Backward):
    def step(self, of_next: Cumulants, row: backward.Row) -> tuple[Cumulants, backward.Step]:
        # For diffuse states that are held, r rᵀ and N would cancel but for rounding.
        if self.system.hold is not None:
            (r, N), held = of_next, self.system.held_states(row.time)
            assert held is not None
            N = self.form.select(held, 0.0, N)
            of_next = Cumulants(jnp.where(held[:, None], 0, r), N)
        return super().step(of_next, row)


def score(
    passes: Sequential, given: System, y: Float[Array, "T m"], wanted: Collection[str]
) -> tuple[Summary, dict[str, Array]]:
    """The likelihood, and its derivatives in the `free_entries` of the `wanted` arrays."""
    form, dtype, real_steps = passes.form, y.dtype, len(y)
    given, y = extended(given, y, passes.padded_steps(real_steps))
    system = augmented(given, y)
    noise_rows = 0 if is_diagonal(system.observation.cov_pattern) else system.outputs

    def rows_of(mean: Array, P: Any, states: Any) -> _FreeColumns:
        Z = Sparse.of(np.eye(len(mean))[states])
        return _FreeColumns(Z @ mean, form.rows(P, Z))

    def record(step: forward.Step) -> Any:
        update, kept = step.update, {}
        if "F" in wanted:
            kept["F"] = rows_of(*step.filtered[:2], _free_block(system.transition)[1])
        if "H" in wanted:
            states = np.add(_free_block(system.observation)[1], noise_rows)
            kept["H"] = rows_of(update.joint_mean, update.covariances.joint_cov, states)
        return update.innovation, update.gain._replace(theta=None), kept

    filtered = passes.run_forward(forward.Forward(form, system), y, record)
    innovation, gain, kept = filtered.reports
    delta = estimate(system, forward.standardized(innovation, gain.precision))
    unknown = last_state(passes.final(filtered), delta).unknown

    def given_data(mean: Array) -> Array:
        """A mean in terms of standard normal unknowns, in place of δ."""
        return mean if delta is None else mean @ delta.transform

    by_step = _letters_by_step(system) & set(wanted)

    def report(step: backward.Step) -> tuple[backward.Sums, Any]:
        kept = {letter: x._replace(mean=given_data(x.mean)) for letter, x in step.row.kept.items()}
        terms = _in_transition(system, step, kept.get("F"))
        terms |= _in_observation(system, step, kept.get("H"), noise_rows)
        return terms, {letter: terms[letter] for letter in by_step}

    arrays = by_letter(given, y)
    sums = {
        letter: jnp.zeros(free_entries(given, letter, arrays[letter]).shape, dtype)
        for letter in wanted
        if letter in _OF_TRANSITION | _OF_OBSERVATION and letter not in by_step
    }
    loop = _ScoreLoop(Covariance(dtype), system)
    nothing = Cumulants(jnp.zeros_like(filtered.final.mean), jnp.zeros_like(system.initial.cov))
    last, rows = backward.State(nothing, sums), loop.rows(given_data(innovation), gain, kept)
    ((r, N), scores), each = passes.run_backward(loop, last, rows, None, report)

    scores |= {"mean": r[:, -1], "P": (r @ r.T - N) * 0.5}
    scores |= {letter: x[:real_steps] for letter, x in each.items()}
    if "basis" in wanted:
        no_score = jnp.zeros_like(given.initial.basis)
        scores["basis"] = no_score if delta is None else r @ delta.transform[:-1].T
    summary = summary_of(filtered.totals, delta, unknown)
    return summary, {letter: scores[letter] for letter in wanted}


def _letters_by_step(system: System) -> set[str]:
    """The arrays that have a score for each step, rather than a sum over the steps."""
    pairs = (system.transition, _OF_TRANSITION), (system.observation, _OF_OBSERVATION)
    return {"y"} | {x for part, names in pairs for x in names if names[x] in part.per_step()}


def _in_transition(
    system: System, step: backward.Step, filtered: _FreeColumns | None
) -> backward.Sums:
    """One step's scores in c, in Q and, given the `filtered` moments, in F."""
    r, N = step.of_next
    scores = {"c": r[:, -1], "Q": _in_covariance(step.of_next, system.transition)}
    if filtered is not None:  # This is r x̂ᵀ - N F P, where x̂ is the smoothed state.
        rows, _ = _free_block(system.transition)
        smoothed = filtered.mean + filtered.cov @ step.of_filtered.r
        NFP = la.take(N, rows) @ (step.transition.matrix @ filtered.cov.T)
        scores["F"] = _where_free(system.transition, la.take(r, rows) @ smoothed.T - NFP)
    return scores


def _in_observation(
    system: System, step: backward.Step, filtered: _FreeColumns | None, noise_rows: int
) -> backward.Sums:
    """One step's scores in y, in d, in R and, given the `filtered` moments, in H."""
    u, D, NK = step.outputs
    scores = {"y": -u[:, -1], "d": u[:, -1]}
    if noise_rows:
        scores["R"] = _in_covariance(step.of_joint, system.observation)
    else:
        scores["R"] = ((u * u).sum(axis=1) - D) * 0.5
    if filtered is None:
        return scores

    r, gain = step.of_filtered.r, step.row.gain
    smoothed = filtered.mean + filtered.cov[:, noise_rows:] @ r
    columns = [j + noise_rows for j in _free_block(system.observation)[1]]

    def one_output(P: Array, row: Any) -> tuple[Array, Array]:
        """x̂ u - K + P N K, with the P that this output left; and the P from before it."""
        u, NK, K, S = row
        own_K = la.take(K, columns)
        return P + jnp.outer(own_K * S, K), smoothed @ u + (P @ NK - own_K)

    _, in_H = jax.lax.scan(one_output, filtered.cov, (u, NK, gain.K, gain.S), reverse=True)
    return scores | {"H": _where_free(system.observation, in_H)}


def _where_free(equation: Equation, score: Array) -> Array:
    """A score with zeros for the constants, which then need not be computed."""
    free = np.isnan(la.known_entries(equation.matrix_pattern))
    return jnp.where(free[np.ix_(*_free_block(equation))], score, 0.0)


def _in_covariance(later: Cumulants, equation: Equation) -> Array:
    """(r rᵀ - N) / 2, for the `free_entries` of the covariance of the first states' noise."""
    rows = _noisy_rows(equation)
    r = la.take(later.r, rows)
    if is_diagonal(equation.cov_pattern):
        return ((r * r).sum(axis=1) - la.take(la.diagonal(later.N), rows)) * 0.5
    N = la.take(la.take(later.N, rows), rows, axis=1)
    return (r @ r.T - N) * 0.5
