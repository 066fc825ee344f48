"""A sum of components as `Models` to fit. All that it knows of them is their `Traits`."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import _running as running
from .._components.component import Scale
from .._components.custom import Custom
from .._components.sums import Components
from .._inputs import is_traced, require
from .._linalg import DType
from .._optimiser.constraints import Bounded, Constraint, Invertible, Period, Positive
from .._optimiser.space import Space, is_constraint
from .._pytree import changed, record, static
from .._statespace.builder import Params
from .._statespace.model import Model, with_rows
from .._statespace.summary import Terms
from .._statespace.terms import likelihood_terms, terms_for_series, terms_of_known_start
from .._switches import choice
from . import units
from .alternatives import tabulated
from .heavy_tails import with_heavy_tails
from .large.problem import LargeProblem
from .problem import Job, Panel, Problem, check_panel, padded_panel
from .result import Fit

# Starts are taken from this many series of a panel at most.
_SAMPLED = 64
# With no more diffuse states, the factored form costs little more than the covariance form.
_FEW_DIFFUSE_STATES = 2


def structural_job(spec: Components, chosen: dict[str, Any], panel: Panel, form: str | None) -> Job:
    steps, size = panel.shape[1], running.shared_length(panel.shape[1], panel, spec, chosen)
    sized = spec._for_fit(steps, size or steps, panel.dtype)
    check_panel(sized._family, panel)
    models = Structural(sized, chosen, form or _safe_form(spec))

    def result(numbers: dict[str, Any]) -> Fit:
        params = numbers["params"]
        params = params if is_traced(params) else jax.tree.map(np.asarray, params)
        models: Any = spec
        if any(isinstance(component, Custom) for component in spec._blocks):
            # A user's function cannot be stored, and what it closes over may change.
            build = running.traced(functools.partial(spec._model, dtype=panel.dtype), params)
            models = tabulated(build, numbers["_alternatives"])
        model = spec._model(params, panel.dtype)
        return Fit(**numbers | {"_models": models}, model=model, _states=_states(spec))

    return Job(models, *padded_panel(panel, size), result)


def without_parameters(spec: Components, y: Float[Array, "T m"]) -> Fit:
    """The fit of components that have only states to estimate, as a GLM has."""
    model = spec._model({}, y.dtype)
    terms = likelihood_terms(with_rows(model, 0, len(y)), y)
    value, observations = terms.log_likelihood, jnp.maximum(terms.ordinary + terms.diffuse, 1)
    return Fit(
        params={},
        model=model,
        log_likelihood=value,
        std_errors={},
        aic=2 * terms.diffuse - 2 * value,
        bic=jnp.log(observations) * terms.diffuse - 2 * value,
        status=terms.status,
        steps=jnp.zeros((), jnp.int32),
        _states=_states(spec),
        params_cov=jnp.zeros((0, 0), y.dtype),
    )


def _states(spec: Components) -> tuple[tuple[str, int, int], ...]:
    return tuple((name, own.start, own.stop) for name, own in spec.states.items())


def chosen_for(spec: Components, params: Any) -> dict[str, Any]:
    """The user's starts and constraints for some parameters of components."""
    params = {} if params is None else params
    require(bool(spec.names), "every parameter is fixed, so there is nothing to fit; use model({})")
    if not isinstance(params, Mapping) or not set(params) <= set(spec.names):
        given = sorted(params) if isinstance(params, Mapping) else type(params).__name__
        raise ValueError(f"params must be a dict of any of {', '.join(spec.names)}; got {given}")
    starts = spec._checked({k: x.start if is_constraint(x) else x for k, x in params.items()})
    constraints = {name: x for name, x in params.items() if is_constraint(x)}
    for name, x in constraints.items():
        shape = starts[name].shape
        require(x.start.shape == shape, f"params[{name!r}] must have shape {shape}")
    return starts | constraints


@record
class Structural:
    """Components, with any starts or constraints that the user has `chosen`."""

    spec: Components
    chosen: dict[str, Any]
    form: str = static()

    @property
    def size(self) -> int:
        declared = self.spec._parameters()
        return sum(math.prod(declared[name].shape) for name in self.spec.names)

    @property
    def states(self) -> int:
        return sum(component.size for component in self.spec._blocks)

    def example(self, dtype: DType) -> Params:
        declared = self.spec._parameters()
        return {name: jax.ShapeDtypeStruct(declared[name].shape, dtype) for name in self.spec.names}

    def as_large(self, panel: Panel, length: ArrayLike | None) -> tuple[LargeProblem, Panel] | None:
        has_noise = all(x.traits.independent_noise for x in self.spec._blocks)
        return _as_large(self, panel, length) if has_noise and _has_own_starts(self.spec) else None

    def problem(self, panel: Panel, length: ArrayLike | None) -> Problem:
        """The problem with each output scaled by its typical change, and centred where possible."""
        spec, chosen, dtype = self.spec, self.chosen, panel.dtype
        shifts: dict[str, Array] = {}
        family, given = spec._observed, panel
        signals = panel if family is None else units.rough_signals(family, panel)
        origin, sizes, span = units.measured(jax.lax.stop_gradient(signals))
        if family is None:
            spec, chosen, panel, shifts = units.centred(spec, chosen, panel, origin)
            signals = panel
        sample = (signals / sizes[None, None])[:: -(-len(panel) // _SAMPLED)]
        if spec._outputs is None:
            sizes, sample = sizes[0], sample[..., 0]
        # A family's observations have no other units, and several outputs have no common one.
        unit = sizes if family is None and spec._outputs is None else None
        panel = panel if unit is None else panel / unit

        rows = jnp.asarray(panel.shape[1] if length is None else length).astype(dtype)
        scale = Scale(sizes**2, span, rows, sample, _features(spec, dtype))
        space, suggested = _space(*jax.lax.stop_gradient((spec, scale, chosen)), dtype)

        def in_units_of_y(found: Terms) -> Terms:
            jacobian = 0 if unit is None else found.ordinary * jnp.log(unit)
            return found._replace(log_likelihood=found.log_likelihood - jacobian)

        # Fewer states may mean a singular Q, whose root would cost the factored form what it saved.
        small = spec
        if self.form == "covariance" and choice("fewest_states", True):
            small = changed(spec, _blocks=tuple(x.smallest() for x in spec._blocks))

        def terms(params: Params, y: Array, inputs: None) -> Terms:
            model = small._model(params, dtype, unit)
            return in_units_of_y(likelihood_terms(model, y, self.form, length))

        def for_series(y: Array) -> Callable[[Params], Terms]:
            if not _ignores_leading_gaps(small):
                return lambda params: terms(params, y, None)
            example = small._model(space.start, dtype, unit)
            of = terms_for_series(example, y, self.form, same_diffuse_gains=_keeps_gains(small))
            return lambda params: in_units_of_y(of(small._model(params, dtype, unit)))

        def of_known_start(params: Params, y: Array, inputs: None) -> Terms | None:
            found = terms_of_known_start(spec._model(params, dtype, unit), y, self.form, length)
            return found and in_units_of_y(found)

        homogeneous = _is_homogeneous(spec, space)
        own_constraints = any(map(is_constraint, self.chosen.values()))
        several = spec._outputs is not None
        noise_is_sized = not homogeneous and (several if family is None else family.is_log_concave)
        starts_suffice = bool(suggested) and (homogeneous or several) and _has_own_starts(spec)
        problem = Problem(
            space=space,
            panel=panel,
            terms=terms,
            terms_for_series=for_series,
            terms_of_known_start=of_known_start,
            homogeneous=homogeneous,
            user_guess=bool(self.chosen),
            suggested=suggested,
            search=own_constraints or not starts_suffice,
            noise_is_sized=noise_is_sized,
            noise_is_added=family is None,
            width=jax.lax.rsqrt(span * len(panel)) if several and starts_suffice else 0.0,
            reported=_Reported(spec, shifts),
        )
        if "observation_dof" not in spec._fixed:
            return problem
        build = functools.partial(spec._model, dtype=dtype)
        return with_heavy_tails(problem, build, given, signals, length)


@record
class _Reported:
    """From the parameters of a problem about zero to those that the user is to see."""

    spec: Components
    shifts: dict[str, Array]

    def __call__(self, params: Params) -> Params:
        return self.spec._canonical(params | {k: params[k] + x for k, x in self.shifts.items()})

    def model(self, params: Params) -> Model:
        return self.spec._model(params, jax.tree.leaves(params)[0].dtype)


@running.jit(effort=lambda *_: running.Effort(optimize=False))
def _as_large(models: Structural, panel: Panel, length: Any) -> tuple[LargeProblem, Panel] | None:
    problem = models.problem(panel, length)
    space, reported = problem.space, problem.reported
    if len(problem.suggested) != 1 or "observation_dof" in models.spec._fixed:
        return None
    start = {name: x[0] for name, x in problem.suggested[0].items()}
    start = space.start | {k: x for k, x in start.items() if k not in models.chosen}
    build = jax.tree_util.Partial(_Reported.model, reported)
    return LargeProblem(changed(space, guess=space.values(start)), build, reported), problem.panel


# What follows from the components' traits.


def _safe_form(spec: Components) -> str:
    """The covariance form, which is the quicker, unless it may lose digits or gains little."""
    conditioning = {component.traits.conditioning for component in spec._blocks}
    diffuse_states = sum(x.size for x in spec._blocks if x.traits.prior == "flat")
    is_unsafe = "poor" in conditioning or "observation_dof" in spec._fixed
    gains_little = "fair" in conditioning and diffuse_states <= _FEW_DIFFUSE_STATES
    return "factored" if is_unsafe or gains_little else "covariance"


def _ignores_leading_gaps(spec: Components) -> bool:
    """Whether the likelihood is the same wherever in its rows a series lies."""
    time_invariant = all(x.traits.prior != "other" and x.rows is None for x in spec._blocks)
    same_noise = spec._known_errors is None and not spec._family.per_step()
    return time_invariant and same_noise and "observation_dof" not in spec._fixed


def _keeps_gains(spec: Components) -> bool:
    """Whether the diffuse gains are accurate, and the same for all values of the parameters."""
    traits = [component.traits for component in spec._blocks]
    flat = [x for x in traits if x.prior == "flat"]
    # Two components beside the level may be hard to tell apart, as two seasons can be.
    distinct = sum(not x.is_level for x in flat) < 2
    well_conditioned = all(x.conditioning == "good" for x in traits)
    # A family may leave observations out, which moves the gains.
    constant = spec._family.is_gaussian and all(x.constant_dynamics for x in flat)
    return distinct and well_conditioned and constant


def _is_homogeneous(spec: Components, space: Space) -> bool:
    """Whether the space's noise parameters scale every finite covariance of the model alike."""
    declared = spec._parameters()
    variances = sum(declared[x].is_noise for x in (*spec.names, *spec._fixed) if x in declared)
    promised = all(component.traits.homogeneous for component in spec._blocks)
    return promised and spec._family.is_gaussian and sum(space.noise) == variances > 0


def _has_own_starts(spec: Components) -> bool:
    """Whether all that is learned belongs to one component, whose own starts beat a search."""
    for component, _, names in spec._members():
        own = set(names.values())
        if component.traits.independent_noise:  # Its starts then cover the outputs' noise too.
            own.add("observation_var")
        if component.traits.starts_suffice and set(spec.names) <= own:
            return True
    return False


# The space of the parameters, and where to start in it.


def _space(
    spec: Components, scale: Scale, chosen: dict[str, Any], dtype: DType
) -> tuple[Space, tuple[Params, ...]]:
    """The space with its guess, and the groups of starts that the components suggest."""
    own = {name: x for name, x in chosen.items() if is_constraint(x)}
    constraints, declared = spec._constraints(scale) | own, spec._parameters()
    space, names = Space.of(constraints, dtype), sorted(constraints)
    guess = {
        name: c.start if name in own else _inside(c, chosen.get(name, c.start).astype(dtype))
        for name, c in zip(names, space.constraints, strict=True)
    }
    noise = tuple(declared[name].is_noise and x for name, x in zip(names, space.noise, strict=True))
    space = changed(space, guess=list(guess.values()), noise=noise)
    suggested = tuple(_completed(group, guess, own) for group in spec._starts(scale))
    # A variance that the user has constrained stays a coordinate as it is.
    drivers = {x: declared[x].driven_by for x in names if isinstance(constraints[x], Invertible)}
    if pairs := tuple((var, ma) for ma, var in drivers.items() if var in names and var not in own):
        structure = _FoldedStructure(space.structure, pairs)
        space = changed(space, structure=structure, guess=structure.flatten_up_to(space.start))
    return space, suggested


@dataclasses.dataclass(frozen=True)
class _FoldedStructure:
    """A `Space.structure` whose leaves hold a moving average's own variance, not its noise's.

    A root and its reciprocal give one process if the noise changes to keep that variance. So the
    likelihood is smooth where an `Invertible` folds, and has a curvature on the unit circle too.
    """

    plain: Any
    pairs: tuple[tuple[Any, str], ...]  # Each has the name of a variance and that of coefficients.

    def unflatten(self, leaves: list[Array]) -> dict[str, Array]:
        return self._scaled(self.plain.unflatten(leaves), -1)

    def flatten_up_to(self, params: dict[str, Array]) -> list[Array]:
        return self.plain.flatten_up_to(self._scaled(params, 1))

    def _scaled(self, params: dict[str, Array], power: int) -> dict[str, Array]:
        for var, ma in self.pairs:
            params = params | {var: params[var] * (1 + jnp.sum(params[ma] ** 2)) ** power}
        return params


def _features(spec: Components, dtype: DType) -> Array | None:
    tables = [component.known_features for component in spec._blocks]
    known = [table.astype(dtype) for table in tables if table is not None]
    return jnp.concatenate(known, axis=1) if known else None


def _completed(group: Params, guess: Params, own: dict[str, Constraint]) -> Params:
    """A group of starts, with the guess for the other parameters and for the user's constraints."""
    count = len(next(iter(group.values())))
    filled = {name: jnp.broadcast_to(x, (count, *x.shape)) for name, x in guess.items()}
    for name, x in group.items():
        constraint, x = own.get(name), x.astype(guess[name].dtype)
        if constraint is None:
            filled[name] = x
        elif isinstance(constraint, Bounded):
            bounds = (bound.astype(x.dtype) for bound in (constraint.low, constraint.high))
            filled[name] = jnp.clip(x, *(jnp.broadcast_to(bound, x.shape) for bound in bounds))
    return filled


def _inside(constraint: Constraint, value: Array) -> Array:
    """A start within its bounds. A variance is kept off zero, where its gradient vanishes."""
    if isinstance(constraint, Positive):
        return jnp.maximum(value, constraint.knee / 100)
    if isinstance(constraint, Bounded | Period):
        return jnp.clip(value, constraint.low, constraint.high)
    return value
