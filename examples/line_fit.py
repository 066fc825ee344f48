"""Fit a line to noisy points, and watch the estimates settle as the rows are folded in."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxkf
from jaxkf import basis, plots

TRUTH, NOISE = np.array([-1 / 3, 0.5]), 0.3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the picture")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    x = np.random.default_rng(0).permutation(np.linspace(-1, 3, 119))
    z = basis.polynomial(x, 1) @ TRUTH + np.random.default_rng(1).normal(0, NOISE, len(x))
    post = jaxkf.regress(basis.polynomial(x, 1), z, noise_var=NOISE**2, path=True)

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    grid = np.linspace(-1.5, 3.5, 100)
    A = basis.polynomial(grid, 1)
    plots.bands(post.predict(A), grid, data=(x, z), ax=left, label="a new observation")
    plots.bands(post.predict(A, noise_var=0), grid, ax=left, label="the line")
    left.set(xlabel="x", ylabel="z", title="The fit, with 95% bands")
    for k, name in enumerate(("intercept", "slope")):
        print(f"{name}: {post.mean[k]:.3f} ± {post.std[k]:.3f} (truly {TRUTH[k]:.3f})")
        plots.bands(post.path, np.arange(1, len(x) + 1), index=k, ax=right, label=name)
        right.axhline(TRUTH[k], color="0.25", linestyle=":")
    right.set(xlabel="rows folded", ylim=(-1.2, 1.2), title="The estimates, and the truth dotted")
    figure.savefig(options.out / "line_fit.png", dpi=120)
    print(f"Saved {options.out / 'line_fit.png'}")


if __name__ == "__main__":
    main()
