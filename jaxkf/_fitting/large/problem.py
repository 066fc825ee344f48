"""The models of a fit with many parameters, as `_statespace.trials` takes them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ... import _running as running
from ..._inputs import require
from ..._optimiser.constraints import Centred, Free
from ..._optimiser.space import Space
from ..._pytree import changed, record
from ..._statespace import trials
from ..._statespace.builder import Params
from ..._statespace.model import padded_to, ready, with_rows
from ..._statespace.system import System, system_of
from ..._statespace.trials import Parts


@record
class LargeProblem:
    """The models of a space, as a pytree, so that each stage of a fit can be its own program."""

    space: Space  # Its guess is the one start.
    build: Any  # It gives the model at some parameters.
    reported: Callable[[Params], Params] | None = None  # See `Problem`.
    inputs: Any = None  # Those of each series, if they differ. `build` is then a `Builder`.
    log_prior: running.Function | None = None
    centring: Any = None  # Weights, (series, steps, 1), of a mean that is taken out of c.

    @property
    def is_bent(self) -> Bool[np.ndarray, " k"]:
        """The coordinates whose map to the parameters is not a straight line."""
        return self.coordinates([not isinstance(c, Free | Centred) for c in self.space.constraints])

    def coordinates(self, leaves: Sequence[bool]) -> Bool[np.ndarray, " k"]:
        """The coordinates of the flagged leaves."""
        return np.any([self.space.coordinates_of(i) & x for i, x in enumerate(leaves)], axis=0)

    def decode(self, point: Array) -> Params:
        """The parameters as the user is to see them."""
        params = self.space.decode(point)
        return params if self.reported is None else self.reported(params)

    def prior(self, point: Array) -> Array:
        value = self.log_prior(self.decode(point)) if self.log_prior else 0
        value = jnp.asarray(value, point.dtype)
        require(value.ndim == 0, f"log_prior must return one number; got shape {value.shape}")
        return value

    def system(self, params: Params, steps: int) -> tuple[System, Any]:
        """The system of the first series, and whether it is valid."""
        return system_of(padded_to(with_rows(ready(self.build(params)), 0, steps), steps))

    def parts(self, params: Params, steps: int) -> tuple[Parts, Any]:
        """The matrices and offsets of all the series, and whether they are valid."""

        def of_series(inputs: Any) -> tuple[Parts, Any]:
            build = self.build if inputs is None else changed(self.build, inputs=inputs)
            system, valid = changed(self, build=build).system(params, steps)
            return trials.parts_of(system), valid

        # Any other part that differs by series makes this raise a ValueError.
        axes = Parts._make(0 if x in ("c", "d", "mean") else None for x in Parts._fields)
        if self.inputs is None:
            parts, valid = of_series(None)
            parts = parts._replace(c=parts.c[None], d=parts.d[None], mean=parts.mean[None])
        else:
            parts, valid = jax.vmap(of_series, out_axes=(axes, 0))(self.inputs)
        if self.centring is not None:
            parts = parts._replace(c=parts.c - (self.centring * parts.c).sum((0, 1), keepdims=True))
        return parts, jnp.all(valid)

    def parts_at(self, point: Array, steps: int) -> Parts:
        """The `parts` at some coordinates."""
        return self.parts(self.space.decode(point), steps)[0]

    def outputs_alone(self, steps: int) -> tuple[tuple[bool, ...], tuple[bool, ...]]:
        """The leaves that do not enter the states' parts; and those that enter only the plainest.

        The latter are H, a constant d and a diagonal R, with no log-prior.
        """

        def other_parts(values: list[Array]) -> Any:
            parts = self.parts(self.space.params(values), steps)[0]
            is_plain = parts.R.ndim == 1 and parts.d.shape[:2] == (1, 1) and not self.log_prior
            of_states = parts.F, parts.Q, parts.c, parts.mean, parts.P
            return *of_states, parts.family if is_plain else values

        jaxpr, leaves = jax.make_jaxpr(other_parts)(self.space.guess), range(len(self.space.guess))
        effects = [running.depend_on(jaxpr, [i == j for j in leaves]) for i in leaves]
        return tuple(not any(x[:5]) for x in effects), tuple(not any(x) for x in effects)
