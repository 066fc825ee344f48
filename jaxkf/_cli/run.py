"""One run of a command: read, compute, write, and tell."""

import functools
import io
import os
import re
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, cast

import numpy as np

from .._tables.answer import Answer
from .._tables.reading.grid import Grid, on_grid
from .._tables.reading.records import Records, read_records
from .._tables.reading.source import Options, TableError, note
from .reading import read_file
from .report import describe, say, showing_notes, summarize
from .writing import PICTURES, TABLES, destination, failures_named, write_all, write_table


def run(command: str, own: dict[str, Any], **common: Any) -> int:
    """The exit status: 0 if any series was delivered, 1 if none was, 2 for a fault in the input."""
    try:
        with showing_notes():
            return _run(command, own, **common)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        return 0
    except (TableError, OSError) as error:
        say(str(error), "error", "bold red")
    except MemoryError:
        say("out of memory; split the table by series", "error", "bold red")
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
        own = own | {"model": _models(command, own["model"], own["family"])}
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

    _cache_programs()
    outcome = _compute(command, records, grid, picture is not None, **own)
    for model, answer in outcome.answers.items():
        summarize(answer, f" under {model}" if len(outcome.answers) > 1 else "")
    delivered = np.any([answer.delivered for answer in outcome.answers.values()], axis=0)
    if not delivered.any():
        say("no series could be fitted, so nothing was written", "error", "bold red")
        return 1

    from .._tables.comparison import stacked

    frame = stacked(outcome.answers).to_native()
    writers: dict[Path, Callable[[BinaryIO], object]] = {}
    if table:
        writers[table] = functools.partial(write_table, frame, table.suffix)
    if picture:
        from .pictures import draw

        own = own | {"model": outcome.model}
        draw(command, outcome.drawn, grid, own, picture.suffix, drawn := io.BytesIO())
        writers[picture] = lambda stream: stream.write(drawn.getbuffer())
    write_all(writers)
    if not table:
        with failures_named("standard output"):
            write_table(frame, ".csv", sys.stdout.buffer)
    places = " and ".join(map(str, [table or "standard output", *([picture] if picture else [])]))
    done = f"{delivered.sum():,} of {len(delivered):,} series"
    say(
        f"{done}, {len(frame):,} rows, to {places} in {time.monotonic() - start:.1f} s",
        "wrote",
        "green",
    )
    return 0


def _holidays(text: str, dates: str | None, encoding: str | None, written: list[Path]) -> Any:
    """The events in a file, or else the text as a country's code."""
    path = Path(text)
    # A code has no dot or slash, and a file that is named like one does not hide it.
    if re.fullmatch(r"[A-Za-z]{2,3}([-_]\w+)?", text) or not (
        re.search(r"[./\\]", text) or os.path.isfile(text)
    ):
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
    # Auto serves only to forecast, and chooses its own family.
    is_auto = command in ("forecast", "backtest") and family is None
    return list(dict.fromkeys(given or ["auto" if is_auto else "trend"]))


class Outcome(NamedTuple):
    """The answer to write for each model; and the one to draw, with the name of its `model`."""

    answers: dict[str, Answer]
    drawn: Answer
    model: str


def _compute(
    command: str, records: Records, grid: Grid | None, drawing: bool, **own: Any
) -> Outcome:
    if grid is None:
        from .._tables.regression import regress_records

        fits, predictions = regress_records(records, own["max_order"], own["level"])
        return Outcome({"": predictions if own["predict"] else fits}, predictions, "")
    from .._tables.comparison import compare
    from .._tables.forecasts import forecast_grid
    from .._tables.statespace import fit_grid, smooth_grid

    specs = own.pop("model")
    if command == "backtest":
        predict = own.pop("predict")
        found = compare(specs, grid, **own)
        answers = found.forecasts if predict else found.scores
        return Outcome(answers, found.forecasts[found.best], found.best)
    if command == "fit":
        answer = fit_grid(specs[0], grid, innovations=drawing, **own)
    elif command == "smooth":
        answer = smooth_grid(specs[0], grid, **own)
    else:
        answer = forecast_grid(specs[0], grid, **own)
    return Outcome({specs[0]: answer.totals or answer}, answer, specs[0])


def _cache_programs() -> None:
    """Keep compiled programs between runs, in the user's cache unless JAX has been given one."""
    import jax

    from .._tables import padding

    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    with suppress(OSError, RuntimeError):  # without a home to write in, compile each time
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(base or Path.home() / ".cache", "jaxkf")
        folder.mkdir(0o700, parents=True, exist_ok=True)
        found = folder.stat()
        if os.name == "posix" and (found.st_uid != os.getuid() or found.st_mode & 0o022):
            note(f"others can write to {folder}, so no compiled programs are kept there")
        elif jax.default_backend() == "cpu":
            padding.store = folder
        else:
            jax.config.update("jax_compilation_cache_dir", str(folder))
