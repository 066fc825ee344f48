"""People's tables as series on a time grid, and results as tables. No mathematics.

Only the modules that fit models import JAX, so a faulty table is refused at once.
"""
