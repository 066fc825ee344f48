"""Build reference.md from the docstrings: python docs/reference.py"""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxkf

PAGE = Path(__file__).with_suffix(".md")
_SECTION = re.compile(r"^(Args|Attributes|Returns):\n((?:(?:    .*)?\n)+)", re.MULTILINE)


def markdown(docstring: str) -> str:
    """Sections become lists, and examples become blocks."""

    def as_list(match: re.Match[str]) -> str:
        items = re.sub(r"^    (\*{0,2}\w[\w, ]*):", r"- `\1`:", match[2], flags=re.MULTILINE)
        return f"{match[1]}:\n\n" + re.sub(r"^ {4,}", "  ", items, flags=re.MULTILINE)

    text = _SECTION.sub(as_list, docstring.replace("``", "`") + "\n")
    return re.sub(r"^(>>> .*\n(?:.+\n)*)", r"```pycon\n\1```\n", text, flags=re.MULTILINE)


def signature(function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def entries(name: str, thing: Any, depth: int) -> Iterator[str]:
    # Results have only a generated constructor, which is not for users.
    called = "Args:" in (thing.__doc__ or "") if inspect.isclass(thing) else callable(thing)
    yield f"{'#' * depth} {name}\n"
    if called:
        yield f"`{name.rpartition('.')[2]}{signature(thing)}`\n"
    yield markdown(inspect.getdoc(thing) or "")
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from entries(f"{name}.{member}", getattr(thing, member), depth + 1)
    elif inspect.isclass(thing):
        for member, value in vars(thing).items():
            if member[0] != "_" and (inspect.isfunction(value) or isinstance(value, property)):
                yield from entries(f"{name}.{member}", value, depth + 1)


def build() -> str:
    head = "# Reference\n\nBuilt from the docstrings by `python docs/reference.py`.\n"
    names = [*jaxkf.__all__, "tables", "plots"]
    return "\n".join([head, *(x for name in names for x in entries(name, getattr(jaxkf, name), 2))])


if __name__ == "__main__":
    PAGE.write_text(build(), encoding="utf-8")
