"""A progress bar on standard error, for work that turns out to be long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

PATIENCE = 1.0
"""Seconds of work before a bar appears unasked."""
_WIDTH = 24


def _line(done: int, total: int, seconds: float) -> str:
    filled = _WIDTH * done // total
    left = seconds * (total - done) / done
    clock = f"{timedelta(seconds=round(left))} left" if done < total else f"in {seconds:.1f} s"
    return f"\r[{'#' * filled:-<{_WIDTH}}] {done:,}/{total:,} {clock:<16}"


@contextmanager
def progress_bar(total: int, wanted: bool | None) -> Iterator[Callable[[int], None]]:
    """Give a function to call with the count done so far; None shows a bar on a terminal."""
    stream, start, drawn = sys.stderr, time.monotonic(), False
    due = start if wanted else start + PATIENCE
    visible = stream is not None and (stream.isatty() if wanted is None else wanted)

    def report(done: int) -> None:
        nonlocal due, drawn
        now = time.monotonic()
        if visible and (now >= due or (drawn and done == total)):
            print(_line(done, total, now - start), end="", file=stream, flush=True)
            due, drawn = now + 0.1, True

    try:
        yield report
    finally:
        if drawn:
            print(file=stream, flush=True)
