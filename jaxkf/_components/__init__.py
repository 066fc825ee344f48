"""The components of structural models, and their sums.

`component` declares what one must provide, and nothing outside a kind's own file knows the kind.
`sums` adds components up, and `model` makes a linear model of their matrices.
"""
