"""A table of any layout as one record for each observation, in order of series and time."""

import re
from dataclasses import dataclass, replace
from typing import Any
from unicodedata import normalize

import narwhals as nw
import numpy as np

from .cells import has_percent_sign, is_aggregate, is_summary, read_numbers
from .columns import Roles, assign_roles
from .extent import with_labels, without_extras
from .source import Source, TableError, factorize, listed, note
from .suspects import may_omit_zeros, placeholder, respelt
from .times import Times, crossed_times, header_times, read_times


@dataclass(frozen=True)
class Records:
    """Flat arrays with an entry for each observation."""

    source: Source
    roles: Roles
    labels: nw.DataFrame[Any]  # Row i names series i.
    clock: Times
    series: np.ndarray
    times: np.ndarray
    values: np.ndarray
    regressors: np.ndarray
    cells: np.ndarray  # The value's place in the table, counted down one column after another.

    def take(self, which: np.ndarray) -> "Records":
        flat = ("series", "times", "values", "regressors", "cells")
        return replace(self, **{name: getattr(self, name)[which] for name in flat})

    def name(self, series: Any) -> str:
        return "/".join(map(str, self.labels.row(int(series))))

    def names(self, series: np.ndarray, most: int = 3) -> str:
        """The first few of some series, quoted."""
        return listed(series, most, lambda each: repr(self.name(each)))

    def owner(self, record: Any) -> str:
        return f"series {self.name(self.series[record])!r}"

    def row(self, record: Any) -> int:
        return int(self.cells[record]) % len(self.source.frame)

    def time(self, record: Any) -> str:
        return self.clock.text(self.times[record])

    def on_clocks(self, times: np.ndarray) -> np.ndarray:
        return self.clock.on_clocks(times, self.source.backend)

    def column(self, record: Any) -> str:
        return self.roles.values[self.cells[record] // len(self.source.frame)]

    def error(self, record: Any, complaint: str, column: str | None = None) -> TableError:
        """The error for one record, in the column of its time unless another is named."""
        if column is None:
            times = self.roles.times or self.roles.values
            column = self.column(record) if self.roles.across else times[0]
        return self.source.error(self.row(record), column, complaint)


def read_records(source: Source, *, timed: bool = True) -> Records:
    """Find the columns, read them, and sort. `timed` is as for `assign_roles`."""
    source = with_labels(without_extras(source, timed=timed), timed=timed)
    roles = assign_roles(source, timed=timed)
    for column in (*roles.ids, *roles.times, *roles.values, *roles.regressors):
        if column in source.twins:
            cure = ", or pass --header-row if the header is elsewhere" * source.is_file
            raise TableError(f"{source.twins[column]}; rename one{cure}")
    numbers = read_numbers(source, [*roles.values, *roles.regressors])
    if roles.across == "date":
        totals = _rows_of_totals(source, roles.ids, numbers)
        source, numbers = source.left_out(totals, "totals of the others"), numbers[:, ~totals]
    rows = len(source.frame)
    values, regressors = numbers[: len(roles.values)], numbers[len(roles.values) :].T
    filled = ~np.isnan(values).all(axis=0)
    labels, groups = _labels(source, roles, filled)

    if roles.across == "date":
        clock = header_times(source, roles.values)
        times, series, kept = clock.values[:, None], groups, groups >= 0
    elif roles.across:
        clock = crossed_times(source, roles.reading, roles.values, roles.across, ~np.isnan(values))
        times, series, kept = clock.values, groups, (groups >= 0) & ~np.isnat(clock.values)
    else:
        clock, kept = _row_times(source, roles, groups, filled)
        times, series = clock.values, groups * len(values) + np.arange(len(values))[:, None]
    series, times = (np.broadcast_to(x, values.shape).ravel() for x in (series, times))
    cells = np.flatnonzero(np.broadcast_to(kept, values.shape))
    if not len(cells):
        raise TableError("the table has no rows of data")
    cells = cells[np.lexsort((times[cells], series[cells]))]
    times = times[cells]
    if times.dtype.kind == "f" and np.all((times == np.round(times)) & (np.abs(times) < 2**53)):
        times = times.astype(np.int64)
    present, series = np.unique(series[cells], return_inverse=True)
    flat = series, times, values.ravel()[cells], regressors[cells % rows], cells
    records = Records(source, roles, labels[present], clock, *flat)
    _stop_at_a_respelt_id(records, timed=timed)
    if "none" not in source.declared_missing:
        _stop_at_a_placeholder(records)
    _stop_at_a_stray_percentage(records)
    _check_absent_regressors(records)
    return records


def _stop_at_a_respelt_id(records: Records, *, timed: bool) -> None:
    known = np.flatnonzero(~np.isnan(records.values))
    series, source = records.series[known], records.source
    # The x of two groups in a regression need not meet, so there only the numbers of rows count.
    times = records.times[known] if timed else np.zeros(len(known))
    names = ["/".join(map(str, row)) for row in records.labels.iter_rows()]
    if pair := respelt(names, series, times):
        rare, usual = known[np.searchsorted(series, pair)]
        name, other, row = names[pair[0]], names[pair[1]], source.row(records.row(usual))
        fault = f"{name!r} seems to be another spelling of {other!r}, as in {row}"
        cure = "write them alike or, if they are two series, give one a name that differs more"
        raise records.error(rare, f"{fault}; {cure}", (records.roles.ids or [name])[0])


def _stop_at_a_placeholder(records: Records) -> None:
    regressors = zip(records.roles.regressors, records.regressors.T, strict=True)
    for regressor, values in [(None, records.values), *regressors]:
        known = np.flatnonzero(np.isfinite(values))
        # Regressors, such as budgets, are set by people, and so repeat exactly in any case.
        at = placeholder(records.series[known], values[known], measured=regressor is None)
        if at is not None:
            record, text = known[at], f"{values[known[at]]:.15g}"
            absent, real = (records.source.option("missing", word) for word in (text, "none"))
            fault = f"{text} lies far from the other values of {records.owner(record)}"
            cure = f"if it stands for no value, pass {absent}, and if every number is real, {real}"
            raise records.error(record, f"{fault}; {cure}", regressor or records.column(record))


def _stop_at_a_stray_percentage(records: Records) -> None:
    """Refuse a series with both 5% and 4, in which 4 may or may not mean 4%."""
    source, roles = records.source, records.roles
    regressors = zip(roles.regressors, records.regressors.T, strict=True)
    for columns, values in [(roles.values, records.values), *(([n], x) for n, x in regressors)]:
        signs = np.concatenate([has_percent_sign(source, column) for column in columns])
        cells, counts = records.cells % len(signs), np.isfinite(values) & (values != 0)
        signed, bare = counts & signs[cells], counts & ~signs[cells]
        for series in np.intersect1d(records.series[signed], records.series[bare])[:1]:
            kinds = (np.flatnonzero(each & (records.series == series)) for each in (signed, bare))
            rare, usual = (each[0] for each in sorted(kinds, key=len))
            column, other = (columns[cells[at] // len(source.frame)] for at in (rare, usual))
            texts = source.cell(records.row(rare), column), source.cell(records.row(usual), other)
            fault = f"{texts[0]!r} is in one series with {texts[1]!r}"
            doubt = "so the bare numbers may or may not be percentages"
            cure = "give the % sign to all of them, or to none"
            raise records.error(rare, f"{fault}, {doubt}; {cure}", column)


def _check_absent_regressors(records: Records) -> None:
    """A value without its regressors is left out, which is wrong if an empty cell means zero."""
    source, seen = records.source, ~np.isnan(records.values)
    for name, x in zip(records.roles.regressors, records.regressors.T, strict=True):
        if "" in source.declared_missing or not may_omit_zeros(records.series[seen], x[seen]):
            continue
        rows = records.cells[seen & np.isnan(x)] % len(source.frame)
        if "" in (cells := source.text(name, rows)):
            fault = f"this regressor is never zero, but is empty beside {len(rows):,} values"
            leave = f"leave those values out with {source.option('missing', '')}"
            cure = f"if that means zero, write 0, and if it is unknown, {leave}"
            raise source.error(rows[cells.index("")], name, f"{fault}; {cure}")
    if lost := np.count_nonzero(seen & ~np.isfinite(records.regressors).all(axis=1)):
        note(f"{lost:,} values lack a regressor, and count as missing")


def _rows_of_totals(source: Source, ids: list[str], values: np.ndarray) -> np.ndarray:
    """Which rows of a table with times across sum up the others, and say so or have no id."""
    marked = np.zeros(len(source.frame), bool)
    for name in ids:
        marked |= source.per_row(name, is_summary)
    if ids and not any(source.cell(len(marked) - 1, name) for name in ids):
        marked[-1] = True
    others = values[:, ~marked].T
    for row in np.flatnonzero(marked):
        marked[row] = len(others) > 0 and is_aggregate(values[:, row], others)
    return marked


def _natural(text: str) -> tuple[list[Any], str]:
    """A key that puts item2 before item10."""
    parts = re.split(r"([0-9]{1,18})", text)
    return [int(part) if at % 2 else part for at, part in enumerate(parts)], text


def _labels(source: Source, roles: Roles, filled: np.ndarray) -> tuple[Any, np.ndarray]:
    """The labels of the series in order, and the number of each row's ids: -1 for an empty row."""
    frame, backend, groups = source.frame, source.backend, np.zeros(len(source.frame), np.intp)
    if not roles.ids:
        names: Any = ["value"] if roles.across else roles.values
        if roles.across == "date":
            names = groups = np.arange(len(frame))
        return nw.from_dict({"series": names}, backend=backend), groups
    blank = np.ones(len(frame), bool)
    for name in roles.ids:
        spellings, positions = source.cells(name)
        # Ids that look alike are one: a space may be a non-breaking one, an accent a separate sign.
        distinct, same = factorize([normalize("NFC", " ".join(s.split())) for s in spellings])
        positions = same[positions]
        ranks = np.argsort(sorted(range(len(distinct)), key=lambda at: _natural(distinct[at])))
        groups = np.unique(groups * len(distinct) + ranks[positions], return_inverse=True)[1]
        blank &= np.array([not cell for cell in distinct])[positions]
    if np.any(blank & filled):
        fault, option = "the id is empty", source.option("id", "COLUMN")
        cure = f"fill it in or, if this is not the column of ids, pass {option}"
        raise source.error(np.argmax(blank & filled), roles.ids[0], f"{fault}; {cure}")
    names = [] if roles.across or len(roles.values) == 1 else roles.values
    first = np.unique(groups, return_index=True)[1]
    labels = frame.select(*map(frame.get_column, roles.ids))[first.repeat(len(names) or 1)]
    labels = nw.maybe_reset_index(labels)
    if names:  # Each column of values is a series of its own.
        header = "series" if "series" not in labels.columns else "column"
        labels = labels.with_columns(nw.new_series(header, names * len(first), backend=backend))
    return labels, np.where(blank, -1, groups)


def _row_times(
    source: Source, roles: Roles, groups: np.ndarray, filled: np.ndarray
) -> tuple[Times, np.ndarray]:
    """Each row's time, and whether the row counts."""
    if not roles.times:
        if not roles.regressors and source.options.get("time") is None:
            option = source.option("time", "COLUMN")
            note(f"found no times, so each row is the next step; if there are some, pass {option}")
        order = np.argsort(groups, kind="stable")
        steps = np.empty_like(order)
        steps[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
        return Times(steps), groups >= 0
    clock = read_times(source, roles.reading, roles.values)
    absent = np.isnan(clock.values)
    if len(lost := np.flatnonzero(absent & filled)):
        parts = [source.text(column, lost) for column in roles.times]
        for row, *cells in zip(lost, *parts, strict=True):
            if not source.declared_missing & {cell.lower() for cell in cells}:
                at = np.argmax([cell.lower() in source.missing for cell in cells])
                complaint = f"a value has no time; {source.cure(cells[at], rows=len(lost))}"
                raise source.error(row, roles.times[at], complaint)
    return clock, ~absent & (groups >= 0)
