"""A whole pass over a series as one primitive, so that how to run it is chosen last.

Only when a program is lowered are its batch, its platform and its devices known.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from itertools import compress
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import ad, mlir, partial_eval
from jaxtyping import Array

from .._linalg.identities import on_batches
from .choices import Setting, current_effort, forced_platform
from .plan import Plan
from .programs import jit
from .vectorize import Layout, vectorized


class Kernel(Protocol):
    """A hashable function of one series.

    One that knows best how to run a batch also has ``together(setting, batched, *args)``.
    """

    def choose(self, setting: Setting, /, *args: Any) -> tuple[Plan, Layout]:
        """How to run, for arguments of these shapes."""

    def __call__(self, plan: Plan, /, *args: Any) -> Any:
        """The result, which need not be differentiable."""

    def plain(self, *args: Any) -> Any:
        """The same result from ordinary operations, which JAX can transform in any way."""

    def jvp(self, args: Any, tangents: Any, /) -> tuple[Any, Any]:
        """The result and its tangent. `tangents` is like `args`, with None for zero."""

    def shortcut(self, *batched: Any) -> "Shortcut | None":
        """A special case that saves much work, given which leaves differ by series."""


class Shortcut(NamedTuple):
    """A kernel that gives the same results for any batch of arguments that `applies` accepts."""

    applies: Callable[..., Array]
    kernel: Kernel


@dataclasses.dataclass(frozen=True)
class _Call:
    """A kernel as a function of leaves, with the settings that it was called under."""

    kernel: Kernel
    structure: Any = dataclasses.field(repr=False)
    shapes: tuple[Any, ...] = dataclasses.field(repr=False)
    x64: bool
    platform: str | None

    def traced(self, setting: Setting) -> tuple[Any, Layout]:
        plan, layout = self.kernel.choose(setting, *self.structure.unflatten(self.shapes))
        return _planned.trace(self.kernel, plan, self.structure.unflatten(self.shapes)), layout


@jit(static_argnums=(0, 1))
def _planned(kernel: Kernel, plan: Plan, args: Any) -> Any:
    return kernel(plan, *args)


def call(kernel: Kernel, *args: Any) -> Any:
    """Run a kernel on one series. Under `jax.vmap`, nested or not, it runs on one batch."""
    leaves, structure = jax.tree.flatten(args)
    leaves = list(map(jnp.asarray, leaves))
    shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
    own = _Call(kernel, structure, shapes, jax.enable_x64.value, forced_platform())
    traced, _ = own.traced(Setting(own.platform or "cpu"))
    if traced.jaxpr.effects:  # which only JAX's own loops know how to order
        return kernel.plain(*args)
    tree: Any = jax.tree.structure(traced.out_info)
    results = tuple((x.shape, x.dtype) for x in jax.tree.leaves(traced.out_info))
    flags = {"batched": (False,) * len(leaves), "used": (True,) * len(results)}
    return tree.unflatten(_kernel.bind(*leaves, call=own, results=results, **flags))


def _run(
    setting: Setting, *leaves: Array, call: _Call, results: Any, batched: Any, used: Any
) -> Any:
    size = leaves[batched.index(True)].shape[0] if any(batched) else 1
    setting = setting._replace(series=size if isinstance(size, int) else None)
    if any(batched) and (together := getattr(call.kernel, "together", None)):
        flags, args = map(call.structure.unflatten, (batched, leaves))
        return list(compress(jax.tree.leaves(together(setting, flags, *args)), used))

    def using(kernel: Kernel, shared: bool = False) -> list[Array]:
        own = dataclasses.replace(call, kernel=kernel)
        traced, layout = own.traced(setting._replace(shared=shared))
        lean, _ = partial_eval.dce_jaxpr(traced.jaxpr.jaxpr, used, instantiate=True)
        run = functools.partial(vectorized, ClosedJaxpr(lean, traced.jaxpr.consts), layout, batched)
        return _in_chunks(run, layout.width, batched, leaves)

    with jax.enable_x64(call.x64):
        shortcut = setting.is_large and call.kernel.shortcut(*call.structure.unflatten(batched))
        if not shortcut:
            return using(call.kernel)
        applies = shortcut.applies(*call.structure.unflatten(leaves))
        return lax.cond(applies, lambda: using(shortcut.kernel, True), lambda: using(call.kernel))


def _in_chunks(run: Callable[..., Any], width: int | None, batched: Any, args: Any) -> Any:
    """Run a batch `width` series at a time, so that its working set stays in the cache."""
    if width is None or not any(batched) or (size := len(args[batched.index(True)])) <= width:
        return run(*args)
    count = -(-size // width)
    width = min(width, -(-size // (8 * count)) * 8)

    def chunk(_: None, start: Array) -> tuple[None, Any]:
        def take(flag: bool, x: Array) -> Array:
            return lax.dynamic_slice_in_dim(x, start, width) if flag else x

        return None, run(*map(take, batched, args))

    # The last chunk overlaps the one before it, so that no input needs padding.
    starts = jnp.minimum(jnp.arange(count, dtype=jnp.int32) * width, size - width)

    def joined(x: Array) -> Array:
        rows, overlap = x.reshape(count * width, *x.shape[2:]), count * width - size
        return (
            jnp.concatenate([rows[:-width], rows[len(rows) - width + overlap :]])
            if overlap
            else rows
        )

    return list(map(joined, lax.scan(chunk, None, starts)[1]))


def _devices(axes: Any) -> int:
    """Those that the compiler may spread a program over, which `shard_map` has not shared out."""
    if hasattr(axes, "manual_axes"):
        return math.prod(n for name, n in axes.mesh.shape.items() if name not in axes.manual_axes)
    return getattr(axes, "num_devices", 1)


def _lower(context: Any, *leaves: Any, platform: str, **params: Any) -> Any:
    spread = _devices(context.module_context.axis_context) > 1
    # The kernel was traced without regard to how its arguments are spread over a mesh.
    avals = [jax.core.ShapedArray(x.shape, x.dtype, x.weak_type) for x in context.avals_in]
    platform = params["call"].platform or platform
    exported = getattr(context.module_context.lowering_parameters, "for_export", False)
    setting = Setting(platform, spread=spread, exported=exported, effort=current_effort())
    run = functools.partial(_run, setting)
    with jax.enable_x64(params["call"].x64):
        return mlir.lower_fun(run)(context.replace(avals_in=avals), *leaves, **params)


def _shapes(*leaves: Any, call: _Call, results: Any, batched: Any, used: Any) -> Any:
    like, axes = leaves[batched.index(True) if any(batched) else 0], int(any(batched))
    mesh = jax.sharding.get_abstract_mesh() if like.sharding.mesh.empty else like.sharding.mesh
    varying = frozenset().union(*(x.manual_axis_type.varying for x in leaves))
    return [
        jax.core.ShapedArray(
            (*like.shape[:axes], *shape),
            dtype,
            sharding=jax.NamedSharding(mesh, jax.P(*like.sharding.spec[:axes])),
            manual_axis_type=jax.sharding.ManualAxisType(varying=varying),
        )
        for shape, dtype in compress(results, used)
    ]


def _batch(leaves: Any, axes: Any, *, batched: Any, **params: Any) -> Any:
    leaves = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(leaves, axes, strict=True)]
    more = tuple(axis is not None for axis in axes)
    if not any(batched):
        results = _kernel.bind(*leaves, batched=more, **params)
        return results, [0] * len(results)
    first = batched.index(True)
    sizes = leaves[more.index(True)].shape[0], leaves[first].shape[more[first]]

    def merge(x: Array, outer: bool, inner: bool) -> Array:
        if not (outer or inner):
            return x
        x = x if outer else x[None]
        x = x if inner else x[:, None]
        x = jnp.broadcast_to(x, (*sizes, *x.shape[2:]))
        return x.reshape(sizes[0] * sizes[1], *x.shape[2:])

    either = tuple(map(max, more, batched))
    with jax.enable_x64(params["call"].x64):
        results = _kernel.bind(*map(merge, leaves, more, batched), batched=either, **params)
    return [x.reshape(*sizes, *x.shape[1:]) for x in results], [0] * len(results)


def _jvp(leaves: Any, tangents: Any, *, call: _Call, results: Any, batched: Any, used: Any) -> Any:
    def one(leaves: Any, tangents: Any) -> Any:
        pair = call.kernel.jvp(*map(call.structure.unflatten, (leaves, tangents)))
        return [list(compress(jax.tree.leaves(tree), used)) for tree in pair]

    axes = [0 if flag else None for flag in batched]
    tangents = [None if isinstance(t, ad.Zero) or t.dtype == jax.float0 else t for t in tangents]
    with jax.enable_x64(call.x64):
        return (jax.vmap(one, (axes, axes)) if any(batched) else one)(list(leaves), tangents)


def _prune(needed: list[bool], *more: Any) -> Any:
    """Stop computing the results that nobody reads."""
    equation = more[-1]  # JAX 0.12 passes another argument before it
    if not any(needed):
        return [False] * len(equation.invars), None
    remaining = iter(needed)
    used = tuple(before and next(remaining) for before in equation.params["used"])
    outvars, params = list(compress(equation.outvars, needed)), {**equation.params, "used": used}
    return [True] * len(equation.invars), equation.replace(outvars=outvars, params=params)


@jit(static_argnums=0)
def _eagerly(params: Any, *leaves: Array) -> Any:
    return _kernel.bind(*leaves, **dict(params))


def _evaluate(*leaves: Array, **params: Any) -> Any:
    with jax.disable_jit(False):
        return _eagerly(tuple(params.items()), *leaves)


_kernel = Primitive("kernel")
_kernel.multiple_results = True
_kernel.def_impl(_evaluate)
_kernel.def_abstract_eval(_shapes)
ad.primitive_jvps[_kernel] = _jvp
on_batches(_kernel, _batch)
partial_eval.dce_rules[_kernel] = _prune
mlir.register_lowering(_kernel, functools.partial(_lower, platform="accelerator"))
mlir.register_lowering(_kernel, functools.partial(_lower, platform="cpu"), platform="cpu")
