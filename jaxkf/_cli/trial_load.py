"""Load the workbook on standard input within the bytes of memory that the argument allows.

This runs as a process of its own, because calamine aborts the process when memory is refused.
"""

import io
import sys
from contextlib import suppress

import python_calamine as calamine

if __name__ == "__main__":
    with suppress(ImportError, ValueError):  # Windows and macOS have no such limit
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (int(sys.argv[1]),) * 2)
    with suppress(calamine.CalamineError):  # the real reading will name such a fault
        book = calamine.load_workbook(io.BytesIO(sys.stdin.buffer.read()))
        for name in book.sheet_names:
            book.get_sheet_by_name(name, load_merged_cells=False)
