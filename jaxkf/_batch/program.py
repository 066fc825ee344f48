"""The one compiled program that serves every chunk, and its counterpart under a trace."""

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .arguments import Arguments, is_key, rebuild
from .sizing import chunks_in_flight, default_chunk_size


def _raw(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def typed_like(raw: Any, like: Any) -> Any:
    """Undo the unwrapping of random keys, which NumPy cannot hold."""
    return jax.random.wrap_key_data(raw, dtype=like.dtype) if is_key(like) else raw


class Program:
    """A function of one series, traced for one layout of arguments and sized for the devices.

    A `hasty` one compiles in a third of the time on a CPU, and runs five times slower.
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        arguments: Arguments,
        chunk_size: int | None,
        devices: Sequence[Any],
        hasty: bool = False,
    ) -> None:
        layout = arguments.layout

        def one_series(mapped: Any, shared: Any) -> Any:
            args, kwargs = rebuild(layout, mapped, shared)
            return fn(*args, **kwargs)

        self.devices, self.hasty = devices, hasty
        self.inputs = arguments.one_series()
        self.shared = [_described(leaf) for leaf in arguments.shared]
        self.one_series = jax.jit(one_series)
        traced = self.one_series.trace(self.inputs, self.shared)
        self.outputs, self.tree = jax.tree.flatten(traced.out_info)
        self.raw_outputs = [jax.eval_shape(_raw, x) if is_key(x) else x for x in self.outputs]
        self.chunk_size = chunk_size or default_chunk_size(
            traced.jaxpr.jaxpr, len(self.inputs), devices[0]
        )
        self.size = self.chunk_size * len(devices)

    def _vectorised(self, mapped: Any, shared: Any) -> Any:
        return jax.vmap(self.one_series, (0, None))(tuple(mapped), shared)

    def placement(self, *axes: str) -> NamedSharding:
        """Spread over the devices along "series", or copied to each."""
        return NamedSharding(Mesh(np.array(self.devices), ("series",)), PartitionSpec(*axes))

    @functools.cached_property
    def compiled(self) -> Any:
        """From raw leaves for `size` series, and the shared ones, to raw results."""

        def chunk(mapped: Any, shared: Any) -> list[Any]:
            results = self._vectorised(map(typed_like, mapped, self.inputs), shared)
            return [_raw(leaf) for leaf in jax.tree.leaves(results)]

        spread, copied = self.placement("series"), self.placement()
        if len(self.devices) > 1:
            # Each device runs its own loops, so none asks the others whether they have finished.
            specs: Any = {"in_specs": (spread.spec, copied.spec), "out_specs": spread.spec}
            chunk = jax.shard_map(chunk, mesh=spread.mesh, check_vma=False, **specs)
        raw = (jax.eval_shape(_raw, x) if is_key(x) else x for x in self.inputs)
        mapped = [jax.ShapeDtypeStruct((self.size, *x.shape), x.dtype) for x in raw]
        program = jax.jit(chunk, in_shardings=(spread, copied), out_shardings=spread)
        lowered = program.lower(mapped, self.shared)
        if self.devices[0].platform == "cpu":
            options: dict[str, Any] = {"xla_backend_optimization_level": 0} if self.hasty else {}
            if jax.__version_info__ < (0, 12):
                # XLA's older code generator compiles a fit a third sooner, and it runs as fast.
                options["xla_cpu_use_fusion_emitters"] = False
            with suppress(jax.errors.JaxRuntimeError):  # in a release that lacks an option
                return lowered.compile(options)
        return lowered.compile()

    @functools.cached_property
    def in_flight(self) -> int:
        """The number of chunks that may run at once."""
        # On a CPU, an FFT or (in older JAX) a batched LAPACK call blocks a thread of XLA's pool
        # until other threads of that pool have done its parts. Several at once can block them all.
        blocking = [" fft(", *(["lapack_"] if jax.__version_info__ < (0, 12) else [])]
        text = self.compiled.as_text() if self.devices[0].platform == "cpu" else ""
        return 1 if any(call in text for call in blocking) else chunks_in_flight(self.devices)

    def traced(self, arguments: Arguments) -> Any:
        """All the series, as a loop over chunks inside the caller's own program."""
        count, mapped = arguments.count, [jnp.asarray(leaf) for leaf in arguments.mapped]
        if count <= self.chunk_size:
            return self._vectorised(mapped, arguments.shared)
        chunks = -(-count // self.chunk_size)
        rows = jnp.arange(chunks * -(-count // chunks)).reshape(chunks, -1)
        stacked = [leaf[jnp.minimum(rows, count - 1)] for leaf in mapped]
        # Recomputing a chunk on the way back keeps the memory of a gradient bounded too.
        step = jax.checkpoint(lambda x: self._vectorised(x, arguments.shared), prevent_cse=False)
        results = jax.lax.map(step, stacked)
        return jax.tree.map(lambda x: x.reshape(rows.size, *x.shape[2:])[:count], results)


def _described(leaf: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def signature(arguments: Arguments) -> Any:
    """All that a program depends on. The number of series is no part of it."""
    shared = tuple(map(_described, arguments.shared))
    return arguments.layout, arguments.one_series(), shared, jax.enable_x64.value
