"""Laplace's approximation, for a linear model whose family is a `Density`.

Around any signal, each log density is to second order that of a Gaussian observation, its
*stand-in*. Smoothing the stand-ins is one step of Newton's method towards the posterior's mode, and
at the mode their model is the approximation (Durbin and Koopman, 2012, chapter 10). Every pass here
is that of a linear Gaussian model, so a flat start is exact. With fixed weights it is a GLM's fit.

    stand_ins   their system, and one pass of the smoother over it
    search      the steps towards the mode
    implicit    derivatives of the mode and of the likelihood
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ... import _linalg as la
from ..._status import Status, first_status
from ..passes import tasks
from ..system import System
from .implicit import likelihood, mode_of
from .search import search
from .stand_ins import GaussianLikelihood, Steps, density_of, observed_by, stand_in_at

__all__ = ["GaussianLikelihood", "mode_of", "run", "stand_in_at"]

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
    if task is tasks.filter:  # It matches moments step by step, which cannot see these faults.
        summary, found = run_task(system, y)
        fault: Status | None
        fault = first_status((jnp.any(observed_by(system, y).impossible), Status.INVALID_DATA))
        if not (system.initial.is_finite and density_of(system).is_log_concave):
            fault = search(gaussian, *jax.lax.stop_gradient((system, y))).summary.fault
        return summary._replace(fault=fault), found

    mode = mode_of(gaussian, system, y)
    summary, marginals, *rest = run_task(*stand_in_at(mode, system, y, task is tasks.smooth), *more)
    summary = mode.summary._replace(unidentified=summary.unidentified, imprecise=summary.imprecise)
    if task is tasks.forecast:  # A count whose signal has run away is sure to be at its limit.
        away = marginals.cov.diagonal(0, -2, -1) > _BOUNDLESS_VARIANCE[y.dtype]
        away &= jnp.any(mode.at_infinity, axis=0, keepdims=True)
        marginals = marginals._replace(
            cov=la.where(away[:, :, None] | away[:, None, :], 0.0, marginals.cov)
        )
    return summary, marginals, *rest
