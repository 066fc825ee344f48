"""Polynomials as lists of coefficients, in which a zero that is sure stays a Python number."""

import itertools

from .component import Number
from .lists import is_exactly


def negative(x: Number) -> Number:
    return x if is_exactly(x, 0) else -x


def plus(a: list[Number], b: list[Number]) -> list[Number]:
    pairs = itertools.zip_longest(a, b, fillvalue=0.0)
    return [y if is_exactly(x, 0) else x if is_exactly(y, 0) else x + y for x, y in pairs]


def times(a: list[Number], b: list[Number]) -> list[Number]:
    product: list[Number] = [0.0] * (len(a) + len(b) - 1)
    for i, x in enumerate(a):
        if not is_exactly(x, 0):
            product = plus(product, [0.0] * i + [_product(x, y) for y in b])
    return product


def _product(x: Number, y: Number) -> Number:
    if is_exactly(y, 0) or is_exactly(x, 1):
        return y
    return x if is_exactly(y, 1) else x * y
