"""Have XLA's CPU backend compile a loop as one function, rather than one for each operation.

A step of a small filter takes nanoseconds, far less than dispatching its operations does.
"""

import functools
import math
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Literal, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import Array

from .jaxprs import alone

# What can be compiled into the middle of a function, calling no library.
_INLINE = frozenset(
    """abs acos add add_any and asin atan atan2 broadcast_in_dim closed_call concatenate cond
    convert_element_type copy cos custom_jvp_call custom_vmap_call div eq exp expm1 floor ge gt
    integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not or pad pin
    pow reduce_and reduce_or rem remat2 reshape rev round rsqrt scan select_n sign sin slice
    split sqrt square squeeze stack stop_gradient store sub tan tanh tie transpose
    unstack""".split()  # noqa: SIM905
)
# The request for one function is not a public interface: make it only where it was tested.
_CAN_INLINE = (0, 10) <= jax.__version_info__ < (0, 13)
# Beyond this many operations each loop gets its own function, and they compile side by side.
_MOST_TOGETHER = 1000
# A longer loop over a batch takes over five seconds to compile as one function.
_LONGEST_BATCHED = 1800


def _primitives(jaxpr: Any) -> Counter[str]:
    names = Counter(equation.primitive.name for equation in jaxpr.eqns)
    inner = (j for equation in jaxpr.eqns for j in jaxprs_in_params(equation.params))
    return sum(map(_primitives, inner), names)


def inlined(kernel: Callable[..., Any], *args: Any, batched: bool) -> Any:
    """Call a kernel, compiled into as few functions as it allows."""
    jaxpr, shapes = jax.make_jaxpr(kernel, return_shape=True)(*args)
    leaves, names = jax.tree.leaves(args), _primitives(jaxpr.jaxpr)
    if not (_CAN_INLINE and all(x.size for x in leaves)):
        results = jaxpr_as_fun(jaxpr)(*leaves)
    elif names.keys() <= _INLINE and names.total() <= _MOST_TOGETHER:
        results = _as_one_function(jaxpr_as_fun(jaxpr), leaves)
    else:
        results = _loop_by_loop(jaxpr, leaves, _LONGEST_BATCHED if batched else math.inf)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _as_one_function(run: Callable[..., Any], args: Any) -> list[Array]:
    @jax.jit
    def function(*args: Array) -> Any:
        # XLA aborts on an argument that such a function never reads, so read them all.
        return run(*args), sum(jnp.ravel(x)[0].astype(jnp.float32) for x in args)

    # It would also stop reading an argument that it knew to be a constant.
    (first, *rest), _ = function(*jax.lax.optimization_barrier(list(args)))
    return [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest]


def _loop_by_loop(closed: Any, args: Any, longest: float) -> list[Array]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

    def read(names: Any) -> list[Any]:
        return [name.val if isinstance(name, Literal) else values[name] for name in names]

    for equation in jaxpr.eqns:
        part, operands = alone(equation), read(equation.invars)
        run, names = functools.partial(jax.core.eval_jaxpr, part, []), _primitives(part)
        fits = names.keys() <= _INLINE and names.total() <= longest
        if equation.primitive.name == "scan" and fits and all(x.aval.size for x in part.invars):
            results = _as_one_function(run, operands)
        elif (
            equation.primitive.name == "cond"
            and names["scan"]
            and not equation.params.get("branches_platforms")
        ):
            branches = [
                lambda *xs, branch=branch: _loop_by_loop(branch, xs, longest)
                for branch in equation.params["branches"]
            ]
            results = jax.lax.switch(operands[0], branches, *operands[1:])
        else:
            results = run(*operands)
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)
