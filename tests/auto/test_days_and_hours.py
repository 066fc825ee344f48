"""`auto_forecast` on series that are long enough for the AR(1). Each test compiles one program."""

import numpy as np
import pandas as pd
import pytest

import jaxkf

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(20))
def test_a_dip_at_the_end_passes_and_a_shift_lasts(seed):
    rng, days = np.random.default_rng(seed), np.arange(224 + 28)
    normal = 1000 * np.array([1, 1.05, 1.05, 1.05, 1.1, 0.5, 0.2])[(days + seed) % 7]
    y = normal[:224] * np.exp(0.04 * rng.normal(size=224))
    dip, shift, factor = rng.integers(1, 5), rng.integers(10, 200), rng.choice([0.4, 2.5])
    y[-shift:] *= factor
    y[-dip:] *= rng.uniform(0.1, 0.6, dip)  # These are the days up to 26 December, say.
    found = jaxkf.auto_forecast(y, 28, period=7)
    assert found.ok and found.seasonal and (found.interval()[0] >= 0).all()
    np.testing.assert_allclose(found.median[:, 0], factor * normal[224:], rtol=0.15)


DAYS = np.arange(224 + 28)


def shop(kind, rng):
    """The expected sales of a shop that is closed on Sundays."""
    is_open, start = DAYS % 7 != 6, rng.integers(30, 150)
    if kind == "launch":
        is_open &= start + 50 <= DAYS
    elif kind == "closure":
        is_open &= (start > DAYS) | (start + 70 <= DAYS)
    elif kind == "new hours":
        is_open |= start > DAYS
    return 4000.0 * is_open * np.where(DAYS % 7 == 5, 1.2, 1)


@pytest.mark.parametrize("kind", ["always", "launch", "closure", "new hours"])
def test_a_shop_is_zero_on_sundays_and_its_time_closed_is_no_history(kind):
    for seed in range(20):
        usual = shop(kind, rng := np.random.default_rng(seed))
        y = np.round(usual + (usual > 0) * rng.normal(0, 200, len(usual)))[:224]
        found, usual = jaxkf.auto_forecast(y, 28, period=7), usual[224:]
        lower, upper = (np.asarray(x)[:, 0] for x in found.interval())
        assert found.ok and found.seasonal and not found.counts and not found.shifts, seed
        for x in found.mean, found.median, found.std, lower, upper:
            assert not np.asarray(x)[usual == 0].any(), seed
        assert np.mean(abs(found.mean[:, 0] - usual)) < 250, seed
        assert np.all((lower > 2400) & (upper < 6500), where=usual > 0), seed
        if kind == "launch":
            late = jaxkf.auto_forecast(np.where(np.cumsum(y) > 0, y, np.nan), 28, period=7)
            np.testing.assert_allclose([found.mean, found.std], [late.mean, late.std])


@pytest.mark.parametrize("kind", ["amounts", "counts"])
def test_a_product_that_was_dropped_stays_at_zero_whatever_its_features(kind):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        on_offer = rng.uniform(size=252) < 0.15
        y = rng.poisson((200 if kind == "amounts" else 6) * (1 + 0.3 * on_offer))[:224]
        since = rng.integers(25, 150)
        y[-since:], on_offer[224 - since :] = 0, False
        found = jaxkf.auto_forecast(y, 28, period=7, features=on_offer.astype(float))
        assert found.ok and np.max(found.mean) < 0.01 * y.max(), seed
        assert not np.any(found.interval()[1]), seed


@pytest.mark.parametrize("steps", ["normal", "heavy", "rare"])
def test_a_late_fall_is_believed_where_past_moves_have_lasted(steps):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        changes = 40 * (rng.standard_t(3, 224) if steps == "heavy" else rng.normal(size=224))
        if steps == "rare":  # A list price is changed now and then, and read with an error.
            changes = np.diff(changes, prepend=0)
            changes[rng.integers(0, 20, 5) + np.arange(20, 190, 35)] += rng.choice([-600, 600], 5)
        changes[-rng.integers(2, 8)] -= 800
        y = 16_000 + np.cumsum(changes)
        assert abs(jaxkf.auto_forecast(y, 28, period=7).median[0, 0] - y[-1]) < 200, seed


def test_solar_power_is_zero_at_night_and_beats_repeating_yesterday():
    hours, errors = np.arange(224 + 168), []
    sun = np.maximum(-np.cos(2 * np.pi * (hours + 0.5) / 24) + 0.1, 0)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        clouds = rng.uniform(0.4, 1, 17)[hours // 24] * rng.uniform(0.7, 1, len(hours))
        y, future = np.split(3000 * sun * clouds, [224])
        found = jaxkf.auto_forecast(y, 168, period=24)
        night = sun[224:] == 0
        assert found.ok and not np.any(found.mean[night]) and not np.any(found.interval()[1][night])
        errors.append([abs(x - future).mean() for x in (found.median[:, 0], np.tile(y[-24:], 7))])
    assert np.divide(*np.mean(errors, axis=0)) < 0.95


@pytest.mark.thorough
def test_hourly_bounds_are_of_the_size_of_the_data(reference_data):
    frame = pd.read_csv(reference_data / "forecasting" / "hourly.csv.gz")
    bikes, inside = frame.y[frame.unique_id == "dc_bikes"].to_numpy(), []
    for end in np.random.default_rng(0).integers(224, len(bikes) - 168, 20):
        y, future = bikes[end - 224 : end], bikes[end : end + 168]
        found = jaxkf.auto_forecast(y, 168, period=24)
        lower, upper = (np.asarray(x)[:, 0] for x in found.interval())
        assert found.ok and lower.min() >= 0 and upper.max() < 10 * y.max()
        inside.append(np.mean((lower <= future) & (future <= upper)))
    assert np.mean(inside) > 0.85
