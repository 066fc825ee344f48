"""Skip the covariance's equations while they would change nothing.

In a model that does not vary with time the covariance converges, until a gap disturbs it. So
does the N of the pass back, while the gains stay the same.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ... import _linalg as la
from ..._gaussian import kalman
from ..._gaussian.covariance import SmoothingError
from ..._gaussian.form import Gain
from ..._running import Plan
from ..passes import backward, forward
from ..passes.sequential import Sequential
from ..system import System

# A float64 covariance that changes by no more than this share has changed only by rounding.
_ROUNDING = 1e-14
# That says little of a state's variance given the others, if that is less than this share of its
# own variance: a wide prior on a direction that no output sees would hide the ones that they do.
_LEAST_CONDITIONAL_SHARE = 1e-4


@dataclasses.dataclass(frozen=True)
class WithSettledGains(Sequential):
    """The same passes, on whole arrays, for a plan that triangularizes a root at every step."""

    def forward_loop(self, system: System, *, for_smoother: bool = False) -> forward.Forward:
        return _SettlingFilter(self.form, self.plan, system, for_smoother=for_smoother)

    def run_backward(
        self,
        loop: backward.Backward,
        last: Any,
        rows: backward.Row,
        report: backward.Report,
        sums: Any,
    ) -> backward.Result:
        def whole(carry: _BackwardCarry, row: backward.Row) -> tuple[_BackwardCarry, Any]:
            later, step = loop.step(carry.later, row)
            terms, kept = report(step)
            # N is held as a matrix, so a change that this misses is lost to rounding in any case.
            changing = _has_changed(self.plan, carry.later.N, later.N)
            return _BackwardCarry(
                later, backward.added(carry.sums, terms), step.outputs, changing
            ), kept

        def only_r(carry: _BackwardCarry, row: backward.Row) -> tuple[_BackwardCarry, Any]:
            later, step = loop.step(carry.later, row)
            # Whatever is replaced here is never computed.
            terms, kept = report(step._replace(outputs=carry.errors._replace(u=step.outputs.u)))
            later, sums = later._replace(N=carry.later.N), backward.added(carry.sums, terms)
            return carry._replace(later=later, sums=sums), kept

        def body(carry: _BackwardCarry, now: tuple[backward.Row, Array]) -> Any:
            row, has_new_gain = now
            both = (functools.partial(step, carry, row) for step in (whole, only_r))
            return self.plan.only_if(carry.changing | has_new_gain, *both)

        first = _BackwardCarry(last, sums, None, jnp.asarray(True))
        first = first._replace(errors=_zeros_like(whole, first, rows).errors)
        carry, reports, _ = self.plan.over_steps(
            body, first, (rows, _differs_from_next(rows.gain)), loop.dtype, reverse=True
        )
        return backward.Result(carry.later, carry.sums, reports)


class _ForwardCarry(NamedTuple):
    state: forward.State
    covariances: kalman.CovarianceUpdate | Any  # Those of the last step that computed them.
    changing: Bool[Array, ""]


class _BackwardCarry(NamedTuple):
    later: Any
    sums: backward.Sums
    errors: SmoothingError | Any  # Those of the last step that computed N.
    changing: Bool[Array, ""]


class _SettlingFilter(forward.Forward):
    def loop(
        self, first: forward.State, rows: forward.Row, report: forward.Report
    ) -> tuple[forward.State, Any, Any]:
        form, plan = self.form, self.plan

        def whole(carry: _ForwardCarry, row: forward.Row) -> tuple[_ForwardCarry, Any]:
            state, step = self.step(carry.state, row, self.update)
            state, _ = self.compress(state)
            old, new = form.matrix(carry.state.belief.cov), form.matrix(state.belief.cov)
            changing = _has_changed(plan, old, new) | jnp.any(jnp.isnan(row.y))
            changing = plan.only_if(
                ~changing, lambda: changing | _may_hide_a_change(new), lambda: changing
            )
            return _ForwardCarry(state, step.update.covariances, changing), report(step)

        def only_mean(carry: _ForwardCarry, row: forward.Row) -> tuple[_ForwardCarry, Any]:
            def update(prior: Any, observation: Any, data: Any, _: forward.Row) -> Any:
                return kalman.update_mean(form, plan, prior, observation, data, carry.covariances)

            state, step = self.step(carry.state, row, update)
            # The covariance that this replaces is never computed.
            belief = state.belief._replace(cov=carry.state.belief.cov)
            return carry._replace(state=state._replace(belief=belief)), report(step)

        def body(carry: _ForwardCarry, row: forward.Row) -> tuple[_ForwardCarry, Any]:
            both = (functools.partial(step, carry, row) for step in (whole, only_mean))
            return plan.only_if(carry.changing | jnp.any(jnp.isnan(row.y)), *both)

        start = _ForwardCarry(first, None, jnp.asarray(True))
        start = start._replace(covariances=_zeros_like(whole, start, rows).covariances)
        carry, reports, links = plan.over_steps(body, start, rows, form.dtype)
        return carry.state, reports, links


def _zeros_like(step: Callable[..., Any], carry: Any, rows: Any) -> Any:
    """Zeros in the shape of the carry that a step returns."""
    shapes, _ = jax.eval_shape(step, carry, jax.tree.map(lambda x: x[0], rows))
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)


def _has_changed(plan: Plan, old: Array, new: Array) -> Bool[Array, ""]:
    """Whether two covariances differ by more than rounding. The variances mostly tell."""
    variances = la.diagonal(new)
    on_diagonal = jnp.any(abs(variances - la.diagonal(old)) > _ROUNDING * variances)

    def anywhere() -> Array:
        sd = jnp.sqrt(abs(variances))
        return on_diagonal | jnp.any(abs(new - old) > _ROUNDING * la.outer(sd, sd))

    return plan.only_if(~on_diagonal, anywhere, lambda: on_diagonal)


def _may_hide_a_change(P: Array) -> Bool[Array, ""]:
    """Whether P is so nearly singular that its entries do not show its narrow directions."""
    return ~jnp.all(la.variances_given_others(P) >= _LEAST_CONDITIONAL_SHARE * la.diagonal(P))


def _differs_from_next(gain: Gain) -> Bool[Array, " T"]:
    """For each step, whether its gains differ from those of the step after it."""
    each = (x.reshape(len(x), -1) for x in (gain.K, gain.precision))
    return jnp.logical_or(*(jnp.any(x != jnp.roll(x, -1, axis=0), axis=1) for x in each))
