"""A structured autoencoder: an encoder reads each frame, and a Kalman smoother ties them together.

The frames show a dot that swings on a line, and a stretch of each film is blank. The encoder gives
values and variances for the states. The loss is minus the evidence lower bound (Johnson and others,
2016), whose gradient goes through `smooth` and `sample_paths`.
"""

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

STEPS, PIXELS, STATES, FILMS, NOISE = 40, 16, 2, 32, 0.1


class Autoencoder(eqx.Module):
    encoder: eqx.nn.MLP
    decoder: eqx.nn.MLP
    transition: jax.Array
    log_transition_var: jax.Array

    def posterior(self, film: jax.Array, is_blank: jax.Array) -> tuple[Any, jax.Array, jax.Array]:
        """The linear model for a film, and the values and variances that the encoder gives it."""
        values, log_variances = jnp.split(jax.vmap(self.encoder)(film), 2, axis=1)
        variances = jnp.exp(log_variances)
        R = jaxkf.diagonal(jnp.where(is_blank[:, None], jnp.inf, variances))
        Q, prior = jnp.exp(self.log_transition_var), jaxkf.Gaussian(np.zeros(STATES), 1.0)
        return jaxkf.LinearModel(self.transition, Q, 1.0, R, prior), values, variances

    def loss(self, film: jax.Array, is_blank: jax.Array, key: jax.Array) -> jax.Array:
        model, values, variances = self.posterior(film, is_blank)
        smoothed, path = jaxkf.smooth(model, values), jaxkf.sample_paths(model, values, key, 1)[0]
        squares = ((values - smoothed.mean) ** 2 + smoothed.std**2) / variances
        of_encoder = -jnp.sum(squares + jnp.log(2 * np.pi * variances), axis=1) / 2
        of_frames = -jnp.sum((jax.vmap(self.decoder)(path) - film) ** 2, axis=1) / (2 * NOISE**2)
        return jnp.sum(jnp.where(is_blank, 0, of_encoder - of_frames)) - smoothed.log_likelihood


def films(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Some films, and which of their frames are blank."""
    t = np.arange(STEPS)
    places = rng.uniform(0.4, 0.9, (FILMS, 1)) * np.sin(0.3 * t + rng.uniform(0, 7, (FILMS, 1)))
    frames = np.exp(-(((np.linspace(-1, 1, PIXELS) - places[..., None]) / 0.3) ** 2))
    is_blank = abs(t - rng.integers(10, 30, (FILMS, 1))) < 5
    return np.float32(frames + NOISE * rng.normal(size=frames.shape)), is_blank


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the picture")
    parser.add_argument("--quick", action="store_true", help="a few steps of training")
    options = parser.parse_args()
    rng, keys = np.random.default_rng(0), jax.random.split(jax.random.key(0), 2)
    network = Autoencoder(
        eqx.nn.MLP(PIXELS, 2 * STATES, 32, 1, jnp.tanh, key=keys[0]),
        eqx.nn.MLP(STATES, PIXELS, 32, 1, jnp.tanh, key=keys[1]),
        jnp.array([[0.97, 0.2], [-0.2, 0.97]]),
        jnp.full(STATES, -5.0, jnp.float32),
    )
    steps = 20 if options.quick else 2000
    optimizer = optax.adam(optax.cosine_decay_schedule(0.01, steps))
    state = optimizer.init(eqx.filter(network, eqx.is_array))

    @eqx.filter_jit
    def train(network: Autoencoder, state: Any, frames: Any, is_blank: Any, step: Any) -> Any:
        keys = jax.random.split(jax.random.key(step), FILMS)
        loss, slope = eqx.filter_value_and_grad(
            lambda x: jax.vmap(x.loss)(frames, is_blank, keys).mean()
        )(network)
        updates, state = optimizer.update(slope, state)
        return eqx.apply_updates(network, updates), state, loss

    for step in range(steps):
        network, state, loss = train(network, state, *films(rng), np.array(step))
        if step % 500 == 0:
            print(f"step {step}: loss {loss:.0f}")

    film, is_blank = (x[0] for x in films(rng))
    model, values, _ = network.posterior(film, is_blank)
    restored = jax.vmap(network.decoder)(jaxkf.smooth(model, values).mean)
    print(f"the blank frames are restored to {np.std((restored - film)[is_blank]):.2f}")
    figure, axes = plt.subplots(3, figsize=(8, 6), sharex=True, layout="constrained")
    shown = {
        "The whole film": film,
        "What the encoder's variances let through": np.where(is_blank[:, None], np.nan, film),
        "The smoothed states, decoded": restored,
    }
    for ax, (title, frames) in zip(axes, shown.items(), strict=True):
        ax.imshow(frames.T, aspect="auto", vmin=0, vmax=1)
        ax.set(title=title, ylabel="pixel")
    axes[-1].set(xlabel="frame")
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "autoencoder.png", dpi=110)


if __name__ == "__main__":
    main()
