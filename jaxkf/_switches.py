"""The switches that decide how a calculation runs. None of them may change its answer.

Users have one, the environment variable JAXKF_COMPILER. Tests force any choice by name, so that
each way of running can be checked on a small problem.
"""

import contextlib
import contextvars
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from types import ModuleType

CHOICES = {
    "compiler": "the compiler runs the passes",
    "accelerator": "the loops and chunks are those of a GPU, wherever they are compiled",
    "brief": "a short job's program is the one that is quickest to compile",
    # How the loops are traced: see `Plan`.
    "entries": "the small matrices of a loop are split into scalars",
    "unrolled_steps": "one iteration of an accelerator's loop takes several steps",
    "delayed_qr": "a root is triangularized only every few steps",
    "branches": "work that no series needs is skipped",
    "lapack": "LAPACK factors the matrices",
    "checkpoint": "reverse mode computes steps again, and does not store them all",
    "closed_form_score": "a linear model's gradient comes from the smoother's r and N",
    "closed_form_smoother": "so do the derivatives of its smoothed moments",
    "large_fit": "a fit of many parameters climbs from one start, by `_statespace/trials`",
    # How a batch is laid out: see `Layout`.
    "series_last": "the series lie along the last axis",
    "chunks": "the series are taken a few at a time",
    "pool": "a fit that is done gives its place to the next",
    # The shortcuts, which are in `_statespace/shortcuts`.
    "settled_gains": "the gains are reused once they have converged",
    "well_conditioned": "a likelihood that is sure to need no root is found without one",
    "lags": "the smoother copies the moments of states that are lags of others",
    "in_the_step": "a likelihood works out a Matérn's F and Q as it goes",
    "shared_covariances": "series without gaps share one sequence of covariances",
    "finite_prior": "a traced prior that turns out to be finite is treated as such",
    "gains_in_advance": "a fit finds the diffuse gains once",
    "fewest_states": "a fit takes each component in its smallest form",
    "collapsed": "a fit mixes many outputs down to as few as the states that they depend on",
}

Forced = tuple[tuple[str, bool], ...]
"""The choices that are forced, as sorted pairs, so that they can be part of a program's key."""

_forced: contextvars.ContextVar[Forced] = contextvars.ContextVar("forced", default=())


@contextlib.contextmanager
def forcing(**choices: bool) -> Iterator[None]:
    """Force some `CHOICES`, wherever they can apply, for the calls that are traced in a block."""
    if unknown := choices.keys() - CHOICES.keys():
        raise ValueError(f"there is no choice named {', '.join(sorted(unknown))}")
    token = _forced.set(tuple(sorted((dict(_forced.get()) | choices).items())))
    try:
        yield
    finally:
        _forced.reset(token)


def forced() -> Forced:
    """The choices that are forced now, by `forcing` or by the environment."""
    setting = os.environ.get("JAXKF_COMPILER", "").lower()
    if setting in ("", "on", "1", "true"):
        return _forced.get()
    if setting not in ("off", "0", "false"):
        raise ValueError(f'JAXKF_COMPILER must be "on" or "off"; got {setting!r}')
    return tuple(sorted(({"compiler": False} | dict(_forced.get())).items()))


def choice(name: str, usual: bool) -> bool:
    """One of the `CHOICES`: as it was forced, or else the usual one."""
    assert name in CHOICES, name
    return dict(forced()).get(name, usual)


_lock = threading.RLock()
_importers: list[Callable[[], ModuleType]] = []
_loaded: list[ModuleType | None] = []  # This stays empty until the first attempt to load it.


def find_compiler_with(importer: Callable[[], ModuleType]) -> None:
    """Say how to import the compiler. It is built on the modules that ask for it here."""
    _importers[:] = [importer]


def compiler() -> ModuleType | None:
    """The compiler, unless it is switched off, is missing, or does not work with this JAX."""
    if not choice("compiler", True):
        return None
    with _lock:
        if not _loaded:
            try:
                module = _importers[0]()
                module.check()
                _loaded[:] = _loaded or [module]  # The check itself may have given it up.
            except Exception as error:
                give_up_compiler(error)
        return _loaded[0]


def give_up_compiler(error: Exception) -> None:
    """Take the plain path from now on, and say so once."""
    # This takes no lock, since the check calls it from a thread that `compiler` is waiting for.
    already, _loaded[:] = _loaded == [None], [None]
    if not already:
        warnings.warn(
            f"jaxkf's compiler cannot be used here ({type(error).__name__}: {error}). The answers "
            "are the same without it, but come more slowly. Set JAXKF_COMPILER=off to silence this",
            RuntimeWarning,
            stacklevel=2,
        )
