"""The forms that ``form=`` can name, and how each is set up for a pass."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._gaussian.covariance import Covariance
from .._gaussian.differentiable import Differentiable
from .._gaussian.factored import Factored
from .._gaussian.form import Form
from .._gaussian.noise import is_diagonal, noisy_entries
from .._running import Plan
from .system import System


class FormKind(NamedTuple):
    """A row of `FORMS`.

    Attributes:
        make: the form for a plan and a system. If its last argument is true, JAX must be able to
            differentiate the result.
        has_root: whether it holds a root of P, which gains columns with noise.
    """

    make: Callable[[Plan, System, bool], Form[Any]]
    has_root: bool


def _covariance(plan: Plan, system: System, differentiable: bool) -> Form[Any]:
    return Covariance(system.initial.cov.dtype)


def _factored(plan: Plan, system: System, differentiable: bool) -> Form[Any]:
    dtype, width = system.initial.cov.dtype, plan.root_width(system.states, root_growth(system))
    factored = Factored(dtype, plan.triangularize, width)
    return Differentiable(factored, Covariance(dtype)) if differentiable else factored


FORMS = {
    "factored": FormKind(_factored, has_root=True),
    "covariance": FormKind(_covariance, has_root=False),
}


def root_growth(system: System) -> int:
    """The columns that each step adds to a root."""
    Q, R = system.transition.cov_pattern, system.observation.cov_pattern
    from_correlated_noise = 0 if is_diagonal(R) else len(noisy_entries(R))
    from_diffuse_gains = 0 if system.diffuse_gains is None else system.outputs
    return len(noisy_entries(Q)) + from_correlated_noise + from_diffuse_gains
