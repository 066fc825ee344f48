"""Which plan and which layout suit a pass of the filter or the smoother.

Each decision goes through `choice`, under the name by which a test can force it.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..._switches import choice
from ..plan import Job, Layout, Plan, Setting
from .splitting import Splitting
from .values import MAX_UNSTRUCTURED

# Entries are the quickest up to this many multiplications a step. The higher limit needs a batch
# that is large enough to repay the longer compilation.
_MAX_ENTRIES_WORK = 130
_MAX_ENTRIES_WORK_IN_A_LARGE_BATCH = 700
_MAX_UNROLLED_OUTPUTS = 4
# Reverse mode computes steps again if the covariances of a series, and of its batch, are larger.
_MAX_STORED_NUMBERS, _MAX_STORED_NUMBERS_IN_ALL = 2**17, 2**20
# On a CPU, LAPACK is the quicker from this size on.
_LAPACK_ROWS = 17
# The series that fill a CPU's vector units, and the largest model that needs no more than that.
_VECTOR_SERIES = 8
_FEW_STATES = 16
_CHUNK_SERIES, _CHUNK_SERIES_SHARING_COVARIANCES = 64, 256
# With the series first, this is the size of a chunk's covariances together.
_CHUNK_NUMBERS = 2**16
# A value is stored if its readers would otherwise repeat more operations.
_MAX_REPEATED_OPERATIONS = 8
# XLA is asked to compile a loop of this size as one function. From JAX 0.12 on that repays only a
# loop on entries, and is refused if the loop has large arrays, so a long one is cut into blocks.
_MAX_INLINED_OPERATIONS = 6000
_IS_OLD_XLA = jax.__version_info__ < (0, 12)
_MAX_STACKED_BYTES = 0 if _IS_OLD_XLA else 2**15
# On an accelerator, one turn of a loop takes as many steps as make this many multiplications.
_ACCELERATOR_TURN_WORK = 650
# In a smaller batch, a sum's terms are better spread over its threads than written out.
_MIN_ACCELERATOR_SERIES = 32
# A loop of this many steps repays a program that takes longer to compile.
_LONG_SERIES = 1000


def choose(job: Job, setting: Setting | None) -> tuple[Plan, Layout]:
    """See `_running.choose`."""
    # Slicing a batch that XLA spreads over devices would gather it on each of them.
    if setting is None or setting.series is None or (setting.sharded and setting.platform == "cpu"):
        plan, layout = _for_one_series(job), Layout()
    elif setting.platform == "cpu":
        plan, layout = _on_cpu(job, setting)
    else:
        plan, layout = _on_accelerator(job, setting)

    differentiated = setting is None or job.purpose == "autodiff"
    series = setting and setting.series
    most = max(_MAX_STORED_NUMBERS, _MAX_STORED_NUMBERS_IN_ALL // series if series else 0)
    if differentiated and choice("checkpoint", job.steps * job.states**2 > most):
        rewrite = plan.rewrite or Splitting(splits=False)
        plan = dataclasses.replace(plan, rewrite=dataclasses.replace(rewrite, checkpoint=True))
    if setting is not None and setting.effort.single_use and not setting.effort.tune:
        layout = Layout(chunk=layout.chunk)
    if setting is not None and setting.exported:  # Another release of XLA may compile it.
        layout = dataclasses.replace(layout, max_inlined=0)
    return plan, layout


def _for_one_series(job: Job) -> Plan:
    splitting = _splitting(job, _MAX_ENTRIES_WORK)
    return Plan(rewrite=splitting) if splitting else Plan(steps_per_qr=job.steps_per_qr())


def _on_cpu(job: Job, setting: Setting) -> tuple[Plan, Layout]:
    # LAPACK's calls have no reverse mode here, which the estimate of a linear model's δ would need.
    lapack_from = None if job.purpose == "autodiff" and job.linear else _lapack_from()
    if job.purpose == "once":
        return dataclasses.replace(_for_one_series(job), lapack_from=lapack_from), Layout()

    # In a search a dense covariance is nearly as quick as entries, and far quicker to compile.
    repays = setting.is_large and job.purpose != "search"
    max_work = _MAX_ENTRIES_WORK_IN_A_LARGE_BATCH if repays else _MAX_ENTRIES_WORK
    plan = Plan(branches=choice("branches", True), lapack_from=lapack_from)
    if splitting := _splitting(job, max_work):
        shares = setting.shared_covariances
        # Compiling a loop as one function takes longer. On a short series that gains little for a
        # small likelihood, and for a nonlinear filter about 1.5 times, at a second or two more.
        is_light = _work(job) <= _MAX_ENTRIES_WORK and job.purpose not in ("filter", "smooth")
        inlines = job.steps >= _LONG_SERIES or (job.linear and not is_light)
        layout = Layout(
            chunk=_chunk(_CHUNK_SERIES_SHARING_COVARIANCES if shares else _CHUNK_SERIES),
            series_last=choice("series_last", True),
            max_unrolled_sum=16,
            max_unrolled_product=16,
            store_above=_MAX_REPEATED_OPERATIONS,
            max_inlined=_MAX_INLINED_OPERATIONS if inlines or _IS_OLD_XLA else 0,
            max_stacked_bytes=_MAX_STACKED_BYTES,
        )
        shortcuts = _taken(in_the_step=job.purpose == "likelihood" and choice("in_the_step", True))
        return dataclasses.replace(plan, rewrite=splitting, shortcuts=shortcuts), layout

    unstructured = job.predict_work > job.states**3 / 2
    steps_per_qr = job.steps_per_qr(0.5 if job.purpose == "smooth" else 1.0)
    # In float32 a covariance never stops changing by more than the test for it allows.
    may_settle = job.purpose in ("likelihood", "fit", "score") and job.time_invariant
    may_settle = may_settle and plan.branches and job.dtype == np.float64
    settles = may_settle and choice("settled_gains", unstructured and steps_per_qr == 1)
    # Both forms are then compiled, which only the QRs of many large roots repay.
    costly_qr = settles and job.states >= _LAPACK_ROWS and setting.is_large
    shortcuts = _taken(
        settled_gains=settles,
        well_conditioned=may_settle and job.root_growth and choice("well_conditioned", costly_qr),
        lags=job.purpose == "smooth" and choice("lags", True),
    )
    plan = dataclasses.replace(
        plan, shortcuts=shortcuts, steps_per_qr=1 if settles else steps_per_qr
    )

    series = setting.series or 1
    few = series < _VECTOR_SERIES and (unstructured or job.states <= _FEW_STATES)
    tuned = setting.effort.tune and not few
    fills_vectors = series >= _VECTOR_SERIES and (
        job.states <= _FEW_STATES or series >= min(job.states, 32)
    )
    series_last = choice("series_last", tuned and fills_vectors)
    return plan, _dense_layout(job, series_last) if tuned or series_last else Layout(_chunk(None))


def _taken(**shortcuts: Any) -> frozenset[str]:
    return frozenset(name for name, is_taken in shortcuts.items() if is_taken)


def _dense_layout(job: Job, series_last: bool) -> Layout:
    if series_last:
        # The factored smoother holds a second root for each series.
        chunk = _CHUNK_SERIES // 2 if job.purpose == "smooth" and job.root_growth else _CHUNK_SERIES
    else:
        chunk = max(_CHUNK_NUMBERS // job.states**2, _VECTOR_SERIES)
    return Layout(
        chunk=_chunk(chunk),
        series_last=series_last,
        max_unrolled_sum=64 if series_last else 256,
        max_unrolled_product=32 if series_last else 0,
        store_above=_MAX_REPEATED_OPERATIONS,
        max_inlined=_MAX_INLINED_OPERATIONS if _IS_OLD_XLA else 0,
    )


def _on_accelerator(job: Job, setting: Setting) -> tuple[Plan, Layout]:
    many = (setting.series or 0) >= _MIN_ACCELERATOR_SERIES
    # A pass that is parallel in time has several loops to compile, and each has little to run.
    may_split = many or not job.within_parallel
    splitting = _splitting(job, _MAX_ENTRIES_WORK_IN_A_LARGE_BATCH) if may_split else None
    layout = Layout()
    if choice("series_last", many or (bool(splitting) and job.steps >= _LONG_SERIES)):
        layout = Layout(
            series_last=True, max_unrolled_sum=64, max_unrolled_product=32, max_packed_rows=32
        )
    if splitting:
        # Launching a kernel costs more than a step does, so each takes as many steps as keep the
        # compilation short. A pass that keeps more than a likelihood has more to compile.
        most, share = (12, 1.0) if job.purpose == "likelihood" else (4, 0.5)
        steps = max(int(min(_ACCELERATOR_TURN_WORK * share / _work(job), most)), 1)
        small_mean = job.mean_columns == 1 or job.states * job.mean_columns <= MAX_UNSTRUCTURED
        all_split = job.linear and small_mean and _unrolled_outputs(job) == job.outputs
        repays = all_split and layout.series_last and not job.within_parallel
        steps = steps if choice("unrolled_steps", repays) else 1
        unrolled = dataclasses.replace(splitting, unroll=steps)
        return Plan(steps_per_turn=steps, rewrite=unrolled), layout
    if job.purpose == "smooth":  # Its work grows with the square of the root's width.
        return Plan(_taken(lags=choice("lags", True)), job.steps_per_qr(2.0)), layout
    return Plan(steps_per_qr=job.steps_per_qr(4.0)), layout


def _splitting(job: Job, max_work: float) -> Splitting | None:
    """The rewrite into entries, unless a step has more multiplications than are worth compiling."""
    max_work = min(max_work, _MAX_ENTRIES_WORK) if job.purpose == "smooth" else max_work
    if not choice("entries", _work(job) <= max_work):
        return None
    longest = max(_unrolled_outputs(job), _MAX_UNROLLED_OUTPUTS)
    return Splitting(max_unrolled_loop=longest)


def _unrolled_outputs(job: Job) -> int:
    """How many outputs' updates are written out on entries: all, or the one in a loop's body."""
    may_loop = job.linear and not job.correlated_outputs
    few = job.outputs <= _MAX_UNROLLED_OUTPUTS or job.purpose in ("filter", "forecast")
    return 1 if may_loop and not few else job.outputs


def _work(job: Job) -> float:
    """Roughly the multiplications in the program of one step, entry by entry."""
    outputs = _unrolled_outputs(job)
    return job.predict_work + outputs * (job.output_work + (job.states + outputs) ** 2 / 2)


def _lapack_from() -> int | None:
    """The size from which LAPACK is used. Forcing the choice makes that any size, or none."""
    if choice("lapack", False):
        return 1
    return _LAPACK_ROWS if choice("lapack", True) else None


def _chunk(usual: int | None) -> int | None:
    """The series in a chunk. Forcing the choice makes that two, or all."""
    if choice("chunks", False):
        return 2
    return usual if choice("chunks", True) else None
