"""What a function can tell of the transformations around it, through JAX's public interface."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from .._pytree import is_traced
from .jaxprs import Eqn, opened

T = TypeVar("T")

_CONSTANT = np.zeros((), np.float32)


def described(x: Any) -> jax.ShapeDtypeStruct:
    """The shape and the type of an array, or of a number."""
    kind = jax.typeof(x)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def current_trace(x: Any = _CONSTANT) -> Any:
    """The trace to which an operation on x would go; None if there is none, or JAX does not say."""
    return getattr(x if is_traced(x) else jax.lax.stop_gradient(x), "_trace", None)


def _is_under_jit() -> bool:
    # Under `jax.jit` even an operation on a constant is traced. This one computes nothing.
    return is_traced(jax.lax.stop_gradient(_CONSTANT))


def is_direct(*arguments: Any) -> bool:
    """Whether a call with these arguments runs at once, and not as part of a caller's program."""
    return not (is_traced(arguments) or _is_under_jit())


def eagerly(*arguments: Any) -> contextlib.AbstractContextManager[Any]:
    """A block in which concrete arguments give concrete results, even under `jax.jit`."""
    if is_traced(arguments) or not _is_under_jit():
        return contextlib.nullcontext()
    return jax.ensure_compile_time_eval()


@custom_vmap
def any_series(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether a flag is set for any series of the batch, if there is a batch.

    Under `jax.vmap`, `lax.cond` computes both branches unless all series agree. On this flag they
    do agree, so it suits work that is harmless for the series that do not need it.
    """
    return flag


@any_series.def_vmap
def _any_of_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_series(jnp.any(flags)), False


def is_any_series(eqn: Eqn) -> bool:
    """Whether an operation of a traced program is `any_series`."""
    if eqn.primitive.name != "custom_vmap_call":
        return False
    return opened(eqn.params["call"])[0].debug_info.func_name == any_series.fun.__name__


def without_mesh() -> contextlib.AbstractContextManager[Any]:
    """A block that is free of any mesh the caller has set, for a program that has its own."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.set_mesh(None)


def automatically_sharded(function: Callable[..., T]) -> Callable[..., T]:
    """Leave a traced function's explicit mesh axes to XLA, and copy its results to all devices.

    Under `jax.vmap` along such an axis, JAX refuses to stack a mapped array with another.
    """

    @functools.wraps(function)
    def call(*args: Any) -> T:
        meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(args)]
        for mesh in jax.sharding.get_abstract_mesh(), *meshes:
            if axes := mesh.explicit_axes:
                copied = jax.NamedSharding(mesh, jax.P())
                return jax.sharding.auto_axes(function, axes=axes, out_sharding=copied)(*args)
        return function(*args)

    return call
