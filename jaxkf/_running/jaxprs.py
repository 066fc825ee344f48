"""Look into the jaxpr that `jax.make_jaxpr` gives for a user's function.

This reads the documented fields of a jaxpr, and imports nothing from inside JAX.
"""

import math
from collections import Counter
from collections.abc import Container, Iterator, Sequence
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


def opened(program: Jaxpr) -> tuple[Jaxpr, Sequence[Any]]:
    """A jaxpr, and the values of its constants."""
    return getattr(program, "jaxpr", program), getattr(program, "consts", ())


def called(eqn: Eqn) -> str:
    """The name of the jitted function that an operation calls, if it does."""
    return eqn.params["name"] if eqn.primitive.name == "jit" else ""


def part_of(program: Jaxpr, inputs: Sequence[Any], outputs: Sequence[Any]) -> Jaxpr:
    """The operations that lead from some variables to others, as far as `reading` looks at them."""
    (jaxpr, consts), eqns = opened(program), []
    needed = {x for x in outputs if not is_literal(x)}
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or needed.difference(inputs).intersection(eqn.outvars):
            eqns.append(eqn)
            needed.update(x for x in eqn.invars if not is_literal(x))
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


def evaluate(jaxpr: Jaxpr, consts: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
    """The results of a jaxpr."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments], strict=True))

    def read(operands: Any) -> list[Any]:
        return [x.val if is_literal(x) else values[x] for x in operands]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, apply(eqn, *read(eqn.invars)), strict=True))
    return read(jaxpr.outvars)


def scan_arity(eqn: Eqn) -> tuple[int, int]:
    """How many operands of a scan are the same at every step, and how many are carried."""
    inner = eqn.params["jaxpr"]

    def unstacked(outside: Any, inside: Any) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outside, inside, strict=True))

    carried = unstacked(eqn.outvars, inner.out_avals)
    return unstacked(eqn.invars, inner.in_avals) - carried, carried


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


def primitives(jaxpr: Jaxpr) -> Counter[str]:
    """How often a program uses each primitive."""
    return Counter(eqn.primitive.name for eqn in operations(jaxpr))


def reads(eqn: Eqn, variables: Container[Any]) -> bool:
    """Whether an operation has one of some variables as an operand."""
    return any(among(eqn.invars, variables))


def among(operands: Any, variables: Container[Any]) -> list[bool]:
    """For each operand, whether it is one of some variables."""
    return [not is_literal(x) and x in variables for x in operands]


def depend_on(program: Jaxpr, chosen: Sequence[bool]) -> list[bool]:
    """Which results of a program may depend on the chosen arguments."""
    jaxpr, _ = opened(program)
    dependent = {x for x, flag in zip(jaxpr.invars, chosen, strict=True) if flag}
    for eqn in jaxpr.eqns:
        if any(given := among(eqn.invars, dependent)):
            is_call = eqn.primitive.name == "jit"
            flags = depend_on(eqn.params["jaxpr"], given) if is_call else [True] * len(eqn.outvars)
            dependent.update(x for x, flag in zip(eqn.outvars, flags, strict=True) if flag)
    return among(jaxpr.outvars, dependent)


def is_affine(program: Jaxpr, argument: int) -> bool:
    """Whether a program is surely affine in one of its arguments."""
    jaxpr, _ = opened(program)
    return _affine_results(jaxpr, [i == argument for i in range(len(jaxpr.invars))]) is not None


def _affine_results(jaxpr: Jaxpr, chosen: list[bool]) -> list[bool] | None:
    """Which results depend on the chosen arguments; None unless all do so affinely."""
    dependent = {x for x, flag in zip(jaxpr.invars, chosen, strict=True) if flag}
    for eqn in jaxpr.eqns:
        name, given = eqn.primitive.name, among(eqn.invars, dependent)
        if not any(given):
            continue
        results: list[bool] | None = [True] * len(eqn.outvars)
        if name == "jit":
            results, affine = _affine_results(opened(eqn.params["jaxpr"])[0], given), True
        elif name in ("mul", "dot_general"):
            affine = not all(given)
        elif name == "convert_element_type":
            affine = jnp.issubdtype(eqn.params["new_dtype"], jnp.floating)
        else:
            affine = sum(given[_LINEAR_ARITHMETIC.get(name, moved_operands(eqn))]) == sum(given)
        if not affine or results is None:
            return None
        dependent.update(x for x, flag in zip(eqn.outvars, results, strict=True) if flag)
    return among(jaxpr.outvars, dependent)
