"""Laplace's approximation, for a linear model whose family is a `Density`.

Around any signal, each log density is to second order that of a Gaussian observation, its
*stand-in*. Smoothing the stand-ins is one step of Newton's method towards the posterior's mode, and
at the mode their model is the approximation (Durbin and Koopman, 2012, chapter 10). Every pass here
is that of a linear Gaussian model, so a flat start is exact. With fixed weights it is a GLM's fit.

    stand_ins   their system, and one pass of the smoother over it
    search      the steps towards the mode
    implicit    derivatives of the mode and of the likelihood
    means       stand-ins for the posterior's mean, in place of its mode
    refilter    the check on the filter, which goes by another approximation
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ... import _linalg as la
from ..passes import tasks
from ..system import System
from .implicit import likelihood, mode_of
from .means import about_the_mean, averaged
from .refilter import checked_filter
from .stand_ins import GaussianLikelihood, Steps, about_the_mode

__all__ = ["GaussianLikelihood", "run", "stand_in"]

# A signal that runs away to infinity ends with a variance far above this.
_BOUNDLESS_VARIANCE = {np.dtype(np.float32): 1e2, np.dtype(np.float64): 1e6}


def run(
    gaussian: GaussianLikelihood,
    task: Any,
    run_task: Callable[..., Any],
    system: System,
    y: Steps,
    *more: Any,
) -> Any:
    """The result of one of the `tasks`, which `run_task` runs on any other system."""
    if task is tasks.likelihood:
        return likelihood(gaussian, system, y)
    if task is tasks.filter:
        return checked_filter(gaussian, run_task, system, y)

    mode = mode_of(gaussian, system, y)
    if task is tasks.smooth:
        stand_ins = about_the_mode(mode, system, y)
    else:
        stand_ins = about_the_mean(averaged(gaussian, mode, system, y), system, y, for_outputs=True)
    summary, marginals, *rest = run_task(*stand_ins, *more)
    imprecise = summary.imprecise | mode.summary.imprecise
    summary = mode.summary._replace(unidentified=summary.unidentified, imprecise=imprecise)
    if task is tasks.forecast:  # A count whose signal has run away is sure to be at its limit.
        away = marginals.cov.diagonal(0, -2, -1) > _BOUNDLESS_VARIANCE[y.dtype]
        away &= jnp.any(mode.at_infinity, axis=0, keepdims=True)
        marginals = marginals._replace(
            cov=la.where(away[:, :, None] | away[:, None, :], 0.0, marginals.cov)
        )
    return summary, marginals, *rest


def stand_in(gaussian: GaussianLikelihood, system: System, y: Steps) -> tuple[System, Steps, Array]:
    """The Gaussian system and observations whose states are like the true ones, and if they are."""
    mode = mode_of(gaussian, system, y)
    holds = jnp.isfinite(mode.summary.log_likelihood)
    return *about_the_mean(averaged(gaussian, mode, system, y), system, y), holds
