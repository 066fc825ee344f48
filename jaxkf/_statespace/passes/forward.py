"""The filter's loop, for linear and nonlinear models alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ... import _linalg as la
from ..._gaussian import kalman
from ..._gaussian.diffuse import DiffuseGain
from ..._gaussian.form import Form
from ..._gaussian.kalman import Belief, Data, Observation, Transition, Update
from ..._gaussian.likelihood import Totals
from ..._gaussian.noise import upper_root
from ..._linalg import Matrix
from ..._pytree import changed
from ..._running import Plan
from ..equation import Coefficients, wrapped
from ..system import System
from .holding import Time, held, times


class Row(NamedTuple):
    """What the loop is given for each step."""

    time: Time
    y: Float[Array, " m"]
    transition: Coefficients
    observation: Coefficients
    family: dict[str, Array]
    diffuse_gain: DiffuseGain | None


class State(NamedTuple):
    """What one step hands to the next."""

    belief: Belief
    totals: Totals
    compensation: tuple[Matrix, Matrix]  # What rounding has kept out of `log_det` and `squares`.
    size_of_y: Float[Array, " m"]  # The largest size of each output so far.


class Step(NamedTuple):
    """What happened at one step, in order."""

    time: Time
    predicted: Belief
    observation: Observation
    data: Data
    update: Update
    correction: Matrix  # The update's change to the mean, before any angle was wrapped.
    filtered: Belief
    transition: Transition
    following: Belief  # The next step's predicted belief.


class Result(NamedTuple):
    """What a whole run of the filter gives."""

    totals: Totals
    final: Belief  # The belief beyond the last step.
    reports: Any
    links: Any  # The smoother needs these to go back over each compression of a root.


Report = Callable[[Step], Any]
"""Picks what is to be kept of a step. Nothing else is stored."""


class Forward:
    """The filter for one system, in one form."""

    def __init__(
        self, form: Form[Any], plan: Plan, system: System, *, for_smoother: bool = False
    ) -> None:
        self.form, self.plan, self.system, self.for_smoother = form, plan, system, for_smoother
        self.transition = system.transition.prepared()
        self.observation = system.observation.prepared()

    def run(self, y: Float[Array, "T m"], report: Report) -> Result:
        """Filter a series, and keep what `report` says of each step."""
        last, reports, links = self.loop(self.first_state(), self.rows(y), report)
        return Result(la.all_dense(last.totals, y.dtype), last.belief, reports, links)

    def rows(self, y: Float[Array, "T m"]) -> Row:
        system = self.system
        return Row(
            time=times(system, len(y)),
            y=y,
            transition=self.transition.per_step,
            observation=self.observation.per_step,
            family=system.family.per_step(),
            diffuse_gain=system.diffuse_gains,
        )

    def loop(self, first: State, rows: Row, report: Report) -> tuple[State, Any, Any]:
        def body(state: State, row: Row) -> tuple[State, Any]:
            state, step = self.step(state, row, self.update)
            return state, report(step)

        return self.plan.over_steps(body, first, rows, self.form.dtype, between=self.compress)

    def step(
        self, state: State, row: Row, update: Callable[..., tuple[Belief, Update]]
    ) -> tuple[State, Step]:
        """Update by this step's observation, then predict the next step's state."""
        form, system, predicted = self.form, self.system, state.belief

        observation = self.observation.linearized(form, predicted, row.observation)
        data = self.data(row, observation, state.size_of_y)
        updated, done = update(predicted, observation, data, row)
        filtered = updated._replace(mean=wrapped(updated.mean.T, system.transition.angles).T)

        transition, following = self.predict(filtered, row)

        correction = updated.mean - predicted.mean
        step = Step(
            row.time,
            predicted,
            observation,
            data,
            done,
            correction,
            filtered,
            transition,
            following,
        )
        return State(following, *added(state, done.totals, form.dtype), data.size), step

    def update(
        self, prior: Belief, observation: Observation, data: Data, row: Row
    ) -> tuple[Belief, Update]:
        """The family's update, which for Gaussian noise is `kalman.update`."""
        R = self.observation.coefficients_at(row.observation).cov.dense(self.form.dtype)
        return changed(self.system.family, **row.family).update(
            self.form, self.plan, prior, observation, data, equation=self.system.observation, R=R
        )

    def predict(self, filtered: Belief, row: Row) -> tuple[Transition, Belief]:
        """The step's transition, and the next step's predicted belief."""
        form, plan = self.form, self.plan
        transition = self.transition.linearized(form, filtered, row.transition)
        moved = kalman.predict(form, plan, filtered, transition)
        return transition, held(
            form, plan, self.system, row.time, filtered, moved, for_smoother=self.for_smoother
        )

    def compress(self, state: State, _: None = None) -> tuple[State, Any]:
        """Take away the columns that a root has gained."""
        if self.for_smoother:
            cov, link = self.form.smoother.compressed(state.belief.cov)
        else:
            cov, link = self.form.compressed(state.belief.cov), None
        return state._replace(belief=state.belief._replace(cov=cov)), link

    def data(self, row: Row, observation: Observation, size: Array) -> Data:
        y, equation = row.y, self.system.observation
        observed = self.system.observed(y)
        if equation.may_be_noise_free:  # Only then is the size of y needed.
            size = la.stop_gradient(jnp.maximum(size, la.where(observed, abs(y), 0.0)))
        if equation.angles:
            y = wrapped(la.like(y, observation.offset), equation.angles, near=observation.offset)
        return Data(y, observed.astype(size.dtype), size, row.diffuse_gain)

    def first_state(self) -> State:
        form, plan, initial = self.form, self.plan, self.system.initial
        cov = la.Sparse(la.symmetrized(initial.cov), initial.pattern)
        if initial.root is None:
            root = upper_root(cov, form.dtype)
        else:
            upper = np.where(np.tri(len(initial.cov), k=-1), 0.0, np.array(None))
            root = la.Sparse(la.stop_gradient(initial.root), la.as_pattern(upper))
        matrix = la.known_symmetric(plan.covariance(cov, form.dtype))
        P = form.from_matrix(matrix, plan.covariance(root, form.dtype))
        mean = plan.mean(initial.mean if initial.mean.ndim == 2 else initial.mean[:, None])
        zero = Totals.zero(form.variances(P))
        sizes = jnp.zeros(self.system.outputs, form.dtype)
        return State(Belief(mean, P, initial.basis), zero, (zero.log_det, zero.squares), sizes)


def standardized(innovation: Matrix, precision: Matrix) -> Matrix:
    """Innovations, of one step or all, scaled to be standard normal; zero without a variance."""
    precision = la.like(precision, innovation)[..., None]
    return la.where(la.greater(precision, 0.0), innovation, 0.0) * la.safe_sqrt(precision)


def added(state: State, more: Totals, dtype: la.DType) -> tuple[Totals, tuple[Matrix, Matrix]]:
    """Add a step's totals; in float32 by Kahan's method, or long series would lose digits."""
    before, (log_det, squares) = state.totals, state.compensation
    if dtype != np.float32:
        return before.plus(more), state.compensation
    more = more._replace(log_det=more.log_det + log_det, squares=more.squares + squares)
    after = before.plus(more)
    log_det = more.log_det - (after.log_det - before.log_det)
    squares = more.squares - (after.squares - before.squares)
    return after, (la.stop_gradient(log_det), la.stop_gradient(squares))
