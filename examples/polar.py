"""From polar to Cartesian coordinates: sigma points against linearisation and Monte Carlo."""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxkf
from jaxkf import plots, rules


def cartesian(polar: jax.Array) -> jax.Array:
    distance, bearing = polar
    return distance * jnp.stack([jnp.cos(bearing), jnp.sin(bearing)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the picture")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    # A sonar: sure of the distance, vague about the bearing.
    reading = jaxkf.Gaussian([1.0, np.pi / 2], [0.02**2, np.radians(15) ** 2])
    draws = np.asarray(jax.vmap(cartesian)(reading.sample(jax.random.key(0), 100_000)))
    unscented = jaxkf.unscented_transform(reading, cartesian)
    beliefs = {
        "Monte Carlo": jaxkf.Gaussian(draws.mean(axis=0), np.cov(draws.T)),
        "sigma points": unscented,
        "linearisation": jaxkf.unscented_transform(reading, cartesian, rule=rules.linearization()),
    }

    figure, ax = plt.subplots(figsize=(9, 4.5), layout="constrained")
    ax.plot(*draws[:3000].T, ".", color="0.75", markersize=2, zorder=0)
    for (name, belief), color in zip(beliefs.items(), ("0.15", "C0", "C3"), strict=True):
        print(f"{name:>13}: y = {belief.mean[1]:.4f} ± {belief.std[1]:.4f}")
        plots.ellipse(belief, ax=ax, color=color, label=name)
        ax.plot(*belief.mean, "+", color=color, markersize=12)
    ax.plot(*unscented.values.T, "o", color="C0", markersize=5)
    ax.set(xlabel="x", ylabel="y", title="Means, 95% ellipses, and the five sigma points")
    ax.legend(loc="lower center", ncols=3)
    figure.savefig(options.out / "polar.png", dpi=120)
    print(f"Saved {options.out / 'polar.png'}")


if __name__ == "__main__":
    main()
