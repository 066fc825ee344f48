"""Keep compiled programs on disk, so that a machine compiles each only once.

JAX's own cache is consulted only after tracing and lowering, which for a fit are half of the wait.
This one goes by the same keys as the programs in memory. Whatever goes wrong with it costs only
time, since the thing that was wanted is then made afresh.
"""

import functools
import hashlib
import io
import logging
import os
import pickle
import platform
import re
import tempfile
import zlib
from collections.abc import Callable, Hashable
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from .._switches import forced
from .identity import digest

T = TypeVar("T")

MAX_BYTES = 2**29

# These options of JAX only say what it reports or forbids, or where it keeps its own files.
_SAME_PROGRAM = re.compile(r"log_compiles|logging|_log_|cache|traceback|guard|dump|pprint|_no_")
_OPTIONS = sorted(name for name in jax.config.values if not _SAME_PROGRAM.search(name))
# This is read at once, so that it is the code that runs even if the files are changed later.
_SOURCE = [
    hashlib.sha256(x.read_bytes()).digest() for x in sorted(Path(__file__).parents[1].rglob("*.py"))
]


def settings() -> tuple[Any, ...]:
    """All the options that a program may depend on, however they were set."""
    return *map(jax.config.values.get, _OPTIONS), forced()


def load(key: Hashable) -> Any:
    """What was saved under a key, by this process or an earlier one; or else None."""
    with suppress(Exception):
        if path := _path(key):
            name, thing = pickle.loads(zlib.decompress(path.read_bytes()))
            with suppress(OSError):
                os.utime(path)
            return thing if name == path.name else None
    return None


def save(key: Hashable, thing: Any) -> None:
    """Keep something for later processes, if that can be done."""
    with suppress(Exception):
        if path := _path(key):
            _write(path, thing)


def remembered(key: Hashable, make: Callable[[], T]) -> T:
    """What `make` gave for this key in an earlier process; or else what it gives now."""
    if (thing := load(key)) is None:
        save(key, thing := make())
    return thing


def _path(key: Hashable) -> Path | None:
    folder = _folder() if _SOURCE else None
    return folder and folder / f"{digest((key, settings(), _machine()))}.program"


def _folder() -> Path | None:
    """The store's folder, unless it is switched off or someone else could put code in it."""
    if (chosen := os.environ.get("JAXKF_CACHE", "")).lower() == "off":
        return None
    caches = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    folder = Path(chosen or Path(caches, "jaxkf")).expanduser()
    folder.mkdir(0o700, parents=True, exist_ok=True)
    found = folder.stat()
    if os.name == "posix" and (found.st_uid != os.getuid() or found.st_mode & 0o022):
        _warn_of(folder)
        return None
    return folder


@functools.cache
def _warn_of(folder: Path) -> None:
    logging.getLogger("jaxkf").warning(
        "others can write to %s, so no programs are kept there", folder
    )


@functools.cache
def _machine() -> str:
    """A digest of all else that a program depends on: the code, the processor and the devices."""
    versions = [metadata.version(name) for name in ("jax", "jaxlib", "numpy", "optax")]
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "LIBTPU_")))
    processor: Any = platform.machine(), platform.processor()
    with suppress(OSError):
        details = Path("/proc/cpuinfo").read_text()
        processor = sorted(set(re.findall(r"(?m)^(?:flags|Features|model name).*", details)))
    python = platform.python_version()
    return digest((_SOURCE, versions, python, flags, processor, cores(), jax.local_devices()))


def cores() -> int | None:
    """How many of the CPU's cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def _write(path: Path, thing: Any) -> None:
    with io.BytesIO() as file:
        _Pickler(file).dump((path.name, thing))
        content = zlib.compress(file.getvalue(), 1)  # Its checksum shows any later damage.
    # Other processes see either the whole file or none.
    handle, draft = tempfile.mkstemp(".program", "draft-", path.parent)
    try:
        with open(handle, "wb") as written:
            written.write(content)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)
        _make_room(path.parent)


def _make_room(folder: Path) -> None:
    """Delete the programs that were used longest ago, until the rest are within the bound."""
    files, total = [(x.stat(), x) for x in folder.glob("*.program")], 0
    for found, path in sorted(files, key=lambda pair: -pair[0].st_mtime):
        if (total := total + found.st_size) > MAX_BYTES:
            path.unlink(missing_ok=True)


class _Pickler(pickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        if not isinstance(thing, jax.stages.Compiled):
            return NotImplemented
        # This is imported only here, so that a release of JAX that lacks it costs only time too.
        from jax.experimental.serialize_executable import serialize

        devices = thing.runtime_executable().local_devices()  # type: ignore[union-attr]
        return _loaded, (*serialize(thing), devices[0].platform, [x.id for x in devices])


def _loaded(code: bytes, given: Any, results: Any, backend: str, ids: list[int]) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    if b"lapack_" in code or b"solver_" in code:  # JAX loads those only when it lowers a call.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
    devices = {x.id: x for x in jax.local_devices(backend=backend)}
    return deserialize_and_load(code, given, results, backend, [devices[i] for i in ids])
