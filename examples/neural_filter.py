"""Train a network through the filter's likelihood, to tell how noisy each reading is."""

import argparse
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxkf

SERIES, STEPS = 64, 100


def true_std(weather: Any) -> Any:
    return 0.2 + 1.5 * weather**2


def log_likelihood(network: Any, weather: jax.Array, y: jax.Array) -> jax.Array:
    """A level that wanders, read by a sensor whose variance the network predicts."""
    variances = jnp.exp(jax.vmap(network)(weather))
    return jaxkf.log_likelihood(jaxkf.LinearModel(1.0, 0.1, 1.0, variances[:, None, None]), y)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the picture")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    rng = np.random.default_rng(0)
    weather = rng.uniform(-1, 1, (SERIES, STEPS))
    Y = rng.normal(0, 0.1**0.5, weather.shape).cumsum(axis=1) + rng.normal(0, true_std(weather))
    network = eqx.nn.MLP("scalar", "scalar", 16, 1, jnp.tanh, key=jax.random.key(0))
    optimizer = optax.adam(0.03)
    state = optimizer.init(eqx.filter(network, eqx.is_array))

    def loss(network: Any) -> jax.Array:
        return -jax.vmap(lambda *data: log_likelihood(network, *data))(weather, Y).mean() / STEPS

    @eqx.filter_jit
    def train(network: Any, state: Any) -> tuple[Any, Any, jax.Array]:
        value, gradient = eqx.filter_value_and_grad(loss)(network)
        updates, state = optimizer.update(gradient, state)
        return eqx.apply_updates(network, updates), state, value

    for step in range(401):
        network, state, value = train(network, state)
        if step % 100 == 0:
            print(f"step {step:3}: loss {value:.4f}")

    grid = np.linspace(-1, 1, 101)
    learned = jnp.exp(jax.vmap(network)(grid) / 2)
    print(
        f"The learned noise is off by {np.mean(abs(learned / true_std(grid) - 1)):.1%} on average"
    )
    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    ax.plot(grid, learned, label="learned from the readings alone")
    ax.plot(grid, true_std(grid), ":", color="0.1", label="true")
    ax.set(xlabel="weather", ylabel="the sensor's standard deviation")
    ax.legend()
    figure.savefig(options.out / "neural_filter.png", dpi=120)
    print(f"Saved {options.out / 'neural_filter.png'}")


if __name__ == "__main__":
    main()
