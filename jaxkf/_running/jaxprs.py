"""Look into the jaxpr that `jax.make_jaxpr` gives for a user's function.

This reads the documented fields of a jaxpr, and imports nothing from inside JAX.
"""

import math
from collections.abc import Callable, Container, Iterator, Sequence
from itertools import compress
from types import SimpleNamespace
from typing import Any, TypeAlias

import jax.numpy as jnp

Jaxpr: TypeAlias = Any
"""A traced function, with or without the values of its constants."""

Eqn: TypeAlias = Any
"""One operation of a jaxpr."""

_ALL = slice(None)
# These primitives are linear in the given operands together, when the others are fixed.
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
# And so are these, which do arithmetic.
_LINEAR_ARITHMETIC = {
    **dict.fromkeys(("add", "add_any", "sub", "neg"), _ALL),
    "div": slice(1),
    "select_n": slice(1, None),
}


def is_jaxpr(x: Any) -> bool:
    """Whether the parameter of an operation is a program of its own, such as a loop's body."""
    return hasattr(x, "eqns")


def is_literal(operand: Any) -> bool:
    """Whether an operand is a number that is written into the jaxpr, and not a variable."""
    return hasattr(operand, "val")


def variables(operands: Sequence[Any]) -> list[Any]:
    return [x for x in operands if not is_literal(x)]


def opened(program: Jaxpr) -> tuple[Jaxpr, Sequence[Any]]:
    """A jaxpr, and the values of its constants."""
    return getattr(program, "jaxpr", program), getattr(program, "consts", ())


def called(eqn: Eqn) -> str:
    """The name of the jitted function that an operation calls, if it does."""
    return eqn.params["name"] if eqn.primitive.name == "jit" else ""


def part_of(program: Jaxpr, inputs: Sequence[Any], outputs: Sequence[Any]) -> Jaxpr:
    """The operations that lead from some variables to others, as far as `reading` looks at them."""
    (jaxpr, consts), eqns = opened(program), []
    needed = set(variables(outputs))
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or needed.difference(inputs).intersection(eqn.outvars):
            eqns.append(eqn)
            needed.update(variables(eqn.invars))
    used = {x: value for x, value in zip(jaxpr.constvars, consts, strict=True) if x in needed}
    given = [x for x in inputs if x in needed]
    return SimpleNamespace(
        constvars=list(used),
        consts=list(used.values()),
        invars=given,
        eqns=eqns[::-1],
        outvars=list(outputs),
    )


def inner_jaxprs(eqn: Eqn) -> Iterator[Jaxpr]:
    """The programs that an operation calls."""
    for parameter in eqn.params.values():
        for x in parameter if isinstance(parameter, tuple) else (parameter,):
            if is_jaxpr(x):
                yield opened(x)[0]


def apply(eqn: Eqn, *operands: Any) -> list[Any]:
    """The results of an operation for new operands."""
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(results) if eqn.primitive.multiple_results else [results]


def evaluate(
    jaxpr: Jaxpr,
    consts: Sequence[Any],
    arguments: Sequence[Any],
    operation: Callable[[Eqn, list[Any]], list[Any]] = lambda eqn, xs: apply(eqn, *xs),
    literal: Callable[[Any], Any] = lambda x: x.val,
) -> list[Any]:
    """The results of a jaxpr. An interpreter may give operations and literals another meaning."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments], strict=True))

    def read(operands: Any) -> list[Any]:
        return [literal(x) if is_literal(x) else values[x] for x in operands]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, operation(eqn, read(eqn.invars)), strict=True))
    return read(jaxpr.outvars)


def scan_arity(eqn: Eqn) -> tuple[int, int]:
    """How many operands of a scan are the same at every step, and how many are carried."""
    inner = eqn.params["jaxpr"]

    def unstacked(outside: Any, inside: Any) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outside, inside, strict=True))

    carried = unstacked(eqn.outvars, inner.out_avals)
    return unstacked(eqn.invars, inner.in_avals) - carried, carried


def flat_scan(
    scan: Callable[..., Any], body: Callable[..., Any], arity: tuple[int, int], xs: Sequence[Any]
) -> list[Any]:
    """Run a function like `lax.scan` with the flat operands and results that it has in a jaxpr."""
    fixed, carried = arity

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = body([*xs[:fixed], *carry, *row])
        return results[:carried], results[carried:]

    last, outputs = scan(step, list(xs[fixed : fixed + carried]), list(xs[fixed + carried :]))
    return [*last, *outputs]


def moved_operands(eqn: Eqn) -> slice:
    """The operands whose entries an operation only moves or adds up; none if it does more."""
    name = eqn.primitive.name
    applies_a_function = name == "scatter" and getattr(eqn.params["update_jaxpr"], "eqns", None)
    return slice(0) if applies_a_function else _LINEAR.get(name, slice(0))


def cost(jaxpr: Jaxpr) -> int:
    """Roughly how many scalar operations a program takes."""

    def of(eqn: Eqn) -> int:
        if inner := list(inner_jaxprs(eqn)):
            return sum(map(cost, inner)) * eqn.params.get("length", 1)
        sizes = [math.prod(x.aval.shape) for x in (*eqn.invars, *eqn.outvars)]
        if eqn.primitive.name == "dot_general":
            return math.isqrt(math.prod(sizes))
        return max(sizes) // 4 if eqn.primitive.name in _LINEAR else max(sizes, default=0)

    return sum(map(of, jaxpr.eqns))


def operations(jaxpr: Jaxpr) -> Iterator[Eqn]:
    """Every operation of a program, in its loops and calls too."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in inner_jaxprs(eqn):
            yield from operations(inner)


def primitives(jaxpr: Jaxpr) -> set[str]:
    return {eqn.primitive.name for eqn in operations(jaxpr)}


def reads(eqn: Eqn, chosen: Container[Any]) -> bool:
    """Whether an operation has one of some variables as an operand."""
    return any(among(eqn.invars, chosen))


def among(operands: Any, chosen: Container[Any]) -> list[bool]:
    """For each operand, whether it is one of some variables."""
    return [not is_literal(x) and x in chosen for x in operands]


def depend_on(
    program: Jaxpr, chosen: Sequence[bool], rule: Callable[..., Any] = lambda eqn, given: None
) -> list[bool]:
    """Which results of a program may depend on the chosen arguments.

    The `rule` is given each operation that reads such a value, and flags for its operands. It may
    return flags for the results. If it does not, they all count.
    """
    jaxpr, _ = opened(program)
    dependent = set(compress(jaxpr.invars, chosen))
    for eqn in jaxpr.eqns:
        if any(given := among(eqn.invars, dependent)):
            is_call = eqn.primitive.name == "jit"
            flags = depend_on(eqn.params["jaxpr"], given, rule) if is_call else rule(eqn, given)
            dependent.update(eqn.outvars if flags is None else compress(eqn.outvars, flags))
    return among(jaxpr.outvars, dependent)


def is_affine(program: Jaxpr, argument: int) -> bool:
    """Whether a program is surely affine in one of its arguments."""
    verdicts = []

    def judge(eqn: Eqn, given: list[bool]) -> None:
        name = eqn.primitive.name
        if name in ("mul", "dot_general"):
            verdicts.append(not all(given))
        elif name == "convert_element_type":
            verdicts.append(jnp.issubdtype(eqn.params["new_dtype"], jnp.floating))
        else:
            linear = _LINEAR_ARITHMETIC.get(name, moved_operands(eqn))
            verdicts.append(sum(given[linear]) == sum(given))

    depend_on(program, [i == argument for i in range(len(program.in_avals))], judge)
    return all(verdicts)
