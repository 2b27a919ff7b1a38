"""The contents of xlsx and MATLAB files."""

import contextlib
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jkf.io.layout import SAMPLE_ROWS, Row


def sheet_rows(path: Path, sheet: str | None, limit: float) -> Iterator[Row]:
    import openpyxl

    with contextlib.ExitStack() as stack:
        with _readable("an xlsx workbook"), zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > limit:
                raise ValueError("it unpacks to more than the size limit")
            values, formulas = (
                openpyxl.load_workbook(stack.enter_context(path.open("rb")), read_only=True, data_only=computed)
                for computed in (True, False)
            )
        for page in (*values.worksheets, *formulas.worksheets):
            page.reset_dimensions()  # Some programs state a wrong size, which would cut the table short.
        name = _sheet_name(values, sheet)
        with _readable("an xlsx workbook"):
            for number, pair in enumerate(zip(values[name].values, formulas[name].values, strict=True), 1):
                # A formula that was never computed stays text, so that it cannot pass for a gap.
                cells = (formula if value is None else value for value, formula in zip(*pair, strict=True))
                yield number, ["" if cell is None else str(cell) for cell in cells]


def _sheet_name(book: Any, sheet: str | None) -> str:
    def has_numbers(page: Any) -> bool:
        return any(isinstance(cell, int | float) for row in itertools.islice(page.values, SAMPLE_ROWS) for cell in row)

    if sheet is not None:
        found = [name for name in book.sheetnames if name.casefold() == sheet.casefold()]
    else:
        found = [page.title for page in book.worksheets if has_numbers(page)] or book.sheetnames
    if len(found) != 1:
        raise ValueError(f"its sheets are {', '.join(map(repr, book.sheetnames))}; set sheet to one of them")
    return found[0]


def mat_columns(path: Path) -> dict[str, np.ndarray]:
    """Each numeric vector, also within structs. The columns of a matrix `M` are `M1`, `M2` and so on."""
    from scipy.io import loadmat

    with _readable("a MATLAB file up to version 7 (save it with -v7)"):
        variables = loadmat(path, appendmat=False, simplify_cells=True)

    def columns(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
        if isinstance(value, dict):
            for field, inner in value.items():
                yield from columns(f"{name}.{field}".lstrip("."), inner)
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and value.size:
            if value.ndim == 1:
                yield name, value
            elif value.ndim == 2:
                yield from ((f"{name}{j + 1}", column) for j, column in enumerate(value.T))

    found = list(columns("", {name: value for name, value in variables.items() if not name.startswith("__")}))
    if not found or len(dict(found)) < len(found):
        raise ValueError("it must hold numeric vectors or matrices with distinct names; export a table with writetable")
    return dict(found)


@contextlib.contextmanager
def _readable(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and the like
            yield
    except Exception as error:  # The libraries raise a dozen kinds for a damaged file.
        raise ValueError(f"it cannot be read as {kind}: {error}") from None
