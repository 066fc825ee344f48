"""Holidays and other dated events, and the features that say where each step lies among them."""

import difflib
import functools
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._extras import needs_extra
from .._inputs import require
from .features import Features

_DAY = np.timedelta64(1, "D")
_MOST_NAMES = 100
# A holiday changes the shape of the day too, which gets so many harmonics.
_HARMONICS_OF_A_DAY = 6
# These are the days around 1 January, and around Easter Sunday, that get a column each.
_AROUND_NEW_YEAR, _AROUND_EASTER = range(-11, 7), range(-6, 3)


class Calendar(NamedTuple):
    """The days of each event. Only a country's calendar has a `code`."""

    events: dict[str, np.ndarray]
    weekend: tuple[int, ...] = (5, 6)  # Monday is 0.
    code: str | None = None


def holiday_features(times: Any, holidays: Any) -> Features:
    """Features for the holidays of a country, or for your own events, with a row for each time.

    The groups are "holiday", for any holiday on a working day or not; "beside", for the days next
    to one; "named", for each holiday; "named beside", for its eve and morrow; "christmas" and
    "easter", for the days around those in a country that keeps Christmas; and "hours", for the
    shape of a holiday in steps of less than a day. A column that would be all zero is left out.

    Args:
        times: dates or times on the local clocks, of the history and of the steps ahead. A step of
            several days counts the holidays from its date up to the next, or in its month, quarter
            or year.
        holidays: a code such as "US" or "ES-MD", which needs ``pip install 'jaxkf[holidays]'``; a
            dict from the name of each event to its dates; or just some dates.

    >>> days = np.arange("2024-12-23", "2024-12-27", dtype="datetime64[D]")
    >>> features = jaxkf.holiday_features(days, {"stocktaking": ["2024-12-24"]})
    >>> print(features.values[:, features.names.index("day after stocktaking")])
    [0. 0. 1. 0.]
    """
    times = as_times("times", times)
    require(times.ndim == 1 and len(times) > 0, "times must be a list of one date or more")
    gaps = np.diff(np.unique(times))
    step = np.sort(gaps)[(len(gaps) - 1) // 2] if len(gaps) else _DAY
    return features_at(times, step, calendar_of(holidays, times))


def as_times(name: str, given: Any) -> np.ndarray:
    """Dates or times in microseconds, as the clocks show them in any zone that they have."""
    try:
        array = np.asarray(list(given) if isinstance(given, set | frozenset) else given)
        if array.size and array.dtype.kind not in "MOSU":
            raise TypeError(f"got {array.dtype}")
        if array.dtype.kind == "O":
            cells = [
                x.replace(tzinfo=None) if getattr(x, "tzinfo", None) else x for x in array.flat
            ]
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


def calendar_of(holidays: Any, times: np.ndarray) -> Calendar:
    """The calendar that a user named or gave, which covers these times."""
    if isinstance(holidays, Calendar):
        return holidays
    if isinstance(holidays, str):
        first, last = (
            int(x.astype("M8[Y]").astype(int)) + 1970 for x in (times.min(), times.max())
        )
        return _of_country(holidays, range(max(first - 1, 1), min(last + 2, 10_000)))
    named = holidays if isinstance(holidays, Mapping) else {"event": holidays}
    require(
        all(isinstance(name, str) for name in named),
        "holidays must map the name of each event to its dates, as in {'sale': ['2024-11-29']}",
    )
    require(
        len(named) <= _MOST_NAMES,
        f"holidays may have {_MOST_NAMES} names, and has {len(named):,}; give events of one kind "
        "the same name",
    )
    events = {name: as_times(f"the days of {name!r}", x).ravel() for name, x in named.items()}
    return Calendar({name: x.astype("M8[D]") for name, x in events.items()})


@functools.lru_cache(maxsize=16)
def _of_country(code: str, years: range) -> Calendar:
    with needs_extra("holidays"):
        import holidays

    known = holidays.list_supported_countries()
    country, _, region = code.strip().replace("_", "-").partition("-")
    country = country.upper()
    if country not in known:
        names = {
            name.replace("_", " ").upper(): x[1] for name, x in holidays.registry.COUNTRIES.items()
        }
        spellings = names | {
            x: own[1] for own in holidays.registry.COUNTRIES.values() for x in own[1:]
        }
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
    days = holidays.country_holidays(country, regions.get(region.upper()), years, language="en_US")
    events: dict[str, list[Any]] = {}
    for day in sorted(days):
        for name in days.get_list(day):
            # A day off in lieu, or a date that is estimated, counts as the holiday itself.
            events.setdefault(re.sub(r" \(.*\)$", "", name), []).append(day)
    dated = {name: np.array(events[name], "M8[D]") for name in sorted(events)}
    return Calendar(dated, tuple(sorted(days.weekend)), code)


def features_at(times: np.ndarray, step: np.timedelta64, calendar: Calendar) -> Features:
    """The features of the steps at these times, each of which is about so long."""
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
    columns = {key: x for key, x in columns.items() if x.any()}
    values = np.array(list(columns.values()), float).reshape(-1, len(times)).T
    return Features(values, tuple(x[1] for x in columns), tuple(x[0] for x in columns))


def _days_covered(times: np.ndarray, step: np.timedelta64) -> tuple[np.ndarray, np.ndarray]:
    """The first day of each step, and the day after its last."""
    days, length = times.astype("M8[D]"), float(step / _DAY)
    months = round(length / 30.44)
    if not months or abs(length - 30.44 * months) > 2.5 or (months == 1 and _is_weekly(days)):
        return days, days + max(round(length), 1) * _DAY
    month, one = times.astype("M8[M]"), np.timedelta64(1, "M")
    # A quarter or a year that is dated late in a month ends with that month.
    late = days - month.astype("M8[D]") >= 25 * _DAY
    month = np.where(late, month - (months - 1) * one, month)
    return month.astype("M8[D]"), (month + months * one).astype("M8[D]")


def _is_weekly(days: np.ndarray) -> bool:
    return len(np.unique(days.astype(int) % 7)) == 1 and len(np.unique(days)) > 2


def _by_day(days: np.ndarray, calendar: Calendar) -> Iterator[tuple[str, str, np.ndarray]]:
    """The group, the name and the days of each column, for a run of consecutive days."""
    every = np.concatenate([days[:0], *calendar.events.values()])

    def is_among(dates: np.ndarray, later: int = 0) -> np.ndarray:
        flags, places = np.zeros(len(days), bool), (dates - days[0]).astype(int) - later
        flags[places[(places >= 0) & (places < len(days))]] = True
        return flags

    def is_weekend(later: int = 0) -> np.ndarray:
        return np.isin((days.astype(int) + later + 3) % 7, calendar.weekend)

    holiday, eve, morrow = (is_among(every, later) for later in (0, 1, -1))
    working = ~holiday & ~is_weekend()
    yield "holiday", "holiday", holiday & ~is_weekend()
    yield "holiday", "holiday early in a weekend", holiday & is_weekend() & is_weekend(1)
    yield "holiday", "holiday late in a weekend", holiday & is_weekend() & ~is_weekend(1)
    yield "beside", "day before", working & eve
    yield "beside", "day after", working & morrow
    yield "beside", "bridge day", working & ((eve & is_weekend(-1)) | (morrow & is_weekend(1)))
    adjoins = (
        eve | morrow | (is_weekend(1) & is_among(every, 2)) | (is_weekend(-1) & is_among(every, -2))
    )
    yield "beside", "long weekend", is_weekend() & ~holiday & adjoins
    for name, dates in calendar.events.items():
        yield "named", name, is_among(dates)
        yield "named beside", f"day before {name}", is_among(dates, 1) & ~holiday
        yield "named beside", f"day after {name}", is_among(dates, -1) & ~holiday
    if calendar.code is None or not np.any(_from_new_year(every) == -7):
        return

    from dateutil.easter import easter  # The holidays package brings it.

    new_year = _from_new_year(days)
    years, which = np.unique(days.astype("M8[Y]").astype(int) + 1970, return_inverse=True)
    sundays = np.array([easter(int(year)) for year in years], "M8[D]")
    from_easter = (days - sundays[which]).astype(int)
    yield "beside", "Christmas week", working & (new_year >= -8) & (new_year <= 0)
    yield "beside", "Christmas fortnight", working & (new_year >= -9) & (new_year <= 5)
    yield "beside", "Holy Week", ~holiday & (from_easter >= -6) & (from_easter <= -3)
    for offset in _AROUND_NEW_YEAR:
        yield "christmas", f"1 January {offset:+}", new_year == offset
    for offset in _AROUND_EASTER:
        yield "easter", f"Easter {offset:+}", from_easter == offset


def _from_new_year(days: np.ndarray) -> np.ndarray:
    """The days since the nearest 1 January."""
    return (days - (days + 183 * _DAY).astype("M8[Y]").astype("M8[D]")).astype(int)
