"""Turn what users pass into arrays, and refuse what cannot be right.

Concrete input stays in NumPy, even under a trace, so that it can be checked at once and its
zeros can be used. Traced input is judged by the ``is_*`` functions, for a status.
"""

import itertools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import _linalg as la
from ._pytree import is_traced, record

Numbers = Any
"""A number, a nested list of numbers, or a NumPy or JAX array."""

_MAX_JOINED_PIECES = 64  # Nested lists with more tracers and runs of numbers are gathered instead.
_MAX_NUMBERS = 2**30  # For the steps of a forecast, or for some draws: 4 GiB in float32.


@record
class Diagonal:
    """What `diagonal` returns."""

    variances: Any


def diagonal(variances: Numbers) -> Any:
    """A diagonal Q or R for each step, from variances of shape (T, m).

    By its rank alone, such an array would be taken for one full matrix. A model that is told that
    its noise is independent is also far quicker than one that is given traced matrices (T, m, m).

    >>> R = jaxkf.diagonal([[1.0, 4.0], [1.0, np.inf]])  # an infinite variance is no evidence
    >>> model = jaxkf.LinearModel(1.0, 0.0, [[1.0], [1.0]], R)
    >>> print(f"{jaxkf.smooth(model, [[1.0, 10.0], [1.0, 99.0]]).mean[0, 0]:.3f}")
    2.000
    """
    as_array("variances", variances, float_type(), ("T", "m"))
    return Diagonal(variances)


def is_list_of_numbers(value: Any) -> bool:
    """Whether a list stands for one array, though to JAX it is a pytree of its entries."""
    if not isinstance(value, list) or not value:
        return False
    return all(np.isscalar(entry) or is_list_of_numbers(entry) for entry in value)


def typed_float(*values: Any) -> np.dtype | None:
    """The widest floating type among the arrays given; Python numbers and integers have none."""
    types = [
        leaf.dtype
        for leaf in jax.tree.leaves(values)
        if isinstance(leaf, np.ndarray | np.generic | jax.Array)
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not getattr(leaf, "weak_type", False)
    ]
    if not types:
        return None
    return np.dtype(np.float64 if any(x.itemsize >= 8 for x in types) else np.float32)


def float_type(*values: Any) -> np.dtype:
    """The precision to compute in: that of the arrays given, so far as JAX allows it."""
    found = typed_float(*values)
    return np.dtype(jax.dtypes.canonicalize_dtype(float if found is None else found))


def as_array(name: str, value: Numbers, dtype: Any, *shapes: tuple[Any, ...]) -> Any:
    """A floating array: NumPy if the value is concrete, JAX if it is traced.

    If any shapes are given, it must have one of them. A word in a shape, such as "rows", stands for
    any length, and a leading "..." for any axes.
    """
    if isinstance(value, Diagonal):
        rows = as_array(name, value.variances, dtype)[:, None, :]
        eye = np.eye(rows.shape[-1], dtype=bool)[None]
        value = _library(rows).where(eye, rows, rows.dtype.type(0))
    elif isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        with np.errstate(over="raise"):
            holds_tracers = isinstance(value, list | tuple) and is_traced(value)
            array = _from_lists(value, dtype) if holds_tracers else _real(value).astype(dtype)
    except (FloatingPointError, OverflowError):
        raise ValueError(
            f"{name} is too large for {np.dtype(dtype)}; rescale it, or use float64 with "
            "jax.config.update('jax_enable_x64', True)"
        ) from None
    except (TypeError, ValueError) as error:
        cure = ""
        if "timedelta" in str(error).lower():
            cure = ". Divide durations by the unit that you mean, such as np.timedelta64(1, 'h')"
        raise ValueError(
            f"{name} must be a rectangular array of real numbers: {error}{cure}"
        ) from None
    if shapes and not any(_fits(array.shape, shape) for shape in shapes):
        raise shape_error(name, array.shape, *shapes)
    return array


def _fits(given: tuple[int, ...], shape: tuple[Any, ...]) -> bool:
    if shape[:1] == ("...",):
        given, shape = given[1 - len(shape) :], shape[1:]
    pairs = zip(shape, given, strict=False)
    return len(shape) == len(given) and all(isinstance(a, str) or a == b for a, b in pairs)


def _real(value: Numbers) -> Any:
    array = _library(value).asarray(value)
    if value is None or array.dtype.kind in "cSUMm":
        raise TypeError(f"it holds {'None' if value is None else array.dtype}")
    return array


def _entries_and_shape(lists: Any) -> tuple[list[Any], tuple[int, ...]]:
    if not isinstance(lists, list | tuple):
        return [entry := _real(lists)], entry.shape
    rows = list(map(_entries_and_shape, lists))
    if len(shapes := {shape for _, shape in rows}) > 1:
        raise ValueError(f"its rows have the shapes {sorted(shapes)}")
    return [x for entries, _ in rows for x in entries], (len(lists), *next(iter(shapes), ()))


def _from_lists(lists: Any, dtype: Any) -> Array:
    """Nested lists of numbers and tracers, in operations that do not grow with the numbers."""
    entries, shape = _entries_and_shape(lists)
    pieces: list[Any] = []  # Each is a tracer, or the run of numbers between two.
    for traced, group in itertools.groupby(entries, is_traced):
        run = list(group)
        pieces += run if traced else [np.concatenate(run, axis=None).astype(dtype)]
    numbers = {id(x): x for x in pieces if not is_traced(x)}
    tracers = {id(x): x for x in pieces if is_traced(x)}
    tracers = {key: x.astype(dtype).ravel() for key, x in tracers.items()}
    table = numbers | tracers
    if len(pieces) <= _MAX_JOINED_PIECES:
        return jax.lax.concatenate([table[id(x)] for x in pieces], 0).reshape(shape)
    # Look each entry up in the table, where the numbers lie together and each tracer is once.
    starts = dict(zip(table, np.cumsum([0, *map(len, table.values())]), strict=False))
    places = np.concatenate([starts[id(x)] + np.arange(x.size) for x in pieces])
    parts = [np.concatenate([np.empty(0, dtype), *numbers.values()]), *tracers.values()]
    return jax.lax.concatenate(parts, 0)[places.astype(np.int32)].reshape(shape)


def as_unrounded(name: str, value: Numbers, dtype: Any) -> Any:
    """`as_array`, but concrete numbers that only the lack of x64 would round stay in float64.

    A model is made before its data are seen, and those may turn out to need all its digits.
    """
    rounded = as_array(name, value, dtype)
    if jax.enable_x64.value or is_traced(rounded):
        return rounded
    exact = as_array(name, value, np.float64)
    return rounded if np.array_equal(exact, rounded, equal_nan=True) else exact


def as_count(name: str, value: Any, least: int = 0) -> int:
    """A whole number that decides a shape, and so cannot be traced."""
    try:
        count = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a whole number, not traced; got {value!r}") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}; got {count}")
    return count


def check_size(name: str, count: int, numbers_each: int) -> None:
    """Refuse at once a count that would use up the memory and only then fail."""
    if count * numbers_each > _MAX_NUMBERS:
        raise ValueError(
            f"{name} is {count:,}, which is too many to hold in memory; here it can be at most "
            f"{_MAX_NUMBERS // numbers_each:,}"
        )


def shape_error(name: str, given: tuple[int, ...], *expected: Any) -> ValueError:
    options = " or ".join(str(shape).replace("'", "") for shape in expected)
    return ValueError(f"{name} must have shape {options}; got {tuple(given)}")


def require(holds: Any, message: str) -> None:
    """Raise unless a condition holds everywhere; a traced one is left for a status."""
    if not is_traced(holds) and not np.all(holds):
        raise ValueError(message)


def _library(x: Any) -> Any:
    return jnp if is_traced(x) else np


def check_finite(name: str, x: Any) -> None:
    """Refuse a concrete NaN or infinity."""
    if not is_traced(x):
        require(np.isfinite(x), f"{name} holds a NaN or an infinity; every entry must be finite")


def check_observations(name: str, y: Any) -> None:
    """Refuse no observations, or a concrete infinite one."""
    require(y.size > 0, f"{name} has no rows; pass at least one observation (NaN if missing)")
    if not is_traced(y):
        require(~np.isinf(y), f"{name} holds an infinite value; write NaN for a missing one")


def is_covariance(cov: Any, *, flat: bool = False) -> Array:
    """Whether a covariance of any rank is valid; with `flat`, infinite variances are too."""
    if cov.ndim < 2:  # The rules then come to this, which is one kernel to compile and not three.
        return _library(cov).all((cov >= 0) & (flat | (cov < np.inf)))
    return _library(cov).all(_library(cov).stack([*_covariance_rules(cov, flat).values()]))


def check_covariance(name: str, cov: Any, *, flat: bool = False) -> None:
    """Refuse a concrete covariance, of any rank, that `is_covariance` would not accept."""
    if not is_traced(cov):
        for complaint, holds in _covariance_rules(cov, flat).items():
            require(holds, f"{name} {complaint}")


def _covariance_rules(cov: Any, flat: bool) -> dict[str, Any]:
    """For each complaint that could be made of a covariance, whether it is free of that fault."""
    xp = _library(cov)
    cov = jax.lax.stop_gradient(cov) if xp is jnp else np.asarray(cov)
    var = cov if cov.ndim < 2 else xp.diagonal(cov, axis1=-2, axis2=-1)
    rules = {
        "holds a NaN; give a number for every entry": ~xp.any(xp.isnan(cov)),
        "holds a negative variance; variances must be zero or more": xp.all(var >= 0),
    }
    finite = flat | ~xp.any(xp.isinf(var))
    rules["holds an infinite variance; only a prior and additive observation noise may"] = finite
    if cov.ndim < 2:
        return rules
    eye = np.array(np.eye(cov.shape[-1], dtype=bool), ndmin=cov.ndim)
    known = xp.isfinite(var)
    between_known = known[..., :, None] & known[..., None, :]
    finite = xp.all(eye | xp.isfinite(cov))
    rules["holds an infinite covariance; only the diagonal of a prior may be infinite"] = finite
    zero, one = cov.dtype.type(0), cov.dtype.type(1)
    # Judge correlations, so that the verdict does not depend on any entry's units.
    cov = xp.where(between_known & xp.isfinite(cov), cov, zero)
    varies = known & (var > 0)
    std = xp.sqrt(xp.where(varies, var, one))
    corr = cov / std[..., :, None] / std[..., None, :]
    # This much relative error is forgiven in a covariance that was computed rather than typed.
    margin = 1e-4 if cov.dtype == np.float32 else 1e-7
    symmetric = xp.all(xp.abs(corr - xp.swapaxes(corr, -1, -2)) <= margin)
    definite = xp.all((cov == 0) | (varies[..., :, None] & varies[..., None, :]))
    definite &= _is_definite(xp.where(eye, one + margin * cov.shape[-1], corr))
    rules["is not symmetric; pass (C + C.T) / 2 if the difference is rounding"] = symmetric
    rules["is not positive semi-definite; its correlations contradict its variances"] = definite
    return rules


def _is_definite(matrix: Any) -> Any:
    if not is_traced(matrix):
        return np.all(np.isfinite(matrix)) and np.all(np.linalg.eigvalsh(matrix) > 0)
    matrices = matrix.reshape(-1, *matrix.shape[-2:])
    pivots = jax.vmap(lambda x: la.diagonal(la.cholesky(x)))(matrices)
    return jnp.all(pivots > 0)


def check_covariance_shape(name: str, cov: Any, size: int, *, per_step: bool = False) -> None:
    """Refuse a covariance whose shape is not (), (size,), (size, size) or one such a step."""
    shapes: list[Any] = [(), (size,), (size, size)]
    if cov.shape not in shapes and not (per_step and cov.shape[1:] == (size, size)):
        raise shape_error(name, cov.shape, *shapes, *([("T", size, size)] if per_step else []))


def full_covariance(cov: Any, size: int) -> Any:
    """Write a covariance of rank 0 or 1 out as a matrix; higher ranks pass through."""
    if cov.ndim >= 2:
        return cov
    xp = _library(cov)
    return xp.where(np.eye(size, dtype=bool), xp.broadcast_to(cov, (size, size)), cov.dtype.type(0))
