"""What is drawn is read back from the axes, and compared with values computed another way."""

from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from statsmodels.tsa.stattools import acf

import jaxkf
from jaxkf import plots


def estimate(mean, std):
    return SimpleNamespace(mean=np.asarray(mean, float), std=np.asarray(std, float))


def test_the_band_holds_its_level_of_the_chosen_entry():
    _, ax = plt.subplots()
    states = estimate([[0, 10], [0, 20]], [[9, 1], [9, 2]])
    assert plots.bands(states, [5, 6], index=1, level=0.9, ax=ax) is ax
    corners = {tuple(point) for point in ax.collections[0].get_paths()[0].vertices.round(3)}
    assert corners == {(5, 8.355), (5, 11.645), (6, 16.710), (6, 23.290)}


def test_an_estimate_may_bring_its_own_interval():
    skewed = estimate([2, 3], [1, 1])
    skewed.interval = lambda level: ([1, 2], [5, 10 * level])
    corners = plots.bands(skewed, level=0.8).collections[0].get_paths()[0].vertices
    assert set(map(tuple, corners)) == {(0, 1), (1, 2), (0, 5), (1, 8)}


def test_unordered_positions_are_sorted_and_unknown_steps_left_out():
    ax = plots.bands(estimate([3, 1, 2], [1, np.inf, 1]), [30, 10, 20], data=([1, 2], [7, 8]))
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[1, 7], [2, 8]])
    np.testing.assert_array_equal(ax.lines[1].get_xydata(), [[10, np.nan], [20, 2], [30, 3]])


def test_a_forecast_follows_its_history_on_real_dates():
    dates = np.arange("2024-01", "2024-06", dtype="M8[M]")
    ax = plots.forecast(estimate([[4], [5]], [[1], [2]]), [1, 2, 3], dates, label="ahead")
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), dates[:3])
    np.testing.assert_array_equal(ax.lines[1].get_xdata(), dates[3:])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["ahead"]


def test_the_data_go_with_the_trend():
    parts = {"seasonal": estimate([1, -1], [1, 1]), "trend": estimate([5, 6], [1, 1])}
    axes = plots.components(parts, data=[6, 5])
    assert [(ax.get_ylabel(), len(ax.lines)) for ax in axes] == [("trend", 2), ("seasonal", 1)]


def test_the_autocorrelation_is_that_of_statsmodels():
    errors = np.random.default_rng(0).normal(size=80).cumsum()
    errors[[0, 30]] = np.nan
    _, by_lag, quantiles = plots.innovations(errors[:, None], lags=6)
    expected = acf(errors, nlags=6, missing="conservative")[1:]
    np.testing.assert_allclose([bar.get_height() for bar in by_lag.containers[0]], expected)
    np.testing.assert_array_equal(quantiles.lines[0].get_ydata(), np.sort(errors)[:-2])


def test_an_ellipse_holds_its_level_of_the_samples():
    mean, cov = np.array([1.0, 7, -2]), np.array([[4, 0, -1.5], [0, 9, 0], [-1.5, 0, 1]])
    ax = plots.ellipse((mean, cov), indices=(0, 2), level=0.8)
    samples = np.random.default_rng(0).multivariate_normal(mean, cov, 40_000)[:, [0, 2]]
    unit = ax.patches[0].get_patch_transform().inverted().transform(samples)
    assert np.mean(np.hypot(*unit.T) < 1) == pytest.approx(0.8, abs=0.01)
    assert ax.get_xlim()[1] > 4


def test_a_path_has_an_ellipse_for_each_finite_step_and_one_label():
    covs = np.array([np.diag([np.inf, 1]), np.eye(2), np.zeros((2, 2))])
    ax = plots.ellipse(SimpleNamespace(mean=np.ones((3, 2)), cov=covs), label="track")
    assert (len(ax.patches), len(ax.get_legend().get_texts())) == (2, 1)


def test_the_highest_evidence_is_ringed():
    ax = plots.evidence(SimpleNamespace(log_likelihoods=[-3, -1, np.nan, -2, -np.inf]))
    np.testing.assert_array_equal(ax.lines[1].get_xydata(), [[1, -1]])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plots.bands(estimate([1], [1]), level=95), "level must lie"),
        (lambda: plots.bands(estimate([1], [1]), [1, 2]), r"x must have shape \(1,\)"),
        (lambda: plots.bands(estimate([[1]], [[1]]), index=1), "index is 1"),
        (lambda: plots.bands(estimate([[[1]]], [[[1]]])), "one series"),
        (lambda: plots.ellipse(([0], [[1]])), "indices must name"),
        (lambda: plots.innovations([np.nan, 1]), "fewer than two"),
        (lambda: plots.innovations([1, 2], axes=[None]), "axes must hold 3"),
        (lambda: plots.evidence([[1, 2]]), "one evidence an order"),
    ],
)
def test_bad_arguments_are_named(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()


def test_the_results_of_the_library_are_drawn_as_they_come():
    level = jaxkf.LinearModel(1.0, 1.0, 1.0, 1.0, prior=jaxkf.Gaussian(0.0, 1.0))
    y = [1, 3, 2, 5]
    filtered = jaxkf.filter(level, y)
    means = plots.bands(filtered, data=y).lines[1].get_ydata()
    np.testing.assert_allclose(means, [0.5, 2, 2, 3.8529411765])
    ahead = plots.forecast(jaxkf.forecast(level, y, 2), y).lines[1].get_xydata()
    np.testing.assert_allclose(ahead, [[4, 3.8529411765], [5, 3.8529411765]])
    assert plots.innovations(filtered)[0].lines[0].get_ydata()[0] == pytest.approx(0.5**0.5)
    (patch,) = plots.ellipse(jaxkf.Gaussian([1.0, 2.0], [4.0, 1.0])).patches
    assert patch.center == (1, 2) and patch.width == pytest.approx(2 * patch.height)
