"""Spans of steps, which join associatively (Särkkä and García-Fernández, 2021).

Given the state x at its start, a span's observations have some likelihood, and leave the state
after it Gaussian with a mean that is affine in x. Both are written in terms of (x, 1). As with
beliefs, values come from the roots if there are any, and derivatives from the plain matrices.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ... import _linalg as la
from ..._gaussian.form import Information


class Span(NamedTuple):
    """The state afterwards is N(mean (x, 1), cov), with cov = root rootᵀ."""

    mean: Float[Array, "n n+1"]
    cov: Float[Array, "n n"]
    root: Float[Array, "n n"] | None
    information: Information


def information_of(errors: Float[Array, "n+1 count"], with_root: bool) -> Information:
    """The information in standard normal errors, each affine in x."""
    size = len(errors) - 1
    wide = jnp.concatenate(
        [jax.lax.stop_gradient(errors), jnp.zeros((size + 1, size), errors.dtype)], axis=1
    )
    return Information(errors @ errors.T, la.triangularize(wide, size)[0] if with_root else None)


def informed(state: Span, later: Information) -> Span:
    """A span that has also taken in information about the state at its end."""
    mean, cov, root, (gram, gram_root) = state
    size, with_one = len(mean), la.with_unit_row(mean)
    eye = jnp.eye(size, dtype=mean.dtype)
    cov = la.symmetrized(la.solve(eye + cov @ later.gram[:size, :size], cov))
    mean = mean - cov @ later.gram[:size] @ with_one
    gram = la.symmetrized(gram + with_one.T @ later.gram @ la.with_unit_row(mean))
    if root is None or gram_root is None or later.root is None:
        return Span(mean, cov, None, Information(gram, None))

    joint = jnp.block([[eye, later.root[:size].T @ root], [0 * eye, root]])
    columns, root = la.triangularize(joint, size)
    errors = la.solve_lower(columns[:size].T, jax.lax.stop_gradient(with_one).T @ later.root)
    wide = jnp.concatenate([gram_root, errors], axis=1)
    gram_root, _ = la.triangularize(wide, size)
    mean = la.straight_through(jax.lax.stop_gradient(state.mean) - columns[size:] @ errors.T, mean)
    information = Information(la.straight_through(gram_root @ gram_root.T, gram), gram_root)
    return Span(mean, la.straight_through(root @ root.T, cov), root, information)


def joined(first: Span, second: Span) -> Span:
    """One span followed by another."""
    mean, cov, root, information = informed(first, second.information)
    A = second.mean[:, :-1]
    cov = la.symmetrized(A @ cov @ A.T + second.cov)
    if root is not None and second.root is not None:
        root = jnp.concatenate([jax.lax.stop_gradient(A) @ root, second.root], axis=1)
        root = la.triangularize(root, len(root))[0]
    return Span(second.mean @ la.with_unit_row(mean), cov, root, information)


def accumulated(spans: Span, reverse: bool = False) -> Span:
    """Each of a stack of spans joined to all before it or, in `reverse`, to all after it.

    This is the doubling scan of Hillis and Steele (1986). `lax.associative_scan` does less
    work, but compiles `joined` anew for every level.
    """
    count = len(spans.mean)
    index = jnp.arange(count, dtype=jnp.int32)

    def double(spans: Span, distance: Array) -> tuple[Span, None]:
        other = index + distance if reverse else index - distance
        others = jax.tree.map(lambda x: x[jnp.clip(other, 0, count - 1)], spans)
        both = jax.vmap(joined)(*((spans, others) if reverse else (others, spans)))
        inside = (other >= 0) & (other < count)
        return jax.tree.map(lambda a, b: jax.vmap(jnp.where)(inside, a, b), both, spans), None

    distances = 2 ** jnp.arange((count - 1).bit_length(), dtype=jnp.int32)
    return jax.lax.scan(double, spans, distances)[0]
