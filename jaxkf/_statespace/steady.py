"""Skip the covariance's equations while they would change nothing.

In a model that does not vary with time the covariance converges, until a gap disturbs it.
"""

from typing import Any

import jax
import jax.numpy as jnp

from .. import _linalg as la
from .._gaussian.form import Form
from .._running import Plan

# A relative change of a float64 covariance that is only rounding.
_SETTLED = 1e-14


def with_steady_state(
    form: Form, plan: Plan, step: Any, narrow: Any, report: Any, first: Any, rows: Any
) -> Any:
    """The filter's loop on whole arrays, with the last gains reused once they have settled."""

    def full(state: Any, now: Any) -> Any:
        after, done = step(state, now)
        after, _ = narrow(after, None)
        old, new = (form.matrix(x.belief.cov) for x in (state, after))
        sd = jnp.sqrt(la.diagonal(new))
        moving = jnp.any(abs(new - old) > _SETTLED * la.outer(sd, sd)) | jnp.any(jnp.isnan(now[1]))
        return (after, done.update.gain._replace(link=None), moving), report(done)

    def either(carry: Any, now: Any) -> Any:
        state, gains, moving = carry

        def steady() -> Any:
            after, done = step(state, now, gains)
            after = after._replace(belief=after.belief._replace(cov=state.belief.cov))
            return (after, gains, moving), report(done)

        return plan.branch(moving | jnp.any(jnp.isnan(now[1])), lambda: full(state, now), steady)

    shapes = jax.eval_shape(full, first, jax.tree.map(lambda x: x[0], rows))[0][1]
    gains = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    carry = first, gains, jnp.asarray(True)
    (state, *_), reports, links = plan.over_steps(either, None, carry, rows, form.dtype)
    return state, reports, links
