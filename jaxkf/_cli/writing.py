"""Write results whole or not at all, and so that no spreadsheet runs them."""

import io
import os
import re
import shutil
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import BinaryIO

import polars as pl

from .._tables.reading.source import TableError
from .spreadsheet import write_workbook

TABLES = (".csv", ".tsv", ".txt", ".parquet", ".xlsx", "")
PICTURES = (".png", ".svg", ".pdf")
_STOP_SIGNALS = [each for each in signal.Signals if each.name in ("SIGTERM", "SIGHUP")]
_FORMULA = r"^[\s\u3000]*[=+\-@＝＋－＠]|^[\t\r]"
_NUMBER = r"^[+-]?[0-9]+(\.[0-9]*)?$"


def destination(option: str, name: str, suffixes: tuple[str, ...]) -> Path:
    """Check a path before any work is done."""
    path = Path(name).expanduser()
    try:
        if path.is_dir() or name.endswith(("/", os.sep)):
            raise TableError(f"{option} {name} is a folder; name a file")
        if path.suffix.lower() not in suffixes:
            raise TableError(f"{option} {name} must end in {', '.join(filter(None, suffixes))}")
        if path.suffix.lower() == ".xlsx" and not find_spec("xlsxwriter"):
            raise TableError(f"{option} {name} needs xlsxwriter: pip install 'jaxkf[cli]'")
        if not _is_stream(path):
            tempfile.TemporaryFile(dir=path.resolve().parent).close()
        if path.exists() and not os.access(path, os.W_OK):
            raise TableError(f"{option} {name} is read-only")
    except OSError as error:
        raise TableError(f"{option} {name} cannot be written: {error.strerror}") from None
    return path


def _is_stream(path: Path) -> bool:
    """Whether a path is a pipe or a device, which must be written to and not replaced."""
    return path.exists() and (not path.is_file() or path.parent in (Path("/dev"), Path("/dev/fd")))


def write_all(writers: dict[Path, Callable[[BinaryIO], object]]) -> None:
    """Write each file beside its place, and move them in only once all are complete."""
    with ExitStack() as cleanup:
        # These signals would end the process on the spot, and leave the drafts behind.
        for number in _STOP_SIGNALS:
            if signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, lambda number, _: sys.exit(128 + number))
                cleanup.callback(signal.signal, number, signal.SIG_DFL)
        drafts = {}
        for path, write in writers.items():
            with failures_named(path):
                if not _is_stream(path):
                    folder = tempfile.TemporaryDirectory("", ".jaxkf-", path.resolve().parent)
                    drafts[path] = Path(cleanup.enter_context(folder), "draft")
                with drafts.get(path, path).open("ab") as stream:
                    write(stream)
                    if path in drafts:
                        stream.flush()
                        os.fsync(stream.fileno())
        for path, draft in drafts.items():
            with failures_named(path):
                if path.exists():
                    shutil.copymode(path, draft)
                draft.replace(path.resolve())


@contextmanager
def failures_named(place: Path | str) -> Iterator[None]:
    """Turn an error of the system, such as a full disk, into a message that names the place."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise TableError(f"cannot write {place}: {error.strerror or error}") from None


def write_table(frame: pl.DataFrame, suffix: str, stream: BinaryIO) -> None:
    """Write in the form that a suffix names."""
    if suffix.lower() == ".parquet":
        # Polars would report a full disk as an error of its own, so it writes to memory.
        frame.write_parquet(packed := io.BytesIO())
        stream.write(packed.getbuffer())
        return
    if suffix.lower() == ".xlsx":
        write_workbook(frame, stream)
        return
    frame = frame.with_columns(pl.selectors.duration().dt.to_string("iso"))
    frame, separator = _as_text(frame), "\t" if suffix.lower() == ".tsv" else ","
    for number, block in enumerate(frame.iter_slices(100_000)):
        text = block.write_csv(
            separator=separator, include_header=not number, datetime_format=_clock_format(frame)
        )
        stream.write(text.encode())
    stream.flush()


def _clock_format(frame: pl.DataFrame) -> str:
    zoned = any(getattr(dtype, "time_zone", None) for dtype in frame.dtypes)
    return "%Y-%m-%dT%H:%M:%S%.f" + ("%:z" if zoned else "")


def _as_text(frame: pl.DataFrame) -> pl.DataFrame:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    text = pl.col(pl.String, pl.Categorical, pl.Enum).cast(pl.String)
    runs = text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER)
    guarded = pl.when(runs).then(text.str.replace("^", "'")).otherwise(text).replace("", None)
    frame = frame.with_columns(guarded.name.keep())
    return frame.rename({name: "'" + name for name in frame.columns if re.match(_FORMULA, name)})
