"""The interacting multiple model filter (Blom and Bar-Shalom, 1988).

Each regime has a filter of its own. A step updates them all, weighs them by their likelihoods,
mixes their beliefs for each regime that may come next, and predicts from those mixtures.

Under a flat prior each filter is the exact diffuse one, and only the finite parts are mixed.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ... import _linalg as la
from ..._gaussian.kalman import Belief, Observation, Transition
from ..._gaussian.likelihood import Totals
from ..._pytree import changed
from ..._running import as_written, over_time
from ..diffuse.hold import with_hold
from ..equation import wrapped
from ..passes import forward
from ..passes.sequential import Sequential
from ..system import System, extended
from . import chain
from .mixture import matched, matched_root


class Beliefs(NamedTuple):
    """A belief for each regime, and the regimes' log probabilities."""

    each: tuple[Belief, ...]
    log_probabilities: chain.Regimes


class Step(NamedTuple):
    """What happened at one step, in order."""

    predicted: Beliefs
    observations: list[Observation]
    totals: Totals
    filtered: Beliefs
    roots: list[Any]  # The roots of the filtered covariances, if the form has any.
    mixed: tuple[Belief, ...]  # These are of this step's state, given the next step's regime.
    transitions: tuple[Transition, ...]


class Result(NamedTuple):
    totals: Totals
    final: Beliefs  # The beliefs beyond the last step.
    reports: Any


def run(
    passes: Sequential, system: System, y: Float[Array, "T m"], report: Callable[[Step], Any]
) -> Result:
    """Filter a series, and keep what `report` says of each step."""
    steps = len(y)
    system, y = extended(system, y, passes.padded_steps(steps))
    assert system.switching is not None
    form, dtype, angles = passes.form, y.dtype, system.state_angles
    loops = [forward.Forward(form, _with_its_start(x, y)) for x in system.regimes]
    switches, initial = system.switching.chain
    log_switches, staying = chain.log_of(switches), chain.log_of(jnp.eye(len(loops), dtype=dtype))

    def mixed_for(own: Belief, weights: Array, means: Any, covs: Any, roots: Any) -> Belief:
        mean, cov = matched(means, covs, weights, angles, near=own.mean[:, 0])
        root = None if roots[0] is None else matched_root(means, roots, weights, angles, mean)
        return Belief(mean[:, None], form.from_matrix(cov, root), own.basis)

    def step(state: forward.State, rows: list[forward.Row]) -> tuple[forward.State, Any]:
        predicted: Beliefs = state.belief  # type: ignore[assignment]
        observations, updated, totals, size = [], [], [], state.size_of_y
        for loop, belief, row in zip(loops, predicted.each, rows, strict=True):
            observations.append(loop.observation.linearized(form, belief, row.observation))
            data = loop.data(row, observations[-1], size)
            belief, done = loop.updater(row)(belief, observations[-1], data)
            updated.append(belief._replace(mean=wrapped(belief.mean.T, angles).T))
            totals.append(done.totals)
            size = data.size
        with as_written():
            each = jax.tree.map(lambda *x: jnp.stack(x), *totals)
            if not all(x.initial.is_finite for x in system.regimes):
                each = _comparable(predicted.log_probabilities, each)
            log_probabilities, total = _weighed(predicted.log_probabilities, each)
            padding = rows[0].time.is_padding  # There the regime stays as it is, like the state.
            now = log_switches if padding is None else jnp.where(padding, staying, log_switches)
            later, origins = chain.switched(log_probabilities, now)

        means, covs = [x.mean[:, 0] for x in updated], [form.matrix(x.cov) for x in updated]
        roots = [form.root(form.compressed(x.cov)) for x in updated]
        pairs = zip(updated, origins.T, strict=True)
        mixed = tuple(mixed_for(*pair, means, covs, roots) for pair in pairs)
        transitions, moved = zip(*map(forward.Forward.predict, loops, mixed, rows), strict=True)
        following = tuple(x._replace(cov=form.compressed(x.cov)) for x in moved)

        filtered = Beliefs(tuple(updated), log_probabilities)
        happened = Step(predicted, observations, total, filtered, roots, mixed, transitions)
        sums = forward.added(state, total)
        return forward.State(Beliefs(following, later), *sums, size), report(happened)  # type: ignore[arg-type]

    starts, zero = [loop.first_state() for loop in loops], Totals.zero(dtype)
    log_first = chain.log_of(chain.first_probabilities(switches, initial))
    beliefs: Any = Beliefs(tuple(x.belief for x in starts), log_first)
    first = forward.State(beliefs, zero, (zero.log_det, zero.squares), starts[0].size_of_y)
    rows = [x.rows(y) for x in loops]
    with over_time():
        last, reports = jax.lax.scan(step, first, rows)
    return Result(last.totals, last.belief, jax.tree.map(lambda x: x[:steps], reports))  # type: ignore[arg-type]


def _with_its_start(regime: System, y: Array) -> System:
    if regime.initial.is_finite:
        return changed(regime, initial=changed(regime.initial, basis=None))
    return with_hold(regime, y)


def _comparable(log_prior: chain.Regimes, each: Totals) -> Totals:
    """The regimes' totals for a step, all in the same units.

    An output that fixes a flat state has a density in other units than one that does not. If the
    regimes differ in that, those that fix fewer take the totals of one that fixes the most.
    """
    fixed = jnp.where(log_prior > chain.LOG_ZERO / 2, each.diffuse, -1.0)
    most, fewer = la.is_largest(fixed), fixed < jnp.max(fixed)
    return jax.tree.map(lambda x: jnp.where(fewer, jnp.sum(jnp.where(most, x, 0.0)), x), each)


def _weighed(log_prior: chain.Regimes, each: Totals) -> tuple[chain.Regimes, Totals]:
    """The log probabilities given a step's observation, and totals with its log-likelihood.

    A mixture has no innovation of its own. So the counts and the squares, which only guide a fit,
    are those of the likeliest regime, and `log_det` is whatever makes the log-likelihood right.
    """
    log_probabilities, value = chain.weighed(log_prior, each.log_likelihood())
    is_likeliest = la.is_largest(log_probabilities)
    own = jax.tree.map(
        lambda x: jnp.sum(jnp.where(is_likeliest, jax.lax.stop_gradient(x), 0.0)), each
    )
    log_det = -2 * value - own.squares - (own.ordinary + own.diffuse) * math.log(2 * math.pi)
    impossible = (value < chain.LOG_ZERO / 2).astype(value.dtype)
    return log_probabilities, own._replace(log_det=log_det, contradictions=impossible)
