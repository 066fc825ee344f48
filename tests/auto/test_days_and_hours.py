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
