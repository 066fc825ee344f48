"""The smoother loop of a linear model, in any form."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from .. import _linalg as la
from .._gaussian import kalman
from .._gaussian.form import Form
from .._gaussian.kalman import Map, Totals
from .._pytree import changed
from .._running import Plan
from . import forward
from .lags import Lags
from .system import System


class Smoothed(NamedTuple):
    """A pass's totals and standardized innovations, and the moments given all of them."""

    totals: Totals
    errors: Float[Array, "T m columns"]
    mean: Float[Array, "T p columns"]
    cov: Float[Array, "T p p"]


def smooth(
    form: Form,
    plan: Plan,
    system: System,
    y: Float[Array, "T m"],
    Z: la.Sparse | None,
    lags: Lags | None = None,
) -> Smoothed:
    """The moments of the state at each step; or of Z times it.

    If Z picks the last of some `lags`, `cov` has their covariances with all the states.
    """
    transition, observation = (stage.prepared() for stage in system.stages)

    def report(step: forward.Step) -> Any:
        mean, cov, _ = step.filtered
        rows = (
            Z
            if Z is None or Z.value is None or Z.value.ndim == 2
            else changed(Z, value=Z.value[step.t.index])
        )
        mean = mean if rows is None else rows @ mean
        innovation = la.to_dense(step.update.innovation, y.dtype)
        return mean, form.kept(cov, rows), innovation, step.update.gain

    found = forward.run(form, plan, system, y, report, smoothing=True)
    extra = system.transition.shape[0] if lags else 0  # columns for the covariance with each state

    def step(later: Any, now: Any) -> tuple[Any, Any]:
        (mean, kept, innovation, gain), motion_now, sensor_now = now
        motion = transition.linear(motion_now)
        later = form.before_predict(later, motion.matrix, motion.noise)
        if lags and Z:
            later = form.with_columns(kept, later, Z, lags.handed_back)
        shift, cov = form.smoothed(kept, later)
        if lags:
            shift, cov = shift[:, extra:], lags.with_corner(cov, shift[:, :extra])
        innovation = la.padded(innovation, extra, 0, axis=1)
        later = _before_update(form, plan, later, observation.linear(sensor_now), innovation, gain)
        return later, (mean + shift, cov)

    def widen(later: Any, link: Any) -> tuple[Any, None]:
        return form.before_narrowing(later, link), None

    mean, cov, _ = found.final
    last = form.last(la.padded(mean, extra, 0, axis=1), cov, found.links, system.beyond)
    rows = found.reports, transition.varying, observation.varying
    _, moments, _ = plan.over_steps(step, widen, last, rows, y.dtype, backwards=(found.links,))
    _, _, innovation, gain = found.reports
    errors = forward.standardized(innovation, la.to_dense(gain.precision, y.dtype, (len(y),)))
    return Smoothed(found.totals, errors, *(la.to_dense(x, y.dtype, (len(y),)) for x in moments))


def _before_update(
    form: Form, plan: Plan, later: Any, sensor: Map, innovation: Array, gain: Any
) -> Any:
    def one(later: Any, output: Any) -> tuple[Any, None]:
        h, (innovation, gain) = output
        return form.before_update(later, h, gain, innovation), None

    H = sensor.matrix
    if sensor.noise.shared is not None:
        join, drop, H = kalman.with_noise_as_states(sensor, form.dtype)
        later = form.before_predict(later, drop.matrix, drop.noise)
    later, _ = plan.over_outputs(one, later, H, (innovation, gain), form.dtype, reverse=True)
    if sensor.noise.shared is not None:
        later = form.before_predict(later, join.matrix, join.noise)
    return later
