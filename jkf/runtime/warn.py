"""Warnings that point at the user's own line."""

import inspect
import warnings

from jkf.runtime.background import rehearsing

_LIBRARIES = ("jkf", "jax", "equinox", "contextlib")


class NonFiniteWarning(RuntimeWarning):
    """A run met NaN or infinity."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    if rehearsing():
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
