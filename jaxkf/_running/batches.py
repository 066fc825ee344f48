"""How many series a device should take at a time, and how many chunks at once."""

import math
from typing import Any

import jax

from .._switches import choice
from .functions import Program
from .jaxprs import inner_jaxprs
from .store import cores

# On a CPU a chunk only has to fill the vector units. It then stays in cache, and few series wait
# for the slowest of an iterative fit. An accelerator needs enough series to occupy its threads.
_CPU_SERIES, _CPU_BYTES = 128, 2**24
_ACCELERATOR_SERIES, _ACCELERATOR_BYTES = 2**14, 2**29
_MAX_SHARE_OF_MEMORY_PER_OPERATION = 1 / 16
# A smaller chunk would run no quicker.
_MIN_ACCELERATOR_SERIES = 16
# A larger batch than the limit may be meant for a GPU, and gets no pool.
_POOL_SERIES, _MAX_POOLED_SERIES = 64, 4096


def is_accelerator(device: Any) -> bool:
    """Whether a device has memory of its own, and wants many series at once."""
    return choice("accelerator", device.platform != "cpu")


def _bytes(variables: Any) -> int:
    arrays = (getattr(v, "aval", v) for v in variables)
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in arrays if hasattr(a, "dtype"))


def _largest_step(jaxpr: Any) -> int:
    """The most bytes that any one operation produces, inside loops and calls too."""
    inner = (sub for step in jaxpr.eqns for sub in inner_jaxprs(step))
    sizes = [*map(_largest_step, inner), *(_bytes(step.outvars) for step in jaxpr.eqns)]
    return max(sizes, default=0)


def _memory(device: Any) -> int | None:
    """The bytes of an accelerator's own memory, if it tells."""
    return (device.memory_stats() or {}).get("bytes_limit")


def can_hold(device: Any, size: int) -> bool:
    """Whether results of `size` bytes may stay on a device, with room to join their chunks."""
    memory = _memory(device)
    return memory is None or size < memory // 3


def most_series(count: int, devices: Any, brief: bool = False) -> int:
    """The widest chunk worth having. An accelerator's is too wide to fill up for a few series."""
    if brief:  # A fit of so few series at a time has no pool to compile.
        return _POOL_SERIES
    if not is_accelerator(devices[0]):
        return _CPU_SERIES * (2 if count > 2 * _CPU_SERIES else 1)
    share = max(-(-count // len(devices)), _MIN_ACCELERATOR_SERIES)
    return min(1 << (share - 1).bit_length(), _ACCELERATOR_SERIES)


def default_size(program: Program, inputs: Any, most: int, devices: Any) -> int:
    """A power of two up to `most`, from the memory that one series with these inputs needs."""
    results, budget = jax.tree.leaves(program.results), _CPU_BYTES
    need = _bytes(inputs) + _bytes(results) + _largest_step(program.jaxpr)
    if is_accelerator(devices[0]):
        memory = _memory(devices[0])
        budget = int(memory * _MAX_SHARE_OF_MEMORY_PER_OPERATION) if memory else _ACCELERATOR_BYTES
    fitting = max(budget // max(need, 1), 1)
    return min(most, 1 << (fitting.bit_length() - 1))


def pool_size(count: Any) -> int | None:
    """How many of a batch's fits are stepped at a time; None for all. Forcing it makes that two."""
    # Moving series between devices would cost more than the pool saves.
    on_one_cpu = not is_accelerator(jax.devices()[0]) and jax.device_count() == 1
    if not (isinstance(count, int) and choice("pool", on_one_cpu and count <= _MAX_POOLED_SERIES)):
        return None
    size = 2 if choice("pool", False) else _POOL_SERIES
    return size if size < count else None


def in_flight(devices: Any) -> int:
    """One chunk for each core of a CPU; for accelerators, one running and one on its way."""
    if is_accelerator(devices[0]):
        return 2
    return max((cores() or 1) // len(devices), 1)


def blocks_threads(text: str) -> bool:
    """Whether a CPU program, given as text, must run one chunk at a time."""
    # An FFT or (in older JAX) a batched LAPACK call blocks a thread of XLA's pool until other
    # threads of that pool have done its parts. Several at once can block them all.
    return " fft(" in text or (jax.__version_info__ < (0, 12) and "lapack_" in text)
