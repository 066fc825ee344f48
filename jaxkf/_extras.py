"""Say which extra to install when an optional library is absent."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Wrap the imports of the libraries that an extra brings."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this part of jaxkf needs {error.name}: pip install 'jaxkf[{extra}]'", name=error.name
        ) from None
