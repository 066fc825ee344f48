"""How long to spend on compiling a program, given how long it is likely to run."""

from typing import Literal

from ..._switches import choice
from ..plan import Effort

Use = Literal["once", "again", "often", "fit"]

# How many calls a direct call's program is expected to serve. A fit counts its own passes.
_CALLS: dict[Use, int] = {"once": 10, "again": 300, "often": 3000, "fit": 1}
# The multiplications of all those calls, above which XLA's optimisations save more than they cost.
_WORTH_OPTIMIZING = 5e7
_WORTH_OPTIMIZING_A_FIT = 2e7
# The same for the compiler's own tuning of the loops.
_WORTH_TUNING = 3e8
# A direct call is brief if all its passes together take no more steps than these.
_BRIEF_STEPS = 250_000
# A batch is brief with up to so many series, of up to so many numbers each.
_BRIEF_SERIES, _BRIEF_NUMBERS = 256, 256
# The steps of all the series of a table, above which its program is optimised.
_TABLE_WORTH_OPTIMIZING = 10_000
# A table of no more series than this is taken in chunks of eight.
_SMALL_TABLE = 32
# Running so many steps of padding costs about as much as compiling for one more length.
_PADDING_WORTH_A_PROGRAM = 4_000_000


def effort_for(use: Use, steps: int, outputs: int, states: int, passes: int = 1) -> Effort:
    """The effort for a direct call that makes so many passes over a series."""
    all_steps = _CALLS[use] * passes * steps
    work = all_steps * outputs * (states + 2) ** 2
    optimize = work > (_WORTH_OPTIMIZING_A_FIT if use == "fit" else _WORTH_OPTIMIZING)
    tune = work > _WORTH_TUNING
    brief = choice("brief", all_steps <= _BRIEF_STEPS and not tune)
    return Effort(optimize=optimize, tune=tune, single_use=use == "once", brief=brief)


def for_batch(series: int, numbers: int) -> Effort:
    """The effort for so many series on a CPU, each of which is given as so many numbers."""
    return Effort(brief=choice("brief", series <= _BRIEF_SERIES and numbers <= _BRIEF_NUMBERS))


def for_table(series: int, steps: int) -> tuple[int | None, Effort]:
    """How many of a table's series to take at a time, if that is not the usual; and the effort."""
    size = 1 if series == 1 else 8 if series <= _SMALL_TABLE else None
    return size, Effort(optimize=max(series, size or 128) * steps > _TABLE_WORTH_OPTIMIZING)


def repays_a_length(padding: int) -> bool:
    """Whether sparing so many steps of padding is worth a program for one more length."""
    return padding >= _PADDING_WORTH_A_PROGRAM
