"""Learn a rotating system from many trials of simulated spike counts, and draw its latent paths."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxkf

ANGLE, STEPS, SHOWN = 0.2, 50, 3


def simulated(trials: int, neurons: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The states, the counts, and a kick that comes at another time in each trial."""
    rng, (cos, sin) = np.random.default_rng(0), (np.cos(ANGLE), np.sin(ANGLE))
    F = 0.96 * np.array([[cos, -sin], [sin, cos]])
    kicks = np.eye(STEPS)[rng.integers(3, 20, trials)]
    x = 0.1 * rng.normal(size=(trials, STEPS, 2))
    for t in range(STEPS - 1):
        x[:, t + 1] += x[:, t] @ F.T + np.outer(kicks[:, t], [2.0, 0.0])
    return x, rng.poisson(np.exp(x @ rng.normal(0, 0.5, (2, neurons)))), kicks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the picture")
    parser.add_argument("--quick", action="store_true", help="fewer trials")
    options = parser.parse_args()
    neurons = 40
    x, counts, kicks = simulated(16 if options.quick else 80, neurons)

    parts = {
        "transition": 0.9 * np.eye(2),
        "transition_cov": 0.1 * np.eye(2),
        "control": np.zeros(2),
        "observation": np.random.default_rng(1).normal(0, 0.1, (neurons, 2)),
        "observation_offset": np.zeros(neurons),
        "prior": jaxkf.Gaussian(np.zeros(2), 0.1),
    }
    family = jaxkf.families.poisson()
    start = jaxkf.LinearModel(**parts, observation_cov=0.0, inputs=kicks[0], family=family)
    fit = jaxkf.fit_shared(start, counts, params=parts, inputs=kicks)
    root = np.linalg.eigvals(fit.model.transition)[0]
    print(f"{fit.status.name} after {fit.steps} steps")
    print(f"each step turns by {abs(np.angle(root)):.3f} (truly {ANGLE}) and keeps {abs(root):.3f}")

    means = np.stack(
        [jaxkf.smooth(fit.model.replace(inputs=kicks[i]), counts[i]).mean for i in range(SHOWN)]
    )
    # The states are known only up to a change of basis, so they are drawn in the true one.
    means = np.concatenate([means, np.ones((SHOWN, STEPS, 1))], axis=2)
    paths = means @ np.linalg.lstsq(means.reshape(-1, 3), x[:SHOWN].reshape(-1, 2))[0]

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
    left.imshow(counts[0].T, cmap="Greys", aspect="auto", interpolation="none")
    left.set(title="The counts of one trial", xlabel="step", ylabel="neuron")
    for i, path in enumerate(paths):
        right.plot(*x[i].T, f"C{i}:", label="true" if i == 0 else None)
        right.plot(*path.T, f"C{i}", label="smoothed under the learned model" if i == 0 else None)
    right.set(title="The paths of three trials", xlabel="first state", ylabel="second state")
    right.legend()
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "latent_paths.png", dpi=110)


if __name__ == "__main__":
    main()
