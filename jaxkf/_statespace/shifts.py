"""How a linear filter's results depend on its prior mean, which is affinely."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import _belief
from .. import _linalg as la
from .._belief import Totals
from .._pytree import changed
from . import backward, forward
from .system import System


class Shifted(NamedTuple):
    """A pass whose mean and whitened errors have a last axis that multiplies (shift, 1)."""

    mean: Float[Array, "*steps n k+1"]
    errors: Float[Array, "count k+1"]
    cov: Float[Array, "*steps n n"]
    totals: Totals
    root: Float[Array, "n n"] | None = None
    flat: Array | None = None  # whether any state is still flat
    certain: Array | None = None  # how many observed outputs had no variance


def filtered(system: System, y: Array, style: forward.Style) -> Shifted:
    """The state beyond a series."""

    def report(step: forward.Step) -> Any:
        certain = la.indicator(step.evidence.certain, step.evidence.error).sum()
        return step.evidence.whitened(0.0), certain

    totals, last, (reports, _) = forward.run(system, y, style, report)
    errors, certain = (la.to_dense(x, y.dtype, (len(y),)) for x in reports)
    final = last.mean, _belief.covariance(last), last.root
    mean, cov, root = (la.to_dense(x, y.dtype) for x in final)
    flat = jnp.asarray(last.flat.active if last.flat else 0, y.dtype)
    return Shifted(mean, errors.ravel(), cov, totals, root, flat, certain.sum())


def smoothed(system: System, y: Array, style: forward.Style) -> Shifted:
    """The smoothed state at each step."""
    totals, (mean, cov, _), errors = backward.smooth(system, y, style)
    return Shifted(mean, errors.ravel(), cov, totals)


def shifted(run: Any, system: System, y: Array, style: forward.Style, along: Array) -> Shifted:
    """`filtered` or `smoothed`, for a prior mean that may shift along the columns of a matrix."""

    def at(shift: Array) -> Any:
        start = changed(system.start, mean=system.start.mean + along @ shift)
        found = run(changed(system, start=start), y, style)
        return found[:2], found

    slopes, found = jax.jacfwd(at, has_aux=True)(jnp.zeros(along.shape[1], y.dtype))
    mean, errors = (
        jnp.concatenate([a, b[..., None]], -1) for a, b in zip(slopes, found[:2], strict=True)
    )
    return found._replace(mean=mean, errors=errors)
