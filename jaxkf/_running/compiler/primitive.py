"""A whole pass over a series as one primitive, so that how to run it is chosen last.

Only when a program is lowered are its batch, its platform and its devices known. Until then
`jax.vmap` only adds an axis to the primitive, and `jax.grad` asks the kernel for its own rule.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._switches import Forced, choice, forced, forcing, give_up_compiler
from ..jaxprs import opened
from ..lengths import in_chunks
from ..plan import Kernel, Layout, Plan, Setting, SpecialCase
from ..programs import current_effort, jit
from ..tangents import nonzero
from . import internals
from .vectorize import vectorized

Flags = tuple[bool, ...]
Shapes = tuple[jax.ShapeDtypeStruct, ...]

# Chunks are made of whole vectors.
_SERIES_PER_VECTOR = 8


@dataclasses.dataclass(frozen=True)
class _Call:
    """A kernel as a function of leaves. It is the one parameter of the primitive."""

    kernel: Kernel
    structure: Any = dataclasses.field(repr=False)  # That of the kernel's arguments.
    shapes: Shapes = dataclasses.field(repr=False)  # Those of their leaves, for one series.
    x64: bool
    forced: Forced
    results: Shapes = dataclasses.field(repr=False, default=())
    used: Flags = ()  # For each of the results, whether anything reads it.
    axes: tuple[Flags, ...] = ()  # For each `jax.vmap`, outermost first, the leaves that it maps.

    @contextlib.contextmanager
    def settings(self) -> Iterator[None]:
        """The settings of the call, which may have ended by the time that a rule is applied."""
        with jax.enable_x64(self.x64), forcing(**dict(self.forced)):
            yield

    def traced(self, setting: Setting, case: SpecialCase | None = None) -> tuple[Any, Layout]:
        """The program of one series under the plan for a setting, and the layout for a batch."""
        args = self.structure.unflatten(self.shapes)
        if case is not None:
            args = case.simplified(*args)
            setting = setting._replace(shared_covariances=case.shared_covariances)
        plan, layout = self.kernel.choose(setting, *args)
        return _planned.trace(self.kernel, plan, args), layout

    def mapped(self, function: Callable[..., Any], arguments: int = 1) -> Callable[..., Any]:
        """A function of one or two lists of one series' leaves, under each of the maps."""
        for flags in reversed(self.axes):
            function = jax.vmap(function, ([0 if flag else None for flag in flags],) * arguments)
        return function


@jit(static_argnums=(0, 1))
def _planned(kernel: Kernel, plan: Plan, args: Any) -> Any:
    return kernel.planned(plan, *args)


def call(kernel: Kernel, *args: Any) -> Any:
    """Run a kernel on one series; or under `jax.vmap`, nested or not, on one batch."""
    leaves, structure = jax.tree.flatten(args)
    leaves = list(map(jnp.asarray, leaves))
    shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
    own = _Call(kernel, structure, shapes, jax.enable_x64.value, forced())
    traced, _ = own.traced(Setting(_platform("cpu")))
    if opened(traced.jaxpr)[0].effects:  # Only JAX's own loops know how to order these.
        return kernel.plain(*args)
    outputs, tree = jax.tree.flatten(traced.out_info)
    results = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in outputs)
    own = dataclasses.replace(own, results=results, used=(True,) * len(results))
    return jax.tree.unflatten(tree, _kernel.bind(*leaves, call=own))


def _platform(actual: str) -> Any:
    return "accelerator" if choice("accelerator", actual != "cpu") else "cpu"


def _batch_axes(leaves: Sequence[Any], call: _Call) -> list[tuple[Any, int]]:
    """For each map, a leaf that has its axis, and which of that leaf's axes it is."""
    firsts = [flags.index(True) for flags in call.axes]
    return [
        (leaves[i], sum(flags[i] for flags in call.axes[:level])) for level, i in enumerate(firsts)
    ]


# Lowering.


def _lower(context: Any, *leaves: Any, call: _Call, platform: str) -> Any:
    # The kernel was traced without regard to how its arguments are spread over a mesh.
    inputs, outputs = (
        [internals.ShapedArray(x.shape, x.dtype, x.weak_type) for x in avals]
        for avals in (context.avals_in, context.avals_out)
    )
    bare = context.replace(avals_in=inputs, avals_out=outputs)

    def plain(leaves: list[Array]) -> list[Array]:
        result = call.kernel.plain(*call.structure.unflatten(leaves))
        return list(compress(jax.tree.leaves(result), call.used))

    with call.settings():
        try:
            setting = Setting(
                platform=_platform(platform),
                sharded=_devices(context.module_context.axis_context) > 1,
                exported=context.module_context.lowering_parameters.for_export,
                effort=current_effort.get(),
            )
            run = functools.partial(_run_as_one_batch, call, setting)
            return internals.lower_fun(run)(bare, *leaves)
        except Exception as error:
            # The kernel has been traced once already, so the fault is not the user's.
            give_up_compiler(error)
            return internals.lower_fun(lambda *xs: call.mapped(plain)(list(xs)))(bare, *leaves)


def _devices(axes: Any) -> int:
    """How many devices XLA may spread a program over, beside those that `shard_map` has taken."""
    if hasattr(axes, "manual_axes"):
        return math.prod(n for name, n in axes.mesh.shape.items() if name not in axes.manual_axes)
    return getattr(axes, "num_devices", 1)


def _run_as_one_batch(call: _Call, setting: Setting, *leaves: Array) -> list[Array]:
    """Merge the axes of nested maps into one, run that batch, and part them again."""
    sizes = tuple(leaf.shape[axis] for leaf, axis in _batch_axes(leaves, call))
    series = math.prod(sizes)

    def merged(x: Array, shape: jax.ShapeDtypeStruct, *has_axis: bool) -> Array:
        if not any(has_axis):
            return x
        x = jnp.expand_dims(x, [level for level, flag in enumerate(has_axis) if not flag])
        return jnp.broadcast_to(x, (*sizes, *shape.shape)).reshape(series, *shape.shape)

    batched = tuple(any(flags[i] for flags in call.axes) for i in range(len(leaves)))
    setting = setting._replace(series=series if isinstance(series, int) else None)
    results = _run(call, setting, batched, list(map(merged, leaves, call.shapes, *call.axes)))
    return [x.reshape(*sizes, *x.shape[1:]) for x in results] if sizes else results


def _run(call: _Call, setting: Setting, batched: Flags, leaves: list[Array]) -> list[Array]:
    def using(case: SpecialCase | None) -> list[Array]:
        traced, layout = call.traced(setting, case)
        jaxpr, consts = opened(traced.jaxpr)
        jaxpr, _ = internals.dce_jaxpr(jaxpr, call.used, instantiate=True)

        def chunk(own: list[Array]) -> list[Array]:
            given = iter(own)
            args = [next(given) if flag else x for x, flag in zip(leaves, batched, strict=True)]
            return vectorized(jaxpr, consts, layout, batched, *args)

        if not any(batched):
            return chunk([])
        mapped = list(compress(leaves, batched))
        if layout.chunk is None or len(mapped[0]) <= layout.chunk:
            return chunk(mapped)
        # Without the barrier XLA would join the chunks anew, in a copy, for whatever reads them.
        results = in_chunks(chunk, mapped, layout.chunk, multiple_of=_SERIES_PER_VECTOR)
        return lax.optimization_barrier(results)

    case = call.kernel.special_case(setting, *call.structure.unflatten(batched))
    if case is None:
        return using(None)
    applies = case.applies(*call.structure.unflatten(leaves))
    return lax.cond(applies, lambda: using(case), lambda: using(None))


# The other rules.


def _abstract_results(*leaves: Any, call: _Call) -> list[Any]:
    axes = _batch_axes(leaves, call)
    meshes = (x.sharding.mesh for x in leaves if not x.sharding.mesh.empty)
    mesh = next(meshes, jax.sharding.get_abstract_mesh())
    spec = jax.P(*(leaf.sharding.spec[axis] for leaf, axis in axes))
    varying = frozenset().union(*(x.manual_axis_type.varying for x in leaves))
    return [
        internals.ShapedArray(
            (*(leaf.shape[axis] for leaf, axis in axes), *result.shape),
            result.dtype,
            sharding=jax.NamedSharding(mesh, spec),
            manual_axis_type=internals.ManualAxisType(varying=varying),
        )
        for result in compress(call.results, call.used)
    ]


def _batch(leaves: Any, axes: Any, *, call: _Call) -> tuple[list[Array], list[int]]:
    leaves = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(leaves, axes, strict=True)]
    outer = tuple(axis is not None for axis in axes)
    results = _kernel.bind(*leaves, call=dataclasses.replace(call, axes=(outer, *call.axes)))
    return results, [0] * len(results)


def _jvp(leaves: Any, tangents: Any, *, call: _Call) -> Any:
    def of_one_series(leaves: Any, tangents: Any) -> Any:
        pair = call.kernel.jvp(*map(call.structure.unflatten, (leaves, tangents)))
        return [list(compress(jax.tree.leaves(tree), call.used)) for tree in pair]

    given = [None if isinstance(x, internals.Zero) else x for x in tangents]
    with call.settings():
        return call.mapped(of_one_series, arguments=2)(list(leaves), nonzero(given))


def _prune(needed: list[bool], *more: Any) -> Any:
    """Stop computing the results that nobody reads."""
    eqn = more[-1]  # JAX 0.12 passes another argument before it.
    if not any(needed):
        return [False] * len(eqn.invars), None
    remaining, call = iter(needed), eqn.params["call"]
    call = dataclasses.replace(call, used=tuple(x and next(remaining) for x in call.used))
    outvars = list(compress(eqn.outvars, needed))
    return [True] * len(eqn.invars), eqn.replace(outvars=outvars, params={"call": call})


@jit(static_argnums=0)
def _compiled(call: _Call, *leaves: Array) -> Any:
    return _kernel.bind(*leaves, call=call)


def _evaluate(*leaves: Array, call: _Call) -> Any:
    with jax.disable_jit(False):
        return _compiled(call, *leaves)


_kernel = internals.Primitive("kernel")
_kernel.multiple_results = True
_kernel.def_impl(_evaluate)
_kernel.def_abstract_eval(_abstract_results)
internals.jvp_rules[_kernel] = _jvp
internals.dce_rules[_kernel] = _prune
internals.register_batching(_kernel, _batch)
internals.register_lowering(_kernel, functools.partial(_lower, platform="accelerator"))
internals.register_lowering(_kernel, functools.partial(_lower, platform="cpu"), platform="cpu")
