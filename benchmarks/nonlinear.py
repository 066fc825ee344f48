"""Range-and-bearing tracking with the unscented filter, beside dynamax and FilterPy."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf

from .models import TRACKING
from .peers import conditioned, mapped
from .timing import against, measure, table

SERIES, STEPS = 2048, 200
F, START = TRACKING.F, np.array([100.0, 40.0, 1.0, 0.0])
ALPHA, BETA, KAPPA = 1.0, 2.0, 0.0


def move(x: Any) -> Any:
    return F @ x


def sense(x: Any, xp: Any = jnp) -> Any:
    return xp.stack([xp.sqrt(x[0] ** 2 + x[1] ** 2), xp.arctan2(x[1], x[0])])


def data(series: int = SERIES, steps: int = STEPS) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Variances that differ by series, and tracks that keep clear of the bearing's jump."""
    rng = np.random.default_rng(0)
    q = rng.uniform(0.002, 0.02, (series, 4))
    r = rng.uniform(0.5, 2, (series, 2)) * np.array([[1, 1e-4]])
    x, y = START + rng.normal(size=q.shape), np.empty((series, steps, 2))
    for t in range(steps):
        y[:, t] = sense(x.T, np).T + np.sqrt(r) * rng.normal(size=r.shape)
        x = x @ F.T + np.sqrt(q) * rng.normal(size=q.shape)
    return q, r, y


def ours(form: str) -> Any:
    def one(q: Any, r: Any, y: Any) -> Any:
        prior, rule = jaxkf.Gaussian(START, 1.0), jaxkf.rules.unscented(ALPHA, BETA, KAPPA)
        model = jaxkf.NonlinearModel(move, q, sense, r, prior, rule=rule, observation_angles=1)
        return jaxkf.log_likelihood(model, y, form=form)

    return one


def dynamax(q: Any, r: Any, y: Any) -> Any:
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, UKFHyperParams, unscented_kalman_filter

    params = ParamsNLGSSM(jnp.asarray(START), jnp.eye(4), move, jnp.diag(q), sense, jnp.diag(r))
    rule = UKFHyperParams(ALPHA, BETA, KAPPA)
    return unscented_kalman_filter(params, y, rule, output_fields=[]).marginal_loglik


def textbook(q: Any, r: Any, y: Any) -> Any:
    """The same filter as a plain scan, for where dynamax is not installed."""
    n = len(START)
    spread = ALPHA**2 * (n + KAPPA)
    weights = jnp.full(2 * n + 1, 1 / (2 * spread)).at[0].set(1 - n / spread)
    cov_weights = weights.at[0].add(1 - ALPHA**2 + BETA)[:, None]

    def transformed(function: Any, m: Any, P: Any) -> Any:
        root = jnp.linalg.cholesky(spread * P).T
        offsets = jnp.concatenate([jnp.zeros((1, n)), root, -root])
        points = jax.vmap(function)(m + offsets)
        mean = weights @ points
        weighted = cov_weights * (points - mean)
        return mean, (points - mean).T @ weighted, offsets.T @ weighted

    def step(predicted: Any, observation: Any) -> Any:
        mean, cov, cross_cov = transformed(sense, *predicted)
        m, P, evidence = conditioned(*predicted, observation - mean, cov + jnp.diag(r), cross_cov)
        m, P, _ = transformed(move, m, P)
        return (m, P + jnp.diag(q)), evidence

    return jax.lax.scan(step, (jnp.asarray(START), jnp.eye(n)), y)[1].sum()


def filterpy(q: np.ndarray, r: np.ndarray, y: np.ndarray) -> float:
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    points = MerweScaledSigmaPoints(4, ALPHA, BETA, KAPPA)
    ukf = UnscentedKalmanFilter(4, 2, 0.1, lambda x: sense(x, np), lambda x, dt: F @ x, points)
    ukf.x, ukf.Q, ukf.R, total = START.copy(), np.diag(q), np.diag(r), 0.0
    for z in y:
        # FilterPy would reuse the points of its prediction, which leave Q out.
        ukf.sigmas_f = points.sigma_points(ukf.x, ukf.P)
        ukf.update(z)
        total += ukf.log_likelihood
        ukf.predict()
    return total


def main() -> None:
    arrays, rows = data(), []
    for task in ("value", "gradient"):
        own = [measure(mapped(ours(form), task, *arrays)) for form in ("factored", "covariance")]
        peers = {n: measure(mapped(dynamax, task, *(x[:n] for x in arrays))) for n in (256, SERIES)}
        for timing in own:
            for a, b in zip(
                *map(jax.tree.leaves, (timing.result, peers[SERIES].result)), strict=True
            ):
                # dynamax adds 1e-9 to variances that here are as small as 1e-4.
                np.testing.assert_allclose(a, b, 0, 1e-4 * np.abs(b).max())
        best = min(timing.wall / count for count, timing in peers.items()) / STEPS * 1e9
        other = "–"
        if task == "value":
            loop = measure(lambda: list(map(filterpy, *(x[:4] for x in arrays))))
            np.testing.assert_allclose(loop.result, own[0].result[:4], rtol=1e-8)
            other = f"{loop.wall / 4 / STEPS * 1e9:,.0f}"
        costs = [(timing.wall / SERIES / STEPS * 1e9, timing.compile) for timing in own]
        cells = [f"{cost:,.0f} = {against(best / cost, 2)}, {wait:.1f} s" for cost, wait in costs]
        rows.append([task, f"{best:,.0f}", other, *cells])
    print("\nNanoseconds for a step of a series = ratio to dynamax, time to compile.")
    header = ["task", "dynamax", "FilterPy", "default form", "covariance form"]
    table("Range and bearing, n 4, m 2; 2,048 × 200, float64", header, rows)
