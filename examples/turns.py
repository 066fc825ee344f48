"""A target that goes straight or turns either way, tracked by a filter that switches."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxkf

TURNS = {"straight": 0.0, "left": 0.15, "right": -0.15}


def transition(turn: float) -> np.ndarray:
    """The state is the position and then the velocity, which turns by an angle at each step."""
    F = np.eye(4) + np.eye(4, k=2)
    F[2:, 2:] = [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]
    return F


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the picture")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)

    state, path = np.array([0.0, 0.0, 3.0, 0.0]), []
    for turn in np.repeat([0, 0.15, 0, -0.15, 0], [25, 18, 20, 25, 20]):
        state = transition(turn) @ state
        path.append(state[:2])
    y = np.array(path) + np.random.default_rng(0).normal(0, 1.5, (len(path), 2))

    noise = [0.0, 0.0, 1e-3, 1e-3]
    models = [jaxkf.LinearModel(transition(x), noise, np.eye(2, 4), 1.5**2) for x in TURNS.values()]
    model = jaxkf.SwitchingModel(models, switches=0.94 * np.eye(3) + 0.02)
    filtered, smoothed = jaxkf.filter(model, y), jaxkf.smooth(model, y)
    for name, positions in (
        ("measured", y),
        ("filtered", filtered.mean),
        ("smoothed", smoothed.mean),
    ):
        print(f"{name}: error {np.sqrt(np.mean((positions[:, :2] - np.array(path)) ** 2)):.2f}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
    left.plot(*y.T, ".", color="0.6", label="measured")
    left.plot(*smoothed.mean[:, :2].T, "k", label="smoothed")
    left.set(aspect="equal")
    left.legend()
    right.stackplot(np.arange(len(y)), smoothed.probabilities.T, labels=TURNS)
    right.set(xlabel="step", ylabel="smoothed probability")
    right.legend()
    figure.savefig(options.out / "turns.png", dpi=120)


if __name__ == "__main__":
    main()
