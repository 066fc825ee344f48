"""Rewrite a traced pass so that its loops over time carry scalars in place of small matrices.

Whatever is constant in the trace, such as the zeros of F or of a triangular root, is followed
through a step again and again, until it is known which entries of the carry stay constant and which
stay equal. Only the others are computed. Outside those loops everything runs as it was traced.
"""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ... import _linalg as la
from ..._switches import give_up_compiler
from ..jaxprs import Eqn, Jaxpr, apply, called, evaluate, flat_scan, opened, operations, scan_arity
from ..tracing import is_any_series
from ..tuned import AS_WRITTEN, OVER_TIME
from . import algebra
from .blocks import checkpointed_scan
from .entries import Node, are_constants, traced
from .entrywise import MOVES, Finite, on_entries
from .values import Passage, Value, is_small

T = TypeVar("T")

# Zeros and symmetry can come through these, so they are followed outside the loops too.
_KEEP_STRUCTURE = frozenset([*MOVES, "select_n", "convert_element_type", "stop_gradient", "jit"])
_SYMMETRIZED, _USERS_FUNCTION = "jaxkf_symmetrized", "jaxkf_users_function"


@dataclasses.dataclass(frozen=True)
class Splitting:
    """A rewrite of the loops over time, into operations that JAX can go on to transform."""

    splits: bool = True  # Whether their matrices are split at all.
    max_unrolled_loop: int = 0  # The length up to which a loop inside a step is written out.
    unroll: int = 1  # The steps in one turn of a loop.
    checkpoint: bool = False  # Whether reverse mode computes steps again, rather than store them.

    @property
    def annihilate(self) -> Callable[..., Any]:
        """The version of `_linalg.annihilate` that suits it."""
        return algebra.annihilate if self.splits else la.annihilate

    def __call__(self, function: Callable[..., T], *args: Any) -> T:
        leaves = jax.tree.leaves(args)
        # Under `jax.shard_map` the types of scalars would have to say over which devices they vary.
        if any(jax.typeof(x).manual_axis_type.varying for x in leaves):
            return function(*args)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        return jax.tree.unflatten(jax.tree.structure(shapes), self._results(closed, leaves))

    def _results(self, program: Jaxpr, arguments: list[Any]) -> list[Any]:
        if not opened(program)[0].effects:  # Effects would be lost, since no result needs them.
            inputs = {Node(): x for x in arguments}
            given = list(map(Value, program.in_avals, inputs))
            try:
                with np.errstate(all="ignore"):
                    found = _Interpreter(self).program(program, given)
                return list(map(jnp.asarray, traced([x.whole for x in found], inputs)))
            except Exception as error:
                give_up_compiler(error)  # The pass has been traced, so the fault is not the user's.
        return evaluate(*opened(program), arguments)


def constant_results(function: Callable[..., Any], *shapes: Any) -> np.ndarray:
    """The result of a function where it does not depend on the arguments, and elsewhere NaN."""
    closed = jax.make_jaxpr(function)(*shapes)
    given = [Value(aval, Node()) for aval in closed.in_avals]
    with np.errstate(all="ignore"):
        (result,) = _Interpreter(Splitting(), in_step=True).program(closed, given)
    known = np.frompyfunc(lambda x: np.nan if isinstance(x, Node) else x, 1, 1)(result.entries)
    return np.asarray(known, float)


@dataclasses.dataclass(frozen=True)
class _Interpreter:
    """Turns a program into nodes."""

    settings: Splitting
    in_step: bool = False  # Whether it is inside a loop that is being split.
    finite: Finite | None = None  # Inside a user's function, the entries that are surely finite.
    # Inside a `jax.vmap` or a derivative, a function keeps its name but no longer fits its rule.
    transformed: bool = False

    def program(self, program: Jaxpr, args: Sequence[Value]) -> list[Value]:
        jaxpr, consts = opened(program)
        consts = [Value.of(x.aval, y) for x, y in zip(jaxpr.constvars, consts, strict=True)]
        return evaluate(jaxpr, consts, args, self.operation, lambda x: Value.of(x.aval, x.val))

    def operation(self, eqn: Eqn, args: list[Value]) -> list[Value]:
        name, scopes = eqn.primitive.name, str(eqn.source_info.name_stack)
        if AS_WRITTEN in scopes:
            return _whole(eqn, args)
        if not self.transformed and ("vmap" in scopes or "jvp" in scopes):
            return dataclasses.replace(self, transformed=True).operation(eqn, args)
        if name == "scan" and self.in_step and self.unrolls(eqn, args):
            return self.unrolled(eqn, args)
        if name == "scan" and (self.in_step or _has_loop_over_time(eqn)):
            return self.loop(eqn, args, is_over_time=OVER_TIME in scopes)
        # On entries it is quicker to do a little work than to branch around it.
        if self.in_step and is_any_series(eqn):
            return [Value.of(eqn.outvars[0].aval, True)]
        if name == "cond" and args[0].is_constant:
            return self.program(eqn.params["branches"][args[0].whole], args[1:])

        stays_whole = any(x.stays_whole for x in args)
        wholes = _whole(eqn, args, stays_whole)
        if stays_whole or not self.follows(eqn, args):
            return wholes
        if found := self.by_algebra(eqn, args):
            return found
        if not (found := self.entrywise(eqn, args)):
            return wholes
        if self.in_step and any(x.is_split for x in args):
            return found
        pairs = zip(found, wholes, strict=True)
        return [x if x.is_constant else Value(x.aval, y.whole, x.structure) for x, y in pairs]

    def follows(self, eqn: Eqn, args: list[Value]) -> bool:
        """Whether to work out the entries of an operation's results."""
        avals = [x.aval for x in (*eqn.invars, *eqn.outvars)]
        # A diagonal is taken from the flattened matrix, which may be longer than any small axis.
        if self.in_step and eqn.primitive.name in ("reshape", "slice") and args[0].is_split:
            return True
        if not (self.settings.splits and eqn.outvars and all(map(is_small, avals))):
            return False
        if self.in_step or all(x.is_constant for x in args) or called(eqn) == _SYMMETRIZED:
            return True
        return eqn.primitive.name in _KEEP_STRUCTURE and any(x.structure is not None for x in args)

    def by_algebra(self, eqn: Eqn, args: list[Value]) -> list[Value] | None:
        """The results of a function that `algebra` has a rule for."""
        if not self.in_step or self.transformed or (name := called(eqn)) not in algebra.RULES:
            return None
        if name == _SYMMETRIZED and not args[0].is_split:  # A user's Q may be slightly lopsided.
            return None
        found = algebra.RULES[name]([x.aval for x in eqn.outvars], *(x.entries for x in args))
        return _values(eqn, found)

    def entrywise(self, eqn: Eqn, args: list[Value]) -> list[Value] | None:
        if not (name := called(eqn)):
            return _values(eqn, on_entries(eqn, [x.entries for x in args], self.finite))
        inner = dataclasses.replace(self, in_step=self.in_step or name == _SYMMETRIZED)
        if name == _USERS_FUNCTION:  # The states are its last operand.
            inner = dataclasses.replace(inner, finite=Finite(args[-1].entries))
        return inner.program(eqn.params["jaxpr"], args)

    def unrolls(self, eqn: Eqn, args: list[Value]) -> bool:
        """Whether a loop is short, or is over constants such as the indices of a matrix."""
        length, rows = eqn.params["length"], args[sum(scan_arity(eqn)) :]
        is_short = length <= self.settings.max_unrolled_loop
        is_over_constants = bool(rows) and all(x.is_constant for x in rows)
        fits = length > 0 and all(is_small(x.aval) for x in (*rows, *eqn.outvars))
        return fits and (is_short or is_over_constants)

    def unrolled(self, eqn: Eqn, args: list[Value]) -> list[Value]:
        body, (fixed, carried) = eqn.params["jaxpr"], scan_arity(eqn)
        stacks = list(zip(body.in_avals[fixed + carried :], args[fixed + carried :], strict=True))
        carry, outputs = args[fixed : fixed + carried], {}
        for i in range(eqn.params["length"])[:: -1 if eqn.params["reverse"] else 1]:
            results = self.program(body, [*args[:fixed], *carry, *(_row(*x, i) for x in stacks)])
            carry, outputs[i] = results[:carried], results[carried:]
        columns = zip(*(outputs[i] for i in sorted(outputs)), strict=True)
        return [*carry, *map(_stacked, eqn.outvars[carried:], columns)]

    def loop(self, eqn: Eqn, args: list[Value], is_over_time: bool) -> list[Value]:
        body, (fixed, carried) = eqn.params["jaxpr"], scan_arity(eqn)
        splits = self.in_step or (is_over_time and self.settings.splits)
        inner, avals = dataclasses.replace(self, in_step=splits), body.in_avals
        span, rest = slice(fixed, fixed + carried), slice(fixed + carried, None)
        consts = list(map(Passage.of, args[:fixed]))
        carry = [Passage.of_carry(*x, splits) for x in zip(avals[span], args[span], strict=True)]
        rows = list(map(Passage.of_rows, avals[rest], args[rest]))

        changed = True
        while changed:
            inputs = [x.received(itertools.repeat(())) for x in (*consts, *carry, *rows)]
            given = list(map(Passage.unpacked, consts + carry + rows, inputs))
            results = inner.program(body, given)
            steps = zip(carry, args[span], results, strict=False)
            changed = any([x.widen(*ends) for x, *ends in steps])
        outputs = list(map(Passage.of, results[carried:]))

        def packed(passages: list[Passage], values: list[Value], **how: bool) -> list[Any]:
            return [x for a, b in zip(passages, values, strict=True) for x in a.packed(b, **how)]

        operands = packed(consts, args[:fixed]), packed(carry, args[span])
        arity = len(operands[0]), len(operands[1])
        placeholders, targets = list(itertools.chain(*inputs)), packed(carry + outputs, results)
        length, reverse = eqn.params["length"], eqn.params["reverse"]
        unroll = self.settings.unroll if is_over_time else eqn.params["unroll"]
        scan: Any = functools.partial(lax.scan, length=length, reverse=reverse, unroll=unroll)
        if is_over_time and self.settings.checkpoint and not reverse:
            scan = functools.partial(checkpointed_scan, length=length)

        def step(xs: list[Any]) -> list[Any]:
            return traced(targets, dict(zip(placeholders, xs, strict=True)))

        all_operands = itertools.chain(*operands, packed(rows, args[rest], stacked=True))
        node = Node(lambda *xs: flat_scan(scan, step, arity, xs), *all_operands)
        sources = ((operator.itemgetter(i), node) for i in itertools.count())
        last = [x.unpacked(x.received(sources)) for x in carry]
        pairs = zip(outputs, eqn.outvars[carried:], strict=True)
        stacked = [x.unpacked(x.received(sources), name.aval) for x, name in pairs]
        # The loop was too long to write out, and so is whatever is done to all that it gave.
        stacked = [dataclasses.replace(x, stays_whole=self.in_step) for x in stacked]
        if not self.in_step:
            last = [dataclasses.replace(x, stays_whole=False) for x in last]
        return last + stacked


def _values(eqn: Eqn, found: list[Any] | None) -> list[Value] | None:
    if found is None:
        return None
    pairs = zip(eqn.outvars, found, strict=True)
    return [Value.of_entries(name.aval, np.asarray(x, object)) for name, x in pairs]


def _whole(eqn: Eqn, args: list[Value], stays_whole: bool = False) -> list[Value]:
    """The results of an operation as it was traced."""
    node = Node(functools.partial(apply, eqn), *(x.whole for x in args))
    results = [(x.aval, Node(operator.itemgetter(i), node)) for i, x in enumerate(eqn.outvars)]
    return [Value(aval, x, stays_whole=stays_whole and aval.size > 1) for aval, x in results]


def _has_loop_over_time(eqn: Eqn) -> bool:
    inner = operations(eqn.params["jaxpr"])
    return any(OVER_TIME in str(x.source_info.name_stack) for x in itertools.chain([eqn], inner))


def _row(aval: Any, stack: Value, i: int) -> Value:
    entries = stack.entries[i, ...]
    if stack.is_split or are_constants(entries):
        return Value.of_entries(aval, entries)
    whole = Node(operator.itemgetter(i), stack.whole)
    return Value(aval, whole, entries, stays_whole=stack.stays_whole and aval.size > 1)


def _stacked(name: Any, rows: Sequence[Value]) -> Value:
    if any(x.stays_whole for x in rows):
        whole = Node(lambda *xs: jnp.stack(xs), *(x.whole for x in rows))
        return Value(name.aval, whole, stays_whole=True)
    return Value.of_entries(name.aval, np.stack([x.entries for x in rows]))
