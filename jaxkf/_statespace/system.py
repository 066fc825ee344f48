"""A model made ready for the loops: checked, in one precision, and with its structure known."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .. import _linalg as la
from .. import _running as running
from .._gaussian import Gaussian, covariance_pattern, is_valid
from .._gaussian.gaussian import Known, Parts, finite_part, parts_of
from .._gaussian.likelihood import Totals
from .._gaussian.noise import is_diagonal
from .._inputs import Numbers, as_array, check_observations, is_covariance, require, shape_error
from .._linalg import Pattern
from .._optimiser.constraints import are_probabilities
from .._precision import rounding_share
from .._pytree import changed, is_traced, record, static
from .equation import Equation
from .families import Density, Family
from .model import Model, as_missing, fields, ready, with_finite_noise

_USUAL_MEMORY_STEPS, _MAX_MEMORY_FACTOR = 10, 5


@record
class Initial:
    """The prior, x = mean + N(0, cov) + basis δ, where nothing is known of δ."""

    mean: Array  # A vector, or a matrix with columns for δ as in `_gaussian.kalman`.
    cov: Array
    root: Array | None  # An upper triangular root of `cov`, if one at hand is more accurate.
    basis: Any  # None if there is no δ, or if the mean has columns for it.
    untouched: ArrayLike | None  # Whether the diffuse part is as declared; None if it surely is.
    pattern: Pattern = static()  # The zeros of `cov`.
    # The states that depend on δ; None if that is not known while tracing.
    diffuse_states: tuple[int, ...] | None = static(default=())

    @property
    def is_finite(self) -> bool:
        """Whether it is known while tracing that no state is diffuse."""
        return self.diffuse_states == ()


@record
class Hold:
    """The diffuse `states`, flagged by ones, stay as they are until the first observed row."""

    until: Array
    states: la.Sparse


class Time(NamedTuple):
    """A step's number, and two flags, each of which is None if the system has no use for it."""

    t: Array
    is_padding: Array | None
    is_before_data: Array | None


class Switching(NamedTuple):
    """The systems of the regimes after the first, and the chain by which they all take turns."""

    others: tuple["System", ...]
    switches: Float[Array, "regimes regimes"]
    initial: Float[Array, " regimes"] | None


@record
class System:
    """Everything that a pass needs but the observations."""

    initial: Initial
    transition: Equation
    observation: Equation
    family: Family
    transition_count: Any = None  # In a padded series, the state stays put after this many steps.
    hold: Hold | None = None  # See `diffuse.hold`.
    typical_information: Array | None = None  # About what one step says of each direction of δ.
    switching: Switching | None = None  # Any further regimes. The other fields are the first's.
    may_have_gaps: bool = static(default=True)  # Whether y may hold NaN.
    may_start_late: bool = static(default=True)  # Whether its first rows may be all NaN.

    @property
    def equations(self) -> tuple[Equation, Equation]:
        return self.transition, self.observation

    @property
    def regimes(self) -> list["System"]:
        """A system for each regime, which does not switch."""
        others = () if self.switching is None else self.switching.others
        others = tuple(changed(x, transition_count=self.transition_count) for x in others)
        return [changed(self, switching=None), *others]

    @property
    def state_angles(self) -> tuple[int, ...]:
        return tuple(sorted({i for x in self.regimes for i in x.transition.angles}))

    @property
    def observation_angles(self) -> tuple[int, ...]:
        return tuple(sorted({i for x in self.regimes for i in x.observation.angles}))

    @property
    def states(self) -> int:
        return self.transition.shape[0]

    @property
    def outputs(self) -> int:
        return self.observation.shape[0]

    @property
    def is_linear_gaussian(self) -> bool:
        """Whether the results are affine in the prior mean and the observations."""
        return self.has_matrices and self.family.is_gaussian and self.switching is None

    @property
    def has_matrices(self) -> bool:
        """Whether both equations are matrices, with no angle to wrap."""
        return all(x.function is None and not x.angles for x in self.equations)

    def rounding_share(self, y: Array, totals: Totals) -> Array | float:
        """`_precision.rounding_share`, beside the noise that the first step adds to each output."""
        if y.dtype != np.float32 or isinstance(self.family, Density):
            return 0.0
        each = (jnp.sqrt(sum(_step_noise(x))) for x in self.regimes)
        return rounding_share(y, functools.reduce(jnp.maximum, each), totals.typical_error())

    def long_memory(self, steps: int) -> Array | float:
        """How many times longer than usual rounding errors add up, in states that hardly wander."""
        if not self.is_linear_gaussian or self.initial.cov.dtype != np.float32:
            return 1.0
        own, from_states = jax.lax.stop_gradient(_step_noise(self))
        remembered = jnp.sqrt(jnp.max(own / jnp.maximum(from_states, la.negligible(own.dtype))))
        return jnp.clip(jnp.minimum(remembered, steps) / _USUAL_MEMORY_STEPS, 1, _MAX_MEMORY_FACTOR)

    def observed(self, y: Array) -> Bool[Array, "..."]:
        return ~jnp.isnan(y) if self.may_have_gaps else jnp.ones(y.shape, bool)

    def times(self, steps: int) -> Time:
        """The `Time` of every step."""
        t, count = jnp.arange(steps, dtype=jnp.int32), self.transition_count
        is_before_data = None if self.hold is None else t < self.hold.until
        return Time(t, None if count is None else t >= count, is_before_data)

    def held_states(self, time: Time, *, diffuse: bool = True) -> Bool[Array, " n"] | None:
        """The states that a step leaves as they are; None if no step leaves any.

        All of them stay put in the padding, and the `diffuse` ones before the first observation.
        """
        states = None if time.is_padding is None else jnp.broadcast_to(time.is_padding, self.states)
        if not diffuse or self.hold is None or time.is_before_data is None:
            return states
        unknown = (self.hold.states.dense(self.initial.cov.dtype) > 0) & time.is_before_data
        return unknown if states is None else states | unknown


def _step_noise(system: System) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """The diagonals of R and H Q Hᵀ, without correlations or what only a function could tell."""

    def first(x: Array) -> Array:
        return jnp.sum(x[:1], axis=0) if x.ndim == 3 else x

    Q, R = (la.diagonal(first(x.full_cov())) for x in system.equations)
    var = R if len(R) == system.outputs else jnp.zeros(system.outputs, R.dtype)
    if system.observation.function is not None or len(Q) != system.states:
        return var, jnp.zeros_like(var)
    return var, jnp.sum(first(jnp.asarray(system.observation.matrix)) ** 2 * Q[None], axis=1)


def checked(model: Model, y: Numbers) -> tuple[Model, Float[Array, "T m"]]:
    """A `ready` model with finite noise, and its observations."""
    model, is_blind = with_finite_noise(ready(model, y))
    y = observations(y, model)
    model._check_lengths(len(y))
    model._family.check_observations(y)
    return model, as_missing(y, is_blind)


class Problem(NamedTuple):
    """A system and its observations, and whether those of its parts that are traced are valid."""

    system: System
    y: Float[Array, "T m"]
    valid: ArrayLike


def padded_problem(model: Model, y: Numbers, length: ArrayLike | None = None) -> Problem:
    """The problem for a model and a series, of which any rows beyond a `length` are padding."""
    model, y = checked(model, y)
    system, valid = system_of(model._padded_to(len(y)))
    return Problem(changed(system, transition_count=length), y, valid)


def observations(y: Numbers, model: Model) -> Float[Array, "T m"]:
    """The observations of a `ready` model as a checked matrix."""
    y, outputs = as_array("y", y, model._dtype), model._outputs
    is_known = all(isinstance(size, int) for size in y.shape)
    require(is_known, f"y must have a known length, as only a batch may be symbolic; got {y.shape}")
    if y.shape[1:] != (outputs,) and (y.ndim, outputs) != (1, 1) and y.size:
        error = shape_error("y", y.shape, ("T", outputs), *([("T",)] if outputs == 1 else []))
        raise ValueError(f"{error}. For many series use jax.vmap or jaxkf.batch")
    check_observations("y", y)
    return y.reshape(-1, outputs)


def one_observation(name: str, y: Numbers, outputs: int, dtype: la.DType, cure: str = "") -> Array:
    """The observation of a single step as a checked vector."""
    y = as_array(name, y, dtype)
    if y.shape != (outputs,) and (y.ndim, outputs) != (0, 1):
        raise ValueError(f"{shape_error(name, y.shape, (outputs,))}{cure}")
    check_observations(name, y)
    return y.reshape(-1)


def system_of(model: Model, **checked_parts: Array) -> tuple[System, Array | bool]:
    """The system of a `ready` model, and whether those of its parts that are traced are valid.

    Any `checked_parts` are judged in place of the model's own.
    """
    if (chain := model._chain) is not None:
        (first, *others), each = zip(*map(system_of, model._regimes), strict=True)
        valid = _are_valid(chain) if is_traced(chain) else True
        valid = functools.reduce(operator.and_, each, valid)
        return changed(first, switching=Switching(tuple(others), **chain)), valid
    family, known = model._family.for_loops(model._dtype), model._structure
    system = System(initial_of(model.prior), *model._equations(), family)
    # Concrete parts were checked when the model was made. Of the rest, check as little as will do.
    parts = {name: x for name, x in fields(model).items() if is_traced(x)} | checked_parts
    if "prior" in parts and not is_traced(model.prior.cov):
        parts["prior"] = model.prior.mean
    for name in {"transition_cov", "observation_cov"} & parts.keys():
        is_plain = is_diagonal(known.patterns[name]) and parts[name].ndim > 1
        if is_plain or (name == "transition_cov" and known.semidefinite):
            parts[name] = parts[name].diagonal(0, -2, -1).ravel()
    if parts.pop("observation_dof", None) is not None or "family" in parts:
        parts["family"] = family
    if model.family is not None and "observation_cov" in parts:
        parts["must_be_zero"] = parts.pop("observation_cov")
    return system, _are_valid(parts) if parts else True


@running.jit
def _are_valid(parts: dict[str, Any]) -> Array:
    valid = jnp.asarray(True)
    for name, part in parts.items():
        if isinstance(part, Gaussian):
            valid &= is_valid(part)
        elif isinstance(part, Family):
            valid &= part.is_valid()
        elif name in ("switches", "initial") and part is not None:
            valid &= jnp.all(are_probabilities(part))
        elif name == "must_be_zero":
            valid &= jnp.all(part == 0)
        elif name in ("transition_cov", "observation_cov"):
            valid &= is_covariance(part)
        elif isinstance(part, jax.Array):
            valid &= jnp.all(jnp.isfinite(part))
    return valid


def known_of(prior: Gaussian) -> Known:
    """What is known of a prior, with which variances are infinite unless a trace hides that."""
    known = prior._known or Known(prior.cov.dtype, None)
    if is_traced(prior.cov):
        return known
    states = np.flatnonzero(np.isinf(np.diagonal(prior.cov)))
    return known._replace(diffuse_states=tuple(states.tolist()))


def initial_of(prior: Gaussian) -> Initial:
    """Take from a prior only what the loops need, so that they can skip the rest."""
    size, dtype = len(prior.mean), prior.mean.dtype
    _, pattern, diffuse_states, flat_basis = known_of(prior)
    concrete = not is_traced(prior.cov, prior._root, prior._flat)

    if pattern is None and (not concrete or np.any([prior._root, prior._flat])):
        # It may be the result of a filter, which remembers more than its covariance shows.
        _, cov, root, basis, untouched = _triangular_parts(prior)
        pattern = la.Sparse.of(cov).pattern
        if diffuse_states == ():
            return Initial(prior.mean, cov, root, None, None, pattern)
        return Initial(prior.mean, cov, root, basis, untouched, pattern, diffuse_states=None)

    if concrete:
        unknown = np.isinf(np.diagonal(prior.cov))
        cov = np.where(unknown[:, None] | unknown[None, :], 0, prior.cov)
        pattern = covariance_pattern(cov, size)
    else:
        known = np.array(pattern, object)
        cov, pattern = finite_part(prior.cov), la.as_pattern(np.where(known == np.inf, 0.0, known))
    if diffuse_states is None:
        basis = jnp.diag(jnp.isinf(la.diagonal(prior.cov)).astype(dtype))
    else:
        basis = np.eye(size, dtype=dtype)[:, list(diffuse_states)] if diffuse_states else None
        basis = basis if flat_basis is None else basis @ np.array(flat_basis, dtype)
    return Initial(prior.mean, cov, None, basis, None, pattern, diffuse_states)


@running.jit
@la.full_precision
def _triangular_parts(prior: Gaussian) -> Parts:
    parts = parts_of(prior)
    assert parts.root is not None
    return parts._replace(root=la.triangularize(parts.root, len(parts.mean))[0])


def extended(system: System, y: Array, steps: int) -> tuple[System, Array]:
    """A system and its observations, padded to a number of `steps`."""
    if steps == len(y):
        return system, y

    def longer(part: Equation | Family) -> Any:
        rows = jax.tree.map(lambda x: running.padded(x, steps, fill=None), part.per_step())
        return changed(part, **rows)

    if (switching := system.switching) is not None:
        others = tuple(extended(x, y, steps)[0] for x in switching.others)
        system = changed(system, switching=switching._replace(others=others))
    count = np.int32(len(y)) if system.transition_count is None else system.transition_count
    system = changed(
        system,
        transition=longer(system.transition),
        observation=longer(system.observation),
        family=longer(system.family),
        transition_count=count,
        may_have_gaps=True,
    )
    return system, running.padded(y, steps)
