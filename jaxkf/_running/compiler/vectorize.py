"""Run the program of one series on a batch, rewritten so that XLA compiles it well.

`jax.vmap` puts the series in the first axis, which leaves the vector units a few states to work
on. Here they go in the last axis, so that every operation is one across neighbouring series. On
the way, short sums are written out term by term, and on a CPU a value is stored if computing it
again for each of its readers would cost more.
"""

import dataclasses
import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..jaxprs import (
    Eqn,
    Jaxpr,
    apply,
    depend_on,
    evaluate,
    flat_scan,
    opened,
    scan_arity,
    variables,
)
from ..plan import Layout
from ..tracing import any_series, is_any_series
from .blocks import scan_in_blocks
from .entrywise import ELEMENTWISE
from .hints import REDUCTIONS, computed_once, terms_p
from .inlining import inlined
from .packing import packed_scan


def vectorized(
    jaxpr: Jaxpr, consts: Sequence[Any], layout: Layout, batched: Sequence[bool], *args: Array
) -> list[Array]:
    """A program's results. These, and the `batched` arguments, have a leading axis of series."""
    if any(batched) and not layout.series_last:
        alone = functools.partial(vectorized, jaxpr, consts, layout, [False] * len(args))
        return jax.vmap(alone, [0 if flag else None for flag in batched])(*args)
    if not layout.max_unrolled_sum:
        return evaluate(jaxpr, consts, args)
    pairs = list(zip(args, batched, strict=True))
    run = _Run(layout, next((len(x) for x, flag in pairs if flag), 1))
    values = [_Value(jnp.moveaxis(x, 0, -1) if flag else x, flag, int(flag)) for x, flag in pairs]
    results = run.program(jaxpr, [run.stored(value) for value in values], consts)
    return [jnp.moveaxis(run.whole(v), -1, 0) if any(batched) else v.x for v in results]


@dataclasses.dataclass
class _Value:
    """A value of the rewritten program."""

    x: Any
    batched: bool = False  # Whether it has a last axis of series.
    cost: int = 0  # The operations that XLA would repeat for each of its readers.

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.x)[: np.ndim(self.x) - self.batched]


_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_CALLS |= dict.fromkeys(["closed_call", "custom_vjp_call"], "call_jaxpr")
# XLA never repeats these operations for each reader.
_COSTLY = frozenset(["div", "sqrt", "rsqrt", "log", "exp", "sin", "cos", "atan2", "store"])
# For these it only works out indices.
_VIEWS = frozenset(["slice", "squeeze", "reshape", "transpose", "rev", "dynamic_slice", "split"])


def _batched_by(eqn: Eqn, given: list[bool]) -> list[bool] | None:
    """Which results of an operation differ by series if these operands do; None if all do."""
    name = eqn.primitive.name
    if is_any_series(eqn):
        return [False]
    if name in _CALLS:
        return depend_on(eqn.params[_CALLS[name]], given, _batched_by)
    if name == "scan":
        return _batched_by_scan(eqn, given)[1]
    return _batched_by_cond(eqn, given) if name == "cond" and not given[0] else None


def _batched_by_scan(eqn: Eqn, flags: list[bool]) -> tuple[list[bool], list[bool]]:
    fixed, carried = scan_arity(eqn)
    while True:
        results = depend_on(eqn.params["jaxpr"], flags, _batched_by)
        carry = list(map(max, flags[fixed : fixed + carried], results))
        if carry == flags[fixed : fixed + carried]:
            return flags, carry + results[carried:]
        flags = flags[:fixed] + carry + flags[fixed + carried :]


def _batched_by_cond(eqn: Eqn, flags: list[bool]) -> list[bool]:
    each = [depend_on(branch, flags[1:], _batched_by) for branch in eqn.params["branches"]]
    return [any(column) for column in zip(*each, strict=True)]


@dataclasses.dataclass(frozen=True)
class _Run:
    """An interpreter that runs a program on `size` series, which lie along the last axis."""

    layout: Layout
    size: int

    def program(
        self, program: Jaxpr, args: Sequence[_Value], consts: Sequence[Any] | None = None
    ) -> list[_Value]:
        jaxpr, consts = opened(program) if consts is None else (program, consts)
        readers, most = _readers(jaxpr), self.layout.store_above or 0

        def operation(eqn: Eqn, operands: list[_Value]) -> list[_Value]:
            results = zip(eqn.outvars, self.operation(eqn, operands), strict=True)
            return [self.stored(v) if (readers[x] - 1) * v.cost > most else v for x, v in results]

        def literal(x: Any) -> _Value:
            return _Value(np.asarray(x.val, x.aval.dtype))

        return evaluate(jaxpr, list(map(_Value, consts)), args, operation, literal)

    def stored(self, value: _Value) -> _Value:
        """The same value, which from now on is computed once."""
        if self.layout.store_above is None or not value.cost:
            return value
        if jnp.issubdtype(value.x.dtype, jnp.floating):
            value.x, value.cost = computed_once(value.x), 0
        elif value.x.dtype == bool and value.cost > 2:
            as_float = computed_once(value.x.astype(np.float32))
            value.x, value.cost = lax.gt(as_float, np.float32(0)), 1
        return value

    def whole(self, value: _Value, batched: bool = True) -> Any:
        """A value as an array, with an axis of series if that is asked for."""
        return self.broadcast(value, value.shape, range(len(value.shape)), batched)

    def broadcast(self, value: _Value, shape: Sequence[int], places: Any, batched: bool) -> Any:
        """A value broadcast to a shape, in which its own axes take the given places."""
        if math.prod(shape) > math.prod(value.shape) and value.cost > 1:
            self.stored(value)
        full = (*shape, self.size) if batched else tuple(shape)
        if np.shape(value.x) == full and value.batched == batched:
            return value.x
        return lax.broadcast_in_dim(value.x, full, (*places, *[len(shape)] * value.batched))

    def operation(self, eqn: Eqn, args: list[_Value]) -> list[_Value]:
        name, params = eqn.primitive.name, eqn.params
        batched = any(value.batched for value in args)
        if name in _CALLS:
            return self.program(params[_CALLS[name]], args)
        if name == "scan":
            return self.scan(eqn, args)
        if name == "cond" and not (args[0].batched or params.get("branches_platforms")):
            return self.cond(eqn, args)
        if name == "straight_through":  # Nothing is differentiated any more.
            return args[:1]
        if is_any_series(eqn):  # The series may yet be mapped over, if they are not last.
            return [_Value(any_series(jnp.any(args[0].x) if batched else args[0].x))]
        if name == "dot_general" and (product := self.product(eqn, *args)):
            return [product]
        if name in REDUCTIONS and (total := self.reduction(eqn, *args)):
            return [total]
        if (x := self.directly(eqn, args, batched)) is not None:
            results = [x]
        elif batched:
            axes = [-1 if value.batched else None for value in args]
            results = jax.vmap(functools.partial(apply, eqn), axes, -1)(*(v.x for v in args))
        else:
            results = apply(eqn, *(value.x for value in args))
        cost = 0
        if name in ("concatenate", "pad", "stack"):
            cost = 1 + max(v.cost for v in args)
        elif name in ELEMENTWISE - _COSTLY or name in _VIEWS or name == "broadcast_in_dim":
            cost = sum(v.cost for v in args) + (name in ELEMENTWISE)
        return [_Value(x, batched, cost) for x in results]

    def directly(self, eqn: Eqn, args: list[_Value], batched: bool) -> Any:
        """The result of an operation that `jax.vmap` would give its series in front, or None."""
        name, params = eqn.primitive.name, eqn.params
        shape = eqn.outvars[0].aval.shape if eqn.outvars else ()
        if name in ELEMENTWISE or name == "store":

            def operand(value: _Value) -> Any:
                if np.ndim(value.x) == 0 and name != "select_n":
                    return value.x
                return self.broadcast(value, shape, range(len(value.shape)), batched)

            return eqn.primitive.bind(*map(operand, args), **params)
        if name == "broadcast_in_dim":
            return self.broadcast(args[0], shape, params["broadcast_dimensions"], batched)
        if not batched:
            return None
        if name == "concatenate":
            return lax.concatenate(list(map(self.whole, args)), params["dimension"])
        if name == "stack":
            return jnp.stack(list(map(self.whole, args)), params["axis"])
        if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            return lax.reshape(args[0].x, (*shape, self.size))
        if name == "transpose":
            return lax.transpose(args[0].x, (*params["permutation"], len(shape)))
        if name == "slice":
            starts, stops = (*params["start_indices"], 0), (*params["limit_indices"], self.size)
            return lax.slice(
                args[0].x, starts, stops, params["strides"] and (*params["strides"], 1)
            )
        if name == "dynamic_slice" and not any(index.batched for index in args[1:]):
            places = [*(index.x for index in args[1:]), np.zeros((), args[1].x.dtype)]
            return lax.dynamic_slice(
                args[0].x, places, (*shape, self.size), allow_negative_indices=False
            )
        return None

    def reduction(self, eqn: Eqn, value: _Value) -> _Value | None:
        axes, shape = eqn.params["axes"], value.shape
        along_vectors = not self.layout.series_last and len(shape) - 1 in axes
        if along_vectors or not axes or not all(self.unrolls(shape[i]) for i in axes):
            return None
        for axis in sorted(axes, reverse=True):
            value = self.summed([value.x], axis, eqn.primitive.name, value.batched, value.cost)
        return value

    def product(self, eqn: Eqn, a: _Value, b: _Value) -> _Value | None:
        (inner_a, inner_b), (outer_a, _) = eqn.params["dimension_numbers"]
        shape, aval = eqn.outvars[0].aval.shape, eqn.outvars[0].aval
        if outer_a or len(inner_a) != 1 or not a.x.dtype == b.x.dtype == aval.dtype:
            return None
        count, left = a.shape[inner_a[0]], len(a.shape) - 1
        by_vector = 1 in (math.prod(shape[:left]), math.prod(shape[left:]))
        batched = a.batched or b.batched
        # A vector times a matrix is a sum of the matrix's rows, which lie along the vector units.
        across = self.layout.series_last or (inner_b[0] == 0 and math.prod(shape[left:]) > 1)
        suits = count <= self.layout.max_unrolled_product or (by_vector and across)
        if not (suits and self.unrolls(count)):
            return None

        # The terms lie along whichever axis spares the operands a transpose, which XLA would store.
        axis = inner_a[0] if inner_a[0] < left else left + inner_b[0]
        terms = (*shape[:axis], count, *shape[axis:])

        def operand(value: _Value, inner: int, first: int) -> Any:
            if value.cost > 1 and math.prod(terms) > math.prod(value.shape):
                self.stored(value)
            others = (i + (i >= axis) for i in range(first, first + len(value.shape) - 1))
            places = sorted([axis, *others])
            moved = _Value(jnp.moveaxis(value.x, inner, places.index(axis)), value.batched)
            return self.broadcast(moved, terms, places, batched)

        factors = [operand(a, inner_a[0], 0), operand(b, inner_b[0], left)]
        return self.summed(factors, axis, "reduce_sum", batched, 1 + a.cost + b.cost)

    def unrolls(self, count: int) -> bool:
        return 0 < count <= self.layout.max_unrolled_sum

    def summed(self, factors: list[Any], axis: int, name: str, batched: bool, cost: int) -> _Value:
        """The product of some factors, reduced along an axis by combining slices of it."""
        count = factors[0].shape[axis]
        value = _Value(
            terms_p.bind(*factors, axis=axis, name=name), batched, (1 + cost) * count - 1
        )
        if count > 4:
            self.stored(value)
        return _Value(lax.squeeze(value.x, [axis]), batched, value.cost)

    def scan(self, eqn: Eqn, args: list[_Value]) -> list[_Value]:
        body, arity = eqn.params["jaxpr"], scan_arity(eqn)
        given, results = _batched_by_scan(eqn, [value.batched for value in args])
        outputs = list(zip(body.out_avals, results, strict=True))[arity[1] :]
        shapes = [jax.ShapeDtypeStruct(x.shape + (self.size,) * b, x.dtype) for x, b in outputs]
        scan: Callable[..., Any] = lax.scan
        if most := self.layout.max_packed_rows:
            scan = functools.partial(packed_scan, ys=shapes, batched=results, most=most)
        elif most := self.layout.max_stacked_bytes:
            scan = functools.partial(scan_in_blocks, ys=shapes, most_bytes=most)
        options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}

        def loop(run: _Run, *xs: Any) -> list[Any]:
            def step(xs: list[Any]) -> list[Any]:
                found = run.program(body, list(map(_Value, xs, given)))
                return list(map(run.whole, found, results))

            return flat_scan(functools.partial(scan, **options), step, arity, xs)

        xs = list(map(self.whole, args, given))
        if not self.layout.max_inlined:
            return list(map(_Value, loop(self, *xs), results))
        inner = _Run(dataclasses.replace(self.layout, max_inlined=0), self.size)
        whole, nested = (functools.partial(loop, run) for run in (inner, self))
        ys = inlined(whole, xs, self.layout.max_inlined, nested)
        return list(map(_Value, ys, results))

    def cond(self, eqn: Eqn, args: list[_Value]) -> list[_Value]:
        given = [value.batched for value in args]
        results = _batched_by_cond(eqn, given)

        def branch(program: Any) -> Callable[..., list[Any]]:
            def run(*xs: Any) -> list[Any]:
                values = self.program(program, list(map(_Value, xs, given[1:])))
                return list(map(self.whole, values, results))

            return run

        branches = list(map(branch, eqn.params["branches"]))
        ys = lax.switch(args[0].x, branches, *(value.x for value in args[1:]))
        return list(map(_Value, ys, results))


def _readers(jaxpr: Any) -> dict[Any, float]:
    """How often each entry of each value is read, on average."""
    readers = defaultdict(float, dict.fromkeys(variables(jaxpr.outvars), 1.0))
    for eqn in reversed(jaxpr.eqns):
        for name in set(variables(eqn.invars)):
            share = 1.0
            if eqn.primitive.name in _VIEWS and name is eqn.invars[0]:
                share = sum(readers[x] * x.aval.size for x in eqn.outvars) / max(name.aval.size, 1)
            readers[name] += share
    return readers
