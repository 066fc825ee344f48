"""Derivatives in only those leaves of a pytree that are perturbed.

A tangent of None stands for zero. A pass would work out its score in every array that had a
tangent, even one of zeros.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array


def nonzero(tangents: Any) -> Any:
    """The tangents that a `jax.custom_jvp` rule is given, with None for those that are zero."""

    def unless_zero(tangent: Any) -> Array | None:
        is_zero = isinstance(tangent, SymbolicZero) or tangent.dtype == jax.float0
        return None if is_zero else tangent

    return jax.tree.map(unless_zero, tangents)


def zero_tangent(tree: Any) -> Any:
    """The tangent of a result that does not change."""

    def zero(x: Array) -> Any:
        is_float = jnp.issubdtype(x.dtype, jnp.floating)
        return jnp.zeros_like(x) if is_float else np.zeros(x.shape, jax.float0)

    return jax.tree.map(zero, tree)


def perturbed(args: Any, tangents: Any) -> tuple[tuple[bool, ...], list[Array]]:
    """For each leaf of the arguments, whether it has a tangent; and those tangents."""
    structure: Any = jax.tree.structure(args)
    each = structure.flatten_up_to(tangents)
    return tuple(x is not None for x in each), [x for x in each if x is not None]


def jvp_of(function: Callable[..., Any], args: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp`, for tangents of which some are None."""
    chosen, changes = perturbed(args, tangents)
    partial, primals = of_leaves(function, args, chosen)
    return jax.jvp(partial, (primals,), (changes,))


def of_leaves(
    function: Callable[..., Any], args: Any, chosen: tuple[bool, ...]
) -> tuple[Callable[[list[Array]], Any], list[Array]]:
    """``function(*args)`` as a function of the chosen leaves alone, and their values."""
    leaves, structure = jax.tree.flatten(args)

    def partial(values: list[Array]) -> Any:
        given = iter(values)
        pairs = zip(leaves, chosen, strict=True)
        return function(*jax.tree.unflatten(structure, [next(given) if c else x for x, c in pairs]))

    return partial, [x for x, c in zip(leaves, chosen, strict=True) if c]
