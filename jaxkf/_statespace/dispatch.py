"""A task as a kernel of `_running`: the form and the shortcuts that run it, and its derivatives.

This is where the layers meet. The passes below it only follow the plan that they are given.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .. import _running as running
from .._gaussian.noise import is_diagonal
from .._inputs import require
from .._switches import choice
from . import early_outliers, laplace
from .equation import Equation, first_allowed_mode
from .families import Density
from .forms import FORMS, root_growth
from .passes import score, tasks
from .passes.parallel import Parallel
from .passes.sequential import Sequential
from .shortcuts import finite_prior, lags, shared_covariances, well_conditioned
from .shortcuts.in_the_step import InTheStep
from .shortcuts.settled_gains import WithSettledGains
from .summary import Summary
from .switching.tasks import VERSIONS
from .system import System


class Method(NamedTuple):
    """How the user asked for a task to be run."""

    form: str
    parallel: bool = False

    @staticmethod
    def of(form: str, parallel: bool = False) -> "Method":
        if not isinstance(form, str) or form not in FORMS:
            names = " or ".join(f'"{name}"' for name in FORMS)
            raise ValueError(f"form must be {names}; got {form!r}")
        return Method(form, bool(parallel))

    @property
    def has_root(self) -> bool:
        return FORMS[self.form].has_root

    def run(
        self,
        purpose: running.Purpose,
        task: Callable[..., Any],
        system: System,
        y: Array,
        *more: Any,
        settings: tuple[Any, ...] = (),
    ) -> Any:
        """``task(passes, system, y, *more, *settings)``, for one of the `tasks`."""
        if self.parallel:
            require(
                system.is_linear_gaussian,
                "parallel=True needs a linear model with Gaussian noise and no angles; any other "
                "must take the steps in order",
            )
            length = running.block_length(len(y))
            if (blocks := -(-len(y) // length)) > 1:
                passes = Parallel(self._in_order, self.has_root, length, blocks)
                return la.full_precision(task)(passes, system, y, *more, *settings)
        run_task = self._in_order(purpose, task, settings)
        if isinstance(system.family, Density):
            return laplace.run(self._gaussian(), task, run_task, system, y, *more)
        # The filter of one state recovers by itself. A fit takes them out once, before its survey.
        if early_outliers.are_possible(system) and system.states > 1 and purpose != "survey":
            return early_outliers.run(self.smoother(), run_task, system, y, *more)
        return run_task(system, y, *more)

    def smoother(self) -> early_outliers.Smoother:
        return self._in_order("smooth", tasks.smooth, ())

    def stand_in(self, system: System, y: Array) -> tuple[System, Array, Array]:
        """The Gaussian system and observations that approximate a `Density`, and if they do."""
        return laplace.stand_in(self._gaussian(), system, y)

    def _gaussian(self) -> laplace.GaussianLikelihood:
        return self._in_order("likelihood", tasks.likelihood, ())

    def _in_order(
        self, purpose: running.Purpose, task: Callable[..., Any], settings: tuple[Any, ...]
    ) -> Callable[..., Any]:
        return _Task(purpose, task, self.form, settings).run


@dataclasses.dataclass(frozen=True)
class _Task:
    """``function(passes, system, y, *more, *settings)`` as a `running.Kernel`."""

    purpose: running.Purpose
    function: Callable[..., Any]
    form: str
    settings: tuple[Any, ...] = ()
    simplify: Callable[[System], System] | None = None  # It is set in a special case.

    def run(self, system: System, y: Array, *more: Any) -> Any:
        return running.call(self, system, y, *more)

    def plain(self, system: System, y: Array, *more: Any) -> Any:
        plan, _ = running.choose(self._job(system, y), setting=None)
        return self._on(plan, system, y, *more, differentiable=True)

    def choose(
        self, setting: running.Setting, system: System, y: Any, *more: Any
    ) -> tuple[running.Plan, running.Layout]:
        return running.choose(self._job(self._simplified(system), y), setting)

    def planned(self, plan: running.Plan, system: System, y: Array, *more: Any) -> Any:
        system, differentiable = self._simplified(system), self.purpose == "autodiff"
        own, in_covariance_form = (
            functools.partial(task._on, plan, system, y, *more, differentiable=differentiable)
            for task in (self, dataclasses.replace(self, form="covariance"))
        )
        # The results of other tasks may hold a root.
        has_no_root = self.function in (tasks.likelihood, score.score)
        if plan.well_conditioned and has_no_root and well_conditioned.is_possible(system):
            return plan.only_if(
                well_conditioned.needs_root(system, len(y)), own, in_covariance_form
            )
        return own()

    def special_case(
        self, setting: running.Setting, batched: System, y_is_batched: bool, *more: Any
    ) -> running.SpecialCase | None:
        shares = shared_covariances.is_possible(batched, y_is_batched)
        if shares and choice("shared_covariances", setting.is_large):
            kernel = dataclasses.replace(self, simplify=shared_covariances.simplified)
            setting = setting._replace(shared_covariances=True)
            return running.SpecialCase(shared_covariances.applies, kernel, setting)
        # The results of other tasks would change their shapes.
        keeps_shapes = self.function in (tasks.likelihood, score.score, _score_by_autodiff)
        if (
            keeps_shapes
            and finite_prior.is_possible(batched)
            and choice("finite_prior", setting.is_large)
        ):
            kernel = dataclasses.replace(self, simplify=finite_prior.simplified)
            return running.SpecialCase(finite_prior.applies, kernel, setting)
        return None

    def jvp(self, args: Any, tangents: Any) -> tuple[Any, Any]:
        system, y, *_ = args
        if tangents[1] is not None:  # A missing observation has no tangent either.
            tangents = tangents[0], la.where(jnp.isnan(y), 0.0, tangents[1]), *tangents[2:]
        if self.function is not tasks.likelihood:
            return running.jvp_of(self.plain, args, tangents)

        changes: Any
        perturbed, changes = running.perturbed(args, tangents)

        # One pass gives the whole gradient of a likelihood, and serves forward and reverse mode.
        learns_transition = tangents[0].transition.matrix is not None
        if running.uses_closed_form_score(self._job(system, y), learns_transition):
            arrays = score.by_letter(*tangents)
            gradient = _Task("score", score.score, self.form, (tuple(arrays),))
            changes = {k: score.free_entries(system, k, x) for k, x in arrays.items()}
        else:
            gradient = _Task("autodiff", _score_by_autodiff, self.form, (perturbed,))
        summary, scores = gradient.run(system, y)
        terms = jax.tree.leaves(jax.tree.map(lambda s, t: jnp.sum(s * t), scores, changes))
        zero = running.zero_tangent(summary)
        return summary, zero._replace(log_likelihood=sum(terms, zero.log_likelihood))

    @la.full_precision
    def _on(
        self, plan: running.Plan, system: System, y: Array, *more: Any, differentiable: bool
    ) -> Any:
        form = FORMS[self.form].make(plan, system, differentiable)
        passes = Sequential(form, plan)
        if plan.settled_gains:
            passes = WithSettledGains(form, plan)
        elif plan.in_the_step and system.formula is not None:
            passes = InTheStep(form, plan)
        has_lags = plan.lags and self.function is tasks.smooth and system.switching is None
        function = lags.smooth if has_lags else self.function
        return _version(function, system)(passes, system, y, *more, *self.settings)

    def _simplified(self, system: System) -> System:
        return system if self.simplify is None else self.simplify(system)

    def _job(self, system: System, y: Any) -> running.Job:
        initial, observation = system.initial, system.observation
        columns = initial.mean.shape[1] if initial.mean.ndim == 2 else 1
        if system.is_linear_gaussian and not initial.is_finite:
            columns += initial.basis.shape[1]

        def work(equation: Equation) -> float:
            if equation.function is not None:
                return equation.function.work + system.states * math.prod(equation.shape)
            return system.states * int(np.sum(la.known_entries(equation.matrix_pattern) != 0))

        varies = any(x.per_step().keys() - {"offset"} for x in system.equations)
        return running.Job(
            purpose=self.purpose,
            steps=len(y),
            states=system.states,
            outputs=system.outputs,
            mean_columns=columns,
            root_growth=root_growth(system) if FORMS[self.form].has_root else None,
            predict_work=1.5 * sum(work(x.transition) for x in system.regimes),
            output_work=work(observation) / system.outputs,
            correlated_outputs=any(
                x.observation.function is not None or not is_diagonal(x.observation.cov_pattern)
                for x in system.regimes
            ),
            linear=system.is_linear_gaussian,
            time_invariant=system.is_linear_gaussian
            and system.diffuse_gains is None
            and not varies,
            dtype=y.dtype,
        )


def _version(task: Callable[..., Any], system: System) -> Callable[..., Any]:
    """A task, or what takes its place if the system switches."""
    return task if system.switching is None else VERSIONS.get(task, task)


def _score_by_autodiff(
    passes: Sequential, system: System, y: Array, perturbed: tuple[bool, ...]
) -> tuple[Summary, list[Array]]:
    """The likelihood and its gradient: in reverse mode, unless a user's function forbids it."""

    def objective(system: System, y: Array) -> tuple[Array, Summary]:
        summary = _version(tasks.likelihood, system)(passes, system, y)
        return summary.log_likelihood, summary

    function, primals = running.of_leaves(objective, (system, y), perturbed)
    mode = first_allowed_mode(
        [x.function for regime in system.regimes for x in regime.equations], jax.jacrev, jax.jacfwd
    )
    gradient, summary = mode(function, has_aux=True)(primals)
    return summary, gradient
