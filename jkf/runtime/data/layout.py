"""Which columns of `y` belong to which sensor."""

import dataclasses
import itertools
from typing import Any

_RESERVED = {"u": "the input", "x": "the true state", "initial": "the prior"}


@dataclasses.dataclass(frozen=True)
class Layout:
    """The sensors' names and their numbers of channels, in the order of the columns."""

    names: tuple[str, ...]
    widths: tuple[int, ...]

    @property
    def width(self) -> int:
        return sum(self.widths)

    def columns(self) -> dict[str, slice]:
        ends = itertools.accumulate(self.widths)
        return {name: slice(end - width, end) for name, width, end in zip(self.names, self.widths, ends, strict=True)}

    def name_channels(self) -> tuple[str, ...]:
        pairs = zip(self.names, self.widths, strict=True)
        return tuple(name if width == 1 else f"{name}[{i}]" for name, width in pairs for i in range(width))

    def check_reading(self, name: str, width: int) -> None:
        """Refuse readings that belong to none of a model's sensors, or have another number of channels."""
        if name not in self.names:
            raise ValueError(
                f"there are readings of {name!r}, but the model's sensors are {', '.join(map(repr, self.names))}. "
                "Use one of those names, or leave these readings out."
            )
        wanted = self.widths[self.names.index(name)]
        if width != wanted:
            raise ValueError(
                f"a reading of {name!r} has {width} value(s), but that sensor's h returns {wanted}. Make them agree."
            )


def check_sensor_name(name: Any) -> None:
    if not isinstance(name, str):
        raise TypeError(f"a sensor's name must be a string, but is {name!r}.")
    if name in _RESERVED:
        raise ValueError(f"a sensor is called {name!r}, which in merge stands for {_RESERVED[name]}. Rename it.")
