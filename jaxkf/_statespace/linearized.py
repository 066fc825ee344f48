"""The linear model that a nonlinear filter went by, whose smoother is the nonlinear one's."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import _linalg as la
from .._gaussian import kalman
from .._gaussian.noise import total
from .._pytree import changed
from . import forward, integrated
from .passes import Sequential
from .stage import Stage, wrapped
from .system import System, with_waiting


def along_the_filter(
    passes: Sequential, given: System, y: Float[Array, "T m"]
) -> tuple[integrated.Summary, Any, System, Float[Array, "T m"], Array | None]:
    """The likelihood, the predicted states, and a linear system for the deviations from those.

    Then come that system's observations, which are the innovations, and any weights that the
    filter gave them. A system that has matrices already is its own linear one.
    """
    if given.has_matrices:
        found = passes.filter(with_waiting(given, y), y, ())
        return integrated.summed(found.totals, None, None), 0.0, given, y, found.weights

    def report(step: forward.Step) -> Any:
        mean, motion, sensor = step.predicted.mean, step.motion, step.sensor
        following, expected = (
            kalman.image(*x)[:, 0] for x in ((motion, step.filtered.mean), (sensor, mean))
        )
        lag = wrapped(following - step.following.mean[:, 0], given.transition.angles)
        innovation = la.like(step.observed.y, mean) - expected
        offset = lag - motion.matrix @ step.change[:, 0]
        moving = motion.matrix.like(mean), motion.noise.cov.like(mean), offset
        return (
            mean[:, 0],
            innovation,
            moving,
            (sensor.matrix.like(mean), total(sensor.noise, mean), None),
        )

    def stage(old: Stage, matrix: la.Matrix, cov: la.Matrix, offset: Any) -> Stage:
        patterns = {
            "matrix_pattern": la.Sparse.of(matrix, steps=True).pattern,
            "cov_pattern": la.Sparse.of(cov, steps=True).pattern,
        }
        matrix, cov, offset = la.all_dense((matrix, cov, offset), y.dtype, (len(y),))
        return changed(
            old,
            cov=cov,
            matrix=matrix,
            offset=offset,
            function=None,
            inputs=None,
            angles=(),
            **patterns,
        )

    system = with_waiting(given, y)
    run = forward.run(passes.form, passes.plan, system, y, lambda x: (report(x), x.update.weights))
    reports, weights = run.reports
    origin, innovation = la.all_dense(reports[:2], y.dtype, (len(y),))
    motion, sensor = (
        stage(old, *parts) for old, parts in zip(given.stages, reports[2:], strict=True)
    )
    start = changed(given.start, mean=jnp.zeros_like(given.start.mean))
    line = changed(given, start=start, transition=motion, observation=sensor)
    return integrated.summed(run.totals, None, None), origin, line, innovation, weights
