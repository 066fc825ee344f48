"""A user's function as a pytree: a program, and the arrays and numbers that it closes over.

The program is static, so functions that differ only in their values share compiled code.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from .._inputs import is_traced
from .._pytree import record, static
from .programs import jit
from .reading import read

# Whole numbers in arrays up to this size are taken for indices.
_MOST_INDICES = 1024


class _Key:
    """A long key that is hashed once."""

    def __init__(self, parts: Hashable) -> None:
        self.parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        return self is other or (self._hash == other._hash and self.parts == other.parts)


@dataclasses.dataclass(frozen=True, repr=False)
class Program:
    """What a function does. Programs are equal only if they surely do the same."""

    key: _Key
    closed: Any = dataclasses.field(compare=False)
    """The jaxpr, from the function's arrays and then the leaves of its arguments."""
    arguments: Any = dataclasses.field(compare=False)
    """The shapes that it takes."""
    results: Any = dataclasses.field(compare=False)
    """The structure of what it returns."""
    source: Any = dataclasses.field(compare=False, default=None)
    """A Python function with this program, if one is known that `pickle` can name."""

    def __deepcopy__(self, memo: Any) -> "Program":
        return self

    def __repr__(self) -> str:
        return f"<program {hash(self) % 2**32:08x}>"


@record
class Function:
    """Call it like the function that it was made from."""

    arrays: tuple[Any, ...]
    program: Program = static()

    def __call__(self, *arguments: Any) -> Any:
        closed, leaves = self.program.closed, jax.tree.leaves(arguments)
        results = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *self.arrays, *leaves)
        return self.program.results.unflatten(results)


@jit
def evaluated(function: Function, *arguments: Any) -> Any:
    """A function's result, from one compiled program rather than one for each operation."""
    return function(*arguments)


def _all_but_plain(x: Any) -> bool:
    """Every value but a lone 0, 1, -1 or infinity, with which arithmetic can be skipped."""
    return not (isinstance(x, np.ndarray) and x.ndim == 0 and abs(x.item()) in (0, 1, np.inf))


def _all_but_indices(x: Any) -> bool:
    whole = jnp.issubdtype(x.dtype, jnp.integer) or x.dtype == bool
    return _all_but_plain(x) and not (whole and x.size <= _MOST_INDICES)


def traced(function: Callable[..., Any], *examples: Any, keep_indices: bool = False) -> Function:
    """Take in a function as it is now, for arguments with the shapes of the examples.

    Its arrays are copies of every array and number that it uses. With `keep_indices`, small
    arrays of whole numbers stay in the program, so that what they select is known.
    """
    closed, arguments, results = _trace(function, examples)
    key, values, run = read(closed, _all_but_indices if keep_indices else _all_but_plain)
    avals = [jax.typeof(x) for x in values]
    key = _Key((key, *avals, jax.tree.structure(arguments), results))
    if not (known := _place_for(key)):
        known.append(Program(key, jax.make_jaxpr(run)(avals, closed.in_avals), arguments, results))
    return Function(tuple(values), known[0])


@functools.lru_cache(maxsize=64)
def _place_for(key: _Key) -> list[Program]:
    """Recent programs, so that an equal one need not be built, nor compared at length."""
    return []


def hoisted(function: Callable[..., Any], *examples: Any) -> Function:
    """Take in a function for use within the current trace, where no program is shared.

    Its arrays are only the traced values that it closes over, and its program equals no other.
    """
    closed, arguments, results = _trace(function, examples)
    names = list(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    free = {name: x for name, x in names if is_traced(x)}
    fixed = {name: x for name, x in names if name not in free}
    jaxpr = closed.jaxpr.replace(
        constvars=list(fixed),
        invars=[*free, *closed.jaxpr.invars],
        debug_info=closed.jaxpr.debug_info.with_unknown_names(),
    )
    explicit = ClosedJaxpr(jaxpr, list(fixed.values()))
    return Function(tuple(free.values()), Program(_Key(object()), explicit, arguments, results))


def _trace(function: Callable[..., Any], examples: Any) -> tuple[Any, Any, Any]:
    # Through a new function, since JAX remembers what an old one did when it was first traced.
    closed, results = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*examples)
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in closed.in_avals]
    return (
        closed,
        jax.tree.unflatten(jax.tree.structure(examples), shapes),
        jax.tree.structure(results),
    )
