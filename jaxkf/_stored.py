"""How a pickle names the package's classes, whichever files those lie in.

A pickle calls `jaxkf._Blank` with the name of a class, and then fills in the instance. Format 1
named the private files, which `_moved` stands in for, and format 2 attributes of the package.
A class whose fields have changed since an earlier release makes up for that in `__setstate__`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

BY_NAME: dict[str, Any] = {}
"""Every class and function that a pickle may name. Each enters itself when it is defined."""

# Stored fits hold these names. If you rename a class, add its old name here.
_FORMER_NAMES = {"_Process": "MaternProcess", "_SwitchingForecast": "MixtureForecast"}


def find(name: str) -> Any:
    """The class or function of a stored name, or None. Private classes once had an underscore."""
    return BY_NAME.get(name) or BY_NAME.get(_FORMER_NAMES.get(name, name.removeprefix("_")))


def stored_by_name(cls: type[T]) -> type[T]:
    """Have instances pickled under the name of their class, unless that is a user's own."""
    if cls.__module__.startswith("jaxkf.") and "__reduce_ex__" not in vars(cls):
        BY_NAME.setdefault(cls.__name__, cls)
        cls.__reduce_ex__ = _reduced  # type: ignore[method-assign,assignment]
    return cls


def stored_as(name: str) -> Callable[[T], T]:
    """Have pickles call a function as ``jaxkf.<name>``."""

    def enter(function: Any) -> Any:
        BY_NAME[name], function.__module__, function.__qualname__ = function, "jaxkf", name
        return function

    return enter


@stored_as("_Blank")
def _blank(name: str, *items: Any) -> Any:
    """An instance of a stored class, which `pickle` goes on to fill unless it is a tuple."""
    return (cls := find(name)).__new__(cls, *items)


def _reduced(thing: Any, protocol: Any) -> Any:
    if BY_NAME.get(name := type(thing).__name__) is not type(thing):  # It is of a user's subclass.
        return object.__reduce_ex__(thing, protocol)
    if isinstance(thing, tuple):
        return _blank, (name, *thing)
    state = dict(vars(thing))
    state.pop("_draw", None)  # A forecast's model may hold functions that cannot be pickled.
    if state.get("_known") is not None:  # Its class need not be stored.
        state["_known"] = state["_known"]._asdict()
    return _blank, (name,), state
