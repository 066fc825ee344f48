"""Have XLA's CPU backend compile a loop as one function, rather than one for each operation.

A step of a small filter takes nanoseconds, far less than dispatching its operations does. The
request is not a public interface of XLA, which aborts if it is misused.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..jaxprs import evaluate, opened, operations
from .internals import set_xla_metadata

# These can be compiled into the middle of a function, since they call no library.
_INLINE = frozenset(
    """abs acos add add_any and custom_vmap_call asin atan atan2 broadcast_in_dim clamp closed_call
    concatenate cond convert_element_type copy cos custom_jvp_call div dynamic_slice eq
    exp expm1 floor ge gt integer_pow iota is_finite jit le log log1p logistic lt max
    min mul ne neg not or pad pow reduce_and reduce_or rem reshape rev round rsqrt scan
    select_n sign sin slice split sqrt square squeeze stack stop_gradient store sub tan
    tanh terms transpose unstack""".split()  # noqa: SIM905
)


def inlined(
    loop: Callable[..., list[Array]], args: list[Any], longest: int, nested: Callable[..., Any]
) -> list[Array]:
    """Call a loop, as one function if it allows that and has at most `longest` operations.

    If not, and it has loops inside it, `nested` is called instead, which may inline those.
    """
    closed = jax.make_jaxpr(loop)(*args)
    names: Counter[str] = Counter()
    for eqn in operations(closed.jaxpr):
        is_sum = eqn.primitive.name == "terms"
        names[eqn.primitive.name] += eqn.invars[0].aval.shape[eqn.params["axis"]] if is_sum else 1

    def run(*args: Array) -> list[Array]:
        return evaluate(*opened(closed), args)

    shapes = [*closed.in_avals, *closed.out_avals]
    if not (names.keys() <= _INLINE and names.total() <= longest and all(x.size for x in shapes)):
        return (nested if names["scan"] > 1 else run)(*args)

    @jax.jit
    def function(*args: Array) -> Any:
        # XLA aborts on an argument that such a function never reads, so read them all.
        return run(*args), sum(jnp.ravel(x)[0].astype(jnp.float32) for x in args)

    # It would also stop reading an argument that it knew to be a constant.
    (first, *rest), _ = function(*jax.lax.optimization_barrier(args))
    return [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest]
