"""Small linear algebra: the tuned kernels, and the only place where speed may cost clarity.

Everything here takes a matrix in either of two spellings. A *dense* matrix is a JAX array.
A matrix of *entries* is a NumPy object array of scalars, each a constant or an `Entry`. NumPy
then supplies ``@``, slices and broadcasting, products with known zeros and ones vanish while
tracing, and `jax.vmap` turns each remaining scalar operation into a vector one across series.
"""

from .entries import Entry, evaluate, is_entries, pattern_of, to_dense, to_entries
from .factors import cholesky, concentrate, reflect, solve_lower, triangularize
from .lanes import Kernel, any_lane, call
from .loops import fold, scan
from .ops import (
    Matrix,
    concatenate,
    constant,
    diagonal,
    frozen,
    full_precision,
    greater,
    indicator,
    is_finite,
    is_nan,
    like,
    log,
    maximum,
    mirrored,
    nearest,
    negate,
    negligible,
    outer,
    outer_sum,
    pin,
    product,
    reciprocal,
    rounding,
    sqrt,
    stored,
    symmetric,
    where,
    zeroed,
)
from .programs import cost, difference, is_affine, run_on_entries

__all__ = [
    "Entry",
    "Kernel",
    "Matrix",
    "any_lane",
    "call",
    "cholesky",
    "concatenate",
    "concentrate",
    "constant",
    "cost",
    "diagonal",
    "difference",
    "evaluate",
    "fold",
    "frozen",
    "full_precision",
    "greater",
    "indicator",
    "is_affine",
    "is_entries",
    "is_finite",
    "is_nan",
    "like",
    "log",
    "maximum",
    "mirrored",
    "nearest",
    "negate",
    "negligible",
    "outer",
    "outer_sum",
    "pattern_of",
    "pin",
    "product",
    "reciprocal",
    "reflect",
    "rounding",
    "run_on_entries",
    "scan",
    "solve_lower",
    "sqrt",
    "stored",
    "symmetric",
    "to_dense",
    "to_entries",
    "triangularize",
    "where",
    "zeroed",
]
