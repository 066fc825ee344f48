"""Ten noisy points of a sine, at order 9.

Least squares passes through every point. With a prior, Kalman folding, recursive least squares
and the batch MAP formula all give one smooth curve, and the evidence says which order to use.
"""

import argparse
from functools import partial
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxkf
from jaxkf import basis, plots, recursive

ALPHA, BETA = 0.005, 11.1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the picture")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)

    x, grid = np.linspace(0, 1, 10), np.linspace(0, 1, 201)
    z = np.sin(2 * np.pi * x) + np.random.default_rng(3).normal(0, 0.2, 10)
    A, dense = basis.polynomial(x, 9), basis.polynomial(grid, 9)
    variances = jaxkf.from_precisions(alpha=ALPHA, beta=BETA)
    post = jaxkf.regress(A, z, **variances)

    prior = jaxkf.Gaussian(np.zeros(10), 1 / ALPHA)
    kalman, _ = jax.lax.scan(partial(recursive.kalman_step, noise_cov=1 / BETA), prior, (A, z))
    start = recursive.rls_init(prior)
    rls, _ = jax.lax.scan(partial(recursive.rls_step, noise_cov=1 / BETA), start, (A, z))
    batch = np.linalg.solve(ALPHA * np.eye(10) + BETA * A.T @ A, BETA * A.T @ z)

    figure, axes = plt.subplots(1, 3, figsize=(15, 4.2), layout="constrained")
    for ax in axes[:2]:
        ax.plot(grid, np.sin(2 * np.pi * grid), color="0.6", linestyle=":", label="the sine")
        ax.plot(x, z, "o", color="0.25", zorder=3)
        ax.set(xlabel="x", ylim=(-2, 2))
    axes[0].plot(grid, dense @ jaxkf.regress(A, z).mean, color="C3", label="least squares")
    axes[0].set(ylabel="z", title="A flat prior overfits")
    axes[0].legend()

    curves = {"Kalman": kalman.mean, "RLS": rls.mean, "MAP": batch}
    plots.bands(post.predict(dense), grid, ax=axes[1], label="regress, with its 95% band")
    for k, (name, mean) in enumerate(curves.items()):
        print(f"{name} differs from regress by {np.abs(dense @ (mean - post.mean)).max():.0e}")
        axes[1].plot(grid, dense @ mean, "^sD"[k], mfc="none", markevery=(5 * k, 15), label=name)
    axes[1].set_title("With a prior, all methods coincide")
    axes[1].legend(loc="upper right", ncols=2)

    orders = jaxkf.fit_polynomial(x, z, raw=True, **variances)
    print(f"The evidence is highest at order {orders.order}")
    plots.evidence(orders, ax=axes[2]).set_title("The evidence against order")
    figure.savefig(options.out / "overfitting.png", dpi=120)
    print(f"Saved {options.out / 'overfitting.png'}")


if __name__ == "__main__":
    main()
