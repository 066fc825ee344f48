"""How long to spend on compiling a program, given how long it is likely to run."""

from typing import Literal

from .._switches import choice
from .plan import Effort

Use = Literal["once", "again", "often", "fit"]

# The calls that a direct call's program is expected to serve. A fit counts its own passes.
_EXPECTED_CALLS: dict[Use, int] = {"once": 10, "again": 300, "often": 3000, "fit": 1}
# The multiplications, in all those calls, from which XLA's optimisations save more than they cost.
_MIN_WORK_TO_OPTIMIZE, _MIN_WORK_TO_OPTIMIZE_A_FIT = 5e7, 2e7
# The multiplications from which the compiler's own tuning of the loops saves more than it costs.
_MIN_WORK_TO_TUNE = 3e8
# A direct call or a batch within these limits is brief: compiling is most of the wait.
_MAX_BRIEF_STEPS, _MAX_BRIEF_SERIES, _MAX_BRIEF_NUMBERS_PER_SERIES = 250_000, 256, 256
_MIN_TABLE_STEPS_TO_OPTIMIZE = 10_000
_MAX_SMALL_TABLE_SERIES = 32
# Running this much padding costs about as much as compiling for one more length.
_PADDED_STEPS_PER_PROGRAM = 4_000_000


def effort_for(use: Use, steps: int, outputs: int, states: int, passes: int = 1) -> Effort:
    """The effort for a direct call on one series."""
    all_steps = _EXPECTED_CALLS[use] * passes * steps
    work = all_steps * outputs * (states + 2) ** 2
    optimize = work > (_MIN_WORK_TO_OPTIMIZE_A_FIT if use == "fit" else _MIN_WORK_TO_OPTIMIZE)
    tune = work > _MIN_WORK_TO_TUNE
    brief = choice("brief", all_steps <= _MAX_BRIEF_STEPS and not tune)
    return Effort(optimize=optimize, tune=tune, single_use=use == "once", brief=brief)


def for_batch(series: int, numbers: int) -> Effort:
    """The effort for a batch on a CPU, given the `numbers` in the arguments of each series."""
    is_small = series <= _MAX_BRIEF_SERIES and numbers <= _MAX_BRIEF_NUMBERS_PER_SERIES
    return Effort(brief=choice("brief", is_small))


def for_table(series: int, steps: int) -> tuple[int | None, Effort]:
    """How many of a table's series to take at a time, if that is not the usual; and the effort."""
    size = 1 if series == 1 else 8 if series <= _MAX_SMALL_TABLE_SERIES else None
    return size, Effort(optimize=max(series, size or 128) * steps > _MIN_TABLE_STEPS_TO_OPTIMIZE)


def repays_a_length(padding: int) -> bool:
    """Whether sparing this padding is worth a program for one more length."""
    return padding >= _PADDED_STEPS_PER_PROGRAM
