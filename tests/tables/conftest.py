from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from jaxkf._cli.reading import read_file
from jaxkf._tables.reading.grid import on_grid
from jaxkf._tables.reading.records import read_records
from jaxkf._tables.reading.source import Options


@pytest.fixture
def grid(tmp_path):
    """Save text or bytes as a file, and read it as the command does. Nothing is compiled."""

    def read(content, encoding=None, delimiter=None, header_row=None, sheet=None, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        how = {"encoding": encoding, "delimiter": delimiter, "header_row": header_row}
        return on_grid(read_records(read_file(path, Options(**options), sheet=sheet, **how)))

    return read


@pytest.fixture
def series(grid):
    """The series of a file, as {name: (first time, values with None for a gap)}."""

    def read(content, **options):
        found, result = grid(content, **options), {}
        records = found.records
        for at, length in enumerate(found.lengths):
            own = np.flatnonzero((records.series == at) & (found.positions < length))
            values = np.full(length, np.nan)
            values[found.positions[own]] = records.values[own]
            result[records.name(at)] = records.time(own[0]), [v if v == v else None for v in values]
        return result

    return read


@pytest.fixture
def notes(caplog):
    """All that has been noted so far, as one text."""
    caplog.set_level("INFO", "jaxkf.tables")
    return lambda: "\n".join(caplog.messages)


@pytest.fixture(scope="session")
def sales():
    """Four monthly series in unordered rows: two of unequal length, a constant and an empty one.

    Tests that compute keep to 2 to 32 series of 33 to 40 steps, and so share their programs.
    """
    rng, months = np.random.default_rng(0), pd.date_range("2020-01-31", periods=40, freq="ME")
    walks = 100 + rng.normal(0, 2, (2, 40)).cumsum(1) + rng.normal(0, 2, (2, 40))
    wide = pd.DataFrame({"007": walks[0], "=B1": walks[1], "flat": 7.0, "none": np.nan}, months)
    wide.iloc[[5, 6, 20], 0] = wide.iloc[[0, 1, 2, 38, 39], 1] = np.nan
    long = wide.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")
    long = long[long.y.notna() | (long.unique_id == "none")].sample(frac=1, random_state=0)
    return SimpleNamespace(wide=wide, long=long[["unique_id", "ds", "y"]])
