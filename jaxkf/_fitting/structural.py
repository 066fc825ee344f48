"""A sum of components, as a family of models to fit."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .. import _running as running
from .._components.arima import Arima
from .._components.blocks import Autoregression, Level, Regression, Seasonal, Trend
from .._components.matern import Matern
from .._components.scale import Scale
from .._components.structure import Components, is_variance
from .._inputs import is_traced, require
from .._optimiser.constraints import Bounded, Period, Positive
from .._optimiser.space import Space, is_constraint
from .._pytree import changed, record, static
from .._statespace.system import Model
from .._statespace.terms import Terms, likelihood_terms, terms_of_known_start, terms_of_series
from .differences import has_gaps, of_differences
from .mirrors import with_smooth_folds
from .problem import Job, Panel, Problem, padded
from .result import Fit

# Starts are taken from this many series of a panel at most.
_SAMPLED = 64


@record
class Structural:
    """Components, with any starts or constraints that the user chose."""

    spec: Components
    chosen: dict[str, Any]
    form: str = static()
    gaps: bool | None = static(default=None)  # see `has_gaps`, if that is known while tracing

    @property
    def size(self) -> int:
        shapes = self.spec._shapes()
        return sum(math.prod(shapes[name]) for name in self.spec.names)

    @property
    def states(self) -> int:
        return sum(block.size for block in self.spec._blocks)

    def example(self, dtype: Any) -> Any:
        shapes = self.spec._shapes()
        return {name: jax.ShapeDtypeStruct(shapes[name], dtype) for name in self.spec.names}

    def problem(self, panel: Panel, length: Any) -> Problem:
        """The series in units of their own changes, and about zero if a level takes up the rest."""
        spec, dtype = self.spec, panel.dtype
        origin, unit, span = _measure(jax.lax.stop_gradient(panel))
        if not any(map(_has_level, spec._blocks)):
            origin = jnp.zeros_like(origin)
        else:
            spec = changed(spec, _blocks=tuple(_centred(block, panel) for block in spec._blocks))
        panel, gaussian = (panel - origin) / unit, "observation_dof" not in spec._fixed

        def terms(params: dict[str, Any], y: Array) -> Terms:
            def of(spec: Components, y: Array, length: Any) -> Terms:
                return likelihood_terms(spec._model(params, dtype, unit), y, self.form, length)

            return in_units(of_differences(of, spec, y, length, self.gaps))

        def model(params: dict[str, Any]) -> Model:
            return spec._model(params, dtype, unit)

        def in_units(found: Terms) -> Terms:
            return found._replace(log_likelihood=found.log_likelihood - found.count * jnp.log(unit))

        def known_start(params: dict[str, Any], y: Array) -> Terms | None:
            found = terms_of_known_start(model(params), y, self.form, length)
            return found and in_units(found)

        def bound(y: Array) -> Callable[[Any], Terms]:
            if not gaussian or any(
                isinstance(x, Arima | Matern | Regression) for x in spec._blocks
            ):
                return lambda params: terms(params, y)
            of = terms_of_series(model(space.params(space.guess)), y, self.form, _is_benign(spec))
            return lambda params: in_units(of(model(params)))

        rows = jnp.asarray(panel.shape[1] if length is None else length).astype(dtype)
        own = {name: x for name, x in self.chosen.items() if is_constraint(x)}
        sample = panel[:: -(-len(panel) // _SAMPLED), :, 0]
        scale = jax.lax.stop_gradient(Scale(unit**2, span, rows, sample, _features(spec, dtype)))
        constraints = jax.lax.stop_gradient(spec)._constraints(scale) | own
        space = Space.of(jax.lax.stop_gradient(constraints), dtype)
        names = sorted(constraints)
        guess = [
            c.start if name in own else _inside(c, self.chosen.get(name, c.start).astype(dtype))
            for name, c in zip(names, space.constraints, strict=True)
        ]
        noise = [is_variance(name) and flag for name, flag in zip(names, space.noise, strict=True)]
        homogeneous = sum(noise) == sum(map(is_variance, [*names, *spec._fixed])) > 0
        homogeneous &= gaussian
        space = changed(space, guess=jax.lax.stop_gradient(guess), noise=tuple(noise))
        suggested = tuple(
            _completed(group, dict(zip(names, space.guess, strict=True)), own)
            for group in jax.lax.stop_gradient(spec)._starts(scale)
        )
        space = with_smooth_folds(space, names, own)
        # An ARIMA's own starts serve better than any search, unless it shares the variance.
        alone = all(name.startswith("arima_") for name in names) and not own
        searched = not (suggested and alone and homogeneous)
        trusted = bool(self.chosen)
        return Problem(
            space, panel, terms, known_start, bound, homogeneous, trusted, suggested, searched
        )


def _is_benign(spec: Components) -> bool:
    """Whether the first observations pin the flat states down well, whatever the parameters."""
    seasons = sum(isinstance(block, Seasonal) for block in spec._blocks)
    fixed = "slope_damping" not in spec.names and not is_traced(spec._fixed.get("slope_damping"))
    return fixed and seasons < 2 and all(block.benign for block in spec._blocks)


def _centred(block: Any, panel: Panel) -> Any:
    """A regression beside a level, with its features about zero. The likelihood is the same."""
    if not isinstance(block, Regression) or block.drifting:
        return block
    seen, features = jnp.any(jnp.isfinite(panel), axis=0), jnp.asarray(block.features)
    first = jax.lax.stop_gradient(features[jnp.argmax(seen[:, 0])])
    return changed(block, features=features - first[None, :])


def _has_level(block: Any) -> bool:
    return isinstance(block, Level | Trend) or (isinstance(block, Arima) and any(block.differences))


def _features(spec: Components, dtype: Any) -> Array | None:
    tables = [x.features.astype(dtype) for x in spec._blocks if isinstance(x, Regression)]
    return jnp.concatenate(tables, axis=1) if tables else None


def _completed(group: dict[str, Array], guess: dict[str, Array], own: dict[str, Any]) -> Any:
    """A group of starts, with the guess for the other parameters and for the user's constraints."""
    count = len(next(iter(group.values())))
    filled = {name: jnp.broadcast_to(x, (count, *x.shape)) for name, x in guess.items()}
    for name, x in group.items():
        if name not in own:
            filled[name] = x
        elif isinstance(own[name], Bounded):
            low, high = (
                jnp.broadcast_to(b.astype(x.dtype), x.shape)
                for b in (own[name].low, own[name].high)
            )
            filled[name] = jnp.clip(x, low, high)
    return filled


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


def structural_job(spec: Components, chosen: Any, panel: Panel, form: str | None) -> Job:
    """The job of fitting some components to a panel."""
    steps = panel.shape[1]
    size = running.padded_length(steps)

    def sized(block: Any) -> Any:
        if not isinstance(block, Regression | Matern):
            return block
        name, fill = ("times", None) if isinstance(block, Matern) else ("features", 0)
        rows = getattr(block, name)
        require(
            len(rows) >= steps, f"{name} must have a row for each of {steps} steps; got {len(rows)}"
        )
        return changed(block, **{name: running.padded(running.trimmed(rows, steps), size, fill)})

    def result(numbers: dict[str, Any]) -> Fit:
        params = numbers["params"]
        params = params if is_traced(params) else jax.tree.map(np.asarray, params)
        states = tuple((name, own.start, own.stop) for name, own in spec.states.items())
        return Fit(**numbers, model=spec._model(params, panel.dtype), _states=states)

    # With over two flat states, the filter itself takes care of a start that is not benign.
    flat = sum(b.size for b in spec._blocks if not isinstance(b, Autoregression | Arima | Matern))
    safe = flat > 2 or all(b.benign for b in spec._blocks)
    safe &= not any(isinstance(b, Matern) for b in spec._blocks)  # close times make P near singular
    safe &= "observation_dof" not in spec._fixed
    form = form or ("covariance" if safe else "factored")
    gaps = None if is_traced(panel) else bool(np.any(has_gaps(spec, np.asarray(panel))))
    family = Structural(changed(spec, _blocks=tuple(map(sized, spec._blocks))), chosen, form, gaps)
    return Job(family, *padded(panel, size if running.is_padding() else None), result)


def chosen_for(spec: Components, params: Any) -> dict[str, Any]:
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
