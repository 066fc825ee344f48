"""Bases for regression: each turns positions x into the rows of a design.

The features go in a new last axis, so bases combine with `jnp.concatenate(..., axis=-1)`. A NaN
position, such as pads a short series, gives a row of NaN and leaves derivatives finite.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from . import _linalg as la
from . import _running as running
from ._inputs import Numbers, as_array, as_count, check_finite, float_type, require, shape_error
from ._precision import widening

__all__ = ["custom", "fourier", "legendre", "polynomial", "radial"]


@widening
def polynomial(x: Numbers, order: int) -> Float[Array, "*rows order+1"]:
    """The powers 1, x, ..., x^order. Far from x = 0, `legendre` is better conditioned.

    >>> jaxkf.basis.polynomial([2, 3], 2).tolist()
    [[1.0, 2.0, 4.0], [1.0, 3.0, 9.0]]
    """
    return _polynomial(as_array("x", x, float_type(x)), as_count("order", order))


@widening
def legendre(
    x: Numbers, order: int, domain: Numbers = (-1.0, 1.0)
) -> Float[Array, "*rows order+1"]:
    """The Legendre polynomials P₀(u), ..., P_order(u), where u maps `domain` onto [-1, 1].

    They follow from (k + 1) Pₖ₊₁ = (2k + 1) u Pₖ - k Pₖ₋₁. Use one domain to fit and to predict.

    >>> jaxkf.basis.legendre([2000, 2010], 2, domain=(1990, 2010)).tolist()
    [[1.0, 0.0, -0.5], [1.0, 1.0, 1.0]]
    """
    dtype = float_type(x, domain)
    domain = as_array("domain", domain, dtype, (2,))
    check_finite("domain", domain)
    require(domain[0] < domain[1], "domain must be (low, high) with low < high")
    return _legendre(as_array("x", x, dtype), as_count("order", order), domain)


@widening
def fourier(x: Numbers, harmonics: int, period: Numbers = 1.0) -> Float[Array, "*rows features"]:
    """The waves 1, cos θ, sin θ, ..., cos Kθ, sin Kθ, with θ = 2π x / period and K `harmonics`.

    >>> jaxkf.basis.fourier(3, 1, period=12).round(6).tolist()
    [1.0, 0.0, 1.0]
    """
    dtype = float_type(x, period)
    period = _positive("period", period, dtype, ())
    return _fourier(as_array("x", x, dtype), as_count("harmonics", harmonics), period)


@widening
def radial(x: Numbers, centers: Numbers, width: Numbers) -> Float[Array, "*rows k"]:
    """Gaussian bumps exp(-|x - c|² / (2 width²)), one for each centre c, and no constant.

    Args:
        x: numbers (...), or points (..., d).
        centers: numbers (k,), or points (k, d).
        width: one for all bumps, or one for each (k,).

    >>> jaxkf.basis.radial(0.0, centers=[0.0, 1.0], width=1.0).round(4).tolist()
    [1.0, 0.6065]
    """
    dtype = float_type(x, centers, width)
    centers = as_array("centers", centers, dtype)
    if centers.ndim not in (1, 2) or centers.size == 0:
        raise shape_error("centers", centers.shape, ("k",), ("k", "d"))
    check_finite("centers", centers)
    if centers.ndim == 1:
        x, centers = as_array("x", x, dtype)[..., None], centers[:, None]
    x = as_array("x", x, dtype, ("...", centers.shape[1]))
    return _radial(x, centers, _positive("width", width, dtype, (), centers.shape[:1]))


@widening
def custom(x: Numbers, features: Callable[[Array], Any]) -> Float[Array, "rows n"]:
    """The rows ``features(x[0]), features(x[1]), ...`` of a basis of your own.

    `features` is a JAX function of one position, a number or a vector. It returns numbers or
    vectors, which are joined into one row.

    >>> jaxkf.basis.custom([1.0, 4.0], lambda x: [1, jnp.sqrt(x)]).tolist()
    [[1.0, 1.0], [1.0, 2.0]]
    """
    require(callable(features), "features must be a function of one position")
    x = as_array("x", x, float_type(x))
    if x.ndim == 0 or len(x) == 0:
        raise shape_error("x", x.shape, ("rows",), ("rows", "d"))

    def row(position: Array) -> Array:
        parts = [jnp.asarray(part, x.dtype) for part in jax.tree.leaves(features(position))]
        shapes = [part.shape for part in parts]
        require(
            parts != [] and all(part.ndim < 2 for part in parts),
            f"features must return numbers or vectors; got shapes {shapes}",
        )
        return jnp.concatenate([part.reshape(-1) for part in parts])

    function = running.traced(row, jax.ShapeDtypeStruct(x.shape[1:], x.dtype))
    rows = _custom(function, running.padded(x, running.padded_length(len(x), x, function)))
    return running.trimmed(rows, len(x))


@running.jit
def _custom(row: running.Function, x: Array) -> Array:
    missing = jnp.isnan(x).reshape(len(x), -1).any(axis=1)
    # A position that was observed stands in for the missing, since `features` is finite there.
    stand_in = jax.lax.stop_gradient(x[jnp.argmin(missing)])
    x = jax.vmap(jnp.where, (0, None, 0))(missing, stand_in, x)
    return jnp.where(missing[:, None], jnp.nan, jax.vmap(row)(x))


def _positive(name: str, value: Numbers, dtype: Any, *shapes: tuple[int, ...]) -> Any:
    value = as_array(name, value, dtype, *shapes)
    require((value > 0) & (value < math.inf), f"{name} must be positive and finite")
    return value


def _present(x: Array) -> Array:
    return jnp.where(jnp.isnan(x), 0, x)


def _rows(x: Array, columns: list[Array]) -> Array:
    return jnp.where(jnp.isnan(x)[..., None], jnp.nan, jnp.stack(columns, axis=-1))


@running.jit(static_argnums=1)
def _polynomial(x: Array, order: int) -> Array:
    return _rows(x, [_present(x) ** k for k in range(order + 1)])


@running.jit(static_argnums=1)
def _legendre(x: Array, order: int, domain: Array) -> Array:
    low, high = domain
    u = ((_present(x) - low) - (high - _present(x))) / (high - low)
    u = la.computed_once(jnp.where(jnp.isnan(x), 0, u))
    columns = [jnp.ones_like(u), u]
    for k in range(1, order):
        columns.append(((2 * k + 1) * u * columns[k] - k * columns[k - 1]) / (k + 1))
        columns[-1] = la.computed_once(columns[-1])
    return _rows(x, columns[: order + 1])


@running.jit(static_argnums=1)
def _fourier(x: Array, harmonics: int, period: Array) -> Array:
    # The remainder is exact, so a late x loses no more than it had lost already.
    angle = 2 * math.pi * (jnp.fmod(_present(x), period) / period)
    waves = [wave(k * angle) for k in range(1, harmonics + 1) for wave in (jnp.cos, jnp.sin)]
    return _rows(x, [jnp.ones_like(x), *waves])


@running.jit
def _radial(x: Array, centers: Array, width: Array) -> Array:
    def bumps(point: Array) -> Array:
        offsets = (_present(point)[None, :] - centers) / width.reshape(-1, 1)
        return jnp.where(jnp.any(jnp.isnan(point)), jnp.nan, jnp.exp(-jnp.sum(offsets**2, 1) / 2))

    return jax.vmap(bumps)(x.reshape(-1, x.shape[-1])).reshape(*x.shape[:-1], len(centers))
