"""Times that keep their digits in any precision.

A time stamp has more digits than float32 holds, and JAX may round any array to that. So each time
is kept as three numbers that add up to it, and that float32 holds exactly.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._inputs import as_array, check_finite, is_traced, require, shape_error

Times = Float[Array, "rows 3"]


def as_times(given: Any) -> tuple[Times, str | None]:
    """Checked times, and their dtype if they are dates or durations."""
    times = jnp.asarray(given) if is_traced(given) else _concrete(given)
    if times.ndim != 1 or times.size == 0:
        raise shape_error("times", times.shape, ("rows",))
    clock = times.dtype.name if times.dtype.kind in "Mm" else None
    if clock:
        require(~np.isnat(times), "times holds a NaT; every row needs a time")
        times = times.astype(np.int64)
    elif times.dtype.kind not in "iu":
        times = as_array("times", times, jnp.result_type(float) if is_traced(times) else np.float64)
        check_finite("times", times)
    require(times[1:] >= times[:-1], "times must not go backwards; sort them, and y with them")
    return _split(times), clock


def unless_rounded(times: Times, given: Any) -> Times:
    """The times; or NaN if they were traced in float32, and it has lost the digits that part them.

    `jax.jit` and `batch` round their arguments before any check can see them.
    """
    if not is_traced(given) or (given := jnp.asarray(given)).dtype != np.float32:
        return times
    given = jax.lax.stop_gradient(given)
    size, span = jnp.max(abs(given)), given[-1] - given[0]
    is_coarse = np.finfo(np.float32).eps * size * len(given) > 0.01 * span
    is_exact = jnp.all(given % 1 == 0) & (size < 2**24)
    return la.nan_unless(~is_coarse | is_exact | (size < 4 * span + 1024) | (len(given) < 2), times)


def on_clock(given: Any, clock: str | None) -> Times:
    """Further times, in the units of earlier ones."""
    times, own = as_times(given)
    kinds = [np.dtype(x).kind if x else None for x in (own, clock)]
    require(kinds[0] == kinds[1], f"times must be {clock or 'numbers'}, as those of the model are")
    if own == clock:
        return times
    given = _concrete(given)
    whole = given.astype(clock)
    start = whole.astype(given.dtype)
    rest = (given - start).astype(np.int64)
    if rest.any():  # The times have fractions of the model's coarser unit.
        following = (whole.astype(np.int64) + 1).astype(whole.dtype)
        unit = following.astype(given.dtype) - start
        return _split(whole.astype(np.int64) + rest / unit.astype(np.int64))
    return _split(whole.astype(np.int64))


def intervals(times: Times) -> Float[Array, " rows-1"]:
    """The time from each row to the next."""
    early, late = times[:-1], times[1:]
    # In this order, each partial sum is exact when the two times are close.
    high = late[:, 0] - early[:, 0]
    return (high - early[:, 1] + late[:, 1]) + (late[:, 2] - early[:, 2])


def _concrete(given: Any) -> np.ndarray:
    """An array of numbers or of NumPy's times. Those with a time zone become UTC."""
    dtype: Any = getattr(given, "dtype", None)
    try:
        # A pandas series with a time zone needs to be told its plain type.
        times = np.asarray(given, dtype.base if hasattr(dtype, "tz") else None)
        if times.dtype != object or times.size == 0 or not hasattr(times.flat[0], "isoformat"):
            return times
        offsets = [getattr(x, "utcoffset", lambda: None)() for x in times]
        pairs = zip(times, offsets, strict=True)
        naive = [x if shift is None else x.replace(tzinfo=None) - shift for x, shift in pairs]
        return np.array(naive, "datetime64")
    except (TypeError, ValueError) as error:
        raise ValueError(f"times must be an array of numbers or of datetime64: {error}") from None


def _split(times: Any) -> Times:
    traced = is_traced(times)
    xp: Any = jnp if traced else np
    wide = jnp.result_type(float) if traced else np.float64

    def rounded(x: Any) -> Any:
        if traced:
            return jax.lax.reduce_precision(jax.lax.stop_gradient(x), 8, 23)
        return as_array("times", x, np.float32).astype(wide)

    low = xp.zeros(times.shape, wide)
    # Such integers have more digits than a float has.
    if times.dtype.kind in "iu" and times.dtype.itemsize >= 4:
        last = times % times.dtype.type(4096)
        times, low = times - last, last.astype(wide)
    times = times.astype(wide)
    high = rounded(times)
    middle = rounded(times - high + low)
    return xp.stack([high, middle, times - high - middle + low], axis=1)
