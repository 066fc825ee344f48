"""Results for every series, and the frame that holds them."""

from dataclasses import dataclass, field
from typing import Any

import narwhals as nw
import numpy as np

from .reading.records import Records

# The library's own messages for these advise what only its functions can be given.
_REASONS = {
    "UNIDENTIFIED": (
        "the data leave part of the model undetermined; add data, or drop a component or a "
        "regressor that repeats another"
    ),
    "NOT_CONVERGED": "the search for the best parameters stopped short; try a simpler model",
    "NOT_FINITE": (
        "the calculation reached NaN or infinity; look for extreme values, try a simpler model, or "
        "forecast fewer steps"
    ),
}


@dataclass
class Answer:
    """Rows of results, in order of `series`: one for each, or one for each of its `times`.

    `statuses`, `reasons` and `delivered` have an entry for each series. `extras` are for pictures.
    A backtest's rows have `origins`, the last times that their forecasts could see. A forecast
    may say in words what was `chosen` for each series, and may have `totals` over its steps.
    """

    records: Records
    series: np.ndarray
    times: np.ndarray | None = None
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    extras: dict[int, np.ndarray] = field(default_factory=dict)
    origins: np.ndarray | None = None
    chosen: np.ndarray | None = None
    totals: "Answer | None" = None
    parts_are_signals: bool = False  # If so, the components are not on the scale of the values.

    def __post_init__(self) -> None:
        count = len(self.records.labels)
        self.statuses, self.reasons = np.full(count, "OK", object), np.full(count, "", object)
        self.delivered = np.ones(count, bool)

    def judge(self, members: np.ndarray, statuses: Any, reasons: Any, delivered: Any) -> None:
        self.statuses[members], self.reasons[members] = statuses, reasons
        self.delivered[members] = delivered
        for status, reason in _REASONS.items():
            self.reasons[members[self.statuses[members] == status]] = reason

    def fill(
        self, members: np.ndarray, columns: dict[str, np.ndarray], steps: np.ndarray | None = None
    ) -> None:
        """Enter results (members,) or (members, padded times), but none of a failed series.

        `steps` gives each row's place among the padded times, if they are not one after another.
        """
        rows = np.flatnonzero(np.isin(self.series, members) & self.delivered[self.series])
        series = self.series[rows]
        places = rows - np.searchsorted(self.series, series) if steps is None else steps[rows]
        at = np.searchsorted(members, series), places
        for name, values in columns.items():
            if name not in self.columns:
                self.columns[name] = np.full(len(self.series), np.nan)
            self.columns[name][rows] = values[at[: values.ndim]]

    def frame(self, model: str | None = None) -> nw.DataFrame[Any]:
        """The ids and times under the table's names, any `model`, the results and the status."""
        records, backend = self.records, self.records.source.frame.implementation
        results = {name: _column(name, x, backend) for name, x in self.columns.items()}
        if self.origins is not None:
            results = {"origin": records.clock.column("origin", self.origins, backend)} | results
        if model is not None:
            results = {
                "model": _words("model", np.full(len(self.series), model), backend)
            } | results
        results["status"] = _words("status", self.statuses[self.series], backend)
        if self.chosen is not None:
            results["chosen"] = _words("chosen", self.chosen[self.series], backend)
        if self.times is None:
            reasons = np.where(self.statuses == "OK", "", self.reasons)
            results["reason"] = _words("reason", reasons, backend)
        keys = list(nw.maybe_reset_index(records.labels[self.series]).iter_columns())
        if self.times is not None:
            name = records.clock.name or "time"
            keys.append(records.clock.column(name, self.times, backend))
        named: dict[str, Any] = {}
        for column in keys:
            name = records.source.heading(column.name) or "series"
            named[unique_name(name, [*results, *named])] = column
        # Not nw.from_dict, which drops the time zone of a pandas column.
        columns = [column.alias(name).to_frame() for name, column in (named | results).items()]
        return nw.concat(columns, how="horizontal")


def unique_name(name: str, taken: Any) -> str:
    """A user's name for a column, with underscores added until it is free."""
    while name in taken:
        name += "_"
    return name


def _column(name: str, values: np.ndarray, backend: Any) -> nw.Series[Any]:
    column = nw.new_series(name, values, backend=backend)
    if values.dtype.kind == "f" and not backend.is_pandas_like():
        column = column.fill_nan(None)
    whole = name == "order" and not (backend.is_pandas_like() and column.null_count())
    return column.cast(nw.Int64) if whole else column


def _words(name: str, values: np.ndarray, backend: Any) -> nw.Series[Any]:
    return nw.new_series(name, values.tolist(), backend=backend)
