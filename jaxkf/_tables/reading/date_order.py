"""Read a column of dates in one order of day, month and year, or say why none is sure."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np

from .dates import ORDERS, readings
from .source import Source, TableError, note
from .steps import natural_unit

Blame = Callable[[Any, str], TableError]
"""The error for one of the times, given the complaint."""


def read_moments(source: Source, cells: list[str], blame: Blame) -> list[datetime]:
    """The moment that each of some distinct cells names."""
    given = source.options.get("dates")
    if given and given not in ORDERS and "%" not in given:
        raise TableError(
            f"{source.option('dates', given)} must be dmy, mdy, ymd, excel, unix, or a format "
            "such as '%d/%m/%Y'"
        )
    found = [_formatted(c, given) if given and "%" in given else readings(c) for c in cells]
    for cell, ways in zip(cells, found, strict=True):
        if not ways or (given and given not in ways):
            how = f"under {source.option('dates', given)}" if given else "in any known form"
            raise blame(
                cell,
                f"is not a date {how}; correct it, give its format as in "
                f"{source.option('dates', '%d/%m/%Y')}, leave its row out with "
                f"{source.option('missing', cell[:60])}, or take the rows as steps with "
                f"{source.option('time', 'none')}",
            )
    order = given or _order(source, cells, found, blame)
    return [ways[order] for ways in found]


def _formatted(cell: str, pattern: str) -> dict[str, datetime]:
    with suppress(ValueError, re.error):
        return {pattern: datetime.strptime(cell, pattern)}
    return {}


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
    """How much of the coarsest grid through some moments they take up: 1 if they are even."""
    times = np.unique(np.array([moment.replace(tzinfo=None) for moment in moments], "M8[us]"))
    moves = np.diff(natural_unit(times, np.zeros(len(times), int)).count(times))
    return float(len(moves) / (moves.sum() // np.gcd.reduce(moves))) if len(moves) else 1.0
