"""Data frames in, data frames out. Needs narwhals: ``pip install 'jaxkf[tables]'``.

A pandas or polars frame may be long (id, time, value) or wide (a column for each series). Rows
may come in any order, and a skipped time is a gap. The result is a long frame of the same
library. Its `status` column is "OK" or names what went wrong with that series; one that failed
has empty results and does not disturb the rest. All is computed in float64, whatever JAX's setting.

Every function takes these options. What is left out is found, or else asked for in a `ValueError`
that names the row and the column; the logger "jaxkf.tables" tells what was found, and warns of
guesses, of data left out and of doubtful results.

- `id`, `time`, `value`: the column for each, or a list of columns. `id="none"` says that
  there is no id, and `time="none"` that each row is the next step.
- `regressors`: columns of numbers that help to explain the values.
- `holidays`: a country such as "US" or "ES-MD", a dict from the names of events to their dates, or
  a frame with a column of dates and perhaps one of last days and one of names. Not for `regress`.
- `every`: the step between times, such as "month", "weekday", "15 minutes", 5, a
  timedelta, or an alias of pandas such as "MS".
- `duplicates`: how to combine rows of one series and time: "sum", "mean", "first" or "last".
- `zero_fill`: whether a step with no row is zero, up to the last time of the frame, or a gap.
  If left out it is a gap, unless the data look as if their zeros had been dropped: then say which.
- `max_gap`: the most steps that a series may skip.
- `dates`: for times that are text or numbers, "dmy", "mdy", "ymd", a format, "excel" or "unix".
- `decimal`: for numbers that are text, "." or ",".
- `missing`: further words or numbers that stand for a missing value. A number that looks like one,
  such as -999, must be named here; "none" says that every number is real.

A `spec` is a sum of `jaxkf.components`, or text such as "trend+seasonal:12". With `log`, it
describes the logarithm of the values, and results are given for the values themselves; a series
that is not above zero gets the status "NOT_POSITIVE". A list of levels, as in `level=[0.8, 0.95]`,
adds the columns `lower_80`, `upper_80` and so on; `lower` and `upper` are those of the last.

A `family` makes `spec` the signal of counts or of positive values. It is "poisson",
"negative_binomial", "binomial", "binomial:TRIALS" or "gamma", or one from `jaxkf.families`.

`forecast`, `backtest` and `smooth` also take the `spec` "auto", which is `jaxkf.auto_forecast` with
the periods that suit the step between times, or "auto:PERIOD", or "auto:24:168" for several. For
days it also learns the days of the month. Unless `allow_negative`, it forecasts no negative value
for a series that never had one.
"""

from collections.abc import Sequence
from typing import TypeVar, Unpack

from ._extras import needs_extra
from ._statespace.families import Family
from .components import Components

with needs_extra("tables"):
    from ._tables.answer import table_of
    from ._tables.backtest import backtest_grid
    from ._tables.forecasts import forecast_grid, smooth_grid
    from ._tables.reading.grid import Grid, on_grid
    from ._tables.reading.records import read_records
    from ._tables.reading.source import Options, from_frame
    from ._tables.regression import regress_records
    from ._tables.statespace import fit_grid

__all__ = ["backtest", "fit", "forecast", "regress", "smooth"]

Frame = TypeVar("Frame")


def fit(
    spec: Components | str,
    frame: Frame,
    *,
    log: bool = False,
    family: str | Family | None = None,
    **options: Unpack[Options],
) -> Frame:
    """Learn the parameters of `spec` for each series, as `jaxkf.fit` does.

    A series gets one row: its id, the `count` of its values, `log_likelihood`, `aic`, `bic`, each
    parameter and each regressor's weight with a standard error (`_std`), `status` and `reason`.

    >>> import pandas as pd
    >>> frame = pd.DataFrame({"ds": range(8), "a": [4, 6, 5, 8, 7, 11, 9, 12], "b": np.nan})
    >>> jaxkf.tables.fit(jaxkf.components.level(), frame)["status"].tolist()
    ['OK', 'NO_DATA']
    """
    return fit_grid(spec, _grid(frame, options), log=log, family=family).frame().to_native()


def smooth(
    spec: Components | str,
    frame: Frame,
    *,
    log: bool = False,
    family: str | Family | None = None,
    level: float | Sequence[float] = 0.95,
    **options: Unpack[Options],
) -> Frame:
    """Fit each series and split it into its components, as `jaxkf.Fit.decompose` does.

    Each step from a series' first value to its last gets a row, gaps included: what was
    `observed`; the `mean` and `std` of the series less its noise, with `lower` and `upper` ends
    of probability `level`; and each component with its `_std`. With `log`, the components
    are factors.

    With "auto" the parts are in the units of the values, and add up to the `mean`: `level`,
    `autoregression`, each season, `day_of_month`, `holidays`, each regressor's `_effect`, and
    `closed`. Then come the median `forecast` from the step before, with `forecast_lower` and
    `forecast_upper`, which do include the noise; and whether the value was an `outlier`.

    >>> import pandas as pd
    >>> frame = pd.DataFrame({"ds": [1, 2, 3, 5, 6], "a": [4, 6, 5, 8, 7], "b": 7})
    >>> jaxkf.tables.smooth(jaxkf.components.level(), frame)["ds"].tolist()[:6]
    [1, 2, 3, 4, 5, 6]
    """
    answer = smooth_grid(spec, _grid(frame, options), level=level, log=log, family=family)
    return answer.frame().to_native()


def forecast(
    spec: Components | str,
    frame: Frame,
    steps: int,
    *,
    log: bool = False,
    family: str | Family | None = None,
    from_latest: bool = False,
    total: bool = False,
    parts: bool = False,
    allow_negative: bool = False,
    level: float | Sequence[float] = 0.95,
    **options: Unpack[Options],
) -> Frame:
    """Fit each series and forecast `steps` steps beyond its last value, as `Fit.forecast` does.

    Each step gets a row: its time, the `mean`, `median` and `std`, and `lower` and `upper` ends of
    probability `level`. Future regressors come from rows that have a time but no value. With
    `from_latest`, every series is forecast from the last time at which any has a value. With
    "auto", a last column says what was `chosen` for the series, and `parts` adds the parts of the
    mean, as `smooth` gives them for the past.

    With `total`, a series gets one row instead, for its sum over the steps after its `origin`. The
    `median`, the `std` and the ends come from 2,000 simulated paths.

    >>> import pandas as pd
    >>> months = pd.date_range("2024-01-31", periods=5, freq="ME")
    >>> frame = pd.DataFrame({"a": [4, 6, 5, 8, 7], "b": 7}, index=months)
    >>> ahead = jaxkf.tables.forecast(jaxkf.components.level(), frame, steps=1)
    >>> print(ahead[["series", "time", "status"]].to_string(index=False))
    series       time   status
         a 2024-06-30       OK
         b 2024-06-30 CONSTANT
    """
    wanted = dict(log=log, total=total, parts=parts, allow_negative=allow_negative, level=level)
    answer = forecast_grid(spec, _grid(frame, options), steps, from_latest, family=family, **wanted)
    return table_of({"": answer})


def backtest(
    spec: Components | str | Sequence[Components | str],
    frame: Frame,
    steps: int,
    *,
    origins: int = 3,
    stride: int | None = None,
    period: int | None = None,
    predict: bool = False,
    allow_negative: bool = False,
    log: bool = False,
    family: str | Family | None = None,
    level: float | Sequence[float] = 0.95,
    **options: Unpack[Options],
) -> Frame:
    """Forecast each series from earlier times, and score that beside a seasonal naive forecast.

    The last of the `origins` lies `steps` before a series' end, and each lies `stride` (by default
    `steps`) before the next. At each the model is fitted anew, to the values up to there alone.
    The naive forecast repeats the last `period` steps, by default the season that suits the times.

    A series gets one row: the `origins` and the `count` of values that were scored; `mae`, `mase`,
    `smape`, all of the `median`, and the intervals' `coverage`; and the same for the naive
    forecast, as `naive_mae`.
    With `predict`, each step from each origin gets one instead, as in `forecast`, with its
    `origin`, what was `observed`, and the `naive` forecast.

    A list of models compares them: each gets those rows, with its name in the column `model`.

    >>> import pandas as pd
    >>> frame = pd.DataFrame({"ds": range(8), "a": [4, 6, 5, 8, 7, 11, 9, 12], "b": 7})
    >>> jaxkf.tables.backtest("level", frame, steps=1)["naive_mae"].tolist()
    [3.0, 0.0]
    """
    grid = _grid(frame, options)
    grid.records.source.check_flag("predict", predict)
    wanted = dict(level=level, family=family, log=log, allow_negative=allow_negative)
    answers, _ = backtest_grid(spec, grid, steps, origins, stride, period, **wanted)
    return table_of(answers, predict)


def regress(
    frame: Frame,
    *,
    max_order: int | None = None,
    predict: bool = False,
    level: float | Sequence[float] = 0.95,
    **options: Unpack[Options],
) -> Frame:
    """Regress each series on its `regressors` or, with none, on a polynomial in its time.

    With regressors this is `jaxkf.fit_regression` on their standardized values, so that their
    units do not matter, with a flat prior on an intercept. Without, it is
    `jaxkf.fit_polynomial` up to `max_order` (9); its x may be uneven and may repeat, and dates
    count as days from the first of each series.

    A series gets one row: `count`, `log_likelihood`, `noise_var`, `prior_var`, and either the
    `intercept` and weights with their `_std`, or the `order` and the coefficients `x0`, `x1`, ...
    Far from x = 0 these cancel, so `u0`, `u1`, ... give the same curve in powers of
    u = (x - `x_shift`) / `x_scale`.
    With `predict`, each row of the frame gets one instead, as in `forecast`, even with no value.

    >>> import pandas as pd
    >>> frame = pd.DataFrame({"price": [1, 2, 3, 4, 5], "y": [9.1, 6.9, 5.0, 3.1, 0.9]})
    >>> jaxkf.tables.regress(frame, regressors="price")["price_weight"].round(1).tolist()
    [-2.0]
    """
    if options.get("holidays") is not None:
        raise ValueError("regress takes no holidays; give columns for them in regressors")
    records = read_records(from_frame(frame, options), timed=False)
    return table_of({"": regress_records(records, max_order, level)}, predict)


def _grid(frame: object, options: Options) -> Grid:
    return on_grid(read_records(from_frame(frame, options)))
