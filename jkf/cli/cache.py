"""The command line's cache of compiled code.

JAX neither writes an entry atomically nor replaces a damaged one. Its own limit on the size needs a lock, and fails
on entries that were written without that limit.
"""

import contextlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jkf.io.cache_folder import make_cache_folder

SIZE_LIMIT = 200e6  # bytes
_UNREADABLE = r"Error reading persistent compilation cache entry for '(.*?)'"


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Keep compiled code between runs. A folder that the user gave to JAX is used, and never tidied."""
    import jax

    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    folder = make_cache_folder() if jax.config.values["jax_compilation_cache_dir"] is None else None
    if folder is None:
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    try:
        with _repairing(folder):
            yield
    finally:
        trim(folder)


@contextlib.contextmanager
def _repairing(folder: Path) -> Iterator[None]:
    """JAX warns of a damaged entry, compiles, and stores the result if by then the entry is gone."""
    show = warnings.showwarning

    def repair(message: Warning | str, *details: Any, **named: Any) -> None:
        if found := re.match(_UNREADABLE, str(message)):
            # The warning names the function, but not which of its entries it means.
            removed = [_remove(path) for path in folder.glob("*-cache") if path.name.startswith(f"{found[1]}-")]
            if all(removed):
                return
        show(message, *details, **named)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = repair
        yield


def trim(folder: Path) -> None:
    """Remove the entries that were used longest ago, until the rest are within the limit."""
    entries = []
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # Another run may be trimming too.
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > SIZE_LIMIT:
            _remove(path)


def _remove(path: Path) -> bool:
    try:
        path.unlink(missing_ok=True)
    except OSError:
        return False
    return True
