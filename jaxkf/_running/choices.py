"""Which plan and layout suit a job. Every threshold of the filters' speed is here."""

import contextlib
import contextvars
import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .plan import Plan
from .vectorize import Layout

# Programs are respelled only on the releases that were tested.
_TESTED = (0, 10) <= jax.__version_info__ < (0, 13)

# A batch of so many series repays a program that takes longer to compile.
_LARGE = 64
# On an accelerator, the arithmetic of the steps that are written out in one turn of a loop.
_UNROLLED = 650
# The most operations in a loop that XLA is asked to compile as one function. From JAX 0.12 on it
# does that unasked.
_INLINED = 6000 if jax.__version_info__ < (0, 12) else 0
# Entry by entry is quickest up to about this much arithmetic a step: always, and in a large batch.
_TINY, _SMALL = 130, 700
# Steps are repeated, rather than stored, once that would take more numbers than this.
_MOST_STORED = 2**17
# The work of a direct call up to which it is not optimised; for a fit; and not tuned.
_SLIGHT, _SLIGHT_FIT, _HASTY = 5e7, 2e7, 3e8
# The steps of all a table's series up to which it is not optimised, and the steps of padding that
# cost about as much as compiling for one more length.
_SLIGHT_TABLE, _WORTH_COMPILING = 10_000, 4_000_000
# The rows of regressions, over all series, that a CPU works on at a time.
_CACHED_ROWS = 2048
# The series of a fit that a CPU steps at a time; and an accelerator's share of them, at least.
_CPU_POOL, _POOL_SHARE, _ACCELERATOR_POOL = 64, 4, 1024


class Effort(NamedTuple):
    """How long to spend on compiling a program, given how long it will run."""

    slight: bool = False  # whether the compiler's optimisations would take longer than they save
    hasty: bool = False  # whether tuning its loops would
    once: bool = False  # whether it may well be called only once


_FULL = Effort()
_forced: contextvars.ContextVar[str | None] = contextvars.ContextVar("platform", default=None)
_effort: contextvars.ContextVar[Effort] = contextvars.ContextVar("effort", default=_FULL)


def forced_platform() -> str | None:
    """The platform whose way of running was asked for, if any."""
    return _forced.get()


def current_effort() -> Effort:
    """That of the direct call whose program is being lowered, if it is one of the package's."""
    return _effort.get()


@contextlib.contextmanager
def _holding(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def as_on_an_accelerator() -> Any:
    """Run the calls that are traced in this block as a GPU would, wherever they are compiled."""
    return _holding(_forced, "accelerator")


def with_effort(effort: Effort) -> Any:
    """Tell the kernels that are lowered in this block, or function, how much work awaits them."""
    return _holding(_effort, effort)


class Setting(NamedTuple):
    """Where a kernel runs."""

    platform: str  # "cpu" or "accelerator"
    series: int | None = 1  # None if the number is symbolic
    shared: bool = False  # whether they share their covariances
    spread: bool = False  # whether the compiler spreads them over devices
    exported: bool = False  # so that it may yet be spread, or compiled by another release
    effort: Effort = _FULL

    @property
    def is_large(self) -> bool:
        many = (self.series or 0) >= _LARGE and not self.effort.hasty
        return self.platform == "cpu" and many and not self.spread


TASKS = "likelihood", "score", "reverse", "filter", "forecast", "smooth", "survey", "once"
"""The last two are likelihoods too: a fit's look around, and a lone one after its climb."""


class Job(NamedTuple):
    """The size of one series' pass."""

    task: str  # see `TASKS`
    steps: int
    states: int
    outputs: int
    columns: int  # of the mean
    growth: int | None  # the columns that a root gains each step; None if there is no root
    motion: float  # roughly the multiplications of predicting a covariance, entry by entry
    sensor: float  # and of one output's variance
    correlated: bool  # whether the outputs share noise
    linear: bool
    constant: bool  # whether the covariance can converge
    dtype: Any


def choose(job: Job, setting: Setting | None) -> tuple[Plan, Layout]:
    """How to run a job; without a setting, in a way that JAX can go on to transform."""
    recomputes = job.steps * job.states**2 > _MOST_STORED and (
        setting is None or job.task == "reverse"
    )
    # Slicing a batch that the compiler spreads over devices would gather it on each of them.
    if setting is None or setting.series is None or (setting.spread and setting.platform == "cpu"):
        plan = _spelled(job, _TINY) or Plan(period=_period(job))
        return dataclasses.replace(plan, recomputes=recomputes), Layout()
    plan, layout = (_on_cpu if setting.platform == "cpu" else _on_accelerator)(job, setting)
    once = setting.effort.once and setting.effort.hasty
    layout = Layout(layout.width) if once or not _TESTED else layout
    layout = dataclasses.replace(layout, inlines=0) if setting.exported else layout
    return dataclasses.replace(plan, recomputes=recomputes), layout


def has_room(job: Job, bends: bool) -> bool:
    """Whether the closed-form score may keep a covariance for each step, as that in F needs."""
    return not bends or job.steps * job.states**2 <= 2**24


def _written(job: Job) -> int:
    """The outputs whose updates are written out, entry by entry: all, or one in a loop."""
    independent = job.linear and not job.correlated
    looped = job.outputs > 4 and independent and job.task not in ("filter", "forecast")
    return 1 if looped else job.outputs


def _work(job: Job) -> float:
    """Roughly the multiplications in the program of one step, entry by entry."""
    return job.motion + _written(job) * (job.sensor + (job.states + _written(job)) ** 2 / 2)


def _spelled(job: Job, most: float) -> Plan | None:
    """A plan entry by entry, unless its program would be larger than `most`."""
    if _work(job) > (min(most, _TINY) if job.task == "smooth" else most):
        return None
    size = job.states + job.outputs * job.correlated
    means = job.columns == 1 or size * job.columns <= 30
    return Plan(entries=True, mean_entries=means, outputs=_written(job))


def _period(job: Job, share: float = 1.0) -> int:
    """Steps between narrowings, in which a root grows by about this share of its width."""
    if job.growth is None or not job.linear:
        return 1
    ideal = min(
        max(round(share * job.states / job.growth), 1) if job.growth else job.steps, job.steps
    )
    near = range(ideal - ideal // 4, ideal + ideal // 4 + 1)
    return min(near, key=lambda period: (job.steps % period > 0, abs(period - ideal)))


def _on_cpu(job: Job, setting: Setting) -> tuple[Plan, Layout]:
    series = setting.series or 1
    if job.task == "once":
        return _spelled(job, _TINY) or Plan(period=_period(job), library=17), Layout()
    # A whole covariance is nearly as quick, and compiles in a fifth of the time. A root is not.
    repays = job.task != "survey" or job.growth is not None or not job.linear
    plan = _spelled(job, _SMALL if setting.is_large and repays else _TINY)
    if plan:
        width = 256 if setting.shared else 64
        layout = Layout(width, True, 16, 16, 4, stores=8, inlines=_INLINED)
        return dataclasses.replace(plan, branches=True, library=17), layout
    period = _period(job, 0.5 if job.task == "smooth" else 1.0)
    dense = job.motion > job.states**3 / 2
    settles = job.constant and dense and period == 1 and job.dtype == np.float64
    plan = Plan(
        period=period,
        lags=job.task == "smooth",
        branches=True,
        library=17,
        settles=settles and job.task in ("likelihood", "survey", "score"),
    )
    if setting.effort.hasty or (series < 8 and (dense or job.states <= 16)):
        return plan, Layout()
    if job.linear and not dense and job.task in ("likelihood", "score"):
        plan = dataclasses.replace(plan, unroll=2)  # which spares copying the state at each step
    series_last = series >= 8 and (job.states <= 16 or series >= min(job.states, 32))
    width = (
        (32 if job.task == "smooth" and job.growth else 64)
        if series_last
        else max(2**16 // job.states**2, 8)
    )
    return plan, Layout(
        width, series_last, 64 if series_last else 256, 32 if series_last else 0, 3, 8, _INLINED
    )


def _on_accelerator(job: Job, setting: Setting) -> tuple[Plan, Layout]:
    # With few series, a sum's terms are better spread over the threads than written out.
    layout = Layout(None, True, 64, 32, packs=32) if (setting.series or 0) >= 32 else Layout()
    if plan := _spelled(job, _SMALL):
        # As many steps to a kernel as keep the compilation short.
        most, share = (12, 1) if job.task == "likelihood" else (4, 2)
        steps = min(_UNROLLED / share / _work(job), most)
        several = job.linear and plan.mean_entries and layout.packs and _written(job) == job.outputs
        return dataclasses.replace(plan, unroll=max(int(steps), 1) if several else 1), layout
    if job.task == "smooth":  # whose work grows with the square of a root's width
        return Plan(period=_period(job, 2.0), lags=True), layout
    return Plan(period=_period(job, 4.0)), layout


def pool_size(setting: Setting) -> int | None:
    """How many series an iterative fit steps at a time; None for all of them."""
    if setting.series is None or setting.spread:  # moving series between devices would cost much
        return None
    size = max(setting.series // _POOL_SHARE, _ACCELERATOR_POOL)
    size = _CPU_POOL if setting.platform == "cpu" else size
    return size if size < setting.series else None


def block_length(steps: int) -> int:
    """The steps in each block of a pass that is parallel in time."""
    return min(math.isqrt(steps - 1) + 1, 128)


def for_regression(setting: Setting, rows: int | None) -> tuple[Plan, Layout]:
    """How to run a kernel of regression: on blocks of so many rows, or on triangles alone."""
    # 88 is not a power of two, whose strides would all compete for the same lines of the cache.
    width = 88 if rows is None else min(_CACHED_ROWS // rows, 64)
    return Plan(), Layout(width if setting.platform == "cpu" and not setting.spread else None)


def spells_regression(columns: int, rows: int | None = None) -> bool:
    """Whether code that is spelled out beats loops and library calls, and repays compiling it."""
    return columns <= 16 and (rows is None or rows >= 64)


def effort_for(use: str, steps: int, outputs: int, states: int, passes: int = 1) -> Effort:
    """For a direct call that is usually made "once", "again" or "often", or that is a "fit"."""
    calls = {"once": 10, "again": 300, "often": 3000, "fit": 1}[use]
    work = calls * passes * steps * outputs * (states + 2) ** 2
    slight = work <= (_SLIGHT_FIT if use == "fit" else _SLIGHT)
    return Effort(slight, work <= _HASTY, use == "once")


def for_table(series: int, steps: int) -> tuple[int | None, Effort]:
    """How many of a table's series to take at a time, if that is not the usual; and the effort."""
    size = 1 if series == 1 else 8 if series <= 32 else None
    return size, Effort(slight=max(series, size or 128) * steps <= _SLIGHT_TABLE)


def repays_a_length(padding: int) -> bool:
    """Whether sparing so many steps of padding is worth a program for one more length."""
    return padding >= _WORTH_COMPILING


def cpu_options(effort: Effort) -> dict[str, Any]:
    """XLA's options for a CPU. With `slight` effort, compiling takes a third of the time."""
    options: dict[str, Any] = {}
    if effort.slight and _TESTED:
        options["xla_backend_optimization_level"] = 0
        # These two are slow on loops within loops, and find little to do in ours.
        options["xla_disable_hlo_passes"] = "while-loop-invariant-code-motion,simplify-while-loops"
    if jax.__version_info__ < (0, 12):
        # XLA's older code generator compiles a fit in half the time, and it runs as fast.
        options["xla_cpu_use_fusion_emitters"] = False
    return options
