"""Draws from a model, and from the posterior of its states."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .. import _linalg as la
from .. import _running as running
from .._gaussian import valid_or_nan
from .._gaussian.noise import is_diagonal
from .._inputs import Numbers, as_count, check_size, is_traced, require
from .._precision import widening
from .._pytree import changed, record
from .dispatch import InOrder, Method
from .equation import Equation, wrapped
from .laplace import Laplace
from .model import Model, as_missing, ready, with_finite_noise
from .switching.mixture import first_log_probabilities, log_of
from .system import Problem, System, padded_problem, system_of


@widening
def simulate(
    model: Model, key: PRNGKeyArray, steps: int
) -> tuple[Float[Array, "steps n"], Float[Array, "steps m"]]:
    """Draw states and observations from a model, whose prior must not be flat.

    >>> level = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0, prior=jaxkf.Gaussian(0.0, 1.0))
    >>> states, y = jaxkf.simulate(level, jax.random.key(0), steps=100)
    >>> y.shape
    (100, 1)
    """
    steps, model = as_count("steps", steps, least=1), ready(model)
    check_size("steps", steps, 2 * (model._states + model._outputs))
    model._check_lengths(steps)
    model, is_blind = with_finite_noise(model)
    system, valid = system_of(model._padded_to(steps))
    for regime, own in zip(model._regimes, system.regimes, strict=True):
        require(
            is_traced(regime.prior.cov) or own.initial.basis is None,
            "cannot simulate from a flat prior; give a finite prior",
        )
    found = _simulate(system, key, steps, valid)
    return found if is_blind is None else (found[0], as_missing(found[1], is_blind))


@widening
def sample_paths(
    model: Model, y: Numbers, key: PRNGKeyArray, count: int, *, form: str = "factored"
) -> Float[Array, "count T n"]:
    """Joint draws of the whole state path given the observations. They are differentiable.

    Each is the smoothed mean of the problem with fresh noise added to its prior mean, its
    offsets and its observations, which has exactly the posterior's distribution. States that
    the data leave unknown are NaN. For a nonlinear model, or under one of `jaxkf.families`, the
    draws are from the Gaussian that approximates the posterior. `form` is that of `smooth`.

    >>> level = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0)
    >>> jaxkf.sample_paths(level, [1, 3, 2, 5], jax.random.key(0), count=10).shape
    (10, 4, 1)
    """
    problem = padded_problem(model, y)
    system, steps = problem.system, len(problem.y)
    require(system.switching is None, "model must not switch for its paths to be sampled")
    require(
        model.observation_dof is None,
        "paths cannot be sampled under Student-t noise; divide observation_cov by the weights "
        "that smooth gives, and set observation_dof to None",
    )
    count = as_count("count", count, least=1)
    check_size("count", count, steps * (system.states + system.outputs))
    return _sample_paths(Method.of(form), count, problem, key)


def _scaled(normal: Float[Array, "*steps size"], cov: Array, pattern: la.Pattern) -> Array:
    """Draws with a covariance of any rank, from standard normal ones."""
    if is_diagonal(pattern):
        variances = cov if cov.ndim < 2 else cov.diagonal(0, -2, -1)
        return normal * jnp.broadcast_to(la.safe_sqrt(variances), normal.shape)
    if cov.ndim == 3:
        return jnp.einsum("tij,tj->ti", jax.vmap(la.cholesky)(cov), normal)
    return normal @ la.cholesky(cov).T


def _draws(system: System, key: PRNGKeyArray, steps: int) -> tuple[Array, Array, Array]:
    """A first state, and the noise of the transition and of the observation at each step."""
    shapes = [(system.states,), *((steps, len(x.cov_pattern)) for x in system.equations)]
    pairs = zip(jax.random.split(key, 3), shapes, strict=True)
    first, w, v = _noise(system, *(jax.random.normal(*x, system.initial.cov.dtype) for x in pairs))
    return first, w, system.family.sample(jax.random.fold_in(key, 3), v)


def _noise(system: System, first: Array, w: Array, v: Array) -> tuple[Array, Array, Array]:
    """The same from standard normal numbers, if the noise is Gaussian."""
    initial, (f, h) = system.initial, system.equations
    first = initial.mean + _scaled(first, initial.cov, initial.pattern)
    return first, _scaled(w, f.cov, f.cov_pattern), _scaled(v, h.cov, h.cov_pattern)


def _apply(equation: Equation, x: Array, noise: Array, now: dict[str, Any]) -> Array:
    equation = changed(equation, **now)
    if equation.function is not None:
        return wrapped(equation.function.noisy(x, equation.inputs, noise), equation.angles)
    result = jnp.asarray(equation.matrix) @ x + noise
    return wrapped(result if equation.offset is None else result + equation.offset, equation.angles)


@record
class Simulation:
    """Draws of the `states`, of `y` and of the `regimes`. It unpacks as the first two."""

    states: Float[Array, "steps n"]
    y: Float[Array, "steps m"]
    regimes: Int[Array, " steps"]

    def __getitem__(self, index: Any) -> Any:
        return (self.states, self.y)[index]

    def __len__(self) -> int:
        return 2


def paths(system: System, key: PRNGKeyArray, steps: int) -> Simulation:
    """One draw of the states, and of the signals with any noise that is added to them."""
    each, regimes = system.regimes, _regimes(system, jax.random.fold_in(key, 5), steps + 1)
    firsts, noises = [], []
    for own in each:  # Only one regime's noise is used at a step, so they may share a key.
        first, w, v = _draws(own, key, steps)
        firsts.append(wrapped(first, own.transition.angles))
        noises.append(((w, own.transition.per_step()), (v, own.observation.per_step())))

    def step(x: Array, row: Any) -> tuple[Array, tuple[Array, Array]]:
        now, following, noises = row
        pairs = list(zip(each, noises, strict=True))
        moved = [_apply(own.transition, x, *noise[0]) for own, noise in pairs]
        seen = [_apply(own.observation, x, *noise[1]) for own, noise in pairs]
        return jax.lax.select_n(following, *moved), (x, jax.lax.select_n(now, *seen))

    first = jax.lax.select_n(regimes[0], *firsts)
    drawn: Any = jax.lax.scan(step, first, (regimes[:-1], regimes[1:], noises))[1]
    return Simulation(*drawn, regimes=regimes[:-1])  # type: ignore[misc]


def _regimes(system: System, key: PRNGKeyArray, steps: int) -> Int[Array, " steps"]:
    if system.switching is None:
        return jnp.zeros(steps, jnp.int32)
    switches, initial = jax.lax.stop_gradient((system.switching.switches, system.switching.initial))
    log_switches, first = log_of(switches), first_log_probabilities(switches, initial)

    def step(log_probabilities: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        regime = jax.random.categorical(key, log_probabilities).astype(jnp.int32)
        return log_switches[regime], regime

    return jax.lax.scan(step, first, jax.random.split(key, steps))[1]


@running.jit(static_argnums=2)
@la.full_precision
def _simulate(system: System, key: PRNGKeyArray, steps: int, valid: ArrayLike) -> Any:
    found = paths(system, key, steps)
    y = system.family.draw_outputs(jax.random.fold_in(key, 4), found.y)
    for own in system.regimes:
        if own.initial.basis is not None:
            valid &= jnp.all(own.initial.basis == 0)
    states, y = valid_or_nan(found.states, valid), valid_or_nan(y, valid)
    return (states, y) if system.switching is None else Simulation(states, y, found.regimes)


@running.jit(static_argnums=(0, 1))
@la.full_precision
def _sample_paths(method: Method, count: int, problem: Problem, key: PRNGKeyArray) -> Array:
    system, y, valid = problem
    origin: ArrayLike = 0.0
    angles, tasks = system.transition.angles, method.tasks(system)
    valid &= ~jnp.any(jnp.isinf(y))
    if isinstance(tasks, Laplace):
        system, y, holds = tasks.stand_in(system, y)
        valid &= holds
    elif isinstance(tasks, InOrder) and not system.has_matrices:
        summary, origin, system, y, _ = tasks.linearized(system, y)
        valid &= ~jnp.isnan(summary.log_likelihood)

    def plus(equation: Equation, noise: Array) -> Equation:
        offset = 0.0 if equation.offset is None else jnp.broadcast_to(equation.offset, noise.shape)
        return changed(equation, offset=noise + offset)

    def path(normal: Float[Array, "T+1 n+m"]) -> Array:
        n = system.states
        first, w, v = _noise(system, normal[0, :n], normal[1:, :n], normal[1:, n:])
        perturbed = changed(
            system,
            initial=changed(system.initial, mean=first),
            transition=plus(system.transition, w),
            observation=plus(system.observation, -v),
        )
        # Nothing reads the smoothed covariances, so they are not computed.
        mean, _, unknown = method.tasks(perturbed).smooth(perturbed, y).marginals
        return jnp.add(origin, mean if unknown is None else jnp.where(unknown, jnp.nan, mean))

    # Each call of the generator takes long to compile, so there is only one.
    normal = jax.random.normal(key, (count, len(y) + 1, system.states + system.outputs), y.dtype)
    found = path(normal[0])[None] if count == 1 else jax.vmap(path)(normal)
    return valid_or_nan(wrapped(found, angles), valid)
