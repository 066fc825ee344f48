"""The two steps of the Kalman filter, in any form.

A mean is a matrix. Its last column is the mean itself. Any columns before that say how it depends
on unknowns that are estimated later, such as the δ of a flat prior or the weights of a regression.
The same goes for an innovation. All the columns share one covariance, and so one set of gains.

The update takes the outputs one at a time (Durbin and Koopman, 2012, section 6.4). Nothing is then
inverted, and an output that is missing is simply passed over.
"""

from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._linalg import Sparse
from .._running import only_if
from . import diffuse
from .diffuse import Basis, DiffuseGain
from .form import Cov, Form, Gain, Mean, Output, Square
from .likelihood import Totals, totals_of
from .noise import Noise, ObservationNoise, joint_with_noise

AnyNoise = TypeVar("AnyNoise", Noise, ObservationNoise)


class Belief(NamedTuple):
    """A mean, a covariance as some form holds it, and the basis of any diffuse part."""

    mean: Mean
    cov: Any
    basis: Basis | None = None


class LinearMap(NamedTuple, Generic[AnyNoise]):
    """x -> matrix x + offset + noise.

    If `centred`, it is matrix (x - E x) + offset + noise instead, so that the offset is the mean
    of the result. That is how a nonlinear function is linearised.
    """

    matrix: Sparse
    offset: Any  # A vector, a matrix with the columns of a mean, or None for zero.
    noise: AnyNoise
    centred: bool = False

    def mean_of(self: "LinearMap[Any]", mean: Mean) -> Mean:
        """The mean of the result, given that of x."""
        if self.centred:
            return self.offset[:, None]
        result = self.matrix @ mean
        if self.offset is None:
            return result
        return result + (
            self.offset if self.offset.ndim == 2 else _in_last_column(self.offset, mean)
        )


Transition = LinearMap[Noise]
Observation = LinearMap[ObservationNoise]


class Data(NamedTuple):
    """What is observed at one step."""

    y: Float[Array, " m"]
    observed: Bool[Array, " m"]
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

    innovation: Float[Array, "m columns"]
    joint_mean: Mean  # That of any correlated noise, followed by the states.
    covariances: CovarianceUpdate
    totals: Totals
    weights: Array | None = None  # A family may have divided each output's variance by a weight.
    stand_in: tuple[Array, ObservationNoise] | None = None  # Or it took this y and noise instead.

    @property
    def gain(self) -> Gain:
        return self.covariances.gain


def predict(form: Form[Any], belief: Belief, transition: Transition) -> Belief:
    """The belief one step on: F m + c, and F P Fᵀ + Q."""
    F = transition.matrix
    return Belief(
        mean=transition.mean_of(belief.mean),
        cov=form.predict(belief.cov, F, transition.noise),
        basis=None if belief.basis is None else diffuse.predict(belief.basis, F),
    )


def expected(form: Form[Any], belief: Belief, observation: Observation) -> tuple[Mean, Square]:
    """The mean and the finite covariance of the outputs: H m + d, and H P Hᵀ + R."""
    cov = form.matrix(belief.cov, observation.matrix) + observation.noise.cov()
    return observation.mean_of(belief.mean), cov


def update(
    form: Form[Any], prior: Belief, observation: Observation, data: Data
) -> tuple[Belief, Update]:
    """The belief given one step's observations."""
    covariances = update_covariance(form, prior, observation, data)
    return update_mean(form, prior, observation, data, covariances)


def update_covariance(
    form: Form[Any], prior: Belief, observation: Observation, data: Data
) -> CovarianceUpdate:
    """For each output in turn: S = h P hᵀ + r, K = P hᵀ / S, and P becomes P - K S Kᵀ."""
    P, basis, H, noise = prior.cov, prior.basis, observation.matrix, observation.noise

    # The exact diffuse filter has a gain of its own for an output that fixes a diffuse direction.
    # It follows from the basis, unless a fit has found it in advance. Mostly there is neither.
    diffuse_gain = data.diffuse_gain
    if basis is not None:
        basis, diffuse_gain = diffuse.update(basis, H.dense(form.dtype), data.observed)

    # Outputs whose noise is correlated cannot be taken one at a time, until it joins the state.
    # Going from x to (noise, x) and back again are linear maps, so `predict` does both.
    joint = joint_with_noise(H, noise)
    if joint:
        P, H = form.predict(P, *joint.add), joint.H
        if diffuse_gain:
            K = la.pad_zeros(diffuse_gain.K, before=H.shape[0], after=0, axis=1)
            diffuse_gain = diffuse_gain._replace(K=K)
    if diffuse_gain:  # Using that gain in place of the best one adds a column to a root.
        P = form.with_room(P, H.shape[0])

    def one_output(P: Any, h: Sparse, row: Any) -> tuple[Any, Gain]:
        output, is_noise_free, diffuse_gain = row
        P, gain = form.update(P, h, output)
        if is_noise_free is not None:
            P = _without_fixed_states(form, P, gain, is_noise_free)
        if diffuse_gain is not None:
            P, gain = diffuse.amended(form, P, gain, diffuse_gain)
        return P, gain

    least_variance = _least_variances(form, P, H, noise.noise_free)
    outputs = Output(noise.variance, noise.sd, data.observed, least_variance)
    P, gain = la.over_rows(one_output, P, H, (outputs, noise.noise_free, diffuse_gain), form.dtype)
    of_states = form.predict(P, *joint.remove) if joint else P
    return CovarianceUpdate(of_states, P, basis, outputs, gain, diffuse_gain)


def update_mean(
    form: Form[Any],
    prior: Belief,
    observation: Observation,
    data: Data,
    covariances: CovarianceUpdate,
) -> tuple[Belief, Update]:
    """For each output in turn: the innovation is v = y - d - h m, and m becomes m + K v."""
    # A centred map acts on the change in the mean, which starts at zero.
    mean = jnp.zeros_like(prior.mean) if observation.centred else prior.mean
    joint = joint_with_noise(observation.matrix, observation.noise)
    H, noise_rows = (joint.H, joint.H.shape[0]) if joint else (observation.matrix, 0)

    def one_output(mean: Mean, h: Sparse, row: Any) -> tuple[Mean, Array]:
        y, d, observed, K = row
        target = _in_last_column(y, mean)
        if d is not None:
            target -= d if d.ndim else _in_last_column(d, mean)
        v = jnp.where(observed, target - h @ mean, 0)
        return mean + jnp.outer(K, v), v

    gain = covariances.gain
    rows = data.y, observation.offset, data.observed, gain.K
    joint_mean, v = la.over_rows(one_output, la.pad_zeros(mean, noise_rows, 0), H, rows, form.dtype)
    mean = joint_mean[noise_rows:]  # Any correlated noise leaves the state again.

    posterior_mean = prior.mean + mean if observation.centred else mean
    sums = totals_of(form, covariances.outputs, gain, covariances.diffuse_gain, v[:, -1], data.size)
    done = Update(v, joint_mean, covariances, sums)
    return Belief(posterior_mean, covariances.cov, covariances.basis), done


def _in_last_column(x: Array, mean: Mean) -> Array:
    """A number or a vector as the last of as many columns as a mean has; the others are zero."""
    return jnp.where(np.arange(mean.shape[1]) == mean.shape[1] - 1, x[..., None], 0)


# An output without noise brings variances to exactly zero in theory, and nearly so in practice.
# What rounding leaves of one must not be divided by, or kept as if it were uncertainty.


def _least_variances(
    form: Form[Cov], P: Cov, H: Sparse, noise_free: Bool[Array, " m"] | None
) -> Float[Array, " m"]:
    """For each output, the variance h P hᵀ + r below which it is taken to have none."""
    tiny = jnp.full(H.shape[:1], la.negligible(form.dtype), form.dtype)
    if noise_free is None:
        return tiny

    def from_rounding() -> Array:
        # This is what each output's variance would be if none of its terms cancelled.
        uncancelled = H.squared() @ jax.lax.stop_gradient(form.variances(P))
        return jnp.where(noise_free, uncancelled * form.rounding, 0) + tiny

    return only_if(noise_free, from_rounding, lambda: tiny)


def _without_fixed_states(form: Form[Cov], P: Cov, gain: Gain, noise_free: Array) -> Cov:
    """P after an update, with exact zeros for any states that an output without noise has fixed."""
    removed = gain.K * jnp.where(noise_free, gain.S, 0) * gain.K  # The diagonal of K S Kᵀ.
    return only_if(noise_free, lambda: form.without_rounding(P, removed), lambda: P)
