"""Share a batch among the processes of `jax.distributed`, and give each all the results."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from .arguments import on_host

_BYTES_PER_MESSAGE = 2**20  # One size means one compilation, and little device memory.


def _from_all(x: np.ndarray) -> np.ndarray:
    """Every process's array, stacked."""
    # This is imported only here, so that a single process does not depend on where JAX keeps it.
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(x))


def share(count: int, process: int) -> range:
    """The series that a process works on."""
    processes = jax.process_count()
    return range(count * process // processes, count * (process + 1) // processes)


def check_same_input(leaves: list[Any], count: int, shared: list[Any]) -> None:
    """Refuse input that differs between processes, judged by its shape and a sample of rows."""
    digest = zlib.crc32(repr([leaf.shape for leaf in leaves]).encode())
    for leaf in shared:
        digest = zlib.crc32(np.asarray(on_host(leaf)).tobytes(), digest)
    for row in range(0, count, max(count // 16, 1)):
        for leaf in leaves:
            digest = zlib.crc32(np.asarray(leaf[row : row + 1]).tobytes(), digest)
    if len(np.unique(_from_all(np.array([digest], np.uint32)))) > 1:
        raise ValueError(
            "the processes passed different arguments to one batch; pass the whole input, such "
            "as a memory map, in each, and it will read only its own share"
        )


@contextmanager
def failing_together() -> Iterator[None]:
    """Raise in every process if one raises, so that none waits for results that cannot come."""
    try:
        yield
    except BaseException:  # This includes Ctrl-C.
        _from_all(np.array([1], np.uint32))
        raise
    if len(failed := np.flatnonzero(_from_all(np.array([0], np.uint32)))):
        raise RuntimeError(f"the batch failed in process {failed[0]}, whose output says why")


def in_any(flag: bool) -> bool:
    return bool(_from_all(np.array([flag], np.uint32)).any())


def exchange(result: np.ndarray) -> None:
    """Fill in the rows of `result` that the other processes computed."""
    spans = (share(len(result), process) for process in range(jax.process_count()))
    parts = [result[span.start : span.stop].reshape(-1).view(np.uint8) for span in spans]
    for start in range(0, max(map(len, parts)), _BYTES_PER_MESSAGE):
        pieces = [part[start : start + _BYTES_PER_MESSAGE] for part in parts]
        mine = pieces[jax.process_index()]
        blocks = _from_all(np.pad(mine, (0, _BYTES_PER_MESSAGE - len(mine))))
        for piece, block in zip(pieces, blocks, strict=True):
            piece[:] = block[: len(piece)]
