"""A user's function inside a model, such as its f, its h or its log density."""

import dataclasses
import inspect
import pickle
import re
from collections.abc import Callable, Hashable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .. import _running as running
from .._inputs import is_traced, require
from .._pytree import changed, record, static, transient
from .._stored import stored_as

# The zeros and ones of a larger closed-over array are not looked for.
_MAX_PATTERN_SIZE = 1024


@dataclasses.dataclass(frozen=True)
class _Fixed:
    """The values of a function that cannot be learned, such as the numbers written in it."""

    key: Hashable
    values: tuple[Any, ...] = dataclasses.field(compare=False)
    # This is the Python function, if it is one that `pickle` can name.
    named_source: Callable[..., Any] | None = dataclasses.field(compare=False)

    def __deepcopy__(self, memo: Any) -> "_Fixed":
        return self


@record
class Function:
    """A function whose leaves are the `arrays` that it closes over, each with a true derivative."""

    arrays: tuple[Any, ...]
    program: running.Program = static()
    fixed: _Fixed = static(repr=False)
    _source: Callable[..., Any] | None = transient(default=None, init=False)

    @staticmethod
    def of(whole: running.Function, source: Callable[..., Any]) -> "Function":
        learnable = whole.program.learnable
        fixed = tuple(x for x, flag in zip(whole.values, learnable, strict=True) if not flag)
        inner = inspect.unwrap(source)
        is_named = inspect.isfunction(inner) and "<" not in inner.__qualname__
        held = _Fixed(running.key_of(fixed), fixed, source if is_named else None)
        function = Function(tuple(compress(whole.values, learnable)), whole.program, held)
        return changed(function, _source=source)

    def whole(self) -> running.Function:
        """The same function with all its values as leaves, so that new ones compile nothing."""
        arrays, fixed = iter(self.arrays), iter(self.fixed.values)
        values = (next(arrays if flag else fixed) for flag in self.program.learnable)
        return running.Function(tuple(values), self.program)

    def __call__(self, *arguments: Any) -> Array:
        return call(self.whole(), *arguments)

    @property
    def outputs(self) -> int:
        return int(self.program.results.shape[0])

    def noise_size(self, additive: bool) -> int:
        """How many noise terms are added to its result, or else are its last argument."""
        return self.outputs if additive else self.program.arguments[-1].size

    def patterns(self) -> la.Pattern:
        """For each value of the `whole` function, its zeros and ones if it is a concrete array."""

        def pattern(x: Any) -> la.Pattern | None:
            is_small = x.ndim in (1, 2) and x.size <= _MAX_PATTERN_SIZE
            is_float = jnp.issubdtype(x.dtype, jnp.floating)
            return la.pattern_of(x, (0.0, 1.0, -1.0)) if is_small and is_float else None

        return tuple(map(pattern, self.whole().values))

    def __deepcopy__(self, memo: Any = None) -> "Function":
        return self

    __copy__ = __deepcopy__

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A program cannot be pickled, so name the Python function and keep the values."""
        source = self._source or self.fixed.named_source
        if source is None or "<" in getattr(source, "__qualname__", ""):
            raise pickle.PicklingError(
                "a model can be pickled only if its functions are defined at the top of a module; "
                "save the parameters instead, and build the model again from them"
            )
        arguments = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), self.program.arguments)
        values, as_written = self.whole().values, _is_as_written(self, source)
        return restored, (source, arguments, values, _text(self), as_written)


def call(function: running.Function, *arguments: Any) -> Array:
    """A traced function's result, for arguments that are first given its precision."""
    structure: Any
    wanted, structure = jax.tree.flatten(function.program.arguments)
    given = zip(structure.flatten_up_to(arguments), wanted, strict=True)
    return function(*(jnp.asarray(x, like.dtype) for x, like in given))


def traced(name: str, function: Callable[..., Any], *arguments: Any) -> Function:
    """Trace a function to a vector, for arguments given as shapes, the state first."""
    require(callable(function), f"{name} must be a function; got {type(function).__name__}")
    if isinstance(function, Function):
        if function.program.arguments == arguments:
            return function
        # For another precision, go back to the Python function unless it has changed since.
        source = function._source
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
        whole = running.traced(vector, *arguments, keep_indices=True)
    except (TypeError, IndexError, ValueError) as error:
        if str(error).startswith(f"{name} must return"):
            raise
        shapes = ", ".join(str(jax.tree.map(lambda x: x.shape, a)) for a in arguments)
        raise ValueError(
            f"{name} failed on arguments of shapes {shapes}; it must take these, be written with "
            f"jax.numpy and return an array. It raised {type(error).__name__}: {error}"
        ) from error
    return Function.of(whole, source=function)


def _is_as_written(function: Function, source: Callable[..., Any]) -> bool:
    """Whether tracing a Python function now gives these very operations and values."""
    try:
        with jax.enable_x64(function.program.x64):
            now = traced("the function", source, *function.program.arguments)
    except Exception:  # What it closed over may have become anything.
        return False

    def same(a: Any, b: Any) -> bool:
        comparable = not is_traced(a, b) and not jnp.issubdtype(a.dtype, jax.dtypes.prng_key)
        return a is b or (comparable and np.array_equal(a, b, equal_nan=True))

    # A program with a rule of the user's own equals no other, but has the same text as its like.
    same_program = now.program == function.program or _text(now) == _text(function)
    return same_program and all(map(same, now.whole().values, function.whole().values))


def _text(function: Function) -> str:
    return running.opened(function.program.jaxpr)[0].pretty_print(use_color=False)


@stored_as("_Function")
def restored(
    source: Callable[..., Any], arguments: Any, values: Sequence[Any], text: str, as_written: bool
) -> Function:
    """A pickled function: with its values if it is still the program that they belong to."""
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
    with jax.enable_x64(jax.enable_x64.value or shapes[0].dtype == np.float64):
        function = traced("the pickled function", source, *shapes)
    fits = list(map(np.shape, values)) == [x.shape for x in function.program.values]
    if fits and _operations(_text(function)) == _operations(text):
        return Function.of(running.Function(tuple(values), function.program), source)
    if not as_written:
        raise pickle.UnpicklingError(
            f"{source!r} is not the function that was pickled, so the stored arrays do not fit it"
        )
    return function


def _operations(text: str) -> list[str]:
    """The primitives in the text of a program. The rest of the text changes between releases."""
    names = re.findall(r" = ([\w-]+)", text)
    return [name for name in names if name not in ("jit", "stop_gradient")]
