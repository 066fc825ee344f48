"""Run a function of one series over many."""

import functools
import logging
import math
import sys
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from .. import _running as running
from .._inputs import as_count, is_traced
from .._precision import needs_float64, widening
from .._running import batches
from . import hosts
from .arguments import Arguments, on_host, raw, read_rows, typed_like
from .program import ChunkProgram, in_callers_program, placement, signature, traced_program

_MAX_LAYOUTS_REMEMBERED = 16  # By a batched function. Tracing again is cheap.
_SECONDS_BEFORE_A_BAR = 1.0  # Unless one was asked for.
# A line is logged once the time so far has grown by this share, within these limits in seconds.
_GROWTH_BETWEEN_LINES, _SECONDS_BETWEEN_LINES = 0.25, (10.0, 300.0)

Work = Generator[int, None, None]
"""It yields the number of series in each chunk that it finishes."""


def batch(
    fn: Callable[..., Any],
    chunk_size: int | None = None,
    *,
    in_axes: int | None | Sequence[int | None] = 0,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Callable[..., Any]:
    """Like ``jax.jit(jax.vmap(fn))``, but in chunks, on every core, device and host.

    The result is ``stack([fn(x[0]), fn(x[1]), ...])``, leaf by leaf. Chunks have one size, so
    a compilation or two serve any number of series, and only the results grow with that number. A
    memory-mapped argument is read a chunk at a time. Under `jax.distributed`, every process
    passes the whole input, works on its share, and receives the whole result.

    Under `jax.jit`, `jax.grad` or another transformation, the chunks become a loop in the
    caller's program, which decides the devices.

    Args:
        fn: A pure function of one series, from pytrees to a pytree.
        chunk_size: The series that a device takes at a time. The default suits the device and
            the memory that `fn` needs.
        in_axes: For each positional argument, 0 if its leaves have a leading axis of series, or
            None if all series share it. Keyword arguments always have that axis.
        devices: The local devices to use; by default, all. The results are on the first.
        progress: Whether to draw a bar on standard error. By default one appears on a terminal,
            after a second. Unless this is False, a long run also tells the logger "jaxkf.batch"
            how far it has come, at level INFO.

    >>> run = jaxkf.batch(lambda y, power: jnp.sum(y**power), in_axes=(0, None))
    >>> run(np.arange(6.0).reshape(3, 2), 2.0).tolist()
    [1.0, 13.0, 41.0]
    """
    if not callable(fn):
        raise ValueError(f"fn must be a function of one series; got {type(fn).__name__}")
    if chunk_size is not None:
        chunk_size = as_count("chunk_size", chunk_size, least=1)
    axes = in_axes if isinstance(in_axes, tuple | list) else [in_axes]
    if any(axis not in (0, None) for axis in axes):
        raise ValueError(f"in_axes may hold only 0 and None; put the series first. Got {in_axes}")
    if devices is not None and not _are_local(devices):
        raise ValueError("devices must be one or more of jax.local_devices(), of one kind")
    run = batched(fn, chunk_size, in_axes, devices, progress)
    return widening(run, functools.partial(_needs_float64, in_axes))


def _needs_float64(in_axes: Any, call: tuple[Any, Any]) -> bool:
    """Whether any series does, since the results of all have one precision."""
    arguments = Arguments(*call, in_axes)
    mapped = {name: x for name, x, axis in arguments.named if axis is not None}
    shared = {name: x for name, x, axis in arguments.named if axis is None}
    if jax.process_count() == 1 or not running.is_direct(call):
        return needs_float64(mapped, time_axis=1) or needs_float64(shared)
    mine = hosts.share(arguments.count, jax.process_index())
    with hosts.failing_together():
        found = needs_float64(mapped, time_axis=1, rows=mine) or needs_float64(shared)
    return hosts.in_any(found)


def batched(
    fn: Callable[..., Any],
    chunk_size: int | None,
    in_axes: Any,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    **how: Any,
) -> Callable[..., Any]:
    """`batch` for checked arguments, with further keywords for `traced_program`."""
    traces = running.Cache(_MAX_LAYOUTS_REMEMBERED)

    @functools.wraps(fn, updated=())
    def run(*args: Any, **kwargs: Any) -> Any:
        arguments = Arguments(args, kwargs, in_axes)
        chosen = jax.local_devices() if devices is None else list(devices)
        if not running.is_direct(arguments.mapped, arguments.shared):
            return in_callers_program(fn, arguments, chunk_size, chosen)
        with running.without_mesh():  # The chunks have a mesh of their own.
            key = signature(arguments, chosen)
            program = traces.get(
                key, lambda: traced_program(fn, arguments, chunk_size, chosen, **how)
            )
            if is_traced(program.once, program.stages):  # It closes over a traced value.
                traces.forget(key)
                return in_callers_program(fn, arguments, chunk_size, chosen)
            results = _execute(program, arguments, progress, None if devices is None else chosen[0])
            return jax.tree.unflatten(program.tree, map(typed_like, results, program.outputs))

    return run


def _are_local(devices: Any) -> bool:
    if np.ndim(devices) != 1 or not len(devices) or not isinstance(devices[0], jax.Device):
        return False
    local = set(jax.local_devices(backend=devices[0].platform))
    return len(local.intersection(devices)) == len(devices)


def _execute(
    program: ChunkProgram, arguments: Arguments, progress: bool | None, home: Any
) -> list[Any]:
    """The raw results, on the device `home` if one is given and can hold them."""
    count, device, several_hosts = arguments.count, program.devices[0], jax.process_count() > 1
    outputs = program.stages[-1].function.program.results  # In these, keys are their numbers.
    fits = batches.can_hold(device, count * sum(x.size * x.dtype.itemsize for x in outputs))
    if count and fits and batches.is_accelerator(device) and not several_hosts:
        parts: list[Any] = []
        _follow(_on_devices(parts, program, arguments), count, progress)
        return jax.device_put(jax.block_until_ready(_joined(parts, count)), device)

    leaves, mine = list(map(on_host, arguments.mapped)), hosts.share(count, jax.process_index())
    if several_hosts:
        hosts.check_same_input(leaves, count, arguments.shared)
    results = [_aligned((count, *x.shape), x.dtype) for x in outputs]
    with hosts.failing_together() if several_hosts else nullcontext():
        _follow(_fill(results, program, leaves, arguments.shared, mine), len(mine), progress)
    if several_hosts:
        for result in results:
            hosts.exchange(result)
    return jax.device_put(results, home, may_alias=True) if fits else results


def _follow(work: Work, total: int, progress: bool | None) -> None:
    """See some work through, and tell a bar and the log how far it has come."""
    # tqdm takes None to mean that a bar is drawn only on a terminal.
    hidden = True if sys.stderr is None else None if progress is None else not progress
    delay = 0 if progress else _SECONDS_BEFORE_A_BAR
    start, done, last_line = time.monotonic(), 0, 0.0
    with tqdm(total=total, unit=" series", disable=hidden, delay=delay) as bar, closing(work):
        for count in work:
            bar.update(count)
            done, seconds = done + count, time.monotonic() - start
            wait = np.clip(_GROWTH_BETWEEN_LINES * last_line, *_SECONDS_BETWEEN_LINES)
            if progress is not False and seconds >= last_line + wait:
                last_line, left = seconds, tqdm.format_interval(seconds * (total - done) / done)
                text = f"{done:,} of {total:,} series in {tqdm.format_interval(seconds)}"
                logging.getLogger("jaxkf.batch").info("%s, and about %s to go", text, left)


def _on_devices(parts: list[Any], program: ChunkProgram, arguments: Arguments) -> Work:
    """Append each chunk's results to `parts`. Nothing that is on a device goes to the host."""
    (run, _), count, size = program.runner(arguments.shared), arguments.count, program.size

    def rows(leaf: Any, start: int) -> Any:
        if isinstance(leaf, jax.Array):
            return jax.device_put(_rows(leaf, start, size), placement(program.devices, "series"))
        return read_rows(leaf, start, min(start + size, count), size)

    for start in range(0, count, size):
        parts.append(run([rows(leaf, start) for leaf in arguments.mapped]))
        jax.block_until_ready(parts[-2:-1])  # One chunk runs while the next is on its way.
        yield min(size, count - start)


@running.jit(static_argnums=2)
def _rows(leaf: jax.Array, start: int, size: int) -> jax.Array:
    """`read_rows` on a device."""
    return raw(leaf).at[start + jnp.arange(size)].get(mode="clip")


@running.jit(static_argnums=1)
def _joined(parts: list[list[jax.Array]], count: int) -> list[jax.Array]:
    return [jnp.concatenate(leaves)[:count] for leaves in zip(*parts, strict=True)]


def _fill(
    results: list[np.ndarray], program: ChunkProgram, leaves: list[Any], shared: Any, rows: range
) -> Work:
    """Compute `rows` of the NumPy arrays in `results`, several chunks at a time."""
    if not rows:
        return
    (run, in_flight), x64 = program.runner(shared), jax.enable_x64.value

    def work(start: int) -> int:
        stop = min(start + program.size, rows.stop)
        with jax.enable_x64(x64):  # The caller's setting belongs to the caller's thread.
            chunk = run([read_rows(x, start, stop, program.size) for x in leaves])
        for result, part in zip(results, chunk, strict=True):
            result[start:stop] = np.asarray(part)[: stop - start]
        return stop - start

    pool = ThreadPoolExecutor(in_flight, "jaxkf.batch")
    pending: deque[Future[int]] = deque()
    try:
        for start in rows[:: program.size]:
            pending.append(pool.submit(work, start))
            if len(pending) > 8 * in_flight:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)
    finally:
        pool.shutdown(cancel_futures=True)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array on a 64-byte boundary, which JAX can adopt on a CPU without a copy."""
    size = math.prod(shape) * dtype.itemsize
    buffer = np.empty(size + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    return buffer[start : start + size].view(dtype).reshape(shape)
