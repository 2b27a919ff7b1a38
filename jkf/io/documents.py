"""Pytrees as versioned JSON. Loading builds arrays, plain containers and named tuples, and runs no code."""

import collections
import contextlib
import functools
import json
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jkf.io.atomic import PathLike, replacing
from jkf.runtime.data.labels import plain_name

VERSION = 6
_KINDS_OF_NUMBER = (jnp.bool_, jnp.integer, jnp.inexact)


def write_document(path: PathLike, kind: str, contents: dict[str, Any]) -> None:
    text = json.dumps({"format": kind, "version": VERSION} | contents, indent=1, allow_nan=False)
    with replacing(path) as file:
        file.write(text.encode() + b"\n")


@contextlib.contextmanager
def open_document(path: PathLike, kind: str) -> Iterator[dict[str, Any]]:
    """Yield the contents. Whatever fails in taking them apart is reported as damage to the file."""
    try:
        contents = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not complete JSON ({error}). Pass a file that jkf saved.") from None
    if not isinstance(contents, dict) or contents.get("format") != kind:
        raise ValueError(f"{path} does not have the format {kind!r}. Use load_fit for a fit, load_state for a state.")
    version = contents.get("version")
    if version not in range(1, VERSION + 1):
        raise ValueError(f"{path} has format version {version}, and this jkf reads up to {VERSION}. Upgrade.")
    try:
        yield contents
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise ValueError(f"{path} is damaged ({type(error).__name__}: {error}). Save it again.") from None


def encode(node: Any, known: Mapping[str, type], named: bool = False) -> Any:
    """A pytree in the types of JSON.

    Args:
        known: the classes of named tuples that `decode` restores, by their names in the file.
        named: whether other named tuples keep their name and fields. Of any other node, only the arrays are kept.
    """

    def child(value: Any) -> Any:
        return encode(value, known, named)

    if node is None or isinstance(node, bool | int | str):
        return node
    if isinstance(node, jax.Array) and jnp.issubdtype(node.dtype, jax.dtypes.prng_key):
        return {"key": str(jax.random.key_impl(node)), "data": _encode_array(jax.random.key_data(node))}
    if eqx.is_array(node) or isinstance(node, float | complex):
        return _encode_array(node)
    if type(node) in (list, tuple):
        return {type(node).__name__: [child(item) for item in node]}
    if isinstance(node, dict) and all(plain_name(key) == key for key in node):
        return {"dict": [[child(plain_name(key)), child(value)] for key, value in node.items()]}
    for name, kind in known.items():
        if type(node) is kind:
            return {"kind": name, "fields": {field: child(value) for field, value in node._asdict().items()}}  # type: ignore[attr-defined]
    if named and is_named_tuple(node):
        return {"named": type(node).__name__, "entries": child(node._asdict())}
    return child(arrays_by_path(node))


def decode(node: Any, known: Mapping[str, type]) -> Any:
    """Undo `encode`. Arrays and Python's floats come back as NumPy's arrays."""
    match node:
        case None | bool() | int() | str():
            return node
        case {"dtype": str(dtype), "shape": shape, "values": list(values)} if None not in values:
            return _decode_array(np.dtype(dtype), values).reshape(shape)
        case {"key": str(generator), "data": data}:
            return jax.random.wrap_key_data(decode(data, known), impl=generator)
        case {"list": items}:
            return [decode(item, known) for item in items]
        case {"tuple": items}:
            return tuple(decode(item, known) for item in items)
        case {"dict": pairs}:
            return {with_python_numbers(decode(key, known)): decode(value, known) for key, value in pairs}
        case {"kind": name, "fields": fields}:
            return known[name](**{field: decode(value, known) for field, value in fields.items()})
        case {"named": name, "entries": entries}:
            fields = decode(entries, known)
            return _named_tuple(name, tuple(fields))(**fields)
    raise ValueError(f"it holds {str(node)[:60]}")


def _encode_array(node: Any) -> dict[str, Any]:
    """JSON has no NaN, infinity or complex numbers, so those become strings."""
    array = np.asarray(node)
    if not _holds_numbers(array.dtype):
        raise TypeError(f"an array of type {array.dtype} cannot be saved. Convert it to numbers.")
    values = [str(x) if isinstance(x, complex) or not math.isfinite(x) else x for x in array.ravel().tolist()]
    return {"dtype": array.dtype.name, "shape": array.shape, "values": values}


def _decode_array(dtype: np.dtype, values: list[Any]) -> np.ndarray:
    if not _holds_numbers(dtype):
        raise ValueError(f"it holds an array of type {dtype}")
    parse = complex if dtype.kind == "c" else float
    return np.array([parse(value) if isinstance(value, str) else value for value in values], dtype)


def _holds_numbers(dtype: np.dtype) -> bool:
    return dtype.kind != "m" and any(jnp.issubdtype(dtype, kind) for kind in _KINDS_OF_NUMBER)


@functools.cache
def _named_tuple(name: str, fields: tuple[str, ...]) -> type:
    """It stands in for a class of the user's. The names have to be plain identifiers."""
    return collections.namedtuple(name, fields)


def is_named_tuple(node: Any) -> bool:
    return isinstance(node, tuple) and hasattr(node, "_asdict")  # They have no common base class.


def with_python_numbers(tree: Any) -> Any:
    """A decoded tree whose numbers were Python's when it was saved."""
    return jax.tree.map(lambda leaf: leaf.item() if isinstance(leaf, np.ndarray) else leaf, tree)


def name_of_path(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def arrays_by_path(tree: Any) -> dict[str, Any]:
    return {name_of_path(path): leaf for path, leaf in jax.tree.leaves_with_path(tree) if eqx.is_array(leaf)}
