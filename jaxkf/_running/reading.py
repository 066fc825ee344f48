"""Read a jaxpr into what it does, which is hashable, and the values that it does it with.

Two jaxprs get equal keys only if they compute the same results and the same derivatives from
the same values. Whatever cannot be looked into, such as a callback, is equal to nothing else.
"""

import os
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .._inputs import is_traced
from .jaxprs import bind

Lifts = Callable[[Any], bool]
"""Whether a concrete constant is to be a value, rather than part of the key."""

_JAX = os.path.dirname(jax.__file__) + os.sep
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
# Derivative rules that call further rules are followed this deep.
_DEEPEST_RULE = 5


class Reading(NamedTuple):
    """``run(values, arguments)`` gives a list of results. It does not hold on to `values`."""

    key: Hashable
    values: list[Any]
    run: Callable[[Sequence[Any], Sequence[Any]], Sequence[Any]]


def read(program: Any, lifts: Lifts | None, rules: Any = ()) -> Reading:
    """Read a jaxpr, open or closed. Without `lifts`, every constant is part of the key.

    `rules` are the derivative rules that it lies inside, or None to leave its own unread.
    """
    jaxpr, consts = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    key: list[Any] = []
    values: list[Any] = []
    places: dict[Any, int] = {}
    fixed: dict[int, Any] = {}
    lifted: list[tuple[int, int, bool]] = []
    steps = []

    def declare(name: Any) -> int:
        key.append(name.aval)
        places[name] = len(key)
        return len(key)

    def constant(x: Any, aval: Any, is_number: bool) -> int:
        if isinstance(aval, jax.core.ShapedArray) and not isinstance(x, jax.Array):
            x = np.array(x, aval.dtype)  # a copy, which no later change can reach
        if lifts and (is_traced(x) or lifts(x)):
            key.append((aval, is_number))
            lifted.append((len(key), len(values), is_number))
            values.append(x)
        else:
            key.append((aval, is_number, key_of(x)))
            fixed[len(key)] = x
        return len(key)

    def place(name: Any) -> int:
        return constant(name.val, name.aval, True) if isinstance(name, Literal) else places[name]

    for name, x in zip(jaxpr.constvars, consts, strict=False):
        places[name] = constant(x, name.aval, False)
    inputs = list(map(declare, [*jaxpr.constvars[len(consts) :], *jaxpr.invars]))
    for equation in jaxpr.eqns:
        operands = tuple(map(place, equation.invars))
        step = _READERS.get(equation.primitive.name, _as_it_is)(equation, lifts, rules)
        key.append((equation.primitive, equation.ctx, step.key, operands))
        own = slice(len(values), len(values) + len(step.values))
        values += step.values
        steps.append((step.run, own, operands, list(map(declare, equation.outvars))))
    outputs = tuple(map(place, jaxpr.outvars))

    def run(given: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
        known = fixed | dict(zip(inputs, arguments, strict=True))
        for at, i, is_number in lifted:  # a number written in a function is not to be learned
            known[at] = jax.lax.stop_gradient(given[i]) if is_number else given[i]
        for apply, own, operands, results in steps:
            known.update(zip(results, apply(given[own], [known[i] for i in operands]), strict=True))
        return [known[i] for i in outputs]

    return Reading((*key, outputs), values, run)


def key_of(x: Any, rules: Any = ()) -> Hashable:
    """A key for a constant, or for a parameter of an equation."""
    if isinstance(x, Jaxpr | ClosedJaxpr):
        return _read_once(x, None, rules).key
    if isinstance(x, dict | list | tuple):
        return type(x), *(key_of(item, rules) for item in (x.items() if type(x) is dict else x))
    if is_traced(x) or (callable(x) and not _is_fixed(x)):
        return object()
    if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        return x.dtype, key_of(jax.random.key_data(x))
    if isinstance(x, float | complex | np.ndarray | np.generic | jax.Array):
        x = np.asarray(x)
        return x.dtype, x.shape, x.tobytes()  # NaN is then equal to itself, and -0 is not 0
    return (type(x), x) if isinstance(x, Hashable) else object()


def _is_fixed(function: Any) -> bool:
    """Whether something callable closes over nothing: a type, a mesh or a function of JAX's."""
    name = getattr(function, "__module__", None) or "", getattr(function, "__qualname__", "<")
    own = name[0].startswith("jax.") and "<" not in name[1]
    return own or isinstance(function, type | jax.sharding.Mesh)


_readings: weakref.WeakKeyDictionary[Any, dict[Any, Reading]] = weakref.WeakKeyDictionary()


def _read_once(program: Any, lifts: Lifts | None, rules: Any) -> Reading:
    """`read` for an inner jaxpr. JAX hands out the same one again, and never changes it."""
    if rules != ():
        return read(program, lifts, rules)
    known = _readings.setdefault(program, {})
    if lifts not in known:
        known[lifts] = read(program, lifts)
    return known[lifts]


def _binding(equation: Any) -> Callable[[Any, Any], Any]:
    return lambda _, operands: bind(equation, *operands)


def _as_it_is(equation: Any, lifts: Lifts | None, rules: Any) -> Reading:
    return Reading(key_of(equation.params, rules), [], _binding(equation))


def _source(equation: Any) -> str:
    return equation.params["jaxpr"].jaxpr.debug_info.func_filename or ""


def is_from_jax(equation: Any) -> bool:
    """Whether a `jit` equation calls one of JAX's own functions."""
    return _source(equation).startswith(_JAX)


def is_own_program(equation: Any) -> bool:
    """Whether an equation calls one of the programs that this package keeps."""
    return equation.primitive.name == "jit" and _source(equation).startswith(_PACKAGE)


def _call(equation: Any, lifts: Lifts | None, rules: Any) -> Reading:
    params = equation.params
    if is_own_program(equation):  # long to read, and its user's values are arguments already
        return Reading(params["jaxpr"], [], _binding(equation))
    placements = (*params["in_shardings"], *params["out_shardings"])
    if is_from_jax(equation) or any(isinstance(x, jax.sharding.Sharding) for x in placements):
        return _as_it_is(equation, lifts, rules)
    return _read_once(params["jaxpr"], lifts, rules)


def _checkpoint(equation: Any, lifts: Lifts | None, rules: Any) -> Reading:
    key, values, body = _read_once(equation.params["jaxpr"], lifts, rules)
    if equation.params["differentiated"] or not isinstance(equation.params["prevent_cse"], bool):
        return _as_it_is(equation, lifts, rules)
    options = {name: equation.params[name] for name in ("prevent_cse", "policy")}
    # The policy decides only what is stored, so any will do.
    return Reading(key, values, lambda given, xs: jax.checkpoint(body, **options)(given, xs))


def _scan(equation: Any, lifts: Lifts | None, rules: Any) -> Reading:
    inner = equation.params["jaxpr"]
    key, values, body = _read_once(inner, lifts, rules)
    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}

    def unstacked(outside: Any, inside: Any) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outside, inside, strict=True))

    carried = unstacked(equation.outvars, inner.out_avals)
    whole = unstacked(equation.invars, inner.in_avals)

    def run(given: Sequence[Any], xs: Sequence[Any]) -> list[Any]:
        def step(carry: list[Any], row: list[Any]) -> tuple[Any, Any]:
            results = body(given, [*xs[: whole - carried], *carry, *row])
            return results[:carried], results[carried:]

        last, rows = jax.lax.scan(step, [*xs[whole - carried : whole]], [*xs[whole:]], **options)
        return [*last, *rows]

    return Reading((key, *options.values()), values, run)


def _while(equation: Any, lifts: Lifts | None, rules: Any) -> Reading:
    params = equation.params
    parts = [_read_once(params[name], lifts, rules) for name in ("cond_jaxpr", "body_jaxpr")]
    key, values, (test, body) = _together(parts)
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def run(given: Sequence[Any], xs: Sequence[Any]) -> list[Any]:
        return jax.lax.while_loop(
            lambda carry: test(given, [*xs[:first], *carry])[0],
            lambda carry: body(given, [*xs[first:second], *carry]),
            [*xs[second:]],
        )

    if params["cond_jaxpr"].out_avals[0].shape:  # mapped, which `while_loop` cannot spell
        return _as_it_is(equation, lifts, rules)
    return Reading((key, first, second), values, run)


def _cond(equation: Any, lifts: Lifts | None, rules: Any) -> Reading:
    if equation.params.get("branches_platforms"):
        return _as_it_is(equation, lifts, rules)
    parts = [_read_once(branch, lifts, rules) for branch in equation.params["branches"]]
    key, values, branches = _together(parts)
    return Reading(key, values, lambda given, xs: jax.lax.switch(xs[0], branches, given, xs[1:]))


def _together(parts: list[Reading]) -> tuple[Hashable, list[Any], list[Any]]:
    """The key and values of several readings, and for each a run that takes all the values."""
    values: list[Any] = []
    runs = []
    for part in parts:
        own = slice(len(values), len(values) + len(part.values))
        runs.append(lambda given, xs, run=part.run, own=own: run(given[own], xs))
        values += part.values
    return tuple(part.key for part in parts), values, runs


def _custom(equation: Any, lifts: Lifts | None, rules: Any) -> Reading:
    """A function with a derivative rule, which is traced now and keyed with its constants."""
    primal = _read_once(equation.params["call_jaxpr"], None, rules)
    if rules is None:
        return primal
    unknown = Reading(object(), [], _binding(equation))
    if equation.params["symbolic_zeros"] or len(rules) == _DEEPEST_RULE:
        return unknown
    forward = equation.primitive.name == "custom_jvp_call"
    try:
        jaxpr = _derivative(equation, forward)
    except Exception:  # a rule that fails matters only if it is used, and then JAX says why
        return unknown
    # Most rules call their own function, which shows as the same rule met inside itself.
    written = equation.params["jvp_jaxpr_fun" if forward else "bwd"].debug_info.func_src_info
    mark = written, primal.key, read(jaxpr, None, None).key
    for depth, (earlier, same) in enumerate(rules):
        if earlier == mark:
            return Reading(depth, [], same)

    def run(_: Any, xs: Sequence[Any]) -> Any:
        return (_with_jvp if forward else _with_vjp)(primal.run, rule.run)(*xs)

    rule = read(jaxpr, None, (*rules, (mark, run)))
    return Reading((primal.key, rule.key), [], run)


def _is_real(x: Any) -> bool:
    return x.dtype != jax.dtypes.float0 and jnp.issubdtype(x.dtype, jnp.inexact)


def _derivative(equation: Any, forward: bool) -> Any:
    """The jaxpr from operands and tangents, or cotangents, to results and the other kind."""
    avals, closed_over = [x.aval for x in equation.invars], equation.params["num_consts"]
    moving = [i for i, x in enumerate(avals) if _is_real(x) and (forward or i >= closed_over)]

    def derivative(xs: list[Any], seeds: list[Any]) -> Any:
        def results(*moved: Any) -> Any:
            changed = dict(enumerate(xs)) | dict(zip(moving, moved, strict=True))
            ys = bind(equation, *changed.values())
            return list(filter(_is_real, ys)), ys

        at = [xs[i] for i in moving]
        if forward:
            _, tangents, ys = jax.jvp(results, at, seeds, has_aux=True)
            return ys, tangents
        _, back, ys = jax.vjp(results, *at, has_aux=True)
        return ys, back(seeds)

    seeded = avals if forward else [x.aval for x in equation.outvars]
    return jax.make_jaxpr(derivative)(avals, list(filter(_is_real, seeded)))


def _with_jvp(primal: Any, rule: Any) -> Any:
    function = jax.custom_jvp(lambda *xs: primal((), xs))

    @function.defjvp
    def _(xs: Any, tangents: Any) -> Any:
        results = rule((), [*xs, *filter(_is_real, tangents)])
        ys = results[: len(jax.eval_shape(lambda: primal((), xs)))]
        moved = iter(results[len(ys) :])
        return ys, [next(moved) if _is_real(y) else np.zeros(y.shape, jax.float0) for y in ys]

    return function


def _with_vjp(primal: Any, rule: Any) -> Any:
    function = jax.custom_vjp(lambda *xs: primal((), xs))

    def forward(*xs: Any) -> Any:
        shapes = jax.eval_shape(lambda: primal((), xs))
        return rule((), [*xs, *map(jnp.zeros_like, filter(_is_real, shapes))])[: len(shapes)], xs

    def backward(xs: Any, cotangents: Any) -> Any:
        moved = rule((), [*xs, *filter(_is_real, cotangents)])[len(cotangents) :]
        # What the function closed over comes first, and gets none.
        return tuple([moved.pop() if moved and _is_real(x) else None for x in xs[::-1]][::-1])

    function.defvjp(forward, backward)
    return function


_READERS = {
    "jit": _call,
    "remat2": _checkpoint,
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    "custom_jvp_call": _custom,
    "custom_vjp_call": _custom,
}
