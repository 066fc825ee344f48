"""Run a user's traced function entry by entry, so that the zeros of its Jacobian are known."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from ..._linalg import DType, Entry, is_entries, to_dense, to_entries
from ..._pytree import is_traced
from ..jaxprs import Eqn, Jaxpr, apply, is_literal, moved_operands, opened

_ARITHMETIC: dict[str, Any] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
}
ELEMENTWISE = frozenset(
    """abs acos acosh and asin asinh atan atan2 atanh cbrt ceil convert_element_type cos cosh div eq
    erf exp expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min ne not or pow
    rem round rsqrt select_n sign sin sinh sqrt square stop_gradient tan tanh""".split()  # noqa: SIM905
).union(_ARITHMETIC)


# These give finite results for finite operands.
_ALWAYS_FINITE = frozenset(
    "abs atan atan2 cos gt ge lt le logistic max min select_n sign sin square tanh".split()  # noqa: SIM905
)

Watcher = Callable[[Eqn, list[Any]], None]


def run_on_entries(
    program: Jaxpr, arguments: list[Any], dtype: DType, watcher: Watcher | None = None
) -> list[Any]:
    """Evaluate a program on matrices of entries. What cannot be split runs on dense arrays.

    The `watcher` is shown each operation with its operands.
    """
    jaxpr, consts = opened(program)
    names, given = [*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments]
    values = {name: _split(x, name, dtype) for name, x in zip(names, given, strict=True)}

    def read(name: Any) -> Any:
        return _split(name.val, name, dtype) if is_literal(name) else values[name]

    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        if watcher:
            watcher(eqn, operands)
        if eqn.primitive.name == "jit":
            results = run_on_entries(eqn.params["jaxpr"], operands, dtype, watcher)
        else:
            results = _apply_to_entries(eqn, operands, dtype)
        for name, result in zip(eqn.outvars, results, strict=True):
            values[name] = _split(result, name, dtype)
    return list(map(read, jaxpr.outvars))


def may_hide_nan(program: Jaxpr, arguments: list[Any], finite: list[Any], dtype: DType) -> bool:
    """Whether entries would skip a product of zero with something that may be NaN or infinite.

    On whole arrays that product is NaN, so such a program must be run on those. `finite` are
    the matrices of entries among the arguments that can be taken to be finite.
    """
    verdicts = {id(x): True for m in filter(is_entries, finite) for x in np.asarray(m, object).flat}
    seen: list[Entry] = []  # These are kept alive, so that their identities are not used again.
    hazards: list[Eqn] = []

    def is_finite(x: Any) -> bool:
        if not isinstance(x, Entry):
            return bool(np.isfinite(x))
        if id(x) not in verdicts:
            name = x.operation.eqn.primitive.name if isinstance(x.operation, _Scalar) else None
            safe = name in _ALWAYS_FINITE or x.operation in (lax.add, lax.sub, lax.mul, lax.neg)
            verdicts[id(x)] = safe and all(map(is_finite, x.operands))
            seen.append(x)
        return verdicts[id(x)]

    def has_zero(matrix: np.ndarray) -> bool:
        return any(not isinstance(x, Entry) and x == 0 for x in matrix.flat)

    def watch(eqn: Eqn, operands: list[Any]) -> None:
        name = eqn.primitive.name
        if name in ("mul", "dot_general", "div") and all(map(is_entries, operands)):
            for a, b in operands, operands[::-1]:
                may_be_zero = name == "div" and not _is_known(b)
                if has_zero(a) and (may_be_zero or not all(map(is_finite, b.flat))):
                    hazards.append(eqn)

    run_on_entries(program, arguments, dtype, watch)
    return bool(hazards)


def _split(x: Any, name: Any, dtype: DType) -> Any:
    """Entries, if a value is of the working precision or a known flag; otherwise an array."""
    if is_entries(x):
        return np.asarray(x, object)
    if is_traced(x):
        return np.asarray(to_entries(x), object) if x.dtype == dtype else x
    if name.aval.dtype in (dtype, np.dtype(bool)):
        return np.asarray(x, name.aval.dtype).astype(object)
    return x if isinstance(x, jax.Array) else np.asarray(x, name.aval.dtype)


def _is_known(x: Any) -> bool:
    if is_entries(x):
        return not any(isinstance(entry, Entry) for entry in x.flat)
    return not is_traced(x)


def _whole(x: Any, name: Any) -> Any:
    if not is_entries(x):
        return x
    return x.astype(name.aval.dtype) if _is_known(x) else to_dense(x, name.aval.dtype)


@dataclasses.dataclass(frozen=True)
class _Scalar:
    """An elementwise operation, applied to one entry of each operand."""

    eqn: Eqn = dataclasses.field(compare=False)
    identity: int

    def __call__(self, *xs: Any) -> Any:
        return self.eqn.primitive.bind(*xs, **self.eqn.params)


def _apply_to_entries(eqn: Eqn, operands: list[Any], dtype: DType) -> list[Any]:
    name, params = eqn.primitive.name, eqn.params
    if all(map(_is_known, operands)) and not eqn.effects:
        with jax.ensure_compile_time_eval():
            return apply(eqn, *map(_whole, operands, eqn.invars))

    kind = eqn.outvars[0].aval.dtype if eqn.outvars else None
    if kind in (dtype, np.dtype(bool)) and all(map(is_entries, operands)):
        if name in _ARITHMETIC and kind == dtype:
            return [np.asarray(_ARITHMETIC[name](*operands), object)]
        if name in ELEMENTWISE:
            scalar = functools.partial(_elementwise, _Scalar(eqn, id(eqn)), dtype)
            return [np.asarray(np.frompyfunc(scalar, len(operands), 1)(*operands), object)]
        real = all(x.aval.dtype == dtype for x in eqn.invars)
        if name == "dot_general" and real and not params["dimension_numbers"][1][0]:
            a, b = operands
            return [np.asarray(np.tensordot(a, b, params["dimension_numbers"][0]), object)]
        if name == "broadcast_in_dim":
            added = set(range(len(params["shape"]))) - set(params["broadcast_dimensions"])
            return [np.broadcast_to(np.expand_dims(operands[0], tuple(added)), params["shape"])]
    data = range(len(operands))[moved_operands(eqn)]
    if kind == dtype and data and all(i in data or _is_known(x) for i, x in enumerate(operands)):
        return _linear(eqn, operands, data, dtype)
    return apply(eqn, *map(_whole, operands, eqn.invars))


def _elementwise(operation: _Scalar, dtype: DType, *xs: Any) -> Any:
    name = operation.eqn.primitive.name
    if name == "select_n" and not isinstance(xs[0], Entry):
        return xs[1 + int(xs[0])]
    if name == "div" and not isinstance(xs[0], Entry) and xs[0] == 0 and isinstance(xs[1], Entry):
        return 0.0
    return Entry(operation, *xs, dtype=dtype)


def _linear(eqn: Eqn, operands: list[Any], data: range, dtype: DType) -> list[Any]:
    """Apply a linear operation as its matrix, which is found by applying it to unit vectors.

    Applying it to zeros finds the results that are filled in, as for an index out of bounds.
    """
    entries = np.concatenate([operands[i].ravel() for i in data])
    count, ends = len(entries) + 1, np.cumsum([operands[i].size for i in data])
    units = np.split(np.eye(count, count - 1, dtype=dtype), ends, 1)
    given = [
        units[data.index(i)].reshape(count, *x.shape) if i in data else _whole(x, name)
        for i, (x, name) in enumerate(zip(operands, eqn.invars, strict=True))
    ]
    axes = [0 if i in data else None for i in range(len(operands))]
    with jax.ensure_compile_time_eval():
        images = jax.vmap(functools.partial(apply, eqn), axes)(*given)

    def applied(image: np.ndarray) -> np.ndarray:
        result = np.array(image[-1], object)
        # Only the entries that count are touched, since zero times an infinite one is NaN.
        for i, *at in np.argwhere((image != 0) & (image[-1:] == 0)):
            result[*at] = result[*at] + entries[i] * float(image[i, *at])
        return result

    return [applied(np.asarray(image)) for image in images]
