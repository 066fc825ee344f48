"""Results for every series, the columns of an estimate, and the frame that holds them."""

from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import narwhals as nw
import numpy as np

from .reading.records import Records
from .reading.source import Source, TableError, unique_name

Levels = dict[str, float]  # By the ending of `lower` and `upper`: none for the last, or as `_80`.

# These replace the library's own messages, which advise arguments that a table does not take.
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

    `statuses`, `reasons` and `delivered` have an entry for each series.
    """

    records: Records
    series: np.ndarray
    times: np.ndarray | None = None
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    origins: np.ndarray | None = None  # The last time that each row's forecast could see.
    extras: dict[int, Any] = field(default_factory=dict)  # What a picture needs, by series.
    chosen: np.ndarray | None = None  # What auto chose for each series, in words.
    summary: "Answer | None" = None  # A row for each series: its total, its scores or its fit.
    parts_are_signals: bool = False  # If so, the components are not on the scale of the values.

    def __post_init__(self) -> None:
        count = len(self.records.labels)
        self.statuses, self.reasons = np.full(count, "OK", object), np.full(count, "", object)
        self.delivered, self.autocorrelated = np.ones(count, bool), np.zeros(count, bool)

    def add_summary(self, **fields: Any) -> "Answer":
        """Start the summary, which shares the statuses of this answer."""
        self.summary = own = Answer(self.records, np.arange(len(self.statuses)), **fields)
        own.statuses, own.reasons, own.delivered = self.statuses, self.reasons, self.delivered
        return own

    def judge(self, members: np.ndarray, statuses: Any, reasons: Any, delivered: Any) -> None:
        """Give some series their statuses. One that has failed keeps the status that it has."""
        is_live = self.delivered[members]
        self.statuses[members] = np.where(is_live, statuses, self.statuses[members])
        self.reasons[members] = np.where(is_live, reasons, self.reasons[members])
        self.delivered[members] = is_live & delivered
        for status, reason in _REASONS.items():
            self.reasons[self.statuses == status] = reason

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
        records, backend = self.records, self.records.source.backend
        results = {}
        if model is not None:
            results["model"] = _column("model", np.full(len(self.series), model), backend)
        if self.origins is not None:
            results["origin"] = records.clock.column("origin", self.origins, backend)
        arrays = self.columns | {"status": self.statuses[self.series]}
        if self.chosen is not None:
            arrays["chosen"] = self.chosen[self.series]
        if self.times is None:
            arrays["reason"] = np.where(self.statuses == "OK", "", self.reasons)
        results |= {name: _column(name, values, backend) for name, values in arrays.items()}
        keys = list(nw.maybe_reset_index(records.labels[self.series]).iter_columns())
        if self.times is not None:
            keys.append(records.clock.column(records.clock.name or "time", self.times, backend))
        named: dict[str, Any] = {}
        for column in keys:
            name = records.source.heading(column.name) or "series"
            named[unique_name(name, [*results, *named])] = column
        # Not nw.from_dict, which drops the time zone of a pandas column.
        columns = [column.alias(name).to_frame() for name, column in (named | results).items()]
        return nw.concat(columns, how="horizontal")


def add_weights(columns: dict[str, Any], names: list[str], means: Any, stds: Any) -> None:
    """Add a column for each weight, blank where it is unknown, and one for its standard error."""
    for name, mean, std in zip(names, means.T, stds.T, strict=True):
        name = unique_name(name, columns)
        columns |= {name: np.where(np.isinf(std), np.nan, mean), f"{name}_std": std}


def _column(name: str, values: np.ndarray, backend: Any) -> nw.Series[Any]:
    is_text = values.dtype.kind in "OU"
    column = nw.new_series(name, values.tolist() if is_text else values, backend=backend)
    if values.dtype.kind == "f" and not backend.is_pandas_like():
        column = column.fill_nan(None)
    whole = name == "order" and not (backend.is_pandas_like() and column.null_count())
    return column.cast(nw.Int64) if whole else column


def table_of(answers: dict[str, Answer], predict: bool = False) -> Any:
    """The frame of the models' answers. Unless `predict`, a summary takes its answer's place."""
    answers = {name: x if predict else x.summary or x for name, x in answers.items()}
    if len(answers) == 1:
        return next(iter(answers.values())).frame().to_native()
    frames = nw.concat([answer.frame(model=name) for name, answer in answers.items()])
    series = np.concatenate([answer.series for answer in answers.values()])
    return nw.maybe_reset_index(frames[np.argsort(series, kind="stable")]).to_native()


def checked_levels(source: Source, level: Any) -> Levels:
    """The probabilities of one interval or several."""
    levels = list(level) if np.ndim(level) == 1 and len(level) else [level]
    for each in levels:
        if not (isinstance(each, int | float | np.floating) and 0 < each < 1 - 1e-15):
            option = source.option("level", each)
            raise TableError(f"{option} must lie between 0 and 1, such as 0.95")
    levels = list(map(float, levels))
    named = sorted(levels) if len(set(levels)) > 1 else []
    return {"": levels[-1]} | {f"_{percent(level)}": level for level in named}


def percent(level: float) -> str:
    return f"{100 * level:.10g}"


def moments(mean: np.ndarray, std: np.ndarray, log: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """A mean and a std, blank where nothing is known. With `log`, those of the exponential."""
    mean, std = (np.where(np.isinf(std), np.nan, x) for x in (mean, std))
    if not log:
        return mean, std
    with np.errstate(over="ignore", invalid="ignore"):
        mean = np.exp(mean + np.nan_to_num(std) ** 2 / 2)
        return mean, mean * np.sqrt(np.expm1(std**2))


def forecast_columns(found: dict[str, np.ndarray], levels: Levels) -> dict[str, np.ndarray]:
    """The columns of a forecast whose ends have a second axis for the levels."""
    columns = {name: found[name] for name in ("mean", "median", "std")}
    for at, suffix in enumerate(levels):
        columns |= {end + suffix: found[end][:, at] for end in ("lower", "upper")}
    return columns


def shares_below(levels: Levels) -> dict[str, float]:
    """The probability below each end of each interval, by the name of its column."""
    ends = {"lower": -1, "upper": 1}
    return {x + suffix: (1 + ends[x] * level) / 2 for suffix, level in levels.items() for x in ends}


def with_intervals(mean: Any, std: Any, levels: Levels, log: bool = False) -> dict[str, np.ndarray]:
    """The columns of a Gaussian or, with `log`, of its exponential."""
    columns = dict(zip(("mean", "std"), moments(mean, std, log), strict=True))
    mean, std = moments(mean, std)
    ends = {name: mean + NormalDist().inv_cdf(x) * std for name, x in shares_below(levels).items()}
    with np.errstate(over="ignore"):
        return columns | {name: np.exp(end) if log else end for name, end in ends.items()}
