"""From the paths that the search has found to the parameters of a fit, with their constraints."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jkf.fitting.constraints import Constraint, Fixed, Partly, Pinned, Positive
from jkf.identification.structure import ranked
from jkf.identification.transfer_function.form import Shape
from jkf.identification.transfer_function.paths import Path, PathOrders


class Guess(NamedTuple):
    path: Path
    numerator: Float[np.ndarray, " z+1"]

    @property
    def shape(self) -> Shape:
        orders = self.path.orders
        return orders.poles, orders.zeros, orders.integrator

    @property
    def gain(self) -> float:
        """The static one, or that of the integrator."""
        return self.numerator[-1] / self.path.denominator[-1]

    def numerator_units(self) -> Float[np.ndarray, " z+1"]:
        """For each coefficient, the size at which its term reaches the peak of the response."""
        frequencies = np.append(np.abs(self.path.poles), [] if len(self.path.poles) else [1 / (self.path.delay or 1)])
        s = 1j * frequencies[:, None]
        terms = np.abs(s ** np.arange(len(self.numerator))[::-1] / np.polyval(self.path.denominator, s))
        return (terms @ np.abs(self.numerator) + 1e-300).max() / terms.max(0)


def params_of_paths(guesses: list[list[Guess]], least_delay: float) -> dict[str, Constraint]:
    """The initial `numerator`, `denominator` and `delay`, with their constraints.

    A polynomial of a lower degree than the others begins with zeros. A fitted dead time begins at `least_delay` or
    more, because it is fitted by its logarithm.
    """
    p, m = len(guesses), len(guesses[0])
    flat = [guess for row in guesses for guess in row]
    paths = () if p * m == 1 else (p, m)

    def table(rows: list[Any]) -> np.ndarray:
        width = max(map(len, rows))
        return np.reshape([np.pad(np.asarray(row, float), (width - len(row), 0)) for row in rows], (*paths, width))

    units = table([guess.numerator_units() for guess in flat]).ravel()
    denominators = [np.append(guess.path.denominator, [0] * guess.path.orders.integrator) for guess in flat]
    free = table([np.append(0, denominator[1:]) for denominator in denominators]) != 0
    fitted = np.reshape([guess.path.orders.delay is None for guess in flat], paths)
    delays = np.reshape([guess.path.delay for guess in flat], paths)
    return {
        "numerator": Pinned(table([guess.numerator for guess in flat]), np.flatnonzero(units), units[units != 0]),
        "denominator": positive_where(free, table(denominators)),
        "delay": positive_where(fitted, np.where(fitted, delays.clip(least_delay), delays)),
    }


def positive_where(free: np.ndarray, value: np.ndarray) -> Constraint:
    """A parameter whose `free` entries are fitted and positive. The others are held."""
    if not free.any():
        return Fixed(value)
    return Positive(value) if free.all() else Partly(Positive(value[free]), value, np.flatnonzero(free))


def by_output(values: Any) -> np.ndarray:
    """An array with an entry for each output, or the entry itself if there is one output."""
    return np.squeeze(np.asarray(values, float))


def free_where(free: Any, values: Any, units: Any) -> Constraint:
    """A parameter with an entry for each output, of which only some move."""
    return Pinned(by_output(values), np.flatnonzero(free), np.broadcast_to(units, free.shape)[free])


def candidates_of(tried: dict[PathOrders, float]) -> Any:
    """The table for `Fit.candidates`. The BICs count from the lowest."""
    least = min(tried.values())
    return ranked(
        [{"poles": orders.poles, "zeros": orders.zeros, "bic": float(bic - least)} for orders, bic in tried.items()]
    )
