"""The three things that can be fitted, as one: a family of models over a space of parameters."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, Float

from .. import _linalg as la
from .._components.blocks import Autoregression, Level, Regression, Scale, Trend
from .._components.structure import Components, is_variance
from .._gaussian import precision
from .._inputs import float_type, is_traced, require
from .._optimiser.constraints import Bounded, Period, Positive, as_start, variances
from .._optimiser.space import Space, is_constraint
from .._pytree import changed, record, static
from .._statespace import likelihood_terms
from .._statespace.inference import Terms
from .._statespace.parts import fields, per_step
from .._statespace.system import Model, ready
from .result import Fit
from .reuse import Fingerprinted

Panel = Float[Array, "series T m"]


class Problem(NamedTuple):
    """A family made ready for a panel of series."""

    space: Space
    panel: Panel
    terms: Callable[[Any, Array], Terms]  # of the parameters and one series of that panel
    homogeneous: bool  # whether the noise parameters scale every finite covariance
    trusted: bool  # whether the user made the guess


@record
class Structural:
    """Components, with any starts or constraints that the user chose."""

    spec: Components
    chosen: dict[str, Any]
    form: str = static()

    def model(self, params: dict[str, Any]) -> Model:
        return self.spec._model(params, float_type(params))

    def example(self, dtype: Any) -> Any:
        shapes = self.spec._shapes()
        return {name: jax.ShapeDtypeStruct(shapes[name], dtype) for name in self.spec.names}

    def result(self, numbers: dict[str, Any]) -> Fit:
        states = tuple((name, own.start, own.stop) for name, own in self.spec.states.items())
        return Fit(**numbers, model=self.model(numbers["params"]), _states=states)

    def problem(self, panel: Panel) -> Problem:
        """The series in units of their own changes, and about zero if a level takes up the rest."""
        spec, steps, dtype = self.spec, panel.shape[1], panel.dtype
        for rows in (len(b.features) for b in spec._blocks if isinstance(b, Regression)):
            require(
                rows >= steps, f"features must have a row for each of {steps} steps; got {rows}"
            )
        blocks = [
            changed(b, features=b.features[:steps]) if isinstance(b, Regression) else b
            for b in spec._blocks
        ]
        spec = changed(spec, _blocks=tuple(blocks))
        origin, unit, span = _measure(jax.lax.stop_gradient(panel))
        if not any(isinstance(block, Level | Trend) for block in blocks):
            origin = jnp.zeros_like(origin)

        def terms(params: dict[str, Any], y: Array) -> Terms:
            found = likelihood_terms(spec._model(params, dtype, unit**2), y, self.form)
            return found._replace(log_likelihood=found.log_likelihood - found.count * jnp.log(unit))

        own = {name: x for name, x in self.chosen.items() if is_constraint(x)}
        constraints = spec._constraints(Scale(unit**2, span)) | own
        space = Space.of(jax.lax.stop_gradient(constraints), dtype)
        names = sorted(constraints)
        guess = [
            c.start if name in own else _inside(c, self.chosen.get(name, c.start).astype(dtype))
            for name, c in zip(names, space.constraints, strict=True)
        ]
        noise = [is_variance(name) and flag for name, flag in zip(names, space.noise, strict=True)]
        homogeneous = sum(noise) == sum(map(is_variance, [*names, *spec._fixed])) > 0
        space = changed(space, guess=jax.lax.stop_gradient(guess), noise=tuple(noise))
        return Problem(space, (panel - origin) / unit, terms, homogeneous, bool(self.chosen))


def _measure(panel: Panel) -> tuple[Array, Array, Array]:
    """Each series' first value, and the panel's typical change and length."""
    seen = jnp.isfinite(panel)
    steps = jnp.arange(panel.shape[1], dtype=panel.dtype)[None, :, None]
    first = jnp.min(la.where(seen, steps, jnp.inf), axis=1, keepdims=True)
    span = jnp.max(la.where(seen, steps - first + 1, 4.0))
    origin = jnp.sum(la.where(steps == first, panel, 0.0), axis=1, keepdims=True)

    # The mean change, or failing that the mean distance from the origin, or from zero.
    changes = jnp.diff(panel, axis=1, prepend=panel[:, :1] * np.nan)
    sizes = jnp.nanmean(jnp.abs(jnp.stack([changes, panel - origin, panel])), axis=(1, 2, 3))
    unit = jnp.select(list((sizes > 0) & (sizes < jnp.inf)), list(sizes), jnp.ones_like(span))
    return origin, unit, jnp.maximum(span, 4)


def _inside(constraint: Any, value: Array) -> Array:
    """A start that has a gradient to leave by."""
    if isinstance(constraint, Positive):
        return jnp.maximum(value, constraint.knee / 100)
    if isinstance(constraint, Bounded | Period):
        return jnp.clip(value, constraint.low, constraint.high)
    return value


@record
class Built:
    """Any function from parameters to a model."""

    space: Space
    model: Callable[[Any], Model] = static()
    form: str = static()

    def example(self, dtype: Any) -> Any:
        return self.space.params(self.space.guess)

    def result(self, numbers: dict[str, Any]) -> Fit:
        return Fit(**numbers, model=self.model(numbers["params"]))

    def problem(self, panel: Panel) -> Problem:
        def terms(params: Any, y: Array) -> Terms:
            return likelihood_terms(self.model(params), y, self.form)

        return Problem(jax.lax.stop_gradient(self.space), panel, terms, False, True)


Family = Structural | Built


def family_of(model: Any, params: Any, y: Any, form: str | None) -> tuple[Family, np.dtype, int]:
    """The family that `fit` was given, the precision to fit it in, and its outputs."""
    if isinstance(model, Components):
        # With over two flat states, the filter itself takes care of a start that is not benign.
        flat = sum(b.size for b in model._blocks if not isinstance(b, Autoregression))
        safe = flat > 2 or all(b.benign for b in model._blocks)
        form = form or ("covariance" if safe else "factored")
        return Structural(model, _chosen(model, params), form), float_type(y, model._blocks), 1
    if hasattr(model, "_stages"):
        build, params = _replacing(model, params)
    else:
        require(
            callable(model),
            "model must be a sum of jaxkf.components, a model, or a function from params to a "
            f"model; got {type(model).__name__}",
        )
        require(
            getattr(model, "__module__", None) != "jaxkf.components",
            "model is a function of jaxkf.components; call it, as in components.level()",
        )
        build = model
    space = Space.of(params, float_type(y))
    example = build(space.params(space.guess))
    require(
        hasattr(example, "_stages"),
        f"model(params) must return a LinearModel or NonlinearModel; got {type(example).__name__}",
    )
    dtype = precision(example, y)
    space = Space.of(params, dtype)
    build = Fingerprinted.of(build, space.params(space.guess))
    outputs = ready(example)._stages()[1].shape[0]
    return Built(_with_noise(space, build), build, form or "factored"), dtype, outputs


def _chosen(spec: Components, params: Any) -> dict[str, Any]:
    """The user's starts and constraints for some parameters of components."""
    params = {} if params is None else params
    require(
        len(spec.names) > 0, "every parameter is fixed, so there is nothing to fit; use model({})"
    )
    if not isinstance(params, Mapping) or not set(params) <= set(spec.names):
        given = sorted(params) if isinstance(params, Mapping) else type(params).__name__
        raise ValueError(f"params must be a dict of any of {', '.join(spec.names)}; got {given}")
    starts = spec._checked({k: x.start if is_constraint(x) else x for k, x in params.items()})
    for name, x in params.items():
        if is_constraint(x):
            shape = starts[name].shape
            require(x.start.shape == shape, f"params[{name!r}] must have shape {shape}")
    return {name: x if is_constraint(x) else starts[name] for name, x in params.items()}


def _replacing(model: Model, params: Any) -> tuple[Callable[[Any], Model], Any]:
    """A function that replaces parts of a model, and the parts to learn."""
    if params is None:
        params = {name: getattr(model, name) for name in ("transition_cov", "observation_cov")}
    if not isinstance(params, Mapping) or not set(params) <= set(fields(model)) - {"prior"}:
        given = sorted(params) if isinstance(params, Mapping) else type(params).__name__
        raise ValueError(
            f"params must be a dict of parts of the model, such as 'observation_cov'; got {given}. "
            "For any other parameter, pass a function from params to a model"
        )

    def constrained(name: str, part: Any) -> Any:
        if is_constraint(part):
            return part
        part = as_start(name, part)
        if not name.endswith("_cov"):
            return part
        require(
            name not in per_step(model.replace(**{name: part})),
            f"{name} varies with time, so it cannot be learned entry by entry; leave it out of "
            "params, or pass a function from params to a model",
        )
        return variances(part)

    parts = {name: constrained(name, part) for name, part in params.items()}
    return lambda parts: model.replace(**parts), parts


def _with_noise(space: Space, build: Callable[[Any], Model]) -> Space:
    """Count as noise only the positive parameters on which the noise covariances depend."""

    def covariances(values: list[Array]) -> Any:
        model = build(space.params(values))
        return [x for x in (model.transition_cov, model.observation_cov) if is_traced(x)]

    jaxpr = jax.make_jaxpr(covariances)(space.guess).jaxpr
    _, used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    return changed(space, noise=tuple(map(min, space.noise, used)))
