"""The directions in which nothing is known.

A belief is x = mean + (finite Gaussian) + B δ with δ of infinite variance. An observation
that depends on δ spends itself on fixing one component of δ, and B loses a column: the exact
diffuse start of Koopman and Durbin (2000), with B in place of their P∞ = B Bᵀ.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from . import _linalg as la
from . import _running as running


class Flat(NamedTuple):
    """The basis B, the rows that it reaches, and whether it reaches any state."""

    basis: Float[Array, "rows k"]
    reach: Float[Array, " size"]
    active: Bool[Array, ""]


class Absorbed(NamedTuple):
    """For each output: its variance per unit variance of δ, zero if none, and the gain."""

    weight: la.Matrix
    gain: la.Matrix


def flat_of(basis: Float[Array, "rows k"], size: int | None = None) -> Flat:
    """The flat part with a given basis, whose first `size` rows are states."""
    reached = jnp.any(basis[:size] != 0, axis=1)
    return Flat(basis, reached.astype(basis.dtype), jnp.any(reached))


def margin(dtype: Any) -> float:
    """How small a sum must be, beside its terms, to count as cancellation alone.

    Whether an observation sees δ is a yes or no, so rounding must not pass for a signal. The
    margin is wide because errors build up over the steps that the start takes.
    """
    return 2e-5 if dtype == np.float32 else 1e-11


def _cleaned(x: Array, terms: Array) -> Array:
    return la.zeroed(jnp.abs(x) <= margin(x.dtype) * terms, x)


def product(A: Array, B: Array, inline: bool = False) -> Array:
    """A B, with exact zeros where the terms cancel. `inline` avoids any library call."""
    if not inline:
        return _cleaned(A @ B, jnp.abs(A) @ jnp.abs(B))
    terms = [la.outer(a, b) for a, b in zip(A.T, B, strict=True)]
    return _cleaned(functools.reduce(jnp.add, terms), functools.reduce(jnp.add, map(abs, terms)))


def _while_active(work: Callable[..., Any], idle: Callable[..., Any], flat: Flat) -> Any:
    """Skip the work once no series in the batch has a flat direction left."""

    def branch(flat: Flat) -> Any:
        return lax.cond(running.any_lane(flat.active), work, idle, flat)

    return jax.checkpoint(branch, prevent_cse=False)(flat)


def carry_now(flat: Flat, F: Float[Array, "size size"], inline: bool) -> Flat:
    """The flat part after the states are multiplied by F."""
    moved = product(F, flat.basis[: len(F)], inline)
    return flat_of(jnp.concatenate([moved, flat.basis[len(F) :]]), len(F))


@functools.partial(jax.jit, static_argnums=2)
def carry(flat: Flat, F: Float[Array, "size size"], inline: bool) -> Flat:
    """`carry_now`, at no cost once nothing is flat."""
    return _while_active(lambda flat: carry_now(flat, F, inline), lambda flat: flat, flat)


def absorb_now(
    flat: Flat, H: Float[Array, "outputs size"], seen: Array, inline: bool
) -> tuple[Flat, Flat, Absorbed]:
    """Let each observed output in turn fix the component of δ that it depends on, if any.

    Returns the flat part afterwards, that of the outputs beforehand, and gains with a row for
    each output followed by the rows of the basis.
    """
    outputs, size = H.shape

    def step(joint: Array, i: Any) -> tuple[Array, Absorbed]:
        row = la.where(seen[i], joint[i], 0.0)
        column, rest, _ = la.reflect(joint, row, inline)
        length = la.where(seen[i], column[i], 0.0)
        scale = la.where(length != 0, la.reciprocal(la.where(length != 0, length, 1.0)), 0.0)
        unit = jnp.abs(row * scale)
        terms = jnp.abs(joint) + la.outer(product(abs(joint), unit[:, None], inline)[:, 0], unit)
        return _cleaned(rest, terms), Absorbed(length * length, column * scale)

    before = product(H, flat.basis[:size], inline)
    joint, absorbed = la.fold(step, jnp.concatenate([before, flat.basis]), outputs, H)
    return flat_of(joint[outputs:], size), flat_of(before), absorbed


def absorb(
    flat: Flat, H: Float[Array, "outputs size"], seen: la.Matrix
) -> tuple[Flat, Flat, Absorbed]:
    """`absorb_now`, in the spelling of `seen`, and at no cost once nothing is flat."""
    flat, before, absorbed = _absorb(flat, H, la.to_dense(seen, H.dtype), la.is_entries(seen))
    return flat, before, Absorbed(*(la.like(part, seen) for part in absorbed))


@functools.partial(jax.jit, static_argnums=3)
def _absorb(flat: Flat, H: Array, seen: Array, inline: bool) -> tuple[Flat, Flat, Absorbed]:
    outputs = len(H)

    def idle(flat: Flat) -> tuple[Flat, Flat, Absorbed]:
        rows, columns = flat.basis.shape
        nothing = Absorbed(
            jnp.zeros(outputs, H.dtype), jnp.zeros((outputs, outputs + rows), H.dtype)
        )
        return flat, flat_of(jnp.zeros((outputs, columns), H.dtype)), nothing

    return _while_active(lambda flat: absorb_now(flat, H, seen, inline), idle, flat)
