"""Finding columns by their names."""

import re
import unicodedata
from collections.abc import Sequence


def _folded(name: str) -> str:
    return re.sub(r"[\s_\u200b\ufeff-]+", "", unicodedata.normalize("NFKC", name).casefold())


def matches(name: str, names: Sequence[str]) -> list[int]:
    """The columns called `name`: exactly; or else up to case and spaces; or else also without a unit in brackets."""
    for key in (str, _folded, lambda text: _folded(re.sub(r"[(\[].*[)\]]\s*$", "", text))):
        if found := [j for j, other in enumerate(names) if key(other) == (name if key is str else _folded(name))]:
            return found
    return []


def selected(wanted: Sequence[str], names: list[str]) -> dict[str, int]:
    places = {name: matches(name, names) for name in wanted or names}
    for name, found in places.items():
        if not found:
            raise ValueError(f"there is no column {name!r}; the columns are {', '.join(map(repr, names))}")
        if len(found) > 1:
            raise ValueError(f"columns {' and '.join(str(j + 1) for j in found)} are both called {name!r}; rename one")
    return {name: found[0] for name, found in places.items()}
