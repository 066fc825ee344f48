"""The loops as kernels: what each returns, how it is spelled, and how it is differentiated."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _belief
from .. import _linalg as la
from .._belief import Belief, Evidence, Totals
from .._flat import flat_of
from .._pytree import changed
from . import backward, forward
from .forward import Step, Style
from .stage import Stage
from .system import System, spanning

# Entry by entry is quickest up to about this much arithmetic a step, and slow to compile beyond.
_MOST_WORK = {"likelihood": 700, "forecast": 700, "filter": 700, "smooth": 130, "span": 130}
_MOST_WORK_FOR_DERIVATIVES = 130
# A flat basis with more entries than this is too costly to carry through every step.
_MOST_FLAT_IN_LOOP = 9
# Work is repeated, rather than kept for each step, once that would take more numbers than this.
_MOST_STORED = 2**17


class Summary(NamedTuple):
    """A log-likelihood and what it was made from."""

    log_likelihood: Array
    totals: Totals
    unknown: Array  # how many states are still flat at the end


def _work(system: System) -> float:
    """Roughly the multiplications of a step in the covariance form, entry by entry."""
    outputs, size = system.observation.shape

    def cost(stage: Stage) -> float:
        if stage.function is not None:
            return stage.function.work + size * math.prod(stage.shape)
        return size * sum(x != 0 for row in stage.matrix_pattern for x in row)

    return (
        1.5 * cost(system.transition)
        + cost(system.observation)
        + outputs * (size + outputs) ** 2 / 2
    )


def _moments(step: Step) -> list[Any]:
    beliefs = zip(step[:3], step.reaches, strict=True)
    return [(belief.mean, _belief.covariance(belief), reach) for belief, reach in beliefs]


@dataclasses.dataclass(frozen=True)
class Pass:
    """One pass over a series. This is a `la.Kernel`."""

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
        return Pass(task, form == "factored", _work(system), sum(system.observation.shape), profile)

    def run(self, system: System, y: Float[Array, "T m"]) -> Any:
        """The results of the pass, tuned for batches and with its own derivatives."""
        return la.call(self, system, y)

    @property
    def entries(self) -> bool:
        return self.work <= _MOST_WORK[self.task]

    @property
    def width(self) -> int:
        if self.entries:
            return 256 if self.factored and self.work > 200 else 64
        stacks = 1 if self.task != "smooth" else 4
        return int(np.clip(2**17 // (stacks * self.size**2), 8, 64))

    def shares_work(self, batched: System) -> bool:
        stages = batched.transition, batched.observation
        start = batched.start.cov, batched.start.root, batched.start.basis
        linear = all(stage.function is None for stage in stages)
        return linear and not any([*start, *(s.matrix or s.cov for s in stages)])

    def __call__(self, system: System, y: Float[Array, "T m"], gaps: bool) -> Any:
        stages, basis = (system.transition, system.observation), system.start.basis
        linear, bends = all(stage.function is None for stage in stages), False
        style = Style(self.entries, self.factored, not self.factored, gaps=gaps)
        if self.score_of is not None:
            moving = jax.tree.structure((system, y)).unflatten(self.score_of)[0]
            bends = not linear or bool(moving.transition.matrix or moving.observation.matrix)
            stored = len(y) * self.size * (self.size if bends else y.shape[1])
            style = dataclasses.replace(
                style, cov=True, synced=bends, blocked=stored > _MOST_STORED
            )
        elif self.task == "likelihood" and not self.entries and y.dtype == np.float64:
            fixed = all(stage.varying().keys() <= {"offset"} for stage in stages)
            style = dataclasses.replace(style, settles=linear and fixed)
        if linear and not bends and self.task not in ("smooth", "span") and basis is not None:
            planned = basis.size > _MOST_FLAT_IN_LOOP and y.size * self.size <= _MOST_STORED
            style = dataclasses.replace(style, planned=planned)
        return self._run(system, y, style)

    def jvp(self, system: System, y: Array, tangents: list[Any]) -> tuple[Any, Any]:
        moving = tuple(tangent is not None for tangent in tangents)
        if moving[-1]:  # a missing observation has no tangent either
            tangents[-1] = la.where(jnp.isnan(y), 0.0, tangents[-1])
        tangents = [tangent for tangent in tangents if tangent is not None]

        if self.task == "likelihood" and self.score_of is None:
            # One backward pass gives the whole gradient, and serves forward and reverse mode.
            summary, scores = la.call(dataclasses.replace(self, score_of=moving), system, y)
            change = sum(jnp.sum(s * t) for s, t in zip(scores, tangents, strict=True))
            return summary, jax.tree.map(jnp.zeros_like, summary)._replace(log_likelihood=change)

        blocked = self.task == "likelihood" and len(y) * self.size**2 > _MOST_STORED
        style = Style(self.work <= _MOST_WORK_FOR_DERIVATIVES, self.factored, True, blocked=blocked)
        function, primals = _of_leaves(lambda *args: self._run(*args, style), system, y, moving)
        results, changes = jax.jvp(function, (primals,), (tangents,))
        if self.task == "smooth" and self.factored:
            results = la.call(self, system, y)
        return results, changes

    @la.full_precision
    def _run(self, system: System, y: Array, style: Style) -> Any:
        if self.score_of is not None:

            def objective(system: System, y: Array) -> tuple[Array, Summary]:
                summary = dataclasses.replace(self, score_of=None)._run(system, y, style)
                return summary.log_likelihood, summary

            function, primals = _of_leaves(objective, system, y, self.score_of)
            return jax.grad(function, has_aux=True)(primals)[::-1]

        system = spanning(system, len(y))
        if self.task == "span":
            return _span(system, y, style)
        if self.task == "smooth":
            totals, moments = backward.smooth(system, y, style)
            unknown = (
                jnp.zeros((), y.dtype)
                if moments[2] is None
                else jnp.any(moments[2] != 0).astype(y.dtype)
            )
            return Summary(totals.log_likelihood(), totals, unknown), moments

        report = {"likelihood": lambda step: None, "forecast": _forecast, "filter": _filter}[
            self.task
        ]
        totals, last, (reports, _) = forward.run(
            system, y, style, report, keep_last=self.task == "filter"
        )
        unknown = jnp.asarray(last.flat.active if last.flat else 0, y.dtype)
        summary = Summary(
            (_profiled(totals) if self.profile else totals).log_likelihood(), totals, unknown
        )
        if self.task == "likelihood":
            return summary
        reports = jax.tree.map(lambda x: la.to_dense(x, y.dtype, (len(y),)), reports)
        if self.task == "forecast":
            return summary, reports
        final = last.mean, _belief.covariance(last), last.root, last.flat and last.flat.basis
        return summary, reports, [la.to_dense(x, y.dtype) for x in final]


def _forecast(step: Step) -> Any:
    return _moments(step)[1]


def _whitened(evidence: Evidence, otherwise: float) -> la.Matrix:
    scale = la.sqrt(la.where(evidence.counted, evidence.precision, 1.0))
    return la.where(evidence.counted, evidence.error * scale, otherwise)


def _filter(step: Step) -> Any:
    return [*_moments(step), _whitened(step.evidence, math.nan), step.totals.log_likelihood()]


def _span(system: System, y: Array, style: Style) -> Any:
    """The state after a series and its errors, as affine functions of a shift of the prior mean."""

    def report(step: Step) -> Any:
        return _whitened(step.evidence, 0.0), la.indicator(
            step.evidence.certain, step.evidence.error
        ).sum()

    def run(mean: Array) -> Any:
        shifted = changed(system, start=changed(system.start, mean=mean))
        _, last, (reports, _) = forward.run(shifted, y, style, report)
        errors, certain = (la.to_dense(x, y.dtype, (len(y),)) for x in reports)
        final = last.mean, _belief.covariance(last), last.root
        mean, cov, root = (la.to_dense(x, y.dtype) for x in final)
        flat = jnp.asarray(last.flat.active if last.flat else 0, y.dtype)
        return (mean, errors.ravel()), (mean, errors.ravel(), cov, root, flat, certain.sum())

    (A, slopes), (mean, errors, cov, root, *flags) = jax.jacfwd(run, has_aux=True)(
        system.start.mean
    )
    return jnp.column_stack([A, mean]), cov, root, jnp.column_stack([slopes, errors]).T, *flags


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
        return function(*structure.unflatten([next(given) if c else x for x, c in pairs]))

    return partial, [x for x, c in zip(leaves, chosen, strict=True) if c]


def last_belief(final: list[Any]) -> Belief:
    """The dense belief at the end of a filter pass."""
    mean, cov, root, basis = final
    return Belief(mean, cov, root, None if basis is None else flat_of(basis))
