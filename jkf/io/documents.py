"""Pytrees as versioned JSON. Loading builds arrays, plain containers and named tuples, and runs no code."""

import collections
import contextlib
import functools
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np

from jkf.io.atomic import PathLike, replacing

VERSION = 3
_DTYPES = ("bool", "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64", "float32", "float64")


def encode(node: Any, known: Mapping[str, type], named: bool = False) -> Any:
    """A node that is neither plain nor `known`, nor with `named` a named tuple, keeps its arrays under their paths."""
    if node is None or isinstance(node, bool | int | str):
        return node
    if eqx.is_array(node) or isinstance(node, float):
        array = np.asarray(node)
        values = [value if np.isfinite(value) else str(value) for value in array.ravel().tolist()]  # JSON has no NaN
        return {"dtype": array.dtype.name, "shape": array.shape, "values": values}
    if type(node) in (list, tuple):
        return {type(node).__name__: [encode(item, known, named) for item in node]}
    if isinstance(node, dict) and all(isinstance(key, str | int) for key in node):
        return {"dict": [[key, encode(value, known, named)] for key, value in node.items()]}
    for name, kind in known.items():
        if type(node) is kind:
            return {
                "kind": name,
                "fields": {field: encode(value, known, named) for field, value in cast(Any, node)._asdict().items()},
            }
    if named and isinstance(node, tuple) and hasattr(node, "_asdict"):
        return {"named": type(node).__name__, "entries": encode(node._asdict(), known, named)}
    return encode(arrays_by_path(node), known)


def arrays_by_path(tree: Any) -> dict[str, Any]:
    pairs = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in pairs if eqx.is_array(leaf)}


def decode(node: Any, known: Mapping[str, type]) -> Any:
    match node:
        case None | bool() | int() | str():
            return node
        case {"dtype": dtype, "shape": shape, "values": values} if dtype in _DTYPES and None not in values:
            return np.array(values, dtype).reshape(shape)
        case {"list": items}:
            return [decode(item, known) for item in items]
        case {"tuple": items}:
            return tuple(decode(item, known) for item in items)
        case {"dict": pairs}:
            return {key: decode(value, known) for key, value in pairs}
        case {"kind": name, "fields": fields}:
            return known[name](**{field: decode(value, known) for field, value in fields.items()})
        case {"named": name, "entries": entries}:
            fields = decode(entries, known)
            return _named_tuple(name, tuple(fields))(**fields)
    raise ValueError(f"it holds {str(node)[:60]}")


@functools.cache
def _named_tuple(name: str, fields: tuple[str, ...]) -> type:
    """It stands in for a class of the user's. The names have to be plain identifiers."""
    return collections.namedtuple(name, fields)


def write_document(path: PathLike, kind: str, contents: dict[str, Any]) -> None:
    text = json.dumps({"format": kind, "version": VERSION} | contents, indent=1, allow_nan=False)
    with replacing(path) as file:
        file.write(text.encode() + b"\n")


@contextlib.contextmanager
def document(path: PathLike, kind: str) -> Iterator[dict[str, Any]]:
    """Yield the contents. Whatever fails in taking them apart is reported as damage to the file."""
    try:
        contents = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not complete JSON ({error}). Pass a file that jkf saved.") from None
    if not isinstance(contents, dict) or contents.get("format") != kind:
        raise ValueError(f"{path} does not have the format {kind!r}. Use load_fit for a fit, load_state for a state.")
    if contents.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has format version {contents.get('version')}, and this jkf reads up to {VERSION}. Upgrade."
        )
    try:
        yield contents
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise ValueError(f"{path} is damaged ({type(error).__name__}: {error}). Save it again.") from None
