"""Fit one series, or one set of parameters to a panel of series."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PRNGKeyArray

from .. import _running as running
from .._components.sums import Components
from .._inputs import Numbers, as_array, as_count, check_finite, float_type, is_traced, require
from .._optimiser.climb import ascend
from .._optimiser.implicit import without_derivatives
from .._precision import needs_float64, widening
from .._pytree import record, static
from .._statespace.model import Model
from .._statespace.summary import Terms
from .._status import Status, first_status
from .built import built_job, replacing
from .estimate import estimate, survey
from .large import fit_large, shown
from .problem import Job, Models, Options, Panel, as_panel
from .result import Fit
from .structural import chosen_for, structural_job, without_parameters

# The starts are chosen on this many series at most.
_SURVEYED = 64
# If any series has one of these, so has the panel. The first that applies is reported.
_FAULTS = (
    Status.INVALID_DATA,
    Status.INVALID_MODEL,
    Status.NOT_FINITE,
    Status.IMPOSSIBLE,
    Status.NOT_LOG_CONCAVE,
    Status.NOT_CONVERGED,
    Status.IMPRECISE,
)

Series = tuple[Panel, Any]
"""A panel, and any inputs of its series."""


@widening
def fit(
    model: Any,
    y: Numbers,
    *,
    params: Any = None,
    log_prior: Callable[[Any], Array] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    form: str | None = None,
) -> Fit:
    """Learn the parameters θ of a state-space model that maximise log p(y | θ) + log p(θ).

    It finds the size of the noise from the data, looks at the likelihood in a few dozen places,
    and climbs from the best few that lie well apart. A linear model with hundreds of parameters is
    climbed from its one start instead, by accelerated EM. It is pure, so it works under `jax.jit`,
    `jax.vmap` and `batch`. The result is differentiable in y and in whatever the model closes
    over, by implicit differentiation at the maximum.

    Args:
        model: one of three things.

            - A sum of `jaxkf.components`. `params` may give starts or constraints for some of
              its parameters.
            - A `LinearModel` or `NonlinearModel`, to learn its two covariances. Each keeps its
              rank (a multiple of the identity, a diagonal or a full matrix), and a variance of
              zero stays zero. With a family, its dispersion or shape takes the place of R.
              To learn other parts instead, the prior too, give their starts in `params`.
            - A function from `params` to a model.
        y: the observations, (T,) or (T, m). NaN means missing.
        params: any pytree of starts. A plain number or array is free; `positive`, `bounded`,
            `stationary`, `covariance` and `probabilities` constrain one. Of a module of Equinox,
            the floating arrays are learned and the rest is kept.
        log_prior: log p(θ) as a function of `params`, in their own units; by default flat.
        optimizer: any optax optimiser, for the unconstrained coordinates; by default BFGS.
        max_steps: the limit for each climb: 500; 3,000 for EM; 5,000 with an `optimizer`.
        form: that of the filter. By default "factored", but "covariance" for the sums of
            components that are safe in it.

    >>> fit = jaxkf.fit(jaxkf.components.level(), [1.0, 3.0, 5.0, 8.0, 9.0])  # a pure random walk
    >>> print(f"{fit.params['level_var']:.2f} {fit.params['observation_var']:.2f} {fit.ok}")
    4.50 0.00 True
    """
    if isinstance(model, Components) and model._observed and not (model.names or params):
        panel = as_panel(y, False, float_type(y, model._features), model._outputs or 1)
        return without_parameters(model, panel[0])
    job = job_of(model, params, y, form, many=False)
    options = Options.of(job, log_prior, optimizer, max_steps)
    with shown(progress=None) as report:
        found = fit_large(job, options, report) if form is None else None
    return job.with_model(found or _fit(options, job.models, job.panel, job.length))


@functools.partial(widening, needs=functools.partial(needs_float64, time_axis=1))
def fit_shared(
    model: Any,
    Y: Numbers,
    *,
    params: Any = None,
    inputs: Any = None,
    log_prior: Callable[[Any], Array] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    form: str | None = None,
    batch_size: int | None = None,
    key: PRNGKeyArray | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Learn one θ for many series, each with states of its own: maximise Σᵢ log p(Yᵢ | θ).

    The other arguments, and the result, are those of `fit`.

    Args:
        Y: the series, (N, T) or (N, T, m), padded with NaN. An empty one counts for nothing.
        inputs: each series' own, as an array or a pytree of arrays with a first axis of series.
            They take the place of the model's `inputs`, and a function is called as
            ``model(params, inputs_of_a_series)``. The result's `model` has the first series'.
        batch_size: take steps on random minibatches of this many series, with `optimizer` (by
            default Adam) for `max_steps` (by default one pass over Y, but 100 to 1,000). A few
            exact steps over all of Y, a minibatch at a time, then finish the climb.
        key: for drawing the minibatches, if there are any.
        devices: those to spread the series over, summing their gradients. By default all of
            `jax.devices()`, except under `jax.jit` or another transformation, where the caller's
            program decides. Under `jax.distributed`, every process passes the whole of Y and
            receives the whole result.
        progress: whether to show the steps and the log-likelihood so far; by default on a terminal,
            once the fit is slow. A fit of few parameters is one program, and shows only its end.

    >>> walks = np.random.default_rng(0).normal(0.0, 2.0, (100, 30)).cumsum(axis=1)
    >>> fit = jaxkf.fit_shared(jaxkf.components.level(), walks)
    >>> print(f"{fit.params['level_var']:.0f}")
    4
    """
    job = job_of(model, params, Y, form, many=True, inputs=_checked_inputs(inputs, Y))
    if batch_size is not None:
        batch_size = min(as_count("batch_size", batch_size, least=1), len(job.panel))
        require(key is not None, "batch_size needs a key, such as key=jax.random.key(0)")
    options = Options.of(job, log_prior, optimizer, max_steps)

    eager = running.is_direct(job.models, job.panel, options, key)
    may_be_large = form is None and batch_size is None and (devices is None or len(devices) == 1)
    if devices is None:
        devices = jax.devices() if eager else jax.devices()[:1]
    require(
        len(devices) > 0 and all(isinstance(device, jax.Device) for device in devices),
        "devices must be one or more of jax.devices()",
    )
    placement = _Placement(tuple(devices), batch_size and -(-batch_size // len(devices)))
    with shown(progress if eager else False) as report:
        found = fit_large(job, options, report) if may_be_large else None
        found = found or _on_devices(placement, options, job, key if batch_size else None, eager)
        if eager:
            report(int(found.steps), float(found.log_likelihood))
    return job.with_model(found)


def job_of(
    model: Any, params: Any, y: Any, form: str | None, *, many: bool, inputs: Any = None
) -> Job:
    """The job that `fit` was given; or with `many` series, `fit_shared`."""
    if isinstance(model, Components):
        require(inputs is None, "components take no inputs; pass a model, or a function to one")
        chosen = chosen_for(model, params)
        panel = as_panel(y, many, float_type(y, model._features), model._outputs or 1)
        return structural_job(model, chosen, panel, form)
    if isinstance(model, Model):
        return built_job(*replacing(model, params), y, many, form, inputs)
    require(
        callable(model),
        "model must be a sum of jaxkf.components, a model, or a function from params to a "
        f"model; got {type(model).__name__}",
    )
    require(
        getattr(model, "__module__", None) != "jaxkf.components",
        "model is a function of jaxkf.components; call it, as in components.level()",
    )
    return built_job(model, params, y, many, form, inputs)


def _effort(options: Options, models: Models, panel: Panel, length: Any) -> running.Effort:
    _, steps, outputs = panel.shape
    return running.effort_for("fit", steps, outputs, models.states, passes=25 * models.size)


@running.jit(effort=_effort)
@running.automatically_sharded
def _fit(options: Options, models: Models, panel: Panel, length: Any) -> Fit:
    problem = models.problem(panel, length)
    y = problem.panel[0]
    evaluate = problem.terms_for_series(y)
    known_start = functools.partial(problem.terms_of_known_start, y=y, inputs=None)
    surveyed = survey(evaluate, problem, options.prior)
    return estimate(evaluate, known_start, problem, surveyed, panel, options)


def _checked_inputs(inputs: Any, Y: Numbers) -> Any:
    """The inputs as arrays. Like Y, they may be padded with NaN after a series has ended."""
    if inputs is None:
        return None
    Y = as_array("Y", Y, float_type(Y))

    def checked(x: Any) -> Any:
        x = x if is_traced(x) else np.asarray(x)
        require(
            x.shape[:1] == Y.shape[:1] and x.dtype.kind in "biuf",
            f"inputs must be numbers with a first axis of {len(Y)} series, as Y has; got shape "
            f"{x.shape}. Inputs that all the series share belong in the model",
        )
        if x.dtype.kind != "f":
            return x
        xp: Any = jnp if is_traced(x, Y) else np
        if x.ndim > 1 and Y.ndim > 1 and x.shape[1] in (Y.shape[1], Y.shape[1] - 1):
            # Entry t carries step t to t + 1, so that of the last observation may be missing too.
            seen = ~xp.isnan(Y).reshape(*Y.shape[:2], -1).all(axis=2)
            has_ended = xp.cumsum(seen, axis=1) == xp.sum(seen, axis=1, keepdims=True)
            has_ended = has_ended[(slice(None), slice(x.shape[1]), *[None] * (x.ndim - 2))]
            x = xp.where(has_ended & xp.isnan(x), 0, x)
        check_finite("inputs", x)
        return x.astype(Y.dtype)

    return jax.tree.map(checked, inputs, is_leaf=lambda x: isinstance(x, list))


def _on_devices(placement: "_Placement", options: Options, job: Job, key: Any, eager: bool) -> Fit:
    """The general fit."""
    # Empty series are added, so that every device gets whole chunks.
    more = -len(job.panel) % (len(placement.devices) * (placement.chunk or 1))
    panel = running.padded(job.panel, len(job.panel) + more)
    if not eager:
        return _fit_shared(placement, options, job.models, panel, job.length, key)
    with running.without_mesh():  # The series have a mesh of their own.
        spread = placement.placed("series")
        panel = jax.make_array_from_callback(panel.shape, spread, panel.__getitem__)
        found = _fit_shared(placement, options, job.models, panel, job.length, key)
    return jax.tree.map(lambda x: jnp.asarray(np.asarray(x.addressable_data(0))), found)


@record
class _Placement:
    """The devices, and how many series each takes at a time if not all of its share."""

    devices: tuple[Any, ...] = static()
    chunk: int | None = static()

    def placed(self, *axes: str) -> NamedSharding:
        return NamedSharding(Mesh(np.array(self.devices), ("series",)), PartitionSpec(*axes))

    def total(self, terms: Callable[..., Any], series: Series, params: Any) -> Any:
        """The terms of some series. Each device filters its own, and only sums are shared."""

        def local(params: Any, series: Series) -> Terms:
            each = jax.vmap(lambda one: terms(params, *one))
            return running.in_chunks(each, series, self.chunk)

        if len(self.devices) == 1:
            return _summed(local(params, series))
        spread = self.placed("series")
        specs: Any = {"in_specs": (PartitionSpec(), spread.spec), "out_specs": spread.spec}
        sharded = jax.shard_map(local, mesh=spread.mesh, check_vma=False, **specs)
        return _summed(sharded(params, series))


def _summed(each: Terms | None) -> Terms | None:
    if each is None:
        return None
    count, code = jnp.sum(each.ordinary), each.status
    squares = jnp.sum(jnp.where(each.ordinary > 0, each.mean_square * each.ordinary, 0.0))
    status = first_status(
        *((jnp.any(code == fault), fault) for fault in _FAULTS),
        (~jnp.any(code.ok) & jnp.any(code == Status.UNBOUNDED), Status.UNBOUNDED),
        (~jnp.any(code.ok), Status.UNIDENTIFIED),
    )
    value, diffuse = jnp.sum(each.log_likelihood), jnp.sum(each.diffuse)
    return Terms(value, squares / count, count, diffuse, status)


@running.jit
@running.automatically_sharded
def _fit_shared(
    placement: _Placement, options: Options, models: Models, panel: Panel, length: Any, key: Any
) -> Fit:
    problem = models.problem(panel, length)
    inputs = jax.tree.map(lambda x: running.padded(x, len(panel), fill=None), problem.inputs)
    series = problem.panel, inputs
    evaluate = functools.partial(placement.total, problem.terms, series)

    sample = _sample(jax.lax.stop_gradient(series))
    alone = _Placement(placement.devices[:1], None)
    surveyed = survey(functools.partial(alone.total, problem.terms, sample), problem, options.prior)
    if len(panel) > _SURVEYED:
        terms_of_all = without_derivatives(evaluate, surveyed.params)(surveyed.params)
        surveyed = surveyed._replace(terms=terms_of_all)

    if placement.chunk is not None:
        size = placement.chunk * len(placement.devices)

        def on_minibatch(point: Array, key: PRNGKeyArray) -> Array:
            rows = jax.random.randint(key, (size,), 0, len(panel), jnp.int32)
            params = surveyed.space.decode(point)
            value = placement.total(problem.terms, _rows(series, rows), params).log_likelihood
            return value + options.prior(problem, params) * (size / len(panel))

        steps = options.max_steps or int(np.clip(len(panel) // size, 100, 1000))
        objective = without_derivatives(on_minibatch, surveyed.starts[0], key)
        start = ascend(objective, surveyed.starts[0], key, steps, options.optimizer)
        surveyed = surveyed._replace(starts=start[None])
        options = Options(options.log_prior, optimizer=None, max_steps=None)  # BFGS finishes.

    known_start = functools.partial(placement.total, problem.terms_of_known_start, series)
    found = estimate(evaluate, known_start, problem, surveyed, panel, options)
    is_spread = len(placement.devices) > 1
    return jax.lax.with_sharding_constraint(found, placement.placed()) if is_spread else found


def _rows(series: Series, rows: Array) -> Series:
    return jax.tree.map(lambda x: jnp.asarray(x)[rows], series)


def _sample(series: Series) -> Series:
    """A few series from all over the panel, preferring those that vary."""
    if len(panel := series[0]) <= _SURVEYED:
        return series
    varies = jnp.any(jnp.nanmax(panel, axis=1) > jnp.nanmin(panel, axis=1), axis=1)
    ranks = jnp.cumsum(varies, dtype=jnp.int32)
    wanted = jnp.arange(_SURVEYED, dtype=jnp.int32) * jnp.maximum(ranks[-1] // _SURVEYED, 1)
    rows = jnp.searchsorted(ranks, wanted % jnp.maximum(ranks[-1], 1) + 1)
    return _rows(series, rows % len(panel))
