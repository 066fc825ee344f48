"""The origin and the unit in which a sum of components is fitted to a panel.

A series far from zero would otherwise leave float32 no digits for its changes.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._components.sums import Components
from .._optimiser.space import is_constraint
from .._pytree import changed
from .._statespace.families import Density
from .problem import Panel


def measured(panel: Panel) -> tuple[Float[Array, "series 1 m"], Float[Array, " m"], Array]:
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


def rough_signals(family: Density, panel: Panel) -> Panel:
    """What stands for the series under a family, when starts are chosen."""
    family = changed(family, **dict.fromkeys(family.unknowns(), np.ones((), panel.dtype)))
    family = family.for_loops(panel.dtype)

    def of_series(y: Array) -> Array:
        data = family.given(y)
        return jnp.where(data.seen, data.family.start(data.y, data.seen), np.nan)

    return jax.vmap(of_series)(panel)


def centred(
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
