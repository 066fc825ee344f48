"""Zeros that say that a shop was closed or a meter idle, and nothing of its level or its season.

A series is modelled in two parts: whether a step is open, and its value if it is. This file is the
first part. It looks for causes of zeros among the seasons and the features, and then for long runs.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Array, Bool, Float

from .breaks import witnesses_needed
from .features import MIN_PERIODS_FOR_A_SEASON
from .rows import last_row, mean_where, row_numbers
from .scales import MANY_ZEROS, are_small_counts

_PRICE = 5.0  # A cause of zeros is as likely as not once it has gained this much log-likelihood.
_PRICE_TO_BE_SURE = 8.0  # It must gain more where zero is also an ordinary value.
# The rate of small counts wanders, so that long runs of zeros come by chance. They must gain more.
_PRICE_OF_A_RUN_OF_COUNTS = 18.0
_MAX_CAUSES = 12
# A cause that leaves less than this share of the usual chance of being open leaves none.
_SURELY_CLOSED = 0.05
# Opening hours change, and so does sunrise. So a run of zeros of one of these lengths, at the same
# place in the latest cycles, is a cause too.
_STREAKS = (8, 3)
_MIN_OPEN_VALUES = 3
# Fewer values than this, around a run of zeros, are lumps of demand rather than a shop that closed.
_MIN_OPEN_VALUES_FOR_A_CLOSURE = 10
# A feature need not explain the whole of a run of zeros that is shorter than this.
_LONG_RUN = 7
_RECENCY = 3.0  # The last row counts e to this power times as much as the first.


class Closures(NamedTuple):
    """What the zeros of a series say."""

    closed: Bool[Array, " rows"]  # The zeros that are no values of the series.
    surprising: Bool[Array, " rows"]  # Those of them that are rare and have no cause.
    chances: Float[Array, " rows"]  # The probability that each row is open, past or future.
    lasting: Array  # The probability that a closure at the end goes on, which `chances` allow for.
    seasonal: Array  # Whether a season is among the causes.


class _Causes(NamedTuple):
    """The causes of zeros that have been found so far."""

    may_go_on: Array  # Whether there may be more.
    number: Array
    taken: Bool[Array, " rows"]  # The rows at which one of them holds.
    chances: Float[Array, " rows"]  # Those rows' probabilities of being open.
    seasonal: Array


def closures_in(
    y: Float[Array, " rows"], features: Array, periods: tuple[float, ...], may_be_negative: Array
) -> Closures:
    """Among amounts, every zero is a closed step.

    Among small counts, or beside negative values, zero is a value like any other. It is then a
    closed step only where chance cannot account for it.
    """
    y, features = jax.lax.stop_gradient((y, features))
    rows, is_zero, is_open = row_numbers(y), y == 0, abs(y) > 0
    opens = jnp.sum(is_open, dtype=y.dtype)
    is_enough = opens >= _MIN_OPEN_VALUES
    are_counts = are_small_counts(y)
    are_amounts = is_enough & ~may_be_negative & ~are_counts
    price = jnp.where(are_counts, _PRICE_OF_A_RUN_OF_COUNTS, _PRICE).astype(y.dtype)
    first, last = jnp.argmax(is_open).astype(np.int32), last_row(is_open)

    def evidence(run: Array, zeros: Array) -> Array:
        """The log odds that a run of this length is a closure, rather than some of the `zeros`."""
        run = run.astype(y.dtype)
        return _gain(run, 0 * run, jnp.sum(zeros, dtype=y.dtype) - run, opens) - price

    early = is_zero & (rows < first)
    before_launch = early & is_enough & (are_amounts | (evidence(jnp.sum(early), is_zero) > 0))
    since_launch = jnp.where(before_launch, np.nan, y)
    causes = _by_causes(since_launch, features, periods, must_be_sure=~are_amounts)
    caused = causes.taken & is_enough
    left = is_zero & ~caused & ~before_launch

    # A closure could have begun at any row, which makes a long run less of a coincidence.
    runs, count = _run_lengths(left, is_open), opens + jnp.sum(left, dtype=y.dtype)
    may_close = opens >= _MIN_OPEN_VALUES_FOR_A_CLOSURE
    ended = left & may_close & (rows < last) & (evidence(runs, left) > jnp.log(count))
    left &= ~ended
    # One at the end is believed to last after as many values as a new level is.
    final = left & (rows > last)
    length = jnp.sum(final, dtype=y.dtype)
    seldom_zero = jnp.sum(left, dtype=y.dtype) - length < MANY_ZEROS * opens
    may_end = (are_amounts | (are_counts & may_close & seldom_zero)) & (length > 0)
    is_closure = jnp.where(may_end, jax.nn.sigmoid(evidence(length, left)), 0.0)
    lasting = is_closure * length**4 / (length**4 + (witnesses_needed(count) - 0.5) ** 4)
    final &= is_closure > 0.5

    end = jnp.max(jnp.where(is_zero | is_open, rows, 1)).astype(y.dtype)
    weights = jnp.exp(_RECENCY * jnp.minimum(rows.astype(y.dtype) / end - 1, 0))
    usual = is_open | (left & ~final)
    share = mean_where(usual, weights * left.astype(y.dtype)) / mean_where(usual, weights)
    chances = jnp.where(caused, causes.chances, jnp.where(are_amounts, 1 - share, 1.0))
    chances *= jnp.where(rows.astype(y.dtype) > end, 1 - lasting, 1.0)
    ongoing = final & (lasting > 0.5)
    closed = is_zero & (are_amounts | caused | before_launch | ended | ongoing)
    chances = jnp.where(before_launch | ended | ongoing, 0.0, chances)
    surprising = closed & (chances > 1 - _SURELY_CLOSED)
    return Closures(closed, surprising, chances, lasting, causes.seasonal & is_enough)


def _gain(zeros: Array, opens: Array, other_zeros: Array, other_opens: Array) -> Array:
    """The log-likelihood gained by letting some rows have a higher share of zeros than the rest."""

    def height(a: Array, b: Array) -> Array:
        total = jnp.maximum(a + b, 1)
        return xlogy(a, a / total) + xlogy(b, b / total)

    gain = height(zeros, opens) + height(other_zeros, other_opens)
    gain -= height(zeros + other_zeros, opens + other_opens)
    return jnp.where(zeros * other_opens > other_zeros * opens, gain, 0.0)


def _run_lengths(counted: Bool[Array, " rows"], stops: Bool[Array, " rows"]) -> Array:
    """For each row, how many `counted` rows lie between the stop before it and the one after."""
    total = jnp.cumsum(counted, dtype=np.int32)
    after = jax.lax.cummin(jnp.where(stops, total, total[-1]), reverse=True)
    return after - jax.lax.cummax(jnp.where(stops, total, 0))


def _by_causes(
    y: Array, features: Array, periods: tuple[float, ...], must_be_sure: Array
) -> _Causes:
    """Find the seasons and the features under which zeros are more common than otherwise.

    The causes make a decision list. The most reliable one takes its rows, and the others compete
    again for the rest. So a promotion that is never held on Sundays is not blamed for them.
    """
    rows, is_zero, is_open = row_numbers(y), y == 0, abs(y) > 0
    seen, runs = is_zero | is_open, _run_lengths(is_zero, is_open)
    is_long = is_zero & (runs >= max(_LONG_RUN, math.ceil(min(periods, default=0))))
    low = jnp.min(jnp.where(seen[:, None], features, np.inf), axis=0)
    high = jnp.max(jnp.where(seen[:, None], features, -np.inf), axis=0)
    at_an_end = jnp.concatenate([features <= low[None], features >= high[None]], axis=1)
    # A holiday that happens to fall within a long closure is not its cause. Nor is anything that
    # holds on most open steps too, such as there being no promotion.
    start = jax.lax.cummax(jnp.where(is_open, rows, -1)) + 1
    spans_run = at_an_end[start + runs // 4] & at_an_end[start + 3 * runs // 4]
    spans_run &= (2 * jnp.sum(at_an_end & is_open[:, None], axis=0) < jnp.sum(is_open))[None]
    by_features = at_an_end, at_an_end & (spans_run | ~is_long[:, None])
    price = jnp.where(must_be_sure, _PRICE_TO_BE_SURE, _PRICE).astype(y.dtype)

    def with_next_cause(last: _Causes) -> _Causes:
        _, count, taken, chances, seasonal = last
        zeros, opens, causes = is_zero & ~taken, is_open & ~taken, [by_features]
        for period in periods:
            # Nor is the day of the week the cause of a whole week of zeros.
            is_brief = runs < math.ceil(period)
            holds = _by_season(zeros & is_brief, opens, seen, period)
            causes.append((holds, holds & is_brief[:, None]))
        holds, credited = (jnp.concatenate(x, axis=1) for x in zip(*causes, strict=True))
        short = zeros & ~is_long
        own_zeros = zeros.astype(y.dtype) @ credited.astype(y.dtype)
        own_opens, own_short = jnp.stack([opens, short]).astype(y.dtype) @ holds.astype(y.dtype)
        other_zeros = jnp.sum(short, dtype=y.dtype) - own_short
        other_opens = jnp.sum(opens, dtype=y.dtype) - own_opens
        belief = jax.nn.sigmoid(_gain(own_zeros, own_opens, other_zeros, other_opens) - price)
        usual = other_opens / jnp.maximum(other_zeros + other_opens, 1)
        chance = belief * own_opens / jnp.maximum(own_zeros + own_opens, 1) + (1 - belief) * usual
        is_sure = chance < _SURELY_CLOSED * usual
        usable = is_sure | ((belief > 0.5) & ~must_be_sure)
        best = jnp.argmax(jnp.where(usable, belief * own_zeros / (own_zeros + own_opens + 1), -1))
        new = usable[best] & holds[:, best] & ~taken
        chances = jnp.where(new, jnp.where(is_sure, 0.0, chance)[best], chances)
        seasonal |= usable[best] & (best >= at_an_end.shape[1])
        may_go_on = usable[best] & (count + 1 < _MAX_CAUSES)
        return _Causes(may_go_on, count + 1, taken | new, chances, seasonal)

    no = jnp.zeros((), bool)
    none = _Causes(jnp.any(is_zero), jnp.int32(0), jnp.zeros_like(seen), jnp.ones_like(y), no)
    if not periods and not features.shape[1]:
        return none
    return jax.lax.while_loop(lambda found: found.may_go_on, with_next_cause, none)


def _by_season(zeros: Array, opens: Array, seen: Array, period: float) -> Bool[Array, "rows 4"]:
    """Whether a row's place in the cycle is zero in all other cycles, in most, or in the latest."""
    rows, first = np.arange(len(seen)), jnp.argmax(seen)
    cycles, places = (x.astype(np.int32) for x in np.divmod(rows, period))
    cells = np.full((cycles[-1] + 1, math.ceil(period)), len(rows))
    cells[cycles, places] = rows

    def as_table(flags: Array) -> Array:
        # Cycles are counted from the first value, so that padding changes nothing.
        return jnp.pad(jnp.roll(flags, -first), (0, 1))[cells].astype(np.int32)

    zeros, opens = as_table(zeros), as_table(opens)
    other_zeros, other_opens = (jnp.sum(x, 0, x.dtype, keepdims=True) - x for x in (zeros, opens))
    so_far = jnp.cumsum(zeros, axis=0, dtype=np.int32)
    streaks = so_far - jax.lax.cummax(so_far * opens, axis=0)
    streaks = jnp.pad(streaks[:-1], ((1, 0), (0, 0)))
    always, mostly = (other_zeros > 0) & (other_opens == 0), other_zeros > other_opens
    holds = jnp.stack([always, *(streaks >= x for x in _STREAKS), mostly], axis=2)
    span = len(seen) - jnp.argmax(seen[::-1]) - first
    is_spanned = span >= math.ceil(MIN_PERIODS_FOR_A_SEASON * period)
    return jnp.roll(holds[cycles, places], first, axis=0) & is_spanned
