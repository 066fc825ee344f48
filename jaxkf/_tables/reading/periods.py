"""Move times onto a step that the user gave, and leave out sums of part of a period."""

from dataclasses import replace

import numpy as np

from .records import Records
from .source import TableError, listed, note
from .spacing import lies_on
from .steps import DAY, Step, given_step, natural_unit

_USUAL = 0.9
"""The quantile up to which a pause, in a series or at the edge of a period, is nothing special."""
_SLACK = 0.02
"""The share of a period that may be lacking beyond that."""


def on_given_step(records: Records) -> tuple[Step, Records]:
    """The step that the option `every` names, and the records with their times on it."""
    source, clock = records.source, records.clock
    every, how = source.options.get("every"), source.options.get("duplicates")
    step, option = given_step(source, records.times), source.option("every", every)
    if clock.elapsed and step.unit != "microsecond":
        raise TableError(f"{option} must be a fixed length, such as '30 days', for durations")
    if lies_on(step, records):
        return step, records
    if step.unit != "number" and "-" in str(getattr(every, "freqstr", every)):
        raise TableError(
            f"the times do not lie on {option}, and can be gathered only into the calendar's own "
            f"periods; pass {source.option('every', str(step))}"
        )
    if clock.zone and (step.unit != "microsecond" or step.size >= DAY):  # days start at midnight
        local = clock.on_clocks(records.times, source.frame.implementation)
        records = replace(records, clock=clock.as_local(), times=local)
        records = records.take(np.lexsort((local, records.series)))
    note(f"times between the steps were moved onto a grid of one every {step}")
    starts = step.snap(records.times, combining=how is not None)
    values = records.values
    if how == "sum" and np.all(starts <= records.times):
        part, holed = _in_part_periods(records, step, starts)
        if holed.any() and source.options.get("zero_fill") is None:
            at = np.argmax(holed)
            raise records.error(
                at,
                f"series {records.name(records.series[at])!r} lacks many of its values in the "
                f"{step} from {clock.text(starts[at])}, so that the sum may be too low; "
                + source.zero_or_missing,
            )
        part |= holed
        if part.any():
            periods = [clock.text(start) for start in np.unique(starts[part])]
            note(
                "periods that the data cover only in part are left out, since their sums would be "
                f"too low: {listed(periods)}, in {len(set(records.series[part])):,} series"
            )
        values = np.where(part, np.nan, values)
    return step, replace(records, times=starts, values=values)


def _in_part_periods(records: Records, step: Step, starts: np.ndarray) -> np.ndarray:
    """Which values lie in a period that is covered only in part, as `_cut_short` gives them."""
    part, seen = np.zeros((2, len(starts)), bool), np.flatnonzero(~np.isnan(records.values))
    if not len(seen):
        return part
    series, times, starts = records.series[seen], records.times[seen], starts[seen]
    unit = Step("microsecond", 1) if records.clock.elapsed else natural_unit(times, series)
    distinct, first, positions = np.unique(times, return_index=True, return_inverse=True)
    whole_table = np.zeros(len(distinct), int)
    part[0, seen] = _cut_short(step, unit, whole_table, distinct, starts[first])[0, positions]
    if not records.source.options.get("zero_fill"):  # with it, a series never stops
        part[:, seen] |= _cut_short(step, unit, series, times, starts, only_even=True)
    return part


def _cut_short(
    step: Step,
    unit: Step,
    series: np.ndarray,
    times: np.ndarray,
    starts: np.ndarray,
    only_even: bool = False,
) -> np.ndarray:
    """Two rows: which times lie in a first period that starts late or a last one that stops early,
    and which lie in a period between that lacks many of the usual times.

    Late is by a whole pause between times, and later than the series' other periods start. A shop
    that is shut at night or on Sundays therefore loses nothing. `only_even` spares series whose
    rows come at random, as orders do: they may pause for long without having stopped.
    """
    series = np.cumsum(np.diff(series, prepend=series[0]) != 0)
    opens = np.append(True, (np.diff(series) != 0) | (starts[1:] != starts[:-1]))
    first = np.flatnonzero(opens)
    last, owner = np.append(first[1:], len(times)) - 1, series[first]
    start = _first_count(unit, starts[first])
    stop = _first_count(unit, step.time(step.count(starts[first]) + step.size, 0))
    counts = unit.count(times)
    moves = np.diff(counts)
    inside = ~opens[1:] & (moves > 0)
    pause, common, typical = (
        _quantile(series[1:][inside], moves[inside], owner, share) for share in (_USUAL, 0.7, 0.4)
    )
    judged = (pause > 0) & ((pause < 1.1 * typical) | (not only_even))

    def unusual(edge: np.ndarray, outermost: np.ndarray) -> np.ndarray:
        usual = _quantile(owner[~outermost], edge[~outermost], owner, _USUAL)
        return outermost & judged & (edge > usual + _SLACK * (stop - start))

    head, tail = counts[first] - start, stop - counts[last]
    late = unusual(head, np.diff(owner, prepend=-1) != 0) & (head > 0.999 * pause)
    early = unusual(tail, np.diff(owner, append=-1) != 0) & (tail > 1.001 * pause)
    # A holiday or two in a week leave its sum what it is, but a month less in a quarter does not.
    held = np.add.reduceat(opens | np.append(False, inside), first, dtype=int)
    lacking = _quantile(owner, held, owner, 0.5) - held
    between = (np.diff(owner, prepend=-1) == 0) & (np.diff(owner, append=-1) == 0)
    many = (3 * lacking >= held) & ((lacking > 2) | (unit.unit == "month"))
    holed = between & many & (common < 1.1 * typical)
    return np.array([late | early, holed])[:, np.cumsum(opens) - 1]


def _first_count(unit: Step, bounds: np.ndarray) -> np.ndarray:
    """The first whole unit from each bound on: for a Saturday, the Monday."""
    if unit.unit == "number":
        return bounds
    return unit.count(bounds - np.timedelta64(1, "us")) + 1


def _quantile(
    series: np.ndarray, lengths: np.ndarray, wanted: np.ndarray, share: float
) -> np.ndarray:
    """A quantile of the lengths in each of the `wanted` series; 0 if it has none."""
    ordered = np.append(lengths[np.lexsort((lengths, series))], 0)
    low, high = np.searchsorted(series, wanted), np.searchsorted(series, wanted, "right")
    return ordered[np.where(high > low, low + (share * (high - low)).astype(int), -1)]
