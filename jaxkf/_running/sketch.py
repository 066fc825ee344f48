"""Trace a user's function without tracing the package's own long functions inside it.

All that the trace needs of such a call is the shapes of its results, which the store remembers. So
a stand-in takes its place, and the real call is traced only if the program has to be compiled.
"""

import contextvars
import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .._pytree import is_traced
from . import jaxprs
from .reading import Reading
from .store import remembered, settings
from .tracing import current_trace, described


@dataclasses.dataclass
class Sketch:
    """What goes on while a function is being traced in this way."""

    may_pad: bool  # Whether the package's functions may pad a series to a length that others share.
    has_padded: bool = False
    calls: dict[str, Reading] = dataclasses.field(default_factory=dict)  # By each stand-in's name.
    _place: Any = None

    def traced(self, function: Callable[..., Any], *examples: Any) -> jaxprs.Jaxpr:
        def sketched(*arguments: Any) -> Any:
            self._place, token = (current_trace(), settings()), _current.set(self)
            try:
                return function(*arguments)
            finally:
                self._place = None
                _current.reset(token)

        with jax.disable_jit(False):  # Or the stand-ins would be taken for the real thing.
            return jax.make_jaxpr(sketched)(*examples)

    def stand_in(self, key: Hashable, program: Callable[..., Any], leaves: list[Any]) -> Any:
        """A result like ``program(*leaves)``. The key says what that function does."""
        shapes = list(map(described, leaves))
        key = key, tuple(shapes)

        @functools.cache
        def real() -> tuple[jaxprs.Jaxpr, Any]:
            return jax.make_jaxpr(lambda *xs: program(*xs), return_shape=True)(*shapes)

        def results() -> tuple[list[Any], Any]:
            avals = [(x.shape, x.dtype, x.weak_type) for x in real()[0].out_avals]
            return avals, jax.tree.structure(real()[1])

        avals, tree = remembered(("results", key), results)
        if any(is_weak or not isinstance(dtype, jnp.dtype) for _, dtype, is_weak in avals):
            return program(*leaves)

        def zeros(*leaves: Any) -> list[Any]:
            return [jax.lax.full(shape, 0, dtype) for shape, dtype, _ in avals]

        def run(_: Any, operands: Sequence[Any]) -> list[Any]:
            return jaxprs.evaluate(*jaxprs.opened(real()[0]), operands)

        zeros.__name__ = f"jaxkf_stand_in_{len(self.calls)}"
        self.calls[zeros.__name__] = Reading(key, [], run)
        return jax.tree.unflatten(tree, jax.jit(zeros)(*leaves))


_current: contextvars.ContextVar[Sketch | None] = contextvars.ContextVar("sketch", default=None)


def current_sketch(*arguments: Any) -> Sketch | None:
    """The sketch whose function makes a call itself, with no transformation or setting between.

    Only there can a stand-in be found again, and be sure not to be differentiated or cached by JAX.
    """
    if (sketch := _current.get()) is None or (trace := current_trace()) is None:
        return None
    is_own = all(current_trace(x) is trace for x in jax.tree.leaves(arguments) if is_traced(x))
    return sketch if is_own and sketch._place == (trace, settings()) else None
