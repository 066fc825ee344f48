"""Fit the variance of a moving average, rather than that of the noise which drives it.

A root and its reciprocal give one process if the noise changes to keep that variance. With it as
the coordinate, the likelihood is smooth where an `Invertible` folds, so its curvature can be
measured at a maximum on the unit circle.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._optimiser.constraints import Invertible
from .._optimiser.space import Space
from .._pytree import changed


@dataclasses.dataclass(frozen=True)
class _Structure:
    """A `Space.structure` whose leaves hold those variances, while its parameters do not."""

    plain: Any
    pairs: tuple[tuple[str, str], ...]  # Each has the name of a variance and that of coefficients.

    def unflatten(self, leaves: list[Array]) -> dict[str, Array]:
        return self._scaled(self.plain.unflatten(leaves), -1)

    def flatten_up_to(self, params: dict[str, Array]) -> list[Array]:
        return self.plain.flatten_up_to(self._scaled(params, 1))

    def _scaled(self, params: dict[str, Array], power: int) -> dict[str, Array]:
        for var, ma in self.pairs:
            params = params | {var: params[var] * (1 + jnp.sum(params[ma] ** 2)) ** power}
        return params


def with_smooth_folds(space: Space, names: list[str], drivers: Mapping[str, str | None]) -> Space:
    """The same space of named parameters, given the variance that drives each moving average."""
    folded = (x for x, c in zip(names, space.constraints, strict=True) if isinstance(c, Invertible))
    if not (pairs := tuple((var, name) for name in folded if (var := drivers.get(name)))):
        return space
    structure = _Structure(space.structure, pairs)
    guess = structure.flatten_up_to(space.params(space.guess))
    return changed(space, structure=structure, guess=guess)
