"""A task as a kernel of `_running`: its size, its form, and how it is differentiated."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import _linalg as la
from .. import _running as running
from .._gaussian.covariance import Covariance
from .._gaussian.differentiable import Differentiable
from .._gaussian.factored import Factored
from .._gaussian.form import Form
from .._gaussian.noise import is_diagonal, noisy
from .._pytree import changed
from . import score, tasks
from .passes import Sequential
from .stage import Stage, first_mode
from .system import System, extended


def is_factored(form: str) -> bool:
    """Check the name of a form."""
    if form not in ("factored", "covariance"):
        raise ValueError(f'form must be "factored" or "covariance"; got {form!r}')
    return form == "factored"


@dataclasses.dataclass(frozen=True)
class Task:
    """``function(passes, system, y, *more, *settings)`` as a `running.Kernel`."""

    name: str  # that of a `running.Job`
    function: Callable[..., Any]
    factored: bool
    settings: tuple[Any, ...] = ()
    known: tuple[str, ...] = ()  # "no gaps" and "no flat", if a shortcut has found so

    def run(self, system: System, y: Array, *more: Any) -> Any:
        """The result, tuned for batches and with its own derivatives."""
        return running.call(self, system, y, *more)

    def choose(self, setting: running.Setting | None, system: System, y: Any, *_: Any) -> Any:
        return running.choose(self._job(self._simplest(system), y), setting)

    def __call__(self, plan: running.Plan, system: System, y: Array, *more: Any) -> Any:
        differentiated = self.function is _reverse_score
        return self._run(plan, differentiated, self._simplest(system), y, *more)

    def plain(self, system: System, y: Array, *more: Any) -> Any:
        return self._run(self.choose(None, system, y)[0], True, system, y, *more)

    @la.full_precision
    def _run(
        self, plan: running.Plan, differentiated: bool, system: System, y: Array, *more: Any
    ) -> Any:
        form: Form = Covariance(y.dtype)
        if self.factored:
            width = plan.width(system.transition.shape[0], _growth(system))
            root = Factored(y.dtype, plan.triangularize, width)
            form = Differentiable(root, Covariance(y.dtype)) if differentiated else root
        return self.function(Sequential(form, plan), system, y, *more, *self.settings)

    def jvp(self, args: Any, tangents: Any) -> tuple[Any, Any]:
        system, y, *_ = args
        if tangents[1] is not None:  # a missing observation has no tangent either
            tangents = tangents[0], la.where(jnp.isnan(y), 0.0, tangents[1]), *tangents[2:]
        structure: Any = jax.tree.structure(args)
        each = structure.flatten_up_to(tangents)
        moving = tuple(tangent is not None for tangent in each)
        changes: Any = [tangent for tangent in each if tangent is not None]
        if self.function is not tasks.likelihood:
            function, primals = _of_leaves(self.plain, args, moving)
            return jax.jvp(function, (primals,), (changes,))

        # One pass gives the whole gradient, and serves forward and reverse mode.
        if system.is_linear and running.has_room(
            self._job(system, y), bends=tangents[0].transition.matrix is not None
        ):
            leaves = score.leaves(*tangents)
            kernel = dataclasses.replace(
                self, name="score", function=_score, settings=(tuple(leaves),)
            )
            changes = {letter: score.free(system, letter, x) for letter, x in leaves.items()}
        else:
            kernel = dataclasses.replace(
                self, name="reverse", function=_reverse_score, settings=(moving,)
            )
        summary, scores = kernel.run(system, y)
        terms = jax.tree.leaves(jax.tree.map(lambda s, t: jnp.sum(s * t), scores, changes))
        zero = jax.tree.map(jnp.zeros_like, summary)
        return summary, zero._replace(log_likelihood=sum(terms, zero.log_likelihood))

    def shortcut(self, batched: System, y: bool, *_: Any) -> running.Shortcut | None:
        start = batched.start
        parts = (
            start.cov,
            start.root,
            start.basis,
            batched.absorbed,
            *(x for s in batched.stages for x in (s.matrix, s.cov)),
        )
        if y and batched.is_linear and batched.moves is None and not any(parts):
            # Series without gaps then share their covariances.
            kernel = dataclasses.replace(self, known=("no gaps",))
            return running.Shortcut(lambda _, y, *more: ~jnp.any(jnp.isnan(y)), kernel)
        if start.flat_states is None and self.function in (
            tasks.likelihood,
            _score,
            _reverse_score,
        ):
            kernel = dataclasses.replace(self, known=("no flat",))
            return running.Shortcut(lambda system, y: jnp.all(system.start.basis == 0), kernel)
        return None

    def _simplest(self, system: System) -> System:
        if "no flat" in self.known:
            system = changed(system, start=changed(system.start, flat_states=()))
        return changed(system, gaps=False) if "no gaps" in self.known else system

    def _job(self, system: System, y: Any) -> running.Job:
        (outputs, size), start = system.observation.shape, system.start
        columns = start.mean.shape[1] if start.mean.ndim == 2 else 1
        if system.is_linear and start.flat_states != ():
            columns += start.basis.shape[1]

        def cost(stage: Stage) -> float:
            if stage.function is not None:
                return stage.function.work + size * math.prod(stage.shape)
            return size * (la.Sparse(None, stage.matrix_pattern).known != 0).sum().item()

        return running.Job(
            task=self.name,
            steps=len(y),
            states=size,
            outputs=outputs,
            columns=columns,
            growth=_growth(system) if self.factored else None,
            motion=1.5 * cost(system.transition),
            sensor=cost(system.observation) / outputs,
            correlated=not is_diagonal(system.observation.cov_pattern)
            or system.observation.function is not None,
            linear=system.is_linear,
            constant=system.is_linear
            and system.absorbed is None
            and all(s.varying().keys() <= {"offset"} for s in system.stages),
            dtype=y.dtype,
        )


def _growth(system: System) -> int:
    """The columns that each step's noise adds to a root."""
    motion, sensor = (stage.cov_pattern for stage in system.stages)
    shared = 0 if is_diagonal(sensor) else len(noisy(sensor))
    return len(noisy(motion)) + shared + (0 if system.absorbed is None else len(sensor))


def _score(passes: Sequential, system: System, y: Array, wanted: tuple[str, ...]) -> Any:
    steps = len(y)
    system, y = extended(system, y, passes.steps(steps))
    return score.score(passes.form, passes.plan, system, y, wanted, steps)


def _reverse_score(passes: Sequential, system: System, y: Array, moving: tuple[bool, ...]) -> Any:
    """The score by automatic differentiation: in reverse mode, unless a function forbids it."""

    def objective(system: System, y: Array) -> tuple[Array, Any]:
        summary = tasks.likelihood(passes, system, y)
        return summary.log_likelihood, summary

    function, primals = _of_leaves(objective, (system, y), moving)
    mode = first_mode([stage.function for stage in system.stages], jax.jacrev, jax.jacfwd)
    return mode(function, has_aux=True)(primals)[::-1]


def _of_leaves(function: Any, args: Any, chosen: tuple[bool, ...]) -> Any:
    """``function(*args)`` as a function of the chosen leaves alone, and their values."""
    leaves, structure = jax.tree.flatten(args)

    def partial(values: list[Array]) -> Any:
        given = iter(values)
        pairs = zip(leaves, chosen, strict=True)
        return function(*jax.tree.unflatten(structure, [next(given) if c else x for x, c in pairs]))

    return partial, [x for x, c in zip(leaves, chosen, strict=True) if c]
