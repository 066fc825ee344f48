"""The linear Gaussian state-space model."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .._gaussian import Gaussian, covariance_pattern, declared_float, precision, size_of
from .._inputs import (
    Numbers,
    as_array,
    as_unrounded,
    check_covariance,
    check_covariance_shape,
    check_finite,
    is_traced,
    require,
    shape_error,
)
from .._pytree import changed, record, set_fields
from .equation import Equation
from .evidence import noise_pattern
from .families import Density, Family
from .model import KnownStructure, Model, checked_dof, checked_prior, may_be_singular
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
        given = {
            "transition": transition,
            "transition_cov": transition_cov,
            "observation": observation,
            "observation_cov": observation_cov,
        }
        optional = {
            "transition_offset": transition_offset,
            "observation_offset": observation_offset,
            "control": control,
            "inputs": inputs,
        }
        given |= {name: part for name, part in optional.items() if part is not None}
        dtype = precision(given, prior)
        parts = {
            name: (as_array if name.endswith("_cov") else as_unrounded)(name, part, dtype)
            for name, part in given.items()
        }
        size = _count_states(parts, prior)
        outputs = _check_shapes(parts, size)
        checked = checked_prior(prior, size, dtype)
        parts["transition_cov"] = as_noise("transition_cov", transition_cov, dtype, checked.cov)
        parts["observation_cov"] = as_noise("observation_cov", observation_cov, dtype)
        for name, part in parts.items():
            if name.endswith("_cov"):
                check_covariance(name, part, flat=name == "observation_cov")
            else:
                check_finite(name, part)
        patterns = {
            "transition": matrix_pattern(transition, size),
            "observation": matrix_pattern(observation, size),
            "transition_cov": covariance_pattern(transition_cov, size),
            "observation_cov": noise_pattern(observation_cov, outputs),
        }
        set_fields(
            self,
            **optional | parts,
            prior=checked,
            observation_dof=checked_dof(observation_dof, dtype),
            family=checked_family(family, parts["observation_cov"], observation_dof, outputs),
            _known=KnownStructure(declared_float(given, prior), patterns),
        )

    @property
    def _outputs(self) -> int:
        return _count_outputs(self.observation, len(self.prior.mean))

    @la.full_precision
    def _equations(self) -> tuple[Equation, Equation]:
        patterns = self._structure.patterns

        def equation(name: str, **more: Any) -> Equation:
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
                **more,
            )

        noise_free = may_be_singular(self.observation_cov)
        observation = equation("observation", is_observation=True, may_be_noise_free=noise_free)
        return equation("transition"), under_family(observation, self.family)


def check_family(family: Any) -> None:
    """Refuse anything but the result of a function of `jaxkf.families`."""
    require(
        isinstance(family, Density),
        "family must come from jaxkf.families, as in jaxkf.families.poisson(); got "
        f"{type(family).__name__}",
    )


def under_family(observation: Equation, family: Family | None) -> Equation:
    """An observation equation with room for the variance of each output's Gaussian stand-in."""
    if family is None:
        return observation
    zeros = np.zeros(observation.shape[0], observation.cov.dtype)
    diagonal = covariance_pattern(1.0, len(zeros))
    return changed(observation, cov=zeros, cov_pattern=diagonal, may_be_noise_free=False)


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


def matrix_pattern(given: Numbers, size: int) -> la.Pattern:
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


def _count_states(parts: dict[str, Any], prior: Gaussian | None) -> int:
    for name in ("transition", "observation"):
        if parts[name].ndim > (name == "transition"):
            return int(parts[name].shape[-1])
    if prior is not None:
        return size_of("prior", prior)
    return int(parts["transition_cov"].shape[-1]) if parts["transition_cov"].ndim else 1


def _count_outputs(H: Array, states: int) -> int:
    return int(H.shape[-2]) if H.ndim > 1 else 1 if H.ndim else states


def _check_shapes(parts: dict[str, Any], n: int) -> int:
    """Refuse parts that do not fit together; return the number of outputs."""

    def expect(name: str, *shapes: tuple[Any, ...]) -> None:
        def fits(shape: tuple[Any, ...]) -> bool:
            given = parts[name].shape
            pairs = zip(given, shape, strict=False)
            return len(given) == len(shape) and all(isinstance(b, str) or a == b for a, b in pairs)

        if name in parts and not any(map(fits, shapes)):
            raise shape_error(name, parts[name].shape, *shapes)

    expect("transition", (), (n, n), ("T", n, n))
    expect("observation", (), (n,), ("m", n), ("T", "m", n))
    m = _count_outputs(parts["observation"], n)
    require(n > 0 and m > 0, "transition and observation need at least one state and one output")
    check_covariance_shape("transition_cov", parts["transition_cov"], n, per_step=True)
    check_covariance_shape("observation_cov", parts["observation_cov"], m, per_step=True)
    expect("transition_offset", (), (n,), ("T", n))
    expect("observation_offset", (), (m,), ("T", m))
    require(
        ("control" in parts) == ("inputs" in parts), "control and inputs go together; pass both"
    )
    if "control" in parts:
        expect("control", (n,), (n, "k"), ("T", n, "k"))
        k = parts["control"].shape[-1] if parts["control"].ndim > 1 else 1
        expect("inputs", ("T", k), *([("T",)] if k == 1 else []))
    return m
