"""How the kernels of regression run on a batch of series."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from .. import _linalg as la
from .. import _running as running


def in_cache(function: Callable[..., Any], rows: int | None, *arguments: Any) -> Any:
    """Call a function whose result has no derivative; on a CPU, a few series at a time.

    It works on so many `rows` of a series at once, or else on triangles alone.
    """
    return running.call(_Kernel(function, rows), *lax.stop_gradient(arguments))


def series_last(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Let `jax.vmap` append its axis to a kernel's arrays, where it fills the vector units."""
    mappable = custom_vmap(kernel)

    @mappable.def_vmap
    def mapped(size: int, batched: list[bool], *arrays: Array) -> Any:
        def last(x: Array, has_axis: bool) -> Array:
            return jnp.moveaxis(x if has_axis else jnp.broadcast_to(x, (size, *x.shape)), 0, -1)

        results = mappable(*map(last, arrays, batched))
        results = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), results)
        return results, jax.tree.map(lambda _: True, results)

    return functools.wraps(kernel)(functools.partial(in_cache, mappable, None))


@dataclasses.dataclass(frozen=True)
class _Kernel:
    """A `running.Kernel` with only one plan."""

    function: Callable[..., Any]
    rows: int | None

    def choose(
        self, setting: running.Setting, *arguments: Any
    ) -> tuple[running.Plan, running.Layout]:
        return running.Plan(), running.for_regression(setting, self.rows)

    def planned(self, plan: running.Plan, *arguments: Any) -> Any:
        return self.plain(*arguments)

    @la.full_precision
    def plain(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def special_case(self, setting: running.Setting, *batched: Any) -> None:
        return None

    def jvp(self, arguments: Any, tangents: Any) -> tuple[Any, Any]:
        raise NotImplementedError("`in_cache` stops every derivative before it gets here")
