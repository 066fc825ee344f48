"""A user's function as a pytree: a program, and the arrays and numbers that it closes over.

The program is static, so functions that differ only in their values share compiled code.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._pytree import is_traced, record, static
from . import jaxprs
from .programs import jit
from .reading import Reading, Run, read
from .tracing import described

# Whole numbers in arrays up to this size are taken for indices.
_MAX_INDICES = 1024


@dataclass(frozen=True)
class _Key:
    """A long key that is hashed once."""

    parts: Hashable

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.parts)

    def __hash__(self) -> int:
        return self._hash


@functools.lru_cache(maxsize=128)
def interned(key: Any) -> Any:
    """The same object as an equal key that was seen lately, so that the two compare at once."""
    return key


@dataclass(frozen=True, repr=False)
class Program:
    """What a function does. Programs are equal only if they surely do the same."""

    key: _Key
    run: Run = field(compare=False)  # It takes the values and the leaves of the arguments.
    values: tuple[jax.ShapeDtypeStruct, ...] = field(compare=False)  # What it closes over.
    learnable: tuple[bool, ...] = field(compare=False)  # Which values have a derivative.
    arguments: Any = field(compare=False)  # The shapes that it takes, as a pytree.
    results: Any = field(compare=False)  # The shapes that it returns, as a pytree.
    x64: bool = field(compare=False)  # Whether it was traced with float64 switched on.

    @functools.cached_property
    def jaxpr(self) -> jaxprs.Jaxpr:
        """The program as a jaxpr of its values and then of the leaves of its arguments."""
        with jax.enable_x64(self.x64):
            run = jax.make_jaxpr(lambda values, arguments: self.run(values, arguments))
            return run(self.values, jax.tree.leaves(self.arguments))

    def __deepcopy__(self, memo: Any) -> "Program":
        return self

    def __repr__(self) -> str:
        return f"<program {hash(self) % 2**32:08x}>"


@record
class Function:
    """Call it like the function that it was made from."""

    values: tuple[Any, ...]
    program: Program = static()

    def __call__(self, *arguments: Any) -> Any:
        results = self.program.run(self.values, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.program.results), results)


@jit
def evaluated(function: Function, *arguments: Any) -> Any:
    """A function's result, from one compiled program rather than one for each operation."""
    return function(*arguments)


def _unless_trivial(x: Any) -> bool:
    """Every value but a lone 0, 1, -1 or infinity, with which arithmetic can be skipped."""
    return not (isinstance(x, np.ndarray) and x.ndim == 0 and abs(x.item()) in (0, 1, np.inf))


def _unless_trivial_or_indices(x: Any) -> bool:
    whole = jnp.issubdtype(x.dtype, jnp.integer) or x.dtype == bool
    return _unless_trivial(x) and not (whole and x.size <= _MAX_INDICES)


def traced(function: Callable[..., Any], *examples: Any, keep_indices: bool = False) -> Function:
    """Take in a function as it is now, for arguments with the shapes of the examples.

    Its values are copies of the arrays and numbers that it uses. With `keep_indices`, small
    arrays of whole numbers stay in the program, so that what they select is known.
    """
    jaxpr, arguments, results = _trace(function, examples)
    reading = read(jaxpr, _unless_trivial_or_indices if keep_indices else _unless_trivial)
    return _function(reading, arguments, results)


def of_jaxpr(jaxpr: jaxprs.Jaxpr, calls: dict[str, Reading]) -> Function:
    """`traced` for a flat function that already has a jaxpr, with stand-ins for some calls."""
    arguments, results = ([_shape(x.aval) for x in xs] for xs in (jaxpr.invars, jaxpr.outvars))
    return _function(read(jaxpr, _unless_trivial, calls), tuple(arguments), results)


def _function(reading: Reading, arguments: Any, results: Any) -> Function:
    values = tuple(x.value for x in reading.constants)
    shapes, learnable = tuple(map(described, values)), tuple(x.learnable for x in reading.constants)
    structures = jax.tree.structure(arguments), jax.tree.structure(results)
    key = interned(_Key((reading.key, shapes, learnable, structures)))
    x64 = jax.enable_x64.value
    return Function(values, Program(key, reading.run, shapes, learnable, arguments, results, x64))


def _shape(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def hoisted(function: Callable[..., Any], *examples: Any) -> Function:
    """Take in a function for use within the current trace, where no program is shared.

    Its values are only the traced ones that it closes over, and its program equals no other.
    """
    closed, arguments, results = _trace(function, examples)
    jaxpr, consts = jaxprs.opened(closed)
    values = tuple(x for x in consts if is_traced(x))
    concrete = [None if is_traced(x) else x for x in consts]

    def run(values: Sequence[Any], leaves: Sequence[Any]) -> list[Any]:
        given = iter(values)
        return jaxprs.evaluate(jaxpr, [next(given) if x is None else x for x in concrete], leaves)

    shapes, learnable = tuple(map(described, values)), (True,) * len(values)
    key, x64 = _Key(object()), jax.enable_x64.value
    return Function(values, Program(key, run, shapes, learnable, arguments, results, x64))


def _trace(function: Callable[..., Any], examples: Any) -> tuple[jaxprs.Jaxpr, Any, Any]:
    """The jaxpr of a function, and the shapes of its arguments and of its results."""
    # This is a new function, since JAX remembers what an old one did when it was first traced.
    jaxpr, results = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*examples)
    shapes = list(map(_shape, jaxpr.in_avals))
    results = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), results)
    return jaxpr, jax.tree.unflatten(jax.tree.structure(examples), shapes), results
