"""A real robot's position from radio ranges, clean and with outliers, under both kinds of noise.

The data are the Labyrinth Dataset's (Tim Pfeifer, TU Chemnitz; CC BY-SA 4.0), and are not part of
this repository: ``python -m benchmarks.robot FOLDER`` takes the folder with the two files.
"""

import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf

from .timing import table


def _rows(path: Path, kind: str) -> np.ndarray:
    lines = (line.split() for line in path.read_text().splitlines())
    return np.array([fields[1:] for fields in lines if fields[:1] == [kind]], float)


def errors(folder: Path, seeds: int, dof: float | None) -> np.ndarray:
    """The filter's and the smoother's RMSE in metres: for the clean data, then for each seed."""
    ranges, wheels = (_rows(folder / "Indoor_UWB_Input.txt", x) for x in ("range2", "odom2diff"))
    truth = _rows(folder / "Indoor_UWB_GT.txt", "point2")[:, 1:3]
    _, left, right, _, base = wheels[1:, :5].T
    moves = (
        np.stack([left + right, (right - left) / base], axis=1) / 2 * np.diff(ranges[:, :1], axis=0)
    )

    def drive(x: Any, move: Any) -> Any:
        heading = x[2] + move[1] / 2
        return x + jnp.stack([move[0] * jnp.cos(heading), move[0] * jnp.sin(heading), move[1]])

    def build(p: Any) -> jaxkf.NonlinearModel:
        return jaxkf.NonlinearModel(
            drive,
            [p["position"], p["position"], p["heading"]],
            lambda x, anchor: jnp.hypot(*(x[:2] - anchor)) + p["bias"],
            p["range"],
            jaxkf.Gaussian([1.6, 2.2, np.pi], [0.01, 0.01, 0.1]),
            inputs=moves,
            observation_inputs=ranges[:, 3:5],
            observation_dof=dof,
        )

    def one(y: Any) -> Any:
        params = {name: jaxkf.positive(0.01) for name in ("position", "heading", "range")}
        model = jaxkf.fit(build, y, params={**params, "bias": 0.0}).model
        found = (task(model, y).mean[:, :2] for task in (jaxkf.filter, jaxkf.smooth))
        return jnp.stack([jnp.sqrt(jnp.mean(jnp.sum((x - truth) ** 2, axis=1))) for x in found])

    rng, shape = np.random.default_rng(0), (seeds, len(ranges))
    spoiled = ranges[:, 1] + (rng.random(shape) < 0.05) * rng.uniform(1, 5, shape)
    return np.asarray(jax.jit(lambda Y: jax.lax.map(one, Y))(np.vstack([ranges[:, 1], spoiled])))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, dof in ("Gaussian", None), ("Student-t, 4", 4.0):
        clean, *spoiled = errors(Path(sys.argv[1]), 10, dof)
        pairs = clean, np.mean(spoiled, axis=0), np.max(spoiled, axis=0)
        rows.append([name, *(f"{a:.3f} / {b:.3f}" for a, b in pairs)])
    header = ["noise", "clean", "5% of ranges 1 to 5 m too long: mean of ten seeds", "worst seed"]
    table("Position RMSE in metres, filtered / smoothed", header, rows)
