"""`auto_forecast` on days, hours and rare counts, and its speed beside MSTL, Prophet and AutoETS.

The series are read from a folder that is laid out as ``../shared/data/forecasting`` is.
"""

import logging
import multiprocessing
import resource
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import jaxkf

from .timing import against, measure_in_turn, table

FOLDER = Path(__file__).parents[2] / "shared" / "data" / "forecasting"
DAYS, HOURS = (7, 365.25), (24, 168)
DECILES = np.arange(1, 10) / 10


class Case(NamedTuple):
    past: np.ndarray
    future: np.ndarray
    features: jaxkf.Features | None = None


class Outcome(NamedTuple):
    mean: np.ndarray
    median: np.ndarray
    ends: np.ndarray  # (series, levels, 2, steps)
    cpu: float  # For a series, after compiling.


def forecasts(
    cases: list[Case], period: Any, levels: Any = (0.95,), timed: bool = False
) -> Outcome:
    """All cases as one batch, with NaN before the shorter ones and zeros for absent features."""
    steps, longest = len(cases[0].future), max(len(case.past) for case in cases)
    Y = np.array(
        [np.pad(x.past, (longest - len(x.past), 0), constant_values=np.nan) for x in cases]
    )
    given = [x.features for x in cases if x.features is not None]
    groups = sorted({group for x in given for group in x.groups})
    groups = [g for g in groups for _ in range(max(x.groups.count(g) for x in given))]
    X = np.zeros((len(cases), longest + steps, len(groups)))
    for own, x in zip(X, given, strict=False):
        places = [groups.index(g) + x.groups[:at].count(g) for at, g in enumerate(x.groups)]
        own[-len(x.values) :, places] = x.values

    def one(y: Any, values: Any) -> Any:
        features = jaxkf.Features(values, tuple(groups), tuple(groups))
        found = jaxkf.auto_forecast(y, steps, period, features=features)
        ends = jax.vmap(lambda x: jax.numpy.stack(found.interval(x)))(np.array(levels))
        return found.mean, found.median, ends

    run = jaxkf.batch(one, chunk_size=1 if longest > 100 else None, progress=False)
    found = jax.block_until_ready(run(Y, X))
    cpu = cpu_time(lambda: jax.block_until_ready(run(Y[::26], X[::26]))) / 16 if timed else np.nan
    return Outcome(*(np.asarray(x)[..., 0] for x in found), cpu)


def cpu_time(work: Callable[[], Any]) -> float:
    """That of a second call."""
    work()
    start = time.process_time()
    work()
    return time.process_time() - start


def verdict(value: float, low: float = -np.inf, high: float = np.inf, form: str = ".3f") -> str:
    target = f"≤ {high}" if low == -np.inf else f"≥ {low}" if high == np.inf else f"{low} to {high}"
    return f"{value:{form}} ({target} {'met' if low <= value <= high else 'MISSED'})"


def scales(cases: list[Case], lag: int) -> np.ndarray:
    return np.array([np.nanmean(abs(x.past[lag:] - x.past[:-lag])) for x in cases])


def checks(cases: list[Case], found: Outcome, low: float = 90, high: float = 98) -> list[str]:
    """The coverage of the last level, and its highest bound over the largest value of a history."""
    future, (lower, upper) = np.array([x.future for x in cases]), found.ends[:, -1].swapaxes(0, 1)
    inside = 100 * np.mean(((lower <= future) & (future <= upper))[~np.isnan(future)])
    reach = np.max(upper.max(axis=1) / [max(np.nanmax(x.past), 1) for x in cases])
    return [verdict(inside, low, high, ".1f"), verdict(reach, high=10, form=".1f")]


def report(
    name: str, cases: list[Case], found: Outcome, lag: int, mase: float, smape: float = np.inf
) -> None:
    future = np.array([x.future for x in cases])
    errors = abs(found.median - future)
    symmetric = 200 * np.nanmean(errors / np.maximum(found.median + future, 1e-300))
    cells = [
        verdict(np.mean(np.nanmean(errors, axis=1) / scales(cases, lag)), high=mase),
        verdict(symmetric, high=smape, form=".2f") if smape < np.inf else f"{symmetric:.2f}",
    ]
    header = ["MASE", "sMAPE", "% in the 95% interval", "highest bound / largest value"]
    table(name, header, [[*cells, *checks(cases, found)]])


def series_in(folder: Path, name: str) -> list[np.ndarray]:
    frame = pd.read_csv(folder / f"{name}.csv.gz")
    return [rows.y.to_numpy(float, copy=True) for _, rows in frame.groupby("unique_id", sort=False)]


def dated_cases(folder: Path, name: str) -> list[Case]:
    frame = pd.read_csv(folder / f"{name}.csv.gz", parse_dates=["ds"])
    origins, cases = pd.read_csv(folder / "origins.csv"), []
    for row in origins[origins.file == name].itertuples():
        y = frame[frame.unique_id == row.unique_id].set_index("ds").y
        y = y.asfreq("D" if name == "daily" else "h")[row.first :]
        length = len(y[: row.last])
        y = y.iloc[: length + row.steps]
        past, future = np.split(y.to_numpy(float), [length])
        cases.append(Case(past, future, jaxkf.holiday_features(y.index, row.holidays)))
    return cases


def daily(folder: Path) -> None:
    cases = dated_cases(folder, "daily")
    report("54 daily cases, with holidays", cases, found := forecasts(cases, DAYS), 7, 0.92)
    near = [np.asarray(x.features)[len(x.past) :].any(axis=1) for x in cases]
    only = [
        x._replace(future=np.where(at, x.future, np.nan)) for x, at in zip(cases, near, strict=True)
    ]
    table("Their days around holidays", ["% in the 95% interval"], [checks(only, found)[:1]])
    cases = [x._replace(features=None) for x in cases]
    report("54 daily cases, without", cases, forecasts(cases, DAYS), 7, 1.15)


def hourly(folder: Path) -> None:
    cases = dated_cases(folder, "hourly")
    report("16 hourly cases", cases, forecasts(cases, HOURS), 24, 0.72)


def nn5(folder: Path) -> None:
    series = series_in(folder, "nn5_daily")
    for weekday in (y[day::7] for y in series for day in range(7)):
        weekday[np.isnan(weekday)] = np.nanmedian(weekday)
    cases = [Case(y[:-56], y[-56:]) for y in series]
    report("NN5", cases, forecasts(cases, DAYS), 7, 0.83)


def m4(folder: Path) -> None:
    from statsforecast.models import MSTL

    cases = [Case(y[:-48], y[-48:]) for y in series_in(folder, "m4_hourly")]
    found = forecasts(cases, HOURS, timed=True)
    report("M4 Hourly", cases, found, 24, 0.98, 9.5)
    some = cases[::26]  # These are the 16 on which jaxkf is timed.
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        theirs = cpu_time(lambda: [MSTL(list(HOURS)).forecast(x.past, 48) for x in some]) / len(
            some
        )
    row = [f"{found.cpu:.3f}", f"{theirs:.3f}", against(theirs / found.cpu, 1)]
    table("CPU seconds for a series of M4 Hourly", ["jaxkf", "MSTL", "ratio"], [row])


def car_parts(folder: Path) -> None:
    cases = [Case(*np.split(np.nan_to_num(y), [-12])) for y in series_in(folder, "carparts")]
    found = forecasts(cases, 12, levels=(0.8, 0.6, 0.4, 0.2, 1e-9, 0.95))
    future, scale = np.array([x.future for x in cases]), scales(cases, 12)
    errors = np.sqrt(np.mean((found.mean - future) ** 2, axis=1))
    deciles = np.concatenate([found.ends[:, :5, 0], found.ends[:, 3::-1, 1]], axis=1)
    above = future[:, None] - deciles
    pinball = np.maximum(DECILES[:, None] * above, (DECILES[:, None] - 1) * above)
    cells = [
        verdict(np.mean(errors[scale > 0] / scale[scale > 0]), high=1.55),
        verdict(2 * pinball.mean(axis=1).sum() / future.sum(), high=0.93),
        verdict(found.mean.sum() / future.sum(), 0.9, 1.1),
    ]
    header = ["scaled RMSE", "quantile loss", "sum / truth", "% in the interval", "bound / largest"]
    table("Car parts", header, [[*cells, *checks(cases, found, 93, np.inf)]])


def speed(folder: Path) -> None:
    """One series at a time, with its features and its interval."""
    from prophet import Prophet

    frame = pd.read_csv(folder / "daily.csv.gz", parse_dates=["ds"])
    births = frame[frame.unique_id == "us_births"]

    def ours(y: np.ndarray) -> Any:
        days = pd.date_range(births.ds.iloc[0], periods=len(y) + 28)
        found = jaxkf.auto_forecast(y, 28, DAYS, features=jaxkf.holiday_features(days, "US"))
        return jax.block_until_ready(found.interval())

    def theirs() -> Any:
        model = Prophet(interval_width=0.95).add_country_holidays("US").fit(births[:1096])
        return model.predict(model.make_future_dataframe(28, include_history=False))

    logging.getLogger("cmdstanpy").disabled = True
    y = births.y.to_numpy(float)
    jobs = [lambda: ours(y[:1096]), theirs, lambda: ours(np.tile(y[:5478], 2))]
    timings = measure_in_turn(jobs)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    rows = []
    for clock in ("wall", "cpu"):
        short, prophet, long = (getattr(timing, clock) for timing in timings)
        row = [clock, f"{short:.3f}", f"{prophet:.3f}", against(prophet / short, 3), f"{long:.3f}"]
        rows.append([*row, f"{long / short:.1f}", f"{peak:.2f}"])
    header = ["time", "3 years", "Prophet", "ratio", "30 years", "over 3 years", "peak GB"]
    table("Seconds for days with holidays", header, rows)


def second_night(_: Path) -> None:
    """A table of simulated shops, in a process of its own so that the peak of memory is its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        row = pool.apply(_shops, (jax.enable_x64.value,))
    table("CPU seconds for a shop", ["jaxkf", "AutoETS", "ratio", "peak GB"], [row])


def _shops(x64: bool, count: int = 2000) -> list[str]:
    """A year of days, after a run on one day fewer."""
    from statsforecast.models import AutoETS

    jax.config.update("jax_enable_x64", x64)
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=366 + 28)
    price, noise, steps = rng.normal(size=(3, count, len(days)))
    logs = 0.03 * noise + 0.005 * steps.cumsum(axis=1) - 0.1 * price - 0.4 * (days.day_of_week >= 5)
    Y = 1000 * np.exp(logs)
    frame = pd.DataFrame(
        {"unique_id": np.arange(count).repeat(len(days)), "ds": np.tile(days, count)}
    )
    frame = frame.assign(y=Y.ravel(), price=price.ravel())
    for length, series in (365, min(count, 300)), (366, count):
        night = frame.assign(y=frame.y.where(frame.ds < days[length]))[frame.unique_id < series]
        start = time.process_time()
        jaxkf.tables.forecast("auto", night, 28, holidays="US", regressors="price")
        ours = (time.process_time() - start) / count
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        theirs = cpu_time(lambda: [AutoETS(7).forecast(y[:366], 28) for y in Y[:16]]) / 16
    return [f"{ours:.3f}", f"{theirs:.3f}", against(theirs / ours, 2), f"{peak:.2f}"]


def main(
    folder: Path = FOLDER, parts: Any = (second_night, speed, daily, hourly, nn5, m4, car_parts)
) -> None:
    for part in parts:
        part(folder)
