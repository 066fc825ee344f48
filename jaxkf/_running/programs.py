"""The one cache of programs, which is bounded.

`jax.jit` keeps an executable for every shape that it meets. A large one holds hundreds of memory
maps, of which Linux allows a process 65,530.
"""

import contextlib
import contextvars
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from .._switches import choice, compiler, forced
from .plan import Effort
from .tracing import is_direct

T = TypeVar("T")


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

_effort: contextvars.ContextVar[Effort | None] = contextvars.ContextVar("effort", default=None)


def kept(key: Hashable, make: Callable[[], T], *, direct: bool = True) -> T:
    """The program for a key, under the choices that are forced now. It is made if need be."""
    return PROGRAMS["direct" if direct else "traced"].get((key, forced()), make)


@contextlib.contextmanager
def with_effort(effort: Effort) -> Iterator[None]:
    """Tell the kernels that are lowered in this block, or function, how much work awaits them."""
    token = _effort.set(effort)
    try:
        yield
    finally:
        _effort.reset(token)


def current_effort() -> Effort:
    """That of the program that is being lowered. A user's own program gets the most."""
    return _effort.get() or Effort()


def xla_options(effort: Effort, arguments: Any) -> dict[str, Any]:
    """The options with which to compile a whole program of some arguments for a CPU."""
    types = {np.dtype(x.dtype) for x in jax.tree.leaves(arguments) if _is_float(x)}
    tuned = compiler()
    in_float64 = jax.enable_x64.value and types == {np.dtype(np.float64)}
    return tuned.cpu_options(effort, in_float64) if tuned else {}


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

    def program_for(args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, list[Any]]:
        settings = tuple((i, type(args[i]), args[i]) for i in static if i < len(args))
        dynamic = [None if i in static else x for i, x in enumerate(args)]
        leaves, structure = jax.tree.flatten((dynamic, kwargs))
        shapes = tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
        direct = is_direct(leaves)
        # JAX remembers the precision that it gave an array, even once x64 has been switched. It
        # takes a view for a new array.
        leaves = [x.view() if type(x) is np.ndarray and x.itemsize == 8 else x for x in leaves]

        def make() -> Any:
            # Only a whole program can have options of its own.
            if not (direct and effort) or choice("accelerator", jax.default_backend() != "cpu"):
                return _jitted(function, settings, structure, options=None)
            own = effort(*args)
            options = xla_options(own, leaves)
            return with_effort(own)(_jitted(function, settings, structure, options))

        key: Any = function, settings, structure, shapes
        return kept(key, make, direct=direct), leaves

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        program, leaves = program_for(args, kwargs)
        return program(*leaves)

    def trace(*args: Any, **kwargs: Any) -> Any:
        program, leaves = program_for(args, kwargs)
        return program.trace(*leaves)

    call.trace = trace  # type: ignore[attr-defined]
    return call


def _jitted(
    function: Callable[..., Any], settings: Any, structure: Any, options: dict[str, Any] | None
) -> Any:
    """A new function object for each key, since JAX forgets all about one once it is gone."""

    @functools.wraps(function)
    def of_leaves(*leaves: Any) -> Any:
        args, kwargs = structure.unflatten(leaves)
        for i, _, setting in settings:
            args[i] = setting
        # Lowering names the mesh even if there is none, and would trace everything a second time.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return function(*args, **kwargs)

    return jax.jit(of_leaves, compiler_options=options)
