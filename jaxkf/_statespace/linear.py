"""The linear Gaussian state-space model, and the distribution to which a stable one converges."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .. import _running as running
from .._gaussian import Gaussian, covariance_pattern, declared_float, precision, size_of
from .._gaussian.gaussian import Known, valid_or_nan
from .._inputs import Numbers, as_array, as_unrounded, full_covariance, require, shape_error
from .._precision import widening
from .._pytree import changed, is_traced, record, set_fields
from .equation import Equation
from .families import Density, Family
from .model import KnownStructure, Model, check_noise, check_part, checked_dof, checked_prior, ready
from .rounding import as_noise


@record
class LinearModel(Model):
    """The model x' = F x + B u + c + N(0, Q), y = H x + d + N(0, R), with n states, m outputs.

    Rank decides meaning. A part varies with time when it has one more axis than its constant
    form, with one entry a step. Entry t of the transition's parts carries step t to t + 1, so
    they need no entry for the last step.

    Args:
        transition: F; a multiple of the identity (), (n, n) or (T, n, n).
        transition_cov: Q; (), a diagonal (n,), (n, n) or (T, n, n). It may be singular. For a
            diagonal at each step, here or in R, see `diagonal`.
        observation: H; (), a single row (n,), (m, n) or (T, m, n).
        observation_cov: R; (), (m,), (m, m) or (T, m, m). It may be singular. An infinite
            variance means that the output says nothing, as if it were missing.
        prior: the state at the first observation. By default nothing is known.
        transition_offset: c; (), (n,) or (T, n).
        observation_offset: d; (), (m,) or (T, m).
        control: B; a single column (n,), (n, k) or (T, n, k).
        inputs: u; (T, k), or (T,) for one input.
        observation_dof: if given, each output's noise is Student-t with these degrees of
            freedom and R as its squared scale, so that outliers count for little. 4 often serves.
        family: one of `jaxkf.families`, which then gives y from the signal H x + d. R must be 0.0.

    The filters skip the zeros and ones of NumPy constants, and of nested lists that mix numbers
    with traced scalars, such as ``[[1, dt], [0, 1]]``.

    >>> level = jaxkf.LinearModel(
    ...     transition=1.0, transition_cov=1.0, observation=1.0, observation_cov=1.0,
    ...     prior=jaxkf.Gaussian(0.0, 1.0),
    ... )
    >>> print(f"{jaxkf.log_likelihood(level, [1, 3, 2, 5]):.6f}")
    -8.659523
    """

    transition: Array
    transition_cov: Array
    observation: Array
    observation_cov: Array
    prior: Gaussian
    transition_offset: Array | None
    observation_offset: Array | None
    control: Array | None
    inputs: Array | None
    observation_dof: Array | None = None
    family: Family | None = None

    def __init__(
        self,
        transition: Numbers,
        transition_cov: Numbers,
        observation: Numbers,
        observation_cov: Numbers,
        prior: Gaussian | None = None,
        *,
        transition_offset: Numbers = None,
        observation_offset: Numbers = None,
        control: Numbers = None,
        inputs: Numbers = None,
        observation_dof: Numbers = None,
        family: Family | None = None,
    ) -> None:
        optional = transition_offset, observation_offset, control, inputs
        given = transition, transition_cov, observation, observation_cov, prior, optional
        dtype = precision(given)
        F = as_unrounded("transition", transition, dtype)
        H = as_unrounded("observation", observation, dtype)
        n = _count_states(F, H, prior, as_array("transition_cov", transition_cov, dtype))
        check_part("transition", F, (), (n, n), ("T", n, n))
        check_part("observation", H, (), (n,), ("m", n), ("T", "m", n))
        m = _count_outputs(H, n)
        require(
            n > 0 and m > 0, "transition and observation need at least one state and one output"
        )

        prior = checked_prior(prior, n, dtype)
        Q = as_noise("transition_cov", transition_cov, dtype, prior.cov)
        R = as_noise("observation_cov", observation_cov, dtype)
        check_noise("transition_cov", Q, n)
        check_noise("observation_cov", R, m, flat=True)

        c = _optional_part("transition_offset", transition_offset, dtype, (), (n,), ("T", n))
        d = _optional_part("observation_offset", observation_offset, dtype, (), (m,), ("T", m))
        require((control is None) == (inputs is None), "control and inputs go together; pass both")
        B = _optional_part("control", control, dtype, (n,), (n, "k"), ("T", n, "k"))
        k = B.shape[-1] if np.ndim(B) > 1 else 1
        u = _optional_part("inputs", inputs, dtype, ("T", k), *([("T",)] if k == 1 else []))

        patterns = {
            "transition": _matrix_pattern(transition, n),
            "observation": _matrix_pattern(observation, n),
            "transition_cov": covariance_pattern(transition_cov, n),
            "observation_cov": noise_pattern(observation_cov, m),
        }
        set_fields(self, transition=F, transition_cov=Q, transition_offset=c, control=B, inputs=u)
        set_fields(self, observation=H, observation_cov=R, observation_offset=d, prior=prior)
        set_fields(
            self,
            observation_dof=checked_dof(observation_dof, dtype),
            family=checked_family(family, R, observation_dof, m),
            _known=KnownStructure(declared_float(given), patterns),
        )

    @property
    def _outputs(self) -> int:
        return _count_outputs(self.observation, self._states)

    def _equation(self, name: str) -> Equation:
        patterns = self._structure.patterns
        rows, columns = np.array(patterns[name]).shape
        matrix, offset = getattr(self, name), getattr(self, f"{name}_offset")
        if matrix.ndim == 0:
            matrix = matrix * np.eye(rows, columns, dtype=matrix.dtype)
        if offset is not None and offset.ndim == 0:
            offset = offset + np.zeros(rows, offset.dtype)
        if name == "transition" and self.inputs is not None and self.control is not None:
            offset = _driven(offset, self.control, self.inputs)
        return Equation(
            cov=getattr(self, f"{name}_cov"),
            matrix=matrix[None] if matrix.ndim == 1 else matrix,
            offset=offset,
            shape=(rows, columns),
            matrix_pattern=patterns[name],
            cov_pattern=patterns[f"{name}_cov"],
        )


def check_family(family: Any) -> None:
    """Refuse anything but the result of a function of `jaxkf.families`."""
    require(
        isinstance(family, Density),
        "family must come from jaxkf.families, as in jaxkf.families.poisson(); got "
        f"{type(family).__name__}",
    )


def checked_family(family: Any, R: Array, dof: Numbers, outputs: int) -> Family | None:
    """A model's family, if it has one, in the precision of its R."""
    if family is None:
        return None
    check_family(family)
    require(dof is None, "a family takes the place of Student-t noise; leave out observation_dof")
    require(
        R == 0,
        "observation_cov must be 0.0 beside a family, which has its own noise; for more of it, use "
        "negative_binomial or add a state",
    )
    return family.for_model(outputs, R.dtype)


def noise_pattern(R: Numbers, outputs: int) -> la.Pattern:
    """The zeros of R. Its infinities are no constants, since `with_finite_noise` replaces them."""
    known = la.known_entries(covariance_pattern(R, outputs))
    return la.as_pattern(np.where(known == 0, 0.0, np.nan))


def _matrix_pattern(given: Numbers, size: int) -> la.Pattern:
    """The zeros and ones of a transition or observation of any rank, written out as a matrix."""
    known = np.array(la.pattern_of(given, keep=(0.0, 1.0, -1.0)), object)
    if known.ndim == 0:
        known = np.where(np.eye(size, dtype=bool), known, 0.0)
    return la.as_pattern(np.atleast_2d(known))


def _driven(offset: Array | None, control: Array, inputs: Array) -> Array:
    """The offset c + B u at every step that all three cover."""
    xp: Any = jnp if is_traced(offset, control, inputs) else np
    control = control[:, None] if control.ndim == 1 else control
    inputs = inputs[:, None] if inputs.ndim == 1 else inputs
    offset = xp.zeros(control.shape[-2], inputs.dtype) if offset is None else offset
    control = control[None] if control.ndim == 2 else control
    steps = len(inputs) if len(control) == 1 else min(len(inputs), len(control))
    steps = min(steps, len(offset)) if offset.ndim == 2 else steps
    pushes = xp.sum(control[:steps] * inputs[:steps, None, :], axis=-1)
    return pushes + xp.atleast_2d(offset)[:steps]


def _count_states(F: Array, H: Array, prior: Gaussian | None, Q: Array) -> int:
    """The size of the first of these that shows one."""
    if F.ndim > 1 or H.ndim > 0:
        return int((F if F.ndim > 1 else H).shape[-1])
    if prior is not None:
        return size_of("prior", prior)
    return int(Q.shape[-1]) if Q.ndim else 1


def _count_outputs(H: Array, states: int) -> int:
    return int(H.shape[-2]) if H.ndim > 1 else 1 if H.ndim else states


def _optional_part(name: str, given: Numbers, dtype: la.DType, *shapes: Any) -> Any:
    if given is None:
        return None
    check_part(name, part := as_unrounded(name, given, dtype), *shapes)
    return part


@widening
def stationary_prior(
    transition: Numbers, transition_cov: Numbers, transition_offset: Numbers = 0.0
) -> Gaussian:
    """The state that x' = F x + c + N(0, Q) leaves unchanged: m = F m + c, P = F P Fᵀ + Q.

    The arguments are the constant forms of those of `LinearModel`. Every eigenvalue of F must
    be less than 1 in modulus; if a traced one is not, the result is NaN.

    >>> print(jaxkf.stationary_prior(0.5, 3.0).cov)
    [[4.]]
    """
    model = LinearModel(transition, transition_cov, 1, 1, transition_offset=transition_offset)
    equation = ready(model)._equation("transition")
    for name, part in model._per_step().items():
        raise shape_error(name, part.shape, part.shape[1:])
    F, Q, c = equation.matrix, full_covariance(equation.cov, equation.shape[0]), equation.offset
    if not is_traced(F):
        radius = np.abs(np.linalg.eigvals(F)).max()  # type: ignore[arg-type]
        require(
            radius < 1 - np.finfo(Q.dtype).eps * len(Q),
            f"transition has an eigenvalue of modulus {radius:.6g}, so the model has no "
            "stationary state; give those states an infinite prior variance instead",
        )
    with running.eagerly(F, Q, c):
        mean, cov = _stationary_moments(F, Q, c)
    known = Known(model._structure.dtype, covariance_pattern(cov, len(Q)), diffuse_states=())
    return changed(Gaussian(mean, cov), _known=known)


@running.jit
@la.full_precision
def _stationary_moments(F: Array, Q: Array, c: Array) -> tuple[Array, Array]:
    """Solve the two equations. Their derivatives are solutions of the same equations.

    JAX cannot differentiate a solve in only some leaves of its right side. So that is one array,
    with the mean as its first row and the covariance below.
    """

    def moved(F: Array, moments: Array) -> Array:
        return jnp.concatenate([(F @ moments[0])[None], F @ moments[1:] @ F.T])

    def summed(F: Array, noise: Array) -> tuple[Array, Array]:
        """The sums of Fᵏ c and of Fᵏ Q Fᵏᵀ by doubling (Smith, 1968), and the last power of F."""

        def unfinished(state: Any) -> Array:
            return (state[0] < np.finfo(F.dtype).nmant + 6) & jnp.any(state[2] != 0)

        def double(state: Any) -> Any:
            count, moments, power = state
            return count + 1, moments + moved(power, moments), power @ power

        return jax.lax.while_loop(unfinished, double, (np.int32(0), noise, F))[1:]

    moments, power = jax.lax.custom_linear_solve(
        lambda moments: moments - moved(F, moments),
        jnp.concatenate([c[None], Q]),
        solve=lambda _, noise: summed(F, noise),
        transpose_solve=lambda _, noise: summed(F.T, noise),
        has_aux=True,
    )
    converged = jnp.all(jnp.abs(jnp.diagonal(power)) < 1e-6)
    return valid_or_nan(moments[0], converged), valid_or_nan(la.symmetrized(moments[1:]), converged)
