"""The columns of a MATLAB file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jkf.io.limits import readable
from jkf.io.names import selected


def from_mat(file: Path, wanted: list[str]) -> tuple[dict[str, Any], Any, dict[str, str]]:
    variables = mat_columns(file)
    found = {name: list(variables.values())[j] for name, j in selected(wanted, list(variables)).items()}
    if len({len(column) for column in found.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(column)}" for name, column in found.items())
        raise ValueError(f"the columns differ in length ({lengths}); name those that belong together")
    for name, column in found.items():
        if (bad := np.isinf(column) | np.iscomplex(column)).any():
            raise ValueError(f"row {bad.argmax() + 1}, column {name!r} is not a finite real number; make it NaN")
    return {name: column.real.astype(float) for name, column in found.items()}, range(1, len(column) + 1), {}


def mat_columns(path: Path) -> dict[str, np.ndarray]:
    """Each numeric vector, also within structs. The columns of a matrix `M` are `M1`, `M2` and so on."""
    from scipy.io import loadmat

    with readable("a MATLAB file up to version 7 (save it with -v7)"):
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
