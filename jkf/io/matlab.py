"""The columns of a MATLAB file."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from jkf.io import limits
from jkf.io.names import listed, matches, selected

_KIND = "a MATLAB file up to version 7 (save it with -v7)"
_HEADER, _TAG, _COMPRESSED = 128, 8, 15  # two sizes and a data type of the "MAT-File Format", level 5
_BEST_RATIO = 1032  # that deflate can reach
_BLOCK = 1 << 14


def from_mat(file: Path, wanted: list[str]) -> tuple[dict[str, np.ndarray], range, dict[str, Any]]:
    """The columns, the numbers of their rows, and the `attrs` that account for the other variables."""
    numeric, skipped = _variables(file)
    for name in wanted:
        if name not in numeric and matches(name, skipped) and not matches(name, list(numeric)):
            raise ValueError(f"{name!r} is not a full numeric vector or matrix; convert it to one and save it again")
    if not numeric:
        raise ValueError("it holds no numeric vector or matrix; export a table with writetable")
    values = list(numeric.values())
    found = {name: values[j] for name, j in selected(wanted, list(numeric)).items()}
    vectors = {name: column for name, column in found.items() if column.ndim}
    if len(examples := {len(column): name for name, column in vectors.items()}) > 1:
        lengths = listed([f"{name} has {length}" for length, name in examples.items()])
        raise ValueError(f"the columns differ in length ({lengths}); name those that belong together")
    found, rows = found if wanted else vectors or found, next(iter(examples), 1)
    for name, column in found.items():
        if (bad := np.isinf(column) | np.iscomplex(column)).any():
            raise ValueError(f"row {bad.argmax() + 1}, column {name!r} is not a finite real number; make it NaN")
    columns = {name: np.broadcast_to(column.real, rows).astype(float) for name, column in found.items()}
    scalars = {name: value.item() for name, value in numeric.items() if not value.ndim}
    return columns, range(1, rows + 1), {"units": {}, "scalars": scalars, "skipped": skipped}


def _variables(file: Path) -> tuple[dict[str, np.ndarray], list[str]]:
    """The scalars and vectors, also within structs, and the names of all else. A matrix `M` gives `M1`, `M2`, ..."""
    from scipy.io import loadmat

    with limits.readable(_KIND):
        size = _unpacked_size(file)
    limits.check_size(size, "unpacks to at least")
    with limits.readable(_KIND):
        contents = loadmat(file, appendmat=False, simplify_cells=True)
    numeric, skipped = dict[str, np.ndarray](), []
    for name, value in _leaves("", {name: value for name, value in contents.items() if not name.startswith("__")}):
        if value is None:
            skipped.append(name)
        elif numeric.setdefault(name, value) is not value:
            raise ValueError(f"a variable and a column of a matrix are both called {name!r}; rename one")
    return numeric, skipped


def _leaves(name: str, value: Any) -> Iterator[tuple[str, np.ndarray | None]]:
    value = np.asarray(value) if isinstance(value, int | float | complex | np.number) else value
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _leaves(f"{name}.{field}".lstrip("."), inner)
    elif not (isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and value.size and value.ndim <= 2):
        yield name, None
    elif value.ndim == 2:
        yield from ((f"{name}{j + 1}", column) for j, column in enumerate(value.T))
    else:
        yield name, value


def _unpacked_size(file: Path) -> int:
    """A size that is past the limit exactly if the unpacked file is, found without holding its contents."""
    with file.open("rb") as stream:
        header = stream.read(_HEADER)
        if 0 in header[:4] or header[124:] not in (b"\0\1IM", b"\1\0MI"):  # Only level 5 is compressed like this.
            return 0
        tag = struct.Struct("<II" if header.endswith(b"IM") else ">II")
        plain, stated, packed = 0, 0, []
        while len(start := stream.read(_TAG)) == _TAG:
            (kind, length), place = tag.unpack(start), stream.tell()
            if kind == _COMPRESSED:
                inner = zlib.decompressobj().decompress(stream.read(min(length, _BLOCK)), _TAG)
                stated += tag.unpack(inner)[1]
                packed.append((place, length))
            else:
                plain += min(length, file.stat().st_size - place)
            stream.seek(place + length)
        if plain + stated > limits.SIZE_LIMIT or _BEST_RATIO * file.stat().st_size <= limits.SIZE_LIMIT:
            return plain + stated
        # SciPy does not hold a variable to its stated size, which also wraps around at 4 GB.
        size = plain
        for count in (count for place, length in packed for count in _unpacked_blocks(stream, place, length)):
            if (size := size + count) > limits.SIZE_LIMIT:
                break
        return size


def _unpacked_blocks(stream: IO[bytes], place: int, length: int) -> Iterator[int]:
    stream.seek(place)
    unpacker = zlib.decompressobj()
    for done in range(0, length, _BLOCK):
        yield len(unpacker.decompress(stream.read(min(_BLOCK, length - done))))
