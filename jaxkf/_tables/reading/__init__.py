"""From a table as someone wrote it to series on a grid of times. Nothing here knows of models.

Each module imports only those that are listed before it.

- The table and its options: `source`, `names`.
- Cells: `steps`, `dates`, `cells`.
- Times: `parts`, `digits`, `times`.
- Layouts: `ids`; `candidates` and `choice`, which find the time; `columns`, `extent`, `suspects`,
  `records`.
- The grid: `periods`, `grid`.
"""
