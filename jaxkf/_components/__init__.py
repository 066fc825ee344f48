"""The components of structural models, and their sums.

`component` declares what one must provide, and sums and fits know nothing else of it. `sums` adds
components up, and `model` makes a linear model of their matrices.
"""
