"""What happens to data that float32 cannot hold, such as map coordinates and Unix times.

Unless x64 is on, JAX rounds everything to float32. A direct call can see the data first, so it
turns x64 on for itself where they need it. A traced call gets them rounded already, and can only
tell from `rounding_share` that they may have lost too much.
"""

import contextvars
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from . import _running as running
from ._inputs import is_list_of_numbers
from ._pytree import changed, is_traced
from ._status import Status

Function = TypeVar("Function", bound=Callable[..., Any])

# Concrete data get float64 once their size is this many times their changes.
_MAX_SIZE_OVER_CHANGE = 1e4
# Beyond these sizes a square, and so a variance, leaves the range of float32.
_MIN_SIZE, _MAX_SIZE = 1e-15, 1e15
_VALUES_FOR_THE_CHANGES = 24
_NUMBERS_READ_AT_ONCE = 2**20

# Whether a direct call is waiting for this trace, and could start again in float64.
_can_start_again = contextvars.ContextVar("can_start_again", default=False)


class _NeedsFloat64(Exception):
    """A traced call has met concrete data, such as those that its function closes over."""


def widening(function: Function, needs: Callable[[Any], bool] | None = None) -> Function:
    """Let a public function compute in float64 where float32 would spoil its result.

    `needs` tells that from the pair of its positional and its keyword arguments. By default those
    are taken to describe one series.
    """
    needs = needs or _series_needs_float64

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if jax.enable_x64.value:
            return function(*args, **kwargs)
        if not running.is_direct(args, kwargs):
            if _can_start_again.get() and needs((args, kwargs)):
                raise _NeedsFloat64
            return function(*args, **kwargs)
        if not needs((args, kwargs)):
            may_widen = _may_start_again(_parts((args, kwargs)))
            token = _can_start_again.set(may_widen)
            try:
                result = function(*args, **kwargs)
                if not (may_widen and _is_spoiled(result)):
                    return result
            except _NeedsFloat64:
                pass
            finally:
                _can_start_again.reset(token)
        return _in_float64(function, *_widened((args, kwargs)))

    return cast(Function, call)


def in_own_precision(method: Function) -> Function:
    """Let a method of a float64 result go on in float64, though x64 is off."""

    @functools.wraps(method)
    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        if jax.enable_x64.value or not (_is_float64(self) and running.is_direct(args, kwargs)):
            return method(self, *args, **kwargs)
        return _in_float64(method, (self, *args), kwargs)

    return cast(Function, call)


def _in_float64(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    """The results are NumPy's, since JAX would round its own in the caller's next operation."""
    with jax.enable_x64(True):
        try:
            return _on_host(function(*args, **kwargs))
        except (TypeError, ValueError) as error:
            if "float32" not in str(error):
                raise
        # While anything holds a NumPy array as float32, JAX hands that copy to every function that
        # closes over the same array, whatever the setting of x64. Other programs may hold it, and
        # so does the error's traceback, which is why the second attempt is outside its handler.
        jax.clear_caches()
        return _on_host(function(*args, **kwargs))


# Which arguments need float64.


def _series_needs_float64(call: tuple[Any, dict[str, Any]]) -> bool:
    args, kwargs = call
    # A forecast's times keep their digits in any precision.
    return needs_float64((args, {name: x for name, x in kwargs.items() if name != "times"}))


def needs_float64(arguments: Any, time_axis: int = 0, rows: range | None = None) -> bool:
    """Whether some concrete argument is a float64 result, or is too much for float32.

    If `rows` are given, only those of each array are read.
    """
    parts = _parts(arguments)
    records = [x for x in parts if _is_record(x)]
    results = jax.tree.leaves(records, is_leaf=lambda x: _is_belief(x) or is_declared(x))
    if any(_is_belief(x) and _is_float64(x) for x in results):
        return True
    if _asks_for_float32(parts):
        return False
    # Only what rounding would change is kept in float64 by a model, a prior or a component.
    priors = [x for x in jax.tree.leaves(records, is_leaf=_is_belief) if _is_belief(x)]
    return (
        any(x.mean.dtype == np.float64 and _is_far_from_zero(x) for x in priors)
        or any(_is_too_much(x, 0) for x in jax.tree.leaves(records) if _is_unrounded_table(x))
        or any(_is_too_much(x, time_axis, rows) for x in parts if _is_wide_array(x))
    )


def _is_too_much(array: Any, time_axis: int, rows: range | None = None) -> bool:
    """The array may be on a disk, so it is read a block at a time."""
    if isinstance(array, list) or hasattr(array, "to_numpy"):
        try:
            is_whole = np.asarray(array).dtype.kind in "iu"
            array = np.asarray(array, None if is_whole else float)
        except (TypeError, ValueError, OverflowError):  # The function itself reports it.
            return False
        time_axis = min(time_axis, array.ndim - 1)  # A flat list is one series, even in a batch.
    rows = range(array.shape[0]) if rows is None else rows
    at_once = max(_NUMBERS_READ_AT_ONCE // max(math.prod(array.shape[1:]), 1), 1)
    wraps = array.dtype.kind in "iu" and array.dtype.itemsize > 4
    for start in rows[::at_once]:
        block = np.asanyarray(array[start : min(start + at_once, rows.stop)])
        block = np.ma.filled(block.astype(float, copy=False), np.nan)
        if wraps and np.any(abs(block) > np.iinfo(np.int32).max):
            return True
        if block.size and block.ndim > time_axis:
            series = np.moveaxis(block, time_axis, -1).reshape(-1, block.shape[time_axis])
            with np.errstate(all="ignore"):
                if np.any(_lose_their_changes(series)):
                    return True
    return False


def _lose_their_changes(series: np.ndarray) -> np.ndarray:
    """Whether each row's changes would be lost beside its size, or its squares be out of range."""
    high, low = np.fmax.reduce(series, axis=1), np.fmin.reduce(series, axis=1)
    size = np.fmax(high, -low)
    if (gaps := np.isnan(series)).any():
        observed_first = np.argsort(gaps, axis=1, kind="stable")[:, :_VALUES_FOR_THE_CHANGES]
        series = np.take_along_axis(series, observed_first, axis=1)
    differences, mean_sizes = series[:, :_VALUES_FOR_THE_CHANGES], []
    for _ in range(3):
        differences = np.diff(differences, axis=1)
        mean_sizes.append(np.nansum(abs(differences), 1) / np.sum(~np.isnan(differences), 1))
    first, second, third = mean_sizes
    # Differences of noise grow. Those of a smooth curve shrink, and there the range counts.
    is_noisy = (third > second) & (second > 16 * np.finfo(float).eps * size)
    # A steep line hides its noise from the first differences. But one that starts near zero is
    # more likely a grid that was typed with few decimals.
    noise = np.where(size > 2 * (high - low), np.minimum(first, second), first)
    change = np.where(is_noisy, noise, high - low)
    out_of_range = (size > _MAX_SIZE) | (size < _MIN_SIZE)
    return (change > 0) & (size < np.inf) & ((size > _MAX_SIZE_OVER_CHANGE * change) | out_of_range)


def _asks_for_float32(parts: list[Any]) -> bool:
    """Whether the caller has given float32 arrays, and none that is wider."""
    has_float32 = any(str(getattr(x, "dtype", "")).lower() == "float32" for x in parts)
    return has_float32 and not any(map(_is_wide_array, parts))


def _may_start_again(parts: list[Any]) -> bool:
    """Whether a call has been given numbers with more digits, and can read them a second time."""
    has_numbers = any(_is_wide_array(x) or isinstance(x, int | float) for x in parts)
    return has_numbers and not (
        _asks_for_float32(parts) or any(isinstance(x, Iterator) for x in parts)
    )


def _is_spoiled(result: Any) -> bool:
    """Whether a result from float32 shows that it needed more digits."""
    for part in _parts(result):
        status = part if isinstance(part, Status) else getattr(part, "status", None)
        if isinstance(status, Status):
            code = np.asarray(status)
            # A lone series may only seem constant. In a batch, one that really is so is too common.
            seems_constant = code.ndim == 0 and code == Status.CONSTANT.code
            spoiled = seems_constant or np.any(code == Status.IMPRECISE.code)
        elif hasattr(part, "_root") or hasattr(part, "_fold"):  # The next step goes on from it.
            spoiled = _is_far_from_zero(part)
        else:  # A log-likelihood has no status, and is NaN instead.
            spoiled = part is result and _is_jax_numbers(part) and not part.ndim and np.isnan(part)
        if spoiled:
            return True
    return False


def _is_far_from_zero(belief: Any) -> bool:
    if not hasattr(belief, "cov") or is_traced(belief):
        return False
    mean, var = np.asarray(belief.mean, float), np.diagonal(np.asarray(belief.cov), 0, -2, -1)
    return bool(outgrows_float32(mean, var))


def outgrows_float32(mean: Any, variances: Any) -> Any:
    """Whether some entry of a belief lies too many standard deviations from zero."""
    return ((variances > 0) & (abs(mean) > _MAX_SIZE_OVER_CHANGE * abs(variances) ** 0.5)).any()


# The kinds of argument.


def _parts(tree: Any) -> list[Any]:
    """The arrays, lists of numbers and records in a pytree."""
    return jax.tree.leaves(tree, is_leaf=_is_part)


def _is_part(x: Any) -> bool:
    return _is_record(x) or is_list_of_numbers(x)


def _is_record(x: Any) -> bool:
    return dataclasses.is_dataclass(x) and type(x).__module__.startswith("jaxkf.")


def _is_belief(x: Any) -> bool:
    return _is_record(x) and hasattr(vars(x).get("mean"), "dtype")


def _is_float64(belief: Any) -> bool:
    """Whether this is a result that was computed in float64."""
    spread = vars(belief).get("cov", vars(belief).get("std"))
    return not is_declared(belief) and getattr(spread, "dtype", None) == np.dtype(np.float64)


def is_declared(x: Any) -> bool:
    """Whether this is a model or a prior as it was made, which takes the precision of its data."""
    return getattr(x, "_known", None) is not None


def _is_jax_numbers(x: Any) -> bool:
    return isinstance(x, jax.Array) and not jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def _is_wide_array(x: Any) -> bool:
    """Whether this is an array or a list of numbers that may have more digits than float32."""
    if isinstance(x, list) or hasattr(x, "to_numpy"):
        return str(getattr(x, "dtype", "")).lower() != "float32"
    dtype = getattr(x, "dtype", None)
    if not isinstance(dtype, np.dtype) or is_traced(x) or not x.shape:
        return False
    is_random_key = dtype == np.uint32 and x.shape[-1] == 2
    return dtype.itemsize > 4 if dtype.kind == "f" else dtype.kind in "iu" and not is_random_key


def _is_unrounded_table(x: Any) -> bool:
    if not isinstance(x, np.ndarray) or x.dtype != np.float64 or x.ndim == 0 or len(x) < 8:
        return False
    with np.errstate(over="ignore"):
        return not np.array_equal(x, x.astype(np.float32))


def _widened(tree: Any) -> Any:
    """The same arguments, with nothing left in them that would ask for float32."""

    def of_part(x: Any) -> Any:
        if is_declared(x):
            return changed(x, _known=x._known._replace(dtype=np.dtype(np.float64)))
        if _is_record(x):
            return _with_leaves(x, _widened)
        is_float32 = isinstance(x, np.ndarray | jax.Array) and x.dtype == np.float32
        return np.asanyarray(x).astype(np.float64) if is_float32 else x

    return jax.tree.map(of_part, tree, is_leaf=_is_part)


def _on_host(tree: Any) -> Any:
    def of_part(x: Any) -> Any:
        if _is_record(x):
            return _with_leaves(x, _on_host)
        return np.asarray(x) if _is_jax_numbers(x) and not is_traced(x) else x

    return jax.tree.map(of_part, tree, is_leaf=_is_part)


def _with_leaves(record: Any, convert: Callable[[Any], Any]) -> Any:
    """Unlike `jax.tree.map`, this keeps transient fields, such as what is known of a model."""
    if callable(record):  # A user's function is traced again for another precision.
        return record
    leaves = {x.name: getattr(record, x.name) for x in dataclasses.fields(record) if not x.metadata}
    return changed(record, **convert(leaves))


# Under a trace.

# Above this `rounding_share` a filter's means may be off by a tenth of a standard deviation, since
# its errors add up over the steps that it remembers.
IMPRECISE_FILTER = 0.01
# A regression takes all the data at once, and bears more. Learned variances bear more still.
IMPRECISE_REGRESSION, IMPRECISE_FIT = 0.05, 0.1
# Beyond this a log-likelihood may be off by one.
MEANINGLESS_LIKELIHOOD = 0.25


def rounding_share(
    y: Float[Array, "... T m"], noise_sd: ArrayLike, typical_error: ArrayLike = np.inf
) -> Array | float:
    """The spacing of float32 at an output's values, beside its noise; the most of any output.

    A model's `noise_sd` may be far too small, so the changes that the data show count too. But a
    season or uneven times make changes that a filter foresees, so they count only up to its
    `typical_error`, a geometric mean over all outputs. In float64 the share is zero, since the data
    never had more digits.
    """
    if y.dtype != np.float32:
        return 0.0
    y, noise_sd, typical_error = jax.lax.stop_gradient((y, noise_sd, typical_error))
    # With a few outputs in the last axis, these sums would take longer than a small filter does.
    y = y.mT
    high, low = jnp.nanmax(y, axis=-1), jnp.nanmin(y, axis=-1)
    change = high - low
    for order in (1, 2)[: y.shape[-1] - 1]:
        change = jnp.fmin(change, jnp.nanmean(abs(jnp.diff(y, order, axis=-1)), axis=-1))
    seen = jnp.sum(~jnp.isnan(y), axis=-1, dtype=y.dtype)
    typical_change = jnp.exp(jnp.nansum(seen * jnp.log(change)) / jnp.sum(seen))
    change *= jnp.fmin(typical_error / typical_change, 1)
    noise = jnp.fmax(change, jnp.broadcast_to(noise_sd, change.shape))
    spacing = np.finfo(np.float32).eps * jnp.maximum(high, -low)
    return jnp.max(jnp.where((noise > 0) & (spacing < np.inf), spacing / noise, 0))
