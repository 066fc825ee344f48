"""The one cache of programs, which is bounded, and has the `store` on disk behind it.

`jax.jit` keeps an executable for every shape that it meets. A large one holds hundreds of memory
maps, of which Linux allows a process 65,530.
"""

import contextlib
import contextvars
import functools
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from .._switches import choice, compiler, forced
from . import store
from .plan import Effort
from .sketch import current_sketch
from .tracing import is_direct

T = TypeVar("T")

_SECONDS_BEFORE_A_NOTICE = 3.0


class Cache:
    """Things by key, up to a `capacity`. The one that was used longest ago makes way."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._items: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """The thing for a key, which is made if it is not there."""
        with self._lock:
            if key in self._items:
                self._items.move_to_end(key)
                return self._items[key]
        thing = make()  # This may take seconds, and may use the cache itself.
        if thing is not None:
            with self._lock:
                self._items[key] = thing
                while len(self._items) > self.capacity:
                    self._items.popitem(last=False)
        return thing

    def forget(self, key: Hashable) -> None:
        with self._lock:
            self._items.pop(key, None)


# The many calls inside one program's trace have their own share, so that they cannot push out
# the programs that are finished.
PROGRAMS = {"direct": Cache(64), "traced": Cache(64)}

# The effort for the program that is being lowered. A user's own program gets the most.
current_effort = contextvars.ContextVar("effort", default=Effort())  # noqa: B039  (It is a tuple.)


def kept(key: Hashable, make: Callable[[], T], *, direct: bool = True) -> T:
    """The program for a key, under the choices that are forced now. It is made if need be."""
    return PROGRAMS["direct" if direct else "traced"].get((key, forced()), make)


def executable(key: Hashable) -> Any:
    """The executable for a key, from memory or from the disk; None if it is yet to be compiled."""
    return PROGRAMS["direct"].get((key, store.settings()), lambda: store.load(key))


@contextlib.contextmanager
def compiling(key: Hashable, what: str) -> Iterator[Callable[[T], T]]:
    """A block that makes the executable for a key, and hands it to the function that keeps it."""

    def keep(thing: T) -> T:
        store.save(key, thing)
        return PROGRAMS["direct"].get((key, store.settings()), lambda: thing)

    def say() -> None:
        print(f"jaxkf is compiling {what}; the next call like it will be quick", file=sys.stderr)

    notice = threading.Timer(_SECONDS_BEFORE_A_NOTICE, say)
    if sys.stderr is not None and sys.stderr.isatty():
        notice.start()
    try:
        yield keep
    finally:
        notice.cancel()


@contextlib.contextmanager
def with_effort(effort: Effort) -> Iterator[None]:
    """Tell the kernels that are lowered in this block, or function, how much work awaits them."""
    token = current_effort.set(effort)
    try:
        yield
    finally:
        current_effort.reset(token)


def xla_options(platform: str, effort: Effort, arguments: Any) -> dict[str, Any]:
    """The options with which to compile a whole program of some arguments."""
    types = {np.dtype(x.dtype) for x in jax.tree.leaves(arguments) if _is_float(x)}
    tuned = compiler()
    in_float64 = jax.enable_x64.value and types == {np.dtype(np.float64)}
    return tuned.options_for(platform, effort, in_float64) if tuned else {}


def _is_float(x: Any) -> bool:
    return hasattr(x, "dtype") and jax.dtypes.issubdtype(x.dtype, np.floating)


def jit(
    function: Any = None,
    *,
    static_argnums: int | tuple[int, ...] = (),
    effort: Callable[..., Effort] | None = None,
) -> Any:
    """`jax.jit`, with its programs among those that are `kept`.

    The `effort` of a direct call, a function of its arguments, decides how hard XLA tries.
    """
    if function is None:
        return functools.partial(jit, static_argnums=static_argnums, effort=effort)
    static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums

    def flattened(args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, list[Any]]:
        fixed = tuple((i, type(args[i]), args[i]) for i in static if i < len(args))
        dynamic = [None if i in static else x for i, x in enumerate(args)]
        leaves, structure = jax.tree.flatten((dynamic, kwargs))
        # JAX remembers the precision that it gave an array, even once x64 has been switched. It
        # takes a view for a new array.
        leaves = [x.view() if type(x) is np.ndarray and x.itemsize == 8 else x for x in leaves]
        return (function, fixed, structure), leaves

    def for_tracing(key: Any, leaves: list[Any]) -> Any:
        return kept((key, _kinds(leaves)), lambda: _jitted(key, options=None), direct=False)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        key, leaves = flattened(args, kwargs)
        if not is_direct(leaves):
            program, sketch = for_tracing(key, leaves), current_sketch(leaves)
            return sketch.stand_in(key, program, leaves) if sketch else program(*leaves)

        def whole_program() -> tuple[Effort, Any]:
            """Only a whole program can have options of its own."""
            if not effort:
                return Effort(), _jitted(key, options=None)
            platform = jax.default_backend()
            own = Effort() if choice("accelerator", platform != "cpu") else effort(*args)
            return own, _jitted(key, xla_options(platform, own, leaves))

        if (committed := _commitment(leaves)) is None:
            own, jitted = kept((key, _kinds(leaves)), whole_program)
            return with_effort(own)(jitted)(*leaves)
        if (program := executable(whole_key := (key, _kinds(leaves), committed))) is None:
            (own, jitted), name = whole_program(), function.__name__.strip("_").replace("_", " ")
            with compiling(whole_key, f"its {name}") as keep, with_effort(own):
                program = keep(jitted.lower(*leaves).compile())
        return program(*leaves)

    def trace(*args: Any, **kwargs: Any) -> Any:
        key, leaves = flattened(args, kwargs)
        return for_tracing(key, leaves).trace(*leaves)

    def compiled_for(*args: Any) -> Any:
        """The function of the leaves that a direct call with these arguments has run, if any."""
        key, leaves = flattened(args, {})
        return executable((key, _kinds(leaves), _commitment(leaves)))

    call.trace, call.compiled_for = trace, compiled_for  # type: ignore[attr-defined]
    return call


def _kinds(leaves: list[Any]) -> tuple[Any, ...]:
    return tuple(
        (getattr(x, "shape", ()), getattr(x, "dtype", type(x)), getattr(x, "weak_type", False))
        for x in leaves
    )


def _commitment(leaves: list[Any]) -> bool | None:
    """Whether any array is committed to the default device; None if the call needs `jax.jit`.

    That is so on other devices, and under the options by which JAX runs a function step by step.
    """
    config: Any = jax.config
    is_debugged = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
    if is_debugged or config.jax_default_device or not jax.sharding.get_abstract_mesh().empty:
        return None
    places = {x.sharding for x in leaves if isinstance(x, jax.Array) and x.committed}
    if any(hasattr(x, "mesh") or x.device_set != {jax.local_devices()[0]} for x in places):
        return None
    return bool(places)


def _jitted(key: Any, options: dict[str, Any] | None) -> Any:
    """A new function object for each key, since JAX forgets all about one once it is gone."""
    function, fixed, structure = key

    @functools.wraps(function)
    def of_leaves(*leaves: Any) -> Any:
        args, kwargs = structure.unflatten(leaves)
        for i, _, setting in fixed:
            args[i] = setting
        # Lowering names the mesh even if there is none, and would trace everything a second time.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return function(*args, **kwargs)

    return jax.jit(of_leaves, compiler_options=options)
