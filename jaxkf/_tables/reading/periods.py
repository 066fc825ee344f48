"""Find the step between a table's times, or move them onto one that the user gave."""

import re
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np

from .records import Records
from .source import Source, TableError, listed, note
from .steps import DAY, MICROSECOND, NAMED_SIZES, TimeStep, natural_unit

_SHORT = {
    **dict(y="year", q="quarter", mo="month", w="week", d="day", daily="day", b="weekday"),
    **dict(h="hour", min="minute", s="second", sec="second", ms="millisecond", us="microsecond"),
}
# In the aliases of pandas, MS is a month's start, and the part after a hyphen is an anchor.
_ALIASES = {
    r"B?M[SE]|BM": "month",
    r"B?Q[SE]?(-[A-Z]{3})?": "quarter",
    r"B?[YA][SE]?(-[A-Z]{3})?": "year",
    r"W-[A-Z]{3}": "week",
}
_ROUND_SECONDS = (
    *(count * unit for unit in (1, 60) for count in (1, 2, 5, 10, 15, 30)),
    *(hours * 3600 for hours in (1, 2, 3, 6, 12, 24, 7 * 24, 14 * 24)),
)
_USUAL_QUANTILE = 0.9  # A pause up to this, in a series or at a period's edge, is nothing special.
_SLACK_SHARE = 0.02  # The share of a period that may be lacking beyond that.


def _moves(step: TimeStep, records: Records) -> tuple[np.ndarray, np.ndarray]:
    """The records that are later than the one before in their series, and by how many units."""
    moves = np.diff(step.count(records.times))
    later = np.flatnonzero((np.diff(records.series) == 0) & (moves > 0))
    return later + 1, moves[later]


def _lies_on(step: TimeStep, records: Records) -> bool:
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
    if times.dtype.kind == "f":  # Times such as 1990.083, 1990.167 were rounded when saved.
        short = moves[moves < 1.5 * moves.min()]
        size = moves.sum() / np.rint(moves / short.mean()).sum()
        step = TimeStep("number", float(f"{size:.12g}"))
        if len(short) < 0.05 * len(moves) or not _lies_on(step, records):
            raise _uneven(records, TimeStep("number", float(np.median(moves))), later, moves)
        return step
    step = replace(plain, size=int(np.gcd.reduce(moves)))
    sizes, shares = np.unique(moves, return_counts=True)
    usual, typical = int(sizes[shares.argmax()]), np.median(moves)
    rare = np.mean(moves == step.size) < 0.05 and typical > 3 * step.size
    if rare or (usual > step.size and shares.max() >= 0.75 * len(moves)):
        raise _uneven(records, replace(plain, size=usual), later, moves)
    return natural if natural.unit == "weekday" else step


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
        # No step is usual, so suggest the round one that is nearest to the typical move.
        sizes = np.array([1, 2, 5, 10]) * 10.0 ** np.floor(np.log10(typical))
        if usual.unit == "microsecond" and typical > 1e6:
            sizes = np.array(_ROUND_SECONDS) * 1e6
        size = float(sizes[np.abs(np.log(sizes / typical)).argmin()])
        usual = TimeStep(usual.unit, int(size) if size >= 1 else size)
    cure = f"correct it, or set the step, as in {option('every', str(usual))}"
    if usual.unit != "month" and moves.min() < 0.7 * usual.size:
        cure += f", with {option('duplicates', 'mean')} or sum for times that then share a step"
    if usual.unit == "number":
        cure += f"; for numbers that stand for dates, pass {option('dates', 'excel')} or unix"
    elif usual.unit == "microsecond" and not np.any(moves % DAY) and usual.size % (7 * DAY):
        options = f"{option('every', 'day')} and {option('zero_fill', True)}"
        cure += f"; if a day with no row means zero, pass {options}"
    record = later[odd]
    pair = f"{records.time(record)} follows {records.time(record - 1)} in {records.owner(record)}"
    return records.error(record, f"the times are not evenly spaced: {pair}; {cure}")


def _named_step(source: Source, every: Any, times: np.ndarray) -> TimeStep:
    text, option = str(getattr(every, "freqstr", every)).strip(), source.option("every", every)
    if times.dtype.kind != "M":
        is_decimal = re.fullmatch(r"\d{0,18}\.?\d+([eE]-\d\d?)?", text)
        if is_decimal and 0 < (length := float(text)) < 1e18:
            whole = times.dtype.kind == "i" and length.is_integer()
            return TimeStep("number", int(length) if whole else length)
        raise TableError(f"{option} must be a positive number, since the times are numbers")
    if isinstance(every, timedelta | np.timedelta64):
        if (size := int(np.timedelta64(every, "us").astype(np.int64))) > 0:
            return TimeStep("microsecond", size)
    elif match := re.fullmatch(r"([1-9]\d{0,5})? ?([A-Za-z-]+)", text):
        count, word = int(match[1] or 1), match[2].lower()
        aliases = (name for alias, name in _ALIASES.items() if re.fullmatch(alias, match[2]))
        name = next(aliases, None) or _SHORT.get(word, word.removesuffix("s").removesuffix("ly"))
        name = "month" if text == "M" else name
        for unit, sizes in NAMED_SIZES.items():
            if name in sizes and (name != "millisecond" or text.lower() != "ms"):
                return TimeStep(unit, count * sizes[name])
    raise TableError(
        f"{option} must be year, quarter, month, week, weekday, day, hour, minute or second, "
        "or a multiple such as '15 minutes'"
    )


def on_given_step(records: Records) -> tuple[TimeStep, Records]:
    """The step that the option `every` names, and the records with their times on it."""
    source, clock = records.source, records.clock
    every, how = source.options.get("every"), source.options.get("duplicates")
    step, option = _named_step(source, every, records.times), source.option("every", every)
    if clock.elapsed and step.unit != "microsecond":
        raise TableError(f"{option} must be a fixed length, such as '30 days', for durations")
    if _lies_on(step, records):
        return step, records
    if step.unit != "number" and "-" in str(getattr(every, "freqstr", every)):
        raise TableError(
            f"the times do not lie on {option}, and can be gathered only into the calendar's own "
            f"periods; pass {source.option('every', str(step))}"
        )
    if clock.zone and (step.unit != "microsecond" or step.size >= DAY):  # days start at midnight
        local = records.on_clocks(records.times)
        zone = clock.zone if clock.offsets is None else None  # Offsets name no zone.
        clock = replace(clock, zone=zone, local=bool(zone), offsets=None)
        records = replace(records, clock=clock, times=local)
        records = records.take(np.lexsort((local, records.series)))
    note(f"times between the steps were moved onto a grid of one every {step}")
    starts = step.snap(records.times, combining=how is not None)
    if how == "sum" and np.all(starts <= records.times):
        whole = np.where(_in_part_periods(records, step, starts), np.nan, records.values)
        records = replace(records, values=whole)
    return step, replace(records, times=starts)


def _in_part_periods(records: Records, step: TimeStep, starts: np.ndarray) -> np.ndarray:
    """Which records lie in a period that the whole table, or their series, covers only in part."""
    source, text = records.source, records.clock.text
    part, holed = np.zeros((2, len(starts)), bool)
    if not (seen := ~np.isnan(records.values)).any():
        return part
    series, times = records.series[seen], records.times[seen]
    unit = MICROSECOND if records.clock.elapsed else natural_unit(times, series)
    distinct, first, positions = np.unique(times, return_index=True, return_inverse=True)
    whole_table = np.zeros(len(distinct), int)
    part[seen] = _cut_short(step, unit, whole_table, distinct, starts[seen][first])[0, positions]
    if not source.options.get("zero_fill"):  # With zero_fill, no series ends early.
        own, holed[seen] = _cut_short(step, unit, series, times, starts[seen], only_even=True)
        part[seen] |= own | holed[seen]
    if holed.any() and source.options.get("zero_fill") is None:
        at = np.argmax(holed)
        fault = f"{records.owner(at)} lacks many of its values in the {step}"
        cure = f"so that the sum may be too low; {source.zero_or_missing}"
        raise records.error(at, f"{fault} from {text(starts[at])}, {cure}")
    if periods := list(map(text, np.unique(starts[part]))):
        note(
            "periods that the data cover only in part are left out, since their sums would be "
            f"too low: {listed(periods)}, in {len(set(records.series[part])):,} series"
        )
    return part


def _cut_short(
    step: TimeStep, unit: TimeStep, series: Any, times: Any, starts: Any, only_even: bool = False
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
    start, stop = starts[first], step.time(step.count(starts[first]) + step.size, 0)
    if unit.unit != "number":  # Take the first whole unit from each on: for a Saturday, the Monday.
        start, stop = (unit.count(bound - np.timedelta64(1, "us")) + 1 for bound in (start, stop))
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


def _quantile(
    series: np.ndarray, lengths: np.ndarray, wanted: np.ndarray, share: float
) -> np.ndarray:
    """A quantile of the lengths in each of the `wanted` series; 0 if it has none."""
    ordered = np.append(lengths[np.lexsort((lengths, series))], 0)
    low, high = np.searchsorted(series, wanted), np.searchsorted(series, wanted, "right")
    return ordered[np.where(high > low, low + (share * (high - low)).astype(int), -1)]
