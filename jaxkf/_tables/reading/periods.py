"""Find the step between a table's times, or move them onto one that the user gave."""

from dataclasses import replace

import numpy as np

from .records import Records
from .source import TableError, listed, note
from .steps import DAY, MICROSECOND, TimeStep, given_step, natural_unit

_ROUND_SECONDS = (
    *(count * unit for unit in (1, 60) for count in (1, 2, 5, 10, 15, 30)),
    *(hours * 3600 for hours in (1, 2, 3, 6, 12, 24, 7 * 24, 14 * 24)),
)

_USUAL_QUANTILE = 0.9
"""The quantile up to which a pause, in a series or at the edge of a period, is nothing special."""
_SLACK_SHARE = 0.02
"""The share of a period that may be lacking beyond that."""


def _moves(step: TimeStep, records: Records) -> tuple[np.ndarray, np.ndarray]:
    """The records that are later than the one before in their series, and by how many units."""
    moves = np.diff(step.count(records.times))
    later = np.flatnonzero((np.diff(records.series) == 0) & (moves > 0))
    return later + 1, moves[later]


def lies_on(step: TimeStep, records: Records) -> bool:
    """Whether the times of each series are whole steps apart."""
    moves = _moves(step, records)[1]
    if isinstance(step.size, float):
        steps = moves / step.size
        return bool(np.all(np.abs(steps - np.maximum(np.rint(steps), 1)) < 0.15))
    return bool(step.fits(records.times, records.series).all() and not np.any(moves % step.size))


def found_step(records: Records) -> TimeStep | None:
    """The longest step that fits. It is None for dates if no series has two of them."""
    times = records.times
    natural = MICROSECOND if records.clock.elapsed else natural_unit(times, records.series)
    plain = MICROSECOND if natural.unit == "weekday" else natural
    later, moves = _moves(plain, records)
    if not len(moves):
        return None if plain.unit == "microsecond" else plain
    if times.dtype.kind == "f":
        return _real_step(records, later, moves)
    step = replace(plain, size=int(np.gcd.reduce(moves)))
    sizes, shares = np.unique(moves, return_counts=True)
    usual, typical = int(sizes[shares.argmax()]), np.median(moves)
    rare = np.mean(moves == step.size) < 0.05 and typical > 3 * step.size
    if rare or (usual > step.size and shares.max() >= 0.75 * len(moves)):
        raise _uneven(records, replace(plain, size=usual), later, moves)
    return natural if natural.unit == "weekday" else step


def _real_step(records: Records, later: np.ndarray, moves: np.ndarray) -> TimeStep:
    """Times such as 0.1, 0.2 or 1990.083, 1990.167, which were rounded when they were saved."""
    short = moves[moves < 1.5 * moves.min()]
    size = float(moves.sum() / np.rint(moves / short.mean()).sum())
    step = TimeStep("number", float(f"{size:.12g}"))
    if len(short) < 0.05 * len(moves) or not lies_on(step, records):
        raise _uneven(records, TimeStep("number", float(np.median(moves))), later, moves)
    return step


def _round_step(unit: str, typical: float) -> TimeStep:
    """The round step that is nearest to a typical distance between times."""
    if unit == "microsecond" and typical > 1e6:
        sizes = np.array(_ROUND_SECONDS) * 1e6
    else:
        sizes = np.array([1, 2, 5, 10]) * 10.0 ** np.floor(np.log10(typical))
    size = float(sizes[np.abs(np.log(sizes / typical)).argmin()])
    return TimeStep(unit, int(size) if size >= 1 else size)


def _uneven(records: Records, usual: TimeStep, later: np.ndarray, moves: np.ndarray) -> TableError:
    option, typical = records.source.option, float(np.median(moves))
    misfit = np.abs(moves / usual.size - np.rint(moves / usual.size))
    odd = np.argmax(misfit > min(misfit.max() / 2, 0.01))
    if usual.unit == "microsecond" and typical > 27 * DAY and usual.size % (7 * DAY):
        usual = TimeStep("month", max(round(typical / (30.44 * DAY)), 1))
        days = records.times.astype("M8[D]") - records.times.astype("M8[M]")
        if len(strays := np.flatnonzero(days[later] != np.sort(days)[len(days) // 2])):
            odd = strays[0]
    elif usual.unit != "month" and np.mean(misfit < 0.01) <= 0.5:
        usual = _round_step(usual.unit, typical)  # No step is usual, so suggest a round one.
    cure = f"correct it, or set the step, as in {option('every', str(usual))}"
    if usual.unit != "month" and moves.min() < 0.7 * usual.size:
        cure += f", with {option('duplicates', 'mean')} or sum for times that then share a step"
    if usual.unit == "number":
        cure += f"; for numbers that stand for dates, pass {option('dates', 'excel')} or unix"
    elif usual.unit == "microsecond" and not np.any(moves % DAY) and usual.size % (7 * DAY):
        options = f"{option('every', 'day')} and {option('zero_fill', True)}"
        cure += f"; if a day with no row means zero, pass {options}"
    record = later[odd]
    return records.error(
        record,
        f"the times are not evenly spaced: {records.time(record)} follows "
        f"{records.time(record - 1)} in series {records.name(records.series[record])!r}; {cure}",
    )


def on_given_step(records: Records) -> tuple[TimeStep, Records]:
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
        local = records.on_clocks(records.times)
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


def _in_part_periods(records: Records, step: TimeStep, starts: np.ndarray) -> np.ndarray:
    """The two rows of `_cut_short`, judged by the whole table's times and by each series' own."""
    part, seen = np.zeros((2, len(starts)), bool), np.flatnonzero(~np.isnan(records.values))
    if not len(seen):
        return part
    series, times, starts = records.series[seen], records.times[seen], starts[seen]
    unit = MICROSECOND if records.clock.elapsed else natural_unit(times, series)
    distinct, first, positions = np.unique(times, return_index=True, return_inverse=True)
    whole_table = np.zeros(len(distinct), int)
    part[0, seen] = _cut_short(step, unit, whole_table, distinct, starts[first])[0, positions]
    if not records.source.options.get("zero_fill"):  # With zero_fill, no series ends early.
        part[:, seen] |= _cut_short(step, unit, series, times, starts, only_even=True)
    return part


def _cut_short(
    step: TimeStep,
    unit: TimeStep,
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
        _quantile(series[1:][inside], moves[inside], owner, share)
        for share in (_USUAL_QUANTILE, 0.7, 0.4)
    )
    judged = (pause > 0) & ((pause < 1.1 * typical) | (not only_even))

    def unusual(edge: np.ndarray, outermost: np.ndarray) -> np.ndarray:
        usual = _quantile(owner[~outermost], edge[~outermost], owner, _USUAL_QUANTILE)
        return outermost & judged & (edge > usual + _SLACK_SHARE * (stop - start))

    is_first, is_last = np.diff(owner, prepend=-1) != 0, np.diff(owner, append=-1) != 0
    head, tail = counts[first] - start, stop - counts[last]
    late = unusual(head, is_first) & (head > 0.999 * pause)
    early = unusual(tail, is_last) & (tail > 1.001 * pause)
    # A holiday or two in a week leave its sum what it is, but a month less in a quarter does not.
    held = np.add.reduceat(opens | np.append(False, inside), first, dtype=int)
    lacking = _quantile(owner, held, owner, 0.5) - held
    many = (3 * lacking >= held) & ((lacking > 2) | (unit.unit == "month"))
    holed = ~is_first & ~is_last & many & (common < 1.1 * typical)
    return np.array([late | early, holed])[:, np.cumsum(opens) - 1]


def _first_count(unit: TimeStep, bounds: np.ndarray) -> np.ndarray:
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
