"""The components of structural models, and their sums.

`component` declares what one must provide. Each kind has a file, and nothing outside that file
knows the kind. `sums` adds components up, and `model` makes a linear model of their matrices.
"""
