"""Read a user's traced function: tell whether it is affine, and run it entry by entry."""

import dataclasses
import functools
import math
import operator
from collections import Counter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var, jaxprs_in_params

from .._linalg.entries import Entry, is_entries, to_dense, to_entries
from .._linalg.ops import Matrix

_ALL = slice(None)
# Primitives that are linear in these operands together, when the others are fixed.
_LINEAR = {
    **dict.fromkeys(("concatenate", "pad", "stack"), _ALL),
    **dict.fromkeys(("scatter", "scatter-add", "scatter_add"), slice(0, 3, 2)),
    "dynamic_update_slice": slice(2),
    **dict.fromkeys(
        """broadcast_in_dim copy cumsum dynamic_slice gather reduce_sum reshape rev slice split
        squeeze transpose unstack""".split(),  # noqa: SIM905
        slice(1),
    ),
}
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


def _linear_in(equation: Any) -> slice:
    """The operands in which an equation of `_LINEAR` is linear; none for any other."""
    name = equation.primitive.name
    applies = name == "scatter" and getattr(equation.params["update_jaxpr"], "eqns", None)
    return slice(0) if applies else _LINEAR.get(name, slice(0))


def cost(jaxpr: Any) -> int:
    """Roughly how many scalar operations a program takes."""

    def of(equation: Any) -> int:
        if inner := list(jaxprs_in_params(equation.params)):
            return sum(map(cost, inner)) * equation.params.get("length", 1)
        sizes = [math.prod(x.aval.shape) for x in (*equation.invars, *equation.outvars)]
        if equation.primitive.name == "dot_general":
            return math.isqrt(math.prod(sizes))
        return max(sizes) // 4 if equation.primitive.name in _LINEAR else max(sizes, default=0)

    return sum(map(of, jaxpr.eqns))


def primitives(jaxpr: Any) -> Counter[str]:
    """How often a program uses each primitive, in its loops and calls too."""
    names: Counter[str] = Counter()
    for equation in jaxpr.eqns:
        names[equation.primitive.name] += (
            equation.params["count"] if equation.primitive.name == "terms" else 1
        )
    inner = (j for equation in jaxpr.eqns for j in jaxprs_in_params(equation.params))
    return sum(map(primitives, inner), names)


def scan_arity(equation: Any) -> tuple[int, int]:
    """How many operands of a scan are the same at every step, and how many are carried."""
    inner = equation.params["jaxpr"]

    def unstacked(outside: Any, inside: Any) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outside, inside, strict=True))

    carried = unstacked(equation.outvars, inner.out_avals)
    return unstacked(equation.invars, inner.in_avals) - carried, carried


def is_affine(jaxpr: Any, argument: int) -> bool:
    """Whether a program is surely affine in one of its arguments."""
    return _affine_reach(jaxpr, [i == argument for i in range(len(jaxpr.invars))]) is not None


def _affine_reach(jaxpr: Any, moving: list[bool]) -> list[bool] | None:
    """Which outputs depend on the moving inputs; None unless all do so affinely."""
    reached = {name for name, moves in zip(jaxpr.invars, moving, strict=True) if moves}

    def read(names: Any) -> list[bool]:
        return [not isinstance(name, Literal) and name in reached for name in names]

    for equation in jaxpr.eqns:
        name, moving = equation.primitive.name, read(equation.invars)
        if not any(moving):
            continue
        results: Any = [True] * len(equation.outvars)
        if name == "jit":
            results = _affine_reach(equation.params["jaxpr"].jaxpr, moving)
            allowed = results is not None
        elif name in ("mul", "dot_general"):
            allowed = not all(moving)
        elif name == "convert_element_type":
            allowed = jnp.issubdtype(equation.params["new_dtype"], jnp.floating)
        else:
            others = {"div": slice(1), "select_n": slice(1, None)}
            linear = _ALL if name in _ARITHMETIC else others.get(name, _linear_in(equation))
            allowed = sum(moving[linear]) == sum(moving)
        if not allowed:
            return None
        reached.update(x for x, moves in zip(equation.outvars, results, strict=True) if moves)
    return read(jaxpr.outvars)


def run_on_entries(closed: Any, arguments: list[Any], dtype: Any) -> list[Any]:
    """Evaluate a program on matrices of entries. What cannot be split runs on dense arrays."""
    jaxpr = closed.jaxpr
    names, given = [*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments]
    values = {name: _split(x, name, dtype) for name, x in zip(names, given, strict=True)}

    def read(name: Any) -> Any:
        return _split(name.val, name, dtype) if isinstance(name, Literal) else values[name]

    for equation in jaxpr.eqns:
        results = _apply(equation, list(map(read, equation.invars)), dtype)
        for name, result in zip(equation.outvars, results, strict=True):
            values[name] = _split(result, name, dtype)
    return list(map(read, jaxpr.outvars))


def _split(x: Any, name: Any, dtype: Any) -> Any:
    """Entries, if a value is of the working precision or a known flag; otherwise an array."""
    if is_entries(x):
        return np.asarray(x, object)
    if isinstance(x, jax.core.Tracer):
        return np.asarray(to_entries(x), object) if x.dtype == dtype else x
    if name.aval.dtype in (dtype, np.dtype(bool)):
        return np.asarray(x, name.aval.dtype).astype(object)
    return x if isinstance(x, jax.Array) else np.asarray(x, name.aval.dtype)


def _is_known(x: Any) -> bool:
    if is_entries(x):
        return not any(isinstance(entry, Entry) for entry in x.flat)
    return not isinstance(x, jax.core.Tracer)


def _whole(x: Any, name: Any) -> Any:
    if not is_entries(x):
        return x
    return x.astype(name.aval.dtype) if _is_known(x) else to_dense(x, name.aval.dtype)


_EMPTY = jax.make_jaxpr(lambda: None)().jaxpr


def alone(equation: Any) -> Any:
    """One equation as a program."""
    inputs, outputs = ([Var(x.aval) for x in xs] for xs in (equation.invars, equation.outvars))
    return _EMPTY.replace(
        invars=inputs,
        outvars=outputs,
        eqns=[equation.replace(invars=inputs, outvars=outputs)],
        debug_info=_EMPTY.debug_info.with_unknown_names(),
    )


def bind(equation: Any, *operands: Any) -> list[Any]:
    """Apply an equation. Through a program, since how to bind one differs by version of JAX."""
    return jax.core.eval_jaxpr(alone(equation), [], *operands)


@dataclasses.dataclass(frozen=True)
class _Scalar:
    """An elementwise equation, applied to one entry of each operand."""

    equation: Any = dataclasses.field(compare=False)
    identity: int

    def __call__(self, *xs: Any) -> Any:
        return self.equation.primitive.bind(*xs, **self.equation.params)


def _apply(equation: Any, operands: list[Any], dtype: Any) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return run_on_entries(params["jaxpr"], operands, dtype)
    if all(map(_is_known, operands)) and not equation.effects:
        with jax.ensure_compile_time_eval():
            return bind(equation, *map(_whole, operands, equation.invars))

    kind = equation.outvars[0].aval.dtype if equation.outvars else None
    if kind in (dtype, np.dtype(bool)) and all(map(is_entries, operands)):
        if name in _ARITHMETIC and kind == dtype:
            return [np.asarray(_ARITHMETIC[name](*operands), object)]
        if name in ELEMENTWISE:
            scalar = functools.partial(_elementwise, _Scalar(equation, id(equation)), dtype)
            return [np.asarray(np.frompyfunc(scalar, len(operands), 1)(*operands), object)]
        real = all(x.aval.dtype == dtype for x in equation.invars)
        if name == "dot_general" and real and not params["dimension_numbers"][1][0]:
            a, b = operands
            return [np.asarray(np.tensordot(a, b, params["dimension_numbers"][0]), object)]
        if name == "broadcast_in_dim":
            added = set(range(len(params["shape"]))) - set(params["broadcast_dimensions"])
            return [np.broadcast_to(np.expand_dims(operands[0], tuple(added)), params["shape"])]
    data = range(len(operands))[_linear_in(equation)]
    if kind == dtype and data and all(i in data or _is_known(x) for i, x in enumerate(operands)):
        return _linear(equation, operands, data, dtype)
    return bind(equation, *map(_whole, operands, equation.invars))


def _elementwise(operation: _Scalar, dtype: Any, *xs: Any) -> Any:
    name = operation.equation.primitive.name
    if name == "select_n" and not isinstance(xs[0], Entry):
        return xs[1 + int(xs[0])]
    if name == "div" and not isinstance(xs[0], Entry) and xs[0] == 0 and isinstance(xs[1], Entry):
        return 0.0
    return Entry(operation, *xs, dtype=dtype)


def _linear(equation: Any, operands: list[Any], data: range, dtype: Any) -> list[Any]:
    """Apply a linear equation as its matrix, which is found by applying it to unit vectors.

    Applying it to zeros finds the results that are filled in, as for an index out of bounds.
    """
    entries = np.concatenate([operands[i].ravel() for i in data])
    count, ends = len(entries) + 1, np.cumsum([operands[i].size for i in data])
    units = np.split(np.eye(count, count - 1, dtype=dtype), ends, 1)
    given = [
        units[data.index(i)].reshape(count, *x.shape) if i in data else _whole(x, name)
        for i, (x, name) in enumerate(zip(operands, equation.invars, strict=True))
    ]
    axes = [0 if i in data else None for i in range(len(operands))]
    with jax.ensure_compile_time_eval():
        images = jax.vmap(functools.partial(bind, equation), axes)(*given)

    def applied(image: np.ndarray) -> np.ndarray:
        result = np.array(image[-1], object)
        # Only the entries that count are touched, since zero times an infinite one is NaN.
        for i, *at in np.argwhere((image != 0) & (image[-1:] == 0)):
            result[*at] = result[*at] + entries[i] * float(image[i, *at])
        return result

    return [applied(np.asarray(image)) for image in images]


def difference(a: Matrix, b: Matrix) -> Matrix:
    """a - b, which is known to be zero where two entries are computed in the same way."""
    if not is_entries(a):
        return a - b
    return np.frompyfunc(lambda x, y: 0.0 if _identical(x, y, {}) else x - y, 2, 1)(a, b)


def _identical(a: Any, b: Any, known: dict[tuple[int, int], bool]) -> bool:
    """Whether two scalars are the same operations on the same operands."""
    if a is b or not (isinstance(a, Entry) and isinstance(b, Entry)):
        return a is b or (not isinstance(a, Entry) and not isinstance(b, Entry) and a == b)
    if (id(a), id(b)) not in known:
        known[id(a), id(b)] = a.operation == b.operation and all(
            _identical(x, y, known) for x, y in zip(a.operands, b.operands, strict=True)
        )
    return known[id(a), id(b)]
