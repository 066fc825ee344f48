"""The same linear filters in other libraries, each with its quickest settings.

A peer is a function of a `Case`, a task and the data. It returns a call that computes the
task for every series, or None if the library cannot do that task.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from jax.scipy.stats import multivariate_normal

from .models import Case

Call = Callable[[], Any] | None


def mapped(one: Callable[..., Any], task: str, *data: np.ndarray) -> Callable[[], Any]:
    """``jit(vmap(one))`` on (q, r, y). Variances of rank 1 are shared, and y of rank 2 is alone."""
    one = jax.value_and_grad(one, (0, 1)) if task == "gradient" else one
    axes = [0 if x.ndim == rank else None for x, rank in zip(data, (2, 2, 3), strict=True)]
    function, arrays = jax.jit(jax.vmap(one, axes) if 0 in axes else one), jax.device_put(data)
    return lambda: function(*arrays)


def dynamax(case: Case, task: str, *data: np.ndarray) -> Call:
    return mapped(dynamax_function(case, task), task, *data)


def dynamax_function(case: Case, task: str) -> Callable[..., Any]:
    """The task for one series."""
    from dynamax.linear_gaussian_ssm import inference

    def one(q: Any, r: Any, y: Any) -> Any:
        n, dtype = len(case.F), y.dtype
        F, H, eye = (jnp.asarray(x, dtype) for x in (case.F, case.H, np.eye(n)))
        Q = jnp.diag(jnp.pad(q, (0, n - len(q))))
        params = inference.make_lgssm_params(0 * eye[0], eye, F, Q, H, jnp.diag(r))
        if task == "smooth":
            result = inference.lgssm_smoother(params, y)
            return result.smoothed_means, result.smoothed_covariances
        result = inference.lgssm_filter(params, y)
        if task == "filter":
            return result.filtered_means, result.filtered_covariances
        return result.marginal_loglik

    return one


def textbook_function(case: Case, task: str) -> Callable[..., Any]:
    """`dynamax_function` as anyone would write it, for where dynamax is not installed."""

    def one(q: Any, r: Any, y: Any) -> Any:
        F, H, eye = (jnp.asarray(x, y.dtype) for x in (case.F, case.H, np.eye(len(case.F))))
        Q, R = jnp.diag(jnp.pad(q, (0, len(F) - len(q)))), jnp.diag(r)

        def forward(predicted: Any, observation: Any) -> Any:
            m, P = predicted
            m, P, evidence = conditioned(m, P, observation - H @ m, H @ P @ H.T + R, P @ H.T)
            return (F @ m, F @ P @ F.T + Q), (m, P, evidence)

        def backward(later: Any, filtered: Any) -> Any:
            m, P = filtered
            predicted_cov = F @ P @ F.T + Q
            G = cho_solve(cho_factor(predicted_cov), F @ P).T
            smoothed = m + G @ (later[0] - F @ m), P + G @ (later[1] - predicted_cov) @ G.T
            return smoothed, smoothed

        _, (means, covs, evidence) = jax.lax.scan(forward, (0 * eye[0], eye), y)
        if task != "smooth":
            return evidence.sum()
        _, earlier = jax.lax.scan(
            backward, (means[-1], covs[-1]), (means[:-1], covs[:-1]), reverse=True
        )
        return means.at[:-1].set(earlier[0]), covs.at[:-1].set(earlier[1])

    return one


def conditioned(m: Any, P: Any, innovation: Any, S: Any, cross_cov: Any) -> Any:
    """The textbook's update: the mean, the covariance and the log evidence."""
    K = cho_solve(cho_factor(S), cross_cov.T).T
    P = P - K @ S @ K.T
    evidence = multivariate_normal.logpdf(innovation, jnp.zeros_like(innovation), S)
    return m + K @ innovation, (P + P.T) / 2, evidence


def cuthbert(case: Case, task: str, *data: np.ndarray) -> Call:
    import cuthbert
    from cuthbert.gaussian import kalman

    (m, n), eye = case.H.shape, jnp.eye(len(case.F))

    def one(q: Any, r: Any, y: Any) -> Any:
        root = jnp.diag(jnp.pad(jnp.sqrt(q), (0, n - len(q))))

        def dynamics(t: Any) -> Any:  # cuthbert predicts before the first observation too
            return jnp.where(t > 0, case.F, eye), jnp.zeros(n), jnp.where(t > 0, root, 0.0)

        def sensor(t: Any) -> Any:
            return jnp.asarray(case.H), jnp.zeros(m), jnp.diag(jnp.sqrt(r)), y[t]

        built = kalman.build_filter(jnp.zeros(n), eye, dynamics, sensor)
        states = cuthbert.filter(built, jnp.arange(len(y)), built.init_prepare())
        return states.log_normalizing_constant[-1]

    return mapped(one, task, *data) if task in ("value", "gradient") else None


def statsmodels(case: Case, task: str, q: np.ndarray, r: np.ndarray, y: np.ndarray) -> Call:
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    (m, n), noisy = case.H.shape, case.noisy

    def bound(series: np.ndarray) -> Any:
        model = KalmanSmoother(m, n, noisy, design=case.H, transition=case.F)
        model["selection"] = np.eye(n, noisy)
        if case.flat:
            model.initialize_diffuse()
        else:
            model.initialize_known(np.zeros(n), np.eye(n))
        model.filter_univariate = m > n  # which is quicker for many outputs
        model.set_smoother_output(0, smoother_state=True, smoother_state_cov=True)
        model.bind(np.array(series, order="C"))
        return model

    def one(q: np.ndarray, r: np.ndarray, model: Any) -> Any:
        model["state_cov"], model["obs_cov"] = np.diag(q), np.diag(r)
        return model.loglike() if task == "value" else model.smooth().smoothed_state.T

    if task == "gradient":  # which is numerical, at the price of a complex filter a parameter
        return None
    models = list(map(bound, y))  # not timed, since it builds the compiled filter
    return lambda: np.array(list(map(one, q, r, models)))


def simdkalman(case: Case, task: str, q: np.ndarray, r: np.ndarray, y: np.ndarray) -> Call:
    import simdkalman

    m, n = case.H.shape
    Q = np.pad(q, ((0, 0), (0, n - q.shape[1])))[:, None] * np.eye(n)
    model = simdkalman.KalmanFilter(case.F, Q, case.H, r[:, None] * np.eye(m))
    smooth = task == "smooth"

    def run() -> Any:
        result = model.compute(
            y, 0, np.zeros(n), np.eye(n), smooth, observations=False, log_likelihood=not smooth
        )
        if smooth:
            return result.smoothed.states.mean
        return result.log_likelihood - y[0].size * np.log(2 * np.pi) / 2

    return None if task == "gradient" else run


def kalman_py(case: Case, task: str, q: np.ndarray, r: np.ndarray, y: np.ndarray) -> Call:
    from kalman_py import KalmanFilter

    # It predicts before the first observation too, so give it the prior of one step earlier.
    back, Q = np.linalg.inv(case.F), np.diag(q)
    before = back @ (np.eye(len(Q)) - Q) @ back.T
    model, series = KalmanFilter(case.F, case.H, Q, np.diag(r), 0 * q, before), jnp.asarray(y)

    def run() -> Any:
        result = model.filter(series, backend="jax")
        return (result.means, result.covs) if task == "filter" else result.log_likelihood

    return run
