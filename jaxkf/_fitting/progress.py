"""Show how far a fit has come."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from tqdm import tqdm

Report = Callable[[int, float], None]
"""Is told the steps that have been taken so far, and the log-likelihood."""

_SECONDS_BEFORE_A_LINE = 2.0


@contextlib.contextmanager
def shown(progress: bool | None) -> Iterator[Report]:
    """A line on standard error: always, never, or by default on a terminal once it is slow."""
    if sys.stderr is None or not (sys.stderr.isatty() if progress is None else progress):
        yield lambda steps, log_likelihood: None
        return
    delay = 0 if progress else _SECONDS_BEFORE_A_LINE
    with tqdm(desc="fitting", unit=" steps", delay=delay) as line:

        def report(steps: int, log_likelihood: float) -> None:
            line.set_postfix_str(f"log-likelihood {log_likelihood:.2f}", refresh=False)
            line.update(steps - line.n)

        yield report
