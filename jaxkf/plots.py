"""Pictures of results. Needs matplotlib: ``pip install 'jaxkf[plots]'``.

Each function draws on the axes that it is given, or else on a new figure, and returns the axes.
Each takes the result for one series; pick one from a batch with
``jax.tree.map(lambda leaf: leaf[i], results)``.
"""

import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from ._extras import needs_extra

with needs_extra("plots"):
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.patches import Ellipse
    from matplotlib.ticker import MaxNLocator

__all__ = ["bands", "components", "ellipse", "evidence", "forecast", "innovations"]


def bands(
    estimate: Any,
    x: Any = None,
    *,
    data: Any = None,
    index: int = 0,
    level: float = 0.95,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a mean as a line within its band, which holds `level` of the belief.

    Args:
        estimate: Anything with `mean` and `std` of shape (T,) or (T, n): a regression's
            prediction, filtered or smoothed states, a component, a forecast. The band is its
            ``interval(level)`` if it has one, and otherwise mean ± z·std.
        x: The T positions or dates; by default 0, 1, 2, ...
        data: Observations to draw as dots: values at `x`, or a tuple (x, values).
        index: The entry to draw, if there are n.
        style: For the line, such as `label` and `color`.

    >>> belief = jaxkf.Gaussian([1.0, 2.0, 3.0], 0.1)
    >>> jaxkf.plots.bands(belief, label="level").lines[0].get_ydata().tolist()
    [1.0, 2.0, 3.0]
    """
    mean = _series("estimate.mean", estimate.mean, index)
    half_width = _quantile(level) * _series("estimate.std", estimate.std, index)
    lower, upper = mean - half_width, mean + half_width
    if hasattr(estimate, "interval"):
        lower, upper = (_series("its interval", end, index) for end in estimate.interval(level))
    x = _positions("x", x, len(mean))
    ax = ax or _axes()[0]
    if data is not None:
        at, values = data if isinstance(data, tuple) and len(data) == 2 else (x, data)
        values = _series("data", values, index if np.shape(values)[1:] != (1,) else 0)
        _dots(ax, _positions("the x of data", at, len(values)), values, len(values))
    order = np.argsort(x, kind="stable") if x.dtype.kind in "iufM" else slice(None)
    mean = np.where(np.isinf(half_width), np.nan, mean)  # Where nothing is known, nothing is drawn.
    (line,) = ax.plot(x[order], mean[order], **style)
    lower, upper = (np.where(np.isnan(mean), np.nan, end)[order] for end in (lower, upper))
    ax.fill_between(x[order], lower, upper, color=line.get_color(), alpha=0.25, linewidth=0)
    return _with_legend(ax, style)


def forecast(
    forecast: Any,
    y: Any,
    x: Any = None,
    *,
    index: int = 0,
    level: float = 0.95,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the observations `y`, and after them their forecast within its band.

    `x` gives the positions or dates of the observations and then of the forecast's steps. The
    other arguments are those of `bands`.

    >>> ax = jaxkf.plots.forecast(jaxkf.Gaussian([3.0, 4.0], 0.1), [0.0, 1.0, 2.0])
    >>> ax.lines[-1].get_xdata().tolist()
    [3, 4]
    """
    past, steps = _series("y", y, index), len(forecast.mean)
    x = _positions("x", x, len(past) + steps)
    ax = ax or _axes()[0]
    ax.plot(x[: len(past)], past, linewidth=0.8, color="0.25", marker=".", markersize=2)
    style = {"marker": "o", **style} if steps == 1 else style
    return bands(forecast, x[len(past) :], index=index, level=level, ax=ax, **style)


def components(
    parts: Mapping[str, Any],
    x: Any = None,
    *,
    data: Any = None,
    index: int = 0,
    level: float = 0.95,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw each part of ``fit.decompose(y)`` within its band, one under another.

    `data` adds the observations to the first of a "trend" or "level" part, or else to the top one.
    `index` is the output to draw, if there are several.

    >>> parts = {"trend": jaxkf.Gaussian([1.0, 2.0], 0.1), "cycle": jaxkf.Gaussian([1.0, 0.0], 0.1)}
    >>> [ax.get_ylabel() for ax in jaxkf.plots.components(parts)]
    ['trend', 'cycle']
    """
    names = sorted(parts, key=lambda name: name not in ("trend", "level"))
    axes = _axes(axes, len(names), 1, sharex=True)
    for ax, name in zip(axes, names, strict=True):
        dots = data if name == names[0] else None
        bands(parts[name], x, data=dots, index=index, level=level, ax=ax)
        ax.set_ylabel(name)
    return axes


def innovations(
    filtered: Any,
    x: Any = None,
    *,
    index: int = 0,
    lags: int | None = None,
    level: float = 0.95,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw standardized innovations over time, their autocorrelation, and a normal Q-Q plot.

    Under a right model they are independent and N(0, 1): about `level` of the dots and of the
    bars stay in the shaded bands, and the quantiles follow the diagonal. `filtered` is the result
    of `jaxkf.filter`, or its `standardized_innovations`.

    >>> noise = np.random.default_rng(0).normal(size=100)
    >>> [ax.get_xlabel() for ax in jaxkf.plots.innovations(noise)]
    ['time', 'lag', 'normal quantile']
    """
    errors = _series("filtered", getattr(filtered, "standardized_innovations", filtered), index)
    seen, z = np.sort(errors[np.isfinite(errors)]), _quantile(level)
    if len(seen) < 2:
        raise ValueError("filtered has fewer than two innovations, so there is nothing to draw")
    x = _positions("x", x, len(errors))
    over_time, by_lag, quantiles = axes = _axes(axes, 1, 3)

    _dots(over_time, x, errors, len(seen))
    over_time.axhspan(-z, z, alpha=0.15, linewidth=0)
    over_time.set(xlabel="time", ylabel="standardized innovation")

    centred = np.where(np.isfinite(errors), errors - seen.mean(), 0)
    shifts = range(1, min(lags or min(len(seen) // 4 + 1, 30), len(errors) - 1) + 1)
    total = centred @ centred or math.inf
    by_lag.bar(shifts, [centred[k:] @ centred[:-k] / total for k in shifts], 0.5, color="0.25")
    by_lag.axhspan(-z / len(seen) ** 0.5, z / len(seen) ** 0.5, alpha=0.15, linewidth=0)
    by_lag.set(xlabel="lag", ylabel="autocorrelation")
    by_lag.xaxis.set_major_locator(MaxNLocator(integer=True))

    normal = [NormalDist().inv_cdf((rank + 0.5) / len(seen)) for rank in range(len(seen))]
    _dots(quantiles, normal, seen, len(seen))
    quantiles.axline((0, 0), slope=1, linewidth=1)
    quantiles.set(xlabel="normal quantile", ylabel="sorted innovation")
    return axes


def ellipse(
    belief: Any,
    *,
    indices: tuple[int, int] = (0, 1),
    level: float = 0.95,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the ellipse (x − m)ᵀ P⁻¹ (x − m) = −2 ln(1 − level), which holds `level` of a belief.

    `belief` has a `mean` (n,) and a `cov` (n, n), or is a tuple of the two. With leading axes, as
    filtered states have, there is an ellipse for each; one of infinite size is left out.
    `indices` picks two of the n entries, and `style` goes to matplotlib's `Ellipse`.

    >>> ax = jaxkf.plots.ellipse(jaxkf.Gaussian([0.0, 0.0], [4.0, 1.0]))
    >>> round(float(ax.patches[0].width / ax.patches[0].height), 6)
    2.0
    """
    moments = (belief.mean, belief.cov) if hasattr(belief, "cov") else belief
    mean, cov = (np.asarray(moment, float) for moment in moments)
    size, pair = mean.shape[-1] if mean.ndim else 0, list(indices)
    if cov.shape != (*mean.shape, size):
        raise ValueError(f"belief needs a mean (n,) and a cov (n, n); got {mean.shape, cov.shape}")
    if len(pair) != 2 or not all(-size <= i < size for i in pair):
        raise ValueError(f"indices must name two of the belief's {size} entries; got {indices}")
    _quantile(level)  # This only checks the level.
    ax = ax or _axes()[0]
    # An empty line takes the next colour.
    (line,) = ax.plot([], [], color=style.pop("color", None))
    style = {"fill": False, "color": line.get_color(), **style}
    line.remove()
    drawn = dict(style)
    blocks = cov[..., pair, :][..., pair].reshape(-1, 2, 2)
    for centre, block in zip(mean[..., pair].reshape(-1, 2), blocks, strict=True):
        if np.isfinite(block).all() and np.isfinite(centre).all():
            variances, directions = np.linalg.eigh(block)
            minor, major = 2 * np.sqrt(-2 * math.log1p(-level) * np.maximum(variances, 0))
            angle = math.degrees(math.atan2(directions[1, 1], directions[0, 1]))
            ax.add_patch(Ellipse(tuple(centre), major, minor, angle=angle, **drawn))
            drawn.pop("label", None)
    ax.autoscale_view()
    return _with_legend(ax, style)


def evidence(fit: Any, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the log evidence against polynomial order, and ring the highest.

    `fit` is the result of `jaxkf.fit_polynomial`, or the log evidences of orders 0, 1, 2, ...

    >>> jaxkf.plots.evidence([-23.1, -17.9, -20.3, -13.9]).lines[1].get_xdata().tolist()
    [3]
    """
    values = np.asarray(getattr(fit, "log_likelihoods", fit), float)
    if values.ndim != 1:
        raise ValueError(f"fit must hold one evidence an order; got shape {values.shape}")
    ax = ax or _axes()[0]
    (line,) = ax.plot(np.where(np.isfinite(values), values, np.nan), **{"marker": "o", **style})
    if np.isfinite(values).any():
        best = np.argmax(np.where(np.isfinite(values), values, -np.inf))
        ax.plot([best], [values[best]], "o", markersize=14, mfc="none", color=line.get_color())
    ax.set(xlabel="polynomial order", ylabel="log evidence", ymargin=0.1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _with_legend(ax, style)


def _quantile(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level}")
    return NormalDist().inv_cdf((1 + level) / 2)


def _series(name: str, values: Any, index: int) -> np.ndarray:
    values = np.asarray(values, float)
    if values.ndim not in (1, 2):
        raise ValueError(f"{name} must have shape (T,) or (T, n), one series; got {values.shape}")
    if values.ndim == 2 and not -values.shape[1] <= index < values.shape[1]:
        raise ValueError(f"index is {index}, but {name} has {values.shape[1]} entries a step")
    return values if values.ndim == 1 else values[:, index]


def _positions(name: str, x: Any, count: int) -> np.ndarray:
    x = np.arange(count) if x is None else np.asarray(x)
    if x.shape != (count,):
        raise ValueError(f"{name} must have shape ({count},); got {x.shape}")
    return x


def _dots(ax: Axes, x: Any, values: np.ndarray, count: int) -> None:
    size = float(np.clip(40 / math.sqrt(count + 1), 1.5, 9))
    ax.plot(x, values, color="0.25", marker=".", linestyle="none", markersize=size)


def _axes(given: Any = None, rows: int = 1, columns: int = 1, **options: Any) -> list[Axes]:
    """The axes that were given, or else those of a new figure."""
    if given is None:
        size = (8, 2 + 2 * rows) if columns == 1 else (4 * columns, 3.5)
        _, given = plt.subplots(rows, columns, figsize=size, layout="constrained", **options)
    if len(axes := list(np.ravel(given))) != rows * columns:
        raise ValueError(f"axes must hold {rows * columns} matplotlib axes; got {len(axes)}")
    return axes


def _with_legend(ax: Axes, style: Mapping[str, Any]) -> Axes:
    if not str(style.get("label") or "_").startswith("_"):
        ax.legend()
    return ax
