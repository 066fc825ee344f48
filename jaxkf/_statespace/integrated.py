"""A linear model's flat start, integrated out at the end (de Jong, 1991).

Run as if the flat part δ were known, with a column of the mean for each of its directions. The
innovations are then linear in δ, which is estimated from all of them by least squares.

Fixing δ from the first few observations instead leaves huge variances if they barely tell its
components apart, like a trend and a yearly wave in daily data. Later steps lose many digits to
that, and cannot win them back.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .. import _running as running
from .._gaussian import flat
from .._gaussian.kalman import Totals
from .._pytree import changed
from .._running import Plan
from .system import System, widened, with_waiting

# The start counts as imprecise once rounding may have moved it by this many standard deviations.
_MOST_ERROR = 0.02
# How many steps of F are followed to see how the outputs depend on a flat state.
_FURTHEST = 4


class Delta(NamedTuple):
    """δ = root w + mean + (anything that the data leave open), with w standard normal."""

    mix: Float[Array, "k+1 k+1"]  # [[root, mean], [0, 1]], which takes (w, 1) to (δ, 1)
    open: Float[Array, "k k"]  # columns that span the open directions, or are zero
    basis: Float[Array, "k k"]  # the same, orthonormal
    sizes: Float[Array, " k"]  # of each direction's column of standardized innovations
    log_det: Array
    rank: Array
    squares: Any = None


class Summary(NamedTuple):
    """A log-likelihood and what it was made from."""

    log_likelihood: Array
    totals: Totals
    unknown: Array  # above zero if some state is still flat
    imprecise: Array  # above zero if rounding has spoiled the estimate of the flat part


def with_columns(system: System, y: Float[Array, "T m"]) -> System:
    """The system that the loops take: for a linear one, with its flat basis beside its mean."""
    system, start = with_waiting(system, y), system.start
    if start.flat_states == ():
        return changed(system, start=changed(start, basis=None))
    if not system.is_linear:
        return system
    # Give each flat direction a finite variance too, so that even noise-free outputs have one.
    # Any would do, as δ absorbs it. With this one, no early observation outweighs the others.
    usual = _information(system, y)
    wider = widened(start, la.frozen(start.basis) / jnp.sqrt(usual)[None, :])
    mean = jnp.concatenate([start.basis, start.mean[:, None]], axis=1)
    return changed(system, start=changed(wider, mean=mean), usual=usual)


def _information(system: System, y: Array) -> Float[Array, " k"]:
    """Roughly what one step's outputs say of each flat direction, in whatever units it has."""
    motion, sensor = jax.lax.stop_gradient(system.stages)
    seen = system.seen(y)

    def variances(stage: Any) -> Array:
        if stage.cov.ndim < 2:
            return jnp.broadcast_to(stage.cov, stage.shape[:1])
        diagonal = la.diagonal if stage.cov.ndim == 2 else jax.vmap(la.diagonal)
        return diagonal(stage.cov).reshape(-1, stage.shape[0]).min(axis=0)

    F, effect = abs(motion.matrix).reshape(-1, *motion.shape).max(axis=0), abs(sensor.matrix)
    if effect.ndim == 3:
        effect = la.where(seen[:, :, None], effect, 0.0).max(axis=0)
    unseen = la.Sparse(None, sensor.matrix_pattern).known != 1
    for _ in range(min(len(F) - 1, _FURTHEST) if unseen.any() else 0):
        effect = la.where(effect > 0, effect, effect @ F)
    noise = variances(sensor) + (effect * effect) @ variances(motion)
    effect = effect @ abs(la.frozen(system.start.basis))
    effect = la.where(jnp.any(seen, axis=0)[:, None], effect, 0.0)
    information = la.inverse_where(noise > 0, noise) @ (effect * effect)
    information = la.where(information > 0, information, jnp.sum(effect * effect, axis=0))
    most = la.where(jnp.max(information) > 0, jnp.max(information), 1.0)
    return la.where(information > 0, information, most)


def _floor(system: System, squares: Array) -> Array:
    """The sum of squares up to which a column of innovations, or what it leaves, is rounding."""
    dtype = squares.dtype
    return jnp.maximum(
        flat.margin(dtype) ** 2 * la.frozen(squares), la.rounding(dtype) ** 2 * system.usual
    )


def estimate(plan: Plan, system: System, errors: Array) -> Delta | None:
    """δ given standardized innovations (T, m, k + 1); None if there is no δ."""
    if (size := errors.shape[-1] - 1) == 0:
        return None
    rows = plan.condensed(errors.reshape(-1, size + 1)).T
    squares = jnp.sum(rows[:size] ** 2, axis=1)
    factor, residuals = plan.triangularize(rows, size, _floor(system, squares))
    return _solved(plan, system, factor, squares)._replace(squares=jnp.sum(residuals**2))


def _solved(plan: Plan, system: System, factor: Float[Array, "k+1 k"], squares: Array) -> Delta:
    """δ from a triangular factor of the innovations, with zeros for the columns that it lacks."""
    upper, eye = factor[:-1], jnp.eye(len(factor) - 1, dtype=factor.dtype)
    known, sizes = la.diagonal(upper) > 0, jnp.sqrt(la.frozen(squares))
    inverse = plan.inverse((upper + la.where(known[None, :], 0.0, eye)).T)
    rounding = abs(inverse) * sizes[:, None] < flat.margin(eye.dtype) * sizes[None, :]
    lacking = ~known & jnp.any(system.start.mean[:, :-1] != 0, axis=0)
    open = la.where(lacking[None, :], la.zeroed(rounding & (eye == 0), inverse), 0.0)
    root = la.where(known[None, :], inverse, 0.0)

    def least_norm() -> tuple[Array, Array, Array]:
        """Take the open directions out of the rest, as a very wide prior would."""
        columns, rest = la.triangularize(jnp.concatenate([open.T, eye]), len(eye))
        lengths = la.where(lacking, la.diagonal(columns[: len(eye)]), 1.0)
        return rest @ root, columns[len(eye) :], lengths

    root, basis, lengths = plan.branch(
        jnp.any(lacking), least_norm, lambda: (root, 0 * eye, jnp.ones_like(sizes))
    )
    log_det = 2 * jnp.sum(jnp.log(la.where(known, la.diagonal(upper), lengths)))
    mix = la.lifted(jnp.concatenate([root, -(root @ factor[-1])[:, None]], axis=1))
    return Delta(mix, open, basis, sizes, log_det, jnp.sum(known.astype(eye.dtype)))


def combined(plan: Plan, delta: Delta | None, mean: Array, cov: Array, reach: Any = None) -> Any:
    """Moments given δ, for one step or many, as a mean, a finite covariance and a flat reach."""
    if delta is None:
        return mean[..., -1], cov, reach
    moved = mean @ delta.mix
    spread = moved[..., :-1]
    cov = cov + spread @ spread.mT
    cov = (cov + cov.mT) * 0.5
    variances = la.where(np.eye(cov.shape[-1], dtype=bool), cov, 0.0).sum(axis=-1)
    return moved[..., -1], cov, _reach(plan, delta, mean, variances)


def _reach(plan: Plan, delta: Delta, mean: Array, variances: Array) -> Bool[Array, "*steps n"]:
    """The entries that depend on an open direction by more than rounding could make them."""
    slopes, open, sizes, variances = jax.lax.stop_gradient(
        (mean[..., :-1], *delta[1:4:2], variances)
    )

    def work() -> Array:
        # The innovations see an open direction by their rounding, and pass that on to the mean.
        leaked = jnp.sqrt(abs(variances))[..., None] * (sizes @ abs(open))[(None,) * variances.ndim]
        terms = abs(slopes) @ abs(open) + leaked
        return jnp.any(abs(slopes @ open) > flat.margin(mean.dtype) * terms, axis=-1)

    return plan.branch(jnp.any(open != 0), work, lambda: jnp.zeros(variances.shape, bool))


def summed(totals: Totals, delta: Delta | None, reach: Array | None) -> Summary:
    """The likelihood with δ integrated out."""
    dtype = totals.count.dtype
    unknown, imprecise = reach is not None and jnp.any(reach), totals.unclear > 0
    if delta is not None:
        condition = jnp.max(delta.sizes @ abs(delta.mix[:-1, :-1]))
        imprecise = np.finfo(dtype).eps * condition * jnp.sqrt(totals.count) > _MOST_ERROR
        totals = totals._replace(
            log_det=totals.log_det + delta.log_det,
            squares=delta.squares,
            count=totals.count - delta.rank,
            flat_count=delta.rank,
        )
    flags = (jnp.asarray(flag).astype(dtype) for flag in (unknown, imprecise))
    return Summary(totals.log_likelihood(), totals, *flags)


def as_it_goes(plan: Plan, system: System, errors: Array, moments: Any, blocks: int = 1) -> Any:
    """What `combined` makes of the predicted, expected and filtered moments, from the past alone.

    Also returns the innovations standardized likewise, and each step's share of δ's log
    determinant. The steps are taken in so many `blocks` side by side.
    """
    size = errors.shape[-1] - 1
    floor = functools.partial(_floor, system)

    def output(state: Any, row: Array) -> tuple[Any, Array]:
        squares = state[1] + row[:size] ** 2
        factor, residual = _with_row(state[0], row, floor(squares))
        return (factor, squares), residual

    def step(state: Any, now: Any) -> tuple[Any, Any]:
        (factored, before), (rows, (predicted, expected, filtered)) = state, now
        factored, residuals = jax.lax.scan(output, factored, rows)
        after = _solved(plan, system, *factored)
        pairs = (before, predicted), (before, expected), (after, filtered)
        moments = [combined(plan, delta, *x) for delta, x in pairs]
        return (factored, after), (moments, residuals, after.log_det - before.log_det)

    def block(factored: Any, rows: Any) -> Any:
        return jax.lax.scan(step, (factored, _solved(plan, system, *factored)), rows)[1]

    def joined(state: Any, errors: Array) -> tuple[Any, Any]:
        rows = errors.reshape(-1, size + 1).T
        squares = state[1] + jnp.sum(rows[:size] ** 2, axis=1)
        factor, _ = la.triangularize(
            jnp.concatenate([state[0], rows], axis=1), size, floor(squares)
        )
        return (factor, squares), state

    nothing = jnp.zeros((size + 1, size), errors.dtype), jnp.zeros(size, errors.dtype)
    if blocks == 1:
        return block(nothing, (errors, moments))
    rows = jax.tree.map(lambda x: x.reshape(blocks, -1, *x.shape[1:]), (errors, moments))
    results = jax.vmap(block)(jax.lax.scan(joined, nothing, rows[0])[1], rows)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), results)


def _with_row(factor: Array, row: Array, floor: Array) -> tuple[Array, Array]:
    """Rotate one more innovation into the factor. What is left is NaN if it fixed a direction."""

    def rotate(state: Any, k: Any) -> tuple[Any, Array]:
        (row, spent), j = state, len(floor) - 1 - k
        column = factor[:, j]
        a, b = column[j], row[j]
        absent = (a == 0) & (b * b <= floor[j])
        length = jnp.sqrt(la.where(absent, 1.0, a * a + b * b))
        cos, sin = la.where(absent, 1.0, a / length), la.where(absent, 0.0, b / length)
        row = la.where(np.arange(len(row), dtype=np.int32) == j, 0.0, row * cos - column * sin)
        return (row, spent | ((a == 0) & ~absent)), column * cos + state[0] * sin

    (row, spent), columns = la.fold(rotate, (row, jnp.asarray(False)), len(floor), row)
    return columns[::-1].T, la.where(spent, np.nan, row[-1])


def backcast(system: System, mean: Array, Z: la.Sparse | None) -> tuple[Array, Array]:
    """Smoothed means whose flat states, which waited for the first row, go back in time from it.

    Also returns the entries that cannot, because F is singular or its inverse overflows.
    """
    waiting, dtype = system.waiting, mean.dtype
    unknown = jnp.zeros(mean.shape[:2], bool)
    if waiting is None:
        return mean, unknown
    basis, states = system.start.mean[:, :-1], waiting.states.dense(dtype) > 0
    eye, motion = jnp.eye(len(states), dtype=dtype), system.transition
    rows = None if Z is None else Z.dense(dtype)

    def inverse(F: Array) -> Array:
        return la.solve(la.where(states[:, None] & states[None, :], F, eye), eye)

    def work() -> tuple[Array, Array]:
        def step(later: Array, t: Array) -> tuple[Array, Any]:
            back = constant if constant is not None else inverse(motion.matrix[t])
            now = la.where(t < waiting.steps, back @ later, basis)
            lost = states & ~jnp.all(abs(now) < np.finfo(dtype).eps ** -2.0)
            change = la.where(jnp.any(lost), 0.0, now - basis)
            now = la.where(jnp.any(lost), np.nan, now)
            if rows is None:
                return now, (change, lost)
            view = rows if rows.ndim == 2 else rows[t]
            return now, (view @ change, jnp.any((view != 0) & lost[None, :], axis=1))

        constant = inverse(motion.matrix) if motion.matrix.ndim == 2 else None
        steps = jnp.arange(len(mean), dtype=jnp.int32)
        change, lost = jax.lax.scan(step, basis, steps, reverse=True)[1]
        return mean + la.padded(change, 0, 1, axis=2), lost

    return jax.lax.cond(running.any_lane(waiting.steps > 0), work, lambda: (mean, unknown))
