"""Check the rows, the noise and the prior of a regression, and fold rows that come as a stream."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _running as running
from .._gaussian import Gaussian, precision, size_of
from .._inputs import (
    Numbers,
    as_array,
    check_covariance,
    check_observations,
    is_traced,
    require,
    shape_error,
    typed_float,
)
from .._precision import Function, widening
from .._pytree import assemble
from .fold import Fold, Rows, absorb, empty, is_noise
from .solve import Prior, factored

_ROWS_PER_PIECE = 2**14  # A stream goes to the device a piece at a time.
_PADDED_LENGTHS = (2**5, 2**8, 2**11, _ROWS_PER_PIECE)


def folded_rows(
    A: Any, z: Any, noise_var: Any, prior_var: Any, given_prior: Gaussian | None
) -> tuple[Fold, Prior, Array | None, Rows | None]:
    """The fold, the prior, the unit of the fold's variances, and the rows unless they streamed."""
    is_on_disk = isinstance(A, np.memmap) and A.ndim == 2 and not is_traced(z)
    is_stream = z is None or (is_on_disk and np.ndim(noise_var) == 0)
    chunks = _chunks_of(A, z) if is_stream else iter([(A, z)])
    if (first := next(chunks, None)) is None:
        raise ValueError("A has no rows; pass at least one observation (NaN if missing)")
    dtype = precision(first, noise_var, prior_var, given_prior)
    rows = as_rows(*first, dtype)
    size = rows.A.shape[1]
    prior, fold = as_prior(prior_var, given_prior, size, dtype), empty(size, dtype)
    unit = as_noise(noise_var, dtype, None if is_stream else rows.z)
    if not is_stream:
        rows, unit = with_noise(rows, unit)
        return absorb(fold, padded(rows), prior.mean), prior, unit, rows
    for A, z, _ in itertools.chain([rows], (as_rows(*chunk, dtype, size) for chunk in chunks)):
        if not is_traced(fold):
            jax.block_until_ready(fold)  # Chunks would otherwise pile up in front of the device.
        for piece in [(A, z)] if is_traced(A, z) else _pieces(A, z):
            fold = absorb(fold, padded(Rows(*piece)), prior.mean)
    return fold, prior, unit, None


def as_rows(A: Numbers, z: Numbers, dtype: Any, size: int | None = None) -> Rows:
    """Check a design and its observations; a single row may come as (n,) with a number."""
    A, z = as_array("A", A, dtype), as_array("z", z, dtype)
    if A.ndim == 1 and z.ndim == 0:
        A, z = A[None], z[None]
    _check_z(z)
    if A.ndim != 2 or len(A) != len(z) or A.shape[1] == 0 or size not in (None, A.shape[1]):
        raise shape_error("A", A.shape, (len(z), size or "n"))
    check_known("A", A, z)
    return Rows(A, z)


def as_points(x: Numbers, z: Numbers, noise_var: Numbers | None, dtype: Any) -> tuple[Rows, Any]:
    """Padded rows whose A is the positions x, and the unit of their variances."""
    z = as_array("z", z, dtype)
    _check_z(z)
    x = as_array("x", x, dtype, z.shape)
    check_known("x", x, z)
    points, unit = with_noise(Rows(x, z), as_noise(noise_var, dtype, z))
    return padded(points), unit


def _check_z(z: Any) -> None:
    check_observations("z", z)
    if z.ndim != 1:
        raise ValueError(f"{shape_error('z', z.shape, ('rows',))}; use jax.vmap for several")


def check_known(name: str, inputs: Any, z: Any) -> None:
    """Refuse concrete inputs that are not finite in a row that was observed."""
    if not is_traced(inputs, z) and not np.isfinite(inputs).all():
        require(
            np.isfinite(inputs[~np.isnan(z)]),
            f"{name} holds a NaN or an infinity in a row that is observed; "
            "make z NaN there to leave the row out",
        )


def as_noise(noise_var: Numbers | None, dtype: Any, z: Any = None) -> Any:
    """Check a noise variance, if there is one: a number or, given the observations z, one each."""
    if noise_var is None:
        return None
    var = as_array("noise_var", noise_var, dtype, *([()] if z is None else [(), z.shape]))
    if not is_traced(var, z if var.ndim else None):
        used = var[~np.isnan(z) & (var != np.inf)] if var.ndim else var
        complaint = "noise_var must be a positive variance, and finite but for some rows"
        require(is_noise(used), complaint)
    return var


def with_noise(rows: Rows, var: Any) -> tuple[Rows, Any]:
    """The rows, and the unit of their variances. If each has its own variance, that unit is 1."""
    if var is None or var.ndim == 0:
        return rows, var
    xp: Any = jnp if is_traced(rows.z, var) else np
    # A row whose variance is infinite says nothing, so it is missing.
    left_out, nan, one = var == np.inf, np.array(np.nan, var.dtype), np.ones((), var.dtype)
    return Rows(rows.A, xp.where(left_out, nan, rows.z), xp.where(left_out, one, var)), one


def padded(rows: Rows) -> Rows:
    """Add missing rows up to one of a few lengths, so that short data sets share compilations."""
    size = next((size for size in _PADDED_LENGTHS if size >= len(rows.z)), len(rows.z))
    return rows if is_traced(rows) else jax.tree.map(lambda x: running.padded(x, size), rows)


def as_prior(prior_var: Numbers | None, prior: Gaussian | None, size: int, dtype: Any) -> Prior:
    """Check a prior given either way; it is flat if it is not given at all."""
    if prior is None:
        var = as_array("prior_var", np.inf if prior_var is None else prior_var, dtype)
        if var.shape not in ((), (size,)):
            error = shape_error("prior_var", var.shape, (), (size,))
            raise ValueError(f"{error}; for a full covariance pass prior=jaxkf.Gaussian(mean, cov)")
        check_covariance("prior_var", var, flat=True)
        return Prior(var + np.zeros(size, dtype), may_be_flat=_may_be_infinite(var))
    require(prior_var is None, "pass prior_var or prior, not both")
    if size_of("prior", prior) != size:
        raise shape_error("prior.mean", np.shape(prior.mean), (size,))
    # The prior may be an earlier posterior, of which only the Gaussian is wanted.
    names = ("mean", "cov", "_finite", "_root", "_flat")
    plain = assemble(Gaussian, **{name: getattr(prior, name).astype(dtype) for name in names})
    may_be_flat = _may_be_infinite(plain.cov)
    if not is_traced(plain.cov, plain._root):
        var = np.diagonal(plain.cov)
        if not np.any(plain._root) and np.array_equal(plain.cov, np.diag(var)):
            return Prior(var, plain.mean, None, may_be_flat)  # type: ignore[arg-type]
    return factored(plain, may_be_flat)


def _may_be_infinite(var: Any) -> bool:
    return is_traced(var) or bool(np.isinf(var).any())


def widening_streams(function: Function) -> Function:
    """`widening`, for a regression whose chunks may come from an iterator.

    Those cannot be read again if float32 proves too coarse. So unless the first is in float32, they
    are folded in float64 from the start.
    """
    as_needed, always = widening(function), widening(function, needs=lambda _: True)

    @functools.wraps(function)
    def call(A: Any, z: Any = None, **options: Any) -> Any:
        if z is not None or isinstance(A, list | tuple) or jax.enable_x64.value:
            return as_needed(A, z, **options)
        # The user's own code makes the chunks, and must go on seeing x64 off.
        pull = jax.enable_x64(False)(functools.partial(next, _chunks_of(A, z), None))
        first = pull()
        is_wide = running.is_direct(first, options) and typed_float(first) != np.float32
        chunks = itertools.chain([first] if first else [], iter(pull, None))
        return (always if is_wide else as_needed)(chunks, **options)

    return cast(Function, call)


def _chunks_of(A: Any, z: Any) -> Iterator[tuple[Any, Any]]:
    """The pairs (A, z) of an iterable, or of a memory-mapped array."""
    if z is not None:
        if np.shape(z) != A.shape[:1]:
            raise shape_error("z", np.shape(z), A.shape[:1])
        yield from _pieces(A, z)
        return
    complaint = "z is missing: pass A and z, or in place of both an iterable of pairs (A, z)"
    require(hasattr(A, "__iter__") and not hasattr(A, "shape"), complaint)
    for chunk in A:
        require(isinstance(chunk, tuple | list) and len(chunk) == 2, complaint)
        if np.size(chunk[0]) or np.size(chunk[1]):
            yield chunk[0], chunk[1]


def _pieces(A: Any, z: Any) -> Iterator[tuple[Any, Any]]:
    for i in range(0, len(A), _ROWS_PER_PIECE):
        yield A[i : i + _ROWS_PER_PIECE], z[i : i + _ROWS_PER_PIECE]
