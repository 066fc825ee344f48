"""A component made from a user's function is as good as one that is built in."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf
from jaxkf import components as c

from ..statespace import joint

rng = np.random.default_rng(0)
DOSES = (rng.random(70) < 0.2) * 1.0
DECAYING = np.zeros(70)
for t in range(69):
    DECAYING[t + 1] = 0.7 * DECAYING[t] + rng.normal()
Y = (10 + 0.2 * rng.normal(size=70).cumsum() + DECAYING + 0.5 * rng.normal(size=70))[:64]


def decay(p):
    prior = jaxkf.stationary_prior(p["rate"], p["var"])
    return jaxkf.LinearModel(p["rate"], p["var"], 1.0, 0.0, prior)


def dosed(p):
    """Each dose adds to a state that decays, and has a direct effect too."""
    return jaxkf.LinearModel(
        transition=p["rate"],
        transition_cov=p["sd"] ** 2,
        observation=1.0,
        observation_cov=0.0,
        prior=jaxkf.Gaussian(1.0, 2.0),
        transition_offset=p["effect"] * DOSES[:, None],
        observation_offset=0.5 * DOSES[:, None],
    )


DECAY = c.custom("decay", decay, {"rate": jaxkf.bounded(0.5, -0.99, 0.99), "var": jaxkf.positive()})
DOSED = c.custom(
    "dose", dosed, {"rate": jaxkf.bounded(0.5, 0, 0.99), "sd": jaxkf.positive(), "effect": 1.0}
)


def dense(values, y):
    """A level and `dosed`, as one Gaussian."""
    parts = {
        "F": np.diag([1, values["dose_rate"]]),
        "Q": np.diag([values["level_var"], values["dose_sd"] ** 2]),
        "c": np.outer(DOSES, [0, values["dose_effect"]]),
        "H": np.ones((1, 2)),
        "R": np.full((1, 1), values["observation_var"]),
        "d": 0.5 * DOSES[:, None],
        "mean": np.array([0.0, 1.0]),
        "P": np.diag([0.0, 2.0]),
        "flat": np.eye(2)[:, :1],
    }
    return joint.smoothed(parts, y[:, None])


@pytest.mark.parametrize("unit", [1.0, 1e-4, 1e5])
@pytest.mark.slow
def test_it_reaches_the_maximum_of_the_built_in_one_in_any_units(unit):
    own, built_in = (jaxkf.fit(c.level() + x, unit * Y) for x in (DECAY, c.autoregression()))
    assert own.ok and set(own.params) == {"observation_var", "level_var", "decay_rate", "decay_var"}
    assert_allclose(own.log_likelihood, built_in.log_likelihood, atol=1e-4)
    assert_allclose(own.aic, built_in.aic, atol=1e-3)
    if unit == 1:
        parts = own.decompose(Y)["decay"], built_in.decompose(Y)["autoregression"]
        assert_allclose(*(part.mean for part in parts), atol=1e-2)


@pytest.mark.slow
def test_offsets_and_a_prior_of_its_own_with_rows_to_spare_for_a_forecast():
    y = Y + 3 * np.convolve(np.r_[0, DOSES], 0.7 ** np.arange(70))[:64]
    fit = jaxkf.fit(c.level() + DOSED, y)
    values = {name: float(x) for name, x in fit.params.items()}
    value, mean, _ = dense(values, np.r_[y, np.full(6, np.nan)])
    assert fit.ok and abs(values["dose_effect"] - 3) < 3 * fit.std_errors["dose_effect"]
    assert_allclose(fit.log_likelihood, value)
    for name in "dose_rate", "dose_sd", "dose_effect":
        for factor in 0.99, 1.01:
            assert dense(values | {name: factor * values[name]}, y)[0] < value
    ahead = jaxkf.forecast(fit.model, y, 6)
    assert_allclose(ahead.mean[:, 0], mean[64:].sum(axis=1) + 0.5 * DOSES[64:])


@pytest.mark.slow
def test_fixed_values_and_derivatives(dtype):
    spec = (c.level() + DECAY).fix(decay_rate=0.7, observation_var=0.25, level_var=0.04)

    def value(var, spec=spec):
        return jaxkf.log_likelihood(spec.model({spec.names[0]: var}), Y.astype(dtype))

    built_in = c.level() + c.autoregression()
    built_in = built_in.fix(
        **dict(zip(built_in.names, [0.25, 0.04], strict=False)), autoregression_coefficients=[0.7]
    )
    found, expected = (jax.value_and_grad(value)(dtype(1.5), x) for x in (spec, built_in))
    assert found[0].dtype == dtype
    assert_allclose(found, expected, 1e3 * np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.thorough_for("float64")
def test_a_batch_of_fits(dtype):
    panel = np.stack([Y, 100 * Y, Y[::-1]]).astype(dtype)
    found, expected = (
        jaxkf.batch(lambda y, x=x: jaxkf.fit(c.level() + x, y).log_likelihood)(panel)
        for x in (DECAY, c.autoregression())
    )
    assert_allclose(found, expected, atol=1e-2)


def test_it_is_pickled_and_may_be_used_twice():
    spec = pickle.loads(pickle.dumps(DECAY + DECAY))
    assert list(spec.states) == ["decay", "decay2"]
    model = spec.model(dict(zip(spec.names, [1.0, 0.3, 2.0, 0.6, 4.0], strict=True)))
    assert_allclose(model.transition, np.diag([0.3, 0.6]))
    assert_allclose(np.diagonal(model.prior.cov), [2 / 0.91, 4 / 0.64])


@pytest.mark.parametrize(
    ("name", "build", "message"),
    [
        ("two words", lambda p: None, "name must be a word"),
        ("own", None, "build must be a function"),
        ("own", lambda p: 1.0, "must return a LinearModel; got float"),
        ("own", lambda p: jaxkf.LinearModel(1.0, p, 1.0, 1.0), "observation_cov=0.0"),
        ("own", lambda p: jaxkf.LinearModel(1.0, p, jnp.ones((2, 1)), 0.0), "one output; it has 2"),
    ],
)
def test_bad_input(name, build, message):
    with pytest.raises(ValueError, match=message):
        c.custom(name, build, jaxkf.positive())


def test_too_few_rows_are_refused_by_name():
    with pytest.raises(ValueError, match="component dose"):
        jaxkf.fit(DOSED, np.ones(100))
