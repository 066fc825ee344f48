"""Pad the rows of a function's results by padding the arrays that they are computed from.

An offset ``b * x[:n]`` has a program for every n. If each row of a result provably comes from
the same row of some constants, those can be padded instead, and nearby n share a program.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from .._inputs import is_traced
from .functions import Function, evaluated, traced
from .jaxprs import ELEMENTWISE, bind
from .lengths import padded
from .reading import is_from_jax


def with_padded_rows(
    function: Function, by_row: Sequence[bool], steps: int, size: int
) -> Function | None:
    """The function whose results `by_row` go on to `size` rows with copies of their last.

    None if that cannot be proved. What does not depend on the arguments, and involves about
    `steps` rows, is computed at once.
    """
    closed, arguments = function.program.closed, function.program.arguments
    if closed.effects:
        return None if any(by_row) else traced(function, *arguments)
    inputs = [_Node(None, (), False, False) for _ in jax.tree.leaves(arguments)]
    graph = _Graph(size, long=max(steps // 2, 8))
    given = [*map(graph.constant, function.arrays), *inputs]
    try:
        node = graph.reader(closed, lambda i, rows: graph.rows_of(given[i], rows))
        results = [
            graph.folded(node(x, _Rows(0, 0, x.aval.shape[0]) if wanted else None))
            for x, wanted in zip(closed.jaxpr.outvars, by_row, strict=True)
        ]

        def whole(*values: Any) -> Any:
            known = dict(zip(inputs, jax.tree.leaves(values), strict=True))
            return function.program.results.unflatten([x.value(known) for x in results])

        return traced(whole, *arguments)
    except (_Unproved, RecursionError):
        return None


class _Unproved(Exception):
    pass


class _Rows(NamedTuple):
    """The part of an array that is wanted, to be padded."""

    axis: int
    start: int
    stop: int


@dataclasses.dataclass(frozen=True, eq=False)
class _Node:
    """``operation(*operands)``. It may be free of the arguments, and come from a long array."""

    operation: Any
    operands: tuple["_Node", ...]
    constant: bool
    long: bool

    def value(self, known: dict["_Node", Any]) -> Any:
        if self not in known:
            known[self] = self.operation(*[x.value(known) for x in self.operands])
        return known[self]


class _Graph:
    """Works back from a result to the rows of the constants that it needs."""

    def __init__(self, size: int, long: int) -> None:
        self.size, self.long = size, long
        self.folded = functools.cache(self._folded)

    def constant(self, x: Any) -> _Node:
        return _Node(lambda: x, (), True, False)

    def _folded(self, node: _Node) -> _Node:
        if not (node.constant and node.long):
            return node
        return self.constant(evaluated(traced(lambda: node.value({}))))

    def apply(self, operation: Any, operands: Sequence[_Node], long: bool = False) -> _Node:
        if all(x.constant for x in operands):
            return _Node(operation, tuple(operands), True, long or any(x.long for x in operands))
        return _Node(operation, tuple(map(self.folded, operands)), False, False)

    def rows_of(self, node: _Node, rows: _Rows | None) -> _Node:
        """A whole array or, if it is a constant, some of its rows."""
        if rows is None:
            return node
        if not node.constant or rows.start == rows.stop:
            raise _Unproved
        x = _on_host(self.folded(dataclasses.replace(node, long=bool(node.operands))).value({}))
        x = x[(*[slice(None)] * rows.axis, slice(rows.start, rows.stop))]
        return self.constant(padded(x, self.size, None, rows.axis))

    def reader(self, closed: Any, argument: Callable[[int, _Rows | None], _Node]) -> Any:
        """A function from a variable of a jaxpr, and the rows that are wanted, to a node."""
        jaxpr = closed.jaxpr
        consts = dict(zip(jaxpr.constvars, closed.consts, strict=True))
        inputs = {name: i for i, name in enumerate(jaxpr.invars)}
        sources = {name: (e, i) for e in jaxpr.eqns for i, name in enumerate(e.outvars)}

        def node(name: Any, rows: _Rows | None) -> _Node:
            if isinstance(name, Literal):
                return self.rows_of(self.constant(name.val), rows)
            return variable(name, rows)

        @functools.cache
        def whole(equation: Any) -> _Node:
            shapes = [getattr(x.aval, "shape", ()) for x in (*equation.invars, *equation.outvars)]
            long = any(n >= self.long for shape in shapes for n in shape)
            operands = [node(x, None) for x in equation.invars]
            return self.apply(functools.partial(bind, equation), operands, long)

        @functools.cache
        def variable(name: Any, rows: _Rows | None) -> _Node:
            if name in inputs:
                return argument(inputs[name], rows)
            if name in consts:
                return self.rows_of(self.constant(consts[name]), rows)
            equation, which = sources[name]
            if (known := _by_numpy(equation, lambda x: node(x, None))) is not None:
                return self.rows_of(self.constant(known), rows)
            if rows is not None:
                try:
                    return self._by_rows(equation, which, rows, node)
                except _Unproved:
                    return self.rows_of(variable(name, None), rows)
            results = whole(equation)
            return _Node(lambda xs: xs[which], (results,), results.constant, results.long)

        return node

    def _by_rows(self, equation: Any, which: int, rows: _Rows, node: Any) -> _Node:
        name, params = equation.primitive.name, equation.params
        if name == "jit" and not (is_from_jax(equation) and params["name"] in _WITH_RULES):
            inner = self.reader(params["jaxpr"], lambda i, rows: node(equation.invars[i], rows))
            return inner(params["jaxpr"].jaxpr.outvars[which], rows)
        axes, changes = _operand_axes(equation, rows.axis, self.size)
        first = params["start_indices"][rows.axis] if name == "slice" else 0
        operands = [
            node(x, None if axis is None else _Rows(axis, first + rows.start, first + rows.stop))
            for x, axis in zip(equation.invars, axes, strict=True)
        ]
        operation = functools.partial(equation.primitive.bind, **params | changes)
        return self.apply(_WITH_RULES[params["name"]] if name == "jit" else operation, operands)


# JAX's elementwise functions whose derivative rules would be lost if they were looked into.
_WITH_RULES: dict[str, Any] = {"softplus": jax.nn.softplus, "logaddexp": jnp.logaddexp}


def _on_host(x: Any) -> Any:
    return x if is_traced(x) else np.asarray(x)


def _by_numpy(equation: Any, node: Callable[[Any], _Node]) -> Any:
    """The result of counting, or of slicing a concrete array, which need compile nothing."""
    name, params = equation.primitive.name, equation.params
    if name == "iota":
        counts = np.indices(params["shape"], params["dtype"], sparse=True)[params["dimension"]]
        return np.broadcast_to(counts, params["shape"])
    if name != "slice" or (source := node(equation.invars[0])).operands or not source.constant:
        return None
    x = source.value({})
    if is_traced(x) or jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        return None
    strides = params["strides"] or [1] * x.ndim
    return np.asarray(x)[
        tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
    ]


def _operand_axes(equation: Any, axis: int, size: int) -> tuple[list[Any], dict[str, Any]]:
    """The axis of each operand whose rows give those of the result, and the new parameters."""
    name, params = equation.primitive.name, equation.params
    shapes, result = [x.aval.shape for x in equation.invars], equation.outvars[0].aval.shape

    def resized(key: str, at: int = axis, to: int = size) -> dict[str, Any]:
        return {key: (*params[key][:at], to, *params[key][at + 1 :])}

    def others(shape: Sequence[int], *gone: Sequence[int]) -> list[int]:
        return [i for i in range(len(shape)) if not any(i in axes for axes in gone)]

    def unless_broadcast(shape: Sequence[int], at: int | None) -> int | None:
        return at if at is not None and shape and shape[at] == result[axis] else None

    match name:
        case _ if name in ELEMENTWISE or name in ("jit", "clamp", "copy", "lgamma"):
            if all(len(shape) in (0, len(result)) for shape in shapes):
                return [unless_broadcast(shape, axis) for shape in shapes], {}
        case "broadcast_in_dim":
            kept = params["broadcast_dimensions"]
            at = kept.index(axis) if axis in kept else None
            return [unless_broadcast(shapes[0], at)], resized("shape")
        case "reshape" if params["dimensions"] is None:
            for at, rows in enumerate(shapes[0]):
                if (math.prod(shapes[0][:at]), rows) == (math.prod(result[:axis]), result[axis]):
                    return [at], resized("new_sizes")
        case "squeeze":
            return [others(shapes[0], params["dimensions"])[axis]], {}
        case "reduce_sum" | "reduce_prod" | "reduce_max" | "reduce_min":
            return [others(shapes[0], params["axes"])[axis]], {}
        case "transpose":
            return [params["permutation"][axis]], {}
        case "concatenate" if params["dimension"] != axis:
            return [axis] * len(shapes), {}
        case "stack" if params["axis"] != axis:
            return [axis - (axis > params["axis"])] * len(shapes), {}
        case "pad" if not any(params["padding_config"][axis]):
            return [axis, None], {}
        case "slice" if not params["strides"] or params["strides"][axis] == 1:
            return [axis], resized("start_indices", to=0) | resized("limit_indices")
        case "dot_general":
            summed, mapped = params["dimension_numbers"]
            left, right = (others(shapes[i], summed[i], mapped[i]) for i in (0, 1))
            pairs = [*zip(*mapped, strict=True), *((i, None) for i in left)]
            return list([*pairs, *((None, i) for i in right)][axis]), {}
        case "gather" if not params["dimension_numbers"].operand_batching_dims:
            numbers = params["dimension_numbers"]
            if axis not in numbers.offset_dims:  # one lookup for each row of the indices
                repeats = {"unique_indices": False, "indices_are_sorted": False}
                return [None, others(result, numbers.offset_dims).index(axis)], repeats
            at = others(shapes[0], numbers.collapsed_slice_dims)[numbers.offset_dims.index(axis)]
            if at not in numbers.start_index_map and shapes[0][at] == result[axis]:
                return [at, None], resized("slice_sizes", at)
        case "scatter" | "scatter-add" if not params["dimension_numbers"].operand_batching_dims:
            numbers = params["dimension_numbers"]
            window = others(result, numbers.inserted_window_dims)
            if axis in window and axis not in numbers.scatter_dims_to_operand_dims:
                at = numbers.update_window_dims[window.index(axis)]
                if shapes[2][at] == result[axis]:
                    return [axis, None, at], {}
    raise _Unproved
