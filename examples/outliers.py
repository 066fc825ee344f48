"""A level that jumps once, seen by a sensor that is now and then far off."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxkf
from jaxkf import components


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the picture")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)

    rng = np.random.default_rng(3)
    truth = 0.3 * rng.normal(size=300).cumsum() + 15 * (np.arange(300) >= 200)
    y = truth + rng.normal(size=300) + (rng.random(300) < 0.05) * rng.uniform(10, 30, 300)

    figure, (top, bottom) = plt.subplots(
        2, figsize=(10, 6), sharex=True, height_ratios=(3, 1), layout="constrained"
    )
    top.plot(y, ".", color="0.6", label="observed")
    top.plot(truth, "k", linewidth=1, label="true level")
    level = components.level()
    for name, spec in ("Gaussian", level), ("Student-t", level.fix(observation_dof=4.0)):
        fit = jaxkf.fit(spec, y)
        found = jaxkf.filter(fit.model, y)
        error = np.median(abs(found.mean[:, 0] - truth))
        print(f"{name}: noise {fit.params['observation_var'] ** 0.5:.2f}, median error {error:.2f}")
        top.plot(found.mean, label=f"{name} filter")
    top.legend()
    bottom.semilogy(found.weights, ".", color="C1")
    bottom.set(xlabel="step", ylabel="weight")
    figure.savefig(options.out / "outliers.png", dpi=120)


if __name__ == "__main__":
    main()
