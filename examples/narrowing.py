"""The posterior of a line after 0, 1, 2 and 20 points, as ellipses and as sampled lines."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxkf
from jaxkf import basis, plots

TRUTH, NOISE = np.array([-0.3, 0.5]), 0.2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the picture")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    rng = np.random.default_rng(3)
    x = rng.uniform(-1, 1, 20)
    A, ends = basis.polynomial(x, 1), np.array([-1.0, 1.0])
    z = A @ TRUTH + rng.normal(0, NOISE, 20)

    figure, axes = plt.subplots(2, 4, figsize=(13, 6.5), sharey="row", layout="constrained")
    for (top, bottom), count in zip(axes.T, (0, 1, 2, 20), strict=True):
        seen = np.where(np.arange(20) < count, z, np.nan)
        post = jaxkf.regress(A, seen, noise_var=NOISE**2, prior_var=0.5)
        print(f"{count:2} points: standard deviations {post.std[0]:.3f} and {post.std[1]:.3f}")
        for level in (0.5, 0.95):
            plots.ellipse(post, level=level, ax=top, color="C0")
        top.plot(*TRUTH, "+", color="C3", markersize=10)
        top.set(xlim=(-2, 2), ylim=(-2, 2), xlabel="intercept", title=f"rows seen: {count}")
        lines = basis.polynomial(ends, 1) @ post.sample(jax.random.key(count), 12).T
        bottom.plot(ends, lines, color="C0", alpha=0.5)
        bottom.plot(x, seen, "o", color="0.25")
        bottom.set(ylim=(-1.5, 1.5), xlabel="x")
    axes[0, 0].set_ylabel("slope (50% and 95% ellipses; + is the truth)")
    axes[1, 0].set_ylabel("z (lines drawn from the posterior)")
    figure.savefig(options.out / "narrowing.png", dpi=120)
    print(f"Saved {options.out / 'narrowing.png'}")


if __name__ == "__main__":
    main()
