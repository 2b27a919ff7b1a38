"""`export_c`: a filter as three C files."""

import contextlib
import re
from pathlib import Path
from typing import Any

import jax

from jkf.export.arguments import checked_dtype, checked_filter_and_record
from jkf.export.c.header import write_header
from jkf.export.c.replay import write_replay
from jkf.export.c.source import write_source
from jkf.export.description import describe
from jkf.export.step import trace_step
from jkf.filters import driver
from jkf.filters.base import Filter
from jkf.io.atomic import PathLike, replacing, resolve_destination
from jkf.models.base import Model
from jkf.runtime.data.arrays import Numbers

_MARK = b"Written by jkf"
_STANDARD_HEADERS = (
    "assert complex ctype errno features fenv float inttypes iso646 limits locale math setjmp signal stdarg stdbool "
    "stddef stdint stdio stdlib string tgmath time wchar wctype"
).split()


def export_c(
    filter: Model | Filter, path: PathLike, y: Numbers, u: Numbers = None, t: Numbers = None, *, dtype: Any = "float64"
) -> list[Path]:
    """Write a filter's step as plain C99, with a test that replays a record against JAX's results.

    Args:
        filter: a filter, a model or a fit. Its parameters and its initial state become constants in the code.
        path: such as `"build/ins"`, for `ins.h`, `ins.c` and `ins_test.c` in the folder `build`. The name is the prefix
            of the C functions. Only files that jkf wrote are replaced.
        y, u, t: an example record, as for `filter`. It fixes the shapes, and becomes the test.
        dtype: `"float64"` or `"float32"`. The time is a double in both.

    Returns:
        The paths of the header, the source and the test.
    """
    precision = checked_dtype(dtype)
    paths = list_destinations(path)
    prefix = paths[0].stem
    with jax.enable_x64(True):
        chosen, record = checked_filter_and_record(filter, y, u, t)
        step = trace_step(chosen, record, precision)
        source = write_source(step, prefix)
        result = driver.run(chosen, record)
        if result.first_bad_step >= 0:
            raise ValueError(
                f"filter turns non-finite at step {result.first_bad_step} of the example record, so no test can be "
                "made of it. Mend that first, or give another record."
            )
        header = write_header(step, describe(chosen, record, step), prefix, source.stack)
        replay = write_replay(step, prefix, record, result.estimates)
    _write_together(dict(zip(paths, (header, source.text, replay), strict=True)))
    return paths


def list_destinations(path: PathLike) -> list[Path]:
    """The three files. Raises if one of them may not be written."""
    stem = Path(path)
    stem = stem.with_suffix("") if stem.suffix in (".c", ".h") else stem
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", stem.name) or str(path).endswith(("/", "\\")):
        raise ValueError(
            f"path is {str(path)!r}, but its last part becomes the prefix of C names. End it in a name of letters, "
            "digits and underscores that begins with a letter, such as build/ins."
        )
    if stem.name.lower() in _STANDARD_HEADERS:
        raise ValueError(f"path ends in {stem.name}, whose header would hide one of C's own. Choose another name.")
    paths = [stem.with_name(stem.name + ending) for ending in (".h", ".c", "_test.c")]
    for destination in filter(Path.exists, paths):
        with resolve_destination(destination).open("rb") as file:
            start = file.read(100)
        if start and _MARK not in start:
            raise FileExistsError(f"{destination} exists, and jkf did not write it. Move it, or choose another path.")
    return paths


def _write_together(texts: dict[Path, str]) -> None:
    """None replaces its old file until all are written."""
    with contextlib.ExitStack() as drafts:
        for path, text in texts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            file = drafts.enter_context(replacing(path))
            file.write(text.encode("ascii"))
            file.flush()
