"""Derivatives of a maximum with respect to whatever its objective depends on."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import _running as running
from .curvature import invert


def without_derivatives(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """A function that passes no derivative on to the values that it closes over."""
    return jax.lax.stop_gradient(running.hoisted(function, *examples))


@jax.custom_jvp
def at_maximum(
    point: Array, value: Array, usable: Array, objective: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Give a maximum of an objective, found by any means, its derivatives.

    The objective is a pytree whose leaves are its data.
    The gradient g stays zero as the data move, so d point = -H⁻¹ (∂g/∂data) d data, and the
    value moves as it would at a fixed point. Unless `usable`, both derivatives are zero.
    """
    return point, value


@at_maximum.defjvp
def _move_maximum(primals: Any, tangents: Any) -> Any:
    *_, usable, objective = primals
    point, value = at_maximum(*primals)

    def guard(tangent: Any) -> Any:
        # Guarding the way in as well as the way out keeps NaN from reverse mode too.
        return tangent if tangent.dtype == jax.dtypes.float0 else jnp.where(usable, tangent, 0.0)

    _, (value_dot, gradient_dot) = jax.jvp(
        lambda objective: jax.value_and_grad(objective)(point),
        (objective,),
        (jax.tree.map(guard, tangents[-1]),),
    )
    hessian = jnp.where(usable, jax.hessian(objective)(point), 0.0)
    inverse = invert(-hessian, least_share=jnp.finfo(hessian.dtype).eps ** 0.7)
    point_dot = jnp.sum(inverse * guard(gradient_dot)[None, :], axis=1)
    return (point, value), (point_dot, guard(value_dot))
