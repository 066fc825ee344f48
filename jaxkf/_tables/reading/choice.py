"""The rule for the time: the reading that gives each series distinct and evenly spaced times."""

from collections.abc import Iterable

from .candidates import Candidate, Search
from .doubts import last_part_is_an_id, stop_if_like_a_time, stop_if_part_is_left
from .kinds import column_kind
from .parts import PARTS
from .source import Source, TableError, key, listed, note, on_trial
from .times import Field, Reading, columns_of
from .trials import Trial, leaders, passes, tried


def choose_time(
    source: Source, kinds: dict[str, str], *, ids: list[str] | None, has_values: bool, timed: bool
) -> Reading:
    """The reading of the time among columns of these kinds; empty if the table has no times.

    `ids` and `has_values` are from the options. The x of a regression, which is not `timed`, may
    repeat and be uneven, and so is known by that name.
    """
    with on_trial():
        search = Search(source, kinds, given=False, ids=ids, has_values=has_values)
        dates = search.date_columns()
        if not timed and not dates and (named := [name for name in kinds if key(name) == "x"]):
            return (Field(named[0], "number"),)
        # One date throughout may be that of the export.
        dates = [name for name in dates if key(name) == "ds" or source.distinct([name]) > 1]
        if len(dates) == 1 and not search.open_parts(dates):  # the usual case, which needs no trial
            return (Field(dates[0], "date"),)
        best = _best(search, dates)
        # Numbers that merely count may be the months of some years that made no even times.
        if best is None or not (best.rank.sure or best.rank.calendar or best.rank.leading_count):
            stop_if_like_a_time(search)
        if best is None:
            return ()
        stop_if_part_is_left(search, best)
    reading = best.candidate.reading
    if not all(best.candidate.stated) and not best.rank.leading_count:
        cure = source.option("time", "COLUMN")
        note(f"the time is taken to be {_described(reading)}; if it is not, pass {cure}")
    return reading


def _best(search: Search, dates: list[str]) -> Trial | None:
    """The one reading that leads, or None if none will do."""

    def passing(candidates: Iterable[Candidate]) -> list[Trial]:
        return [trial for each in candidates if (trial := passes(search, each))]

    source = search.source
    try:
        trials = passing(search.calendar_times())
    except TableError:
        if len(dates) < 2:
            raise
        raise _several_dates(source, dates) from None
    if not dates and not any(each.rank.sure and each.rank.distinct for each in trials):
        trials += passing(search.counted_times())
    while trials:
        best, *rivals = leaders(trials)
        starts = {each.candidate.columns[0] for each in (best, *rivals)}
        settled = len(starts) == 1 and best.rank.distinct and best.rank.even
        if len(dates) > 1 and starts <= set(dates) and not settled:
            raise _several_dates(source, dates)
        if rivals:
            raise _two_readings(source, best.candidate.reading, rivals[0].candidate.reading)
        if not last_part_is_an_id(search, best):
            return best
        trials = [t for t in trials if best.candidate.columns[-1] not in t.candidate.columns]
    return None


def given_time(source: Source, columns: list[str], ids: list[str] | None) -> Reading:
    """What each of the columns that the user named gives to the time."""
    if len(columns) < 2:
        return tuple(Field(column, "date") for column in columns)
    kinds = {column: column_kind(source, column) for column in columns}
    form = source.options.get("dates") or ""
    # A format, or an order for three columns, says how they spell a date side by side.
    spelled = "%" in form or (bool(form) and len(columns) == 3)
    with on_trial():
        search = Search(source, kinds, given=True, ids=ids or [], has_values=True)
        trials = [
            tried(search, each)
            for each in search.calendar_times()
            if len(each.reading) == len(columns)
            and not (spelled and each.reading[0].part == "year")
        ]
    if not trials:
        return tuple(Field(column, "text") for column in columns)
    readings = [each.candidate.reading for each in leaders(trials)]
    # Of readings that fit equally well, the order in which the columns were named may pick one.
    reading, *rivals = [each for each in readings if columns_of(each) == columns] or readings
    if rivals:
        raise _two_readings(source, reading, rivals[0])
    return reading


def _several_dates(source: Source, dates: list[str]) -> TableError:
    return TableError(
        f"the columns {listed(dates)} all hold dates; name the one that gives the time, as in "
        f"{source.option('time', dates[0])}"
    )


def _two_readings(source: Source, one: Reading, other: Reading) -> TableError:
    options = [source.option("time", ",".join(columns_of(reading))) for reading in (one, other)]
    if options[0] == options[1]:
        options = [source.option("every", PARTS[each[-1].part].precision) for each in (one, other)]
    return TableError(
        f"the time may be {_described(one)}, or {_described(other)}; pass {' or '.join(options)}"
    )


def _described(reading: Reading) -> str:
    return " with ".join(f"the {part} in {column!r}" for column, part in reading)
