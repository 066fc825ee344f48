"""Derivatives of a maximum with respect to whatever its objective depends on."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import _linalg as la
from .._inputs import is_traced
from .curvature import invert


def hoist(function: Callable[..., Any], *examples: Any) -> tuple[Callable[..., Any], list[Any]]:
    """Trace a function once, and make the traced values that it closes over a last argument."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr, structure = program.jaxpr, jax.tree.structure(shapes)
    known = [None if is_traced(value) else value for value in program.consts]

    def explicit(*arguments: Any) -> Any:
        *own, hoisted = arguments
        supply = iter(hoisted)
        values = [next(supply) if value is None else value for value in known]
        return jax.tree.unflatten(
            structure, jax.core.eval_jaxpr(jaxpr, values, *jax.tree.leaves(own))
        )

    return explicit, [value for value in program.consts if is_traced(value)]


def frozen(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """A function that passes no derivative on to the values that it closes over."""
    explicit, data = hoist(function, *examples)
    data = jax.lax.stop_gradient(data)
    return lambda *arguments: explicit(*arguments, data)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def at_maximum(
    objective: Callable[[Array, Any], Array], point: Array, value: Array, usable: Array, data: Any
) -> tuple[Array, Array]:
    """Give a maximum of ``objective(point, data)``, found by any means, its derivatives.

    The gradient g stays zero as the data move, so d point = -H⁻¹ (∂g/∂data) d data, and the
    value moves as it would at a fixed point. Unless `usable`, both derivatives are zero.
    """
    return point, value


@at_maximum.defjvp
def _move_maximum(objective: Any, primals: Any, tangents: Any) -> Any:
    *_, usable, data = primals
    point, value = at_maximum(objective, *primals)

    def guard(tangent: Any) -> Any:
        # Guarding the way in as well as the way out keeps NaN from reverse mode too.
        return tangent if tangent.dtype == jax.dtypes.float0 else la.where(usable, tangent, 0.0)

    _, (value_dot, gradient_dot) = jax.jvp(
        lambda data: jax.value_and_grad(objective)(point, data),
        (data,),
        (jax.tree.map(guard, tangents[-1]),),
    )
    hessian = la.where(usable, jax.hessian(objective)(point, data), 0.0)
    inverse, _ = invert(-hessian, flat=jnp.finfo(hessian.dtype).eps ** 0.7)
    point_dot = jnp.sum(inverse * guard(gradient_dot)[None, :], axis=1)
    return (point, value), (point_dot, guard(value_dot))
