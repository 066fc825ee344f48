"""Every way in which a cell can be read as a date, and the one way that fits a whole column."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime, timedelta, timezone

import numpy as np

from .source import IF_IN_ORDER, Source, TableError, note, unaccented
from .steps import share_filled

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
_MONTHS_IN = {"m": 1, "q": 3, "t": 3, "k": 3, "h": 6, "s": 6}  # Periods in several languages.
_PERIODS = (
    re.compile(r"(?P<year>\d{4})[-/ ]?(?P<unit>[qtkhsmw])(?P<count>\d\d?)"),
    re.compile(r"(?P<unit>[qtkhsw])(?P<count>\d\d?)[-/ ]+(?P<year>\d{4}|\d\d)"),
    re.compile(r"(?P<count>\d)(?P<unit>[qt])[-/ ]?(?P<year>\d{4}|\d\d)"),
)

Blame = Callable[[str, str], TableError]  # It makes the error for a cell, given the complaint.
Ways = dict[str, datetime]  # A cell's moment under each order of day, month and year that fits it.


def readings(cell: str, form: str = "") -> Ways:
    """The moments that a cell may name: in any known form, or in one such as %d/%m/%Y."""
    if "%" in form:
        with suppress(ValueError, re.error):
            return {form: datetime.strptime(cell, form)}
        return {}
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


def month_named(cell: str) -> int | None:
    """The month of a name such as Apr."""
    return _MONTHS.get(unaccented(cell).rstrip("."))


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
        if len(words) > 1 or words[0] not in _MONTHS:
            return {}
        # Jan-24 is how a spreadsheet shows a month, but Jan 24 and 24-Jan may be days.
        if list(map(len, fields)) == [4] or re.fullmatch(r"[a-z]+\.? ?[-/']\d\d", text):
            fields = ["1", *fields]
        if len(fields) != 2:
            return {}
        day, digits = fields[::-1] if len(fields[0]) == 4 else fields
        return dict.fromkeys(ORDERS, (full_year(digits), _MONTHS[words[0]], int(day)))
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


def read_moments(source: Source, cells: dict[str, int], blame: Blame) -> dict[str, datetime]:
    """The moment that each of some distinct cells names. Each comes with its number of rows."""
    given = source.options.get("dates") or ""
    found = {cell: readings(cell, given) for cell in cells}
    _check_one_period(found, blame)
    unread = [cell for cell, ways in found.items() if not ways or (given and given not in ways)]
    if unread:
        how = f"under {source.option('dates', given)}" if given else "in any known form"
        cure = source.cure(unread[0], rows=cells[unread[0]])
        if 2 * len(unread) > len(cells):
            form = source.option("dates", "%d/%m/%Y")
            cure = f"give its format as in {form} or, {IF_IN_ORDER}, take them as steps with "
            cure += source.option("time", "none")
        raise blame(unread[0], f"is not a date {how}; {cure}")
    order = given or _order(source, found, blame)
    moments = {cell: ways[order] for cell, ways in found.items()}
    _check_not_half_converted(moments, blame)
    return _in_one_century(moments)


def _in_one_century(moments: dict[str, datetime]) -> dict[str, datetime]:
    """Keep two-digit years such as 20 to 45 together, which one by one would span two centuries."""
    years = np.unique([moment.year for moment in moments.values()])
    split = 1 < len(years) < 100 and np.ptp(years) == 99
    if not split or any(re.search(r"\d{4}", cell) for cell in moments):
        return moments
    first = int(years[np.argmax(np.diff(years)) + 1])
    first -= 100 * (first > 2000)
    return {cell: m.replace(year=first + (m.year - first) % 100) for cell, m in moments.items()}


def _check_one_period(found: dict[str, Ways], blame: Blame) -> None:
    """Refuse years, quarters and months in one column, where the same day would start several."""
    examples = {}
    for cell, ways in found.items():
        if re.fullmatch(r"\d{4}", cell):
            examples["years"] = cell
        elif len(cell) < 16 and ways:
            examples["quarters" if re.search(r"(?i)q ?\d|\dq", cell) else "months or days"] = cell
    if len(examples) > 1:
        (one, cell), (other, example), *_ = examples.items()
        cure = "save the table with times of one kind only"
        raise blame(cell, f"and {example!r} mix {one} with {other}; {cure}")


def _check_not_half_converted(by_cell: dict[str, datetime], blame: Blame) -> None:
    """Refuse what a spreadsheet makes of dates in a foreign order.

    It swaps the day and the month wherever both are 12 or less, and leaves the others as text.
    """
    cells, moments = list(by_cell), list(by_cell.values())
    converted = [bool(re.match(r"\d{4}-\d\d-\d\d", cell)) for cell in cells]
    pairs = list(zip(moments, converted, strict=True))
    if len(set(converted)) < 2 or any((moment.day <= 12) != done for moment, done in pairs):
        return
    swapped = [m.replace(month=m.day, day=m.month) if done else m for m, done in pairs]
    if set(swapped) != set(moments) and _share_filled(swapped) >= _share_filled(moments):
        raise blame(
            cells[converted.index(False)],
            "is text, but date cells and text dates are mixed in this column, and the date cells "
            "seem to have day and month swapped; read the file that the spreadsheet was made from, "
            "or import it again with its dates as text",
        )


def _order(source: Source, found: dict[str, Ways], blame: Blame) -> str:
    """The one order of day, month and year that suits all the cells."""
    moments = {order: [ways[order] for ways in found.values() if order in ways] for order in ORDERS}
    fitting = [order for order in ORDERS if len(moments[order]) == len(found)]
    if not fitting:
        best = max(ORDERS, key=lambda order: len(moments[order]))
        odd = next(cell for cell, ways in found.items() if best not in ways)
        raise blame(odd, f"is not in the order of the other dates, {best}; write them all alike")

    def span(order: str) -> int:
        days = [moment.toordinal() for moment in moments[order]]
        return max(days, default=0) - min(days, default=0)

    # 25/03/24 seldom starts with its year. That stays in question only if it is the closer fit.
    if "ymd" in fitting[1:] and span("ymd") >= min(map(span, fitting[:-1])):
        fitting.remove("ymd")
    doubtful = [cell for cell, ways in found.items() if len({ways[o] for o in fitting}) > 1]
    if not doubtful:
        return fitting[0]
    cell, ways = doubtful[0], found[doubtful[0]]
    filled = {order: _share_filled(moments[order]) for order in fitting}
    best, second, *_ = sorted(fitting, key=lambda order: -filled[order])
    if filled[best] == 1 > filled[second] or filled[best] >= max(0.75, 2 * filled[second]):
        note(
            f"{cell!r} is read as {ways[best].day} {ways[best]:%B %Y}, which alone spaces the "
            f"dates evenly; if that is wrong, pass {source.option('dates', second)}"
        )
        return best
    if "dmy" in fitting and all(re.match(r"\d+\. ?\d+\.", cell) for cell in doubtful):
        other = source.option("dates", fitting[1])
        note(f"dates with dots, as {cell!r}, are read day first; if that is wrong, pass {other}")
        return "dmy"
    choices = (f"{source.option('dates', o)} for {ways[o].day} {ways[o]:%B %Y}" for o in fitting)
    raise blame(cell, f"is ambiguous, and no other date settles it; pass {' or '.join(choices)}")


def _share_filled(moments: list[datetime]) -> float:
    return share_filled(np.array([moment.replace(tzinfo=None) for moment in moments], "M8[us]"))
