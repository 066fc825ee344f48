"""A pytree of constrained parameters, as one vector of free coordinates."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._inputs import require
from .._linalg import computed_once
from .._pytree import changed, record, static
from .constraints import Centred, Constraint, Covariance, Free, Positive, Probabilities
from .declaring import as_start


def is_constraint(node: Any) -> bool:
    return isinstance(node, Constraint)


@record
class Space:
    """The constraint on each leaf of the parameters, and a first guess at its value."""

    constraints: list[Any]
    guess: list[Array]
    structure: Any = static()
    noise: tuple[bool, ...] = static()  # Which leaves grow together when there is more noise.
    # The place and shape of each parameter that was `merged` into the first leaf.
    members: tuple[tuple[int, tuple[int, ...]], ...] = static(default=())
    # Each coordinate is its constraint's own times this, where a step of one would be far too long.
    zoom: Float[Array, " k"] | None = None

    @staticmethod
    def constrained(params: Any) -> Any:
        """A pytree of starts and constraints, with each plain number or array made `Free`."""

        def constraint(path: Any, x: Any) -> Constraint:
            name = f"params{jax.tree_util.keystr(path)}"
            return x if is_constraint(x) else Free(as_start(name, x))

        return jax.tree.map_with_path(constraint, params, is_leaf=is_constraint)

    @staticmethod
    def of(params: Any, dtype: Any) -> "Space":
        """The space of a pytree of starts and constraints."""
        constraints, structure = jax.tree.flatten(Space.constrained(params), is_leaf=is_constraint)
        require(
            any(c.start.size for c in constraints),
            "params holds nothing to learn; give a start for each, as in "
            "params={'q': jaxkf.positive(1.0)}",
        )
        constraints = jax.tree.map(lambda x: x.astype(dtype), constraints)
        noise = tuple(isinstance(c, Positive | Covariance) for c in constraints)
        return Space(constraints, [c.start for c in constraints], structure, noise)

    @property
    def start(self) -> Any:
        """The guess, as a pytree of parameters."""
        return self.params(self.guess)

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return sum(map(math.prod, self._shapes()))

    @property
    def held(self) -> Bool[Array, " k"]:
        """The coordinates that make no difference, such as those of variances held at zero."""

        def of(c: Any) -> Array:
            if isinstance(c, Covariance):
                either = (c.knee[:, None] == 0) | (c.knee[None, :] == 0)
                return either[np.tril_indices(len(either))]
            if isinstance(c, Probabilities):
                return ~jnp.ravel(c.free)
            unit = c.knee if isinstance(c, Positive) else c.unit if isinstance(c, Centred) else 1
            return jnp.broadcast_to(unit == 0, c.start.shape).ravel()

        return jnp.concatenate(list(map(of, self.constraints)))

    @property
    def is_bent(self) -> Bool[np.ndarray, " k"]:
        """The coordinates whose map to the parameters is not a straight line."""
        return self.coordinates([not isinstance(c, Free | Centred) for c in self.constraints])

    @property
    def freedom(self) -> Array:
        """The number of coordinates that are not held."""
        return jnp.sum((~self.held).astype(self.guess[0].dtype))

    def params(self, values: list[Array]) -> Any:
        """The pytree with these leaves."""
        if not self.members:
            return self.structure.unflatten(values)
        merged, *leaves = values
        pieces = _pieces(merged, [shape for _, shape in self.members])
        for (place, _), piece in zip(self.members, pieces, strict=True):
            leaves.insert(place, piece)
        return self.structure.unflatten(leaves)

    def values(self, params: Any) -> list[Array]:
        """The leaves from which `params` makes this pytree."""
        leaves, merged = self.structure.flatten_up_to(params), dict(self.members)
        rest = [x for place, x in enumerate(leaves) if place not in merged]
        return [jnp.concatenate([leaves[i].ravel() for i in merged]), *rest] if merged else rest

    def merged(self) -> "Space":
        """The same space with its variances as one leaf, which is much quicker to compile."""
        leaves = list(zip(self.constraints, self.guess, self.noise, strict=True))
        chosen = [i for i, (c, _, noise) in enumerate(leaves) if noise and isinstance(c, Positive)]
        if not chosen:
            return self
        first = jax.tree.map(
            lambda *xs: computed_once(jnp.concatenate([jnp.ravel(x) for x in xs])),
            *(leaves[i][:2] for i in chosen),
        )
        rest = [leaf for i, leaf in enumerate(leaves) if i not in chosen]
        constraints, guess, noise = zip((*first, True), *rest, strict=True)
        members = tuple((i, self.guess[i].shape) for i in chosen)
        return Space(list(constraints), list(guess), self.structure, noise, members)

    def encode(self, values: list[Array]) -> Float[Array, " k"]:
        pairs = zip(self.constraints, values, strict=True)
        point = jnp.concatenate([jnp.ravel(c.encode(value)) for c, value in pairs])
        return point if self.zoom is None else point * self.zoom

    def decode(self, point: Float[Array, " k"]) -> Any:
        return self.params(self.leaves(point))

    def leaves(self, point: Float[Array, " k"]) -> list[Array]:
        point = point if self.zoom is None else point / self.zoom
        return [c.decode(x) for c, x in self._split(point)]

    def coordinates(self, leaves: Any) -> Bool[np.ndarray, " k"]:
        """Which coordinates belong to the flagged leaves."""
        return np.repeat(leaves, list(map(math.prod, self._shapes())))

    def vary(self, u: Float[Array, " k"]) -> list[Array]:
        """Plausible leaves, from a point of the unit cube."""
        return [c.vary(x) for c, x in self._split(u)]

    def with_noise_times(self, values: list[Any], factor: Array) -> list[Any]:
        """Leaves, or their constraints, with the noise multiplied by a factor."""
        return [
            jax.tree.map(lambda x: x * factor, value) if noise else value
            for value, noise in zip(values, self.noise, strict=True)
        ]

    def rescaled(self, factor: Array) -> "Space":
        """The space that suits noise of `factor` times the size."""
        constraints = self.with_noise_times(self.constraints, factor)
        guess = self.with_noise_times(self.guess, factor)
        return changed(self, constraints=constraints, guess=guess)

    def _shapes(self) -> list[tuple[int, ...]]:
        return [
            (math.comb(len(c.knee) + 1, 2),) if isinstance(c, Covariance) else c.start.shape
            for c in self.constraints
        ]

    def _split(self, point: Array) -> list[tuple[Any, Array]]:
        return list(zip(self.constraints, _pieces(point, self._shapes()), strict=True))


def _pieces(vector: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
    pieces = jnp.split(vector, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]


def learned_and_kept(params: Any) -> tuple[Any, Callable[[Any], Any]]:
    """The parameters with None for what is not learned, and the function that puts that back.

    In a module of Equinox only the floating arrays are learned. It also holds functions and sizes.
    """

    def is_module(x: Any) -> bool:
        return any(cls.__module__.startswith("equinox") for cls in type(x).__mro__)

    def arrays_of(x: Any) -> Any:
        is_float = hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jnp.floating)
        return x if is_float or is_constraint(x) else None

    def part(x: Any) -> Any:
        return jax.tree.map(arrays_of, x, is_leaf=is_constraint) if is_module(x) else x

    def whole(learned: Any) -> Any:
        return jax.tree.map(
            lambda old, new: old if new is None else new, params, learned, is_leaf=is_constraint
        )

    return jax.tree.map(part, params, is_leaf=lambda x: is_module(x) or is_constraint(x)), whole
