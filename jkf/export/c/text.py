"""Pieces of C text: numbers, names, comments and lines."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

WIDTH = 120

# The words of C and C++ that a field might be called, and those that their headers define.
_RESERVED = frozenset(
    """alignas alignof and asm auto bitand bitor bool break case catch char class compl complex concept const constexpr
    continue decltype default delete do double else enum errno explicit export extern false float for friend goto if
    inline int linux long mutable namespace new noexcept not nullptr operator or private protected public register
    requires restrict return short signed sizeof static stderr stdin stdout struct switch template this throw true try
    typedef typeid typename typeof union unix unsigned using virtual void volatile while xor I INFINITY NAN NULL EOF
    """.split()
)


def literal(value: Any) -> str:
    """A NumPy scalar, with as few digits as give it back exactly."""
    if not isinstance(value, np.floating):
        return str(max(int(value), -(2**63) + 1))  # C has no literal for the lowest.
    single = isinstance(value, np.float32)
    if np.isfinite(value):
        return f"{value!s}f" if single else repr(float(value))
    name = "NAN" if np.isnan(value) else "INFINITY"
    return ("-" if value < 0 else "") + (name if single else f"(double){name}")


def identifier(name: str, taken: Iterable[str] = ()) -> str:
    """A valid name in C and in C++ that looks like this one."""
    word = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")
    if not word[:1].isalpha():
        word = f"x{word}"
    while word in _RESERVED or word in taken:
        word += "_"
    return word


def plain(label: Any) -> str:
    """A user's label as ASCII on one line, with nothing that could end a comment, begin one, or join two lines."""
    text = "".join(_escaped(character) for character in unicodedata.normalize("NFC", str(label)))
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text)


def _escaped(character: str) -> str:
    return character if " " <= character <= "~" and character != "\\" else f"<U+{ord(character):04X}>"


def comment(paragraphs: Iterable[str]) -> list[str]:
    """A block comment. A paragraph that begins with spaces keeps them on every line."""
    lines = ["/*"]
    for paragraph in paragraphs:
        indent = " " * (len(paragraph) - len(paragraph.lstrip()))
        wrapped = textwrap.wrap(paragraph, WIDTH - 3, subsequent_indent=indent, break_on_hyphens=False)
        lines += [f" * {line}".rstrip() for line in wrapped or [""]]
    return [*lines, " */"]


def indented(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" if line else "" for line in lines]


def braced(head: str, body: Iterable[str], tail: str = "") -> list[str]:
    return [f"{head} {{", *indented(body), f"}}{tail}"]


def initializer(head: str, values: Iterable[Any], tail: str) -> list[str]:
    rows = textwrap.wrap(", ".join(map(literal, values)), WIDTH - 16, break_on_hyphens=False)
    return [f"{head} {{{rows[0]}}}{tail}"] if len(rows) == 1 and len(rows[0]) < 60 else braced(head, rows, tail)


def table(declaration: str, values: Iterable[Any]) -> list[str]:
    return initializer(f"static const {declaration} =", values, ";")


def counting(index: str, end: int | str, first: int | str = 0) -> str:
    return f"for (int {index} = {first}; {index} < {end}; {index}++)"


def as_file(lines: Iterable[str]) -> str:
    return "\n".join(lines) + "\n"
