"""Keep programs on disk between runs.

JAX's own cache is consulted only after tracing and lowering, which for a fit take most of a short
run. This one goes by a name that the caller gives, so it serves only this package's own functions.
"""

import dataclasses
import functools
import hashlib
import logging
import os
import pickle
import platform
import re
import tempfile
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import optax

from .._running import Effort
from .arguments import Arguments
from .program import ChunkProgram, Executable, signature, traced_program

KEPT = 64
"""Programs; the one that was used longest ago makes way."""


def stored_program(
    folder: Path,
    name: str,
    fn: Any,
    arguments: Arguments,
    chunk_size: int | None,
    devices: Sequence[Any],
    effort: Effort | None = None,
) -> ChunkProgram:
    """A `ChunkProgram` for CPUs, from a folder that only its owner can write to, if it is there."""
    identity = repr(
        (_environment(), name, signature(arguments, devices), chunk_size, devices, effort)
    )
    path = folder / f"{hashlib.sha256(identity.encode()).hexdigest()}.program"
    with suppress(Exception):  # Whatever is wrong with a stored program, compiling mends it.
        return _load(path, devices)
    logging.getLogger("jaxkf").info(
        "compiling; later runs on tables of this shape will not have to"
    )
    program = traced_program(fn, arguments, chunk_size, devices, effort)
    executable = program.executable()
    with suppress(Exception):  # A full disk costs only time.
        _save(path, program, executable)
    return program


def _save(path: Path, program: ChunkProgram, executable: Executable) -> None:
    # This is imported only here, so that a release of JAX that lacks it costs only time too.
    from jax.experimental.serialize_executable import serialize

    stored = executable._replace(run=serialize(executable.run))
    state = stored, dataclasses.replace(program, executable=None, devices=())  # type: ignore[arg-type]
    with tempfile.TemporaryDirectory(dir=path.parent) as drafts:
        (draft := Path(drafts, "draft")).write_bytes(zlib.compress(pickle.dumps(state), 1))
        draft.replace(path)
    for old in sorted(path.parent.glob("*.program"), key=os.path.getmtime)[:-KEPT]:
        old.unlink()


def _load(path: Path, devices: Sequence[Any]) -> ChunkProgram:
    from jax.experimental.serialize_executable import deserialize_and_load

    stored, program = pickle.loads(zlib.decompress(path.read_bytes()))
    # JAX loads LAPACK only when it first lowers a call of it.
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
    code, given, results = stored.run
    loaded = deserialize_and_load(code, given, results, execution_devices=devices)
    executable = stored._replace(run=loaded)
    path.touch()
    return dataclasses.replace(program, executable=lambda: executable, devices=devices)


@functools.cache
def _environment() -> tuple[Any, ...]:
    """All else that a program depends on: the code, the settings and the processor."""
    source = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(file.read_bytes())
    versions = [library.__version__ for library in (jax, jaxlib, np, optax)]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    processor: Any = platform.processor()
    with suppress(OSError):
        details = Path("/proc/cpuinfo").read_text()
        processor = sorted(set(re.findall(r"(?m)^(?:flags|Features|model name).*", details)))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return source.hexdigest(), versions, platform.python_version(), settings, processor, cores
