"""Every way in which one cell can be read as a date."""

import re
from contextlib import suppress
from datetime import date, datetime, timedelta, timezone

from .source import unaccented

ORDERS = ("dmy", "mdy", "ymd")

_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar marz april mai juni juli august september oktober november dezember",
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart april mei juni juli augustus september oktober november december",
)
_MONTHS = {"mrz": 3, "mrt": 3} | {
    name[:length]: month
    for names in _MONTH_NAMES
    for month, name in enumerate(names.split(), 1)
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_FILLERS = re.compile(
    r"\b(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|of|de|at)\b"
    r"|(?<=\d)(?:st|nd|rd|th|er)\b|[年月日]"
)
_CLOCK = re.compile(
    r"(?:t|(?<![\d:]))(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?\s*(?:([ap])\.?m\b\.?)?"
    r"\s*(z\b|utc\b|gmt\b)?(?:([+-])(\d\d):?(\d\d)?(?!\d))?"
)
_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"
_COMPACT = re.compile(rf"{_YEAR}(\d\d)(?:(\d\d)(?:t?(\d\d)(\d\d)(\d\d)?)?)?")
_MONTHS_IN = {"m": 1, "q": 3, "t": 3, "k": 3, "h": 6, "s": 6}
"""The letters for a month, a quarter and half a year, in several languages."""
_PERIODS = (
    re.compile(r"(?P<year>\d{4})[-/ ]?(?P<unit>[qtkhsmw])(?P<count>\d\d?)"),
    re.compile(r"(?P<unit>[qtkhsw])(?P<count>\d\d?)[-/ ]+(?P<year>\d{4}|\d\d)"),
    re.compile(r"(?P<count>\d)(?P<unit>[qt])[-/ ]?(?P<year>\d{4}|\d\d)"),
)


def readings(cell: str) -> dict[str, datetime]:
    """The moment that a cell names under each order of day, month and year that fits it."""
    if len(cell) > 64:
        return {}
    if cell[4:5] == "-":
        with suppress(ValueError):
            return dict.fromkeys(ORDERS, datetime.fromisoformat(cell))
    text, found = unaccented(cell.lstrip("'")), {}
    with suppress(ValueError):
        if compact := _COMPACT.fullmatch(text):
            year, month, day, *rest = compact.groups()
            hour, minute, second = (int(part or 0) for part in rest)
            moment = datetime(int(year), int(month), int(day or 1), hour, minute, second)
            return dict.fromkeys(ORDERS, moment)
        clock, zone, text = _without_clock(text)
        for order, (year, month, day) in _days(text.strip()).items():
            with suppress(ValueError, OverflowError):
                found[order] = datetime(year, month, day, tzinfo=zone) + clock
    return found


def formatted(cell: str, pattern: str) -> dict[str, datetime]:
    """As `readings`, but under one format, such as %d/%m/%Y."""
    with suppress(ValueError, re.error):
        return {pattern: datetime.strptime(cell, pattern)}
    return {}


def month_named(cell: str) -> int | None:
    """The month of a name such as Apr."""
    return _MONTHS.get(unaccented(cell).rstrip("."))


def period_named(cell: str) -> str:
    """Whether a label names one of the "years", the "quarters", or the "months or days"."""
    if re.fullmatch(r"\d{4}", cell):
        return "years"
    return "quarters" if re.search(r"(?i)q ?\d|\dq", cell) else "months or days"


def time_of_day(text: str) -> float | None:
    """The seconds since midnight of 06:30, 06.30 or 6 am, or at the start of 06:30 - 07:00."""
    text = re.sub(r"^(\d\d)\.(?=\d\d$)", r"\1:", re.sub(r"^(\d\d?)(?= ?[ap]\.?m)", r"\1:00", text))
    with suppress(ValueError):
        clock, _, rest = _without_clock(re.sub(r"(?<=\d) *(–|-|to) *\d\d?:\d\d$", "", text))
        if ":" in text and rest.strip() in ("", "h", "uhr"):
            return clock.total_seconds()
    return None


def year_named(cell: str) -> int | None:
    """The year of a label such as 2024 or FY2024, or the first year of 2024/25."""
    ending = r"(?:\.0|[/–-](\d\d)?(\d\d)| ?[*年]| ?\(?[epr]\)?)?"
    year = re.fullmatch(rf"(?:FY ?)?(1[5-9]\d\d|2[01]\d\d){ending}", cell)
    if not year or (year[3] and int(year[3]) != (int(year[1]) + 1) % 100):
        return None
    return int(year[1])


def _without_clock(text: str) -> tuple[timedelta, timezone | None, str]:
    if not (clock := _CLOCK.search(text)):
        return timedelta(), None, text
    hour, minute, second, fraction, half, utc, sign, *shift = clock.groups()
    hours, seconds = int(hour), float(f"{second or 0}.{fraction or 0}")
    if hours > (12 if half else 24) or int(minute) > 59 or seconds >= 60:
        raise ValueError("no such time of day")
    if half:
        hours = hours % 12 + 12 * (half == "p")
    offset = timedelta(hours=int(shift[0] or 0), minutes=int(shift[1] or 0))
    zone = timezone(-offset if sign == "-" else offset) if utc or sign else None
    rest = f"{text[: clock.start()]} {text[clock.end() :]}"
    return timedelta(hours=hours, minutes=int(minute), seconds=seconds), zone, rest


def full_year(digits: str) -> int:
    """Two digits name a year no more than ten from now. Other lengths but four name none."""
    if len(digits) == 2:
        latest = date.today().year + 10
        return latest - (latest - int(digits)) % 100
    return int(digits) if len(digits) == 4 else 0


def _days(text: str) -> dict[str, tuple[int, int, int]]:
    for pattern in _PERIODS:
        if period := pattern.fullmatch(text):
            year, count = full_year(period["year"]), int(period["count"])
            if period["unit"] == "w":
                return dict.fromkeys(ORDERS, date.fromisocalendar(year, count, 1).timetuple()[:3])
            months = _MONTHS_IN[period["unit"]]
            return dict.fromkeys(ORDERS, (year, months * (count - 1) + 1, 1))
    text = _FILLERS.sub(" ", text).strip()
    if re.search(r"[^a-z0-9\s./,'\-–]|^-", text):
        return {}
    words, fields = re.findall("[a-z]+", text), re.findall("[0-9]+", text)
    if words:
        named = _MONTHS.get(words[0]) if len(words) == 1 else None
        return _with_month_name(text, named, fields) if named else {}
    if len(fields) == 2 and sorted(map(len, fields)) in ([1, 4], [2, 4]):
        month, long_year = sorted(fields, key=len)
        if re.search("[.,]", text) and not (len(month) == 2 and re.fullmatch(_YEAR, long_year)):
            return {}  # a decimal number
        return dict.fromkeys(ORDERS, (int(long_year), int(month), 1))
    if len(fields) != 3:
        return {}
    a, b, c = fields
    if len(a) == 4 and len(b) <= 2 and len(c) <= 2:
        return dict.fromkeys(ORDERS, (int(a), int(b), int(c)))
    if len(a) > 2 or len(b) > 2:
        return {}
    days = {"dmy": (full_year(c), int(b), int(a)), "mdy": (full_year(c), int(a), int(b))}
    return days | {"ymd": (full_year(a), int(b), int(c))}


def _with_month_name(text: str, month: int, fields: list[str]) -> dict[str, tuple[int, int, int]]:
    # Jan-24 is how a spreadsheet shows a month, but Jan 24 and 24-Jan may be days.
    if len(fields) == 1 and (len(fields[0]) == 4 or re.fullmatch(r"[a-z]+\.? ?[-/']\d\d", text)):
        return dict.fromkeys(ORDERS, (full_year(fields[0]), month, 1))
    if len(fields) != 2:
        return {}
    day, year = fields[::-1] if len(fields[0]) == 4 else fields
    return dict.fromkeys(ORDERS, (full_year(year), month, int(day)))
