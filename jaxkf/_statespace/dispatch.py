"""Which tasks serve a system, and how each is run: its form, its shortcuts and its derivatives.

This is where the layers meet, and nothing below it knows of plans. To follow the mathematics, skip
it: ``method.tasks(system).likelihood(system, y)`` comes to ``likelihood(passes, system, y)`` in
`passes/tasks.py`, with `passes` a `Sequential`, and so on for the other tasks.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .. import _running as running
from .._gaussian.covariance import Covariance
from .._gaussian.differentiable import Differentiable
from .._gaussian.factored import Factored
from .._gaussian.form import Form
from .._gaussian.noise import is_diagonal, noisy_entries
from .._inputs import require
from .._running import Plan, Purpose
from .._switches import choice
from . import early_outliers
from .early_outliers import WithoutEarlyOutliers
from .equation import Equation, first_allowed_mode
from .families import Density
from .laplace import Laplace
from .passes import score, sensitivity, tasks
from .passes.linearized import Linearized, along_the_filter
from .passes.parallel import Parallel, block_length
from .passes.sequential import Sequential, in_columns
from .shortcuts import delayed_qr, in_the_step, lags, settled_gains, special_cases, well_conditioned
from .shortcuts.in_the_step import FromFormula
from .summary import Summary
from .switching import tasks as switching_tasks
from .system import System

# The score in F needs a covariance for each step. Beyond this, JAX's own gradient takes over.
_MAX_NUMBERS_KEPT_FOR_THE_SCORE = 2**24
_MIN_OUTPUTS_FOR_THE_CLOSED_FORM = 5


class Method(NamedTuple):
    """How the user asked for a task to be run."""

    form: str
    parallel: bool = False

    @staticmethod
    def of(form: str, parallel: bool = False) -> "Method":
        if not isinstance(form, str) or form not in ("factored", "covariance"):
            raise ValueError(f'form must be "factored" or "covariance"; got {form!r}')
        return Method(form, bool(parallel))

    @property
    def has_root(self) -> bool:
        return self.form == "factored"

    def tasks(self, system: System) -> "InOrder | Laplace | WithoutEarlyOutliers":
        """The likelihood, the filter and the other tasks, as they suit this kind of system."""
        if self.parallel:
            require(
                system.is_linear_gaussian,
                "parallel=True needs a linear model with Gaussian noise and no angles; any other "
                "must take the steps in order",
            )
            return InBlocks(self.has_root)
        if system.switching is not None:
            return InOrder(self.has_root, switching_tasks)
        in_order = InOrder(self.has_root)
        # The filter of one state soon recovers by itself.
        if early_outliers.are_possible(system) and system.states > 1:
            return WithoutEarlyOutliers(in_order)
        # A nonlinear model has no one mode to expand about, and so goes by its filter alone.
        has_mode = isinstance(system.family, Density) and system.has_matrices
        return Laplace(in_order) if has_mode else in_order


@dataclasses.dataclass(frozen=True)
class InOrder:
    """The tasks of a `module`, such as `passes.tasks`, each run by way of `_Task`."""

    has_root: bool
    module: ModuleType = tasks
    within_parallel: bool = False

    def likelihood(self, system: System, y: Array, purpose: Purpose = "likelihood") -> Summary:
        return running.call(_Likelihood(purpose, self.module.likelihood, self.has_root), system, y)

    def following(self, system: System, y: Array) -> Any:
        return self.run("once", self.module.following, (), system, y)

    def forecast(self, system: System, y: Array, first: Array, steps: int) -> Any:
        return self.run("forecast", self.module.forecast, (steps,), system, y, first)

    def filter(self, system: System, y: Array, purpose: Purpose = "filter") -> Any:
        return self.run(purpose, self.module.filter, (), system, y)

    def smooth(self, system: System, y: Array, Z: la.Sparse | None = None) -> Any:
        return running.call(_Smoother("smooth", self.module.smooth, self.has_root), system, y, Z)

    def linearized(self, system: System, y: Array) -> Linearized:
        return self.run("filter", along_the_filter, (), system, y)

    def in_columns(self, system: System, y: Array, keep: tuple[str, ...]) -> Any:
        return self.run("search", in_columns, (keep,), system, y)

    def run(self, purpose: Purpose, task: Callable[..., Any], settings: Any, *args: Any) -> Any:
        """``task(passes, *args, *settings)``, where the settings are not traced."""
        return running.call(
            _Task(purpose, task, self.has_root, settings, self.within_parallel), *args
        )


@dataclasses.dataclass(frozen=True)
class InBlocks(InOrder):
    """The tasks of `InOrder`, on passes that are parallel in time."""

    def likelihood(self, system: System, y: Array, purpose: Purpose = "likelihood") -> Summary:
        return self.run(purpose, self.module.likelihood, (), system, y)

    def smooth(self, system: System, y: Array, Z: la.Sparse | None = None) -> Any:
        return self.run("smooth", self.module.smooth, (), system, y, Z)

    @la.full_precision
    def run(self, purpose: Purpose, task: Callable[..., Any], settings: Any, *args: Any) -> Any:
        steps = len(args[1])
        if (length := block_length(steps)) == steps:
            return super().run(purpose, task, settings, *args)
        in_order = InOrder(self.has_root, within_parallel=True).run
        passes = Parallel(in_order, self.has_root, length, blocks=-(-steps // length))
        return task(passes, *args, *settings)


@dataclasses.dataclass(frozen=True)
class _Task:
    """``function(passes, system, y, *more, *settings)`` as a `running.Kernel`.

    `running.call` comes back to `plain`; or with the compiler, to `planned`.
    """

    purpose: Purpose
    function: Callable[..., Any]
    has_root: bool
    settings: tuple[Any, ...] = ()
    within_parallel: bool = False

    def plain(self, system: System, y: Array, *more: Any) -> Any:
        plan, _ = running.choose(self._job(system, y), setting=None)
        return self._on_passes(plan, system, differentiable=True)(system, y, *more)

    def jvp(self, args: Any, tangents: Any) -> tuple[Any, Any]:
        return running.jvp_of(self.plain, args, _without_gaps(args, tangents))

    def choose(
        self, setting: running.Setting, system: System, y: Any, *more: Any
    ) -> tuple[Plan, running.Layout]:
        return running.choose(self._job(system, y), setting)

    def planned(self, plan: Plan, system: System, y: Array, *more: Any) -> Any:
        return self._on_passes(plan, system, differentiable=False)(system, y, *more)

    def special_case(
        self, setting: running.Setting, batched: System, y_is_batched: bool, *more: Any
    ) -> running.SpecialCase | None:
        return special_cases.shared_covariances(setting, batched, y_is_batched)

    def _on_passes(self, plan: Plan, system: System, differentiable: bool) -> Callable[..., Any]:
        """The function, given the form and the shortcuts that a plan asks for."""
        dtype, turn = system.initial.cov.dtype, max(plan.steps_per_qr, plan.steps_per_turn)
        form: Form[Any] = Covariance(dtype)
        delays_qr = self.has_root and plan.steps_per_qr > 1
        if delays_qr:
            form = Factored(dtype, system.states + turn * _root_growth(system))
        elif self.has_root:
            form = Factored(dtype)
        if differentiable and isinstance(form, Factored):
            is_gradient = self.purpose in ("autodiff", "score")
            form = Differentiable(form, Covariance(dtype), not is_gradient)
        loops: list[Callable[..., Any]] = []
        if "settled_gains" in plan.shortcuts:
            loops = [settled_gains.run_forward, settled_gains.run_backward]
        elif "in_the_step" in plan.shortcuts and isinstance(system.transition, FromFormula):
            loops = [in_the_step.run_forward]
        elif delays_qr:
            both = delayed_qr.run_forward, delayed_qr.run_backward
            loops = [functools.partial(run, turn) for run in both]
        passes = Sequential(form, turn, lags.smooth if "lags" in plan.shortcuts else None, *loops)

        def on_passes(*args: Any) -> Any:
            with plan.followed(), jax.default_matmul_precision("highest"):
                return self.function(passes, *args, *self.settings)

        return plan.rewritten(on_passes)

    def _job(self, system: System, y: Any) -> running.Job:
        initial, observation = system.initial, system.observation
        columns = initial.mean.shape[1] if initial.mean.ndim == 2 else 1
        if system.is_linear_gaussian and not initial.is_finite:
            columns += initial.basis.shape[1]

        def work(equation: Equation) -> float:
            if equation.function is not None:
                return equation.function.work + system.states * math.prod(equation.shape)
            return system.states * int(np.sum(la.known_entries(equation.matrix_pattern) != 0))

        varies = any(x.per_step().keys() - {"offset"} for x in (*system.equations, system.family))
        return running.Job(
            purpose=self.purpose,
            steps=len(y),
            states=system.states,
            outputs=system.outputs,
            mean_columns=columns,
            root_growth=_root_growth(system) if self.has_root else None,
            predict_work=1.5 * sum(work(x.transition) for x in system.regimes),
            output_work=work(observation) / system.outputs,
            correlated_outputs=any(
                x.observation.function is not None or not is_diagonal(x.observation.cov_pattern)
                for x in system.regimes
            ),
            linear=system.is_linear_gaussian,
            time_invariant=system.is_linear_gaussian and not varies,
            dtype=y.dtype,
            within_parallel=self.within_parallel,
        )


@dataclasses.dataclass(frozen=True)
class _Summarizing(_Task):
    """A task whose results hold no root and no column for δ, so that it may do without either."""

    def planned(self, plan: Plan, system: System, y: Array, *more: Any) -> Any:
        own, in_covariance_form = (
            functools.partial(_Task.planned, task, plan, system, y)
            for task in (self, dataclasses.replace(self, has_root=False))
        )
        if "well_conditioned" not in plan.shortcuts or not well_conditioned.is_possible(system):
            return own()
        needs_root = running.any_series(well_conditioned.needs_root(system, len(y)))
        return jax.lax.cond(needs_root, own, in_covariance_form)

    def special_case(
        self, setting: running.Setting, batched: System, y_is_batched: bool, *more: Any
    ) -> running.SpecialCase | None:
        shared = special_cases.shared_covariances(setting, batched, y_is_batched)
        return shared or special_cases.finite_prior(setting, batched)


@dataclasses.dataclass(frozen=True)
class _Likelihood(_Summarizing):
    """One further pass gives a likelihood's whole gradient, for forward and reverse mode alike."""

    def jvp(self, args: Any, tangents: Any) -> tuple[Any, Any]:
        (system, y), tangents = args, _without_gaps(args, tangents)
        learns_transition = tangents[0].transition.matrix is not None
        kept = learns_transition * len(y) * system.states**2
        changes: Any
        if system.is_linear_gaussian and choice(
            "closed_form_score", kept <= _MAX_NUMBERS_KEPT_FOR_THE_SCORE
        ):
            arrays = score.by_letter(*tangents)
            gradient = _Summarizing("score", score.score, self.has_root, (tuple(arrays),))
            changes = {k: score.free_entries(system, k, x) for k, x in arrays.items()}
        else:
            perturbed, changes = running.perturbed(args, tangents)
            gradient = _Autodiff("autodiff", self.function, self.has_root, perturbed=perturbed)
        summary, scores = running.call(gradient, system, y)
        terms = jax.tree.leaves(jax.tree.map(lambda s, t: jnp.sum(s * t), scores, changes))
        zero = running.zero_tangent(summary)
        return summary, zero._replace(log_likelihood=sum(terms, zero.log_likelihood))


@dataclasses.dataclass(frozen=True)
class _Smoother(_Task):
    """The smoothed moments of a plain linear model have derivatives in closed form."""

    def jvp(self, args: Any, tangents: Any) -> tuple[Any, Any]:
        system, y, Z = args
        # JAX's derivative grows with each output, and the closed form inverts each step's S.
        suits = _MIN_OUTPUTS_FOR_THE_CLOSED_FORM <= system.outputs <= 2 * system.states
        is_possible = Z is None and sensitivity.is_possible(system)
        if not (is_possible and choice("closed_form_smoother", suits)):
            return super().jvp(args, tangents)
        found = running.call(self, *args)
        for_gains = _Task("score", sensitivity.gains, self.has_root)
        gains = running.call(for_gains, *sensitivity.without_means(system, y))
        slope, marginals = sensitivity.changes(args[:2], tangents[:2], gains, found.marginals)
        zero = running.zero_tangent(found)
        summary = zero.summary._replace(log_likelihood=slope)
        return found, zero._replace(summary=summary, marginals=marginals)


@dataclasses.dataclass(frozen=True)
class _Autodiff(_Summarizing):
    """The likelihood and its gradient: in reverse mode, unless a user's function forbids it."""

    perturbed: tuple[bool, ...] = ()

    def plain(self, system: System, y: Array, *more: Any) -> Any:
        return self.planned(running.choose(self._job(system, y), setting=None)[0], system, y)

    def planned(self, plan: Plan, system: System, y: Array, *more: Any) -> Any:
        likelihood = self._on_passes(plan, system, differentiable=True)

        def objective(system: System, y: Array) -> tuple[Array, Summary]:
            summary = likelihood(system, y)
            return summary.log_likelihood, summary

        function, primals = running.of_leaves(objective, (system, y), self.perturbed)
        functions = [x.function for regime in system.regimes for x in regime.equations]
        mode = first_allowed_mode(functions, jax.jacrev, jax.jacfwd)
        gradient, summary = mode(function, has_aux=True)(primals)
        return summary, gradient


def _without_gaps(args: Any, tangents: Any) -> Any:
    """A missing observation has no tangent either."""
    if tangents[1] is None:
        return tangents
    return tangents[0], jnp.where(jnp.isnan(args[1]), 0, tangents[1]), *tangents[2:]


def _root_growth(system: System) -> int:
    """The columns that each step adds to a root."""
    Q, R = system.transition.cov_pattern, system.observation.cov_pattern
    from_correlated_noise = 0 if is_diagonal(R) else len(noisy_entries(R))
    from_family = system.family.columns_per_output * system.outputs
    return len(noisy_entries(Q)) + from_correlated_noise + from_family
