"""Sums of components with a flat start, in every way of running, against the dense Gaussian."""

import contextlib

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf
from jaxkf import Status
from jaxkf import components as c
from jaxkf._switches import forcing

AHEAD = 5


def dense(model, y, rows):
    """Given the first rows of y: the likelihood, and the moments of every state and output.

    Flat states are estimated by generalised least squares, with a QR factorisation.
    """
    steps, n, F = len(y), len(model.transition), np.asarray(model.transition, float)
    H = np.broadcast_to(np.asarray(model.observation, float).reshape(-1, n), (steps, n))
    flat, seen = np.isinf(np.diag(model.prior.cov)), np.flatnonzero(~np.isnan(y[:rows]))
    Q = np.diag(np.broadcast_to(np.asarray(model.transition_cov, float), n))
    powers, variances = [np.eye(n)], [np.where(np.isinf(model.prior.cov), 0.0, model.prior.cov)]
    for _ in range(steps - 1):
        powers.append(F @ powers[-1])
        variances.append(F @ variances[-1] @ F.T + Q)

    def link(t, s):
        if s <= t:
            return powers[t - s] @ (variances[s] @ H[s])
        return variances[t] @ (H[s] @ powers[s - t])

    with_y = np.array([[link(t, s) for s in seen] for t in range(steps)])
    total = np.einsum("ti,tsi->ts", H[seen], with_y[seen])
    root = np.linalg.cholesky(total + float(model.observation_cov) * np.eye(len(seen)))
    effects = np.array(powers)[:, :, flat] @ np.linalg.inv(powers[seen[0]][np.ix_(flat, flat)])
    design = np.linalg.solve(root, np.einsum("ti,tik->tk", H[seen], effects[seen]))
    (basis, upper), errors = np.linalg.qr(design), np.linalg.solve(root, y[seen])
    links = (np.linalg.inv(root) @ with_y).mT
    left = (effects - links @ design) @ np.linalg.inv(upper)
    mean = links @ errors + left @ (basis.T @ errors)
    cov = np.array(variances) - links @ links.mT + left @ left.mT
    log_det = 2 * np.log(abs(np.r_[np.diag(root), np.diag(upper)])).sum()
    squares = np.sum((errors - basis @ (basis.T @ errors)) ** 2)
    value = -(len(seen) * np.log(2 * np.pi) + log_det + squares) / 2
    outputs = np.sum(H * mean, axis=1), np.einsum("ti,tij,tj->t", H, cov, H) + model.observation_cov
    return value, mean, cov, *outputs


def draw(seed):
    """A model, and a series that ends in `AHEAD` missing values."""
    rng, steps = np.random.default_rng(seed), 90 + AHEAD
    others = [
        c.fourier(rng.uniform(50, 75), int(rng.integers(3, 7))),
        c.seasonal(int(rng.integers(4, 13))),
        c.cycle() + c.autoregression(2),
        c.regression(rng.normal(size=(steps, 2)) + 3, drifting=True),
    ]
    spec = (c.trend(damped=True) if seed % 2 else c.level()) + others[seed % 4]
    spec = spec + others[rng.choice([0, 3])] if seed % 4 in (1, 2) and seed > 3 else spec
    kinds = {"damping": 0.93, "period": 7.3, "coefficients": [0.5, 0.2]}
    params = {x: kinds.get(x.split("_")[-1], 0.1 ** rng.uniform(1, 4)) for x in spec.names}
    y = 20 + np.sin(np.arange(steps) / 9) + 0.5 * rng.normal(size=steps)
    y[rng.random(steps) < 0.1] = y[: rng.integers(1, 6)] = y[-AHEAD:] = np.nan
    return spec.model(params | {"observation_var": 0.25}), y


def close(mean, cov, true_mean, true_cov, tolerance):
    mean, cov = np.asarray(mean), np.asarray(cov)
    sd = np.sqrt(np.einsum("...ii->...i", true_cov))
    assert_allclose((mean - true_mean) / sd, 0, atol=tolerance)
    assert_allclose((cov - true_cov) / sd[..., None] / sd[..., None, :], 0, atol=tolerance)


# Seed, precision, series in the batch, form, and what else is special.
WAYS = [
    (0, np.float64, None, "factored", ""),
    (1, np.float64, None, "covariance", ""),
    (2, np.float32, None, "factored", ""),
    (3, np.float64, None, "factored", ""),
    (4, np.float32, 9, "covariance", ""),
    (5, np.float64, None, "factored", "parallel"),
    (6, np.float32, 32, "factored", "accelerator"),
    (9, np.float32, 70, "factored", ""),
    (17, np.float64, 32, "covariance", "accelerator"),
]


@pytest.mark.parametrize(
    ("seed", "dtype", "series", "form", "special"),
    [WAYS[0], *(pytest.param(*way, marks=pytest.mark.slow) for way in WAYS[1:])],
)
@pytest.mark.thorough_for("2-", "3-", "4-", "5-", "9-", "17-")
def test_every_task(seed, dtype, series, form, special):
    model, y = draw(seed)
    options = {"form": form, "parallel": special == "parallel"}
    if dtype is np.float32 and model.observation.ndim == 3:
        model = model.replace(observation=model.observation.astype(dtype))
    model = jax.tree.map(lambda x: np.asarray(x, dtype), model).replace()

    def tasks(y):
        value = jaxkf.log_likelihood(model, y, **options)
        ahead = jaxkf.forecast(model, y[:-AHEAD], AHEAD, form=form)
        return value, jaxkf.filter(model, y, **options), jaxkf.smooth(model, y, **options), ahead

    with forcing(accelerator=True) if special == "accelerator" else contextlib.nullcontext():
        if series is None:
            found = tasks(y.astype(dtype))
        else:
            panel = np.stack([np.roll(y, shift) for shift in range(series)]).astype(dtype)
            found = jax.tree.map(lambda x: np.asarray(x)[0], jax.jit(jax.vmap(tasks))(panel))
    # In float32, OK promises errors within a fiftieth of a standard deviation.
    (value, filtered, smoothed, ahead), tolerance = found, 1e-7 if dtype is np.float64 else 0.02
    true_value, mean, cov, outputs, variances = dense(model, y, len(y))
    assert filtered.ok and smoothed.ok and ahead.ok
    values = [value, *(x.log_likelihood for x in (filtered, smoothed, ahead))]
    assert_allclose([*values, filtered.log_likelihoods.sum()], true_value, atol=tolerance)
    close(smoothed.mean, smoothed.cov, mean, cov, tolerance)
    close(ahead.mean, ahead.cov, outputs[-AHEAD:, None], variances[-AHEAD:, None, None], tolerance)
    _, mean, cov, *_ = dense(model, y, 75)
    close(filtered.mean[74], filtered.cov[74], mean[74], cov[74], tolerance)


HOURS = np.arange(504 + 24)
LOAD = 20 + 3 * np.sin(2 * np.pi * HOURS / 24) + 2 * np.cos(2 * np.pi * HOURS / 168)
LOAD = np.where(HOURS < 504, LOAD + np.random.default_rng(0).normal(0, 0.5, len(HOURS)), np.nan)


def with_waves(*waves):
    spec = sum((c.fourier(*wave) for wave in waves), c.level())
    noise = {"observation_var": 0.25, "level_var": 0.01}
    return spec.model(dict.fromkeys(spec.names, 0.0) | noise)


@pytest.mark.parametrize(
    ("waves", "distinct"),
    [
        (((24, 4), (168, 10)), ((168, 10), (12, 1), (8, 1), (6, 1))),  # the daily wave comes twice
        (((168, 12),), None),
        (((24, 3), (168, 6)), None),
    ],
)
@pytest.mark.optimised
@pytest.mark.slow
def test_forecasts_from_many_slow_waves(waves, distinct):
    value, _, _, mean, variance = dense(with_waves(*distinct or waves), LOAD, 504)
    found = jaxkf.forecast(with_waves(*waves), LOAD[:504], 24)
    assert found.ok
    # Two states that are seen only as a sum double the information in that sum; here twice.
    assert_allclose(found.log_likelihood, value - np.log(2) * bool(distinct), 1e-10)
    close(found.mean, found.cov, mean[504:, None], variance[504:, None, None], 1e-8)


@pytest.mark.parametrize("form", ["factored", "covariance"])
@pytest.mark.optimised
@pytest.mark.slow_except("float64-factored")
def test_digits_that_are_lost_are_reported(dtype, form):
    """Ever shorter stretches of a slow wave, until its parts cannot be told apart."""
    spec = c.level() + c.fourier(168, 4)
    model = spec.model({"observation_var": 0.25, "level_var": 0.01, "fourier_var": 0.0})
    exact, verdicts = jax.tree.map(lambda x: np.asarray(x, float), model), set()
    for rows in 100, 70, 50, 40, 30, 24, 18, 14, 11:
        y = np.where(HOURS[:101] < rows, LOAD[:101], np.nan)
        found = jaxkf.forecast(model, y[:100].astype(dtype), 1, form=form)
        verdicts.add(found.status.name)
        if found.ok:
            *_, mean, variance = dense(exact, y, rows)
            close(found.mean, found.cov, mean[100:, None], variance[100:, None, None], 0.05)
    assert "OK" in verdicts and verdicts <= {"OK", "IMPRECISE", "UNIDENTIFIED"}
    assert dtype is np.float64 or len(verdicts) > 1


@pytest.mark.slow
def test_a_start_that_is_fixed_as_it_is_seen_is_right_or_says_so():
    """Student-t noise calls for that treatment, and with many degrees of freedom is Gaussian."""
    verdicts = []
    for period in 12, 40, 168, 1000:
        model = with_waves((period, 4))
        found = jaxkf.forecast(model.replace(observation_dof=1e11), LOAD[:150], 1)
        verdicts.append(found.status.name)
        if found.ok:
            *_, mean, variance = dense(model, LOAD[:151], 150)
            close(found.mean, found.cov, mean[150:, None], variance[150:, None, None], 0.02)
    assert verdicts[:2] == ["OK", "OK"] and verdicts[-1] != "OK"


@pytest.mark.parametrize(
    ("spec", "gap"), [(c.trend(damped=True), 5), (c.level() + c.cycle(5, 30), 60)]
)
@pytest.mark.slow
@pytest.mark.thorough_for("spec1")
def test_gaps_before_the_data_change_no_fit(spec, gap):
    rng = np.random.default_rng(1)
    y = np.sin(np.arange(65) / 2) + 0.2 * rng.normal(size=65).cumsum().cumsum()
    padded = (np.pad(y, ends, constant_values=np.nan) for ends in ((0, gap), (gap, 0)))
    early, late = (jaxkf.fit(spec, rows) for rows in padded)
    assert_allclose([late.log_likelihood, late.aic], [early.log_likelihood, early.aic], 1e-9)
    late_rows = np.pad(y, (gap, 0), constant_values=np.nan)
    assert_allclose(jaxkf.log_likelihood(late.model, late_rows), early.log_likelihood, 1e-9)


def test_an_autoregression_without_noise_is_smoothed_to_no_variance():
    spec = c.autoregression(3).fix(observation_var=0.0)
    model = spec.model({"autoregression_var": 1.0, "autoregression_coefficients": [0.5, 0.2, -0.3]})
    found = jaxkf.smooth(model, LOAD[:40] - 20, form="covariance")
    assert found.status == Status.OK
    assert_allclose(found.std[2:], 0, atol=1e-7)
    assert_allclose(found.mean[:, 0], LOAD[:40] - 20, atol=1e-12)
