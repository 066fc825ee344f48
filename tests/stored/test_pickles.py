"""Pickles do not depend on the package's files, and those of earlier releases still open."""

import copy
import functools
import itertools
import pickle
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf

from . import sample_2, sample_3, sample_4
from .sample import A, Y, inputs

FORMATS = {number: Path(__file__).with_name(f"format-{number}.pickle") for number in (1, 2, 3, 4)}
FIRST, SECOND, THIRD, FOURTH = FORMATS.values()
GAIN = np.array([0.9, 0.8])


def opened(path, again):
    loaded = pickle.loads(path.read_bytes())
    return pickle.loads(pickle.dumps(loaded)) if again else loaded


@pytest.fixture(scope="module", params=itertools.product(FORMATS, [False, True]), ids=str)
def stored(request):
    number, again = request.param
    return opened(FORMATS[number], again)


def test_stored_models_and_components_are_those_made_today(stored):
    for name, made in inputs().items():
        jax.tree.map(np.testing.assert_equal, stored[name], made)
    filtered = jaxkf.filter(stored["model"], Y)
    assert_allclose(filtered.mean, stored["filtered"].mean, 1e-9)
    assert_allclose(filtered.log_likelihood, stored["filtered"].log_likelihood)
    assert jaxkf.log_likelihood(stored["model"], Y.astype(np.float32)).dtype == np.float32
    after = jaxkf.predict(stored["model"], stored["filtered"].last)
    assert_allclose(after.mean[0], stored["forecast"].mean[0])


def test_stored_results_can_be_used(stored):
    fit = stored["fit"]
    assert fit.ok and "level_var" in fit.summary()
    assert_allclose(jaxkf.log_likelihood(fit.model, Y), fit.log_likelihood)
    assert_allclose(np.mean(fit.decompose(Y)["level"].mean), Y.mean())
    line = np.polyfit(A[:, 1], Y, 1)[::-1]
    assert_allclose(stored["posterior"].update(A, Y).mean, line)
    assert_allclose(stored["posterior"].path.mean[-1], line)
    assert_allclose(np.mean(stored["prediction"].interval(), axis=0), A @ line)
    assert_allclose(stored["regression"].predict(A).mean, A @ stored["regression"].posterior.mean)
    assert_allclose(stored["polynomial"].predict(A[:, 1]).mean, A @ line, atol=1)
    state, _ = jaxkf.recursive.rls_step(stored["rls"], (A[0], 1.0))
    assert_allclose(state.mean, [0.5, 0], atol=1e-12)
    assert_allclose(stored["transformed"].mean, 3)
    assert 0 < stored["diagnostic"].p_value < 1


@pytest.mark.parametrize("again", [False, True])
@pytest.mark.parametrize("number", [2, 3, 4])
@pytest.mark.slow
def test_what_the_second_format_added(number, again):
    stored = opened(FORMATS[number], again)
    for name, spec in sample_2.specs().items():
        jax.tree.map(np.testing.assert_equal, stored["specs"][name], spec)
    for name, value in stored["log_likelihoods"].items():
        assert_allclose(jaxkf.log_likelihood(stored["models"][name], Y), value, err_msg=name)
    ahead = jaxkf.forecast(stored["models"]["matern"], Y, 2, **stored["future"])
    jax.tree.map(assert_allclose, ahead, stored["matern forecast"])
    fit = stored["matern fit"]
    assert jaxkf.forecast(fit.model, Y, 2, **stored["future"]).ok
    assert fit.decompose(Y).keys() == {"matern", "regression"}
    smoothed = jaxkf.smooth(stored["models"]["student"], Y)
    assert_allclose(smoothed.weights, stored["student smoothed"].weights)
    assert_allclose(stored["auto"].interval(0.9), stored["auto interval"])
    found = jaxkf.diagnostics.disturbances(stored["models"]["stationary"], Y)
    jax.tree.map(functools.partial(assert_allclose, atol=1e-12), found, stored["disturbances"])


@pytest.mark.parametrize("again", [False, True])
@pytest.mark.slow
def test_what_the_third_format_added(again):
    stored = opened(THIRD, again)["third"]
    for kind, made in ("specs", sample_3.specs()), ("models", sample_3.models()):
        for name in made:
            pairs = zip(*map(jax.tree.leaves, (stored[kind][name], made[name])), strict=True)
            assert all(np.array_equal(old, new) for old, new in pairs), name
    for name in "poisson", "regimes":
        found = jaxkf.log_likelihood(stored["models"][name], Y)
        assert_allclose(found, stored["log_likelihoods"][name])
        last = stored["filtered"][name].last
        assert jaxkf.predict(stored["models"][name], last).cov > last.cov
    for name, ahead in stored["forecasts"].items():
        assert_allclose(ahead.interval(0.9), stored["intervals"][name], err_msg=name)
    for name, ahead in stored["autos"].items():
        assert_allclose(ahead.interval(0.9), stored["auto intervals"][name], err_msg=name)
        # Its one point forecast was a median with logs, and otherwise the mean.
        kept = np.where(np.asarray(ahead.log)[..., None, None], ahead.median, ahead.mean)
        assert_allclose(kept, stored["auto points"][name], err_msg=name)
        paths = np.asarray(ahead.sample(jax.random.key(0), 4000))
        assert np.all(abs(paths.mean(axis=-3) - ahead.mean) < 0.06 * ahead.std), name
        # The stored median is an average of three, which only lies near that of their mixture.
        assert np.all(abs(np.median(paths, axis=-3) - ahead.median) < 0.15 * ahead.std), name
    assert np.isfinite(stored["autos"]["batch"].sample(jax.random.key(0), 2)).all()
    assert all("log-likelihood" in fit.summary() for fit in stored["fits"].values())
    fit = stored["fits"]["factors"]
    assert_allclose(jaxkf.log_likelihood(fit.model, sample_3.PAIR), fit.log_likelihood)
    assert stored["features"].values.shape == (len(sample_3.DAYS), len(stored["features"].names))


@pytest.mark.parametrize("again", [False, True])
@pytest.mark.slow
def test_what_the_fourth_format_added(again):
    stored = opened(FOURTH, again)["fourth"]
    for name, value in stored["log_likelihoods"].items():
        assert_allclose(jaxkf.log_likelihood(stored["models"][name], Y), value, err_msg=name)
    smoothed = jaxkf.smooth(sample_4.models()["diagonal"], Y, cross_cov=True)
    assert_allclose(stored["smoothed"].cross_cov, smoothed.cross_cov)
    model = jaxkf.LinearModel(1.0, 1.0, [[1.0], [1.0]], stored["diagonal"])
    assert_allclose(model.observation_cov, [np.diag([1.0, 2.0])])
    for name, ahead in stored["forecasts"].items():
        assert_allclose(ahead.mean, stored["means"][name], err_msg=name)
        assert_allclose(ahead.interval(0.9), stored["intervals"][name], err_msg=name)
    fit = stored["large fit"]
    each = [jaxkf.log_likelihood(fit.model, y) for y in sample_4.TRIALS]
    assert_allclose(sum(each), fit.log_likelihood)
    assert "log-likelihood" in fit.summary()
    assert stored["statuses"] == ["DEPENDENT_OUTPUTS", "UNKNOWN_EFFECT"]


@pytest.mark.parametrize("number", FORMATS)
@pytest.mark.slow
def test_a_stored_fit_forecasts_as_one_made_today(number):
    stored = opened(FORMATS[number], again=True)["fit"]
    ahead, today = (x.forecast(Y, 3) for x in (stored, jaxkf.fit(jaxkf.components.level(), Y)))
    assert_allclose(ahead.mean, today.mean, 1e-4)
    # The first format has no covariance of the estimates, so they count as independent.
    assert_allclose(ahead.std, today.std, 0.05 if number == 1 else 1e-3)
    assert np.all(ahead.std > 1.05 * jaxkf.forecast(stored.model, Y, 3).std)


def test_no_private_file_is_named_and_a_fresh_process_opens_them():
    again = pickle.dumps([*(opened(path, False) for path in FORMATS.values()), pendulum()])
    assert b"jaxkf._" not in again
    script = "import pickle, sys; print(pickle.loads(sys.stdin.buffer.read())['fit'].status.name)"
    for data in FIRST.read_bytes(), pickle.dumps(pickle.loads(again)[0]):
        run = [sys.executable, "-c", script]
        done = subprocess.run(
            run, input=data, capture_output=True, cwd=Path(jaxkf.__file__).parents[1]
        )
        assert done.stdout.strip() == b"OK", done.stderr.decode()


def swing(x):
    return GAIN * jnp.array([x[0] + 0.1 * x[1], x[1] - jnp.sin(x[0])])


def height(scale, x):
    return scale * jnp.cos(x[0])


def pendulum(observation=functools.partial(height, 2.0)):  # noqa: B008
    return jaxkf.NonlinearModel(swing, 0.1, observation, 0.5, jaxkf.Gaussian([1.0, 0.0], 1.0))


def test_a_nonlinear_model_is_pickled_with_the_arrays_that_it_has(monkeypatch):
    model = pendulum()
    learned = model.replace(transition=jax.tree.map(lambda x: x / 2, model.transition))
    data = pickle.dumps([model, learned])
    monkeypatch.setitem(globals(), "GAIN", np.array([0.1, 0.2]))
    for found, original in zip(pickle.loads(data), [model, copy.deepcopy(learned)], strict=True):
        assert jaxkf.log_likelihood(found, Y) == jaxkf.log_likelihood(original, Y)
    monkeypatch.setitem(globals(), "GAIN", 0.5)
    with pytest.raises(pickle.UnpicklingError, match="not the function that was pickled"):
        pickle.loads(data)


def test_a_lambda_is_refused_with_the_cure():
    with pytest.raises(pickle.PicklingError, match="top of a module"):
        pickle.dumps(pendulum(lambda x: x[0]))


STORED_NAMES = """
_Level _Trend _Seasonal _Fourier _Cycle _Autoregression _Regression _Arima _Matern _Custom _Factors
_VectorAutoregression _Across _ComponentModel _Process _Sources _Poisson _NegativeBinomial _Binomial
_Gamma _CustomFamily _OnKeyData _Predictive _FamilyForecast _Mixture _SwitchingForecast _Simulation
_Free _Positive _Covariance _Bounded _Period _Autoregressive _Probabilities _Stable _Tails _Errors
_Fold _Path _Prior _Function _Blank
"""


def test_every_name_that_was_ever_stored_leads_to_one_class():
    assert not [name for name in STORED_NAMES.split() if not hasattr(jaxkf, name)]
    source = "".join(x.read_text("utf-8") for x in Path(jaxkf.__file__).parent.rglob("*.py"))
    records = Counter(re.findall(r"@(?:record|stored_by_name)\nclass (\w+)", source))
    # One of the two functions is stored in a way of its own.
    assert {name for name, count in records.items() if count > 1} <= {"Function"}
