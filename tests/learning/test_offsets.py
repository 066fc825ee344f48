"""A fit of a user's function learns the same wherever the data lie."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf

STARTS = {
    "free": lambda offset: offset + 0.5,
    "positive": lambda offset: jaxkf.positive(offset + 0.5),
    "bounded": lambda offset: jaxkf.bounded(offset + 0.5, 0.0, 3 * offset),
    "zero": lambda offset: 0.0,
}


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.slow_except("float32-free")
@pytest.mark.thorough_for("float64", "float32-positive")
def test_a_mean_and_a_variance_are_the_sample_s(dtype, start):
    def build(p):
        return jaxkf.LinearModel(0, 0, 0, p["var"], known, observation_offset=p["mean"])

    known, noise = jaxkf.Gaussian(0.0, 0.0), np.random.default_rng(0).normal(size=200)
    for offset in 10.0, 9e3 if dtype is np.float32 else 1e9:
        params = {"mean": STARTS[start](offset), "var": jaxkf.positive()}
        fit = jaxkf.fit(build, (offset + noise).astype(dtype), params=params)
        assert fit.ok and fit.log_likelihood.dtype == dtype
        assert_allclose(float(fit.params["mean"]) - offset, noise.mean(), atol=0.01)
        assert_allclose(fit.params["var"], noise.var(), 0.01)
        assert_allclose(fit.std_errors["mean"], noise.std() / 200**0.5, 0.03)
