"""Tables as CSV that is safe to open in a spreadsheet."""

import re
from typing import Any

from jkf.io import cells
from jkf.io.atomic import PathLike, replacing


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
