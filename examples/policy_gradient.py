"""Tune a controller by trial alone: the co-update learns the gradient from random increments.

A cart is pushed by the force -θ·(position, velocity). Each trial runs it in a gusty wind and
reports only a reward, which is never differentiated.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxkf
from jaxkf import plots, recursive

STEPS, TRIALS, DT = 60, 30, 0.1
START = np.array([0.5, 0.6], np.float32)


def reward(theta: Array, wind: Array) -> Array:
    """Minus the cost of distance and of effort, in bringing the cart home from position 1."""

    def move(state: Array, gust: Array) -> tuple[Array, Array]:
        force = -theta @ state
        return state + DT * jnp.stack([state[1], force + gust]), state[0] ** 2 + 0.2 * force**2

    return -DT * jax.lax.scan(move, jnp.array([1.0, 0.0]), wind)[1].sum()


def improve(theta: Array, key: Array) -> tuple[Array, tuple[Array, recursive.RLSState]]:
    """Estimate the gradient from pairs of trials, and step along it."""

    def trial(state: recursive.RLSState, key: Array) -> tuple[recursive.RLSState, ...]:
        keys = jax.random.split(key)
        step = 0.1 * jax.random.normal(keys[0], (2,))
        winds = 0.1 * jax.random.normal(keys[1], (2, STEPS))
        change = (reward(theta + step, winds[0]) - reward(theta - step, winds[1])) / 2
        state, _ = recursive.co_update(state, (step, change), noise_cov=0.05**2)
        return state, state

    start = recursive.rls_init(jaxkf.Gaussian(np.zeros(2), 4.0))
    last, estimates = jax.lax.scan(trial, start, jax.random.split(key, TRIALS))
    return theta + 0.5 * last.mean, (theta, estimates)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the picture")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    thetas, gradients = jax.lax.scan(improve, START, jax.random.split(jax.random.key(0), 80))[1]
    calm = jax.jit(jax.vmap(lambda theta: reward(theta, jnp.zeros(STEPS))))
    before, after = calm(thetas[jnp.array([0, -1])])
    print(f"Reward in calm air: {before:.3f} at first, {after:.3f} at θ = {thetas[-1]}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    first = jax.tree.map(lambda leaf: leaf[0], gradients)
    exact = jax.grad(reward)(START, jnp.zeros(STEPS))
    for k, name in enumerate(("position gain", "velocity gain")):
        plots.bands(first, np.arange(1, TRIALS + 1), index=k, ax=left, label=name)
        left.axhline(exact[k], color="0.25", linestyle=":")
    left.set(xlabel="pairs of trials", ylabel="gradient of the reward", ylim=(-1, 2))
    left.set_title("The first estimate, and the exact gradient dotted")

    plane = np.stack(np.meshgrid(*[np.linspace(0.1, 3.5, 60)] * 2), axis=-1)
    heights = calm(plane.reshape(-1, 2)).reshape(60, 60)
    levels = heights.max() - np.geomspace(2, 0.01, 9)
    right.contour(plane[..., 0], plane[..., 1], heights, levels, colors="0.7", linestyles="solid")
    right.plot(*thetas.T, ".-")
    right.set(xlabel="position gain", ylabel="velocity gain", title="The climb")
    figure.savefig(options.out / "policy_gradient.png", dpi=120)
    print(f"Saved {options.out / 'policy_gradient.png'}")


if __name__ == "__main__":
    main()
