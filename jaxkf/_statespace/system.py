"""A model made ready for the loops: checked, in one precision, and with its structure known."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._belief import Belief, narrowed, noise_of
from .._flat import flat_of
from .._gaussian import Gaussian, covariance_pattern, finite_part, is_valid, precision, to_belief
from .._inputs import Numbers, as_array, check_observations, is_covariance, is_traced, shape_error
from .._pytree import changed, record, static
from .parts import check_lengths, fields, in_precision
from .spans import Information
from .stage import Stage

Model = Any
"""A `LinearModel` or a `NonlinearModel`."""


@record
class Start:
    """The prior: its mean, its finite covariance, and a root and flat basis if it has them."""

    mean: Any
    cov: Any
    root: Any
    basis: Any
    pattern: Any = static()
    flat_states: tuple[int, ...] | None = static(default=())  # None if not known while tracing

    def belief(self, entries: bool, cov: bool, root: bool) -> Belief:
        """The prior in a loop's spelling, with a covariance, a root or both."""
        mean, noise = self.mean, None
        if entries:
            mean, noise = (
                la.to_entries(mean),
                noise_of(la.to_entries(self.cov, self.pattern), mean.dtype),
            )
        noise = noise or noise_of(self.cov, self.mean.dtype)
        factor = noise.root if self.root is None else la.frozen(self.root)
        if entries and self.root is not None:
            factor = la.to_entries(factor, np.where(np.tri(len(mean), k=-1), 0.0, np.array(None)))
        flat = None if self.basis is None else flat_of(self.basis)
        return Belief(mean, noise.cov if cov else None, factor if root else None, flat)


@record
class System:
    """Everything that a loop needs but the observations."""

    start: Start
    transition: Stage
    observation: Stage
    later: Information | None = None  # for the smoother, about the state after the last step

    @property
    def stages(self) -> tuple[Stage, Stage]:
        return self.transition, self.observation

    @property
    def is_linear(self) -> bool:
        return all(stage.function is None for stage in self.stages)


def start_of(prior: Gaussian) -> Start:
    """Take from a prior only what the loops need, so that they can skip the rest."""
    size, dtype = len(prior.mean), prior.mean.dtype
    concrete = not is_traced(prior.cov, prior._root, prior._flat)
    if not (hasattr(prior, "_pattern") or (concrete and not np.any([prior._root, prior._flat]))):
        _, cov, root, flat = _to_belief(prior)
        known: Any = not is_traced(prior.cov) and np.all(np.isfinite(prior.cov))
        known = known or vars(prior).get("_flat_states") == ()
        return Start(prior.mean, cov, root, None if known else flat.basis, None, None)
    if not concrete:
        basis: Any = jnp.diag(jnp.isinf(jnp.diagonal(prior.cov)).astype(dtype))
        pattern = np.array(vars(prior)["_pattern"], object)
        zeros = tuple(map(tuple, np.where(pattern == np.inf, 0.0, pattern)))
        if (states := vars(prior).get("_flat_states")) is not None:
            basis = np.eye(size, dtype=dtype)[:, list(states)] if states else None
        else:
            states = tuple(np.flatnonzero(np.diagonal(pattern) == np.inf).tolist()) or None
        return Start(prior.mean, finite_part(prior.cov), None, basis, zeros, states)
    unknown = np.isinf(np.diagonal(prior.cov))
    finite = np.where(unknown[:, None] | unknown[None, :], 0, prior.cov)
    columns = np.eye(size, dtype=dtype)[:, unknown] if unknown.any() else None
    states = tuple(np.flatnonzero(unknown).tolist())
    return Start(prior.mean, finite, None, columns, covariance_pattern(finite, size), states)


@jax.jit
@la.full_precision
def _to_belief(prior: Gaussian) -> Belief:
    return narrowed(to_belief(prior))  # the loops take a root to be triangular


def ready(model: Model, *others: Any) -> Model:
    """A model that has been checked, in the precision that it and the other arguments call for."""
    if not hasattr(model, "_stages"):
        raise ValueError(
            f"model must be a jaxkf.LinearModel or NonlinearModel; got {type(model).__name__}"
        )
    dtype = precision(model, *others)
    if not hasattr(model, "_patterns"):  # rebuilt by JAX from its leaves
        model = type(model)(**fields(model))
    return in_precision(model, dtype)


def system_of(model: Model) -> tuple[System, Any]:
    """The system of a `ready` model, and whether those of its parts that are traced are valid."""
    parts = {name: part for name, part in fields(model).items() if is_traced(part)}
    if "prior" in parts and not is_traced(model.prior.cov):
        parts["prior"] = model.prior.mean
    valid = _are_valid(parts) if parts else True
    return System(start_of(model.prior), *model._stages()), valid


@jax.jit
def _are_valid(parts: dict[str, Any]) -> Array:
    valid = jnp.asarray(True)
    for name, part in parts.items():
        if isinstance(part, Gaussian):
            valid &= is_valid(part)
        elif name.endswith("_cov"):
            valid &= is_covariance(part)
        elif isinstance(part, jax.Array):
            valid &= jnp.all(jnp.isfinite(part))
    return valid


def observations(y: Numbers, system: System) -> Float[Array, "T m"]:
    """The observations as a checked matrix."""
    outputs = system.observation.shape[0]
    y = as_array("y", y, system.start.mean.dtype)
    if y.shape[1:] != (outputs,) and (y.ndim, outputs) != (1, 1) and y.size:
        error = shape_error("y", y.shape, ("T", outputs), *([("T",)] if outputs == 1 else []))
        raise ValueError(f"{error}. For many series use jax.vmap or jaxkf.batch")
    check_observations("y", y)
    return y.reshape(-1, outputs)


def problem(model: Model, y: Numbers) -> tuple[System, Float[Array, "T m"], Any]:
    """A system, its observations, and whether the system is valid."""
    model = ready(model, y)
    system, valid = system_of(model)
    y = observations(y, system)
    check_lengths(model, len(y))
    return system, y, valid


def spanning(system: System, steps: int) -> System:
    """Give the transition an entry for the last step too, which leads nowhere."""

    def extend(x: Array) -> Array:
        last = x[-1:] if len(x) else jnp.zeros((1, *x.shape[1:]), x.dtype)
        return x if len(x) == steps else jnp.concatenate([x, last])

    stage = system.transition
    return changed(system, transition=changed(stage, **jax.tree.map(extend, stage.varying())))
