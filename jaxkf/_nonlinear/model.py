"""The nonlinear state-space model."""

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
from .._gaussian import Gaussian, covariance_pattern, declared_float, precision, size_of
from .._inputs import Numbers, as_unrounded, check_finite, require, shape_error
from .._pytree import changed, is_traced, record, set_fields, static
from .._statespace.equation import Equation, Inputs
from .._statespace.families import Family
from .._statespace.function import Function, traced
from .._statespace.linear import checked_family, noise_pattern
from .._statespace.model import KnownStructure, Model, check_noise, checked_dof, checked_prior
from .._statespace.rounding import as_noise
from .._switches import compiler
from ..rules import Rule, unscented
from .linearize import Nonlinear

# The zeros of an affine function's matrix are looked for up to this much arithmetic.
_MAX_COST = 4000


@record
class NonlinearModel(Model):
    """The model x' = f(x) + N(0, Q), y = h(x) + N(0, R), with n states and m outputs.

    The functions that serve a `LinearModel` serve this one, as sigma-point filters and smoothers.
    The arrays that f and h close over are leaves of the model, so they can be learned.

    Args:
        transition: f(x), to a vector (n,). It is also given the step's `inputs` if there are
            any, and then the noise if that is not additive: f(x, u, w).
        transition_cov: Q; (), (n,), (n, n) or (T, n, n), or of the size of w.
        observation: h(x), to a vector (m,) or a number; with the same options, h(x, u, v).
        observation_cov: R; (), (m,), (m, m) or (T, m, m), or of the size of v.
        prior: the state at the first observation.
        rule: from `jaxkf.rules`; by default ``rules.unscented()``.
        inputs: for f, such as dt or controls: an array, or a tuple or dict of arrays, with one
            entry a step. Entry t carries step t to t + 1.
        observation_inputs: the same for h.
        state_angles: the indices of the states that are angles, in radians.
        observation_angles: the indices of the outputs that are.
        transition_additive: whether the noise is added to f, rather than passed to it.
        observation_additive: the same for h.
        observation_dof: if given, each output's noise is Student-t with these degrees of
            freedom and R as its squared scale, so that outliers count for little. 4 often serves.
        family: one of `jaxkf.families`, which then gives y from the signal h(x). R must be 0.0.

    >>> bearing = jaxkf.NonlinearModel(
    ...     transition=lambda x: x, transition_cov=0.01,
    ...     observation=lambda x: jnp.arctan2(x[1], x[0]), observation_cov=1e-4,
    ...     prior=jaxkf.Gaussian([-10.0, 0.0], 1.0), observation_angles=0,
    ... )
    >>> print(jaxkf.filter(bearing, [3.13, -3.13, -3.11]).mean[-1].round(1))
    [-10.   -0.2]
    """

    transition: Function
    transition_cov: Array
    observation: Function
    observation_cov: Array
    prior: Gaussian
    inputs: Inputs
    observation_inputs: Inputs
    rule: Rule = static()
    state_angles: tuple[int, ...] = static()
    observation_angles: tuple[int, ...] = static()
    transition_additive: bool = static()
    observation_additive: bool = static()
    observation_dof: Array | None = None
    family: Family | None = None

    def __init__(
        self,
        transition: Callable[..., Any],
        transition_cov: Numbers,
        observation: Callable[..., Any],
        observation_cov: Numbers,
        prior: Gaussian,
        *,
        rule: Rule | None = None,
        inputs: Any = None,
        observation_inputs: Any = None,
        state_angles: Any = (),
        observation_angles: Any = (),
        transition_additive: bool = True,
        observation_additive: bool = True,
        observation_dof: Numbers = None,
        family: Family | None = None,
    ) -> None:
        require(
            observation_additive or observation_dof is None,
            "observation_dof needs noise that is added to h; set observation_additive=True",
        )
        require(
            family is None or (observation_additive and not np.size(observation_angles)),
            "a family takes h(x) alone; leave out observation_additive and observation_angles",
        )
        given = transition_cov, observation_cov, prior, inputs, observation_inputs
        size, dtype = size_of("prior", prior), precision(given)
        start = checked_prior(prior, size, dtype)
        beside = start.cov if transition_additive else None
        set_fields(
            self,
            transition=transition,
            transition_cov=as_noise("transition_cov", transition_cov, dtype, beside),
            observation=observation,
            observation_cov=as_noise("observation_cov", observation_cov, dtype),
            prior=start,
            inputs=_checked_inputs("inputs", inputs, dtype),
            observation_inputs=_checked_inputs("observation_inputs", observation_inputs, dtype),
            rule=checked_rule(rule),
            state_angles=checked_angles("state_angles", state_angles, size),
            transition_additive=bool(transition_additive),
            observation_additive=bool(observation_additive),
            observation_dof=checked_dof(observation_dof, dtype),
        )
        f, h = self._traced("transition"), self._traced("observation")
        patterns = {
            "transition": f.patterns(),
            "observation": h.patterns(),
            "transition_cov": covariance_pattern(transition_cov, f.noise_size(transition_additive)),
            "observation_cov": noise_pattern(observation_cov, h.noise_size(observation_additive)),
        }
        set_fields(
            self,
            transition=f,
            observation=h,
            observation_angles=checked_angles("observation_angles", observation_angles, h.outputs),
            family=checked_family(family, self.observation_cov, observation_dof, h.outputs),
            _known=KnownStructure(declared_float(given), patterns),
        )

    @property
    def _outputs(self) -> int:
        return self.observation.outputs

    def _traced(self, name: str) -> Function:
        """The "transition" or the "observation", in the precision that the model has now."""
        function, cov, additive = (getattr(self, name + end) for end in ("", "_cov", "_additive"))
        inputs = self.inputs if name == "transition" else self.observation_inputs
        return checked_function(name, function, f"{name}_cov", cov, self._states, additive, inputs)

    def _equation(self, name: str) -> Equation:
        function, patterns = self._traced(name), self._structure.patterns
        inputs = self.inputs if name == "transition" else self.observation_inputs
        angles = self.state_angles if name == "transition" else self.observation_angles
        whole, additive = function.whole(), getattr(self, f"{name}_additive")
        # Tracing a function again in another precision may find other values in it.
        own = patterns[name] if len(patterns[name]) == len(whole.values) else function.patterns()
        nonlinear = Nonlinear(whole, self.rule, additive, angles, self.state_angles, own)
        _ = nonlinear.pairs  # This refuses a rule that cannot work, whatever the function.
        cov, shape = getattr(self, f"{name}_cov"), (function.outputs, self._states)
        equation = Equation(cov, shape=shape, cov_pattern=patterns[f"{name}_cov"], angles=angles)
        if not (additive and nonlinear.is_affine):
            return changed(equation, function=nonlinear, inputs=inputs)
        # An affine function needs no rule, and gets a matrix.
        matrix, offset = _matrix_and_offset(nonlinear, inputs)
        pattern = _pattern(jax.tree.structure(nonlinear), with_compiler=compiler() is not None)
        return changed(equation, matrix=matrix, offset=offset, matrix_pattern=pattern)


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
    name: str, fn: Any, cov_name: str, cov: Array, states: int, additive: bool, inputs: Inputs
) -> Function:
    """Trace a user's function of the state, and check it against the covariance of its noise."""

    def one_row(x: Array) -> jax.ShapeDtypeStruct:
        # With x64 off, a model may still hold inputs in float64.
        return jax.ShapeDtypeStruct(x.shape[1:], jax.dtypes.canonicalize_dtype(x.dtype))

    arguments = [jax.ShapeDtypeStruct((states,), cov.dtype)]
    if inputs is not None:
        arguments.append(jax.tree.map(one_row, inputs))
    if not additive:
        require(
            cov.ndim or states == 1,
            f"{cov_name} must show how many noise terms {name} takes; pass a variance for each",
        )
        arguments.append(jax.ShapeDtypeStruct(cov.shape[-1:] or (1,), cov.dtype))
    function = traced(name, fn, *arguments)
    outputs = states if name == "transition" else cov.shape[-1] if additive and cov.ndim else None
    if outputs not in (None, function.outputs):
        error = shape_error(f"the result of {name}", (function.outputs,), (outputs,))
        raise ValueError(f"{error}. It must match {cov_name if additive else 'the state'}")
    may_be_infinite = additive and name == "observation"
    check_noise(cov_name, cov, function.noise_size(additive), flat=may_be_infinite)
    return function


def _checked_inputs(name: str, inputs: Any, dtype: Any) -> Any:
    """Arrays with one entry a step. Whole numbers stay so, since they may serve as indices."""

    def checked(x: Numbers) -> Any:
        floats = as_unrounded(name, x, dtype)
        require(
            floats.ndim > 0,
            f"{name} must have one entry a step; let the function close over a constant",
        )
        check_finite(name, floats)
        x = jnp.asarray(x) if is_traced(x) else np.asarray(x)
        if x.dtype.kind not in "biu":
            return floats
        whole = x.astype(jax.dtypes.canonicalize_dtype(x.dtype))
        # Whole numbers that would overflow JAX's integers become floats.
        return whole if is_traced(x) or np.array_equal(whole, x) else floats

    inputs = jax.tree.map(checked, inputs, is_leaf=lambda x: isinstance(x, list))
    lengths = sorted({len(x) for x in jax.tree.leaves(inputs)})
    require(len(lengths) <= 1, f"{name} must be arrays of one length; got lengths {lengths}")
    return inputs if lengths else None


@running.jit
@la.full_precision
def _matrix_and_offset(affine: Nonlinear, inputs: Inputs) -> tuple[Array, Array]:
    at_zero = functools.partial(affine.tangent, jnp.zeros(affine.state.shape, affine.state.dtype))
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
