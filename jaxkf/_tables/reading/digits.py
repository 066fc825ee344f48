"""Dates that are written as numbers: 202403, 2024030118, 202245, 03.2024."""

import re
from collections.abc import Sequence

import numpy as np

from .cells import most
from .dates import full_year, readings
from .names import part_named
from .parts import PARTS, with_part, year_starts
from .source import Source, TableError, note
from .steps import share_filled

_FIELDS = {
    "Y": ("year", r"(?:19|2[01])\d\d"),
    "y": ("year", r"\d\d"),
    "M": ("month", r"\d\d"),
    "m": ("month", r"\d\d?"),
    "Q": ("quarter", r"0?\d"),
    "W": ("week", r"\d\d"),
    "J": ("day of the year", r"\d\d\d"),
    "D": ("day", r"\d\d"),
    "d": ("day", r"\d\d?"),
    "H": ("hour", r"\d\d"),
    "N": ("minute", r"\d\d"),
    "S": ("second", r"\d\d"),
}
"""For each letter of a form, the part that it stands for and its digits."""
_SURE_FORMS = ("YM", "YMD", "YMDHN", "YMDHNS", "YW", "YMDH", "YJ", "YQ", "m.Y", "Y.M")
_UNSURE_FORMS = ("dMY", "mDY", "yMD", "Y.m", "Y.Q", "Q.Y")
"""Many plain numbers fit these, so they count only if they space the times better."""
_ORDERS = {"dMY": "dmy", "mDY": "mdy", "yMD": "ymd"}
_PATTERNS = {
    form: re.compile("".join(f"({_FIELDS[x][1]})" if x in _FIELDS else "[.,]" for x in form))
    for form in (*_SURE_FORMS, *_UNSURE_FORMS)
}


def may_be_digit_date(cell: str) -> bool:
    """Whether a number has the shape of a date in some form."""
    if re.fullmatch(r"\d\d?\.(19|20)\d", cell):  # 3.2020, as a float
        return True
    return any(pattern.fullmatch(cell.removesuffix(".0")) for pattern in _PATTERNS.values())


def forms_of(cells: Sequence[str]) -> dict[str, np.ndarray]:
    """The dates of some numbers in each form that fits them all."""
    cells = _as_written(cells)
    return {form: times for form in _PATTERNS if (times := _in_form(cells, form)) is not None}


def digit_dates(source: Source, cells: Sequence[str], header: str = "") -> np.ndarray | None:
    """The dates of some distinct numbers, in the form that spaces them most evenly, if any fits."""
    given = source.options.get("dates")
    if not cells or (given and given not in _ORDERS.values()) or not (found := forms_of(cells)):
        return None
    plain = share_filled(np.array([int(re.sub("[.,]", "", cell)) for cell in _as_written(cells)]))
    filled = {form: share_filled(times) for form, times in found.items()}
    for form in _UNSURE_FORMS:
        asked = given is not None and _ORDERS.get(form) == given
        if form in found and not asked and (given or filled[form] <= max(plain, 0.5)):
            del found[form]
    hint = part_hint(source, header)
    named = [form for form in found if _FIELDS[form.replace(".Y", "")[-1]][0] == hint]
    if hint in ("week", "quarter", "month") and named:
        found = {form: found[form] for form in named}
    if not found:
        return None
    best = max(found, key=filled.__getitem__)
    if best == "YW" and filled[best] < 0.6 and not named and most(cells, readings):
        return None  # These are months with a fault among them, which the caller will report.
    rivals = [f for f in found if filled[f] == filled[best] and np.any(found[f] != found[best])]
    if best in _ORDERS and (orders := [form for form in rivals if form in _ORDERS]):
        ways = " or ".join(source.option("dates", _ORDERS[form]) for form in (best, *orders))
        raise TableError(f"dates such as {cells[0]!r} can be read in two ways; pass {ways}")
    if rivals or not readings(cells[0]) or best in ("YW", "YQ"):
        other = f"; if they count weeks, pass {source.option('every', 'week')}" * ("YW" in rivals)
        first = np.datetime_as_string(found[best][0], "auto")
        note(f"numbers such as {cells[0]} are read as dates, this one as {first}{other}")
    return found[best]


def part_hint(source: Source, header: str) -> str | None:
    """The part that a header names or, failing that, the step that the user gave for the rows."""
    every = None if source.options.get("duplicates") else source.options.get("every")
    return part_named(header) or part_named(str(every).replace("daily", "day").removesuffix("ly"))


def _as_written(cells: Sequence[str]) -> list[str]:
    """Undo what becomes of such dates as floats: 202403.0 for 202403, and 2024.1 for 2024.10."""
    if all(cell.endswith(".0") for cell in cells):
        return [cell[:-2] for cell in cells]
    if any(re.fullmatch(r"\d{4}\.0\d|\d\d?\.\d{4}", cell) for cell in cells):
        splits = (cell.partition(".") for cell in cells)
        return [f"{whole}.{rest:0<{2 if len(whole) == 4 else 4}}" for whole, _, rest in splits]
    return list(cells)


def _in_form(cells: Sequence[str], form: str) -> np.ndarray | None:
    rows = []
    for cell in cells:
        if not (match := _PATTERNS[form].fullmatch(cell)):
            return None
        rows.append(match.groups())
    parts = [_FIELDS[letter][0] for letter in form if letter in _FIELDS]
    numbers = dict(zip(parts, np.array(rows, float).T, strict=True))
    years = numbers.pop("year")
    if len(numbers) == 1 and form != "YM" and cells[0][0] != "0" and np.ptp(*numbers.values()) == 0:
        return None  # a rate such as 1.2015, 1.2016, or a count such as 20001, 20011
    if "y" in form:
        years = np.array([full_year(f"{year:02.0f}") for year in years])
    times = year_starts(years)
    for part in filter(numbers.__contains__, PARTS):
        if numbers[part].min() < PARTS[part].first or numbers[part].max() > PARTS[part].last:
            return None
        times = with_part(times, part, numbers[part])
    return None if np.isnat(times).any() else times
