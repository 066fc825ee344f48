"""From a user's function and noise to an equation for the loops."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .. import _running as running
from .._inputs import check_covariance, check_covariance_shape, require, shape_error
from .._pytree import changed
from .._statespace.equation import Equation, Inputs
from .._statespace.function import Function, traced
from .._statespace.model import may_be_singular
from .._switches import compiler
from ..rules import Rule, unscented
from .linearize import Nonlinear

# The zeros of an affine function's matrix are looked for up to this much arithmetic.
_MAX_COST = 4000


def checked_rule(rule: Rule | None) -> Rule:
    require(
        rule is None or isinstance(rule, Rule),
        f"rule must come from jaxkf.rules, such as jaxkf.rules.cubature(); got {rule!r}",
    )
    return rule or unscented()


def checked_angles(name: str, angles: Any, size: int) -> tuple[int, ...]:
    """Positions in a vector, given as one index or several."""
    try:
        given = np.atleast_1d(angles).tolist()
        positions = {range(size)[operator.index(i)] for i in given if not isinstance(i, bool)}
    except (TypeError, IndexError):
        given, positions = [None], set()
    require(
        len(positions) == len(given),
        f"{name} must be distinct indices below {size}, such as (0,); got {angles!r}",
    )
    return tuple(sorted(positions))


def checked_function(
    names: tuple[str, str],
    function: Callable[..., Any],
    cov: Array,
    size: int,
    additive: bool,
    inputs: Inputs = None,
    outputs: int | None = None,
) -> Function:
    """Trace a function of `size` states, and check it against its noise. `names` name the two."""
    name, cov_name = names
    arguments = [jax.ShapeDtypeStruct((size,), cov.dtype)]
    if inputs is not None:
        arguments.append(jax.tree.map(_one_row, inputs))
    if not additive:
        require(
            cov.ndim or size == 1,
            f"{cov_name} must show how many noise terms {name} takes; pass a variance for each",
        )
        arguments.append(jax.ShapeDtypeStruct(cov.shape[-1:] or (1,), cov.dtype))
    function = traced(name, function, *arguments)
    if outputs is None and additive and cov.ndim:
        outputs = cov.shape[-1]
    if outputs not in (None, function.outputs):
        error = shape_error(f"the result of {name}", (function.outputs,), (outputs,))
        raise ValueError(f"{error}. It must match {cov_name if additive else 'the state'}")
    terms = noise_size(function, additive)
    check_covariance_shape(cov_name, cov, terms, per_step=name in ("transition", "observation"))
    check_covariance(cov_name, cov, flat=additive and name == "observation")
    return function


def noise_size(function: Function, additive: bool) -> int:
    """How many noise terms are added to a function's result, or else are its last argument."""
    return function.outputs if additive else function.program.arguments[-1].size


def _one_row(x: Array) -> jax.ShapeDtypeStruct:
    """With x64 off, a model may still hold inputs in float64."""
    return jax.ShapeDtypeStruct(x.shape[1:], jax.dtypes.canonicalize_dtype(x.dtype))


def equation_of(
    nonlinear: Nonlinear, cov: Array, cov_pattern: la.Pattern, inputs: Inputs, is_observation: bool
) -> Equation:
    """The equation for a function. An affine one needs no rule, and gets a matrix."""
    nonlinear.pairs  # noqa: B018  (This refuses a rule that cannot work, whatever the function.)
    equation = Equation(
        cov=cov,
        shape=(nonlinear.outputs, nonlinear.function.program.arguments[0].size),
        cov_pattern=cov_pattern,
        is_observation=is_observation,
        may_be_noise_free=is_observation and (not nonlinear.additive or may_be_singular(cov)),
        angles=nonlinear.angles,
    )
    if not (nonlinear.additive and nonlinear.is_affine):
        return changed(equation, function=nonlinear, inputs=inputs)
    matrix, offset = _line(nonlinear, inputs)
    pattern = _pattern(jax.tree.structure(nonlinear), with_compiler=compiler() is not None)
    return changed(equation, matrix=matrix, offset=offset, matrix_pattern=pattern)


@running.jit
@la.full_precision
def _line(nonlinear: Nonlinear, inputs: Inputs) -> tuple[Array, Array]:
    state = nonlinear.function.program.arguments[0]
    at_zero = functools.partial(nonlinear.tangent, jnp.zeros(state.shape, state.dtype))
    return at_zero(None) if inputs is None else jax.vmap(at_zero)(inputs)


@functools.lru_cache(maxsize=256)
def _pattern(structure: Any, with_compiler: bool) -> la.Pattern:
    """The zeros and ones of the matrix of an affine function. Only the compiler finds any."""
    program = structure.unflatten([None] * structure.num_leaves).function.program
    state, *inputs = program.arguments
    known = np.full((program.results.size, state.size), np.nan)

    def jacobian(nonlinear: Nonlinear, point: Array, inputs: Inputs = None) -> Array:
        return nonlinear.tangent(point, inputs)[0]

    cost = (running.cost(program.jaxpr) + state.size) * state.size
    if (tuned := compiler()) and cost <= _MAX_COST:
        shapes = structure.unflatten(program.values)
        known = tuned.constant_results(jacobian, shapes, state, *inputs)
    return la.pattern_of(known, keep=(0.0, 1.0, -1.0))
