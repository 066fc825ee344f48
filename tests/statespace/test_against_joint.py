"""Values against the dense joint Gaussian, over sizes that reach both spellings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf

from . import joint

FORMS = pytest.mark.parametrize("form", ["factored", "covariance"])
PROBLEMS = {
    "scalar": dict(n=1, m=1, varying="FQcHRd"),
    "small": dict(n=2, m=2, varying="Hc", flat=1),
    "wide": dict(n=1, m=3, varying="R"),
    "singular": dict(n=3, m=1, singular=True, varying="Q"),
    "flat": dict(n=5, m=2, flat=5, varying="F"),
    "mixed": dict(n=9, m=4, flat=3, singular=True),
    "many outputs": dict(n=3, m=12, varying="HR"),
    "large": dict(n=30, m=12, varying="FQd"),
}


@FORMS
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow_except("scalar-c", "small-f", "mixed-c", "singular-f")
@pytest.mark.thorough_for("flat-covariance", "small-covariance")
def test_filter_and_smoother(name, form):
    for seed in range(3):
        parts, y = joint.random_problem(seed, **PROBLEMS[name])
        model = joint.model_of(parts)
        value, mean, cov = joint.smoothed(parts, y)
        smoothed, filtered = jaxkf.smooth(model, y, form=form), jaxkf.filter(model, y, form=form)
        assert smoothed.ok and filtered.ok
        assert_allclose([smoothed.log_likelihood, filtered.log_likelihood], value, rtol=1e-9)
        assert_allclose(filtered.log_likelihoods.sum(), value, rtol=1e-9)
        assert_allclose(smoothed.mean, mean, rtol=1e-7, atol=1e-8)
        assert_allclose(smoothed.cov, cov, rtol=1e-7, atol=1e-8)
        for steps, result in ((6, filtered), (5, filtered.predicted)):
            _, mean, cov = joint.smoothed(parts, joint.until(y, steps))
            assert_allclose(result.mean[5], mean[5], rtol=1e-7, atol=1e-8)
            assert_allclose(result.cov[5], cov[5], rtol=1e-7, atol=1e-8)
        assert_allclose(filtered.last.cov, filtered.cov[-1], rtol=1e-9, atol=1e-12)
        assert_allclose(filtered.innovations, y - filtered.expected.mean)


@pytest.mark.parametrize("name", ["small", "mixed"])
@pytest.mark.optimised
def test_float32(name):
    parts, y = joint.random_problem(0, **PROBLEMS[name])
    value, mean, cov = joint.smoothed(parts, y)
    single = {key: part.astype(np.float32) for key, part in parts.items()}
    result = jaxkf.smooth(joint.model_of(single), y.astype(np.float32))
    assert result.mean.dtype == result.cov.dtype == result.log_likelihood.dtype == np.float32
    assert_allclose(result.log_likelihood, value, rtol=1e-5)
    assert_allclose(result.mean, mean, atol=2e-4)
    assert_allclose(result.cov, cov, atol=2e-4)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow_except("0")
def test_zeros_in_any_place(seed):
    """Constant zeros are skipped while tracing, so each pattern of them is its own program."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 5), rng.integers(1, 4)
    parts, y = joint.random_problem(seed, n, m, steps=9, gaps=0.4)
    parts["F"] = np.where(rng.random((n, n)) < 0.5, parts["F"], np.eye(n))
    parts["H"] = np.where(rng.random((m, n)) < 0.5, parts["H"], np.eye(m, n))
    for name, size in ("Q", n), ("P", n), ("R", m):
        # The first output has no noise of its own, but sees the first state, which has.
        keep = rng.random(size) < 0.6 if name != "R" else np.arange(m) > 0
        keep[0] = name != "R"
        parts[name] = parts[name] * np.outer(keep, keep)
    value, mean, cov = joint.smoothed(parts, y)
    result = (jaxkf.smooth if seed % 2 else jaxkf.filter)(joint.model_of(parts), y)
    assert_allclose(result.log_likelihood, value, rtol=1e-8)
    assert_allclose(result.mean[-1], mean[-1], rtol=1e-7, atol=1e-8)
    assert_allclose(result.cov[-1], cov[-1], rtol=1e-7, atol=1e-8)
