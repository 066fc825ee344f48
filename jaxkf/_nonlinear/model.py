"""The nonlinear state-space model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._gaussian import Gaussian, covariance_pattern, declared_float, precision, size_of
from .._inputs import Numbers, as_unrounded, check_finite, is_traced, require
from .._pytree import record, set_fields, static
from .._statespace.equation import Equation, Inputs
from .._statespace.evidence import noise_pattern
from .._statespace.families import Family
from .._statespace.function import Function
from .._statespace.linear import checked_family, under_family
from .._statespace.model import KnownStructure, Model, checked_dof, checked_prior
from .._statespace.rounding import as_noise
from ..rules import Rule
from .equations import checked_angles, checked_function, checked_rule, equation_of, noise_size
from .linearize import Nonlinear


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
        f, h = self._functions()
        patterns = {
            "transition": f.patterns(),
            "observation": h.patterns(),
            "transition_cov": covariance_pattern(
                transition_cov, noise_size(f, transition_additive)
            ),
            "observation_cov": noise_pattern(observation_cov, noise_size(h, observation_additive)),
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

    def _functions(self) -> tuple[Function, Function]:
        """f and h, traced in the precision that the model has now."""
        size = len(self.prior.mean)

        def checked(name: str, inputs: Inputs, outputs: int | None) -> Function:
            function, cov = getattr(self, name), getattr(self, f"{name}_cov")
            names, additive = (name, f"{name}_cov"), getattr(self, f"{name}_additive")
            return checked_function(names, function, cov, size, additive, inputs, outputs)

        f = checked("transition", self.inputs, outputs=size)
        return f, checked("observation", self.observation_inputs, outputs=None)

    def _equations(self) -> tuple[Equation, Equation]:
        def equation(name: str, f: Function, angles: tuple[int, ...], inputs: Inputs) -> Equation:
            patterns, whole = self._structure.patterns, f.whole()
            # Tracing a function again in another precision may find other values in it.
            own = patterns[name] if len(patterns[name]) == len(whole.values) else f.patterns()
            additive, cov = getattr(self, f"{name}_additive"), getattr(self, f"{name}_cov")
            nonlinear = Nonlinear(whole, self.rule, additive, angles, self.state_angles, own)
            cov_pattern, is_observation = patterns[f"{name}_cov"], name == "observation"
            return equation_of(nonlinear, cov, cov_pattern, inputs, is_observation)

        f, h = self._functions()
        observation = equation("observation", h, self.observation_angles, self.observation_inputs)
        transition = equation("transition", f, self.state_angles, self.inputs)
        return transition, under_family(observation, self.family)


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
