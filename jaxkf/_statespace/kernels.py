"""The loops as kernels: what each returns, how it is spelled, and how it is differentiated."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _belief
from .. import _linalg as la
from .. import _running as running
from .._belief import Belief, Totals
from .._flat import flat_of
from . import backward, forward, integrated, shifts, tuning
from .forward import Step, Style
from .system import System, spanning


class Summary(NamedTuple):
    """A log-likelihood and what it was made from."""

    log_likelihood: Array
    totals: Totals
    unknown: Array  # above zero if some state is still flat at the end


def _moments(step: Step) -> list[Any]:
    beliefs = zip(step[:3], step.reaches, strict=True)
    return [(belief.mean, _belief.covariance(belief), reach) for belief, reach in beliefs]


@dataclasses.dataclass(frozen=True)
class Pass:
    """One pass over a series. This is a `running.Kernel`."""

    task: str  # "likelihood", "forecast", "filter", "smooth", or "span" for a parallel pass
    factored: bool
    work: float
    size: int
    profile: bool = False  # maximise the likelihood over a common factor of the covariances
    score_of: tuple[bool, ...] | None = None  # also return the derivatives in these leaves

    @staticmethod
    def of(system: System, task: str, form: str, profile: bool = False) -> "Pass":
        if form not in ("factored", "covariance"):
            raise ValueError(f'form must be "factored" or "covariance"; got {form!r}')
        return Pass(
            task, form == "factored", tuning.work(system), sum(system.observation.shape), profile
        )

    def run(self, system: System, y: Float[Array, "T m"]) -> Any:
        """The results of the pass, tuned for batches and with its own derivatives."""
        return running.call(self, system, y)

    @property
    def entries(self) -> bool:
        return self.work <= tuning.MOST_WORK[self.task]

    @property
    def width(self) -> int:
        if self.entries:
            return 256 if self.factored and self.work > 200 else 64
        stacks = 1 if self.task != "smooth" else 4
        return int(np.clip(2**18 // (stacks * self.size**2), 8, 64))

    def shares_work(self, batched: System) -> bool:
        start = batched.start.cov, batched.start.root, batched.start.basis
        return batched.is_linear and not any([*start, *(s.matrix or s.cov for s in batched.stages)])

    def __call__(self, system: System, y: Float[Array, "T m"], gaps: bool) -> Any:
        style, bends = Style(self.entries, self.factored, not self.factored, gaps=gaps), False
        if self.score_of is not None:
            moving = jax.tree.unflatten(jax.tree.structure((system, y)), self.score_of)[0]
            bends = not system.is_linear or any(stage.matrix for stage in moving.stages)
            blocked = len(y) * self.size * (self.size if bends else y.shape[1]) > tuning.MOST_STORED
            style = dataclasses.replace(style, cov=True, synced=bends, blocked=blocked)
        flat = tuning.flat_treatment(system, y, self.task, self.score_of is not None, bends)
        plain = self.task == "likelihood" and self.score_of is None and flat != "integrated"
        settles = plain and not self.entries and tuning.settles(system, y)
        return self._run(system, y, dataclasses.replace(style, flat=flat, settles=settles))

    def jvp(self, system: System, y: Array, tangents: list[Any]) -> tuple[Any, Any]:
        moving = tuple(tangent is not None for tangent in tangents)
        if moving[-1]:  # a missing observation has no tangent either
            tangents[-1] = la.where(jnp.isnan(y), 0.0, tangents[-1])
        tangents = [tangent for tangent in tangents if tangent is not None]

        if self.task == "likelihood" and self.score_of is None:
            # One backward pass gives the whole gradient, and serves forward and reverse mode.
            summary, scores = running.call(dataclasses.replace(self, score_of=moving), system, y)
            change = sum(jnp.sum(s * t) for s, t in zip(scores, tangents, strict=True))
            return summary, jax.tree.map(jnp.zeros_like, summary)._replace(log_likelihood=change)

        blocked = self.task == "likelihood" and len(y) * self.size**2 > tuning.MOST_STORED
        entries = self.work <= tuning.MOST_WORK_FOR_DERIVATIVES
        flat = tuning.flat_treatment(system, y, self.task, scored=True, bends=True)
        style = Style(entries, self.factored, True, blocked=blocked, flat=flat)
        function, primals = _of_leaves(functools.partial(self._run, style=style), system, y, moving)
        results, changes = jax.jvp(function, (primals,), (tangents,))
        if self.task == "smooth" and self.factored:
            results = running.call(self, system, y)
        return results, changes

    @la.full_precision
    def _run(self, system: System, y: Array, style: Style) -> Any:
        if style.flat == "either":
            styles = (dataclasses.replace(style, flat=flat) for flat in ("integrated", "absent"))
            branches = (functools.partial(self._run, system, y, style) for style in styles)
            return jax.lax.cond(running.any_lane(jnp.any(system.start.basis != 0)), *branches)

        if self.score_of is not None:

            def objective(system: System, y: Array) -> tuple[Array, Summary]:
                summary = dataclasses.replace(self, score_of=None)._run(system, y, style)
                return summary.log_likelihood, summary

            function, primals = _of_leaves(objective, system, y, self.score_of)
            return jax.grad(function, has_aux=True)(primals)[::-1]

        system = spanning(system, len(y))
        if self.task == "span":
            every = jnp.eye(len(system.start.mean), dtype=y.dtype)
            return shifts.shifted(shifts.filtered, system, y, style, every)
        if self.task == "likelihood" and style.flat == "integrated":
            return self._summary(*integrated.likelihood(system, y, style))
        if self.task == "smooth":
            smooth: Any = integrated.smooth if style.flat == "integrated" else backward.smooth
            totals, moments, *_ = smooth(system, y, style)
            return self._summary(totals, moments[2] is not None and jnp.any(moments[2])), moments

        report = {"forecast": _forecast, "filter": _filter}.get(self.task, lambda step: None)
        totals, last, (reports, _) = forward.run(
            system, y, style, report, keep_last=self.task == "filter"
        )
        summary = self._summary(totals, last.flat is not None and last.flat.active)
        if self.task == "likelihood":
            return summary
        reports = jax.tree.map(lambda x: la.to_dense(x, y.dtype, (len(y),)), reports)
        if self.task == "forecast":
            return summary, reports
        final = last.mean, _belief.covariance(last), last.root, last.flat and last.flat.basis
        return summary, reports, [la.to_dense(x, y.dtype) for x in final]

    def _summary(self, totals: Totals, unknown: Any) -> Summary:
        value = (_profiled(totals) if self.profile else totals).log_likelihood()
        return Summary(value, totals, jnp.asarray(unknown, value.dtype))


def _forecast(step: Step) -> Any:
    return _moments(step)[1]


def _filter(step: Step) -> Any:
    return [*_moments(step), step.evidence.whitened(math.nan), step.totals.log_likelihood()]


def _profiled(totals: Totals) -> Totals:
    """The totals with every finite covariance multiplied by the best common factor."""
    scale = totals.squares / totals.count
    return totals._replace(
        log_det=totals.log_det + totals.count * jnp.log(scale), squares=totals.count
    )


def _of_leaves(function: Any, system: System, y: Array, chosen: tuple[bool, ...]) -> Any:
    """``function(system, y)`` as a function of the chosen leaves alone, and their values."""
    leaves, structure = jax.tree.flatten((system, y))

    def partial(values: list[Array]) -> Any:
        given = iter(values)
        pairs = zip(leaves, chosen, strict=True)
        return function(*jax.tree.unflatten(structure, [next(given) if c else x for x, c in pairs]))

    return partial, [x for x, c in zip(leaves, chosen, strict=True) if c]


def last_belief(final: list[Any]) -> Belief:
    """The dense belief at the end of a filter pass."""
    mean, cov, root, basis = final
    return Belief(mean, cov, root, None if basis is None else flat_of(basis))
