"""Check the filter that matches moments, and replace it where it has gone astray.

That filter never revises a stand-in. If the data later move a state that hardly wanders far from
where its stand-ins were matched, they hold it wrongly, and its likelihood parts from Laplace's.
Each step's belief is then found afresh, from the mode given the observations up to that step.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ... import _linalg as la
from ... import _running as running
from ..._status import Status
from ..diffuse.recursive import Beliefs
from ..families.density import NORMAL_NODES
from ..passes.tasks import FilterResult
from ..summary import Summary
from ..system import System
from .mode import Mode, mode_of
from .stand_ins import GaussianLikelihood, StandIns, Steps, select

Filter = Callable[[System, Steps], tuple[Summary, FilterResult]]

# A search costs some passes over the series, so in a long one only some steps get one.
_MAX_STEPS_ALL_SEARCHED, _SEARCHES_BEYOND = 1024, 128
# The filter's likelihood is ordinarily off by up to this, and as much again for each state.
_ORDINARY_ERROR = 0.5
# The likelihoods may differ by this much more, unless something else speaks against the filter.
_OUTLIERS_ERROR = 4.0
# A half event speaks against it if it changed the log density at the mode by more than this.
_UNLIKELY_HALF_EVENT = -2.0


@la.full_precision
def checked_filter(
    gaussian: GaussianLikelihood, run_filter: Filter, system: System, y: Steps
) -> tuple[Summary, FilterResult]:
    """The filter's results, with the faults that only the whole series shows."""
    (summary, found), mode = run_filter(system, y), mode_of(gaussian, system, y)
    data, fault = StandIns(gaussian, system, y), mode.summary.fault
    assert fault is not None
    H = jnp.broadcast_to(system.observation.matrix, (*y.shape, system.states))

    # The half events that fixed flat states added about this to the filter's likelihood.
    added, halves = jnp.zeros_like(y), jnp.zeros(len(y), y.dtype)
    if (unknown := found.beliefs.expected.unknown) is not None:
        is_flat = fault.ok & data.seen & unknown & jnp.isnan(found.standardized)
        family, more = data.family.with_half_event(data.y, is_flat)
        added = family.log_density(more, mode.signal) - data.family.log_density(data.y, mode.signal)
        added, halves = jnp.where(more != data.y, added, 0.0), jnp.sum(more != data.y, 1, y.dtype)
    excess = jnp.where(fault.ok, summary.log_likelihood - mode.summary.log_likelihood, 0.0)

    # The filter is suspect if its last signals are half a standard deviation from their mode.
    last_seen = len(y) - 1 - jnp.argmax(jnp.any(data.seen, axis=1)[::-1])
    signal, variance = _filtered_signals(found.beliefs, H)
    ends_apart = jnp.any((data.seen & ((signal - mode.signal) ** 2 > variance / 4))[last_seen])
    is_suspect = ends_apart | jnp.any(added < _UNLIKELY_HALF_EVENT)
    # An outlier costs some likelihood too, but is soon forgotten, and is not worth the searches.
    leeway = _leeway(data, mode) + jnp.where(is_suspect, 0.0, y.dtype.type(_OUTLIERS_ERROR))
    astray = fault.ok & ~(abs(excess - jnp.sum(added)) <= leeway)

    # Laplace's likelihood needs no half events. If they matter, their steps make up the difference.
    halves_matter = jnp.any(halves > 0) & (abs(excess) > _ORDINARY_ERROR)
    shares = halves * la.inverse_where(halves_matter, jnp.sum(halves))
    found = found._replace(log_likelihoods=found.log_likelihoods - excess * shares)

    def afresh() -> FilterResult:
        return select(astray, _afresh(run_filter, data, y, H, found), found)

    found = jax.lax.cond(running.any_series(astray), afresh, lambda: found)
    if data.family.is_discrete:
        found = found._replace(beliefs=_with_bounded_rates(data, H, found.beliefs))
    value = jnp.where(astray | halves_matter, mode.summary.log_likelihood, summary.log_likelihood)
    own = summary._replace(imprecise=summary.imprecise | mode.summary.imprecise, fault=fault)
    return select(astray, mode.summary, own)._replace(log_likelihood=value), found


def _leeway(data: StandIns, mode: Mode) -> Array:
    """How far the two likelihoods may differ: a little for each state, and Laplace's own error."""
    variance = mode.leverage / data.derivatives(mode.signal)[1]
    spread = jnp.clip(data.tilt(mode.signal) ** 2 * variance, 0, 1)
    rounding = 1e-4 * abs(mode.summary.log_likelihood)
    of_states = (1 + data.system.states) * _ORDINARY_ERROR
    return of_states + jnp.sum(mode.leverage * spread) / 4 + rounding


def _afresh(run: Filter, data: StandIns, y: Steps, H: Array, matched: FilterResult) -> FilterResult:
    """The `matched` results, with those of every step replaced whose past has a mode.

    After the step of a search, each stand-in is taken at the signal that the last round filtered
    there. So every round takes those a step of Newton's further, and none rests on later data.
    """
    searches = len(y) if len(y) <= _MAX_STEPS_ALL_SEARCHED else _SEARCHES_BEYOND
    rows = jnp.arange(len(y), dtype=jnp.int32)

    @jax.checkpoint
    def search(state: tuple[FilterResult, Steps, Array], remaining: Array) -> tuple[Any, None]:
        so_far, signal, step = state
        is_past = (rows <= step)[:, None]
        mode = mode_of(data.gaussian, data.system, jnp.where(is_past, y, jnp.nan))
        own = run(*data.about_the_mean(jnp.where(is_past, mode.signal, signal), mode.leverage))[1]
        predicted, expected, filtered = own.beliefs
        expected = expected._replace(cov=H @ predicted.cov @ H.mT)  # This has no stand-in's noise.

        before, holds = so_far.beliefs, mode.summary.fault == Status.OK
        predicted, expected = select(holds & (rows > step), (predicted, expected), before[:2])
        filtered = select(holds & (rows >= step), filtered, before.filtered)
        beliefs = Beliefs(predicted, expected, filtered)
        shares = own.log_likelihoods + data.log_ratio(data.seen, signal, axis=1)
        shares = jnp.where(holds & (rows > step), shares, so_far.log_likelihoods)
        rest = mode.summary.log_likelihood - jnp.sum(shares, where=rows <= step)
        last_seen = jnp.max(rows, where=jnp.any(data.seen & is_past, axis=1), initial=-1)
        shares += jnp.where((rows == last_seen) & jnp.isfinite(rest), rest, 0.0)

        # Stand-ins go stale as the signals move, so each search gets an equal share of the moves.
        new = _filtered_signals(beliefs, H)[0]
        moves = jnp.fmin(abs(new - expected.mean), 1)
        moved = jnp.cumsum(jnp.sum(moves, axis=1, where=data.seen & ~is_past))
        is_early = (moved * remaining.astype(y.dtype) < moved[-1]) | (remaining == 1)
        step = jnp.clip(jnp.sum(is_early, dtype=jnp.int32), step + 1, len(y) - remaining)
        found = so_far._replace(beliefs=beliefs, log_likelihoods=shares, last=own.last)
        return (found, signal + jnp.clip(new - signal, -1, 1), step), None

    first = matched, _filtered_signals(matched.beliefs, H)[0], rows[0]
    return jax.lax.scan(search, first, rows[:searches][::-1])[0][0]


def _with_bounded_rates(data: StandIns, H: Array, beliefs: Beliefs) -> Beliefs:
    """A filter's beliefs, whose expected signals give the right rate after an extreme count.

    A wide Gaussian has a tail that the last zero rules out. That is cut off again, and the signal
    that gives the rate the same two moments takes its place until the next observation.
    """
    family, y, expected = data.family, data.y, beliefs.expected
    mean, variance = _filtered_signals(beliefs, H)
    is_wide = data.seen & family.is_extreme(y) & (variance > 1)
    if expected.unknown is not None:
        is_wide &= ~expected.unknown
    mean, variance = jnp.where(is_wide, mean, 0.0), jnp.where(is_wide, variance, 1.0)

    def changes() -> tuple[Steps, Steps]:
        # Successes are the mirror image of failures.
        zeros = jnp.zeros_like(y)
        side = jnp.where(y == 0, 1.0, zeros - 1)
        centre, nodes = side * mean, NORMAL_NODES.astype(y.dtype)[:, None, None]
        furthest = family.peak(zeros + 0.5) + 15 - centre  # Rates beyond this could overflow.
        offsets = jnp.minimum(nodes * jnp.sqrt(variance)[None], furthest[None])
        kernels = jax.vmap(lambda x: family.log_kernel(zeros, centre + x))(offsets)
        # The filter has counted the slope at the centre already.
        counted = family.derivatives(zeros, centre).slope[None] * offsets
        shares = jax.nn.softmax(kernels - counted - nodes**2 / 2, axis=0)
        rates = jax.vmap(lambda x: family.mean_and_variance(centre + x)[0])(offsets)
        first, second = (jnp.sum(shares * rates**k, axis=0) for k in (1, 2))
        holds = is_wide & (first > la.negligible(y.dtype) ** 0.25)
        first, second = jnp.where(holds, first, 0.5), jnp.where(holds, second, 1.0)
        narrower = jnp.log(second / first**2)
        shift = side * (family.peak(first) - narrower / 2) - mean
        weight = jnp.where(holds, jnp.minimum(variance - 1, 1), 0.0)
        loss = jnp.minimum(narrower - variance, 0)
        # How far the state moves for each unit by which a signal does.
        gains = H @ beliefs.filtered.cov / variance[..., None]
        F = jnp.broadcast_to(data.system.transition.matrix, beliefs.filtered.cov.shape)
        nothing = jnp.zeros_like(gains[0]), zeros[0], zeros[0]
        rows = (gains, weight * shift, weight * loss), data.seen, F, H
        return jax.lax.scan(_carried_through_gaps, nothing, rows)[1]

    needed = running.any_series(jnp.any(is_wide))
    shift, loss = jax.lax.cond(needed, changes, lambda: (0 * mean,) * 2)
    before = expected.cov.diagonal(0, -2, -1)
    scale = la.safe_sqrt(jnp.maximum(1 + loss * la.inverse_where(before > 0, before), 0))
    cov = expected.cov * scale[:, :, None] * scale[:, None, :]
    return beliefs._replace(expected=expected._replace(mean=expected.mean + shift, cov=cov))


def _carried_through_gaps(last: Any, row: Any) -> tuple[Any, tuple[Array, Array]]:
    """What the changes to each output's last observed signal do to its signal at this step."""
    (gains, shift, loss), (own, seen, F, H) = last, row
    slope = jnp.sum(gains * H, axis=1)
    changes = slope * shift, slope**2 * loss
    gains = jnp.where(seen[:, None], own[0], gains) @ F.T
    return (gains, jnp.where(seen, own[1], shift), jnp.where(seen, own[2], loss)), changes


def _filtered_signals(beliefs: Beliefs, H: Array) -> tuple[Steps, Steps]:
    """The mean and the variance of each signal, given the observations up to its step."""
    predicted, expected, filtered = beliefs
    mean = expected.mean + jnp.sum(H * (filtered.mean - predicted.mean)[:, None], axis=2)
    return mean, jnp.sum(H @ filtered.cov * H, axis=2)
