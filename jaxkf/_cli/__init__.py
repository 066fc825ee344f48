"""The command `jaxkf`. JAX is imported only once there is something to compute."""

import os
import sys
from contextlib import suppress
from importlib.util import find_spec

_LIBRARIES = ("typer", "polars", "narwhals", "charset_normalizer", "python_calamine", "xlsxwriter")
_INTERRUPTED = 130


def main() -> None:
    """Run the command, or say how to install what it needs."""
    if absent := [name for name in _LIBRARIES if not find_spec(name)]:
        sys.exit(f"the jaxkf command needs {', '.join(absent)}: pip install 'jaxkf[cli]'")
    try:
        from .app import app

        app(prog_name="jaxkf")
    except (KeyboardInterrupt, SystemExit) as stop:
        if getattr(stop, "code", _INTERRUPTED) != _INTERRUPTED:
            raise
        # XLA may still be compiling on another thread, and would crash if Python shut down.
        with suppress(OSError):
            sys.stdout.flush()
        os._exit(_INTERRUPTED)
