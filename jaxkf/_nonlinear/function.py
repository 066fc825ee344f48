"""A user's function as a pytree: a program, and the arrays that it closes over."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array

from .. import _linalg as la
from .._inputs import is_traced, require
from .._pytree import record, static


class Program:
    """A traced function of (arrays, *arguments). Programs that do the same are equal.

    So a function that is written anew for each model, as a closure is, compiles only once.
    """

    def __init__(self, closed: Any, arguments: Any) -> None:
        self.closed, self.arguments = closed, arguments
        self._key = _key(closed), jax.tree.structure(arguments)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __deepcopy__(self, memo: Any) -> "Program":
        return self

    def __repr__(self) -> str:
        return f"<program {self._hash % 2**32:08x}>"


def _key(x: Any) -> Any:
    """Something hashable that says all that a part of a program does."""
    if isinstance(x, Jaxpr | ClosedJaxpr):
        jaxpr, consts = (x.jaxpr, x.consts) if isinstance(x, ClosedJaxpr) else (x, ())
        numbers: dict[Any, int] = {}

        def names(*variables: Any) -> Any:
            return tuple(
                (
                    _key(np.asarray(v.val))
                    if isinstance(v, Literal)
                    else numbers.setdefault(v, len(numbers)),
                    v.aval,
                )
                for v in variables
            )

        start = names(*jaxpr.constvars, *jaxpr.invars)
        steps = [(e.primitive, _key(e.params), names(*e.invars, *e.outvars)) for e in jaxpr.eqns]
        return start, *steps, names(*jaxpr.outvars), _key(consts)
    if isinstance(x, dict | list | tuple):
        return tuple(map(_key, x.items() if isinstance(x, dict) else x))
    if isinstance(x, float):
        return x.hex()  # NaN is then equal to itself
    if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        x = jax.random.key_data(x)
    if hasattr(x, "__array__") and not isinstance(x, type):
        return x.dtype, x.shape, np.asarray(x).tobytes()
    if hasattr(x, "call_wrapped"):  # a custom derivative, which is wrapped anew at each trace
        return x.debug_info.func_src_info
    return x


@record
class Function:
    """Call it like the function that it was made from."""

    arrays: tuple[Any, ...]
    program: Program = static()

    def __call__(self, *arguments: Any) -> Array:
        structure: Any
        wanted, structure = jax.tree.flatten(self.program.arguments)
        given = zip(structure.flatten_up_to(arguments), wanted, strict=True)
        values = [jnp.asarray(x, like.dtype) for x, like in given]
        closed = self.program.closed
        return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *self.arrays, *values)[0]

    @property
    def outputs(self) -> int:
        return int(self.program.closed.out_avals[0].shape[0])

    def patterns(self) -> tuple[Any, ...]:
        """The zeros and ones of the arrays that are constants at this call."""
        return tuple(
            la.pattern_of(x, (0.0, 1.0, -1.0))
            if x.ndim in (1, 2) and x.size <= 1024 and jnp.issubdtype(x.dtype, jnp.floating)
            else None
            for x in self.arrays
        )


def traced(name: str, function: Callable[..., Any], *arguments: Any) -> Function:
    """Trace a function to a vector, for arguments given as shapes, the state first."""
    require(callable(function), f"{name} must be a function; got {type(function).__name__}")
    if isinstance(function, Function):
        if function.program.arguments == arguments:
            return function
        function = vars(function).get("_original", function)

    @la.full_precision
    def vector(*values: Any) -> Array:
        result = jnp.asarray(function(*values))
        if result.ndim > 1 or result.size == 0 or jnp.iscomplexobj(result):
            raise ValueError(
                f"{name} must return a real vector or number; it returned {result.dtype} of shape "
                f"{result.shape}"
            )
        return result.reshape(-1).astype(arguments[0].dtype)

    try:
        closed = jax.make_jaxpr(vector)(*arguments)
    except (TypeError, IndexError, ValueError) as error:
        if str(error).startswith(f"{name} must return"):
            raise
        shapes = ", ".join(str(jax.tree.map(lambda x: x.shape, a)) for a in arguments)
        raise ValueError(
            f"{name} failed on arguments of shapes {shapes}; it must take these, be written with "
            f"jax.numpy and return an array. It raised {type(error).__name__}: {error}"
        ) from error

    # Whole numbers, such as indices, stay in the program unless they are traced.
    pairs = list(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    free = {v: x for v, x in pairs if is_traced(x) or jnp.issubdtype(v.aval.dtype, jnp.floating)}
    fixed = {v: x for v, x in pairs if v not in free}

    def explicit(arrays: list[Array], *values: Any) -> Any:
        known = {**fixed, **dict(zip(free, arrays, strict=True))}
        consts = [known[v] for v, _ in pairs]
        return jax.core.eval_jaxpr(closed.jaxpr, consts, *jax.tree.leaves(values))

    program = Program(jax.make_jaxpr(explicit)([v.aval for v in free], *arguments), arguments)
    arrays = (
        x if isinstance(x, jax.Array) else np.asarray(x, v.aval.dtype) for v, x in free.items()
    )
    result = Function(tuple(arrays), program)
    vars(result)["_original"] = function  # not part of the pytree; for another precision
    return result
