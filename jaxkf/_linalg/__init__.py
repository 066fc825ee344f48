"""Small linear algebra: what `jax.numpy` lacks, or does too slowly for a batch of tiny matrices."""

from .derivatives import nan_unless, straight_through, zeroed
from .factors import cholesky, solve, solve_lower, solve_with_log_det, variances_given_others
from .ops import (
    DType,
    computed_once,
    diagonal,
    full_precision,
    indices,
    inverse_where,
    is_largest,
    negligible,
    over_indices,
    pad_zeros,
    reciprocal,
    recognizable,
    rounding,
    safe_sqrt,
    symmetrized,
    take,
    unrolled,
    weighted_outer,
    with_unit_row,
)
from .orthogonal import Orthogonal, annihilate, spanned_by, triangularize
from .sparse import Pattern, Sparse, as_pattern, congruence, known_entries, over_rows, pattern_of
