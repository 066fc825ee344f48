"""A family in the tables and the command."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from typer.testing import CliRunner

import jaxkf
from jaxkf import components, families
from jaxkf._cli.app import app
from jaxkf._tables.statespace import expected_values

COUNTS = np.random.default_rng(0).binomial(8, 0.1, 30).astype(float)
FRAME = pd.DataFrame(
    {"ds": range(30), "a": COUNTS, "early": [*COUNTS[:25], *[np.nan] * 5], "zeros": 0, "half": 0.5}
)


@pytest.mark.thorough
def test_forecasts_are_the_library_s_and_the_command_gives_them_too(tmp_path, monkeypatch):
    found = jaxkf.tables.forecast("level", FRAME, 3, family="binomial:8", level=[0.5, 0.9])
    rows = dict(list(found.groupby("series")))
    statuses = {name: x["status"].iloc[0] for name, x in rows.items()}
    assert statuses == {"a": "OK", "early": "OK", "zeros": "UNBOUNDED", "half": "INVALID_DATA"}
    assert_allclose(rows["zeros"][["mean", "upper"]], 0, atol=1e-9)
    for name, y in ("a", COUNTS), ("early", COUNTS[:25]):
        fit = jaxkf.fit(components.level().observed(families.binomial(8)), y)
        ahead = fit.forecast(y, 3)
        expected = np.hstack([ahead.mean, ahead.interval(1e-9)[0], ahead.std, *ahead.interval(0.9)])
        assert_allclose(rows[name][["mean", "median", "std", "lower", "upper"]], expected, 1e-4)

    smoothed = jaxkf.tables.smooth("level", FRAME, family="binomial:8").query("series == 'a'")
    assert_allclose(smoothed["mean"].mean(), COUNTS.mean(), 0.1)
    assert_allclose(smoothed["level"].mean(), np.log(COUNTS.mean() / (8 - COUNTS.mean())), 0.1)

    FRAME.to_csv(tmp_path / "in.csv", index=False)
    options = [
        "--model",
        "level",
        "--family",
        "binomial:8",
        "--horizon",
        "3",
        "--level",
        "0.5",
        "--level",
        "0.9",
    ]
    files = [f"{tmp_path}/in.csv", "--out", f"{tmp_path}/out.csv", "--plot", f"{tmp_path}/out.png"]
    done = CliRunner().invoke(app, ["forecast", *files, *options])
    assert done.exit_code == 0 and "has 0.5 at" in done.output
    assert_allclose(pd.read_csv(tmp_path / "out.csv")["upper_50"], found["upper_50"])


@pytest.mark.parametrize("events", [1, 40])
def test_the_expected_value_of_a_fixed_level_has_its_exact_posterior(events):
    """The events fell in 200 steps. The modes and curvatures are those of a flat prior."""
    cases = (
        (families.poisson(), np.log(events / 200), events, stats.gamma(events, scale=1 / 200)),
        (
            families.binomial(),
            np.log(events / (200 - events)),
            events * (1 - events / 200),
            stats.beta(events, 200 - events),
        ),
    )
    for family, mode, curvature, exact in cases:
        found = expected_values(family, np.array([mode]), np.array([curvature**-0.5]), {"": 0.9})
        expected = exact.mean(), exact.std(), *exact.interval(0.9)
        assert_allclose(np.ravel(list(found.values())), expected)


@pytest.mark.parametrize(
    ("spec", "options", "words"),
    [
        ("level", {"family": "poison"}, "write it as poisson"),
        ("level", {"family": "poisson", "log": True}, "link of its own"),
        ("auto", {"family": "poisson"}, "chooses its own family"),
        ("level", {"family": families.poisson(np.ones(30))}, "same at every step"),
        (components.level().across(2), {}, "one output"),
    ],
)
def test_bad_options(spec, options, words):
    with pytest.raises(ValueError, match=words):
        jaxkf.tables.forecast(spec, FRAME, 1, **options)
