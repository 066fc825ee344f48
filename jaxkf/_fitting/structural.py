"""A sum of components as `Models` to fit. All that it knows of them is their `Traits`."""

import dataclasses
import functools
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
from .._pytree import changed, record
from .._statespace.builder import Params
from .._statespace.families import Density
from .._statespace.model import Model
from .._statespace.summary import Terms
from .._statespace.terms import likelihood_terms, terms_for_series, terms_of_known_start
from .._switches import choice
from .forecasting import tabulated
from .large_problem import LargeProblem
from .problem import Job, Models, Panel, Problem, padded_panel, with_heavy_tails
from .result import Fit, criteria

# Starts are taken from this many series of a panel at most.
_SAMPLED = 64
# With no more diffuse states, the factored form costs little more than the covariance form.
_FEW_DIFFUSE_STATES = 2


def structural_job(spec: Components, chosen: dict[str, Any], panel: Panel, form: str | None) -> Job:
    steps, declared = panel.shape[1], spec._parameters()
    padded_steps = running.shared_length(steps, panel, spec, chosen)
    sized = spec._for_fit(steps, padded_steps or steps, panel.dtype)
    example = {name: jax.ShapeDtypeStruct(declared[name].shape, panel.dtype) for name in spec.names}
    size, states = sum(x.size for x in example.values()), sum(x.size for x in sized._blocks)
    models = Structural(form or _safe_form(spec), size, states, sized, chosen)

    def with_model(fit: Fit) -> Fit:
        params = fit.params if is_traced(fit.params) else jax.tree.map(np.asarray, fit.params)
        build, others = functools.partial(spec._model, dtype=panel.dtype), spec
        if any(isinstance(component, Custom) for component in spec._blocks):
            # A user's function cannot be stored, and what it closes over may change.
            others = tabulated(running.traced(build, params), fit._alternatives)
        return changed(fit, model=build(params), _models=others, _states=_states(spec))

    return Job(models, *padded_panel(panel, sized._family, padded_steps), example, with_model)


def without_parameters(spec: Components, y: Float[Array, "T m"]) -> Fit:
    """The fit of components that have only states to estimate, as a GLM has."""
    model, no_steps = spec._model({}, y.dtype), jnp.zeros((), jnp.int32)
    terms = likelihood_terms(model._with_rows(0, len(y)), y)
    value, no_cov = terms.log_likelihood, jnp.zeros((0, 0), y.dtype)
    aic, bic = criteria(value, terms.diffuse, terms.ordinary + terms.diffuse)
    return Fit({}, model, value, {}, aic, bic, terms.status, no_steps, _states(spec), no_cov)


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
class Structural(Models):
    """Components, with any starts or constraints that the user has `chosen`."""

    spec: Components
    chosen: dict[str, Any]

    def as_large(self, panel: Panel, length: ArrayLike | None) -> tuple[LargeProblem, Panel] | None:
        has_noise = all(x.traits.independent_noise for x in self.spec._blocks)
        return _as_large(self, panel, length) if has_noise and _has_own_starts(self.spec) else None

    def problem(self, panel: Panel, length: ArrayLike | None) -> Problem:
        """The problem with each output scaled by its typical change, and centred where possible."""
        spec, chosen, dtype = self.spec, self.chosen, panel.dtype
        shifts: dict[str, Array] = {}
        family, given = spec._observed, panel
        signals = panel if family is None else _rough_signals(family, panel)
        origin, sizes, span = _measured(jax.lax.stop_gradient(signals))
        if family is None:
            spec, chosen, panel, shifts = _centred(spec, chosen, panel, origin)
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

        # Fewer states may mean a singular Q, whose root would cost the factored form what it saved.
        small = spec
        if self.form == "covariance" and choice("fewest_states", True):
            small = changed(spec, _blocks=tuple(x.smallest() for x in spec._blocks))

        def in_units_of_y(found: Terms) -> Terms:
            jacobian = 0 if unit is None else found.ordinary * jnp.log(unit)
            return found._replace(log_likelihood=found.log_likelihood - jacobian)

        def terms(function: Any, spec: Components, params: Params, y: Array, inputs: None) -> Any:
            found = function(spec._model(params, dtype, unit), y, self.form, length)
            return found and in_units_of_y(found)

        def for_series(y: Array) -> Callable[[Params], Terms]:
            example = small._model(space.start, dtype, unit)
            of = terms_for_series(
                example,
                y,
                self.form,
                length,
                ignores_end_gaps=_ignores_leading_gaps(small),
                same_diffuse_gains=_keeps_gains(small),
            )
            return lambda params: in_units_of_y(of(small._model(params, dtype, unit)))

        homogeneous = _is_homogeneous(spec, space)
        own_constraints = any(map(is_constraint, self.chosen.values()))
        several = spec._outputs is not None
        noise_is_sized = not homogeneous and (several if family is None else family.is_log_concave)
        starts_suffice = bool(suggested) and (homogeneous or several) and _has_own_starts(spec)
        problem = Problem(
            space=space,
            panel=panel,
            terms=functools.partial(terms, likelihood_terms, small),
            terms_of_known_start=functools.partial(terms, terms_of_known_start, spec),
            terms_for_series=for_series,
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


# The origin and the unit. A series far from zero would leave float32 no digits for its changes.


def _measured(panel: Panel) -> tuple[Float[Array, "series 1 m"], Float[Array, " m"], Array]:
    """Each series' first value, each output's typical change, and the length of the longest."""
    observed = jnp.isfinite(panel)
    steps = jnp.arange(panel.shape[1], dtype=panel.dtype)[None, :, None]
    first = jnp.min(jnp.where(observed, steps, jnp.inf), axis=1, keepdims=True)
    span = jnp.max(jnp.where(observed, steps - first + 1, 4.0))
    origin = jnp.sum(jnp.where(steps == first, panel, 0.0), axis=1, keepdims=True)

    # The unit is the mean change, or failing that the mean distance from the origin, or from zero.
    changes = jnp.diff(panel, axis=1, prepend=panel[:, :1] * np.nan)
    sizes = jnp.nanmean(jnp.abs(jnp.stack([changes, panel - origin, panel])), axis=(1, 2))
    unit = jnp.select(list((sizes > 0) & (sizes < jnp.inf)), list(sizes), jnp.ones_like(sizes[0]))
    return origin, unit, jnp.maximum(span, 4)


def _rough_signals(family: Density, panel: Panel) -> Panel:
    """What stands for the series under a family, when starts are chosen."""
    family = changed(family, **dict.fromkeys(family.unknowns(), np.ones((), panel.dtype)))
    family = family.for_loops(panel.dtype)

    def of_series(y: Array) -> Array:
        data = family.given(y)
        return jnp.where(data.seen, data.family.start(data.y, data.seen), np.nan)

    return jax.vmap(of_series)(panel)


def _centred(
    spec: Components, chosen: dict[str, Any], panel: Panel, origin: Array
) -> tuple[Components, dict[str, Any], Panel, dict[str, Array]]:
    """The same three about zero if the model can take up a constant, and any parameter's shift."""
    if any(component.traits.absorbs_constant for component in spec._blocks):
        first_row = jnp.argmax(jnp.any(jnp.isfinite(panel), axis=(0, 2)))
        spec = changed(spec, _blocks=tuple(x.centred(first_row) for x in spec._blocks))
        return spec, chosen, panel - origin, {}

    for name, parameter in spec._parameters().items():
        is_used = name in (*spec.names, *spec._fixed)
        if parameter.is_location and is_used and not is_constraint(chosen.get(name)):
            # One value of the parameter serves all the series, so one origin must too.
            has_data = jnp.any(jnp.isfinite(panel), axis=1, keepdims=True)
            origins = jnp.where(has_data, origin, np.nan)
            common = jnp.nan_to_num(jnp.nanmean(origins, axis=0, keepdims=True))
            shift = common.reshape(parameter.shape)
            fixed, chosen = (
                {k: x.astype(shift.dtype) - shift if k == name else x for k, x in given.items()}
                for given in (spec._fixed, chosen)
            )
            shifts = {name: shift} if name in spec.names else {}
            return changed(spec, _fixed=fixed), chosen, panel - common, shifts

    # A feature that is constant, with a flat prior on its weight, takes up a constant too.
    unobserved = ~jnp.any(jnp.isfinite(panel), axis=(0, 2))[:, None]
    has_constant: Any = False
    for component in spec._blocks:
        if component.traits.prior == "flat" and component.known_features is not None:
            features = jax.lax.stop_gradient(jnp.asarray(component.known_features))
            first = features[jnp.argmin(unobserved)][None]
            is_constant = jnp.all(unobserved | (features == first) & (first != 0), axis=0)
            has_constant |= jnp.any(is_constant)
    if has_constant is not False:
        panel = panel - jnp.where(has_constant, origin, 0.0)
    return spec, chosen, panel, {}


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
    known = [table.astype(dtype) for table in spec._features if table is not None]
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
