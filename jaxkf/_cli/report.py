"""What the command says on standard error."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from rich.console import Console
from rich.text import Text

from .._tables.answer import Answer
from .._tables.reading.grid import Grid
from .._tables.reading.records import Records
from .._tables.reading.source import listed

_LISTED = 50


def say(text: str, label: str = "", style: str = "") -> None:
    """One line. Cells of the table may be in it, so it is neither markup nor control codes."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    line = Text.assemble((f"{label}: " if label else "", style), text)
    Console(stderr=True, soft_wrap=True, highlight=False).print(line)


class _Notes(logging.Handler):
    last = ""

    def emit(self, record: logging.LogRecord) -> None:
        if (text := record.getMessage()) != self.last:
            say(text, "note", "cyan")
        self.last = text


@contextmanager
def showing_notes() -> Iterator[None]:
    """Say how the table is read, where there was a choice."""
    logger, handler = logging.getLogger("jaxkf"), _Notes()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def describe(records: Records, grid: Grid | None) -> None:
    """Say what was read, so that a wrong reading shows before the work starts."""
    roles, count = records.roles, np.count_nonzero(~np.isnan(records.values))
    first, last = records.time(np.argmin(records.times)), records.time(np.argmax(records.times))
    line = f"{len(records.labels):,} series with {count:,} values"
    if roles.times or roles.across:
        line += f", {first} to {last}"
    if grid is not None:
        line += f", one every {grid.step}, {grid.lengths.sum() - count:,} missing"
    named = {"id": roles.ids, "time": roles.times, "value": [] if roles.across else roles.values}
    columns = "; ".join(f"{role} {listed(names, 3)}" for role, names in named.items() if names)
    say(f"{line} ({columns})" if columns else line, "read", "green")


def summarize(answer: Answer, model: str = "") -> None:
    """List the series that failed or need care, under their reasons; `model` follows the names."""
    for status, count in Counter(answer.statuses[answer.statuses != "OK"]).most_common():
        members = np.flatnonzero(answer.statuses == status)
        names = ", ".join(repr(answer.records.name(series)) for series in members[:_LISTED])
        if count > _LISTED:
            names += f" and {count - _LISTED:,} more, marked in the status column"
        label = "warning" if answer.delivered[members].all() else "failed"
        say(f"{names}{model}: {status}, {answer.reasons[members[0]]}", label, "yellow")
