"""What `identify` is asked to keep out of the plant: offsets that differ between records, a drift, or frequencies."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jkf.runtime.data.arrays import choice, real

_BUTTERWORTH = 6  # the order of the filter at each edge of a band
_NYQUIST = 0.5  # cycles per sample
_LEAST_CYCLES = 3  # that the width of a band must hold, over the length of the records
_MOST_BENDS = 6
_SAMPLES_PER_BEND = 100
_SLOW_SHARE = 0.3  # of an input's variance: the most that the bends of a drift may be mistaken for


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


def check_below_nyquist(band: tuple[float, float], interval: float) -> None:
    nyquist = _NYQUIST / interval
    if band[1] > nyquist * (1 + 1e-3) or band[0] >= nyquist:
        raise ValueError(
            f"band reaches {band[1]:.4g}, above the Nyquist frequency of {nyquist:.4g}, which is half the sampling "
            "rate. Lower it. It counts in cycles per unit of t, not in radians, and without t in cycles per sample."
        )


def band_filter(band: tuple[float, float], interval: float, samples: int) -> Float[np.ndarray, "sections 6"] | None:
    """Butterworth's filter for a band, as SciPy's second-order sections. None if it would pass everything."""
    from scipy.signal import butter

    check_below_nyquist(band, interval)
    low, high = np.multiply(band, interval)
    if (high - low) * samples < _LEAST_CYCLES:
        raise ValueError(
            f"band is {band[1] - band[0]:.4g} wide, but the record resolves only {1 / (interval * samples):.4g}, so "
            "it holds next to no data there. Widen it, or record for longer."
        )
    has_top = high < _NYQUIST * (1 - 1e-3)
    if low and has_top:
        return butter(_BUTTERWORTH, [low, high], "bandpass", fs=1, output="sos")
    if low or has_top:
        return butter(_BUTTERWORTH, low or high, "highpass" if low else "lowpass", fs=1, output="sos")
    return None


class Trends(NamedTuple):
    """What each record may add to an output, as columns for the regressions that find an initial guess.

    The fit itself has a random walk in the place of the `bends`, which are half-waves of a cosine.
    """

    per_record: bool = False
    slope: bool = False
    bends: int = 0
    integrated: bool = False  # whether the output integrates, which turns an offset into a slope

    @classmethod
    def of(cls, nuisance: Nuisance, inputs: list[Float[np.ndarray, "T m"]]) -> "Trends":
        """With as many bends as the inputs of the records can be told from."""
        trends = cls(nuisance.has_trends, nuisance.drift)
        centred = [u - u.mean(0) for u in inputs]
        total = sum((u**2).sum(0) for u in centred)
        for bends in range(min(_MOST_BENDS, min(map(len, inputs)) // _SAMPLES_PER_BEND) * nuisance.drift, 0, -1):
            bent = trends._replace(bends=bends)
            if np.all(sum(((bent.basis(np.arange(len(u))).T @ u) ** 2).sum(0) for u in centred) < _SLOW_SHARE * total):
                return bent
        return trends

    def basis(self, t: Float[np.ndarray, " T"]) -> Float[np.ndarray, "T k"]:
        """Orthonormal columns."""
        if not self.per_record:
            return np.zeros((len(t), 0))
        phase = (t - t[0]) / (np.ptp(t) or 1)
        columns = [np.ones(len(t))] + [phase] * (self.slope or self.integrated)
        columns += [np.cos(np.pi * (k + 1) * phase) for k in range(self.bends)]
        return np.linalg.qr(np.column_stack(columns))[0]

    def without(self, columns: Float[np.ndarray, "T c"]) -> Float[np.ndarray, "T c"]:
        """What is left of evenly sampled columns after their regression on the trends."""
        basis = self.basis(np.arange(len(columns)))
        return columns - basis @ (basis.T @ columns)
