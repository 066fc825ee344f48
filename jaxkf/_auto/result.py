"""What `auto_forecast` returns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .. import _linalg as la
from .. import _running as running
from .._inputs import Numbers, as_array, as_count, is_traced, require
from .._precision import in_own_precision
from .._pytree import assemble, record
from .._status import Status
from .mixture import Errors, Mixture, Tails
from .scales import LOGS, ROOTS, VALUES

TRENDS = ("level", "drift", "damped")
CHOICES = ("weights", "seasonal", "log", "root", "counts", "outliers", "shifts")


@record
class AutoForecast:
    """A forecast from `auto_forecast`: a mixture of three, and what was chosen for them.

    The three have a wandering level, a level with a fixed drift, and a damped trend, in that order.

    Attributes:
        mean: that of the mixture, (steps, 1). Means add up, over steps and over series.
        median: the value that is as likely to be too high as too low, (steps, 1). It has the least
            absolute error, and with roots or logs lies below the mean.
        std: the standard deviation of the mixture, (steps, 1).
        weights: the share of each of the three.
        seasonal: whether they have a season.
        log: whether they describe the logarithm of the series.
        status: what went wrong, if anything. With `Status.CONSTANT` or `Status.TOO_SHORT`, `mean`
            and `median` are the last value, and `std` is zero or infinite. With
            `Status.UNKNOWN_EFFECT`, a feature is held at its usual value and the rest holds.
        root: whether they describe its square root.
        counts: whether the forecast is of negative binomial counts, around a wandering level.
        outliers: how many values were set aside.
        shifts: how many shifts of the level were taken out of the history.
    """

    mean: Float[Array, "steps 1"]
    median: Float[Array, "steps 1"]
    std: Float[Array, "steps 1"]
    weights: Float[Array, " 3"]
    seasonal: Bool[Array, ""]
    log: Bool[Array, ""]
    status: Status
    _medians: Float[Array, "steps 3"]
    _spreads: Float[Array, "steps 3"]  # These are standard deviations, on the chosen scale.
    _rough_spreads: Float[Array, "steps 3"]
    _chances: Float[Array, "steps 1"]  # These are the probabilities that the steps are open.
    root: Bool[Array, ""]
    counts: Bool[Array, ""]
    outliers: Int[Array, ""]
    shifts: Int[Array, ""]
    _tails: Tails = dataclasses.field(repr=False)
    _errors: Errors | None = dataclasses.field(repr=False)  # An earlier release stored none.

    @property
    def ok(self) -> Array:
        """Whether all is well."""
        return self.status.ok

    @in_own_precision
    def interval(self, level: Numbers = 0.95) -> tuple[Array, Array]:
        """The mixture's central interval of probability `level`; with logs it is above zero.

        For counts the ends are whole numbers, and hold at least that probability.
        """
        level = as_array("level", level, self.std.dtype)
        require(level.ndim == 0, f"level must be one number, such as 0.95; got shape {level.shape}")
        require((level > 0) & (level < 1), "level must lie between 0 and 1, such as 0.95")
        axis = self.mean.ndim - 2
        steps = self.mean.shape[axis]
        mixture = self._mixture(running.padded_length(steps, self, level))
        return running.trimmed(_interval(mixture, (1 - level) / 2), steps, axis=axis)

    @in_own_precision
    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count steps 1"]:
        """Joint paths of the future, from which a total or a maximum gets its interval.

        At each step they follow the distribution of `interval`; they are NaN where `std` is not
        finite. A batch of forecasts gives independent paths, (series, count, steps, 1).
        """
        require(
            self._errors is not None,
            "this forecast was stored by a release that had no sample; forecast the series again",
        )
        count = as_count("count", count, least=1)
        return _sample(count, self._mixture(), self._errors, key)

    def __str__(self) -> str:
        if is_traced(self) or np.shape(self.weights) != (len(TRENDS),):
            return repr(self)
        if not has_choices(self.status):
            return str(self.status)
        return f"{self.status}\n{in_words(**{name: getattr(self, name) for name in CHOICES})}"

    def _mixture(self, steps: int | None = None) -> Mixture:
        """The distribution, which is padded to any number of `steps` that is given."""
        xp: Any = jnp if is_traced(self) else np
        scale = xp.where(self.log, LOGS, xp.where(self.root, ROOTS, VALUES)).astype(np.int32)
        by_step = self._medians, self._spreads, self._rough_spreads, self._chances
        padded: Any = [running.padded(x, steps or x.shape[-2], None, x.ndim - 2) for x in by_step]
        may_be_counts = is_traced(self.counts) or np.any(np.asarray(self.counts))
        rest = self.weights, scale, self._tails, self.counts if may_be_counts else None
        return Mixture._make([*padded, *rest])

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases knew neither closed steps nor a rough future.
        added = {"_chances": np.ones_like(state["mean"]), "_rough_spreads": state["_spreads"]}
        vars(self).update(added | state if "median" in state else _with_median(added | state))


def has_choices(status: Status) -> Any:
    """Whether a forecast of this status comes from a model."""
    return status.ok | (status == Status.UNKNOWN_EFFECT)


def in_words(
    weights: Any, seasonal: Any, log: Any, root: Any, counts: Any, outliers: Any, shifts: Any
) -> str:
    """What was chosen for one series."""
    parts = zip(np.asarray(weights), TRENDS, strict=True)
    trends = ", ".join(f"{weight:.0%} {trend}" for weight, trend in parts)
    scale = "logs" if log else "square roots" if root else "the values"
    season = f"with {'a' if seasonal else 'no'} season"
    text = f"level; {season}, as counts" if counts else f"{trends}; {season}, on {scale}"
    for count, name in (int(outliers), "outlier"), (int(shifts), "level shift"):
        text += f"; {count} {name}{'s' * (count > 1)}" if count else ""
    return text


def _with_median(stored: dict[str, Any]) -> dict[str, Any]:
    """Today's fields for a forecast from an earlier release, which had no `median`."""
    no = np.zeros(np.shape(stored["log"]), bool)
    tails = Tails.plain(np.asarray(stored["weights"])[..., 0])
    none = no.astype(np.int32)
    fields = dict(root=no, counts=no, outliers=none, shifts=none, _tails=tails, _errors=None)
    point = np.asarray(stored["mean"])
    old = assemble(AutoForecast, **fields | stored, median=point)
    with jax.enable_x64(point.dtype == np.float64):
        mean, median = map(np.asarray, _mean_and_median(old._mixture()))
    # The one point forecast was a median with logs, and where the last values were in doubt.
    was_median = np.logical_or(old.log, np.asarray(old._tails.doubt) > 0)[..., None, None]
    ok = np.asarray(old.ok)[..., None, None]
    return vars(old) | {
        "mean": np.where(ok & was_median, mean, point),
        "median": np.where(ok & ~was_median, median, point),
    }


def _for_each_series(function: Callable[..., Any], mixture: Mixture, *more: Any) -> Any:
    for _ in mixture.weights.shape[:-1]:
        function = jax.vmap(function)
    return la.full_precision(function)(mixture, *more)


@running.jit
def _interval(mixture: Mixture, tail: Array) -> tuple[Array, Array]:
    return _for_each_series(lambda x: tuple(x.ends(tail)), mixture)


@running.jit
def _mean_and_median(mixture: Mixture) -> tuple[Array, Array]:
    return _for_each_series(lambda x: (x.moments()[0], x.median()), mixture)


@running.jit(static_argnums=0)
def _sample(count: int, mixture: Mixture, errors: Errors, key: PRNGKeyArray) -> Array:
    series = mixture.weights.shape[:-1]
    keys = jax.random.split(key, series) if series else key
    return _for_each_series(functools.partial(Mixture.draws, count=count), mixture, errors, keys)
