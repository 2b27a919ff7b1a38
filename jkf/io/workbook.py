"""The rows of an xlsx workbook."""

import contextlib
import itertools
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jkf.io.layout import SAMPLE_ROWS, Row
from jkf.io.limits import check_size, readable
from jkf.io.names import listed


def sheet_rows(path: Path, sheet: str | None) -> Iterator[Row]:
    import openpyxl

    with contextlib.ExitStack() as stack:
        with readable("an xlsx workbook"), zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())  # zipfile unpacks no more than is stated
        check_size(size, "unpacks to")
        with readable("an xlsx workbook"):
            values, formulas = (
                openpyxl.load_workbook(stack.enter_context(path.open("rb")), read_only=True, data_only=computed)
                for computed in (True, False)
            )
        for page in (*values.worksheets, *formulas.worksheets):
            page.reset_dimensions()  # Some programs state a wrong size, which would cut the table short.
        name = _sheet_name(values, sheet)
        with readable("an xlsx workbook"):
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
        raise ValueError(f"its sheets are {listed(book.sheetnames)}; set sheet to one of them")
    return found[0]
