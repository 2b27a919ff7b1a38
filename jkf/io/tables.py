"""Tables of measurements, as people really save them."""

import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jkf.io import cells
from jkf.io.atomic import PathLike, replacing
from jkf.io.binary import mat_columns, sheet_rows
from jkf.io.layout import SAMPLE_ROWS, Layout, Row, find_layout, is_comment, matches
from jkf.io.text import encoding_of, text_rows

SIZE_LIMIT = 2e9  # bytes
_CHUNK = 20_000  # rows that are Python objects at one time
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or locked Excel file; save it as xlsx",
    b"\x1f\x8b": "compressed; unpack it",
}


def read_table(
    path: PathLike,
    columns: str | Sequence[str] | None = None,
    *,
    complete: Sequence[str] = (),
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Any:
    """Read CSV, TSV, whitespace-separated text, xlsx or MATLAB .mat, of up to 2 GB, into a pandas DataFrame.

    The format is found from the contents, and each option only overrides one finding. A cell that is ambiguous or
    not a number raises a ValueError with its file, row and column. A row of units goes to `attrs["units"]`.

    Args:
        columns: those to read, and to name as given here. Letter case, spaces and a unit in brackets need not match.
        complete: the columns in which a missing value is an error, such as inputs and times.
        header: the number of the row of names, counted from 1.
    """
    import pandas as pd

    file, wanted = Path(path), [columns] if isinstance(columns, str) else list(dict.fromkeys(columns or ()))
    if not file.is_file():
        raise FileNotFoundError(f"{path} is not a file. Check the name and the folder.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', but is {decimal!r}.")
    try:
        start = _start_of(file)
        if (start.startswith(b"MATLAB ") and start[126:128] in (b"IM", b"MI")) or (
            file.suffix.lower() == ".mat" and 0 in start
        ):
            found, numbers, units = _from_mat(file, wanted)
        else:
            if start.startswith(b"PK\x03\x04"):
                rows, delimiter = sheet_rows(file, sheet, SIZE_LIMIT), "sheet"
            else:
                rows, delimiter = text_rows(file, encoding or encoding_of(start, wanted), delimiter, wanted, header)
            found, numbers, units = _from_rows(rows, wanted, header, delimiter, decimal, dayfirst)
        frame = pd.DataFrame(found, copy=False)
        for name, j in _selected(complete, list(frame)).items() if complete else ():
            if (gaps := frame.iloc[:, j].isna()).any():
                raise ValueError(
                    f"row {numbers[gaps.argmax()]}, column {name!r} has no value; fill it in or delete the row"
                )
    except (ValueError, LookupError) as error:
        raise ValueError(f"{path}: {error}.") from None
    frame.attrs["units"] = units
    return frame


def _start_of(file: Path) -> bytes:
    if (size := file.stat().st_size) > SIZE_LIMIT:
        raise ValueError(f"it has {size / 1e9:.1f} GB, more than the limit of {SIZE_LIMIT / 1e9:.0f} GB; split it")
    with file.open("rb") as stream:
        start = stream.read(1 << 18)
    for mark, cause in _UNSUPPORTED.items():
        if start.startswith(mark):
            raise ValueError(f"it is {cause}")
    return start


def _selected(wanted: Sequence[str], names: list[str]) -> dict[str, int]:
    places = {name: matches(name, names) for name in wanted or names}
    for name, found in places.items():
        if not found:
            raise ValueError(f"there is no column {name!r}; the columns are {', '.join(map(repr, names))}")
        if len(found) > 1:
            raise ValueError(f"columns {' and '.join(str(j + 1) for j in found)} are both called {name!r}; rename one")
    return {name: found[0] for name, found in places.items()}


def _from_mat(file: Path, wanted: list[str]) -> tuple[dict[str, Any], Any, dict[str, str]]:
    variables = mat_columns(file)
    found = {name: list(variables.values())[j] for name, j in _selected(wanted, list(variables)).items()}
    if len({len(column) for column in found.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(column)}" for name, column in found.items())
        raise ValueError(f"the columns differ in length ({lengths}); name those that belong together")
    for name, column in found.items():
        if (bad := np.isinf(column) | np.iscomplex(column)).any():
            raise ValueError(f"row {bad.argmax() + 1}, column {name!r} is not a finite real number; make it NaN")
    return {name: column.real.astype(float) for name, column in found.items()}, range(1, len(column) + 1), {}


def _from_rows(
    rows: Iterator[Row],
    wanted: list[str],
    header: int | None,
    delimiter: str,
    decimal: str | None,
    dayfirst: bool | None,
) -> tuple[dict[str, Any], Any, dict[str, str]]:
    sample = list(itertools.islice(rows, SAMPLE_ROWS))
    if delimiter == "sheet":  # whose rows end at their last filled cell
        width = max((len(row) for _, row in sample), default=0)
        rows = ((number, row + [""] * (width - len(row))) for number, row in itertools.chain(sample, rows))
        sample = list(itertools.islice(rows, SAMPLE_ROWS))
    if (layout := find_layout(sample, wanted, header)) is None:
        raise ValueError(f"there are no numbers in its first {SAMPLE_ROWS} rows; check the file, or set delimiter")
    places = _selected(wanted, layout.names)
    marks = cells.decimal_marks(cell.strip() for number, row in sample if number >= layout.start for cell in row)

    def mark_of(column: np.ndarray) -> str:
        return decimal or cells.decimal_mark(column, marks, delimiter)

    numbers, texts = _gathered(_samples(itertools.chain(sample, rows), layout), places)
    found = {}
    for name in places:
        text = np.concatenate(texts.pop(name))
        try:
            found[name] = cells.convert(text, mark_of, dayfirst, keep_text=not wanted)
        except cells.CellError as error:
            place = f"row {numbers[error.position]}, column {layout.names[places[name]]!r}"
            raise ValueError(f"{place}: {text[error.position].strip()[:60]!r} {error}") from None
    return found, numbers, {name: layout.units[j] for name, j in places.items() if "".join(layout.units[j : j + 1])}


def _samples(rows: Iterator[Row], layout: Layout) -> Iterator[Row]:
    """The rows that hold data. Each must have a cell for every column, or its values could be in the wrong ones."""
    width, blank, last = len(layout.names), None, None
    for number, row in rows:
        if number < layout.start or (row and row[0][:1] in "#%/" and is_comment(row)):
            continue
        if not "".join(row).strip() and (width > 1 or not row):
            blank = blank or (last and number)
            continue
        if blank and width == 1:
            raise ValueError(f"row {blank} is blank, which in a lone column may be a gap or not; write NA or delete it")
        if len(row) != width and (len(row) < width or "".join(row[width:]).strip()):
            raise ValueError(f"row {number} has {len(row)} cell(s) for {width} column(s); complete or delete it")
        last = number
        yield number, row


def _gathered(rows: Iterator[Row], places: dict[str, int]) -> tuple[np.ndarray, dict[str, list[np.ndarray]]]:
    numbers, texts = [], {name: list[np.ndarray]() for name in places}
    while chunk := list(itertools.islice(rows, _CHUNK)):
        numbers.append(np.array([number for number, _ in chunk]))
        for name, j in places.items():
            texts[name].append(np.array([row[j] for _, row in chunk], np.dtypes.StringDType()))
    if not numbers:
        raise ValueError("there are no rows below the names; check the file, or set header")
    return np.concatenate(numbers), texts


def as_csv(frame: Any) -> str:
    """An apostrophe keeps a name from turning into a formula, a number or a date in a spreadsheet."""

    def as_text(name: Any) -> str:
        return "'" * bool(re.match(r"\s*[-=+@'\d]|[\t\r]", str(name)) or cells.is_value(str(name))) + str(name)

    label = as_text("step" if frame.index.name is None else frame.index.name)
    return frame.to_csv(header=list(map(as_text, frame.columns)), index_label=label, lineterminator="\n")


def write_table(frame: Any, path: PathLike) -> None:
    """Write a DataFrame with its index as CSV, whole or not at all."""
    with replacing(path) as file:
        file.write(as_csv(frame).encode())
