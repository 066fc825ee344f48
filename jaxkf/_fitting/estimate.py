"""From a problem to its estimates: survey, climb, and judge."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .._gaussian import valid_or_nan
from .._optimiser import maximize
from .._optimiser.curvature import uncertainty
from .._optimiser.implicit import without_derivatives
from .._precision import IMPRECISE_FIT, rounding_share
from .._pytree import changed
from .._statespace.summary import Terms
from .._status import Status, first_status
from .forecasting import alternatives, tabulated
from .problem import Options, Panel, Problem
from .result import Fit, criteria
from .survey import Survey

# A climb that fails is put down to an output of which the others leave less than this share.
_NEARLY_DEPENDENT = 0.01


def estimate(
    evaluate: Callable[[Any], Terms],
    known_start: Callable[[Any], Terms | None],
    problem: Problem,
    surveyed: Survey,
    panel: Panel,
    options: Options,
) -> Fit:
    """Climb from the starts of a survey of a problem, which was made for the user's `panel`."""
    space, obstacle = surveyed.space, _obstacle(surveyed, jax.lax.stop_gradient(panel))

    def objective(point: Array) -> tuple[Array, Terms]:
        params = space.decode(point)
        terms = evaluate(params)
        return terms.log_likelihood + options.prior(problem, params), terms

    found = maximize(
        objective,
        surveyed.starts,
        optimizer=options.optimizer,
        max_steps=options.max_steps,
        skip=~obstacle.ok,
        curvature=True,
        held=space.held,
        width=problem.width,
        zoom=space.zoom,
        has_aux=True,
    )

    # A series that could not be fitted keeps the best parameters that the survey saw.
    climbed, terms = jnp.isfinite(found.value), found.aux
    fallback, dependent = surveyed.params, jnp.asarray(False)
    if panel.shape[-1] > 1:
        own_share = _least_own_share(jax.lax.stop_gradient(panel))
        failed = ~(found.status.ok & terms.status.ok & jnp.all(jnp.isfinite(found.curvature)))
        is_unbounded = problem.homogeneous & (own_share < 100 * jnp.finfo(panel.dtype).eps)
        dependent = obstacle.ok & (own_share < _NEARLY_DEPENDENT) & (failed | is_unbounded)
        if not problem.search:  # The guess is then an estimate, and better than a failed climb.
            climbed &= ~dependent
            guess = jax.lax.stop_gradient(problem.space.start)
            fallback = jax.tree.map(lambda a, b: jnp.where(dependent, a, b), guess, fallback)
    point = jnp.where(climbed, found.params, 1.0)
    params = jax.tree.map(lambda a, b: jnp.where(climbed, a, b), space.decode(point), fallback)

    peak = jax.lax.stop_gradient(point), found.slope, found.curvature
    errors = uncertainty(lambda x: problem.reported(space.decode(x)), *peak)
    error = typical_error(terms.log_likelihood, terms.ordinary)
    status = first_status(
        (~obstacle.ok, obstacle),
        (is_rounded(panel, error, problem.noise_is_added), Status.IMPRECISE),
        (dependent, Status.DEPENDENT_OUTPUTS),
        (terms.status == Status.UNBOUNDED, Status.UNBOUNDED),
        (~found.status.ok, found.status),
        (~terms.status.ok, terms.status),
        (~jnp.all(jnp.isfinite(found.curvature)), Status.NOT_CONVERGED),
        (errors.plateau, Status.PLATEAU),
        (errors.ridge, Status.RIDGE),
    )

    value = jnp.where(climbed, found.value - options.prior(problem, params), 0.0)
    value = valid_or_nan(value, climbed)
    if problem.left_out is not None:
        value += without_derivatives(problem.left_out, params)(jax.lax.stop_gradient(params))
    unknowns, observations = space.freedom + terms.diffuse, terms.ordinary + terms.diffuse
    # The diffuse likelihood depends on the diffuse states' units, so the criteria use another.
    fitted = value
    known = without_derivatives(known_start, params)(jax.lax.stop_gradient(params))
    if known is not None:
        squares = terms.mean_square * terms.ordinary
        profile = known.log_likelihood * (observations / known.ordinary) - squares / 2
        fitted = value + jnp.where(terms.diffuse > 0, profile - terms.log_likelihood, 0.0)

    # Where only a limit fits the data, as for counts that are all zero, nothing has failed: the
    # likelihood there is known, and it says nothing of the parameters.
    at_limit = obstacle == Status.UNBOUNDED
    value, fitted = (jnp.where(at_limit, surveyed.terms.log_likelihood, x) for x in (value, fitted))
    no_error = jnp.where(at_limit, jnp.inf, jnp.full_like(value, jnp.nan))
    no_cov = jnp.where(at_limit & ~jnp.eye(len(errors.cov), dtype=bool), 0.0, no_error)
    params = problem.reported(params)
    std_errors = jax.tree.map(lambda x: jnp.where(climbed, x, no_error), errors.std_errors)
    others = alternatives(problem.space.constraints, params, std_errors, errors.cov)
    aic, bic = criteria(fitted, unknowns, observations)
    fit = Fit(params, None, value, std_errors, aic, bic, status, found.steps, _alternatives=others)
    models = problem.build and tabulated(problem.build, others)
    return changed(fit, params_cov=jnp.where(climbed, errors.cov, no_cov), _models=models)


def typical_error(log_likelihood: Array, observations: Array) -> Array:
    """The geometric mean of the errors in predicting the observations."""
    return jnp.exp(-log_likelihood / observations - math.log(2 * math.pi * math.e) / 2)


def is_rounded(panel: Panel, error: Array, noise_is_added: bool = True) -> Any:
    """Whether float32 is too coarse for a fit to these data, given its `typical_error`."""
    # The errors of several outputs have no common unit, so there they only bound the changes.
    noise = error if panel.shape[-1] == 1 else 0.0
    return rounding_share(panel, noise, error if noise_is_added else np.inf) > IMPRECISE_FIT


@la.full_precision
def _least_own_share(panel: Panel) -> Array:
    """The least share of an output's changes, in size, that the later outputs do not explain."""
    changes = jnp.diff(panel, axis=1, prepend=panel[:, :1] * np.nan).reshape(-1, panel.shape[-1])
    whole = jnp.all(jnp.isfinite(changes), axis=1, keepdims=True)
    changes = jnp.where(whole, changes, 0.0).T
    sizes = jnp.sqrt(jnp.sum(changes**2, axis=1, keepdims=True))
    own = la.diagonal(la.triangularize(changes / sizes, len(changes))[0])
    can_tell = (jnp.sum(whole) > 2 * len(changes)) & jnp.all(sizes > 0)
    return jnp.where(can_tell, jnp.min(abs(own)), 1.0)


def _obstacle(surveyed: Survey, panel: Panel) -> Status:
    """Why there is no maximum to look for, if there is none."""
    terms, eps = surveyed.terms, jnp.finfo(panel.dtype).eps
    observed = ~jnp.isnan(panel)
    high = jnp.max(jnp.where(observed, panel, -jnp.inf), axis=1)
    low = jnp.min(jnp.where(observed, panel, jnp.inf), axis=1)
    # The least of the outputs' sizes is held against the errors in predicting them.
    size = jnp.min(jnp.max(jnp.maximum(jnp.maximum(high, -low), 0), axis=0))
    error = typical_error(terms.log_likelihood, terms.ordinary)
    no_error = jnp.where(jnp.all(high <= low), 1e-3 * size, 4 * eps * size)
    exact = (terms.mean_square == 0) | (error < no_error)
    too_short = terms.ordinary < surveyed.space.freedom
    return first_status(
        (jnp.any(jnp.isinf(panel)) | (terms.status == Status.INVALID_DATA), Status.INVALID_DATA),
        (~jnp.any(observed), Status.NO_DATA),
        (terms.status == Status.INVALID_MODEL, Status.INVALID_MODEL),
        (terms.status == Status.IMPOSSIBLE, Status.IMPOSSIBLE),
        (terms.status == Status.NOT_FINITE, Status.NOT_FINITE),
        (terms.status == Status.NOT_LOG_CONCAVE, Status.NOT_LOG_CONCAVE),
        (too_short & (terms.status == Status.UNBOUNDED), Status.UNBOUNDED),
        (too_short, Status.TOO_SHORT),
        (exact & any(surveyed.space.noise), Status.CONSTANT),
    )
