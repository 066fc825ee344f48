"""From a table as someone wrote it to series on a grid of times. Nothing here knows of models.

Each module imports only those that are listed before it.

- The table and its options: `source`, `names`.
- Cells: `numbers`, `dates`, `kinds`.
- Times: `steps`, `clock`, `parts`, `digits`, `date_order`, `times`.
- Layouts: `ids`; `candidates`, `trials`, `doubts` and `choice`, which find the time; `across`,
  `columns`, `labels`, `extent`, `suspects`, `records`.
- The grid: `spacing`, `periods`, `grid`.
"""
