"""The step between times: a number of months, weekdays, microseconds or plain units."""

from dataclasses import dataclass
from typing import Any

import numpy as np

DAY = 86_400_000_000  # In microseconds, the unit of every datetime here.
_YEAR = 1461 * DAY // 4
NAMED_SIZES = {
    "month": {"year": 12, "quarter": 3, "month": 1},
    "weekday": {"weekday": 1},
    "microsecond": {"week": 7 * DAY, "day": DAY, "hour": DAY // 24, "minute": 60_000_000}
    | {"second": 1_000_000, "millisecond": 1000, "microsecond": 1},
}
"""For each unit, the sizes of step that have a name, the longest first."""
MONDAY = np.datetime64("1970-01-05", "D")


@dataclass(frozen=True)
class TimeStep:
    """`size` of a `unit`: "month", "weekday", "microsecond", or "number" for plain numbers.

    A time is a whole count of units and a rest, such as a day of the month, that its series keeps.
    """

    unit: str
    size: Any

    def __str__(self) -> str:
        if self.unit == "number":
            return f"{self.size:.6g}" if isinstance(self.size, float) else str(self.size)
        name, size = next(x for x in NAMED_SIZES[self.unit].items() if self.size % x[1] == 0)
        return name if self.size == size else f"{self.size // size} {name}s"

    @property
    def periods(self) -> tuple[float, ...]:
        """The steps in the season that such data most often have, and in any longer one."""
        if self.unit == "number":
            return ()
        if self.unit != "microsecond":
            seasons = [12] if self.unit == "month" else [5, 5 / 7 * _YEAR / DAY]
        elif self.size < DAY:
            seasons = [DAY, 7 * DAY]
        else:
            seasons = [7 * DAY, _YEAR] if self.size == DAY else [_YEAR]
        periods = tuple(round(season / self.size, 2) for season in seasons)
        return periods if periods[0] >= 2 else ()

    @property
    def period(self) -> float | None:
        return next(iter(self.periods), None)

    @property
    def duration(self) -> np.timedelta64:
        """About how long a step on the calendar is."""
        unit = {"month": _YEAR // 12, "weekday": DAY}.get(self.unit, 1)
        return np.timedelta64(int(self.size * unit), "us")

    def count(self, times: np.ndarray) -> np.ndarray:
        """The units from a fixed origin to each time."""
        if self.unit == "month":
            return times.astype("M8[M]").view(np.int64)
        if self.unit == "weekday":
            weeks, days = np.divmod((times.astype("M8[D]") - MONDAY).view(np.int64), 7)
            return 5 * weeks + np.minimum(days, 4)
        return times if self.unit == "number" else times.view(np.int64)

    def rests(self, times: np.ndarray, series: np.ndarray) -> np.ndarray:
        """For each series, how far its times lie into their units; a month's end is its 31st."""
        starts = np.flatnonzero(np.diff(series, prepend=-1))
        if self.unit not in ("month", "weekday"):
            return np.zeros(len(starts), np.int64)
        days, within = np.divmod(times.view(np.int64), DAY)
        if self.unit == "weekday":
            return within[starts]
        first, last = _month_ends(self.count(times))
        at_ends = np.logical_and.reduceat(days == last, starts)
        day = np.where(at_ends, 30, np.maximum.reduceat(days - first, starts))
        return day * DAY + within[starts]

    def time(self, counts: np.ndarray, rests: Any) -> np.ndarray:
        """The inverse of `count` and `rests`."""
        if self.unit == "number":
            return counts
        if self.unit == "month":
            first, last = _month_ends(counts)
            counts = np.minimum(first + rests // DAY, last) * DAY + rests % DAY
        elif self.unit == "weekday":
            counts = (MONDAY.view(np.int64) + counts // 5 * 7 + counts % 5) * DAY + rests
        return counts.view("M8[us]")

    def fits(self, times: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Whether each time lies in its unit as the others of its series do."""
        return self.time(self.count(times), self.rests(times, series)[series]) == times

    def snap(self, times: np.ndarray, *, combining: bool) -> np.ndarray:
        """Move times onto the grid that most of them share, or else to their period's start."""
        counts = self.count(times)
        if self.unit in ("month", "weekday"):
            return self.time(counts - counts % self.size, 0)
        phases, shares = np.unique(counts % self.size, return_counts=True)
        origin = MONDAY.view(np.int64) * DAY if self.unit == "microsecond" else 0
        nearest = not combining and (self.unit == "number" or self.size < DAY)
        # Of two rows to a period, one more than half may share a place in it by chance.
        if shares.max() > len(times) * (2 / 3 if combining else 1 / 2):
            origin, nearest = phases[shares.argmax()], True
        half = self.size / 2 if isinstance(self.size, float) else self.size // 2
        return self.time((counts - origin + nearest * half) // self.size * self.size + origin, 0)


MICROSECOND = TimeStep("microsecond", 1)


def _month_ends(months: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last day of each month."""
    starts = (np.stack([months, months + 1])).view("M8[M]").astype("M8[D]").view(np.int64)
    return starts[0], starts[1] - 1


def natural_unit(times: np.ndarray, series: np.ndarray) -> TimeStep:
    """The longest unit in which sorted times can be counted: month, weekday or microsecond."""
    if times.dtype.kind != "M":
        return TimeStep("number", 1)
    moves = np.diff(times.view(np.int64))
    later = np.flatnonzero((np.diff(series) == 0) & (moves > 0))
    if not len(later):
        return MICROSECOND
    months, weekdays = TimeStep("month", 1), TimeStep("weekday", 1)
    series = np.cumsum(np.diff(series, prepend=series[0]) != 0)
    if moves[later].min() >= 28 * DAY and months.fits(times, series).all():
        return months
    daily = np.gcd.reduce(moves[later]) == DAY and len(np.unique(times[later + 1])) >= 10
    return weekdays if daily and weekdays.fits(times, series).all() else MICROSECOND


def moves_in(times: np.ndarray, series: np.ndarray | None = None) -> np.ndarray:
    """The distance from each time to the next of its series, in their natural unit.

    The times may come in any order, and may be absent. One that repeats is at a distance of zero.
    """
    present = ~np.isnan(times)
    times = times[present]
    series = np.zeros(len(times), int) if series is None else series[present]
    order = np.lexsort((times, series))
    times, series = times[order], series[order]
    return np.diff(natural_unit(times, series).count(times))[np.diff(series) == 0]


def share_filled(times: np.ndarray) -> float:
    """How much of the coarsest grid through some times they take up: 1 if they are even."""
    moves = moves_in(np.unique(times))
    return float(len(moves) / (moves.sum() // np.gcd.reduce(moves))) if len(moves) else 1.0


def share_even(moves: np.ndarray) -> float:
    """The share of some moves that are one step long, where the others skip whole steps."""
    moves = moves[(moves > 0) & np.isfinite(moves)].astype(float)
    if not len(moves):
        return 0.0
    steps = moves / moves.min()
    whole = np.abs(steps - np.rint(steps)) < 0.05  # times such as 1990.083 were rounded
    return float(np.mean(steps < 1.05)) if whole.all() else 0.0
