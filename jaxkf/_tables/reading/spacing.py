"""Find the step between a table's times, or point at the time that breaks it."""

from dataclasses import replace

import numpy as np

from .records import Records
from .source import TableError
from .steps import DAY, Step, natural_unit

_ROUND_SECONDS = (
    *(count * unit for unit in (1, 60) for count in (1, 2, 5, 10, 15, 30)),
    *(hours * 3600 for hours in (1, 2, 3, 6, 12, 24, 7 * 24, 14 * 24)),
)


def _moves(step: Step, records: Records) -> tuple[np.ndarray, np.ndarray]:
    """The records that are later than the one before in their series, and by how many units."""
    moves = np.diff(step.count(records.times))
    later = np.flatnonzero((np.diff(records.series) == 0) & (moves > 0))
    return later + 1, moves[later]


def lies_on(step: Step, records: Records) -> bool:
    """Whether the times of each series are whole steps apart."""
    moves = _moves(step, records)[1]
    if isinstance(step.size, float):
        return bool(
            np.all(np.abs(moves / step.size - np.maximum(np.rint(moves / step.size), 1)) < 0.15)
        )
    return bool(step.fits(records.times, records.series).all() and not np.any(moves % step.size))


def found_step(records: Records) -> Step | None:
    """The longest step that fits. Dates have none if no series has two."""
    times = records.times
    plain = Step("microsecond", 1) if records.clock.elapsed else natural_unit(times, records.series)
    weekdays = plain if plain.unit == "weekday" else None
    plain = Step("microsecond", 1) if weekdays else plain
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
    return weekdays or step


def _real_step(records: Records, later: np.ndarray, moves: np.ndarray) -> Step:
    """Times such as 0.1, 0.2 or 1990.083, 1990.167, which were rounded when they were saved."""
    short = moves[moves < 1.5 * moves.min()]
    size = float(moves.sum() / np.rint(moves / short.mean()).sum())
    step = Step("number", float(f"{size:.12g}"))
    if len(short) < 0.05 * len(moves) or not lies_on(step, records):
        raise _uneven(records, Step("number", float(np.median(moves))), later, moves)
    return step


def _round_step(unit: str, typical: float) -> Step | None:
    """The round step that is nearest to a typical distance between times."""
    if unit == "month":
        return None
    if unit == "microsecond" and typical > 1e6:
        sizes = np.array(_ROUND_SECONDS) * 1e6
    else:
        sizes = np.array([1, 2, 5, 10]) * 10.0 ** np.floor(np.log10(typical))
    size = float(sizes[np.abs(np.log(sizes / typical)).argmin()])
    return Step(unit, int(size) if size >= 1 else size)


def _uneven(records: Records, usual: Step, later: np.ndarray, moves: np.ndarray) -> TableError:
    option, typical = records.source.option, float(np.median(moves))
    misfit = np.abs(moves / usual.size - np.rint(moves / usual.size))
    odd = np.argmax(misfit > min(misfit.max() / 2, 0.01))
    if usual.unit == "microsecond" and typical > 27 * DAY and usual.size % (7 * DAY):
        usual = Step("month", max(round(typical / (30.44 * DAY)), 1))
        days = records.times.astype("M8[D]") - records.times.astype("M8[M]")
        if len(strays := np.flatnonzero(days[later] != np.sort(days)[len(days) // 2])):
            odd = strays[0]
    elif np.mean(misfit < 0.01) <= 0.5:  # no step is usual, so suggest one that a person would
        usual = _round_step(usual.unit, typical) or usual
    cure = f"correct it, or set the step, as in {option('every', str(usual))}"
    if usual.unit != "month" and moves.min() < 0.7 * usual.size:
        cure += f", with {option('duplicates', 'mean')} or sum for times that then share a step"
    if usual.unit == "number":
        cure += f"; for numbers that stand for dates, pass {option('dates', 'excel')} or unix"
    elif usual.unit == "microsecond" and not np.any(moves % DAY) and usual.size % (7 * DAY):
        cure += f"; if a day with no row means zero, pass {option('every', 'day')} and " + option(
            "zero_fill", True
        )
    record = later[odd]
    return records.error(
        record,
        f"the times are not evenly spaced: {records.time(record)} follows "
        f"{records.time(record - 1)} in series {records.name(records.series[record])!r}; {cure}",
    )
