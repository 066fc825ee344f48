"""Regress each series of a table on its regressors, or on a polynomial in its time."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from .._inputs import as_count
from .._regression import fit_polynomial, fit_regression
from .._status import Status
from .answer import Answer, add_weights, checked_levels, with_intervals
from .padding import Observations, by_length, each
from .reading.records import Records
from .reading.source import TableError, mention, note

HIGHEST_ORDER, DEFAULT_ORDER = 30, 9
_MOST_CANCELLATION = 1e4


def _results(fit: Any, inputs: Any) -> dict[str, Any]:
    predicted = fit.predict(jnp.where(jnp.isfinite(inputs), inputs, 0))
    figures = {"log_likelihood": fit.log_likelihood, **fit.params}
    return {"status": fit.status, "figures": figures, "predicted": (predicted.mean, predicted.std)}


def _polynomial_one(_: None, z: Any, x: Any, max_order: int) -> dict[str, Any]:
    fit = fit_polynomial(x[:, 0], z, max_order)
    own = {"order": fit.order, "mean": fit.coefficients, "evidence": fit.log_likelihoods}
    return _results(fit, x[:, 0]) | own | {"legendre": fit.posterior.mean}


def _linear_one(_: None, z: Any, x: Any) -> dict[str, Any]:
    """The weights share one prior variance, so each column is measured in standard deviations."""
    seen = ~jnp.isnan(z)[:, None]
    first = jnp.nan_to_num(x[jnp.argmax(seen)])  # Less this, a constant column is exactly zero.
    centre = first + jnp.nan_to_num(jnp.mean(x - first[None], axis=0, where=seen))
    changes = x - centre[None]
    largest = jnp.max(abs(changes), axis=0, where=seen, initial=0)
    varies = largest > 0
    unit = jnp.where(varies, largest * jnp.std(changes / largest[None], axis=0, where=seen), np.inf)
    A = jnp.column_stack([jnp.ones_like(z), changes / unit[None]])
    fit = fit_regression(A, z, flat=np.arange(A.shape[1]) == 0)

    found, posterior = _results(fit, A), fit.posterior
    at_zero = jnp.append(1.0, -centre / unit)
    found["mean"] = jnp.append(at_zero @ posterior.mean, posterior.mean[1:] / unit)
    # A column that never changed has an unknown weight, so rows where it differs are unknown too.
    errors = jnp.where(varies, posterior.std[1:] / unit, np.inf)
    found["std"] = jnp.append(jnp.sqrt(at_zero @ posterior.cov @ at_zero), errors)
    mean, std = found["predicted"]
    found["predicted"] = mean, jnp.where(jnp.all(varies[None] | (changes == 0), 1), std, np.inf)
    return found


def regress_records(records: Records, max_order: int | None, level: Any) -> Answer:
    """The predictions, with a row for each record. Their summary has the fits."""
    levels, max_order = checked_levels(records.source, level), _checked_order(records, max_order)
    series, x = records.series, records.regressors
    starts = np.searchsorted(series, series)
    if max_order is not None:
        x = records.times[:, None]
        if x.dtype.kind == "M":
            mention("x is the number of days since the first time of each series")
            x = (x - x[starts]) / np.timedelta64(1, "D")
    known, seen = np.isfinite(x).all(axis=1), ~np.isnan(records.values)
    values, lengths = np.where(known, records.values, np.nan), np.bincount(series)
    observations = Observations(series, np.arange(len(series)) - starts, values, x, lengths)

    predictions = Answer(records, series, records.times, {"observed": records.values})
    counts = np.bincount(series[seen & known], minlength=len(lengths))
    fits = predictions.add_summary(columns={"count": counts})
    for members, size in by_length(lengths):
        z, inputs = observations.padded(members, size)
        if max_order is None:
            found = each(_linear_one, None, z, inputs)
        else:
            found = each(_polynomial_one, None, z, inputs, max_order=max_order)
        status = found["status"]
        delivered = np.isfinite(found["figures"]["log_likelihood"]) | (status == Status.CONSTANT)
        predictions.judge(members, status.name, status.message, delivered)
        columns = dict(found["figures"])
        if max_order is None:
            names = ["intercept", *(f"{name}_weight" for name in records.roles.regressors)]
            add_weights(columns, names, found["mean"], found["std"])
        else:
            columns = {"order": found["order"], **columns, **_powers("x", found["mean"])}
            columns |= _in_scaled_x(found["legendre"], inputs[..., 0], ~np.isnan(z))
            predictions.extras.update(zip(members.tolist(), found["evidence"], strict=True))
        fits.fill(members, columns)
        mean, std = found["predicted"]
        std = np.where(np.isfinite(inputs).all(axis=2), std, np.inf)
        predictions.fill(members, with_intervals(mean, std, levels))
    if max_order is not None:
        _check_powers(fits, max_order)
    return predictions


def _checked_order(records: Records, max_order: int | None) -> int | None:
    """The highest order of a polynomial; None for a regression on columns."""
    option = records.source.option("max_order", max_order)
    if records.roles.regressors:
        if max_order is not None:
            cure = records.source.option("time", records.roles.regressors[0])
            raise TableError(f"{option} is for a polynomial, whose x is the time; pass {cure}")
        return None
    order = DEFAULT_ORDER if max_order is None else as_count("max_order", max_order)
    if order > HIGHEST_ORDER:
        raise TableError(f"{option} may be at most {HIGHEST_ORDER}")
    return order


def _powers(letter: str, coefficients: np.ndarray) -> dict[str, np.ndarray]:
    return {f"{letter}{power}": column for power, column in enumerate(coefficients.T)}


def _in_scaled_x(weights: np.ndarray, x: np.ndarray, seen: np.ndarray) -> dict[str, np.ndarray]:
    """Each curve in powers of u = (x - x_shift) / x_scale, which is -1 to 1 over its data."""
    low, high = (end.reduce(np.where(seen, x, np.nan), axis=1) for end in (np.fmin, np.fmax))
    basis = np.eye(weights.shape[1])
    in_powers = [np.pad(x, (0, len(basis) - len(x))) for x in map(legendre.leg2poly, basis)]
    scale = np.where(high > low, (high - low) / 2, 1)
    return {"x_shift": (low + high) / 2, "x_scale": scale, **_powers("u", weights @ in_powers)}


def _check_powers(fits: Answer, max_order: int) -> None:
    """Say where the powers of x cancel so far that rounding them would move the curve."""
    columns = fits.columns
    far, powers = np.abs(columns["x_shift"]) + columns["x_scale"], range(max_order + 1)
    with np.errstate(over="ignore", invalid="ignore"):
        terms = np.nansum([np.abs(columns[f"x{k}"]) * far**k for k in powers], axis=0)
    size = np.sum([np.abs(columns[f"u{k}"]) for k in powers], axis=0)
    if len(poor := np.flatnonzero(terms > _MOST_CANCELLATION * size)):
        note(
            f"x0, x1, ... cancel too far to give the curve of {fits.records.names(poor)}; use "
            "u0 + u1 u + u2 u^2 + ... with u = (x - x_shift) / x_scale"
        )
