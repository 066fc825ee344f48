"""What became of each series, and what to do about it."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ._pytree import record


def _meaning(message: str) -> "Status":
    """This holds the place of a constant of `Status`, which can be made only once that exists."""
    return cast("Status", message)


@record
class Status:
    """The outcome for one series or, after `jax.vmap` or `batch`, for each of many.

    Printing a status gives the cause and the cure. Compare with the constants of this class, or
    with their names; a batch of statuses compares, indexes and iterates like an array.

    >>> status = jaxkf.Status(jnp.array([0, 1]))
    >>> (status == jaxkf.Status.NO_DATA).tolist()
    [False, True]
    >>> print(status[1])
    NO_DATA: every observation is missing; supply some data or drop the series
    """

    code: Any

    # A status's code is its position here. Users store codes, so add to the end only.
    OK = _meaning("all is well")
    NO_DATA = _meaning("every observation is missing; supply some data or drop the series")
    TOO_SHORT = _meaning("too few observations for this model; use more data or a smaller model")
    CONSTANT = _meaning(
        "the model reproduces the series, or one of its outputs, exactly (it may be constant), so "
        "no noise can be learned for that; its means hold, its error bars do not"
    )
    INVALID_DATA = _meaning(
        "the data hold an infinite value, or one that the family cannot produce; write NaN for a "
        "missing observation"
    )
    INVALID_MODEL = _meaning(
        "the model holds a NaN, an infinity, a negative variance, or a covariance that is not "
        "symmetric and positive semi-definite; constrain its parameters. If it has times that "
        "float32 has rounded, pass them as times since the first"
    )
    NOT_FINITE = _meaning(
        "the calculation reached NaN or infinity; check the model's functions and starting "
        "values, or use float64"
    )
    NOT_CONVERGED = _meaning(
        "the optimiser stopped short of a maximum; raise max_steps or try other starting values"
    )
    UNIDENTIFIED = _meaning(
        "the data leave part of the unknowns undetermined; add data, give a finite prior or "
        "drop redundant terms"
    )
    IMPOSSIBLE = _meaning(
        "an observation contradicts a prediction of zero variance; give the model some noise"
    )
    IMPRECISE = _meaning(
        "rounding has spoiled the result; use float64. If the data lie far from zero, subtract "
        "their offset before they are rounded. If they barely tell the flat states apart, give "
        "more data, fewer terms or a finite prior"
    )
    PLATEAU = _meaning(
        "the likelihood does not change with a parameter, whose standard error is infinite; the "
        "rest holds. Fix or drop that parameter"
    )
    RIDGE = _meaning(
        "the data determine only a combination of some parameters, whose standard errors are "
        "infinite; the rest holds. Fix one of them or, in float32, try float64"
    )
    UNBOUNDED = _meaning(
        "some flat state or offset has its estimate at infinity, as when the counts, or those of "
        "some season or output, are all zero, or a feature parts the successes from the failures; "
        "the rest holds. Give that state a finite prior, or drop it"
    )
    NOT_LOG_CONCAVE = _meaning(
        "the family's log density is not concave in the signal, so the posterior may have several "
        "peaks and cannot be approximated; for heavy tails use observation_dof"
    )
    DEPENDENT_OUTPUTS = _meaning(
        "one column of y is a weighted sum of others, as a total is, so the likelihood has no "
        "maximum that can be found; drop that column, and work it out from the others' forecasts"
    )
    UNKNOWN_EFFECT = _meaning(
        "a feature or regressor moves much further in the steps ahead than it ever has, and the "
        "past does not show its effect, so it is held at its usual value there; the rest holds. "
        "Check its values, or give a history in which it moves"
    )

    @property
    def ok(self) -> Array:
        """Whether all is well."""
        return self.code == 0

    @property
    def name(self) -> Any:
        """The constant's name, or a list of names for a batch."""
        return np.asarray(_NAMES, object)[np.asarray(self.code)[None]].tolist()[0]

    @property
    def message(self) -> Any:
        """The cause and the cure, or a list of them for a batch."""
        messages = np.asarray(list(_MESSAGES.values()), object)
        return messages[np.asarray(self.code)[None]].tolist()[0]

    def __eq__(self, other: Any) -> Any:
        return self.code == _code_of(other)

    def __ne__(self, other: Any) -> Any:
        return self.code != _code_of(other)

    def __hash__(self) -> int:
        return int(self)

    def __int__(self) -> int:
        return int(self.code)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.code, dtype)

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __iter__(self) -> Iterator["Status"]:
        return map(Status, np.asarray(self.code))

    def __str__(self) -> str:
        try:
            names = np.ravel(self.name).tolist()
        except (TypeError, IndexError):  # The code is traced, or is a placeholder.
            return f"Status({self.code})"
        if np.ndim(self.code) == 0:
            return f"{self.name}: {self.message}"
        counts = Counter(names).most_common()
        return "\n".join(f"{count} {name}: {_MESSAGES[name]}" for name, count in counts)

    def __repr__(self) -> str:
        return f"<{self}>"


_MESSAGES = {name: message for name, message in vars(Status).items() if name.isupper()}
_NAMES = tuple(_MESSAGES)
for _code, _name in enumerate(_NAMES):
    setattr(Status, _name, Status(np.int32(_code)))


def _code_of(status: Any) -> Any:
    if isinstance(status, str):  # Tables give statuses by their names.
        if status not in _NAMES:
            raise ValueError(f"no status is named {status!r}; they are {', '.join(_NAMES)}")
        return _NAMES.index(status)
    return status.code if isinstance(status, Status) else status


def first_status(*cases: tuple[ArrayLike, Status], otherwise: Status = Status.OK) -> Status:
    """The status of the first case whose condition holds."""
    code = jnp.asarray(otherwise.code, jnp.int32)
    for condition, status in reversed(cases):
        code = jnp.where(condition, status.code, code)
    return Status(code)
