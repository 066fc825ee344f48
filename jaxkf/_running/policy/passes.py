"""Which plan and which layout suit a pass of the filter or the smoother.

Each decision goes through `choice`, under the name by which a test can force it.
"""

import dataclasses
import math
from typing import Literal, NamedTuple

import jax
import numpy as np

from ..._linalg import DType
from ..._switches import choice, compiler
from ..plan import Layout, Plan, Setting

# Entries are the quickest up to about so many multiplications a step. The higher limit needs a
# batch that is large enough to repay the longer compilation.
_ENTRIES_WORK = 130
_ENTRIES_WORK_IN_A_LARGE_BATCH = 700
# A mean with columns for a diffuse start is held as entries if it has no more than these.
_MOST_MEAN_ENTRIES = 30
# The updates for more independent outputs than these are a loop, even on entries.
_MOST_UNROLLED_OUTPUTS = 4
_MOST_UNROLLED_DENSE_OUTPUTS = 2
# Reverse mode computes steps again once the covariances of all of them hold more numbers than this.
_MOST_STORED = 2**17
# The score in F needs a covariance for each step, and may keep so many numbers for it.
_MOST_STORED_FOR_THE_SCORE = 2**24
# A pass is short if a QR at every step would make no more than about so many multiplications.
_SHORT_PASS = 1e6
# On a CPU, LAPACK is the quicker from so many rows on. Loading it takes a few tenths of a second,
# which a short job repays only on larger matrices.
_LAPACK_FROM, _LAPACK_FROM_IN_A_BRIEF_JOB = 17, 64
# A batch of so many series fills a CPU's vector units. Models of up to so many states need no more.
_VECTOR_SERIES = 8
_FEW_STATES = 16
# A chunk on a CPU has so many series, or so many if they share their covariances.
_CHUNK, _CHUNK_SHARING_COVARIANCES = 64, 256
# A survey of more places than these is that of a batch.
_LARGEST_SURVEY = 256
# With the series first, a chunk has as many covariances as hold about so many numbers.
_CHUNK_NUMBERS = 2**16
# A value is stored if its readers would otherwise repeat more operations than these.
_STORE_ABOVE = 8
# XLA is asked to compile a loop of up to so many operations as one function. From JAX 0.12 on it
# does that unasked.
_MOST_INLINED = 6000 if jax.__version_info__ < (0, 12) else 0
# But not if the loop fills several arrays of this many bytes, so a longer one is cut into blocks.
_MOST_STACKED_BYTES = 0 if jax.__version_info__ < (0, 12) else 2**17
# On an accelerator an iteration takes as many steps as make about so many multiplications.
_ACCELERATOR_ITERATION = 650
# With fewer series than these, a sum's terms are better spread over its threads than written out.
_ACCELERATOR_SERIES = 32
# A pass that is parallel in time has blocks of at most so many steps.
_LONGEST_BLOCK = 128

Purpose = Literal[
    "likelihood",
    "survey",  # A fit looks at the likelihood in a few dozen places before it climbs.
    "search",  # The same, but with no climb whose loops it could share.
    "once",  # The pass is a small part of a much longer program.
    "score",
    "autodiff",  # The gradient is by automatic differentiation.
    "filter",
    "forecast",
    "smooth",
]


class Job(NamedTuple):
    """The size of one series' pass."""

    purpose: Purpose
    steps: int
    states: int
    outputs: int
    mean_columns: int
    root_growth: int | None  # The columns that a root gains each step, if there is a root.
    predict_work: float  # Roughly the multiplications of predicting a covariance, entry by entry.
    output_work: float  # The same for the variance of one output.
    correlated_outputs: bool
    linear: bool
    time_invariant: bool  # Only then can the covariance converge.
    dtype: DType


def choose(job: Job, setting: Setting | None) -> tuple[Plan, Layout]:
    """How to run a job. Without a setting, it runs in a way that JAX can go on to transform."""
    # Slicing a batch that XLA spreads over devices would gather it on each of them.
    if setting is None or setting.series is None or (setting.sharded and setting.platform == "cpu"):
        plan = _with_entries(job, _ENTRIES_WORK) or _dense(job)
        layout = Layout()
    elif setting.platform == "cpu":
        plan, layout = _on_cpu(job, setting)
    else:
        plan, layout = _on_accelerator(job, setting)

    differentiated = setting is None or job.purpose == "autodiff"
    long = job.steps * job.states**2 > _MOST_STORED
    plan = dataclasses.replace(plan, checkpoint=differentiated and choice("checkpoint", long))
    if setting is not None and setting.effort.single_use and not setting.effort.tune:
        layout = Layout(chunk=layout.chunk)
    if setting is not None and setting.exported:  # Another release of XLA may compile it.
        layout = dataclasses.replace(layout, max_inlined=0)
    return plan, layout


def uses_closed_form_score(job: Job, learns_transition: bool) -> bool:
    """Whether the gradient comes from r and N, rather than from automatic differentiation."""
    fits = not learns_transition or job.steps * job.states**2 <= _MOST_STORED_FOR_THE_SCORE
    return job.linear and choice("closed_form_score", fits)


def block_length(steps: int) -> int:
    """The steps in each block of a pass that is parallel in time."""
    return min(math.isqrt(steps - 1) + 1, _LONGEST_BLOCK)


def _on_cpu(job: Job, setting: Setting) -> tuple[Plan, Layout]:
    # LAPACK's calls have no reverse mode here, which the estimate of a linear model's δ would need.
    lapack_from = None if job.purpose == "autodiff" and job.linear else _lapack_from(setting)
    # XLA compiles equal kernels once, so a survey that takes its places one by one costs next to
    # nothing to compile beside the climb.
    is_survey = job.purpose == "survey" and 1 < (setting.series or 1) < _LARGEST_SURVEY
    if is_survey and choice("one_by_one", not setting.effort.tune):
        alone, layout = _on_cpu(job, setting._replace(series=1))
        return alone, dataclasses.replace(layout, chunk=1)
    if job.purpose == "once":
        alone = _with_entries(job, _ENTRIES_WORK) or _dense(job)
        return dataclasses.replace(alone, lapack_from=lapack_from), Layout()

    # In a search a dense covariance is nearly as quick as entries, and far quicker to compile.
    repays = setting.is_large and job.purpose != "search"
    most_work = _ENTRIES_WORK_IN_A_LARGE_BATCH if repays else _ENTRIES_WORK
    # A short pass that may run only once has a QR at every step, and no branches that skip work.
    # It runs a few milliseconds longer, but has fewer kernels to compile.
    once = setting.effort.single_use and job.purpose in ("forecast", "smooth")
    plainest = once and job.steps * job.states**3 <= _SHORT_PASS
    branches = choice("branches", not plainest)
    if plan := _with_entries(job, most_work):
        layout = Layout(
            chunk=_chunk(_CHUNK_SHARING_COVARIANCES if setting.shared_covariances else _CHUNK),
            series_last=choice("series_last", True),
            max_unrolled_sum=16,
            max_unrolled_product=16,
            store_above=_STORE_ABOVE,
            max_inlined=_MOST_INLINED,
            max_stacked_bytes=_MOST_STACKED_BYTES,
        )
        # Without optimisation each entry is a kernel. But a model that is linearized at each step
        # mixes its mean with its covariance, so it must hold both in the same way.
        if job.linear and setting.effort.single_use and not setting.effort.optimize:
            plan = dataclasses.replace(plan, mean_entries=choice("mean_entries", False))
        if job.purpose == "likelihood" and choice("in_the_step", True):
            plan = dataclasses.replace(plan, in_the_step=True)
        return dataclasses.replace(plan, branches=branches, lapack_from=lapack_from), layout

    unstructured = job.predict_work > job.states**3 / 2
    root_share = 0.5 if job.purpose == "smooth" else 1.0
    plan = _dense(job, root_share=0.0 if plainest else root_share)
    # In float32 a covariance never stops changing by more than the test for it allows.
    may_settle = job.purpose in ("likelihood", "survey", "score") and job.time_invariant
    may_settle = may_settle and branches and job.dtype == np.float64
    if may_settle and choice("settled_gains", unstructured and plan.steps_per_qr == 1):
        plan = dataclasses.replace(plan, settled_gains=True, steps_per_qr=1)
    # Both forms are then compiled, which only the QRs of many large roots repay.
    costly_qr = plan.settled_gains and job.states >= _LAPACK_FROM and setting.is_large
    if may_settle and job.root_growth and choice("well_conditioned", costly_qr):
        plan = dataclasses.replace(plan, well_conditioned=True)
    lags = job.purpose == "smooth" and choice("lags", True)
    plan = dataclasses.replace(plan, lags=lags, branches=branches, lapack_from=lapack_from)

    series = setting.series or 1
    few = series < _VECTOR_SERIES and (unstructured or job.states <= _FEW_STATES)
    tuned = setting.effort.tune and not few
    fills_vectors = series >= _VECTOR_SERIES and (
        job.states <= _FEW_STATES or series >= min(job.states, 32)
    )
    series_last = choice("series_last", tuned and fills_vectors)
    return plan, _dense_layout(job, series_last) if tuned or series_last else Layout(_chunk(None))


def _dense_layout(job: Job, series_last: bool) -> Layout:
    if series_last:
        # The factored smoother holds a second root for each series.
        chunk = _CHUNK // 2 if job.purpose == "smooth" and job.root_growth else _CHUNK
    else:
        chunk = max(_CHUNK_NUMBERS // job.states**2, _VECTOR_SERIES)
    return Layout(
        chunk=_chunk(chunk),
        series_last=series_last,
        max_unrolled_sum=64 if series_last else 256,
        max_unrolled_product=32 if series_last else 0,
        store_above=_STORE_ABOVE,
        max_inlined=_MOST_INLINED,
    )


def _on_accelerator(job: Job, setting: Setting) -> tuple[Plan, Layout]:
    layout = Layout()
    if choice("series_last", (setting.series or 0) >= _ACCELERATOR_SERIES):
        layout = Layout(
            series_last=True, max_unrolled_sum=64, max_unrolled_product=32, max_packed_rows=32
        )
    if plan := _with_entries(job, _ENTRIES_WORK_IN_A_LARGE_BATCH):
        # Launching a kernel costs more than a step does, so each takes as many steps as keep the
        # compilation short. A pass that keeps more than a likelihood has more to compile.
        most, share = (12, 1.0) if job.purpose == "likelihood" else (4, 0.5)
        steps = max(int(min(_ACCELERATOR_ITERATION * share / _work(job), most)), 1)
        plain = job.linear and plan.mean_entries and plan.max_unrolled_outputs == job.outputs
        unrolled = choice("unrolled_steps", plain and layout.series_last)
        return dataclasses.replace(plan, unrolled_steps=steps if unrolled else 1), layout
    if job.purpose == "smooth":  # Its work grows with the square of the root's width.
        return dataclasses.replace(_dense(job, root_share=2.0), lags=choice("lags", True)), layout
    return _dense(job, root_share=4.0), layout


def _with_entries(job: Job, most_work: float) -> Plan | None:
    """A plan on entries, unless a step would have more multiplications than are worth compiling."""
    most_work = min(most_work, _ENTRIES_WORK) if job.purpose == "smooth" else most_work
    if not (choice("entries", _work(job) <= most_work) and compiler()):
        return None
    rows = job.states + job.outputs * job.correlated_outputs
    small_mean = job.mean_columns == 1 or rows * job.mean_columns <= _MOST_MEAN_ENTRIES
    return Plan(
        entries=True,
        mean_entries=choice("mean_entries", small_mean) or not job.linear,
        max_unrolled_outputs=_unrolled_outputs(job),
    )


def _dense(job: Job, root_share: float = 1.0) -> Plan:
    """A plan on whole arrays, in which a root grows by about this share of its width at most."""
    unrolled = choice("unrolled_outputs", job.outputs <= _MOST_UNROLLED_DENSE_OUTPUTS)
    return Plan(
        max_unrolled_outputs=job.outputs if unrolled else 0,
        steps_per_qr=_steps_per_qr(job, root_share),
    )


def _steps_per_qr(job: Job, root_share: float) -> int:
    if job.root_growth is None or not job.linear:
        return 1
    ideal = round(root_share * job.states / job.root_growth) if job.root_growth else job.steps
    if not choice("delayed_qr", ideal > 1):
        return 1
    ideal = min(max(ideal, 2), job.steps)
    # A number that divides the steps spares padding the series.
    near = range(ideal - ideal // 4, ideal + ideal // 4 + 1)
    return min(near, key=lambda count: (job.steps % count > 0, abs(count - ideal)))


def _unrolled_outputs(job: Job) -> int:
    """How many outputs' updates are written out on entries: all, or the one in a loop's body."""
    may_loop = job.linear and not job.correlated_outputs
    few = job.outputs <= _MOST_UNROLLED_OUTPUTS or job.purpose in ("filter", "forecast")
    return 1 if may_loop and not choice("unrolled_outputs", few) else job.outputs


def _work(job: Job) -> float:
    """Roughly the multiplications in the program of one step, entry by entry."""
    outputs = _unrolled_outputs(job)
    return job.predict_work + outputs * (job.output_work + (job.states + outputs) ** 2 / 2)


def _lapack_from(setting: Setting) -> int | None:
    """The size from which LAPACK is used. Forcing the choice makes that any size, or none."""
    if choice("lapack", False):
        return 1
    usual = _LAPACK_FROM_IN_A_BRIEF_JOB if setting.effort.brief else _LAPACK_FROM
    return usual if choice("lapack", True) else None


def _chunk(usual: int | None) -> int | None:
    """The series in a chunk. Forcing the choice makes that two, or all."""
    if choice("chunks", False):
        return 2
    return usual if choice("chunks", True) else None
