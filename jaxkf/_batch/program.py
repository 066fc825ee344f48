"""The compiled program that serves every chunk, and its counterpart under a trace."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .. import _running as running
from .._running import batches, jaxprs
from .arguments import Arguments, is_key, raw, typed_like

_USUAL_PADDING_STEPS = 8


class Executable(NamedTuple):
    """``run(values, arguments)`` gives the results for one chunk."""

    run: Any
    blocks_threads: bool  # If so, it must not run beside itself.


class Stage(NamedTuple):
    """A function of some of the mapped values and then of some of the shared arguments."""

    function: running.Function
    mapped: list[int]
    shared: list[int]


@dataclasses.dataclass(frozen=True)
class ChunkProgram:
    """A function of one series, traced for one layout of arguments and sized for the devices."""

    once: Stage | None  # It makes further shared arguments from those that are given.
    # The function; or what it does to its arguments first, and then the rest. The mapped values of
    # a stage are the mapped arguments, followed by the results of earlier stages.
    stages: list[Stage]
    tree: Any  # The structure of the result.
    outputs: list[jax.ShapeDtypeStruct]
    chunk_size: int  # The series that each device takes at a time.
    devices: Sequence[Any]
    effort: running.Effort

    @property
    def size(self) -> int:
        """The series in a chunk, over all the devices."""
        return self.chunk_size * len(self.devices)

    def executable(self, stage: Stage) -> Executable:
        effort = self.effort if stage is self.stages[-1] else running.Effort(brief=True)
        program, devices = stage.function.program, tuple(self.devices)
        how = program, len(stage.mapped), self.chunk_size, devices, effort
        if found := running.executable(how):
            return found
        with running.compiling(how, "a function for a batch") as keep:
            return keep(_compile(*how))

    def runner(self, shared: list[Any]) -> tuple[Callable[[list[Any]], Any], int]:
        """A function from a chunk's mapped leaves to its results, and how many may run at once."""
        if once := self.once:
            shared = [*shared, *running.evaluated(once.function, *(shared[i] for i in once.shared))]
        executables = list(map(self.executable, self.stages))
        fixed = [(x.function.values, [shared[i] for i in x.shared]) for x in self.stages]
        fixed = jax.device_put(fixed, placement(self.devices))

        def run(mapped: list[Any]) -> list[Any]:
            for stage, compiled, (values, own) in zip(self.stages, executables, fixed, strict=True):
                results = compiled.run(values, [*(mapped[i] for i in stage.mapped), *own])
                mapped = [*mapped, *results]
            return results

        is_alone = any(x.blocks_threads for x in executables)
        return run, 1 if is_alone else batches.in_flight(self.devices)


def placement(devices: Sequence[Any], *axes: str) -> NamedSharding:
    """Spread over some devices along "series", or copied to each."""
    return NamedSharding(Mesh(np.array(devices), ("series",)), PartitionSpec(*axes))


def traced_program(
    fn: Callable[..., Any],
    arguments: Arguments,
    chunk_size: int | None,
    devices: Sequence[Any],
    effort: running.Effort | None = None,
    is_padded: bool = False,
) -> ChunkProgram:
    """Trace a function as it is now. If it `is_padded`, the caller has rounded the length."""
    inputs = arguments.mapped_shapes
    effort = effort or (running.Effort() if chunk_size else _usual_effort(arguments, devices))
    described: list[Any] = []

    def one_series(*leaves: Any) -> list[Any]:
        mapped = map(typed_like, leaves, inputs)
        results, tree = jax.tree.flatten(arguments.call(fn, mapped, leaves[len(inputs) :]))
        described[:] = tree, list(map(running.described, results))
        return [raw(jnp.asarray(x)) for x in results]

    examples = [jax.eval_shape(raw, x) if is_key(x) else x for x in inputs]
    sketch = running.Sketch(may_pad=not is_padded and _may_pad(arguments))
    traced = sketch.traced(one_series, *examples, *arguments.shared_shapes)
    once, stages = _stages(traced, sketch, len(inputs))

    program, mapped, _ = stages[-1]
    most = batches.most_series(arguments.count, devices, effort.brief)
    how = program.program, program.program.arguments[: len(mapped)], most, tuple(devices)
    width = chunk_size or running.remembered(("size", how), lambda: batches.default_size(*how))
    tree, outputs = described
    return ChunkProgram(once, stages, tree, outputs, width, devices, effort)


def signature(arguments: Arguments, devices: Sequence[Any]) -> Any:
    """All that a program depends on. The number of series counts only roughly."""
    shapes = arguments.mapped_shapes, arguments.shared_shapes
    most = batches.most_series(arguments.count, devices, _usual_effort(arguments, devices).brief)
    return arguments.layout, shapes, most, _may_pad(arguments), running.settings()


def _may_pad(arguments: Arguments) -> bool:
    """Whether a batch is small enough that some padding costs less than another program."""
    return not running.repays_a_length(_USUAL_PADDING_STEPS * arguments.count)


def _stages(
    traced: jaxprs.Jaxpr, sketch: running.Sketch, mapped: int
) -> tuple[Stage | None, list[Stage]]:
    """Take apart what a function does to its arguments before a call that pads them.

    Only those small stages then depend on the series' length, and nearby lengths share the last.
    """
    jaxpr, _ = jaxprs.opened(traced)
    given, shared = list(jaxpr.invars[:mapped]), list(jaxpr.invars[mapped:])

    def stage(values: list[Any], common: list[Any], outputs: list[Any]) -> Stage:
        part = jaxprs.part_of(traced, [*values, *common], outputs)
        places = ([i for i, x in enumerate(xs) if x in part.invars] for xs in (values, common))
        return Stage(running.of_jaxpr(part, sketch.calls), *places)

    if jaxpr.effects or not sketch.has_padded:
        return None, [stage(given, shared, jaxpr.outvars)]
    late: set[Any] = set()
    # These are ordered sets of what follows from the series, and from the shared arguments alone.
    own, common = dict.fromkeys(given), dict.fromkeys(shared)
    for eqn in jaxpr.eqns:
        is_late = jaxprs.called(eqn) in sketch.calls or jaxprs.reads(eqn, late)
        if is_late or any(is_key(x.aval) for x in eqn.outvars):
            late.update(eqn.outvars)
        elif jaxprs.reads(eqn, own) or jaxprs.reads(eqn, common):
            (own if jaxprs.reads(eqn, own) else common).update(dict.fromkeys(eqn.outvars))
    needed = jaxprs.part_of(traced, [*own, *common], jaxpr.outvars).invars
    for_each = [x for x in needed if x in own and x not in given]
    for_all = [x for x in needed if x in common and x not in shared]
    last = stage([*given, *for_each], [*shared, *for_all], jaxpr.outvars)
    first = [stage(given, shared, for_each)] if for_each else []
    return stage([], shared, for_all) if for_all else None, [*first, last]


def _usual_effort(arguments: Arguments, devices: Sequence[Any]) -> running.Effort:
    if batches.is_accelerator(devices[0]):
        return running.Effort()
    given = *arguments.mapped_shapes, *arguments.shared_shapes
    return running.for_batch(arguments.count, numbers=sum(math.prod(x.shape) for x in given))


def _compile(
    program: running.Program,
    mapped: int,
    width: int,
    devices: Sequence[Any],
    effort: running.Effort,
) -> Executable:
    """Compile a program for chunks. Only its first `mapped` arguments have an axis of series."""
    program.jaxpr  # noqa: B018  (This traces any real calls, before there is a mesh around them.)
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
    platform = devices[0].platform
    compiled = lowered.compile(running.xla_options(platform, effort, (program.values, shapes)))
    on_cpu = not batches.is_accelerator(devices[0])
    return Executable(compiled, on_cpu and batches.blocks_threads(compiled.as_text() or ""))


def in_callers_program(
    fn: Callable[..., Any], arguments: Arguments, chunk_size: int | None, devices: Sequence[Any]
) -> Any:
    """All the series, as a loop over chunks inside the caller's own program."""
    inputs, most = arguments.mapped_shapes, batches.most_series(arguments.count, devices)
    function = running.traced(partial(arguments.call, fn), inputs, arguments.shared_shapes)
    size = chunk_size or batches.default_size(function.program, inputs, most, devices)
    mapped = tuple(jnp.asarray(x) for x in arguments.mapped)

    def vectorised(mapped: Any) -> Any:
        return jax.vmap(running.evaluated, (None, 0, None))(function, mapped, arguments.shared)

    # Series that the caller has spread over a mesh stay where they are.
    if any(jax.typeof(x).sharding.spec[0] for x in mapped):
        return vectorised(mapped)
    return running.in_chunks(vectorised, mapped, size, checkpoint=True)
