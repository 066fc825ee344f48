"""One run of a command: read, compute, write, and tell."""

import functools
import io
import logging
import os
import re
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np
from rich.console import Console
from rich.text import Text

from .._tables.answer import Answer, table_of
from .._tables.reading.grid import Grid, on_grid
from .._tables.reading.records import Records, read_records
from .._tables.reading.source import Options, TableError, listed
from .reading import read_file
from .writing import PICTURES, TABLES, destination, failures_named, write_all, write_table

_MAX_SERIES_LISTED = 50
_COLOURS = dict(error="bold red", failed="yellow", warning="yellow", note="cyan", progress="")


def run(command: str, own: dict[str, Any], **common: Any) -> int:
    """The exit status: 0 if any series was delivered, 1 if none was, 2 for a fault in the input."""
    try:
        with showing_notes():
            return _run(command, own, **common)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        return 0
    except (TableError, OSError) as error:
        say(str(error), "error")
    except MemoryError:
        say("out of memory; split the table by series", "error")
    finally:
        try:
            print(end="", flush=True)
        except OSError:  # Python would try once more at exit, and print the failure
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 2


def _run(
    command: str, own: dict[str, Any], file: Path, out: str | None, plot: str | None, **given: Any
) -> int:
    start = time.monotonic()
    if "model" in own:
        own["model"] = _models(command, own["model"], own["family"])
    table = None if out in (None, "-") else destination("--out", str(out), TABLES)
    picture = None if plot is None else destination("--plot", plot, PICTURES)
    outputs = [table or Path("/dev/stdout"), *([picture] if picture else [])]
    how = {name: given.pop(name) for name in ("encoding", "delimiter", "header_row", "sheet")}
    if given.get("holidays") is not None:
        given["holidays"] = _holidays(given["holidays"], given["dates"], how["encoding"], outputs)
    source = read_file(file, cast(Options, given), outputs=outputs, **how)
    records = read_records(source, timed=command != "regress")
    grid = None if command == "regress" else on_grid(records)
    describe(records if grid is None else grid.records, grid)

    predict = own.pop("predict", False)
    answers, best = _compute(command, records, grid, picture is not None, **own)
    for model, answer in answers.items():
        summarize(answer, f" under {model}" if len(answers) > 1 else "")
    delivered = np.any([answer.delivered for answer in answers.values()], axis=0)
    if not delivered.any():
        say("no series could be fitted, so nothing was written", "error")
        return 1

    frame = table_of(answers, predict)
    writers: dict[Path, Callable[[BinaryIO], object]] = {}
    if table:
        writers[table] = functools.partial(write_table, frame, table.suffix)
    if picture:
        from .pictures import draw

        image = io.BytesIO()
        draw(command, answers[best], grid, own | {"model": best}, picture.suffix, image)
        writers[picture] = lambda stream: stream.write(image.getbuffer())
    write_all(writers)
    if not table:
        with failures_named("standard output"):
            write_table(frame, ".csv", sys.stdout.buffer)
    places = " and ".join(map(str, [table or "standard output", *outputs[1:]]))
    done = f"{delivered.sum():,} of {len(delivered):,} series"
    seconds = time.monotonic() - start
    say(f"{done}, {len(frame):,} rows, to {places} in {seconds:.1f} s", "wrote")
    return 0


def _holidays(text: str, dates: str | None, encoding: str | None, written: list[Path]) -> Any:
    """The events in a file, or else the text as a country's code."""
    path = Path(text)
    # A code has no dot or slash, and a file that is named like one does not hide it.
    is_path = re.search(r"[./\\]", text) or os.path.isfile(text)
    if re.fullmatch(r"[A-Za-z]{2,3}([-_]\w+)?", text) or not is_path:
        return text
    from .._tables.holidays import events_in

    options = Options(dates=dates if dates in ("dmy", "mdy", "ymd") else None)
    # The table's code page serves the events too, unless they are in UTF-8.
    with suppress(TableError):
        if encoding is not None:
            return events_in(read_file(path, options, encoding="utf-8", outputs=written))
    try:
        return events_in(read_file(path, options, encoding=encoding, outputs=written))
    except TableError as error:
        raise TableError(f"--holidays {text}: {error}") from None


def _models(command: str, given: list[str] | None, family: str | None) -> list[str]:
    """The models to run: those that were given, or the default."""
    if given and len(given) > 1 and command != "backtest":
        raise TableError(
            f"{command} takes one --model, and got {len(given)}; join components with +, as in "
            "trend+seasonal:12, or compare models with jaxkf backtest"
        )
    # Auto chooses its own family.
    is_auto = command in ("forecast", "backtest") and family is None
    return list(dict.fromkeys(given or ["auto" if is_auto else "trend"]))


def _compute(
    command: str, records: Records, grid: Grid | None, drawing: bool, **own: Any
) -> tuple[dict[str, Answer], str]:
    """The answer of each model, and the name of the one to draw."""
    if grid is None:
        from .._tables.regression import regress_records

        return {"": regress_records(records, **own)}, ""
    from .._tables.backtest import backtest_grid
    from .._tables.forecasts import forecast_grid, smooth_grid
    from .._tables.statespace import fit_grid

    models = own.pop("model")
    if command == "backtest":
        return backtest_grid(models, grid, **own)
    task: Any = {"fit": fit_grid, "smooth": smooth_grid, "forecast": forecast_grid}[command]
    return {models[0]: task(models[0], grid, drawing=drawing, **own)}, models[0]


def say(text: str, label: str) -> None:
    """Print a line. It may quote the table, so markup and control codes in it have no effect."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    line = Text.assemble((f"{label}: ", _COLOURS.get(label, "green")), text)
    Console(stderr=True, soft_wrap=True, highlight=False).print(line)


class _Notes(logging.Handler):
    last = ""

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if record.name == "jaxkf.batch":
            if not sys.stderr.isatty():  # A terminal has the bar.
                say(text, "progress")
        elif text != self.last:
            say(text, "note")
        self.last = text


@contextmanager
def showing_notes() -> Iterator[None]:
    """Print the package's notes and progress on standard error."""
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
    say(f"{line} ({columns})" if columns else line, "read")


def summarize(answer: Answer, model: str) -> None:
    """List the series that failed or need care, under their reasons; `model` follows the names."""
    for status, count in Counter(answer.statuses[answer.statuses != "OK"]).most_common():
        members = np.flatnonzero(answer.statuses == status)
        names = answer.records.names(members, _MAX_SERIES_LISTED)
        names += ", marked in the status column" * (count > _MAX_SERIES_LISTED)
        label = "warning" if answer.delivered[members].all() else "failed"
        say(f"{names}{model}: {status}, {answer.reasons[members[0]]}", label)
