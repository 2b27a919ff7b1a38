"""C expressions for the scalar nodes, and for one index of a kernel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jkf.export.c.text import literal
from jkf.export.graph.arrays import View
from jkf.export.graph.nodes import Graph, Kind
from jkf.export.graph.operations import ATOM, CHOICE, COMPARISON, LOGIC, OPERATIONS, PREFIX, PRODUCT, SUM


class Expression(NamedTuple):
    text: str
    binding: int = ATOM


def constant(value: np.generic) -> Expression:
    text = literal(value)
    return Expression(text, PREFIX if text[0] in "-(" else ATOM)


def offset_of(view: View, indices: Sequence[str | int]) -> str:
    """Where a view's entry is, for indices that are variables or numbers."""
    fixed = view.offset
    terms = []
    for stride, index in zip(view.strides or (), indices, strict=True):
        if isinstance(index, int):
            fixed += stride * index
        elif stride:
            terms.append(index if stride == 1 else f"{stride} * {index}")
    return " + ".join([*terms, str(fixed)] if fixed or not terms else terms)


class Operators:
    """Writes operations, and notes which helper functions they need."""

    def __init__(self, graph: Graph):
        self._suffix = "f" if graph.dtype is np.float32 else ""
        self._helpers: dict[tuple[str, Kind], None] = {}

    def write(self, op: str, kind: Kind, operands: Sequence[Expression]) -> Expression:
        _, template, binding = OPERATIONS[op]
        if op == "copy":
            return operands[0]
        if op in ("max", "min"):
            self._helpers[op, kind] = None
        is_call = "({0}" in template
        texts = [text if is_call else _enclosed(text, inner, binding, i) for i, (text, inner) in enumerate(operands)]
        return Expression(template.format(*texts, f=self._suffix, kind=kind.name.lower()), binding)

    def define_helpers(self) -> list[str]:
        """Their names have no underscore, so that they differ from all names with a prefix."""
        lines = []
        for op, kind in self._helpers:
            test = f"a {'>' if op == 'max' else '<'} b" + ("" if kind is Kind.INTEGER else " || isnan(a)")
            head = f"static {kind.value} {op}{kind.name.lower()}({kind.value} a, {kind.value} b)"
            lines += [f"{head} {{ return ({test}) ? a : b; }}", ""]
        return lines


def _enclosed(text: str, inner: int, outer: int, position: int) -> str:
    """In parentheses, unless C's precedence makes them needless and no compiler asks for them."""
    if outer in (PRODUCT, SUM):
        bare = inner < outer or (inner == outer and position == 0)
    elif outer == COMPARISON:
        bare = inner < COMPARISON and text[0] != "!"
    elif outer in (LOGIC, CHOICE):
        bare = inner <= COMPARISON
    else:
        bare = inner == ATOM
    return text if bare else f"({text})"
