"""Fit the variance of a moving average, rather than that of the noise which drives it.

A root and its reciprocal give one process if the noise changes to keep that variance. With it as
the coordinate, the likelihood is smooth where an `Invertible` folds, so its curvature can be
measured at a maximum on the unit circle.
"""

import dataclasses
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
    pairs: tuple[tuple[str, str], ...]  # the names of a variance and of coefficients

    def unflatten(self, leaves: list[Array]) -> dict[str, Array]:
        return self._scaled(self.plain.unflatten(leaves), -1)

    def flatten_up_to(self, params: dict[str, Array]) -> list[Array]:
        return self.plain.flatten_up_to(self._scaled(params, 1))

    def _scaled(self, params: dict[str, Array], power: int) -> dict[str, Array]:
        for var, ma in self.pairs:
            params = params | {var: params[var] * (1 + jnp.sum(params[ma] ** 2)) ** power}
        return params


def with_smooth_folds(space: Space, names: list[str], own: Any) -> Space:
    """The same space of named parameters. A variance with the user's `own` constraint is left."""
    folded = (n for n, c in zip(names, space.constraints, strict=True) if isinstance(c, Invertible))
    pairs = ((name.partition("_")[0] + "_var", name) for name in folded)
    if not (free := tuple(pair for pair in pairs if pair[0] in names and pair[0] not in own)):
        return space
    structure = _Structure(space.structure, free)
    guess = structure.flatten_up_to(space.params(space.guess))
    return changed(space, structure=structure, guess=guess)
