"""People's tables as series on a time grid, and results as tables. No mathematics.

Only `compute` and `regression` import JAX, so a table with a fault in it is refused at once.
"""
