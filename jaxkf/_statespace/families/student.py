"""Student-t observation noise, as Gaussian noise whose variance is divided by a weight."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ... import _linalg as la
from ..._gaussian import diffuse, kalman
from ..._gaussian.form import Form
from ..._pytree import record
from ..._running import as_written
from ..equation import Equation
from . import scale_mixture
from .family import Family, GaussianSmoother, Result, gaussian_update

# Each run of the smoother has the weights that the last one suggests.
_SMOOTHINGS = 8


@record
class StudentT(Family):
    """Each output's noise has `dof` degrees of freedom, and R as its squared scale."""

    dof: Array
    is_gaussian: ClassVar[bool] = False

    def is_valid(self) -> Array:
        return self.dof > 0

    def update(
        self,
        form: Form[Any],
        prior: kalman.Belief,
        observation: kalman.Observation,
        data: kalman.Data,
        *,
        equation: Equation,
        R: Float[Array, "m m"],
    ) -> tuple[kalman.Belief, kalman.Update]:
        dtype, H = form.dtype, observation.matrix
        (mean, S), usable = kalman.expected(form, prior, observation), data.observed
        with as_written():
            if prior.basis is not None:  # Nothing contradicts an output that sees a diffuse state.
                usable &= ~diffuse.is_diffuse(diffuse.exact_product(H.dense(dtype), prior.basis))
            matched = scale_mixture.match_outputs(data.y - mean[:, 0], S, R, self.dof, usable)

        posterior, done = gaussian_update(
            form,
            prior,
            observation,
            data,
            equation=equation,
            added_cov=scale_mixture.added_noise(R, matched.weight),
            log_correction=jnp.sum(matched.log_correction),
        )
        done = done._replace(weights=matched.weight)
        return posterior._replace(cov=_widened(form, posterior.cov, H, matched)), done

    def smooth(
        self,
        smoother: GaussianSmoother[Result],
        y: Float[Array, "T m"],
        cov: Float[Array, "T m m"],
        R: Float[Array, "T m m"],
        weights: Float[Array, "T m"] | None,
    ) -> tuple[Result, Float[Array, "T m"] | None]:
        """Smooth again and again, and each time weigh every observation by all the others."""
        scales = jax.vmap(la.diagonal)(R)

        def smoothed(weights: Any) -> Any:
            return smoother(y, cov + scale_mixture.added_noise(R, weights))

        def again(state: Any, _: None) -> tuple[Any, None]:
            weights = state[0]
            result, signal = smoothed(weights)
            residual = y - signal.mean
            new = scale_mixture.reweighed(residual, signal.variance, scales, weights, self.dof)
            return (new, result, weights), None

        shapes, _ = jax.eval_shape(smoothed, weights)
        nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        (_, result, used), _ = jax.lax.scan(again, (weights, nothing, weights), length=_SMOOTHINGS)
        return result, used

    def extra_covariance(self, R: Float[Array, "m m"]) -> Float[Array, "m m"]:
        """The variance is R dof / (dof - 2), and infinite unless dof is above two."""
        finite = R * la.inverse_where(self.dof > 2, self.dof / 2 - 1)
        return jnp.where((self.dof <= 2) & np.eye(len(R), dtype=bool) & (R > 0), np.inf, finite)

    def sample(self, key: PRNGKeyArray, gaussian: Float[Array, "T m"]) -> Float[Array, "T m"]:
        half = jnp.minimum(self.dof, scale_mixture.MOST_DOF) / 2
        precision = jax.random.gamma(key, half, gaussian.shape, gaussian.dtype)
        return gaussian * jnp.sqrt(half / precision)


def _widened(form: Form[Any], P: Any, H: la.Sparse, matched: scale_mixture.Matched) -> Any:
    """P with more variance along each output. A gross outlier at least doubles that variance."""
    dtype, HP = form.dtype, form.rows(P, H)
    variances = jnp.sum(HP * H.dense(dtype), axis=1)
    directions = HP * la.inverse_where(variances > la.negligible(dtype), variances)[:, None]
    added = matched.extra_variance + matched.is_gross * jnp.where(variances > 0, variances, 0.0)

    def widen(P: Any, row: Any) -> tuple[Any, None]:
        return form.add_rank_one(P, *row), None

    return jax.lax.scan(widen, form.with_room(P, H.shape[0]), (directions, added))[0]
