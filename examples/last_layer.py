"""A Bayesian last layer: train a network through a regression whose variances are learned.

The network makes features. `fit_regression` integrates out the weights on them and tunes both
variances at every step, and the gradient of its evidence flows back into the network.
"""

import argparse
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax import Array

import jaxkf
from jaxkf import plots

NOISE = 0.1


def truth(x: np.ndarray) -> np.ndarray:
    return np.sin(3 * x) * np.exp(-(x**2) / 8)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the picture")
    parser.add_argument("--quick", action="store_true", help="train for fewer steps")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    rng = np.random.default_rng(0)
    x = rng.uniform(-3, 3, 120)
    z = truth(x) + rng.normal(0, NOISE, len(x))
    network = eqx.nn.MLP("scalar", 12, 32, 1, jnp.tanh, jnp.tanh, key=jax.random.key(0))
    steps = 100 if options.quick else 400
    optimizer = optax.adam(optax.cosine_decay_schedule(0.005, steps))

    @eqx.filter_value_and_grad(has_aux=True)
    def loss(network: eqx.nn.MLP) -> tuple[Array, jaxkf.RegressionFit]:
        fit = jaxkf.fit_regression(jax.vmap(network)(x), z)
        return -fit.log_likelihood / len(x), fit

    @eqx.filter_jit
    def train(network: eqx.nn.MLP, state: optax.OptState) -> tuple:
        (_, fit), gradients = loss(network)
        updates, state = optimizer.update(gradients, state)
        return eqx.apply_updates(network, updates), state, fit

    state, evidence = optimizer.init(eqx.filter(network, eqx.is_array)), []
    for _ in range(steps):
        fitted = network
        network, state, fit = train(network, state)
        evidence.append(float(fit.log_likelihood))
    print(f"The log evidence rose from {evidence[0]:.1f} to {evidence[-1]:.1f}")
    print(f"Learned noise: {fit.noise_var**0.5:.3f} (truly {NOISE}). {fit.status}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    grid = np.linspace(-3.2, 3.2, 300)
    left.plot(grid, truth(grid), color="0.6", linestyle=":", label="the truth")
    new = fit.predict(jax.vmap(fitted)(grid))
    plots.bands(new, grid, data=(x, z), ax=left, label="prediction, with its 95% band")
    left.set(xlabel="x", ylabel="z")
    right.plot(evidence)
    right.set(xlabel="training step", ylabel="log evidence")
    figure.savefig(options.out / "last_layer.png", dpi=120)
    print(f"Saved {options.out / 'last_layer.png'}")


if __name__ == "__main__":
    main()
