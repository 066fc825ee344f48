"""Read a column of dates in one order of day, month and year, or say why none is sure."""

import re
from collections.abc import Callable
from datetime import datetime
from typing import Any

import numpy as np

from .dates import ORDERS, formatted, period_named, readings
from .source import Source, TableError, note
from .steps import share_filled

Blame = Callable[[Any, str], TableError]
"""The error for one of the times, given the complaint."""


def read_moments(
    source: Source, cells: list[str], blame: Blame, count: Callable[[str], int]
) -> list[datetime]:
    """The moment that each of some distinct cells names. `count` gives the rows that have one."""
    given = source.options.get("dates")
    found = [formatted(c, given) if given and "%" in given else readings(c) for c in cells]
    _check_one_period(cells, found, blame)
    unread = [
        c for c, ways in zip(cells, found, strict=True) if not ways or (given and given not in ways)
    ]
    if unread:
        how = f"under {source.option('dates', given)}" if given else "in any known form"
        cure = source.cure(unread[0], rows=count(unread[0]))
        if 2 * len(unread) > len(cells):
            cure = (
                f"give its format as in {source.option('dates', '%d/%m/%Y')} or, if the rows run "
                "from the oldest to the newest, take them as steps with "
                + source.option("time", "none")
            )
        raise blame(unread[0], f"is not a date {how}; {cure}")
    order = given or _order(source, cells, found, blame)
    _check_not_half_converted(cells, found, order, blame)
    return _in_one_century(cells, [ways[order] for ways in found])


def _in_one_century(cells: list[str], moments: list[datetime]) -> list[datetime]:
    """Keep two-digit years such as 20 to 45 together, which one by one would span two centuries."""
    years = np.unique([moment.year for moment in moments])
    if (
        not 1 < len(years) < 100
        or np.ptp(years) != 99
        or any(re.search(r"\d{4}", cell) for cell in cells)
    ):
        return moments
    first = int(years[np.argmax(np.diff(years)) + 1])
    first -= 100 * (first > 2000)
    return [moment.replace(year=first + (moment.year - first) % 100) for moment in moments]


def _check_one_period(cells: list[str], found: list[dict[str, datetime]], blame: Blame) -> None:
    """Refuse years, quarters and months in one column, where the same day would start several."""
    short = (
        c
        for c, ways in zip(cells, found, strict=True)
        if len(c) < 16 and (ways or len(c) == 4 and c.isdigit())
    )
    examples = {period_named(cell): cell for cell in short}
    if len(examples) > 1:
        (one, cell), (other, example), *_ = examples.items()
        raise blame(
            cell,
            f"and {example!r} mix {one} with {other}; save the table with times of one kind only",
        )


def _check_not_half_converted(
    cells: list[str], found: list[dict[str, datetime]], order: str, blame: Blame
) -> None:
    """Refuse what a spreadsheet makes of dates in a foreign order.

    It swaps the day and the month wherever both are 12 or less, and leaves the others as text.
    """
    moments = [ways[order] for ways in found]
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


def _order(source: Source, cells: list[str], found: list[dict[str, datetime]], blame: Blame) -> str:
    fitting = [order for order in ORDERS if all(order in ways for ways in found)]
    if not fitting:
        best = max(ORDERS, key=lambda order: sum(order in ways for ways in found))
        odd = next(cell for cell, ways in zip(cells, found, strict=True) if best not in ways)
        raise blame(odd, f"is not in the order of the other dates, {best}; write them all alike")

    def span(order: str) -> int:
        days = [ways[order].toordinal() for ways in found]
        return max(days, default=0) - min(days, default=0)

    # 25/03/24 seldom starts with its year. That stays in question only if it is the closer fit.
    if "ymd" in fitting[1:] and span("ymd") >= min(map(span, fitting[:-1])):
        fitting.remove("ymd")
    pairs = zip(cells, found, strict=True)
    doubtful = [(cell, ways) for cell, ways in pairs if len({ways[o] for o in fitting}) > 1]
    if not doubtful:
        return fitting[0]
    cell, ways = doubtful[0]
    filled = {order: _share_filled([each[order] for each in found]) for order in fitting}
    best, second, *_ = sorted(fitting, key=lambda order: -filled[order])
    if filled[best] == 1 > filled[second] or filled[best] >= max(0.75, 2 * filled[second]):
        note(
            f"{cell!r} is read as {ways[best].day} {ways[best]:%B %Y}, which alone spaces the "
            f"dates evenly; if that is wrong, pass {source.option('dates', second)}"
        )
        return best
    if "dmy" in fitting and all(re.match(r"\d+\. ?\d+\.", cell) for cell, _ in doubtful):
        other = source.option("dates", fitting[1])
        note(f"dates with dots, as {cell!r}, are read day first; if that is wrong, pass {other}")
        return "dmy"
    choices = (f"{source.option('dates', o)} for {ways[o].day} {ways[o]:%B %Y}" for o in fitting)
    raise blame(cell, f"is ambiguous, and no other date settles it; pass {' or '.join(choices)}")


def _share_filled(moments: list[datetime]) -> float:
    return share_filled(np.array([moment.replace(tzinfo=None) for moment in moments], "M8[us]"))
