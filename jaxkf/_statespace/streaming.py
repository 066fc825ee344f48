"""A quick way for a loop of `predict` and `update` calls, as on a live sensor.

Checking the arguments takes many times as long as the arithmetic. So once a model has taken a few
steps with arguments of one kind, it gets a program that takes them as one vector and checks them
itself. Whatever that program is unsure of goes the ordinary way, which says what is wrong.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .. import _running as running
from .._gaussian import Gaussian, kalman
from .._gaussian.factored import Factored
from .._gaussian.gaussian import is_root_of
from .._precision import outgrows_float32, widening
from .._pytree import assemble
from .model import Model

Way = Callable[[Gaussian, list[Any]], Any]
"""Gives the result for a state and the leaves of the other arguments, or None if it is unsure."""

_CALLS_BEFORE_A_PROGRAM = 3
# A whole number below this comes through a vector of floats unchanged.
_MAX_WHOLE = 2**24

# For each model and each kind of call, how many there have been; or else the quick way.
_ways: weakref.WeakKeyDictionary[Model, dict[Any, Any]] = weakref.WeakKeyDictionary()


def streamed(ordinary: Any, half_of: Any, model: Model, state: Gaussian, *args: Any) -> Any:
    """``ordinary(model, state, *args)``, by the quick way if there is one.

    `half_of` takes the same arguments, and gives half of a step, to be `applied` to a belief.
    """
    if not (isinstance(model, Model) and type(state) is Gaussian):
        return ordinary(model, state, *args)
    leaves, structure = jax.tree.flatten(args)
    kinds = [(type(x), getattr(x, "shape", ()), getattr(x, "dtype", None)) for x in leaves]
    key = half_of, structure, jax.enable_x64.value, state.cov.dtype, *kinds
    way = (ways := _ways.setdefault(model, {})).get(key, 0)
    if callable(way) and (result := way(state, leaves)) is not None:
        return result

    result = ordinary(model, state, *args)
    if isinstance(way, int):
        ways[key] = way + 1
        if way + 1 == _CALLS_BEFORE_A_PROGRAM:
            after = result[0] if isinstance(result, tuple) else result
            is_widened = isinstance(state.cov, np.ndarray) and not jax.enable_x64.value
            make = _widened_way if is_widened and state.cov.dtype == np.float64 else _quick_way
            ways[key] = make(half_of, model, state, after, args)
    return result


def _widened_way(*call: Any) -> Way | None:
    """`_quick_way` for a state that lies so far from zero that it has turned to float64."""
    if (way := widening(_quick_way, needs=lambda _: True)(*call)) is None:
        return None

    def run(state: Gaussian, leaves: list[Any]) -> Any:
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, way(state, leaves))

    return run


def _quick_way(half_of: Any, model: Model, state: Gaussian, after: Gaussian, args: Any) -> Any:
    """A `Way` for calls like the one that led from `state` to `after`; None if that was unusual."""
    structure: Any
    leaves, structure = jax.tree.flatten(args)
    kinds = float | int | np.number | jax.Array
    is_plain = all(isinstance(x, kinds) or type(x) is np.ndarray for x in leaves)
    keeps_precision = after.cov.dtype == state.cov.dtype == jnp.result_type(after.cov)
    if not (is_plain and keeps_precision and running.is_direct(model, state, leaves)):
        return None
    dtype = after.cov.dtype
    types = [np.int32 if np.asarray(x).dtype.kind in "iu" else dtype for x in leaves]
    shapes = list(map(jax.ShapeDtypeStruct, map(np.shape, leaves), types))

    @la.full_precision
    def step(mean: Array, cov: Array, root: Array, numbers: Array) -> tuple[Array, ...]:
        """The new mean, covariance and root; any log density; and whether all of that holds."""
        form, given = Factored(dtype), _unpacked(numbers, shapes)
        half = half_of(model, mean, *structure.unflatten(given))
        belief, holds, *log_evidence = half.applied(form, kalman.Belief(mean[:, None], root))
        holds &= is_root_of(root, cov)
        mean, cov = belief.mean[:, 0], form.matrix(root := form.compressed(belief.cov))
        for x in mean + la.diagonal(cov), *log_evidence:
            holds &= jnp.all(jnp.isfinite(x))
        for x in (x for x in given if x.dtype == np.int32):
            holds &= jnp.all(abs(x) < _MAX_WHOLE)
        if not jax.enable_x64.value:  # The ordinary way may then turn to float64.
            holds &= ~outgrows_float32(mean, la.diagonal(cov))
        return mean, cov, root, *log_evidence, holds

    example = after.mean, after.cov, after._root, _packed(leaves, dtype)
    function = running.traced(step, *example, keep_indices=True)
    values, program = function.values, function.program
    if any(x.dtype != dtype and not np.all(abs(np.asarray(x, float)) < _MAX_WHOLE) for x in values):
        return None
    # Each array of a call costs as much as a small product of matrices.
    constants, no_basis = jax.device_put((_packed(values, dtype), np.zeros(after.cov.shape, dtype)))
    _single_step(program, constants, *example)
    if (compiled := _single_step.compiled_for(program, constants, *example)) is None:
        return None

    def run(state: Gaussian, leaves: list[Any]) -> Any:
        try:
            found = compiled(constants, state.mean, state.cov, state._root, _packed(leaves, dtype))
        except (TypeError, ValueError):  # The state is traced, or is not like the last one.
            return None
        mean, cov, root, *log_evidence, holds = found
        if not np.asarray(holds):
            return None
        after = assemble(Gaussian, mean=mean, cov=cov, _finite=cov, _root=root, _flat=no_basis)
        return (after, *log_evidence) if log_evidence else after

    return run


def _packed(arrays: Sequence[Any], dtype: la.DType) -> np.ndarray:
    return np.concatenate(arrays, axis=None, dtype=dtype) if arrays else np.zeros(0, dtype)


def _unpacked(numbers: Array, shapes: Sequence[jax.ShapeDtypeStruct]) -> list[Array]:
    pieces = jnp.split(numbers, np.cumsum([x.size for x in shapes], dtype=int))[:-1]
    return [x.reshape(to.shape).astype(to.dtype) for x, to in zip(pieces, shapes, strict=True)]


@running.jit(static_argnums=0, effort=lambda *_: running.Effort())
def _single_step(program: running.Program, constants: Array, *arguments: Array) -> Any:
    return running.Function(tuple(_unpacked(constants, program.values)), program)(*arguments)
