"""The interacting multiple model filter on tracks that go straight and turn, against FilterPy."""

from typing import Any

import jax
import numpy as np
from filterpy.kalman import IMMEstimator, KalmanFilter

import jaxkf

from .timing import against, measure, table

TRACKS, STEPS = 2048, 200
SWITCHES, FIRST = np.array([[0.95, 0.05], [0.1, 0.9]]), np.array([2, 1]) / 3
H, R, NOISE, START = np.eye(2, 4), np.eye(2), np.diag([0.01, 0.01, 0.05, 0.05]), 10 * np.eye(4)


def transition(turn: float) -> np.ndarray:
    F = np.eye(4) + np.eye(4, k=2)
    F[2:, 2:] = [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]
    return F


TRANSITIONS = transition(0.0), transition(0.2)


def with_filterpy(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    filters = [KalmanFilter(4, 2) for _ in TRANSITIONS]
    for own, F in zip(filters, TRANSITIONS, strict=True):
        own.x, own.P, own.F, own.Q, own.H, own.R = np.zeros(4), START.copy(), F, NOISE, H, R
    imm, means, probabilities = IMMEstimator(filters, FIRST, SWITCHES), [], []
    for step, row in enumerate(y):
        if step:
            imm.predict()
        imm.update(row)
        means.append(imm.x.copy())
        probabilities.append(imm.mu.copy())
    return np.array(means), np.array(probabilities)


def main() -> None:
    prior = jaxkf.Gaussian(np.zeros(4), START)
    models = [jaxkf.LinearModel(F, NOISE, H, R, prior) for F in TRANSITIONS]
    model = jaxkf.SwitchingModel(models, SWITCHES)
    keys = jax.random.split(jax.random.key(0), TRACKS)
    Y = np.asarray(jax.vmap(lambda key: jaxkf.simulate(model, key, STEPS)[1])(keys))
    theirs, rows = measure(lambda: with_filterpy(Y[0]), repeats=10), []
    for form in "factored", "covariance":

        def ours(y: jax.Array, form: str = form) -> Any:
            found = jaxkf.filter(model, y, form=form)
            return found.mean, found.probabilities, found.cov

        run = jaxkf.batch(ours, progress=False)
        timing = measure(lambda run=run: run(Y))  # type: ignore[misc]
        for found, expected in zip(timing.result, theirs.result, strict=False):
            np.testing.assert_allclose(found[0], expected, atol=1e-8)
        each = 1e9 * timing.wall / TRACKS / STEPS, 1e9 * theirs.wall / STEPS
        rows.append(
            [
                form,
                *(f"{x:,.0f}" for x in each),
                f"{timing.compile:.1f}",
                against(each[1] / each[0], 300),
            ]
        )
    header = ["form", "ns a step", "FilterPy", "compilation s", "faster by"]
    table(f"{TRACKS:,} tracks of {STEPS} steps: 2 regimes, 4 states, 2 outputs", header, rows)
