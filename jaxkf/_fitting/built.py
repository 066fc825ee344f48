"""A user's function from parameters to a model, as `Models` to fit."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike

from .. import _linalg as la
from .. import _running as running
from .._gaussian import Gaussian
from .._inputs import float_type, is_traced, require
from .._optimiser.constraints import Free, variances
from .._optimiser.declaring import as_start, positive
from .._optimiser.space import Space, is_constraint, learned_and_kept
from .._pytree import changed, record
from .._statespace.builder import Builder, Params, TracedBuild
from .._statespace.families import Density
from .._statespace.linear import LinearModel
from .._statespace.model import Model, fields
from .._statespace.summary import Terms
from .._statespace.system import padded_problem
from .._statespace.terms import likelihood_terms, terms_for_series, terms_of_known_start
from .large_problem import LargeProblem
from .problem import Job, Models, Panel, Problem, as_panel, padded_panel, with_heavy_tails
from .result import Fit

# A dispersion that is to be learned starts at this, and a shape at its reciprocal.
_NOISE_OF_A_FAMILY = 0.1


@record
class Built(Models):
    """The models that a function builds."""

    space: Space
    build: Builder
    inputs: Any  # Those of each series. The builder holds the first one's.

    def as_large(self, panel: Panel, length: ArrayLike | None) -> tuple[LargeProblem, Panel]:
        return LargeProblem(self.space, self.build, inputs=self.inputs), panel

    def problem(self, panel: Panel, length: ArrayLike | None) -> Problem:
        def terms(function: Any, params: Params, y: Array, inputs: Any) -> Any:
            return function(changed(self.build, inputs=inputs)(params), y, self.form, length)

        def for_series(y: Array) -> Callable[[Params], Terms]:
            build = changed(self.build, inputs=None)
            of = terms_for_series(build(guess), y, self.form, length)
            return lambda params: of(build(params))

        space = jax.lax.stop_gradient(self.space)
        space = _started_at_the_data(space, *jax.lax.stop_gradient((self.build, panel)), length)
        guess = space.start
        noise, model = self.build.noise_only(guess, list(space.noise)), self.build(guess)
        problem = Problem(
            space=changed(space, noise=tuple(noise)),
            panel=panel,
            terms=functools.partial(terms, likelihood_terms),
            terms_of_known_start=functools.partial(terms, terms_of_known_start),
            terms_for_series=for_series,
            noise_is_added=not isinstance(model._family, Density),
            build=self.build,
            inputs=self.inputs,
        )
        if model.observation_dof is None:
            return problem
        return with_heavy_tails(problem, self.build, panel, panel, length)


@la.full_precision
def _started_at_the_data(space: Space, build: Builder, panel: Panel, length: Any) -> Space:
    """The space with its regimes' long-run means all moved alike, if they start outside the data.

    From far away the nearest regime would take every observation, and the others would be lost.
    """
    is_free = [isinstance(c, Free) for c in space.constraints]
    regimes = build(space.start)._regimes
    if not (any(is_free) and len(regimes) > 1 and all(isinstance(x, LinearModel) for x in regimes)):
        return space
    y = panel[jnp.argmax(jnp.sum(jnp.isfinite(panel), axis=(1, 2)))]
    start, unravel = ravel_pytree(space.guess)

    @jax.numpy_rank_promotion("allow")
    def means_and_matrices(values: Array) -> tuple[Array, Array]:
        means, matrices = [], []
        for x in padded_problem(build(space.params(unravel(values))), y).system.regimes:
            c, d = (0.0 if e.offset is None else e.offset for e in x.equations)
            F, H, eye = x.transition.matrix, x.observation.matrix, jnp.eye(x.states, dtype=y.dtype)
            state = jnp.linalg.solve(eye - F, (c * eye.diagonal())[..., None])
            means.append(jnp.broadcast_to((H @ state)[..., 0] + d, y.shape))
            matrices += [jnp.sum(e.matrix) + jnp.sum(e.cov) for e in x.equations]
        return jnp.stack(means), jnp.stack(matrices)

    # Only the free parameters that enter no matrix are moved, by least squares.
    means = means_and_matrices(start)[0]
    slopes, in_matrices = jax.jacfwd(means_and_matrices)(start)
    can_move = np.repeat(is_free, [x.size for x in space.guess]) & jnp.all(in_matrices == 0, axis=0)
    slopes = slopes.reshape(-1, len(start)) * can_move[None].astype(y.dtype)
    centre = means.mean(axis=(0, 1))
    is_outside = (centre < jnp.nanmin(y, axis=0)) | (centre > jnp.nanmax(y, axis=0))
    gaps = jnp.broadcast_to(jnp.where(is_outside, jnp.nanmean(y, axis=0) - centre, 0), means.shape)
    moved = start + jnp.where(can_move, jnp.linalg.lstsq(slopes, gaps.ravel())[0], 0.0)

    # The move must help: a state that wanders has no long-run mean, and another may be far from it.
    terms = jax.vmap(lambda x: likelihood_terms(build(space.params(unravel(x))), y, length=length))
    before, after = terms(jnp.stack([start, moved])).log_likelihood
    guess = unravel(jnp.where(after > before, moved, start))
    new = [Free(guess[i]) if is_free[i] else c for i, c in enumerate(space.constraints)]
    return changed(space, constraints=new, guess=guess)


def built_job(
    build: Callable[..., Model], params: Any, y: Any, many: bool, form: str | None, inputs: Any
) -> Job:
    """The job of fitting the models of a function, which also takes a series' `inputs` if any."""
    first_inputs = jax.tree.map(lambda x: x[0], inputs)
    params, whole = learned_and_kept(params)

    def of_arrays(params: Params, *inputs: Any) -> Model:
        return build(whole(params), *inputs)

    space = Space.of(params, float_type(y))
    traced = TracedBuild(of_arrays, space.start, y, first_inputs)
    if traced.dtype != space.guess[0].dtype:  # The model is more precise than y is.
        space = Space.of(params, traced.dtype)
        traced = TracedBuild(of_arrays, space.start, np.empty(0, traced.dtype), first_inputs)
    panel = as_panel(y, many, traced.dtype, traced.like._outputs)
    steps = panel.shape[1]
    padded_steps = running.shared_length(steps, panel, space, traced.closed_over, inputs)
    builder = traced.builder(steps, padded_steps or steps)
    panel, length = padded_panel(panel, traced.like._family, padded_steps)
    if not is_traced(builder, space):  # Refuse a start that is no model.
        with running.eagerly():
            traced.model(builder, space.start)

    def with_model(fit: Fit) -> Fit:
        model = traced.model(builder, fit.params)
        table = tuple(
            running.trimmed(x, len(own), axis=1) if np.ndim(own) else x
            for own, x in zip(jax.tree.leaves(model), fit._models, strict=True)
        )
        return changed(fit, params=whole(fit.params), model=model, _models=table)

    models = Built(form or "factored", space.size, traced.like._states, space, builder, inputs)
    return Job(models, panel, length, space.start, with_model, whole)


def replacing(model: Model, params: Any) -> tuple[Callable[..., Model], Any]:
    """A function that replaces parts of a model and any inputs, and the parts to learn."""
    require(
        model._chain is None,
        "to fit a SwitchingModel, pass a function that builds one from params; "
        "jaxkf.probabilities constrains its switches",
    )
    family, noise = model._family, {}
    if params is None:
        names = ["transition_cov", *["observation_cov"] * (not isinstance(family, Density))]
        params = {name: getattr(model, name) for name in names}
    if isinstance(family, Density) and family.noise_name:
        noise[family.noise_name] = family.noise_constraint(positive(_NOISE_OF_A_FAMILY))
    allowed = {*fields(model), *noise} - {"family"}
    if not isinstance(params, Mapping) or not set(params) <= allowed:
        given = sorted(params) if isinstance(params, Mapping) else type(params).__name__
        raise ValueError(
            f"params must be a dict of parts of the model, such as 'observation_cov'; got {given}. "
            "For any other parameter, pass a function from params to a model"
        )

    def constrained(name: str, part: Any) -> Any:
        if is_constraint(part):
            return part
        if name == "prior":
            require(
                isinstance(part, Gaussian) and np.all(np.isfinite(part.cov)),
                "params['prior'] must be a jaxkf.Gaussian with finite variances to start from",
            )
            return {"mean": as_start(name, part.mean), "cov": variances(as_start(name, part.cov))}
        part = as_start(name, part)
        if name in noise:
            return positive(part)
        if not name.endswith("_cov"):
            return part
        require(
            name not in model.replace(**{name: part})._per_step(),
            f"{name} varies with time, so it cannot be learned entry by entry; leave it out of "
            "params, or pass a function from params to a model",
        )
        return variances(part)

    parts = {name: constrained(name, part) for name, part in params.items()}
    parts = {name: noise[name] for name in family.unknowns()} | parts

    def build(parts: dict[str, Any], inputs: Any = None) -> Model:
        more = {"prior": Gaussian(**parts["prior"])} if "prior" in parts else {}
        more |= {} if inputs is None else {"inputs": inputs}
        return model.replace(**model._as_fields(parts) | more)

    return build, parts
