import numpy as np
import pytest

from jaxkf._cli.reading import read_file
from jaxkf._tables.grid import on_grid
from jaxkf._tables.records import read_records
from jaxkf._tables.source import Options


@pytest.fixture
def grid(tmp_path):
    """Save text or bytes as a file, and read it as the command does. Nothing is compiled."""

    def read(content, encoding=None, delimiter=None, header_row=None, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        how = {"encoding": encoding, "delimiter": delimiter, "header_row": header_row}
        return on_grid(read_records(read_file(path, Options(**options), **how)))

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
