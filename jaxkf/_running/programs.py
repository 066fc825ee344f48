"""The compiled programs that the package keeps, bounded in number.

`jax.jit` keeps an executable for every shape that it meets. A large one holds hundreds of memory
maps, of which Linux allows a process 65,530.
"""

import contextlib
import functools
import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax

from .._inputs import under_a_trace
from .choices import Effort, cpu_options, forced_platform, with_effort

T = TypeVar("T")

MOST_PROGRAMS = 64
"""How many are kept for direct calls, and how many again for calls under a trace."""

# Apart, so that the many calls inside one program's trace do not push out finished programs.
_direct: OrderedDict[Hashable, Any] = OrderedDict()
_traced: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.RLock()


def kept(key: Hashable, make: Callable[[], T]) -> T:
    """The program for a key, made if need be. The one used longest ago makes way."""
    programs = _traced if under_a_trace() else _direct
    with _lock:
        if (program := programs.get(key)) is not None:
            programs.move_to_end(key)
            return program
    program = make()
    with _lock:
        programs[key] = program
        while len(programs) > MOST_PROGRAMS:
            programs.popitem(last=False)
    return program


def jit(
    function: Any = None,
    *,
    static_argnums: int | tuple[int, ...] = (),
    effort: Callable[..., Effort] | None = None,
) -> Any:
    """`jax.jit`, with its programs among those that are `kept`.

    The `effort` of a call, a function of its arguments, decides how hard the compiler tries.
    """
    if function is None:
        return functools.partial(jit, static_argnums=static_argnums, effort=effort)
    static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums

    def program_for(args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, list[Any]]:
        settings = tuple((i, type(args[i]), args[i]) for i in static if i < len(args))
        dynamic = [None if i in static else x for i, x in enumerate(args)]
        leaves, structure = jax.tree.flatten((dynamic, kwargs))
        shapes = tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
        key: Any = function, settings, structure, shapes, forced_platform()

        def make() -> Any:
            # Only a whole program can have options of its own.
            whole = not under_a_trace() and jax.default_backend() == "cpu"
            own = effort(*args) if whole and effort else None
            program = _jitted(function, settings, structure, own and cpu_options(own))
            return with_effort(own)(program) if own else program

        return kept(key, make), leaves

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        program, leaves = program_for(args, kwargs)
        with _without_collections():
            return program(*leaves)

    def trace(*args: Any, **kwargs: Any) -> Any:
        program, leaves = program_for(args, kwargs)
        return program.trace(*leaves)

    vars(call)["trace"] = trace
    return call


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """Tracing makes many objects and little garbage, so collecting only adds to its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _jitted(function: Callable[..., Any], settings: Any, structure: Any, options: Any) -> Any:
    """A new function object, since JAX forgets all about a function once it is gone."""

    @functools.wraps(function)
    def of_leaves(*leaves: Any) -> Any:
        args, kwargs = structure.unflatten(leaves)
        for i, _, setting in settings:
            args[i] = setting
        # Lowering names the mesh even if there is none, and would trace everything a second time.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return function(*args, **kwargs)

    return jax.jit(of_leaves, compiler_options=options)


def automatically_sharded(function: Callable[..., T]) -> Callable[..., T]:
    """Leave a traced function's explicit mesh axes to the compiler, and copy its results to all.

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
