"""What `identify` is asked to keep out of the plant: offsets that differ between records, a drift, or frequencies."""

from typing import Any, NamedTuple

import numpy as np

from jkf.runtime.data.arrays import choice, real


class Nuisance(NamedTuple):
    per_record: bool = False
    drift: bool = False
    band: tuple[float, float] | None = None  # in cycles per unit of time

    @classmethod
    def of(cls, offsets: Any, drift: Any, band: Any) -> "Nuisance":
        """From the arguments of `identify`, which it checks."""
        per_record = choice("offsets", offsets, "shared", "per_record") == "per_record"
        if not isinstance(drift, bool | np.bool_):
            raise TypeError(f"drift says whether the outputs drift, and must be True or False, but is {drift!r}.")
        if band is None:
            return cls(per_record, bool(drift))
        edges = real("band", band)
        if edges.shape != (2,) or not 0 <= edges[0] < edges[1]:
            raise ValueError(f"band must be (low, high) with 0 ≤ low < high, in cycles per unit of t, but is {band!r}.")
        return cls(per_record, bool(drift), (float(edges[0]), float(edges[1])))

    @property
    def has_trends(self) -> bool:
        return self.per_record or self.drift

    def named(self) -> str | None:
        """The first argument that is not at its default."""
        given = {"offsets='per_record'": self.per_record, "drift=True": self.drift, "band": self.band}
        return next((name for name, value in given.items() if value), None)
