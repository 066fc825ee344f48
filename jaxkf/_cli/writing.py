"""Write results whole or not at all, and so that no spreadsheet runs them."""

import os
import re
import shutil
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
_FORMULA = r"^[\s\u3000]*[=+\-@＝＋－＠]|^[\t\r]"
_NUMBER = r"^[+-]?[0-9]+(\.[0-9]*)?$"


def destination(option: str, name: str, suffixes: tuple[str, ...], source: Path) -> Path:
    """Check a path before any work is done."""
    path = Path(name).expanduser()
    try:
        if path.is_dir() or name.endswith(("/", os.sep)):
            raise TableError(f"{option} {name} is a folder; name a file")
        if path.suffix.lower() not in suffixes:
            raise TableError(f"{option} {name} must end in {', '.join(filter(None, suffixes))}")
        if path.suffix.lower() == ".xlsx" and not find_spec("xlsxwriter"):
            raise TableError(f"{option} {name} needs xlsxwriter: pip install 'jaxkf[cli]'")
        if path.is_file() and source.is_file() and path.samefile(source):
            raise TableError(f"{option} {name} would overwrite the input; name another file")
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
    with ExitStack() as drafts:
        for path, write in writers.items():
            try:
                stream = drafts.enter_context(_draft(path))
                write(stream)
                stream.flush()
            except OSError as error:
                raise TableError(f"cannot write {path}: {error.strerror or error}") from None


@contextmanager
def _draft(path: Path) -> Iterator[BinaryIO]:
    if _is_stream(path):
        with path.open("ab") as stream:
            yield stream
        return
    path = path.resolve()
    with tempfile.TemporaryDirectory(prefix=".jaxkf-", dir=path.parent) as folder:
        with (draft := Path(folder, "draft")).open("wb") as stream:
            yield stream
            os.fsync(stream.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)


def write_table(frame: pl.DataFrame, suffix: str, stream: BinaryIO | None = None) -> None:
    """Write in the form that a suffix names, by default to standard output."""
    stream = stream or sys.stdout.buffer
    if suffix.lower() == ".parquet":
        frame.write_parquet(stream)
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
