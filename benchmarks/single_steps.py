"""`predict` and `update` from a Python loop with new inputs, beside FilterPy, on a real drive.

It reads ``../shared/data/car``. The accelerometer and the gyroscope push the state at 50 Hz, and
the rows that have a GPS fix update it. Only those rows are timed, so that each has both halves.
"""

import multiprocessing
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter

import jaxkf

from .timing import against, table

DATA = Path(__file__).resolve().parents[2] / "shared" / "data" / "car" / "drive.csv.gz"
Step = Callable[[np.ndarray, np.ndarray], Any]
"""Takes (dt, forward acceleration, yaw rate) and (east, north, speed), and gives the new mean."""

# The states are east, north, speed, heading, and the biases of the two sensors.
START = np.array([0.0, 0.0, 0.0, 2.196, -1.8, 0.0])
P, Q = np.diag([25, 25, 4, 0.1, 0.5, 1e-3]), np.diag([0.05, 0.05, 0.05, 1e-4, 1e-4, 1e-8])
H, R = np.eye(3, 6), np.diag([9.0, 9.0, 0.25])
# The linear model has no use for a heading, and holds it still.
F = np.eye(6) - 0.1 * np.eye(6, k=2) * (np.arange(6) > 3)
B = np.zeros((6, 3))
B[2, 1] = B[3, 2] = 0.1


def moved(x: Any, u: Any, xp: Any = jnp) -> Any:
    rates = [x[2] * xp.cos(x[3]), x[2] * xp.sin(x[3]), u[1] - x[4], u[2] - x[5], 0.0, 0.0]
    return x + u[0] * xp.array(rates)


def with_jaxkf(is_linear: bool) -> Step:
    state, no_input = jaxkf.Gaussian(START, P), np.zeros((1, 3))
    model: Any = jaxkf.LinearModel(F, Q, H, R, state, control=B, inputs=no_input)
    if not is_linear:
        rule = jaxkf.rules.linearization()
        model = jaxkf.NonlinearModel(
            moved, Q, lambda x: x[:3], R, state, inputs=no_input, rule=rule
        )

    def step(u: np.ndarray, y: np.ndarray) -> Any:
        nonlocal state
        state, _ = jaxkf.update(model, jaxkf.predict(model, state, inputs=u), y)
        return state.mean

    return step


def with_filterpy(is_linear: bool) -> Step:
    class Extended(ExtendedKalmanFilter):
        def predict_x(self, u: Any = 0) -> None:
            self.x = moved(self.x, u, np)

    peer = (KalmanFilter if is_linear else Extended)(dim_x=6, dim_z=3, dim_u=3)
    peer.x, peer.P, peer.Q, peer.R, peer.F, peer.B, peer.H = START, P, Q, R, F, B, H

    def step(u: np.ndarray, y: np.ndarray) -> Any:
        if is_linear:
            peer.predict(u)
            peer.update(y)
            return peer.x
        speed, cos, sin = peer.x[2], np.cos(peer.x[3]), np.sin(peer.x[3])
        peer.F = np.eye(6)
        peer.F[:2, 2:4] = u[0] * np.array([[cos, -speed * sin], [sin, speed * cos]])
        peer.F[2, 4] = peer.F[3, 5] = -u[0]
        peer.predict(u)
        peer.update(y, lambda x: H, lambda x: x[:3])
        return peer.x

    return step


def along_the_drive(step: Step, rows: Any) -> tuple[float, np.ndarray]:
    """The median seconds of a step, and the means."""
    times, means = [], []
    for u, y in rows:
        start = time.perf_counter()
        means.append(step(u, y))
        times.append(time.perf_counter() - start)
    return float(np.median(times)), np.array(means)


def _rows(in_one_thread: bool) -> list[list[str]]:
    jax.config.update("jax_cpu_enable_async_dispatch", not in_one_thread)
    drive = np.genfromtxt(DATA, delimiter=",", names=True)
    fixes = drive[np.isfinite(drive["east"])]
    inputs = np.column_stack([np.diff(fixes["t"], prepend=0), fixes["forward"], fixes["yaw_rate"]])
    steps = list(
        zip(inputs, np.column_stack([fixes[x] for x in ("east", "north", "speed")]), strict=True)
    )
    rows = []
    for is_linear in True, False:
        with jax.enable_x64(False):
            ours, means = along_the_drive(with_jaxkf(is_linear), steps)
        theirs, expected = along_the_drive(with_filterpy(is_linear), steps)
        times, apart = [f"{1e6 * x:.0f}" for x in (ours, theirs)], np.max(abs(means - expected))
        ratio = against(ours / theirs, 4, at_most=True)
        name = ("linear" if is_linear else "extended") + ", in one thread" * in_one_thread
        rows.append([name, *times, ratio, f"{apart:.1e}"])
    return rows


def main() -> None:
    # JAX reads that setting only once in a process.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.apply(_rows, (False,)) + pool.apply(_rows, (True,))
    header = ["filter", "jaxkf in float32, µs", "FilterPy, µs", "ratio", "largest difference"]
    table("A prediction and an update of six states", header, rows)
