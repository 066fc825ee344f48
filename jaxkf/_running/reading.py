"""Read a jaxpr into what it does, which is hashable, and the constants that it does it with.

Two jaxprs get equal keys only if they compute the same results and the same derivatives from the
same constants. What is not looked into, such as a callback or a user's own derivative rule, is
equal to nothing else, so a function that holds one is compiled anew each time that it is traced.
"""

import functools
import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._pytree import is_traced
from . import jaxprs
from .jaxprs import Eqn, Jaxpr
from .tracing import is_any_series

_JAX = os.path.dirname(jax.__file__) + os.sep
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_ACTIVATIONS = os.path.join(_JAX, "_src", "nn", "")
# The derivative rules in these places close over nothing, so their line in the source names them.
_FIXED_RULES = (
    _PACKAGE,
    _ACTIVATIONS,
    os.path.join(_JAX, "_src", "numpy", ""),
    os.path.join(_JAX, "_src", "scipy", ""),
    os.path.join(_JAX, "_src", "lax", "other.py"),
)

# A larger array inside a program might be observations, which must not reach the disk. A key that
# holds this object is equal to its like, but cannot be identified for the store.
_MAX_STORED_CONSTANT = 16
_ONLY_IN_MEMORY = object()

IsExtracted = Callable[[Any], bool]
"""Whether a concrete constant is taken out of the program, rather than made part of its key."""

Run = Callable[[Sequence[Any], Sequence[Any]], Sequence[Any]]
"""A program as a function of the values of its constants and of its arguments."""


class Constant(NamedTuple):
    """A constant that was taken out of a program."""

    value: Any
    learnable: bool  # Whether the program has a derivative in it.


class Reading(NamedTuple):
    """What a jaxpr or one operation does. `run` does not hold on to the constants."""

    key: Hashable
    constants: list[Constant]
    run: Run


def read(
    program: Jaxpr, is_extracted: IsExtracted | None = None, calls: dict[str, Reading] | None = None
) -> Reading:
    """Read a jaxpr. Without `is_extracted`, every constant is part of the key.

    `calls` says what some jitted functions stand for, by their names.
    """
    jaxpr, consts = jaxprs.opened(program)
    key: list[Hashable] = []  # A value's place in this list is its name.
    constants: list[Constant] = []
    places: dict[Any, int] = {}
    fixed: dict[int, Any] = {}
    extracted: list[tuple[int, int, bool]] = []  # A place, a constant, and if that is a number.
    steps = []

    def declare(variable: Any) -> int:
        key.append(variable.aval)
        places[variable] = len(key)
        return len(key)

    def constant(x: Any, aval: Any, *, is_number: bool, learnable: bool) -> int:
        is_array = not (is_traced(x) or _is_reference(aval))
        if is_array and not isinstance(x, jax.Array):
            x = np.array(x, aval.dtype)  # No later change can reach this copy.
        if is_extracted and (not is_array or is_extracted(x)):
            key.append((aval, is_number))
            extracted.append((len(key), len(constants), is_number))
            constants.append(Constant(x, learnable or is_traced(x)))
        else:
            may_be_data = is_array and x.size > _MAX_STORED_CONSTANT
            key.append((aval, is_number, key_of(x), _ONLY_IN_MEMORY if may_be_data else None))
            # The program may go on to serve an equal function, after this array has been deleted.
            fixed[len(key)] = np.array(x) if is_array and not _holds_keys(x) else x
        return len(key)

    def place_of(operand: Any) -> int:
        if not jaxprs.is_literal(operand):
            return places[operand]
        # A jaxpr does not tell a parameter from the 2 of a formula, so no number is learned.
        return constant(operand.val, operand.aval, is_number=True, learnable=False)

    in_rules = _closed_over_by_rules(jaxpr)
    for variable, x in zip(jaxpr.constvars, consts, strict=False):
        learnable = variable not in in_rules
        places[variable] = constant(x, variable.aval, is_number=False, learnable=learnable)
    inputs = list(map(declare, [*jaxpr.constvars[len(consts) :], *jaxpr.invars]))
    for eqn in jaxpr.eqns:
        operands = tuple(map(place_of, eqn.invars))
        step = (calls or {}).get(jaxprs.called(eqn)) or _read_operation(eqn, is_extracted)
        key.append((eqn.primitive, eqn.ctx, step.key, operands))
        own = slice(len(constants), len(constants) + len(step.constants))
        constants += step.constants
        steps.append((step.run, own, operands, list(map(declare, eqn.outvars))))
    outputs = tuple(map(place_of, jaxpr.outvars))

    def run(values: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
        known = fixed | dict(zip(inputs, arguments, strict=True))
        for place, i, is_number in extracted:
            known[place] = jax.lax.stop_gradient(values[i]) if is_number else values[i]
        for apply, own, operands, results in steps:
            found = apply(values[own], [known[i] for i in operands])
            known.update(zip(results, found, strict=True))
        return [known[i] for i in outputs]

    return Reading((*key, outputs), constants, run)


def _is_reference(aval: Any) -> bool:
    """Whether a constant is mutable state, such as a `jax.Ref`, and not an array."""
    return hasattr(aval, "inner_aval") or not hasattr(aval, "dtype")


def _holds_keys(x: Any) -> bool:
    return isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def key_of(x: Any) -> Hashable:
    """A key for a constant, or for a parameter of an operation."""
    if jaxprs.is_jaxpr(x):
        return read(x).key
    if isinstance(x, dict | list | tuple):
        return type(x), *map(key_of, x.items() if type(x) is dict else x)
    if is_traced(x) or (callable(x) and not _closes_over_nothing(x)):
        return object()
    if _holds_keys(x):
        return x.dtype, key_of(jax.random.key_data(x))
    if isinstance(x, float | complex | np.ndarray | np.generic | jax.Array):
        x = np.asarray(x)
        return x.dtype, x.shape, x.tobytes()  # NaN is then equal to itself, and -0 is not 0.
    return (type(x), x) if isinstance(x, Hashable) else object()


def _closes_over_nothing(function: Any) -> bool:
    """Whether something callable is a type, a mesh or a top-level function of JAX's."""
    module = getattr(function, "__module__", None) or ""
    of_jax = module.startswith("jax.") and "<" not in getattr(function, "__qualname__", "<")
    return of_jax or isinstance(function, type | jax.sharding.Mesh)


def _has_rule(eqn: Eqn) -> bool:
    """Whether an operation is a call of a function with a derivative rule of its own."""
    return eqn.primitive.name.startswith(("custom_jvp", "custom_vjp", "call_hi_primitive"))


def _closed_over_by_rules(jaxpr: Jaxpr) -> set[Any]:
    """The variables that reach a function with a derivative rule, other than as its arguments.

    The rule knows nothing of those, so it would give them a derivative of zero.
    """
    found: set[Any] = set()
    for eqn in reversed(jaxpr.eqns):
        operands = list(eqn.invars) if found.intersection(eqn.outvars) else []
        if _has_rule(eqn):
            operands += eqn.invars[: eqn.params.get("num_consts", 0)]
        for inner in jaxprs.inner_jaxprs(eqn):
            inside = _closed_over_by_rules(inner)
            # The last operands of a call, a loop or a branch are the arguments of its body.
            pairs = zip(reversed(eqn.invars), reversed(inner.invars), strict=False)
            operands += [outer for outer, variable in pairs if variable in inside]
        found.update(jaxprs.variables(operands))
    return found


def _read_operation(eqn: Eqn, is_extracted: IsExtracted | None) -> Reading:
    if _has_rule(eqn):
        return _with_key(eqn, _key_of_rule(eqn))
    if is_any_series(eqn):
        return _with_key(eqn, "any_series")
    reader = _READERS.get(eqn.primitive.name)
    return (reader and reader(eqn, is_extracted)) or _with_key(eqn, key_of(eqn.params))


def _with_key(eqn: Eqn, key: Hashable) -> Reading:
    """An operation that is applied as it is, with any constants that lie inside it."""
    return Reading(key, [], lambda _, operands: jaxprs.apply(eqn, *operands))


def _source_file(jaxpr: Jaxpr) -> str:
    return jaxprs.opened(jaxpr)[0].debug_info.func_filename or ""


def _key_of_rule(eqn: Eqn) -> Hashable:
    if eqn.primitive.name != "custom_jvp_call":
        return object()
    function, rule = eqn.params["call_jaxpr"], eqn.params["jvp_jaxpr_fun"].debug_info
    # JAX's rules for relu and its kin are wrapped in a way that hides where they were written.
    is_activation = (
        _source_file(function).startswith(_ACTIVATIONS)
        and jaxprs.opened(function)[0].debug_info.func_name in ("relu", "relu6")
        and not any(map(_has_rule, jaxprs.operations(function)))
    )
    if is_activation or (rule.func_filename or "").startswith(_FIXED_RULES):
        return rule.func_src_info, read(function).key
    return object()


# The readers below take the constants out of an operation's inner programs. One that returns None
# leaves them in.


def _read_call(eqn: Eqn, is_extracted: IsExtracted | None) -> Reading | None:
    inner, source = eqn.params["jaxpr"], _source_file(eqn.params["jaxpr"])
    if source.startswith(_PACKAGE):  # It is long to read, and a user's values are its arguments.
        return _with_key(eqn, inner)
    placements = (*eqn.params["in_shardings"], *eqn.params["out_shardings"])
    if source.startswith(_JAX) or any(isinstance(x, jax.sharding.Sharding) for x in placements):
        return None
    return read(inner, is_extracted)


def _read_checkpoint(eqn: Eqn, is_extracted: IsExtracted | None) -> Reading | None:
    if eqn.params["differentiated"] or not isinstance(eqn.params["prevent_cse"], bool):
        return None
    key, constants, body = read(eqn.params["jaxpr"], is_extracted)
    # The policy decides only what is stored, so it need not be part of the key.
    options = {name: eqn.params[name] for name in ("prevent_cse", "policy")}
    return Reading(key, constants, lambda values, xs: jax.checkpoint(body, **options)(values, xs))


def _read_scan(eqn: Eqn, is_extracted: IsExtracted | None) -> Reading:
    key, constants, body = read(eqn.params["jaxpr"], is_extracted)
    options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
    scan, arity = functools.partial(jax.lax.scan, **options), jaxprs.scan_arity(eqn)

    def run(values: Sequence[Any], xs: Sequence[Any]) -> list[Any]:
        return jaxprs.flat_scan(scan, functools.partial(body, values), arity, xs)

    return Reading((key, *options.values()), constants, run)


def _read_while(eqn: Eqn, is_extracted: IsExtracted | None) -> Reading | None:
    params = eqn.params
    if params["cond_jaxpr"].out_avals[0].shape:  # It is batched, which `while_loop` cannot express.
        return None
    parts = [read(params[name], is_extracted) for name in ("cond_jaxpr", "body_jaxpr")]
    key, constants, (test, body) = _together(parts)
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def run(values: Sequence[Any], xs: Sequence[Any]) -> list[Any]:
        return jax.lax.while_loop(
            lambda carry: test(values, [*xs[:first], *carry])[0],
            lambda carry: list(body(values, [*xs[first:second], *carry])),
            [*xs[second:]],
        )

    return Reading((key, first, second), constants, run)


def _read_cond(eqn: Eqn, is_extracted: IsExtracted | None) -> Reading | None:
    if eqn.params.get("branches_platforms"):
        return None
    key, constants, branches = _together([read(x, is_extracted) for x in eqn.params["branches"]])
    return Reading(
        key, constants, lambda values, xs: jax.lax.switch(xs[0], branches, values, xs[1:])
    )


def _together(parts: list[Reading]) -> tuple[Hashable, list[Constant], list[Run]]:
    """The key and constants of several readings, and for each a run that takes all the values."""
    constants: list[Constant] = []
    runs: list[Run] = []

    def on_own_values(run: Run, own: slice) -> Run:
        return lambda values, xs: run(values[own], xs)

    for part in parts:
        own = slice(len(constants), len(constants) + len(part.constants))
        runs.append(on_own_values(part.run, own))
        constants += part.constants
    return tuple(part.key for part in parts), constants, runs


_READERS: dict[str, Callable[[Eqn, IsExtracted | None], Reading | None]] = {
    "jit": _read_call,
    "remat2": _read_checkpoint,
    "scan": _read_scan,
    "while": _read_while,
    "cond": _read_cond,
}
