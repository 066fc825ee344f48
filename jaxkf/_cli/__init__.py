"""The command `jaxkf`. JAX is imported only once there is something to compute."""

import sys


def main() -> None:
    """Run the command, or say how to install what it needs."""
    from importlib.util import find_spec

    if absent := [name for name in ("typer", "polars", "narwhals") if not find_spec(name)]:
        sys.exit(f"the jaxkf command needs {', '.join(absent)}: pip install 'jaxkf[cli]'")
    from .app import app

    app(prog_name="jaxkf")
