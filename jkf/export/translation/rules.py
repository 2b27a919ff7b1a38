"""What the rules have in common."""

from collections.abc import Callable

from jkf.export.graph.nodes import Value

Rule = Callable[..., Value | list[Value]]
"""From the interpreter, an equation and its operands to its result, or to a list of several."""


class Unsupported(Exception):
    """A rule does not cover this use of its primitive. The text completes "it uses the primitive … "."""
