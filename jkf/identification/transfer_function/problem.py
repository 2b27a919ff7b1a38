"""What the search for poles and dead times needs to know of the data, in the time or the frequency domain."""

import abc
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Complex, Float

from jkf.identification.transfer_function.paths import Path, PathOrders

Paths = dict[int, Path]
"""The paths to one output, by input."""

Scan = Callable[[Path], Float[np.ndarray, " delays"]]
"""How much of the squared error a denominator explains at each dead time of the problem's grid."""


class Problem(abc.ABC):
    """The data of one output.

    Attributes:
        slowest, fastest: the frequencies that the data can show, in radians per unit of time.
        delays: the even grid of dead times that a scan tries, from zero on.
        observations: how many real numbers the data hold.
    """

    slowest: float
    fastest: float
    delays: Float[np.ndarray, " delays"]
    observations: int

    @property
    def delay_spacing(self) -> float:
        return self.delays[1]

    @abc.abstractmethod
    def errors(self, paths: Paths, initial: Paths) -> Float[np.ndarray, " rows"]:
        """The errors with the best numerators.

        `initial` are the paths at which a minimisation began. They decide how many first samples are skipped, so that
        the errors keep their number while the dead times move.
        """

    @abc.abstractmethod
    def deviance(self, paths: Paths) -> float:
        """Minus twice the log-likelihood, up to a constant."""

    def comparable_deviances(self, rivals: list[Paths]) -> list[float]:
        """The deviances of several minima, corrected for any difference in the data that each one uses."""
        return list(map(self.deviance, rivals))

    @abc.abstractmethod
    def numerator(self, paths: Paths, j: int) -> Float[np.ndarray, " z+1"]:
        """The best one for the path from input `j`."""

    @abc.abstractmethod
    def scanner(self, paths: Paths, j: int) -> Scan:
        """For the path from input `j`, on what the other paths leave unexplained."""

    @abc.abstractmethod
    def resonances(self, paths: Paths) -> Float[np.ndarray, " k"]:
        """The few frequencies at which the errors are the largest."""

    def proposals(self, orders: PathOrders, delay: float) -> Iterator[Complex[np.ndarray, " n"]]:
        """Whole sets of poles from a method of the problem's own, such as vector fitting."""
        yield from ()


def highest_peaks(values: Float[np.ndarray, " k"], count: int) -> np.ndarray:
    """The indexes of the highest local maxima."""
    padded = np.pad(values, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    return peaks[np.argsort(-values[peaks])[:count]]
