"""What a fit works on, whatever kind of model it was given."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import _linalg as la
from .. import _running as running
from .._inputs import as_array, as_count, check_observations, full_covariance, require, shape_error
from .._optimiser.space import Space
from .._optimiser.user_optimizer import Optimizer, traced_optimizer
from .._pytree import changed, is_traced, record, static
from .._statespace import early_outliers
from .._statespace.builder import Builder, Params
from .._statespace.dispatch import InOrder
from .._statespace.families import Family
from .._statespace.model import Model
from .._statespace.summary import Terms
from .._statespace.system import padded_problem
from .result import Fit

Panel = Float[Array, "series T m"]
Build = Callable[[Params], Model]

_SERIES_AT_ONCE = 256


class Problem(NamedTuple):
    """Some models made ready for a panel of series."""

    space: Space
    panel: Panel
    terms: Callable[..., Terms]  # The likelihood, given the `params`, one `y` and its `inputs`.
    terms_of_known_start: Callable[..., Terms | None]  # It takes the same, and serves the AIC.
    # The `terms` of one series many times over, which may be quicker.
    terms_for_series: Callable[[Array], Callable[[Params], Terms]]
    homogeneous: bool = False  # Whether the noise parameters scale every finite covariance alike.
    user_guess: bool = True  # Whether the user made the guess, so that it must be climbed from.
    suggested: tuple[Params, ...] = ()  # Groups of starts, each along a leading axis.
    search: bool = True  # Whether to look beyond those and the guess.
    noise_is_sized: bool = False  # Whether the guess has about the right size of noise already.
    noise_is_added: bool = True  # Whether y = H x + noise; false for counts and the like.
    width: ArrayLike = 0.0  # About the standard error of every coordinate; zero if it is unknown.
    # It gives the parameters as the user is to see them, which have the same likelihood.
    reported: Callable[[Params], Params] = lambda params: params
    penalty: Callable[[Params], Array] | None = None  # A term that is no part of the likelihood.
    # The log density of any observations that were taken out of the panel.
    left_out: Callable[[Params], Array] | None = None
    build: Builder | None = None  # The model at some parameters, if a `Fit` cannot make it again.
    inputs: Any = None  # Those of each series, if they differ.


@record
class Models(abc.ABC):
    """A model for each value of some parameters, as a pytree that a fit's program can take."""

    form: str = static()
    size: int = static()  # About how many numbers are learned.
    states: int = static()

    @abc.abstractmethod
    def problem(self, panel: Panel, length: ArrayLike | None) -> Problem:
        """The problem for a panel, of which only the first `length` rows are not padding."""

    @abc.abstractmethod
    def as_large(self, panel: Panel, length: ArrayLike | None) -> tuple[Any, Panel] | None:
        """A `LargeProblem` and its panel, if one start is enough."""


class Job(NamedTuple):
    """The arguments of a fit's program, and what is done before and after it."""

    models: Models
    panel: Panel
    length: ArrayLike | None  # How many rows of the panel are real, if it is padded.
    example: Params  # Some parameters, or their shapes.
    with_model: Callable[[Fit], Fit]  # The program's result lacks that.
    whole: Callable[[Params], Any] = lambda params: params  # It adds what is not learned.


def as_panel(y: Any, many: bool, dtype: la.DType, outputs: int) -> Panel:
    """One series, or `many`, checked for a precision and a number of outputs."""
    name, axes = ("Y", ("N", "T")) if many else ("y", ("T",))
    series, rank = as_array(name, y, dtype), len(axes)
    if series.size and series.shape[rank:] != (outputs,) and (series.ndim, outputs) != (rank, 1):
        error = shape_error(name, series.shape, *[axes] * (outputs == 1), (*axes, outputs))
        cure = "" if many else ". For many series use jaxkf.batch or jaxkf.fit_shared"
        raise ValueError(f"{error}{cure}")
    check_observations(name, series)
    return series.reshape(len(series) if many else 1, -1, outputs)


def padded_panel(panel: Panel, family: Family, steps: int | None) -> tuple[Panel, ArrayLike | None]:
    """A job's `panel` and `length`. A concrete value that the family cannot produce is refused."""
    if not (family.is_gaussian or is_traced(panel)):
        for y in panel:
            family.check_observations(y)
    if steps is None:
        return panel, None
    return running.padded(panel, steps, axis=1), np.int32(panel.shape[1])


@record
class Options:
    """The user's choices, as `fit` describes them."""

    log_prior: running.Function | None
    optimizer: Optimizer | None
    max_steps: int | None = static()

    @staticmethod
    def of(job: Job, log_prior: Any, optimizer: Any, max_steps: Any) -> "Options":
        """Checked options, with the user's functions as they are now."""

        def checked_prior(params: Params) -> Array:
            value = jnp.asarray(log_prior(job.whole(params)), job.panel.dtype)
            require(value.ndim == 0, f"log_prior must return one number; got shape {value.shape}")
            return value

        is_function = log_prior is None or callable(log_prior)
        require(is_function, "log_prior must be a function from params to a number")
        return Options(
            None if log_prior is None else running.traced(checked_prior, job.example),
            None if optimizer is None else traced_optimizer(optimizer, _shape_of_a_point(job)),
            None if max_steps is None else as_count("max_steps", max_steps, least=1),
        )

    def prior(self, problem: Problem, params: Params) -> Array:
        """All that the objective has beside the log-likelihood."""
        zero = jnp.zeros((), problem.panel.dtype)
        value = self.log_prior(problem.reported(params)) if self.log_prior else zero
        return value + problem.penalty(params) if problem.penalty else value


def _shape_of_a_point(job: Job) -> jax.ShapeDtypeStruct:
    """A matrix may be a covariance, which has fewer coordinates than entries."""
    if any(x.ndim == 2 for x in jax.tree.leaves(job.example)):
        return jax.eval_shape(_origin, job.models, job.panel, job.length)
    return jax.ShapeDtypeStruct((job.models.size,), job.panel.dtype)


@running.jit
def _origin(models: Models, panel: Panel, length: Any) -> Array:
    return jnp.zeros(models.problem(panel, length).space.size, panel.dtype)


def with_heavy_tails(
    problem: Problem, build: Build, readings: Panel, panel: Panel, length: ArrayLike | None
) -> Problem:
    """The problem for Student-t noise: with a floor under that, and without `early_outliers`.

    Those are found once, at the guess, since the likelihood would jump if they changed in a climb.
    The `panel` is the user's `readings` less any origin, so both are in the units of `build`.
    """
    smooth, guess = InOrder(has_root=True).smooth, problem.space.start
    problem = problem._replace(penalty=_barrier(build, guess, readings))
    if problem.inputs is not None:  # The search for early outliers takes one model for all.
        return problem
    system = padded_problem(build(guess), panel[0], length).system
    if not early_outliers.are_possible(system):
        return problem

    def find(y: Array, factor: Array) -> Array:
        transition = changed(system.transition, cov=factor * system.transition.cov)
        return early_outliers.find(smooth, changed(system, transition=transition), y)

    # At the guess the states may wander enough to hide an outlier, so a far smaller Q is tried too.
    both = jax.vmap(lambda y: jax.lax.map(partial(find, y), jnp.array([1, 0.01], y.dtype)).any(0))
    outliers = running.in_chunks(both, panel, _SERIES_AT_ONCE)

    def set_aside(params: Params) -> tuple[Array, ...]:
        system = padded_problem(build(params), panel[0], length).system
        each = jax.vmap(lambda pair: early_outliers.set_aside(smooth, system, *pair))
        return running.in_chunks(each, (panel, outliers), _SERIES_AT_ONCE)

    rest = jnp.where(jnp.isnan(set_aside(guess)[0]), jnp.nan, problem.panel)
    return problem._replace(panel=rest, left_out=lambda params: jnp.sum(set_aside(params)[1]))


def _barrier(build: Build, guess: Params, panel: Panel) -> Callable[[Params], Array]:
    """A term for a fit's objective that keeps the noise above the resolution of the readings.

    Readings that tie make the likelihood grow without bound as the noise's scale goes to zero,
    since the others can be called outliers. But rounding to a grid of step r adds r² / 12.
    """
    panel = jax.lax.stop_gradient(panel)
    steps = jax.vmap(jax.vmap(_grid_step, 1))(panel)
    counts = jnp.sum(jnp.isfinite(panel) & (steps < np.inf)[:, None], (0, 1), dtype=panel.dtype)
    step = jnp.min(steps, axis=0)
    log_least = jnp.log(jnp.where(step < np.inf, step, 1.0) ** 2 / 12)

    def variances(params: Params) -> Float[Array, " m"]:
        model = build(params)
        require(
            np.any(la.known_entries(model._structure.patterns["observation_cov"]) != 0),
            "observation_dof acts on the observation noise, and this model has none; give arima "
            "noise=True, or let the noise's variance be learned",
        )
        R = jnp.asarray(full_covariance(model.observation_cov, len(step)))
        return R.diagonal(0, -2, -1).reshape(-1, len(step)).min(axis=0)

    # A variance that starts at zero is held there, and leaves no room for outliers.
    counts = jnp.where(variances(guess) > 0, counts, 0.0)

    def penalty(params: Params) -> Array:
        log_variances = jnp.log(jnp.maximum(variances(params), la.negligible(panel.dtype)))
        return -jnp.sum(counts * jnp.maximum(log_least - log_variances, 0) ** 2)

    return penalty


def _grid_step(y: Float[Array, " T"]) -> Array:
    """The least difference between two of a series' changes, or infinity unless some are equal."""
    y = y[jnp.argsort(~jnp.isfinite(y), stable=True)]
    sizes = jnp.sort(jnp.abs(jnp.diff(y, prepend=y[:1])))
    gaps, rounding = jnp.diff(sizes), la.rounding(y.dtype) / 4 * jnp.nanmax(abs(y))
    step = jnp.min(jnp.where(gaps > rounding, gaps, np.inf), initial=np.inf)
    return jnp.where(jnp.any(gaps <= rounding), step, np.inf)
