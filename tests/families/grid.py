"""An exact filter and smoother for one wandering state, on a grid; and the families in SciPy."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxkf
from jaxkf import families


def poisson_log_prob(y, signal):
    return y * signal - jnp.exp(signal) - jax.scipy.special.gammaln(y + 1)


def poisson_sample(key, signal):
    return jax.random.poisson(key, jnp.exp(signal))


CUSTOM = families.custom(poisson_log_prob, poisson_sample)


class Kind(NamedTuple):
    family: Any  # This takes a mean, and gives the family that is tried around it.
    distribution: Any  # This takes the signal and that mean.
    link: Any = np.log


def trials_for(mean):
    return float(max(round(2.5 * mean), 1))


KINDS = {
    "poisson": Kind(lambda mean: families.poisson(), lambda s, mean: stats.poisson(np.exp(s))),
    "negative_binomial": Kind(
        lambda mean: families.negative_binomial(0.3),
        lambda s, mean: stats.nbinom(1 / 0.3, 1 / (1 + 0.3 * np.exp(s))),
    ),
    "binomial": Kind(
        lambda mean: families.binomial(trials_for(mean)),
        lambda s, mean: stats.binom(int(trials_for(mean)), special.expit(s)),
        lambda mean: special.logit(mean / trials_for(mean)),
    ),
    "gamma": Kind(
        lambda mean: families.gamma(2.0), lambda s, mean: stats.gamma(2.0, scale=np.exp(s) / 2)
    ),
    "custom": Kind(
        lambda mean: CUSTOM,
        lambda s, mean: stats.poisson(np.exp(s)),
    ),
}


def walk(kind, mean, variance=0.02, steps=100, seed=0, dtype=float):
    """A model of a wandering signal about a mean, and a series from it with some gaps."""
    rng, (family, distribution, link) = np.random.default_rng(seed), KINDS[kind]
    signal = link(mean) + rng.normal(0, variance**0.5, steps).cumsum()
    y = distribution(signal, mean).rvs(random_state=rng).astype(dtype)
    y[[7, 40, 41]] = np.nan
    prior = jaxkf.Gaussian(float(link(mean)), 1.0)
    return jaxkf.LinearModel(1.0, variance, 1.0, 0.0, prior, family=family(mean)), y


class Exact(NamedTuple):
    log_likelihood: float
    filtered: tuple  # Each of these two is a mean and a standard deviation for each step.
    smoothed: tuple
    places: np.ndarray
    following: np.ndarray  # These are the probabilities of the places, a step after the last.


def exact(kind, mean, model, y):
    centre, sd = float(model.prior.mean[0]), float(model.transition_cov) ** 0.5
    x = centre + np.linspace(-8, 8, 1601)
    move = stats.norm.pdf(x[None] - x[:, None], scale=sd) * (x[1] - x[0])
    given = KINDS[kind].distribution(x, mean)
    density = given.pdf if kind == "gamma" else given.pmf
    likelihoods = [np.ones_like(x) if np.isnan(value) else density(float(value)) for value in y]
    p, total, filtered = stats.norm.pdf(x, centre) * (x[1] - x[0]), 0.0, []
    for likelihood in likelihoods:
        total += np.log(p @ likelihood)
        filtered.append(p * likelihood / (p @ likelihood))
        p = filtered[-1] @ move
    later, smoothed = np.ones_like(x), []
    for own, likelihood in zip(filtered[::-1], likelihoods[::-1], strict=True):
        smoothed.insert(0, own * later / (own @ later))
        later = move @ (later * likelihood)
        later /= later.max()

    def moments(rows):
        means = np.array(rows) @ x
        return means, np.sqrt(np.array(rows) @ x**2 - means**2)

    return Exact(total, moments(filtered), moments(smoothed), x, p)
