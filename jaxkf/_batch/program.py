"""The compiled program that serves every chunk, and its counterpart under a trace."""

import functools
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .. import _running as running
from .._running import chunks
from .arguments import Arguments, is_key, rebuild
from .pieces import Piece, split


def raw(leaf: Any) -> Any:
    """Random keys as their numbers, which NumPy can hold."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def typed_like(leaf: Any, like: Any) -> Any:
    """Undo `raw`."""
    return jax.random.wrap_key_data(leaf, dtype=like.dtype) if is_key(like) else leaf


class Stage(NamedTuple):
    """A compiled piece: ``compiled(arrays, values)`` for the values at `inputs`."""

    compiled: Any
    blocks: bool
    """Whether it must not run beside itself."""
    arrays: tuple[Any, ...]
    inputs: tuple[int, ...]


class Program:
    """A function of one series, traced for one layout of arguments and sized for the devices.

    One that `pads` shares most of its code with those for nearby lengths.
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        arguments: Arguments,
        chunk_size: int | None,
        devices: Sequence[Any],
        effort: running.Effort | None = None,
        pads: bool = True,
    ) -> None:
        inputs, pads = arguments.one_series(), pads and is_small(arguments)
        lengths: set[int] = set()

        def one_series(*leaves: Any) -> list[Any]:
            mapped = map(typed_like, leaves, inputs)
            args, kwargs = rebuild(arguments.layout, mapped, leaves[len(inputs) :])
            with running.padding_this_trace(lengths) if pads else nullcontext():
                results, self.tree = jax.tree.flatten(fn(*args, **kwargs))
            self.outputs = list(map(_described, results))
            return [raw(jnp.asarray(x)) for x in results]

        examples = [jax.eval_shape(raw, x) if is_key(x) else x for x in inputs]
        function = running.traced(one_series, *examples, *map(_described, arguments.shared))
        closed = function.program.closed
        self.devices, self.effort = devices, effort or running.Effort()
        self.raw_outputs = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in closed.out_avals]
        self.pieces = split(function, len(inputs), lengths)
        self.arrays = () if self.pieces[0].function is function else function.arrays
        self.chunk_size = chunk_size or chunks.default_size(
            closed.jaxpr, examples, arguments.count, devices
        )
        self.size = self.chunk_size * len(devices)

    def placement(self, *axes: str) -> NamedSharding:
        """Spread over the devices along "series", or copied to each."""
        return NamedSharding(Mesh(np.array(self.devices), ("series",)), PartitionSpec(*axes))

    def stages(self) -> list[Stage]:
        """The pieces, each compiled unless an equal one has been."""
        how = self.size, tuple(self.devices), self.effort, jax.enable_x64.value
        stages = []
        for piece in self.pieces:
            key = piece.function.program, piece.axes, how
            compiled, blocks = running.kept(key, functools.partial(self._compile, piece))
            stages.append(Stage(compiled, blocks, piece.function.arrays, piece.inputs))
        return stages

    def _compile(self, piece: Piece) -> tuple[Any, bool]:
        program, (in_axes, out_axes), width = piece.function.program, piece.axes, self.chunk_size

        def chunk(arrays: Any, values: list[Any]) -> list[Any]:
            function = running.Function(arrays, program)
            each = jax.vmap(lambda xs: function(*xs), ([*in_axes],), [*out_axes], axis_size=width)
            return each(values)

        spread, copied = self.placement("series"), self.placement()
        given, made = ([copied if a is None else spread for a in axes] for axes in piece.axes)
        if len(self.devices) > 1:
            # Each device runs its own loops, so none asks the others whether they have finished.
            specs = jax.tree.map(lambda x: x.spec, {"in_specs": (copied, given), "out_specs": made})
            chunk = jax.shard_map(chunk, mesh=spread.mesh, check_vma=False, **specs)
        values = [
            jax.ShapeDtypeStruct(x.shape if axis is None else (self.size, *x.shape), x.dtype)
            for x, axis in zip(program.arguments, in_axes, strict=True)
        ]
        jitted = jax.jit(chunk, in_shardings=(copied, given), out_shardings=made)
        with running.with_effort(self.effort):
            lowered = jitted.lower(tuple(map(_described, piece.function.arrays)), values)
        if self.devices[0].platform != "cpu":
            return lowered.compile(), False
        compiled = None
        with suppress(jax.errors.JaxRuntimeError):  # in a release that lacks an option
            compiled = lowered.compile(running.cpu_options(self.effort))
        compiled = compiled or lowered.compile()
        return compiled, chunks.blocks_threads(compiled.as_text() or "")


def in_callers_program(
    fn: Callable[..., Any], arguments: Arguments, chunk_size: int | None, devices: Sequence[Any]
) -> Any:
    """All the series, as a loop over chunks inside the caller's own program."""

    def one_series(mapped: Any, shared: Any) -> Any:
        args, kwargs = rebuild(arguments.layout, mapped, shared)
        return fn(*args, **kwargs)

    count, inputs = arguments.count, arguments.one_series()
    function = running.traced(one_series, inputs, [*map(_described, arguments.shared)])
    jaxpr, mapped = function.program.closed.jaxpr, [jnp.asarray(x) for x in arguments.mapped]
    size = chunk_size or chunks.default_size(jaxpr, inputs, count, devices)

    def vectorised(mapped: Any) -> Any:
        each = jax.vmap(running.evaluated, (None, 0, None))
        return each(function, tuple(mapped), arguments.shared)

    # Series that the caller has spread over a mesh stay where they are.
    if count <= size or any(jax.typeof(x).sharding.spec[0] for x in mapped):
        return vectorised(mapped)
    turns = -(-count // size)
    rows = jnp.arange(turns * -(-count // turns)).reshape(turns, -1)
    stacked = [leaf[jnp.minimum(rows, count - 1)] for leaf in mapped]
    # Recomputing a chunk on the way back keeps the memory of a gradient bounded too.
    results = jax.lax.map(jax.checkpoint(vectorised, prevent_cse=False), stacked)
    return jax.tree.map(lambda x: x.reshape(rows.size, *x.shape[2:])[:count], results)


def _described(leaf: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def is_small(arguments: Arguments) -> bool:
    """Whether a job is so small that padding it costs less than compiling for its length."""
    return sum(np.prod(x.shape) for x in arguments.mapped) <= chunks.MOST_PADDED


def signature(arguments: Arguments, devices: Sequence[Any]) -> Any:
    """All that a program depends on. The number of series counts only roughly."""
    shared, most = (
        tuple(map(_described, arguments.shared)),
        chunks.most_series(arguments.count, devices),
    )
    return arguments.layout, arguments.one_series(), shared, most, jax.enable_x64.value
