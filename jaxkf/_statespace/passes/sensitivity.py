"""How a linear model's smoothed moments change with its parts, in closed form.

JAX can differentiate the filter and the smoother step by step, but the program is long. The
derivative of the smoothed mean solves the same equations as the mean does, with the same gains, so
it takes one more pass over vectors. That of the covariance takes two recursions X ↦ L X Lᵀ + C.

Every array here has a leading axis of steps, of length one if it is constant. Vectors are columns.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ... import _linalg as la
from ..._gaussian.noise import is_diagonal
from ..._inputs import full_covariance
from ..._pytree import changed
from ..equation import Equation
from ..summary import Marginals
from ..system import System, extended
from . import forward
from .sequential import Sequential


class Gains(NamedTuple):
    """All that the derivatives need of the filter. None of it depends on the values of y."""

    K: Float[Array, "T n m"]
    precision: Float[Array, "T m m"]  # The inverse of S, with zeros for what is missing.
    filtered: Float[Array, "T n n"]


class _Parts(NamedTuple):
    """A model and its data, or a change in them."""

    F: Array
    Q: Array
    c: Array
    H: Array
    R: Array  # Only the diagonal, as a column.
    y: Array  # The offset d has been taken from it.
    mean: Array
    P: Array


def is_possible(system: System) -> bool:
    """Whether the closed form holds for a system."""
    is_plain = system.is_linear_gaussian and is_diagonal(system.observation.cov_pattern)
    return is_plain and system.initial.is_finite and system.initial.mean.ndim == 1


def without_means(system: System, y: Array) -> tuple[System, Array]:
    """A problem with the same gains. XLA computes them once for all the calls that share it."""
    transition, observation = (changed(x, offset=None) for x in system.equations)
    initial = changed(system.initial, mean=np.zeros(system.states, y.dtype), basis=None)
    system = changed(system, initial=initial, transition=transition, observation=observation)
    return system, jnp.where(jnp.isnan(y), y, 0.0)


def gains(passes: Sequential, system: System, y: Array) -> Gains:
    """Run the filter, and turn the gains of single outputs into those of whole steps."""

    def report(step: forward.Step) -> Gains:
        gain, eye = step.update.gain, jnp.eye(system.outputs, dtype=y.dtype)
        # A step's innovations are this matrix times those that are taken one output at a time.
        mixing = eye + jnp.tril(step.observation.matrix @ gain.K.T, -1)
        unmixing = la.solve_lower(mixing, eye)
        precision = unmixing.T @ (gain.precision[:, None] * unmixing)
        return Gains(gain.K.T @ unmixing, precision, passes.form.matrix(step.filtered.cov))

    system, padded = extended(system, y, passes.padded_steps(len(y)))
    reports = passes.run_forward(forward.Forward(passes.form, system), padded, report).reports
    return jax.tree.map(lambda x: x[: len(y)], reports)


@la.full_precision
def changes(
    problem: tuple[System, Array], change: tuple[System, Array], gains: Gains, smoothed: Marginals
) -> tuple[Array, Marginals]:
    """The derivatives of the log-likelihood and of the smoothed moments, along a `change`."""
    is_missing = jnp.isnan(problem[1])[..., None]
    at, d = _parts(problem, problem, is_missing), _parts(change, problem, is_missing)
    (K, precision, filtered), F, H = gains, at.F, at.H
    x, eye = smoothed.mean[..., None], jnp.eye(F.shape[-1], dtype=F.dtype)
    A = eye[None] - K @ H  # This takes an error in the predicted state to one in the filtered.
    L = F @ A

    def solved(mean: Array, c: Array, y: Array, pull: Array) -> tuple[Array, ...]:
        """The smoother for vectors alone. A `pull` is added to the slope in each step's state.

        It gives the smoothed state, Durbin and Koopman's r before the first step and after each
        step, and their u.
        """
        moved = K @ y + filtered @ pull
        predicted = _recursion(operator.matmul, mean, L, F @ moved + c)[1]
        weighted = precision @ (y - H @ predicted)
        first_r, r = _recursion(operator.matmul, 0, L.mT, H.mT @ weighted + A.mT @ pull, True)
        later = F.mT @ r
        return A @ predicted + moved + filtered @ later, first_r, r, weighted - K.mT @ later

    # The smoothed states solve x' = F x + c + Q r, y = H x + R u and r = Fᵀ r' + Hᵀ u. A change in
    # a matrix therefore acts as a change in c, in y or in the pull.
    _, first_r, r, u = solved(at.mean, at.c, at.y, jnp.zeros_like(x))
    d_mean, d_c, d_y = d.mean + d.P @ first_r, d.c + d.F @ x, d.y - d.H @ x
    d_x = solved(d_mean, d_c + d.Q @ r, d_y - d.R * u, d.F.mT @ r + d.H.mT @ u)[0]

    # The smoothed covariance is B P, where P is the filtered one and B = I - P Fᵀ N F.
    seen = precision @ H
    first_N, N = _recursion(_congruence, 0, L.mT, H.mT @ seen, True)
    NF = N @ F
    of_later = F.mT @ NF
    B, NK = eye[None] - filtered @ of_later, of_later @ K

    # P is stationary in the gain when it is written in Joseph's form, so K is held as it is.
    in_update = (K * d.R.mT) @ K.mT - _twice_symmetric(K @ (d.H @ filtered))
    in_predict = _twice_symmetric(d.F @ (filtered @ F.mT)) + d.Q
    d_predicted = _recursion(_congruence, d.P, L, _congruence(F, in_update) + in_predict)[1]
    d_filtered = _congruence(A, d_predicted) + in_update

    # Likewise backwards, for the change that later steps make in Fᵀ N F while P is held.
    U = seen - NK.mT @ A
    from_outputs = _twice_symmetric(U.mT @ (d.H @ (B @ A))) - U.mT @ (d.R * U)
    from_transition = _twice_symmetric(d.F.mT @ NF) - NF.mT @ in_predict @ NF
    d_N = _recursion(_congruence, 0, L.mT, _congruence(A.mT, from_transition) + from_outputs, True)
    d_later = _congruence(F.mT, d_N[1]) + from_transition
    d_cov = _congruence(B, d_filtered) - _congruence(filtered, d_later)

    # These are the scores of `score.py`, each times the change in its part.
    D = (precision.diagonal(0, 1, 2) + jnp.sum(K * NK, axis=1))[..., None]
    terms = (
        first_r * (d.mean + d.P @ first_r / 2),
        r * (d_c + d.Q @ r / 2),
        (u * u - D) * d.R / 2 - u * d_y,
        -first_N * d.P / 2,
        -N * in_predict / 2,
        -(B @ K).mT * d.H,
    )
    d_log_likelihood = jnp.asarray(sum(map(jnp.sum, terms)))
    return d_log_likelihood, Marginals(d_x[..., 0], _twice_symmetric(d_cov) / 2, None)


def _parts(given: tuple[System, Any], like: tuple[System, Array], is_missing: Array) -> _Parts:
    """The arrays of a problem, or of a change in one, in which None stands for zero."""
    (system, y), (own, own_y) = given, like
    n, m, dtype = own.states, own.outputs, own_y.dtype

    def array(x: Any, *shape: int, rank: int = 3) -> Array:
        x = jnp.zeros(shape, dtype) if x is None else jnp.asarray(x)
        return x.reshape((1,) * (rank - x.ndim) + x.shape)

    def noise(equation: Equation, size: int) -> Array:
        cov = None if equation.cov is None else full_covariance(equation.cov, size)
        return array(cov, size, size)

    transition, observation = system.equations
    y = array(y, m, rank=2) - array(observation.offset, m, rank=2)
    return _Parts(
        F=array(transition.matrix, n, n),
        Q=_twice_symmetric(noise(transition, n)) / 2,
        c=array(transition.offset, n, rank=2)[..., None],
        H=array(observation.matrix, m, n),
        R=noise(observation, m).diagonal(0, 1, 2)[..., None],
        y=jnp.where(is_missing, 0.0, y[..., None]),
        mean=array(system.initial.mean, n, rank=1)[:, None],
        P=_twice_symmetric(array(system.initial.cov, n, n, rank=2)) / 2,
    )


def _recursion(
    apply: Callable[[Array, Array], Array], start: Any, L: Array, C: Array, reverse: bool = False
) -> tuple[Array, Array]:
    """X ↦ apply(L, X) + C over the steps: the last X, and the one that each step was given."""
    first = jnp.zeros(C.shape[1:], C.dtype) + start
    return jax.lax.scan(
        lambda X, now: (apply(now[0], X) + now[1], X), first, (L, C), reverse=reverse
    )


def _congruence(L: Array, X: Array) -> Array:
    return L @ X @ L.mT


def _twice_symmetric(X: Array) -> Array:
    return X + X.mT
