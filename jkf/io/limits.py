"""Refusing a file that is too large or damaged."""

import contextlib
import warnings
from collections.abc import Iterator

SIZE_LIMIT = 2e9  # bytes


@contextlib.contextmanager
def readable(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and the like
            yield
    except Exception as error:  # The libraries raise a dozen kinds for a damaged file.
        raise ValueError(f"it cannot be read as {kind}: {error}") from None
