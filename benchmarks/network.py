"""A filter inside a network, beside dynamax, in float32. Each library runs in its own process."""

import multiprocessing
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm import inference
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

import jaxkf

from .timing import against, measure, table

TRIALS, STEPS, NEURONS, STATES, HIDDEN = 32, 50, 40, 8, 64
LORENZ_STATES, LORENZ_STEPS = 40, 200


def _layer(rng: np.random.Generator, inputs: int, outputs: int) -> tuple[np.ndarray, np.ndarray]:
    return rng.normal(0, inputs**-0.5, (inputs, outputs)), np.zeros(outputs)


def _network(layers: Any, x: Any) -> Any:
    (first, first_bias), (second, second_bias) = layers
    return jnp.tanh(x @ first + first_bias) @ second + second_bias


def _with_jaxkf(F: Any, Q: Any, y: Any, variances: Any, key: Any) -> tuple[Any, ...]:
    eye = np.eye(STATES, dtype=np.float32)
    model = jaxkf.LinearModel(F, Q, eye, jaxkf.diagonal(variances), jaxkf.Gaussian(0 * eye[0], eye))
    found, draw = jaxkf.smooth(model, y), jaxkf.sample_paths(model, y, key, 1)[0]
    return found.mean, found.cov, found.log_likelihood, draw


def _with_dynamax(F: Any, Q: Any, y: Any, variances: Any, key: Any) -> tuple[Any, ...]:
    eye, R = jnp.eye(STATES), jax.vmap(jnp.diag)(variances)
    model = inference.make_lgssm_params(0 * eye[0], eye, F, jnp.diag(Q), eye, R)
    found, draw = (
        inference.lgssm_smoother(model, y),
        inference.lgssm_posterior_sample(key, model, y),
    )
    return found.smoothed_means, found.smoothed_covariances, found.marginal_loglik, draw


def autoencoder(library: str) -> tuple[float, ...]:
    """The first step's seconds, a later one's, its scratch bytes, and the loss's exact term."""
    rng, infer = np.random.default_rng(0), _with_jaxkf if library == "jaxkf" else _with_dynamax
    params = {
        "encoder": [_layer(rng, NEURONS, HIDDEN), _layer(rng, HIDDEN, 2 * STATES)],
        "decoder": [_layer(rng, STATES, HIDDEN), _layer(rng, HIDDEN, NEURONS)],
        "F": 0.9 * np.eye(STATES),
        "log_q": np.full(STATES, -2.0),
    }
    counts = rng.poisson(0.5, (TRIALS, STEPS, NEURONS)).astype(float)
    params, counts = jax.device_put((params, counts))

    def of_trial(p: Any, counts: Any, key: Any) -> tuple[Any, Any]:
        y, log_variances = jnp.split(_network(p["encoder"], counts), 2, axis=1)
        variances = jnp.exp(log_variances)
        mean, cov, evidence, draw = infer(p["F"], jnp.exp(p["log_q"]), y, variances, key)
        squares = ((y - mean) ** 2 + cov.diagonal(0, 1, 2)) / variances
        divergence = -jnp.sum(squares + jnp.log(2 * np.pi * variances)) / 2 - evidence
        log_rates = _network(p["decoder"], draw)
        return divergence - jnp.sum(counts * log_rates - jnp.exp(log_rates)), divergence

    def loss(p: Any, counts: Any, keys: Any) -> Any:
        return jax.tree.map(jnp.mean, jax.vmap(of_trial, (None, 0, 0))(p, counts, keys))

    step, keys = jax.jit(jax.grad(loss, has_aux=True)), jax.random.split(jax.random.key(0), TRIALS)
    timing = measure(lambda: step(params, counts, keys))
    scratch = step.lower(params, counts, keys).compile().memory_analysis().temp_size_in_bytes
    return timing.first, timing.wall, scratch / 1e6, float(timing.result[1])


def lorenz(library: str) -> tuple[float, ...]:
    """The same figures for an extended filter's gradient in its forcing and its two noises."""

    def moved(x: Any, forcing: Any) -> Any:
        return x + 0.01 * ((jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + forcing)

    rng, eye = np.random.default_rng(0), np.eye(LORENZ_STATES, dtype=np.float32)
    states = [rng.normal(2, 3, LORENZ_STATES)]
    for noise in rng.normal(0, 0.1, (LORENZ_STEPS - 1, LORENZ_STATES)):
        states.append(moved(states[-1], 8.0) + noise)
    y = jnp.asarray(np.array(states)[:, ::2] + rng.normal(size=(LORENZ_STEPS, LORENZ_STATES // 2)))
    first = np.float32(states[0])

    def value(p: Any) -> Any:
        f, h = lambda x: moved(x, p[0]), lambda x: x[::2]
        if library == "jaxkf":
            prior, rule = jaxkf.Gaussian(first, eye), jaxkf.rules.linearization()
            return jaxkf.log_likelihood(jaxkf.NonlinearModel(f, p[1], h, p[2], prior, rule=rule), y)
        model = ParamsNLGSSM(first, eye, f, p[1] * eye, h, p[2] * eye[::2, ::2])
        return extended_kalman_filter(model, y, output_fields=[]).marginal_loglik

    step, p = jax.jit(jax.grad(value)), jnp.array([7.5, 0.02, 1.2])
    timing = measure(lambda: step(p))
    scratch = step.lower(p).compile().memory_analysis().temp_size_in_bytes
    return timing.first, timing.wall, scratch / 1e6, float(timing.result[0])


def main() -> None:
    rows = []
    for work, targets in (autoencoder, (1.25, 0.5, 1)), (lorenz, (None, 1, None)):
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            ours, theirs = pool.map(work, ["jaxkf", "dynamax"], 1)
        np.testing.assert_allclose(ours[-1], theirs[-1], 1e-3)
        figures = zip(ours, theirs, targets, strict=False)
        cells = [
            f"{a:.3g} / {b:.3g}: {against(a / b, most, at_most=True)}" for a, b, most in figures
        ]
        rows.append([work.__name__, *cells])
    table("jaxkf / dynamax", ["gradient of", "first call, s", "later, s", "scratch, MB"], rows)
