"""The filter's loop, for linear and nonlinear models alike."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ... import _linalg as la
from ..._gaussian import kalman
from ..._gaussian.form import Form, Mean
from ..._gaussian.kalman import Belief, Data, Observation, Transition, Update
from ..._gaussian.likelihood import Totals
from ..._gaussian.noise import upper_root
from ..._pytree import changed
from ..._running import only_if, over_time
from ..equation import Coefficients, wrapped
from ..system import System, Time


class Row(NamedTuple):
    """What the loop is given for each step: y, and those parts of the model that vary."""

    time: Time
    y: Float[Array, " m"]
    transition: Coefficients
    observation: Coefficients
    family: dict[str, Array]


class State(NamedTuple):
    """What one step hands to the next."""

    belief: Belief
    totals: Totals
    compensation: tuple[Array, Array]  # What rounding has kept out of `log_det` and `squares`.
    size_of_y: Float[Array, " m"]  # The largest size of each output so far.


class Step(NamedTuple):
    """What happened at one step, in order."""

    time: Time
    predicted: Belief
    observation: Observation
    data: Data
    update: Update
    correction: Mean  # The update's change to the mean, before any angle was wrapped.
    filtered: Belief
    transition: Transition
    following: Belief  # The next step's predicted belief.


class Result(NamedTuple):
    """What a whole run of the filter gives."""

    totals: Totals
    final: Belief  # The belief beyond the last step.
    reports: Any
    links: Any  # The orthogonal factor of each QR of a root, which the smoother has to undo.


Report = Callable[[Step], Any]
"""Picks what is to be kept of a step. Nothing else is stored."""

Updater = Callable[[Belief, Observation, Data], tuple[Belief, Update]]


class Forward:
    """The filter for one system, in one form."""

    def __init__(self, form: Form[Any], system: System, for_smoother: bool = False) -> None:
        self.form, self.system, self.for_smoother = form, system, for_smoother
        self.transition = system.transition.prepared()
        self.observation = system.observation.prepared()

    def run(self, y: Float[Array, "T m"], report: Report) -> Result:
        """Filter a series, and keep what `report` says of each step."""

        def body(state: State, row: Row) -> tuple[State, Any]:
            state, step = self.step(state, row)
            state, link = self.compress(state)
            return state, (report(step), link)

        first, rows = self.first_state(), self.rows(y)
        with over_time():
            last, (reports, links) = jax.lax.scan(body, first, rows)
        return Result(last.totals, last.belief, reports, links)

    def step(self, state: State, row: Row, update: Updater | None = None) -> tuple[State, Step]:
        """Update by this step's observation, then predict the next step's state."""
        predicted, update = state.belief, update or self.updater(row)

        observation = self.observation.linearized(self.form, predicted, row.observation)
        data = self.data(row, observation, state.size_of_y)
        updated, details = update(predicted, observation, data)
        filtered = updated._replace(mean=wrapped(updated.mean.T, self.system.transition.angles).T)

        transition, following = self.predict(filtered, row)

        change = updated.mean - predicted.mean
        step = Step(
            row.time, predicted, observation, data, details, change, filtered, transition, following
        )
        return State(following, *added(state, details.totals), data.size), step

    def updater(self, row: Row) -> Updater:
        """The update for a step's noise. If that is Gaussian, it only calls `kalman.update`."""
        family = changed(self.system.family, **row.family)
        R = self.observation.coefficients_at(row.observation).cov.value
        equation = changed(self.system.observation, cov=R)
        return functools.partial(family.update, self.form, equation=equation)

    def predict(self, filtered: Belief, row: Row) -> tuple[Transition, Belief]:
        """The step's transition, and the next step's predicted belief."""
        transition = self.transition.linearized(self.form, filtered, row.transition)
        moved = kalman.predict(self.form, filtered, transition)
        if (held := self.system.held_states(row.time)) is None:
            return transition, moved
        return transition, only_if(
            held, lambda: self.held(row.time, filtered, moved), lambda: moved
        )

    def held(self, time: Time, old: Belief, new: Belief) -> Belief:
        """The new belief, but the old one for the states that stay as they are.

        A finite part added to a diffuse state changes nothing, so that is held too, rather than
        left to grow. Only the smoother needs it, to say what the state was before the first row.
        """
        states: Any = self.system.held_states(time)
        finite = self.system.held_states(time, diffuse=False) if self.for_smoother else states
        # The last column of the mean belongs to the finite part.
        is_last = np.arange(new.mean.shape[1]) == new.mean.shape[1] - 1
        in_mean = jnp.where(is_last, False if finite is None else finite[:, None], states[:, None])
        return Belief(
            mean=jnp.where(in_mean if self.for_smoother else states[:, None], old.mean, new.mean),
            cov=new.cov if finite is None else self.form.select(finite, old.cov, new.cov),
            basis=jax.tree.map(functools.partial(jnp.where, states[:, None]), old.basis, new.basis),
        )

    def compress(self, state: State) -> tuple[State, Any]:
        """Make a root of P square again, by a QR. The covariance form has nothing to do."""
        if self.for_smoother:
            cov, link = self.form.compressed_with_link(state.belief.cov)
        else:
            cov, link = self.form.compressed(state.belief.cov), None
        return state._replace(belief=state.belief._replace(cov=cov)), link

    def data(self, row: Row, observation: Observation, size: Array) -> Data:
        equation, observed = self.system.observation, self.system.observed(row.y)
        if equation.may_be_noise_free:  # Only then is the size of y needed.
            size = jax.lax.stop_gradient(jnp.maximum(size, jnp.where(observed, abs(row.y), 0)))
        return Data(wrapped(row.y, equation.angles, near=observation.offset), observed, size)

    def rows(self, y: Float[Array, "T m"]) -> Row:
        varying = self.transition.per_step, self.observation.per_step, self.system.family.per_step()
        return Row(self.system.times(len(y)), y, *varying)

    def first_state(self) -> State:
        initial, dtype = self.system.initial, self.form.dtype
        cov = la.Sparse(la.symmetrized(initial.cov), initial.pattern)
        if initial.root is None:
            root = upper_root(cov).dense(dtype)
        else:
            root = jnp.where(np.tri(len(initial.cov), k=-1, dtype=bool), 0, initial.root)
        P = self.form.from_matrix(cov.dense(dtype), jax.lax.stop_gradient(root))
        belief = Belief(initial.mean.reshape(len(initial.cov), -1), P, initial.basis)
        zero = Totals.zero(dtype)
        return State(belief, zero, zero[:2], jnp.zeros(self.system.outputs, dtype))


def standardized(
    innovation: Float[Array, "*T m columns"], precision: Float[Array, "*T m"]
) -> Float[Array, "*T m columns"]:
    """Innovations scaled to be standard normal, or zero where they have no variance."""
    precision = precision[..., None]
    return jnp.where(precision > 0, innovation, 0) * la.safe_sqrt(precision)


def added(state: State, more: Totals) -> tuple[Totals, tuple[Array, Array]]:
    """Add a step's totals; in float32 by Kahan's method, or long series would lose digits."""
    before, (log_det, squares) = state.totals, state.compensation
    if log_det.dtype != np.float32:
        return before.plus(more), state.compensation
    more = more._replace(log_det=more.log_det + log_det, squares=more.squares + squares)
    after = before.plus(more)
    log_det = more.log_det - (after.log_det - before.log_det)
    squares = more.squares - (after.squares - before.squares)
    return after, jax.lax.stop_gradient((log_det, squares))
