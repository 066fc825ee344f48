"""Holidays and other dated events, and the features that say where each step lies among them."""

import difflib
import functools
import re
import statistics
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._extras import needs_extra
from .._inputs import require
from .features import Features

_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
_LATE_IN_A_MONTH = 25 * _DAY
_MAX_NAMES = 100
_HARMONICS_OF_A_DAY = 6  # A holiday changes the shape of the day too.
# These are the days around 1 January, and around Easter Sunday, that get a column each.
_AROUND_NEW_YEAR, _AROUND_EASTER = range(-11, 7), range(-6, 3)
# These pick out the holidays that move with Easter Sunday.
_EASTER_NAMES = "Easter|Good Friday|Holy|Ascension|Pentecost"
_DAYS_FROM_EASTER = np.array([-3, -2, -1, 0, 1, 39, 50], "m8[D]")

Columns = dict[tuple[str, str], np.ndarray]  # Features by their group and their name.


class Calendar(NamedTuple):
    """The days of each event. Only a country's calendar has the rest."""

    events: dict[str, np.ndarray]
    code: str | None = None
    weekends: np.ndarray | None = None  # Their days, which are otherwise Saturdays and Sundays.
    # The days of weekends that were made working days, in return for a longer holiday.
    worked: np.ndarray = np.zeros(0, "M8[D]")
    easters: np.ndarray | None = None  # The Sundays of the Easter that it keeps, if any.


def as_features(columns: Columns, rows: int) -> Features:
    values = np.array(list(columns.values()), float).reshape(-1, rows).T
    return Features(values, tuple(x[1] for x in columns), tuple(x[0] for x in columns))


def holiday_features(times: Any, holidays: Any) -> Features:
    """Features for the holidays of a country, or for your own events, with a row for each time.

    The groups are "holiday", for any holiday on a working day or not; "beside", for the days next
    to one; "named", for each holiday; "named beside", for its eve and morrow; "christmas" and
    "easter", for the days around those in a country that keeps them; and "hours", for the shape of
    a holiday in steps of less than a day. A column that would be all zero is left out.

    Args:
        times: dates or times on the local clocks, of the history and of the steps ahead. A step of
            several days counts the holidays from its date up to the next, or in its month, quarter
            or year. A week may as well be dated by its last day, so further groups, such as
            "named ending", count those up to its date. `auto_forecast` learns which of them hold.
        holidays: a code such as "US" or "ES-MD", which needs ``pip install 'jaxkf[holidays]'``; a
            dict from the name of each event to its dates; or just some dates. A country without
            a region has the holidays that most of its regions share.

    >>> days = np.arange("2024-12-23", "2024-12-27", dtype="datetime64[D]")
    >>> features = jaxkf.holiday_features(days, {"stocktaking": ["2024-12-24"]})
    >>> print(features.values[:, features.names.index("day after stocktaking")])
    [0. 0. 1. 0.]
    """
    times = as_times("times", times)
    require(times.ndim == 1 and len(times) > 0, "times must be a list of one date or more")
    gaps = np.diff(np.unique(times))
    step = np.sort(gaps)[(len(gaps) - 1) // 2] if len(gaps) else _DAY
    calendar = calendar_of(holidays, times)
    starts = possible_starts(times, step)
    columns = columns_at(times, step, calendar)
    if len(starts) > 1:
        for (group, name), values in columns_at(starts[1], step, calendar).items():
            columns[f"{group} ending", f"{name}, ending"] = values
    return as_features({key: x for key, x in columns.items() if x.any()}, len(times))


def as_times(name: str, given: Any) -> np.ndarray:
    """Dates or times in microseconds, as the clocks show them in any zone that they have."""
    try:
        # NumPy would turn the times of a zone into UTC, if they come from polars, Arrow or text.
        if getattr(getattr(given, "dtype", None), "time_zone", None):
            given = given.to_list()
        given = given.to_pylist() if hasattr(given, "to_pylist") else given
        array = np.asarray(list(given) if isinstance(given, set | frozenset) else given)
        if array.size and array.dtype.kind not in "MOSU":
            raise TypeError(f"got {array.dtype}")
        if array.dtype.kind in "OU":
            cells = list(map(_without_zone, array.flat))
            if any(isinstance(x, int | float) for x in cells):
                raise TypeError("got a number")
            array = np.array(cells, object).reshape(array.shape)
        times = array.astype("M8[us]")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be dates, such as '2024-12-25': {error}") from None
    require(~np.isnat(times), f"{name} hold a missing date; drop it or fill it in")
    # NumPy reads 20241225 as a year.
    years = times.astype("M8[Y]").astype(int) + 1970
    require((years > 0) & (years < 10_000), f"{name} must be dates, such as '2024-12-25'")
    return times


def _without_zone(time: Any) -> Any:
    if isinstance(time, str):
        return re.sub(r"(:[\d.]+) ?(Z|[+-]\d\d:?\d\d)$", r"\1", time)
    return time.replace(tzinfo=None) if getattr(time, "tzinfo", None) else time


def calendar_of(holidays: Any, times: np.ndarray) -> Calendar:
    """The calendar that a user named or gave, which covers these times."""
    if isinstance(holidays, Calendar):
        return holidays
    if isinstance(holidays, str):
        years = times.astype("M8[Y]").astype(int) + 1970
        return _of_country(holidays, int(years.min()), int(years.max()))
    named = holidays if isinstance(holidays, Mapping) else {"event": holidays}
    require(
        all(isinstance(name, str) for name in named),
        "holidays must map the name of each event to its dates, as in {'sale': ['2024-11-29']}",
    )
    require(
        len(named) <= _MAX_NAMES,
        f"holidays may have {_MAX_NAMES} names, and has {len(named):,}; give events of one kind "
        "the same name",
    )
    events = {name: as_times(f"the days of {name!r}", x).ravel() for name, x in named.items()}
    return Calendar({name: x.astype("M8[D]") for name, x in events.items()})


@functools.lru_cache(maxsize=16)
def _of_country(code: str, first: int, last: int) -> Calendar:
    """The calendar from the `first` year to the `last`, and for one more on either side."""
    with needs_extra("holidays"):
        import holidays

    country, region = _country_and_region(holidays, code)
    years = range(max(first - 1, 1), min(last + 2, 10_000))
    of = functools.partial(holidays.country_holidays, country, language="en_US")
    # The package warns of years for which it has only some of the holidays.
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as doubts:
        own = of(region, range(first, last + 1))
    known = f"they are known from {own.start_year} to {own.end_year}"
    doubts = [x for x in doubts if "available" in str(x.message)]
    require(
        own.start_year <= first and last <= own.end_year and not doubts,
        f"the holidays of {country} are needed from {first} to {last}, but "
        f"{str(doubts[0].message).lower().rstrip('.') if doubts else known}; keep to those years, "
        "or give the holidays' dates yourself",
    )
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        own, regions = of(region, years), [of(x, years) for x in own.subdivisions if not region]
    names = {day: own.get_list(day) for day in own}
    # Some countries leave most holidays to their regions.
    for day, count in Counter(day for x in regions for day in x if day not in names).items():
        if 2 * count > len(regions):
            names[day] = [statistics.mode(name for x in regions for name in x.get_list(day))]
    events: dict[str, list[Any]] = {}
    for day in sorted(names):
        for name in names[day]:
            # A day off in lieu, or a date that is estimated, counts as the holiday itself.
            events.setdefault(re.sub(r" \(.*\)$", "", name), []).append(day)
    dated = {name: np.array(events[name], "M8[D]") for name in sorted(events)}
    days = np.arange(f"{years[0]:04}", f"{years[-1] + 1:04}", dtype="M8[D]")
    worked = np.array(sorted(own.weekend_workdays), "M8[D]")
    weekends = days[list(map(own.is_weekend, days.tolist()))]
    return Calendar(dated, code, np.setdiff1d(weekends, worked), worked, _easters(dated, years))


def _easters(events: dict[str, np.ndarray], years: range) -> np.ndarray | None:
    """The Western or the Orthodox Easter Sundays, whichever more of a country's holidays follow."""
    from dateutil import easter  # The holidays package brings it.

    own = [day for name, days in events.items() if re.search(_EASTER_NAMES, name) for day in days]
    if not own and not _keeps_christmas(events):
        return None
    both = (
        np.array([easter.easter(year, church) for year in years], "M8[D]")
        for church in (easter.EASTER_WESTERN, easter.EASTER_ORTHODOX)
    )
    moving = np.array(own, "M8[D]")
    return max(both, key=lambda x: np.isin(moving, x[:, None] + _DAYS_FROM_EASTER).sum())


def _keeps_christmas(events: dict[str, np.ndarray]) -> bool:
    return any(np.any(_from_new_year(days) == -7) for days in events.values())


def _country_and_region(holidays: Any, code: str) -> tuple[str, str | None]:
    known = holidays.list_supported_countries()
    country, _, region = code.strip().replace("_", "-").partition("-")
    country = country.upper()
    if country not in known:
        countries = holidays.registry.COUNTRIES
        names = {name.replace("_", " ").upper(): own[1] for name, own in countries.items()}
        spellings = names | {x: own[1] for own in countries.values() for x in own[1:]}
        near = difflib.get_close_matches(country, spellings, n=5, cutoff=0.5)
        of_code = {x: name.title() for name, x in names.items()}
        listed = ", ".join(dict.fromkeys(f"{spellings[x]} ({of_code[spellings[x]]})" for x in near))
        raise ValueError(
            f"no country has the code {country!r}; "
            + (f"those that are near are {listed}" if near else "give one such as US or ES-MD")
        )
    regions = {x.upper(): x for x in known[country]}
    require(
        not region or region.upper() in regions,
        f"{country} has no region {region!r}; give {country} alone"
        + (f", or after a hyphen one of {', '.join(regions.values())}" if regions else ""),
    )
    return country, regions.get(region.upper())


def possible_starts(times: np.ndarray, step: np.timedelta64) -> list[np.ndarray]:
    """The times, if they date the start of each step; and as they would be if they date its end.

    A step of several days may be dated by its last day, or by the day after that. A quarter or a
    year may be dated by the start of its last month.
    """
    days, months = times.astype("M8[D]"), _months_in(times, step)
    if not months:
        count = round(float(step / _DAY))
        return [times - x * _DAY for x in (0, count - 1, count)] if count > 1 else [times]
    month = times.astype("M8[M]")
    is_last = (month.astype(int) % months == months - 1) & (days - month < _LATE_IN_A_MONTH)
    return [times, month - (months - 1) * _MONTH] if months > 1 and all(is_last) else [times]


def columns_at(times: np.ndarray, step: np.timedelta64, calendar: Calendar) -> Columns:
    """The holidays' features of the steps at these times, each of which is about so long."""
    starts, stops = _days_covered(times, step)
    days = np.arange(starts.min(), stops.max())
    first, last = ((x - days[0]).astype(int) for x in (starts, stops))
    columns = {}
    for group, name, flags in _by_day(days, calendar):
        # A long step mostly holds a holiday together with its neighbours.
        if step <= _DAY or group in ("holiday", "named", "easter"):
            sums = np.append(0, np.cumsum(flags))
            columns[group, name] = sums[last] - sums[first]
    if step < _DAY:
        turns = (times - starts) / _DAY
        off = columns["holiday", "holiday"]
        for harmonic in range(1, min(_HARMONICS_OF_A_DAY, int(_DAY / step / 2)) + 1):
            for wave in np.cos, np.sin:
                name = f"holiday {wave.__name__} {harmonic}"
                columns["hours", name] = off * wave(2 * np.pi * harmonic * turns).round(12)
    return columns


def _days_covered(times: np.ndarray, step: np.timedelta64) -> tuple[np.ndarray, np.ndarray]:
    """The first day of each step, and the day after its last."""
    days, months = times.astype("M8[D]"), _months_in(times, step)
    if not months:
        return days, days + max(round(float(step / _DAY)), 1) * _DAY
    month = times.astype("M8[M]")
    # A quarter or a year that is dated late in a month ends with that month.
    month = np.where(days - month >= _LATE_IN_A_MONTH, month - (months - 1) * _MONTH, month)
    return month.astype("M8[D]"), (month + months * _MONTH).astype("M8[D]")


def _months_in(times: np.ndarray, step: np.timedelta64) -> int:
    """The months of the calendar in a step, or zero if it is a number of days or weeks."""
    length, days = float(step / _DAY), np.unique(times.astype("M8[D]")).astype(int)
    months = round(length / 30.44)
    # Three quarters in a row can start on one day of the week, but four cannot.
    is_weekly = length % 7 == 0 and len(np.unique(days % 7)) == 1 and len(days) > 2 + (months > 1)
    return 0 if is_weekly or abs(length - 30.44 * months) > 2.5 else months


def _by_day(days: np.ndarray, calendar: Calendar) -> Iterator[tuple[str, str, np.ndarray]]:
    """The group, the name and the days of each column, for a run of consecutive days."""
    every = np.concatenate([days[:0], *calendar.events.values()])

    def is_among(dates: np.ndarray, later: int = 0) -> np.ndarray:
        flags, places = np.zeros(len(days), bool), (dates - days[0]).astype(int) - later
        flags[places[(places >= 0) & (places < len(days))]] = True
        return flags

    def is_weekend(later: int = 0) -> np.ndarray:
        if calendar.weekends is None:
            return (days.astype(int) + later + 3) % 7 >= 5
        return is_among(calendar.weekends, later)

    holiday, eve, morrow = (is_among(every, later) for later in (0, 1, -1))
    working = ~holiday & ~is_weekend()
    yield "holiday", "holiday", holiday & ~is_weekend()
    yield "holiday", "holiday early in a weekend", holiday & is_weekend() & is_weekend(1)
    yield "holiday", "holiday late in a weekend", holiday & is_weekend() & ~is_weekend(1)
    yield "holiday", "working weekend", is_among(calendar.worked) & ~holiday
    yield "beside", "day before", working & eve
    yield "beside", "day after", working & morrow
    yield "beside", "bridge day", working & ((eve & is_weekend(-1)) | (morrow & is_weekend(1)))
    adjoins = eve | morrow | (is_weekend(1) & is_among(every, 2))
    adjoins |= is_weekend(-1) & is_among(every, -2)
    yield "beside", "long weekend", is_weekend() & ~holiday & adjoins
    for name, dates in calendar.events.items():
        yield "named", name, is_among(dates)
        yield "named beside", f"day before {name}", is_among(dates, 1) & ~holiday
        yield "named beside", f"day after {name}", is_among(dates, -1) & ~holiday
    if calendar.code is not None and _keeps_christmas(calendar.events):
        new_year = _from_new_year(days)
        yield "beside", "Christmas week", working & (new_year >= -8) & (new_year <= 0)
        yield "beside", "Christmas fortnight", working & (new_year >= -9) & (new_year <= 5)
        for offset in _AROUND_NEW_YEAR:
            yield "christmas", f"1 January {offset:+}", new_year == offset
    if (easters := calendar.easters) is not None:
        holy_week = np.any([is_among(easters, later) for later in range(3, 7)], axis=0)
        yield "beside", "Holy Week", ~holiday & holy_week
        for offset in _AROUND_EASTER:
            yield "easter", f"Easter {offset:+}", is_among(easters, -offset)


def _from_new_year(days: np.ndarray) -> np.ndarray:
    """The days since the nearest 1 January."""
    return (days - (days + 183 * _DAY).astype("M8[Y]").astype("M8[D]")).astype(int)
