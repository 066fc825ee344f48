"""The compiled program that serves every chunk, and its counterpart under a trace."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .. import _running as running
from .._running import batches
from .._switches import forced
from .arguments import Arguments, is_key, rebuild


def raw(leaf: Any) -> Any:
    """Random keys as their numbers, which NumPy can hold."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def typed_like(leaf: Any, like: Any) -> Any:
    """Undo `raw`."""
    return jax.random.wrap_key_data(leaf, dtype=like.dtype) if is_key(like) else leaf


class Executable(NamedTuple):
    """``run(values, arguments)`` gives the results for one chunk."""

    run: Any
    blocks_threads: bool  # If so, it must not run beside itself.


@dataclasses.dataclass(frozen=True)
class ChunkProgram:
    """A function of one series, traced for one layout of arguments and sized for the devices.

    Attributes:
        executable: compiles it, unless an equal one has been.
        values: the arrays and numbers that it closes over.
        tree, outputs: the structure of its result, and the shapes of the leaves.
        raw_outputs: the same, with random keys as their numbers.
        chunk_size: the series that each device takes at a time.
    """

    executable: Callable[[], Executable]
    values: tuple[Any, ...]
    tree: Any
    outputs: list[jax.ShapeDtypeStruct]
    raw_outputs: list[jax.ShapeDtypeStruct]
    chunk_size: int
    devices: Sequence[Any]

    @property
    def size(self) -> int:
        """The series in a chunk, over all the devices."""
        return self.chunk_size * len(self.devices)


def placement(devices: Sequence[Any], *axes: str) -> NamedSharding:
    """Spread over some devices along "series", or copied to each."""
    return NamedSharding(Mesh(np.array(devices), ("series",)), PartitionSpec(*axes))


def traced_program(
    fn: Callable[..., Any],
    arguments: Arguments,
    chunk_size: int | None,
    devices: Sequence[Any],
    effort: running.Effort | None = None,
) -> ChunkProgram:
    """Trace a function as it is now."""
    inputs = arguments.one_series()
    effort = effort or (running.Effort() if chunk_size else _usual_effort(arguments, devices))
    described: list[Any] = []

    def one_series(*leaves: Any) -> list[Any]:
        mapped = map(typed_like, leaves, inputs)
        args, kwargs = rebuild(arguments.layout, mapped, leaves[len(inputs) :])
        results, tree = jax.tree.flatten(fn(*args, **kwargs))
        described[:] = tree, list(map(running.described, results))
        return [raw(jnp.asarray(x)) for x in results]

    examples = [jax.eval_shape(raw, x) if is_key(x) else x for x in inputs]
    function = running.traced(one_series, *examples, *map(running.described, arguments.shared))
    program = function.program
    most = batches.most_series(arguments.count, devices, effort.brief)
    width = chunk_size or batches.default_size(program, examples, most, devices)

    def executable() -> Executable:
        how = len(inputs), width, tuple(devices), effort
        return running.kept((program, how, jax.enable_x64.value), lambda: _compile(program, *how))

    tree, outputs = described
    return ChunkProgram(executable, function.values, tree, outputs, program.results, width, devices)


def _usual_effort(arguments: Arguments, devices: Sequence[Any]) -> running.Effort:
    if batches.is_accelerator(devices[0]):
        return running.Effort()
    given = *arguments.one_series(), *map(running.described, arguments.shared)
    return running.for_batch(arguments.count, numbers=sum(math.prod(x.shape) for x in given))


def _compile(
    program: running.Program,
    mapped: int,
    width: int,
    devices: Sequence[Any],
    effort: running.Effort,
) -> Executable:
    """Compile a program for chunks. Only its first `mapped` arguments have an axis of series."""
    axes = [0 if i < mapped else None for i in range(len(program.arguments))]

    def chunk(values: Any, arguments: list[Any]) -> list[Any]:
        return jax.vmap(running.Function(values, program), tuple(axes), axis_size=width)(*arguments)

    spread, copied = placement(devices, "series"), placement(devices)
    given = [copied if axis is None else spread for axis in axes]
    if len(devices) > 1:
        # Each device runs its own loops, so none asks the others whether they have finished.
        in_specs = copied.spec, [x.spec for x in given]
        chunk = jax.shard_map(
            chunk, mesh=spread.mesh, in_specs=in_specs, out_specs=spread.spec, check_vma=False
        )
    shapes = [
        x if axis is None else jax.ShapeDtypeStruct((width * len(devices), *x.shape), x.dtype)
        for x, axis in zip(program.arguments, axes, strict=True)
    ]
    jitted = jax.jit(chunk, in_shardings=(copied, given), out_shardings=spread)
    with running.with_effort(effort):
        lowered = jitted.lower(program.values, shapes)
    if batches.is_accelerator(devices[0]):
        return Executable(lowered.compile(), blocks_threads=False)
    compiled = lowered.compile(running.xla_options(effort, (program.values, shapes)))
    return Executable(compiled, batches.blocks_threads(compiled.as_text() or ""))


def in_callers_program(
    fn: Callable[..., Any], arguments: Arguments, chunk_size: int | None, devices: Sequence[Any]
) -> Any:
    """All the series, as a loop over chunks inside the caller's own program."""

    def one_series(mapped: Any, shared: Any) -> Any:
        args, kwargs = rebuild(arguments.layout, mapped, shared)
        return fn(*args, **kwargs)

    count, inputs = arguments.count, arguments.one_series()
    function = running.traced(one_series, inputs, [*map(running.described, arguments.shared)])
    most = batches.most_series(count, devices)
    size = chunk_size or batches.default_size(function.program, inputs, most, devices)
    mapped = tuple(jnp.asarray(x) for x in arguments.mapped)

    def vectorised(mapped: Any) -> Any:
        return jax.vmap(running.evaluated, (None, 0, None))(function, mapped, arguments.shared)

    # Series that the caller has spread over a mesh stay where they are.
    if any(jax.typeof(x).sharding.spec[0] for x in mapped):
        return vectorised(mapped)
    return running.in_chunks(vectorised, mapped, size, checkpoint=True)


def signature(arguments: Arguments, devices: Sequence[Any]) -> Any:
    """All that a program depends on. The number of series counts only roughly."""
    shared = tuple(map(running.described, arguments.shared))
    most = batches.most_series(arguments.count, devices, _usual_effort(arguments, devices).brief)
    return arguments.layout, arguments.one_series(), shared, most, jax.enable_x64.value, forced()
