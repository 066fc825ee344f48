"""Outputs without noise, which bring variances to exactly zero in theory and nearly so in practice.

What rounding leaves of such a variance must not be divided by, or kept as if it were uncertainty.
"""

from .. import _linalg as la
from .._linalg import Matrix, Sparse
from .._running import Plan
from .form import Cov, Form, Gain


def least_variances(
    form: Form[Cov], plan: Plan, P: Cov, H: Sparse, noise_free: Matrix | None
) -> Matrix:
    """For each output, the variance h P hᵀ + r below which it is taken to have none."""
    variances = la.stop_gradient(form.variances(P))
    zeros = la.zeros(H.shape[:1], variances)
    if noise_free is None:
        return zeros + la.negligible(form.dtype)

    def uncancelled() -> Matrix:
        """What each output's variance would be if none of its terms cancelled."""
        return plan.for_each_output(H.squared(), la.stop_gradient(form.variances(P)), form.dtype)

    terms = plan.amended_if(la.greater(noise_free, 0.0), uncancelled, zeros)
    return la.like(noise_free, terms) * terms * form.rounding + la.negligible(form.dtype)


def cleared(form: Form[Cov], plan: Plan, P: Cov, gain: Gain, noise_free: Matrix) -> Cov:
    """P after an update, with exact zeros for any states that an output without noise has fixed."""
    removed = gain.K * (noise_free * gain.S) * gain.K  # The diagonal of K S Kᵀ.
    return plan.amended_if(
        la.greater(noise_free, 0.0), lambda: form.without_rounding(P, removed), P
    )
