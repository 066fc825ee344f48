"""How the reductions of regression are run."""

from ..plan import Layout, Setting

# A CPU works on so many rows at a time, over all the series of a chunk.
_CACHED_ROWS = 2048
_MOST_SERIES = 64
# This is not a power of two, whose strides would all compete for the same lines of the cache.
_TRIANGLES_IN_A_CHUNK = 88
# Unrolled code beats loops and library calls up to so many columns, from so many rows on.
_MOST_UNROLLED_COLUMNS = 16
_FEWEST_UNROLLED_ROWS = 64


def for_regression(setting: Setting, rows: int | None) -> Layout:
    """The layout for a reduction that works on blocks of so many rows, or on triangles alone."""
    if setting.platform != "cpu" or setting.sharded:
        return Layout()
    if rows is None:
        return Layout(chunk=_TRIANGLES_IN_A_CHUNK)
    return Layout(chunk=min(_CACHED_ROWS // rows, _MOST_SERIES))


def unrolls_regression(columns: int, rows: int | None = None) -> bool:
    """Whether a loop over the columns is written out, which takes longer to compile."""
    return columns <= _MOST_UNROLLED_COLUMNS and (rows is None or rows >= _FEWEST_UNROLLED_ROWS)
