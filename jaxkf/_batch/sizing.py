"""How many series a device should take at a time."""

import math
import os
from typing import Any

from jax.extend.core import jaxprs_in_params

# On a CPU a chunk only has to fill the vector units. It then stays in cache, and few series wait
# for the slowest of an iterative fit. An accelerator needs enough series to occupy its threads.
_CPU_SERIES, _CPU_BYTES = 128, 2**24
_ACCELERATOR_SERIES, _ACCELERATOR_BYTES = 2**14, 2**29
_SHARE_OF_MEMORY = 16


def _bytes(variables: Any) -> int:
    arrays = (v.aval for v in variables if hasattr(v.aval, "dtype"))
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in arrays)


def _largest_step(jaxpr: Any) -> int:
    """The most bytes that any one operation produces, inside loops and calls too."""
    inner = (sub for step in jaxpr.eqns for sub in jaxprs_in_params(step.params))
    sizes = [*map(_largest_step, inner), *(_bytes(step.outvars) for step in jaxpr.eqns)]
    return max(sizes, default=0)


def device_memory(device: Any) -> int | None:
    """The bytes of an accelerator's own memory, if it tells."""
    return (device.memory_stats() or {}).get("bytes_limit")


def default_chunk_size(jaxpr: Any, mapped_count: int, device: Any) -> int:
    """A power of two, from the memory that one series needs and never from their number."""
    need = _bytes(jaxpr.invars[:mapped_count]) + _bytes(jaxpr.outvars) + _largest_step(jaxpr)
    if device.platform == "cpu":
        most, budget = _CPU_SERIES, _CPU_BYTES
    else:
        memory = device_memory(device)
        most = _ACCELERATOR_SERIES
        budget = memory // _SHARE_OF_MEMORY if memory else _ACCELERATOR_BYTES
    fitting = max(budget // max(need, 1), 1)
    return min(most, 1 << (fitting.bit_length() - 1))


def chunks_in_flight(devices: Any) -> int:
    """One chunk for each core of a CPU; for accelerators, one running and one on its way."""
    if devices[0].platform != "cpu":
        return 2
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max((cores or 1) // len(devices), 1)
