"""Times as numbers or as NumPy datetimes, with what it takes to give them back as they came."""

from dataclasses import dataclass, replace
from datetime import UTC
from typing import Any

import narwhals as nw
import numpy as np

from .steps import DAY, MONDAY


@dataclass(frozen=True)
class Times:
    """Integers, floats or datetimes, NaN or NaT where absent, and the type to give them back in.

    With a `zone`, they are on its clocks if `local`, and otherwise in UTC. Times that were written
    with an offset, which names no zone, have it in `offsets`. Durations count from `MONDAY`.
    """

    values: np.ndarray
    dtype: Any = None
    zone: str | None = None
    local: bool = False
    offsets: np.ndarray | None = None
    name: str = ""

    @property
    def elapsed(self) -> bool:
        """Whether these are durations, which follow no calendar."""
        return bool(self.dtype == nw.Duration)

    def text(self, time: Any) -> str:
        """One time, for a message."""
        if self.elapsed:
            return str((time - MONDAY).item())
        return (
            str(np.datetime_as_string(time, "auto")) if time.dtype.kind == "M" else f"{time:.15g}"
        )

    def on_clocks(self, times: np.ndarray, backend: Any) -> np.ndarray:
        """What the local clocks show at other times of this kind."""
        if self.offsets is not None:
            order = np.argsort(self.values)[: np.count_nonzero(~np.isnat(self.values))]
            before = np.searchsorted(self.values[order], times, "right") - 1
            return times + self.offsets[order[np.maximum(before, 0)]]
        if not self.zone or self.local:
            return times
        return datetimes(self.column("time", times, backend).dt.replace_time_zone(None))

    def as_local(self) -> "Times":
        """The kind of what `on_clocks` gives."""
        if self.offsets is not None:
            return replace(self, zone=None, offsets=None)
        return replace(self, local=bool(self.zone))

    def column(self, name: str, values: np.ndarray, backend: Any) -> nw.Series[Any]:
        """Other times of this kind, as a column."""
        if self.elapsed:
            return nw.new_series(name, values - MONDAY, backend=backend).cast(self.dtype)
        column = nw.new_series(name, values, backend=backend)
        if values.dtype.kind != "M":
            return column
        if self.local:
            return _in_zone(column, values, str(self.zone), backend).cast(self.dtype)
        if self.zone:
            column = column.dt.replace_time_zone("UTC").dt.convert_time_zone(self.zone)
        if self.dtype == nw.Datetime:
            far = len(values) and values.max() > np.datetime64("2262-01-01")
            return column if far else column.cast(self.dtype)
        whole_days = not self.zone and not np.any(values.view(np.int64) % DAY)
        if self.dtype == nw.Date or (whole_days and not backend.is_pandas_like()):
            return column.cast(nw.Date) if whole_days else column
        return column


def _in_zone(like: Any, values: np.ndarray, zone: str, backend: Any) -> nw.Series[Any]:
    """Wall-clock times in a zone, even those that a change of the clocks skips or repeats."""
    from zoneinfo import ZoneInfo

    distinct, positions = np.unique(values, return_inverse=True)
    try:
        clocks = ZoneInfo(zone)
    except (KeyError, ValueError):  # a fixed offset, whose clocks never change
        return like.dt.replace_time_zone(zone)
    utc = [t.replace(tzinfo=clocks).astimezone(UTC).replace(tzinfo=None) for t in distinct.tolist()]
    column = nw.new_series(like.name, np.array(utc, "M8[us]")[positions], backend=backend)
    return column.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)


def datetimes(column: nw.Series[Any]) -> np.ndarray:
    """A column of dates or times without a zone, in microseconds."""
    return column.cast(nw.Datetime("us")).to_numpy().astype("M8[us]")
