"""Fit, smooth and forecast each series of a grid with a sum of components."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import components
from .._fitting import Fit, fit
from .._fitting.forecasting import MOST_LIFT, forecast_from
from .._pytree import changed
from .._statespace import Estimates, filter, smooth
from .._statespace.dispatch import Method
from .._statespace.families import Density
from .._statespace.families.binomial import Binomial
from .._status import Status
from ..components import Components
from ..diagnostics import ljung_box
from .answer import Answer, add_weights, forecast_columns, moments, shares_below, with_intervals
from .holidays import holidays_at
from .job import Job
from .models import has_season, model_for, model_option
from .padding import by_length, each, summed
from .reading.grid import Grid
from .reading.source import note
from .reading.steps import TimeStep

LAGS = 24  # The autocorrelations that are tested: two years of months, or a day of hours.
# This limit is for one series. Short ones often have tiny p-values, so n series get it over n².
_P_VALUE = 1e-4
_LEAST_SHARE = 0.05  # The sum of squared autocorrelations that matters, however long the series.


def _with_regressors(spec: Components, features: Any) -> Components:
    return spec + components.regression(features) if features.shape[1] else spec


# The fit is a program of its own, so that the three commands and every horizon share it.
def _fit_one(spec: Any, y: Any, features: Any) -> Fit:
    return changed(fit(_with_regressors(spec, features), y), model=None, _models=None)


def _filter_one(spec: Any, y: Any, features: Any, params: Any) -> dict[str, Any]:
    model = _with_regressors(spec, features).model(params)
    last: Estimates
    last = filtered = filter(model, y)
    if spec._observed and features.shape[1]:  # The smoother's approximation is the better one.
        last = smooth(model, y)
    own = slice(filtered.mean.shape[1] - features.shape[1], None)
    weights = {"mean": last.mean[-1, own], "std": last.std[-1, own]}
    innovations = filtered.standardized_innovations[:, 0]
    return {"innovations": innovations, "test": ljung_box(innovations, LAGS), **weights}


def _smooth_one(spec: Any, y: Any, features: Any, fitted: Fit) -> dict[str, Any]:
    model = _with_regressors(spec, features).model(fitted.params)
    states = *fitted._states, ("sum", 0, fitted._states[-1][2])
    parts = changed(fitted, model=model, _states=states).decompose(y)
    return {name: (part.mean[:, 0], part.std[:, 0]) for name, part in parts.items()}


def _forecast_one(
    shared: Any, y: Any, features: Any, fitted: Fit, ahead: Any, steps: int, log: bool, total: bool
) -> dict[str, Any]:
    spec, levels = shared
    spec = _with_regressors(spec, features)
    first, rows = ahead[0].astype(np.int32), ahead - ahead[0]
    fitted = changed(fitted, _models=spec)
    # This is `Fit.forecast`, but from the step at which this series ends.
    found, added, *_ = forecast_from(fitted, y[:, None], first, steps, steps, Method("factored"))
    lower, upper = jax.vmap(found.interval)(levels)
    mean, median, std = found.mean, found.mean, found.std
    if spec._observed is not None:
        median = found._predictive.quantile(jnp.full((), 0.5))  # type: ignore[attr-defined]
    elif log:
        variance = std**2 - jnp.maximum(added - MOST_LIFT, 0)
        mean = jnp.exp(median + jnp.where(jnp.isinf(std), 0, variance) / 2)
        median, lower, upper = map(jnp.exp, (median, lower, upper))
        std = mean * jnp.sqrt(jnp.expm1(variance))

    def paths(key: Any, count: int) -> Any:
        return (jnp.exp if log else jnp.asarray)(found.sample(key, count))

    columns = {"mean": mean, "median": median, "std": std, "lower": lower, "upper": upper}
    results: dict[str, Any] = {name: x[..., rows, 0] for name, x in columns.items()}
    if spec._observed is None:
        innovations = filter(spec.model(fitted.params), y).standardized_innovations[:, 0]
        results["test"] = ljung_box(innovations, LAGS)
    results["unknown"] = jnp.isinf(found.std[rows, 0])
    return results | {"total": summed(paths, rows, levels) if total else None}


def _fits(job: Job, answer: Answer) -> Iterator[tuple[Any, ...]]:
    """For each group of series: the members, y, the features, the fits and the features' names.

    y and the features run on over any steps ahead. After the last group comes a note on the errors.
    """
    seen, ahead = job.observe(answer), job.ahead
    for members, size in by_length(seen.lengths):
        reach = max(size, ahead[members, 0].max()) + _span(ahead) if job.steps else size
        y, features = seen.padded(members, reach)
        features[~np.isfinite(features)] = 0
        # The padding may reach years for which there is no calendar.
        last = ahead[:, -1] if job.steps else seen.lengths - 1
        steps = np.minimum(np.arange(reach), last[members, None])
        holidays, rows = holidays_at(job, members[:, None], steps)
        # A weight has a flat prior, so nothing can be said of a holiday that was never seen.
        met = holidays.values[np.unique(rows[~np.isnan(y)])].any(axis=0)
        if job.holidays is not None and not met.any():
            note("none of the holidays falls on a value of the table, so they change nothing")
        features = np.concatenate([features, holidays.values[:, met][rows]], axis=2)
        names = [*job.grid.records.roles.regressors, *np.array(holidays.names, object)[met]]
        fits = each(_fit_one, job.spec, y[:, :size], features[:, :size])
        delivered = np.isfinite(fits.log_likelihood) | (fits.status == Status.CONSTANT)
        job.judge(answer, members, fits.status, delivered)
        yield members, y, features, fits, names
    if job.notes:
        _note_autocorrelation(job, answer)


def _test_errors(answer: Answer, members: np.ndarray, y: np.ndarray, test: Any) -> None:
    """Mark the members that fail their Ljung-Box test beyond doubt, among all the series."""
    is_large = test.statistic > _LEAST_SHARE * np.sum(~np.isnan(y), axis=1)
    is_sure = test.p_value < _P_VALUE / len(answer.statuses) ** 2
    answer.autocorrelated[members] = is_large & is_sure


def fit_grid(spec: Any, grid: Grid, log: bool, family: Any, drawing: bool = False) -> Answer:
    """A row for each series. For `drawing`, the innovations become the answer's extras."""
    records, count = grid.records, len(grid.lengths)
    spec, answer = model_for(records.source, spec, family), Answer(records, np.arange(count))
    answer.columns["count"] = np.bincount(records.series[~np.isnan(records.values)], None, count)
    job = Job(spec, grid, {}, log=log)
    for members, y, features, fits, names in _fits(job, answer):
        filtered = each(_filter_one, spec, y, features, fits.params)
        _test_errors(answer, members, y, filtered["test"])
        # The logarithm's Jacobian makes these the figures of the values themselves. The criteria
        # count every value; the likelihood, only those that the unknown start does not use up.
        jacobian = np.sum(y, axis=1, where=np.isfinite(filtered["innovations"])) if log else 0
        whole = np.nansum(y, axis=1) if log else 0
        columns = {"log_likelihood": fits.log_likelihood - jacobian}
        columns |= {"aic": fits.aic + 2 * whole, "bic": fits.bic + 2 * whole}
        for name in spec.names:
            pairs = [x[name].reshape(len(y), -1).T for x in (fits.params, fits.std_errors)]
            for number, (estimate, error) in enumerate(zip(*pairs, strict=True), 1):
                label = name if fits.params[name].ndim == 1 else f"{name}_{number}"
                columns |= {label: estimate, f"{label}_std": error}
        add_weights(columns, [f"{x}_weight" for x in names], filtered["mean"], filtered["std"])
        answer.fill(members, columns)
        if drawing:
            for member, errors in zip(members.tolist(), filtered["innovations"], strict=True):
                answer.extras[member] = errors[job.steps_of(member)]
    return answer


def smooth_components(job: Job, answer: Answer) -> None:
    """Fill in every step of the past: the series less its noise, and each component."""
    family = job.spec._observed
    answer.parts_are_signals = family is not None
    for members, y, features, fits, _ in _fits(job, answer):
        filtered = each(_filter_one, job.spec, y, features, fits.params)
        _test_errors(answer, members, y, filtered["test"])
        parts = each(_smooth_one, job.spec, y, features, fits)
        mean, std = parts["sum"]
        if family is None:
            columns = with_intervals(mean, std, job.levels, job.log)
        else:
            columns = expected_values(family, mean, std, job.levels)
        for name, *_ in fits._states:
            columns[name], columns[f"{name}_std"] = moments(parts[name][0], parts[name][1], job.log)
        answer.fill(members, columns, job.past)


def forecast_components(job: Job, answer: Answer) -> None:
    shared, ahead = (job.spec, job.level_array), job.ahead
    settings: dict[str, Any] = dict(steps=_span(ahead), log=bool(job.log), total=bool(job.total))
    for members, y, features, fits, _ in _fits(job, answer):
        found = each(_forecast_one, shared, y, features, fits, ahead[members], **settings)
        if "test" in found:
            _test_errors(answer, members, y, found["test"])
        # An answer has reasons of its own for these two statuses.
        unknown = found["unknown"]
        broken = ~unknown & ~np.isfinite(found["mean"] + found["std"])
        answer.judge(members[unknown.any(axis=1)], "UNIDENTIFIED", "", True)
        answer.judge(members[broken.any(axis=1)], "NOT_FINITE", "", False)
        columns = forecast_columns(found, job.levels)
        answer.fill(members, {name: np.where(unknown, np.nan, x) for name, x in columns.items()})
        if answer.summary:
            answer.summary.fill(members, forecast_columns(found["total"], job.levels))


def _span(ahead: np.ndarray) -> int:
    """The most steps of the model that a forecast covers. The clocks may skip or repeat one."""
    return int(np.max(ahead[:, -1] - ahead[:, 0])) + 1


def _note_autocorrelation(job: Job, answer: Answer) -> None:
    """Name the series whose errors the model leaves a pattern in, and what it lacks."""
    spec, records = job.spec, answer.records
    series = np.flatnonzero(answer.autocorrelated & (answer.statuses == "OK"))
    if not len(series):
        return
    cures = []
    if not has_season(spec):
        cures.append(f"adding {_season(job.grid.step)} to the model, if a pattern repeats")
    values = records.values[np.isin(records.series, series)]
    if not (job.log or spec._observed or np.any(values <= 0)):
        cures.append(f"{records.source.option('log', True)}, if the swings grow with the level")
    if any(name.startswith("autoregression") for name in spec.states):
        cures.append("a further season, or an autoregression of higher order")
    else:
        cures.append("adding autoregression:1 to the model")
    cures.append(f"{model_option(records.source, 'auto')}, to forecast")
    note(
        f"the errors of {records.names(series)} are autocorrelated, so the model misses a pattern "
        f"and its forecasts and intervals may be far off; try {'; or '.join(cures)}"
    )


def _season(step: TimeStep) -> str:
    """The component for the pattern that data of this step most often have."""
    if (period := step.period) is None:
        return "seasonal:PERIOD or cycle"
    if period % 1:
        return f"fourier:{period:.10g}:{min(int(period / 2), 3)}"
    return f"seasonal:{period:.0f}" if period <= 24 else f"fourier:{period:.0f}:4"


def expected_values(family: Density, mode: Any, std: Any, levels: Any) -> dict[str, np.ndarray]:
    """The columns of the values' expectation, given the signal's mode and its Laplace spread.

    After a run of zeros that spread is wide, and all of it lies below the mode. So a rate gets the
    gamma distribution with that mode and curvature, and a share the beta. Both are exact for a
    level that does not move, where a lognormal would put the rate far above the counts.
    """
    from scipy import special  # It takes a tenth of a second to load, and only this needs it.

    if not family.is_discrete:
        return with_intervals(mode, std, levels, log=True)
    mode, std = moments(mode, std)
    with np.errstate(all="ignore"):
        precision = 1 / np.maximum(std, np.sqrt(np.finfo(float).eps)) ** 2
        if isinstance(family, Binomial):
            a, b = precision / special.expit(-mode), precision / special.expit(mode)
            mean, spread = family.trials * special.expit(mode), np.sqrt(b / a / (a + b + 1))
            quantile, unit = functools.partial(special.betaincinv, a, b), family.trials
        else:
            mean, spread = np.exp(mode) * getattr(family, "exposure", 1.0), std
            quantile, unit = functools.partial(special.gammaincinv, precision), mean / precision
        columns = {"mean": mean, "std": np.where(std == 0, 0, mean * spread)}
        for name, share in shares_below(levels).items():
            columns[name] = np.where(std == 0, mean, unit * quantile(share))
    return columns
