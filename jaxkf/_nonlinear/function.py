"""A model's f or h: a user's function from a state to a vector."""

import dataclasses
import inspect
import pickle
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .. import _running as running
from .._inputs import is_traced, require
from .._pytree import record


@record
class Function(running.Function):
    """`arrays` are the values that it closes over, and `program` is what it does with them."""

    def __call__(self, *arguments: Any) -> Array:
        structure: Any
        wanted, structure = jax.tree.flatten(self.program.arguments)
        given = zip(structure.flatten_up_to(arguments), wanted, strict=True)
        return super().__call__(*(jnp.asarray(x, like.dtype) for x, like in given))

    @property
    def outputs(self) -> int:
        return int(self.program.closed.out_avals[0].shape[0])

    def patterns(self) -> tuple[Any, ...]:
        """The zeros and ones of the arrays that are constants at this call, or were when traced."""
        return vars(self).get("_patterns") or tuple(
            la.pattern_of(x, (0.0, 1.0, -1.0))
            if x.ndim in (1, 2) and x.size <= 1024 and jnp.issubdtype(x.dtype, jnp.floating)
            else None
            for x in self.arrays
        )

    def __deepcopy__(self, memo: Any = None) -> "Function":
        return self

    __copy__ = __deepcopy__

    def __reduce__(self) -> Any:
        """A program cannot be pickled, so name the Python function and keep the arrays."""
        source = vars(self).get("_source", self.program.source)
        if source is None or "<" in getattr(source, "__qualname__", ""):
            raise pickle.PicklingError(
                "a model can be pickled only if its functions are defined at the top of a module; "
                "save the parameters instead, and build the model again from them"
            )
        arguments = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), self.program.arguments)
        return restored, (source, arguments, self.arrays, _text(self), _is_as_written(self, source))


def traced(name: str, function: Callable[..., Any], *arguments: Any) -> Function:
    """Trace a function to a vector, for arguments given as shapes, the state first."""
    require(callable(function), f"{name} must be a function; got {type(function).__name__}")
    if isinstance(function, Function):
        if function.program.arguments == arguments:
            return function
        # For another precision, go back to the Python function unless it has changed since.
        source = vars(function).get("_source")
        function = source if source and _is_as_written(function, source) else function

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
        found = running.traced(vector, *arguments, keep_indices=True)
    except (TypeError, IndexError, ValueError) as error:
        if str(error).startswith(f"{name} must return"):
            raise
        shapes = ", ".join(str(jax.tree.map(lambda x: x.shape, a)) for a in arguments)
        raise ValueError(
            f"{name} failed on arguments of shapes {shapes}; it must take these, be written with "
            f"jax.numpy and return an array. It raised {type(error).__name__}: {error}"
        ) from error

    named = inspect.isfunction(function) and "<" not in function.__qualname__
    program = dataclasses.replace(found.program, source=function) if named else found.program
    result = Function(found.arrays, program)
    # Not part of the pytree: true of this very object, and gone from any rebuilt one.
    vars(result).update(_source=function, _x64=jax.enable_x64.value, _patterns=result.patterns())
    return result


def _is_as_written(function: Function, source: Callable[..., Any]) -> bool:
    """Whether tracing a Python function now gives this very program and these arrays."""
    try:
        with jax.enable_x64(vars(function).get("_x64", jax.enable_x64.value)):
            now = traced("the function", source, *function.program.arguments)
    except Exception:  # what it closed over may have become anything
        return False

    def same(a: Any, b: Any) -> bool:
        comparable = not is_traced(a, b) and not jnp.issubdtype(a.dtype, jax.dtypes.prng_key)
        return a is b or (comparable and np.array_equal(a, b, equal_nan=True))

    return now.program == function.program and all(map(same, now.arrays, function.arrays))


def _text(function: Function) -> str:
    return function.program.closed.jaxpr.pretty_print(use_color=False)


def restored(source: Any, arguments: Any, arrays: Any, text: str, as_written: bool) -> Function:
    """A pickled function: with its arrays if it is still the program that they belong to."""
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
    with jax.enable_x64(jax.enable_x64.value or shapes[0].dtype == np.float64):
        function = traced("the pickled function", source, *shapes)
    if _text(function) == text:
        stored = Function(arrays, function.program)
        vars(stored).update(_source=source, _x64=vars(function)["_x64"])
        return stored
    if not as_written:
        raise pickle.UnpicklingError(
            f"{source!r} is not the function that was pickled, so the stored arrays do not fit it"
        )
    return function
