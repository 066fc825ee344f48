"""Split a traced function at its calls on padded series.

Those calls are nearly all that there is to compile, and they are the same for nearby lengths.
Only the small pieces between them, which pad and trim, need a program for each length.
"""

import itertools
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
from jax.extend.core import Literal
from jax.interpreters.partial_eval import dce_jaxpr

from .. import _running as running


class Piece(NamedTuple):
    """A function of some of the values so far, whose results are added to their list."""

    function: running.Function
    inputs: tuple[int, ...]
    axes: tuple[tuple[int | None, ...], tuple[int | None, ...]]
    """For its arguments and its results: 0 if they differ between series, or else None."""


def split(function: running.Function, mapped: int, lengths: Collection[int]) -> list[Piece]:
    """Pieces for a function of flat arguments, of which the first `mapped` differ between series.

    The values start as its arguments and then its arrays. The last piece gives its results.
    """
    closed, held = function.program.closed, len(function.arrays)
    count = len(closed.in_avals) - held
    axes: list[int | None] = [0] * mapped + [None] * (count - mapped + held)
    if not lengths or closed.effects:
        results = (0,) * len(closed.out_avals)
        return [Piece(function, tuple(range(count)), (tuple(axes[:count]), results))]

    def is_shared(equation: Any) -> bool:
        sizes = (n for x in equation.invars for n in getattr(x.aval, "shape", ()))
        return running.is_own_program(equation) and any(n in lengths for n in sizes)

    jaxpr, _ = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)
    consts = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    names = [*jaxpr.invars[held:], *jaxpr.invars[:held]]
    varying = set(names[:mapped])
    groups: list[list[Any]] = [[]]
    for equation in jaxpr.eqns:
        if varying.intersection(_variables(equation.invars)):
            varying.update(equation.outvars)
        if is_shared(equation):
            groups += [[equation], []]
        else:
            groups[-1].append(equation)

    pieces = []
    for at, group in enumerate(groups):
        last = at == len(groups) - 1
        later = [x for e in itertools.chain(*groups[at + 1 :]) for x in e.invars]
        needed = set(_variables([*later, *jaxpr.outvars]))
        outputs = jaxpr.outvars if last else [x for e in group for x in e.outvars if x in needed]
        if not (outputs or last):
            continue
        places = {name: i for i, name in enumerate(names)}
        read = _variables([*(x for e in group for x in e.invars), *outputs])
        inputs = [x for x in dict.fromkeys(read) if x in places]
        own = tuple(0 if last or x in varying else None for x in outputs)
        taken = tuple(places[x] for x in inputs)
        part = _function(group, consts, inputs, outputs)
        pieces.append(Piece(part, taken, (tuple(axes[i] for i in taken), own)))
        if not last:
            names, axes = [*names, *outputs], [*axes, *own]
    return pieces


def _variables(atoms: Any) -> list[Any]:
    return [x for x in atoms if not isinstance(x, Literal)]


def _function(equations: list[Any], consts: Any, inputs: Any, outputs: Any) -> running.Function:
    def run(*values: jax.Array) -> list[Any]:
        known = consts | dict(zip(inputs, values, strict=True))

        def read(atoms: Any) -> list[Any]:
            return [x.val if isinstance(x, Literal) else known[x] for x in atoms]

        for e in equations:
            known.update(zip(e.outvars, running.bind(e, *read(e.invars)), strict=True))
        return read(outputs)

    return running.traced(run, *(x.aval for x in inputs))
