"""Fit one series."""

import functools
from collections.abc import Callable
from typing import Any

import optax
from jaxtyping import Array

from .. import _running as running
from .._components.sums import Components
from .._inputs import Numbers, as_array, check_observations, float_type, require, shape_error
from .._linalg import DType
from .._precision import widening
from .._statespace.model import Model
from .built import built_job, replacing
from .estimate import estimate
from .large import fit_large, shown
from .problem import Job, Models, Options, Panel
from .result import Fit
from .structural import chosen_for, structural_job, without_parameters
from .survey import survey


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
        panel = _as_panel(y, False, float_type(y, model._features), model._outputs or 1)
        return without_parameters(model, panel[0])
    job = job_of(model, params, y, form, many=False)
    options = Options.of(job, log_prior, optimizer, max_steps)
    with shown(progress=None) as report:
        found = fit_large(job, options, report) if form is None else None
    return job.with_model(found or _fit(options, job.models, job.panel, job.length))


def _as_panel(y: Numbers, many: bool, dtype: DType, outputs: int) -> Panel:
    """One series, or `many`, checked for a precision and a number of outputs."""
    name, axes = ("Y", ("N", "T")) if many else ("y", ("T",))
    series, rank = as_array(name, y, dtype), len(axes)
    if series.size and series.shape[rank:] != (outputs,) and (series.ndim, outputs) != (rank, 1):
        error = shape_error(name, series.shape, *[axes] * (outputs == 1), (*axes, outputs))
        cure = "" if many else ". For many series use jaxkf.batch or jaxkf.fit_shared"
        raise ValueError(f"{error}{cure}")
    check_observations(name, series)
    return series.reshape(len(series) if many else 1, -1, outputs)


def job_of(
    model: Any, params: Any, y: Any, form: str | None, *, many: bool, inputs: Any = None
) -> Job:
    """The job that `fit` was given; or with `many` series, `fit_shared`."""
    as_panel = functools.partial(_as_panel, y, many)
    if isinstance(model, Components):
        require(inputs is None, "components take no inputs; pass a model, or a function to one")
        chosen = chosen_for(model, params)
        panel = as_panel(float_type(y, model._features), model._outputs or 1)
        return structural_job(model, chosen, panel, form)
    if isinstance(model, Model):
        return built_job(*replacing(model, params), y, as_panel, form, inputs)
    require(
        callable(model),
        "model must be a sum of jaxkf.components, a model, or a function from params to a "
        f"model; got {type(model).__name__}",
    )
    require(
        getattr(model, "__module__", None) != "jaxkf.components",
        "model is a function of jaxkf.components; call it, as in components.level()",
    )
    return built_job(model, params, y, as_panel, form, inputs)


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
