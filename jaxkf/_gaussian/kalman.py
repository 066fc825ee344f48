"""The two steps of the Kalman filter, in any form.

A mean is a matrix. Its last column is the mean itself. Any columns before that say how it depends
on the unknowns δ of a flat prior, which are estimated later; the same goes for an innovation.

The update takes the outputs one at a time (Durbin and Koopman, 2012, section 6.4). Nothing is then
inverted, and an output that is missing is simply passed over.
"""

from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._linalg import Matrix, Sparse
from .._running import Plan
from . import diffuse, zero_variance
from .diffuse import Basis, DiffuseGain
from .form import Form, Gain, Output
from .likelihood import Totals, totals_of
from .noise import Noise, ObservationNoise, joint_with_noise, whole_covariance

AnyNoise = TypeVar("AnyNoise", Noise, ObservationNoise)


class Belief(NamedTuple):
    """A mean, a covariance as some form holds it, and the basis of any diffuse part."""

    mean: Matrix
    cov: Any
    basis: Basis | None = None


class LinearMap(NamedTuple, Generic[AnyNoise]):
    """x -> matrix x + offset + noise.

    If `centred`, it is matrix (x - E x) + offset + noise instead, so that the offset is the mean
    of the result. That is how a nonlinear function is linearised.
    """

    matrix: Sparse
    offset: Matrix | None
    noise: AnyNoise
    centred: bool = False

    def mean_of(self: "LinearMap[Any]", mean: Matrix) -> Matrix:
        """The mean of the result, given that of x."""
        if self.centred:
            return la.like(self.offset, mean)[:, None]
        result = self.matrix @ mean
        return result if self.offset is None else result + _in_last_column(self.offset, mean)


Transition = LinearMap[Noise]
Observation = LinearMap[ObservationNoise]


class Data(NamedTuple):
    """What is observed at one step."""

    y: Matrix
    observed: Float[Array, " m"]  # One, or zero where y is missing.
    size: Float[Array, " m"]  # How large each output is, which says how large its rounding may be.
    diffuse_gain: DiffuseGain | None = None  # It is given if the belief does not carry the basis.


class CovarianceUpdate(NamedTuple):
    """The half of an update that does not depend on the values of y. It has a row per output."""

    cov: Any
    joint_cov: Any  # That of any correlated noise, followed by the states.
    basis: Basis | None
    outputs: Output
    gain: Gain
    diffuse_gain: DiffuseGain | None


class Update(NamedTuple):
    """What an update did. Each output has a row, which is given the outputs before it."""

    innovation: Matrix
    joint_mean: Matrix  # That of any correlated noise, followed by the states.
    covariances: CovarianceUpdate
    totals: Totals
    weights: Array | None = None  # A family may have divided each output's variance by a weight.

    @property
    def gain(self) -> Gain:
        return self.covariances.gain


def predict(form: Form[Any], plan: Plan, belief: Belief, transition: Transition) -> Belief:
    """The belief one step on: F m + c, and F P Fᵀ + Q."""
    F = transition.matrix
    return Belief(
        mean=transition.mean_of(belief.mean),
        cov=form.predict(belief.cov, F, transition.noise),
        basis=None if belief.basis is None else diffuse.predict(plan, belief.basis, F),
    )


def expected(form: Form[Any], belief: Belief, observation: Observation) -> tuple[Matrix, Matrix]:
    """The mean and the finite covariance of the outputs: H m + d, and H P Hᵀ + R."""
    cov = form.matrix(belief.cov, observation.matrix)
    cov = la.known_symmetric(cov + whole_covariance(observation.noise, cov))
    return observation.mean_of(belief.mean), cov


def update(
    form: Form[Any], plan: Plan, prior: Belief, observation: Observation, data: Data
) -> tuple[Belief, Update]:
    """The belief given one step's observations."""
    covariances = update_covariance(form, plan, prior, observation, data)
    return update_mean(form, plan, prior, observation, data, covariances)


def update_covariance(
    form: Form[Any], plan: Plan, prior: Belief, observation: Observation, data: Data
) -> CovarianceUpdate:
    """For each output in turn: S = h P hᵀ + r, K = P hᵀ / S, and P becomes P - K S Kᵀ."""
    P, basis, H, noise = prior.cov, prior.basis, observation.matrix, observation.noise

    # The exact diffuse filter has a gain of its own for an output that fixes a diffuse direction.
    # It follows from the basis, unless a fit has found it in advance. Mostly there is neither.
    diffuse_gain = data.diffuse_gain
    if basis is not None:
        basis, diffuse_gain = diffuse.update(plan, basis, H.like(basis), data.observed > 0)

    # Outputs whose noise is correlated cannot be taken one at a time, until it joins the state.
    # Going from x to (noise, x) and back again are linear maps, so `predict` does both.
    joint = joint_with_noise(H, noise, form.dtype)
    if joint:
        P, H = form.predict(P, *joint.add), joint.H
        if diffuse_gain:
            K = la.pad_zeros(diffuse_gain.K, before=H.shape[0], after=0, axis=1)
            diffuse_gain = diffuse_gain._replace(K=K)
    if diffuse_gain:  # Using that gain in place of the best one adds a column to a root.
        P = form.with_room(P, H.shape[0])

    # An innovation whose variance is below this is taken to have none.
    least_variance = zero_variance.least_variances(form, plan, P, H, noise.noise_free)
    outputs = Output(noise.variance, noise.sd, data.observed, least_variance)
    kind_of_matrix = form.variances(P)  # Its values are not used.

    def one_output(P: Any, h: Sparse, row: Any) -> tuple[Any, Gain]:
        output, is_noise_free, diffuse_gain = la.all_like(row, kind_of_matrix)
        P, gain = form.update(P, h, output)
        if is_noise_free is not None:
            P = zero_variance.cleared(form, plan, P, gain, is_noise_free)
        if diffuse_gain is not None:
            P, gain = diffuse.amended(form, P, gain, diffuse_gain)
        return P, gain

    rows = outputs, noise.noise_free, diffuse_gain
    P, gain = plan.over_outputs(one_output, P, H, rows, form.dtype)
    if not la.is_entries(prior.mean):  # K must be the same kind of matrix as the mean.
        gain = gain._replace(K=la.to_dense(gain.K, form.dtype))
    of_states = form.predict(P, *joint.remove) if joint else P
    return CovarianceUpdate(of_states, P, basis, outputs, gain, diffuse_gain)


def update_mean(
    form: Form[Any],
    plan: Plan,
    prior: Belief,
    observation: Observation,
    data: Data,
    covariances: CovarianceUpdate,
) -> tuple[Belief, Update]:
    """For each output in turn: the innovation is v = y - d - h m, and m becomes m + K v."""
    # A centred map acts on the change in the mean, which starts at zero.
    mean = la.zeros(prior.mean.shape, prior.mean) if observation.centred else prior.mean
    joint = joint_with_noise(observation.matrix, observation.noise, form.dtype)
    H, noise_rows = (joint.H, joint.H.shape[0]) if joint else (observation.matrix, 0)

    def one_output(mean: Matrix, h: Sparse, row: Any) -> tuple[Matrix, Matrix]:
        y, d, observed, K = la.all_like(row, mean)
        is_observed = la.greater(observed, 0.0)
        y = la.where(is_observed, y if d is None else y - d, 0.0)
        v = la.where(is_observed, _in_last_column(y, mean) - h @ mean, 0.0)
        return mean + la.outer(K, v), v

    gain = covariances.gain
    rows = data.y, observation.offset, data.observed, gain.K
    joint_mean, v = plan.over_outputs(
        one_output, la.pad_zeros(mean, before=noise_rows, after=0), H, rows, form.dtype
    )
    mean = joint_mean[noise_rows:]  # Any correlated noise leaves the state again.

    posterior_mean = prior.mean + mean if observation.centred else mean
    sums = totals_of(form, covariances.outputs, gain, covariances.diffuse_gain, v[:, -1], data.size)
    totals = la.all_like(sums, form.variances(covariances.cov))
    done = Update(v, joint_mean, covariances, totals)
    return Belief(posterior_mean, covariances.cov, covariances.basis), done


def _in_last_column(x: Matrix, mean: Matrix) -> Matrix:
    """A number or a vector as the last of as many columns as a mean has; the others are zero."""
    x = np.asarray(la.like(x, mean), object) if la.is_entries(mean) else la.like(x, mean)
    last = np.arange(mean.shape[1]) == mean.shape[1] - 1
    return la.where(last[(None,) * x.ndim], x[..., None], 0.0)
