"""A nonlinear model under a family, beside a particle filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import poisson

import jaxkf

DAYS, PEOPLE = 60, 2e4
START, NOISE = np.array([0.0, np.log(1e-3)]), np.array([1e-5, 4e-3])


def next_day(x, xp=jnp):
    """The logs of the shares who are susceptible and who are infectious."""
    susceptible, infectious = xp.exp(x[..., 0]), xp.exp(x[..., 1])
    return x + xp.stack([-0.4 * infectious, 0.4 * susceptible - 0.2], axis=-1)


def log_cases(x):
    return x[..., 0] + x[..., 1] + float(np.log(0.1 * PEOPLE))


def by_particles(y, rng, count=20_000):
    """The log-likelihood, and the smoothed log of the infectious share on a middle day."""
    x, value = START + rng.normal(size=(count, 2)) * [1e-3, 0.5], 0.0
    for day, cases in enumerate(y):
        if day <= DAYS // 2:
            middle = x[:, 1]
        weights = poisson.logpmf(cases, np.exp(log_cases(x)))
        value += logsumexp(weights) - np.log(count)
        shares = np.cumsum(np.exp(weights - logsumexp(weights)))
        kept = np.searchsorted(shares, (np.arange(count) + 0.5) / count)
        x, middle = next_day(x[kept], np) + rng.normal(size=x.shape) * NOISE**0.5, middle[kept]
    return value, middle.mean(), middle.std()


@pytest.mark.slow
def test_epidemics():
    prior, family = jaxkf.Gaussian(START, [1e-6, 0.25]), jaxkf.families.poisson()
    model = jaxkf.NonlinearModel(next_day, NOISE, log_cases, 0.0, prior, family=family)
    for seed in range(4):
        y = np.asarray(jaxkf.simulate(model, jax.random.key(seed), DAYS)[1][:, 0])
        value, mean, std = by_particles(y, np.random.default_rng(seed))
        smoothed = jaxkf.smooth(model, y)
        assert smoothed.ok and abs(jaxkf.log_likelihood(model, y) - value) < 0.5
        assert abs(smoothed.mean[DAYS // 2, 1] - mean) < 0.3 * std
        assert smoothed.std[DAYS // 2, 1] == pytest.approx(std, rel=0.15)

    ahead = jaxkf.forecast(model, y[:25], 10)
    (lower, upper), draws = ahead.interval(), ahead.sample(jax.random.key(0), 50)
    assert all(np.all(x % 1 == 0) for x in (lower, upper, draws))
    assert np.mean((lower[:, 0] <= y[25:35]) & (y[25:35] <= upper[:, 0])) >= 0.8
    paths = jaxkf.sample_paths(model, y, jax.random.key(0), 2000)
    assert np.max(abs(paths.mean(axis=0) - smoothed.mean) / smoothed.std) < 0.1
    with pytest.raises(ValueError, match="whole numbers"):
        jaxkf.filter(model, y + 0.5)
