"""A model made ready for the loops: checked, in one precision, and with its structure known."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .. import _running as running
from .._gaussian import Gaussian, covariance_pattern, flat, is_valid, precision
from .._gaussian.form import Information
from .._gaussian.gaussian import Parts, finite_part, parts_of
from .._inputs import Numbers, as_array, check_observations, is_covariance, is_traced, shape_error
from .._pytree import changed, record, static
from .parts import check_lengths, fields, in_precision, per_step
from .stage import Stage

Model = Any
"""A `LinearModel` or a `NonlinearModel`."""


@record
class Start:
    """The prior: its mean, its finite covariance, and a root and a flat basis if it has them."""

    mean: Any
    cov: Any
    root: Any  # upper triangular
    basis: Any
    declared: Any  # whether the flat states are as the user declared them; None if surely so
    pattern: Any = static()
    flat_states: tuple[int, ...] | None = static(default=())  # None if not known while tracing


@record
class System:
    """Everything that a loop needs but the observations."""

    start: Start
    transition: Stage
    observation: Stage
    moves: Any = None  # the steps after which the state moves on, if the series is padded
    waiting: "Waiting | None" = None
    usual: Any = None  # for each flat direction, the information that one step usually holds
    beyond: Information | None = None  # for the smoother, about the state after the last step
    absorbed: flat.Absorbed | None = None  # a flat start's exact initial gains, for each step
    gaps: bool = static(default=True)  # whether y may hold NaN
    late: bool = static(default=True)  # whether its first rows may be all NaN

    @property
    def stages(self) -> tuple[Stage, Stage]:
        return self.transition, self.observation

    @property
    def is_linear(self) -> bool:
        """Whether the results are affine in the prior mean and the observations."""
        return self.has_matrices and self.observation.dof is None

    @property
    def has_matrices(self) -> bool:
        """Whether both stages are matrices, with no angle to wrap."""
        return all(stage.function is None and not stage.angles for stage in self.stages)

    def seen(self, y: Array) -> Array:
        """Which entries of y are observed."""
        return ~jnp.isnan(y) if self.gaps else jnp.ones(y.shape, bool)


@record
class Waiting:
    """Flat states stay as they are until the first observed row."""

    steps: Array
    states: la.Sparse  # one for each flat state


def with_waiting(system: System, y: Float[Array, "T m"]) -> System:
    """Note how long the flat states wait. They cannot if they drive other states meanwhile."""
    start = system.start
    if start.flat_states == () or not (system.gaps and system.late):
        return system
    states = flat.reach(start.basis)
    waits = can_wait(system.transition, states)
    rows = jnp.arange(len(y), dtype=jnp.int32)
    first = jnp.min(jnp.where(jnp.any(system.seen(y), axis=1), rows, len(y)))
    steps = jnp.where(waits if start.declared is None else waits & start.declared, first, 0)
    mask = la.Sparse.of(states.astype(y.dtype))
    if start.flat_states is not None:
        mask = la.Sparse.of(np.isin(np.arange(len(states)), start.flat_states))
    return changed(system, waiting=Waiting(steps, mask))


def can_wait(transition: Stage, states: Array) -> Array:
    """Whether these states are sure to have no effect on the others."""
    if transition.matrix is None:
        return jnp.all(states)
    return flat.stay_apart(jnp.asarray(transition.matrix), states)


def widened(start: Start, columns: Float[Array, "n k"]) -> Start:
    """A start whose flat states have columns columnsᵀ added to their covariance, and no basis."""
    known, root = np.array(start.pattern, object), start.root
    states = range(len(known)) if start.flat_states is None else start.flat_states
    known[states, states] = None
    if root is None:
        cov = start.cov + jnp.diag(jnp.sum(columns * columns, axis=1))
    else:
        cov = start.cov + columns @ columns.T
        root = la.triangularize(jnp.concatenate([root, columns], axis=1), len(root))[0]
    return Start(start.mean, cov, root, None, None, la.as_pattern(known))


def start_of(prior: Gaussian) -> Start:
    """Take from a prior only what the loops need, so that they can skip the rest."""
    size, dtype = len(prior.mean), prior.mean.dtype
    concrete = not is_traced(prior.cov, prior._root, prior._flat)
    states = vars(prior).get("_flat_states")
    if not is_traced(prior.cov):
        states = tuple(np.flatnonzero(np.isinf(np.diagonal(prior.cov))).tolist())
    if not (hasattr(prior, "_pattern") or (concrete and not np.any([prior._root, prior._flat]))):
        _, cov, root, basis, declared = _parts_of(prior)
        pattern = la.Sparse.of(cov).pattern
        if states == ():
            return Start(prior.mean, cov, root, None, None, pattern)
        return Start(prior.mean, cov, root, basis, declared, pattern, None)
    if concrete:
        unknown = np.isinf(np.diagonal(prior.cov))
        cov = np.where(unknown[:, None] | unknown[None, :], 0, prior.cov)
        pattern = covariance_pattern(cov, size)
    else:
        known = np.array(vars(prior)["_pattern"], object)
        cov, pattern = finite_part(prior.cov), la.as_pattern(np.where(known == np.inf, 0.0, known))
    if states is None:
        basis = jnp.diag(jnp.isinf(la.diagonal(prior.cov)).astype(dtype))
    else:
        basis = np.eye(size, dtype=dtype)[:, list(states)] if states else None
    return Start(prior.mean, cov, None, basis, None, pattern, states)


@running.jit
@la.full_precision
def _parts_of(prior: Gaussian) -> Parts:
    parts = parts_of(prior)
    return parts._replace(root=la.triangularize(parts.root, len(parts.mean))[0])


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
    if "transition_cov" in parts and hasattr(model, "_definite"):
        parts["transition_cov"] = parts["transition_cov"].diagonal(0, -2, -1).ravel()
    valid = _are_valid(parts) if parts else True
    return System(start_of(model.prior), *model._stages()), valid


@running.jit
def _are_valid(parts: dict[str, Any]) -> Array:
    valid = jnp.asarray(True)
    for name, part in parts.items():
        if isinstance(part, Gaussian):
            valid &= is_valid(part)
        elif name.endswith("_cov"):
            valid &= is_covariance(part)
        elif name == "observation_dof":
            valid &= part > 0
        elif isinstance(part, jax.Array):
            valid &= jnp.all(jnp.isfinite(part))
    return valid


def observations(y: Numbers, model: Model) -> Float[Array, "T m"]:
    """The observations of a `ready` model as a checked matrix."""
    H, states = model.observation, len(model.prior.mean)
    outputs = H.outputs if callable(H) else H.shape[-2] if H.ndim > 1 else 1 if H.ndim else states
    y = as_array("y", y, model.prior.mean.dtype)
    if not all(isinstance(size, int) for size in y.shape):
        raise ValueError(
            f"y must have a known length, as only a batch may be symbolic; got {y.shape}"
        )
    if y.shape[1:] != (outputs,) and (y.ndim, outputs) != (1, 1) and y.size:
        error = shape_error("y", y.shape, ("T", outputs), *([("T",)] if outputs == 1 else []))
        raise ValueError(f"{error}. For many series use jax.vmap or jaxkf.batch")
    check_observations("y", y)
    return y.reshape(-1, outputs)


def checked(model: Model, y: Numbers) -> tuple[Model, Float[Array, "T m"]]:
    """A `ready` model and its observations."""
    model = ready(model, y)
    y = observations(y, model)
    check_lengths(model, len(y))
    return model, y


def spanning(model: Model, steps: int) -> Model:
    """The same model with so many entries in each per-step part. The further ones are copies."""
    return changed(model, **jax.tree.map(lambda x: running.padded(x, steps, None), per_step(model)))


def extended(system: System, y: Array, steps: int) -> tuple[System, Array]:
    """A system and its observations, padded to so many steps."""
    if steps == len(y):
        return system, y
    motion, sensor = (
        changed(stage, **jax.tree.map(lambda x: running.padded(x, steps, None), stage.varying()))
        for stage in system.stages
    )
    moves = np.int32(len(y)) if system.moves is None else system.moves
    longer = changed(system, transition=motion, observation=sensor, moves=moves, gaps=True)
    absorbed = jax.tree.map(lambda x: running.padded(x, steps, 0), system.absorbed)
    return changed(longer, absorbed=absorbed), running.padded(y, steps)
