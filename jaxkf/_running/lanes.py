"""How a kernel runs on a batch of series, one series to a lane."""

import dataclasses
import functools
from collections.abc import Callable
from itertools import compress
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array, Bool

from .inlining import inlined


@custom_vmap
def any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether a flag is set for any series, so that `lax.cond` stays a branch under `vmap`."""
    return flag


any_lane.def_vmap(lambda size, batched, flags: (any_lane(jnp.any(flags)), False))


def _in_chunks(vectorized: Callable[..., Any], width: int, lanes: Any, args: Any) -> Any:
    """Run a batch `width` lanes at a time, so that its working set stays in the cache."""
    size = len(args[lanes.index(True)])
    count = -(-size // width)
    if count <= 1:
        return inlined(vectorized, *args, batched=True)
    width = min(width, -(-size // (8 * count)) * 8)

    def chunk(start: Array) -> Any:
        def take(batched: bool, x: Array) -> Array:
            return lax.dynamic_slice_in_dim(x, start, width) if batched else x

        return inlined(vectorized, *map(take, lanes, args), batched=True)

    def store(index: Array, results: Any) -> Any:
        # The last chunk overlaps the one before it, so that no input needs padding.
        start = jnp.minimum(index * width, size - width)
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            results,
            chunk(start),
        )

    shapes = jax.eval_shape(chunk, jnp.int32(0))
    results = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), store, results)


class Kernel(Protocol):
    """A hashable function of one series, with its derivative and its tuning."""

    @property
    def width(self) -> int:
        """How many series a CPU should take at a time."""

    def __call__(self, model: Any, y: Array, gaps: bool, /) -> Any:
        """The result. Unless `gaps`, y has no NaN."""

    def shares_work(self, batched: Any) -> bool:
        """Whether series without gaps share their covariances, if these leaves of a model vary."""

    def jvp(self, model: Any, y: Array, tangents: Any, /) -> tuple[Any, Any]:
        """The result and its tangent, given a list with a tangent or None for each leaf."""


@dataclasses.dataclass(frozen=True)
class _Flattened:
    """A kernel as a function of leaves."""

    kernel: Kernel
    structure: Any = dataclasses.field(repr=False)
    gaps: bool

    def __call__(self, *leaves: Array) -> Any:
        model, y = self.structure.unflatten(leaves)
        return self.kernel(model, y, self.gaps)


_jitted = jax.jit(lambda function, *leaves: function(*leaves), static_argnums=0)


def _traced(function: _Flattened, avals: tuple[Any, ...]) -> tuple[Any, Any]:
    traced = _jitted.trace(function, *avals)  # for jit's cache, which knows of meshes and settings
    return traced.jaxpr, jax.tree.structure(traced.out_info)


def _avals(leaves: Any, lanes: tuple[bool, ...]) -> tuple[Any, ...]:
    pairs = zip(leaves, lanes, strict=True)
    return tuple(jax.ShapeDtypeStruct(x.shape[batched:], x.dtype) for x, batched in pairs)


def _vmap(function: Callable[..., Any], lanes: tuple[bool, ...]) -> Callable[..., Any]:
    return jax.vmap(function, [0 if b else None for b in lanes]) if any(lanes) else function


def call(kernel: Kernel, model: Any, y: Array) -> Any:
    """Run a kernel, leaving until compilation the choice of how to run a batch of them.

    Only then are the batch, the platform and the devices known. Nested `vmap`s become one.
    """
    leaves, structure = jax.tree.flatten((model, y))
    function, lanes = _Flattened(kernel, structure, gaps=True), (False,) * len(leaves)
    jaxpr, results = _traced(function, _avals(leaves, lanes))
    used = (True,) * results.num_leaves
    return results.unflatten(
        _call.bind(*leaves, function=function, jaxpr=jaxpr, lanes=lanes, used=used)
    )


def _run(
    *leaves: Array, function: _Flattened, jaxpr: Any, lanes: Any, used: Any, tune: bool = False
) -> Any:
    def using(jaxpr: Any, width: int) -> Any:
        lean, _ = partial_eval.dce_jaxpr(jaxpr.jaxpr, used, instantiate=True)
        vectorized = _vmap(functools.partial(jax.core.eval_jaxpr, lean, jaxpr.consts), lanes)
        if not tune:
            return vectorized(*leaves)
        if not any(lanes):
            return inlined(vectorized, *leaves, batched=False)
        return _in_chunks(vectorized, width, lanes, leaves)

    kernel = function.kernel
    if not (lanes[-1] and kernel.shares_work(function.structure.unflatten(lanes)[0])):
        return using(jaxpr, kernel.width)
    gap_free, _ = _traced(dataclasses.replace(function, gaps=False), _avals(leaves, lanes))
    return lax.cond(
        jnp.any(jnp.isnan(leaves[-1])),
        lambda: using(jaxpr, kernel.width),
        lambda: using(gap_free, max(kernel.width, 256)),
    )


def _lower(context: Any, *leaves: Any, cpu: bool, **params: Any) -> Any:
    # Slicing a batch that the compiler spreads over devices would gather it on each of them.
    spread = getattr(context.module_context.axis_context, "num_devices", 1) > 1
    # The kernel was traced without regard to how its arguments are spread over a mesh.
    avals = [jax.core.ShapedArray(x.shape, x.dtype, x.weak_type) for x in context.avals_in]
    run = mlir.lower_fun(functools.partial(_run, tune=cpu and not spread))
    return run(context.replace(avals_in=avals), *leaves, **params)


def _shapes(*leaves: Any, function: _Flattened, jaxpr: Any, lanes: Any, used: Any) -> Any:
    like, axes = leaves[lanes.index(True) if any(lanes) else 0], int(any(lanes))
    mesh = jax.sharding.get_abstract_mesh() if like.sharding.mesh.empty else like.sharding.mesh
    varying = frozenset().union(*(x.manual_axis_type.varying for x in leaves))
    return [
        jax.core.ShapedArray(
            (*like.shape[:axes], *x.shape),
            x.dtype,
            sharding=jax.NamedSharding(mesh, jax.P(*like.sharding.spec[:axes])),
            manual_axis_type=jax.sharding.ManualAxisType(varying=varying),
        )
        for x in compress(jaxpr.out_avals, used)
    ]


def _batch(leaves: Any, axes: Any, *, lanes: Any, **params: Any) -> Any:
    leaves = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(leaves, axes, strict=True)]
    more = tuple(axis is not None for axis in axes)
    if not any(lanes):
        results = _call.bind(*leaves, lanes=more, **params)
        return results, [0] * len(results)
    first = lanes.index(True)
    sizes = len(leaves[more.index(True)]), leaves[first].shape[more[first]]

    def merge(x: Array, outer: bool, inner: bool) -> Array:
        if not (outer or inner):
            return x
        x = x if outer else x[None]
        x = x if inner else x[:, None]
        return jnp.broadcast_to(x, (*sizes, *x.shape[2:])).reshape(
            sizes[0] * sizes[1], *x.shape[2:]
        )

    either = tuple(map(max, more, lanes))
    results = _call.bind(*map(merge, leaves, more, lanes), lanes=either, **params)
    return [x.reshape(*sizes, *x.shape[1:]) for x in results], [0] * len(results)


def _jvp(
    leaves: Any, tangents: Any, *, function: _Flattened, jaxpr: Any, lanes: Any, used: Any
) -> Any:
    tangents = [None if isinstance(t, ad.Zero) else t for t in tangents]

    def one(*both: Any) -> Any:
        model, y = function.structure.unflatten(both[: len(leaves)])
        pair = function.kernel.jvp(model, y, list(both[len(leaves) :]))
        return [list(compress(jax.tree.leaves(tree), used)) for tree in pair]

    return _vmap(one, lanes * 2)(*leaves, *tangents)


def _prune(needed: list[bool], *more: Any) -> Any:
    """Stop computing the results that nobody reads."""
    equation = more[-1]  # JAX 0.12 passes another argument before it
    if not any(needed):
        return [False] * len(equation.invars), None
    remaining = iter(needed)
    used = tuple(before and next(remaining) for before in equation.params["used"])
    outvars, params = list(compress(equation.outvars, needed)), {**equation.params, "used": used}
    return [True] * len(equation.invars), equation.replace(outvars=outvars, params=params)


_call = Primitive("kernel")
_call.multiple_results = True
_call.def_impl(_run)
_call.def_abstract_eval(_shapes)
ad.primitive_jvps[_call] = _jvp
batching.primitive_batchers[_call] = _batch
partial_eval.dce_rules[_call] = _prune
mlir.register_lowering(_call, functools.partial(_lower, cpu=False))
mlir.register_lowering(_call, functools.partial(_lower, cpu=True), platform="cpu")
