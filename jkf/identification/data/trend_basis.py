"""The offsets and drifts of records, as the initial guesses see them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jkf.identification.data.nuisance import Nuisance

_MOST_BENDS = 6
_SAMPLES_PER_BEND = 100
_SLOW_SHARE = 0.3  # of an input's variance: the most that the bends of a drift may be mistaken for


class TrendBasis(NamedTuple):
    """What each record may add to an output, as columns for the regressions that find an initial guess.

    The fit itself has a random walk in the place of the `bends`, which are half-waves of a cosine.
    """

    offset: bool = False
    slope: bool = False
    bends: int = 0
    integrated: bool = False  # whether the output integrates, which turns an offset into a slope

    @classmethod
    def of(cls, nuisance: Nuisance, inputs: list[Float[np.ndarray, "T m"]]) -> "TrendBasis":
        """With as many bends as the inputs of the records can be told from."""
        trends = cls(offset=nuisance.has_trends, slope=nuisance.drift)
        centred = [u - u.mean(0) for u in inputs]
        total = sum((u**2).sum(0) for u in centred)
        most = min(_MOST_BENDS, min(map(len, inputs)) // _SAMPLES_PER_BEND) if nuisance.drift else 0
        for bends in range(most, 0, -1):
            bent = trends._replace(bends=bends)
            explained = sum(((bent.columns(np.arange(len(u))).T @ u) ** 2).sum(0) for u in centred)
            if np.all(explained < _SLOW_SHARE * total):
                return bent
        return trends

    def columns(self, t: Float[np.ndarray, " T"]) -> Float[np.ndarray, "T k"]:
        """At these times. They are orthonormal."""
        if not self.offset:
            return np.zeros((len(t), 0))
        phase = (t - t[0]) / (np.ptp(t) or 1)
        columns = [np.ones(len(t))] + [phase] * (self.slope or self.integrated)
        columns += [np.cos(np.pi * (k + 1) * phase) for k in range(self.bends)]
        return np.linalg.qr(np.column_stack(columns))[0]

    def remove_from(self, columns: Float[np.ndarray, "T c"]) -> Float[np.ndarray, "T c"]:
        """What is left of evenly sampled columns after their regression on the trends."""
        basis = self.columns(np.arange(len(columns)))
        return columns - basis @ (basis.T @ columns)
