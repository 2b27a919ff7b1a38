"""`FrequencyData`: a measured frequency response."""

import copy
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jkf.identification.data.band import check_below_nyquist
from jkf.identification.data.records import Data
from jkf.runtime.data.arrays import Numbers, check_level, finite, positive, refuse, shape_error
from jkf.runtime.data.dates import as_seconds
from jkf.runtime.data.labels import Labels


class Source(NamedTuple):
    """What a response does not tell of the records behind it, and a model needs to run on such records."""

    labels: Labels
    data: Data | None  # the records, if the response was estimated from some
    noise: Float[np.ndarray, " p"]  # the variance of each output that the inputs do not explain

    @property
    def input_ranges(self) -> Float[np.ndarray, " m"] | None:
        return None if self.data is None else self.data.input_ranges


class FrequencyData:
    """A frequency response, from `spectral_estimate` or from an analyser. `identify` fits it, and `plot_bode` draws it.

    Args:
        frequencies: in cycles per unit of time. They are sorted, and the other arrays with them.
        value: complex, of shape `(F, p, m)`, or `(F,)` for one input and one output.
        stderr: the RMS error of each complex value, shaped like it, or one number for all. A fit takes a zero as the
            least of the other errors.
        coherence: of shape `(F, p)`, the share of each output's power that the inputs explain. No fit uses it.
        interval: the sampling interval, if this is the response of a sampled plant whose inputs were held between
            the samples. Without it, this is the response in continuous time.
    """

    frequencies: Float[np.ndarray, " F"]
    value: Complex[np.ndarray, "F p m"]
    stderr: Float[np.ndarray, "F p m"] | None
    coherence: Float[np.ndarray, "F p"] | None
    interval: float | None

    def __init__(
        self,
        frequencies: Numbers,
        value: Any,
        stderr: Numbers = None,
        *,
        coherence: Numbers = None,
        interval: Numbers = None,
    ):
        frequencies = np.asarray(finite("frequencies", frequencies), float)
        if frequencies.ndim != 1 or not frequencies.size:
            raise shape_error("frequencies", frequencies.shape, "(F,)", "list at least one")
        refuse("frequencies", frequencies < 0, frequencies, "leave out the negative ones, which mirror the others")
        value = _checked_value(value, len(frequencies))
        order = np.argsort(frequencies, kind="stable")
        self.frequencies = frequencies[order]
        self.value = value[order]
        self.stderr = None if stderr is None else _shaped("stderr", stderr, value.shape)[order]
        self.coherence = None if coherence is None else _shaped("coherence", coherence, value.shape[:2])[order]
        self.interval = None if interval is None else float(positive("interval", as_seconds("interval", interval)))
        if self.interval is not None and frequencies.max() * self.interval > 0.5001:
            raise ValueError(
                f"frequencies reach {frequencies.max():.4g}, above the Nyquist frequency of {0.5 / self.interval:.4g} "
                "for this interval. They count in cycles per unit of time, not in radians."
            )
        self._source = Source(Labels(timed=True), None, np.ones(value.shape[1]))

    @property
    def magnitude(self) -> Float[np.ndarray, "F p m"]:
        return np.abs(self.value)

    @property
    def phase(self) -> Float[np.ndarray, "F p m"]:
        """In radians, unwrapped along the frequencies."""
        return np.unwrap(np.angle(self.value), axis=0)

    def magnitude_band(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper confidence limits of the magnitude at this `level`."""
        half_width = self._half_width(level)
        return (self.magnitude - half_width).clip(0), self.magnitude + half_width

    def phase_band(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Return the confidence limits of the phase. They span the whole circle where the magnitude may be zero."""
        ratio = self._half_width(level) / self.magnitude.clip(1e-300)
        half_width = np.where(ratio < 1, np.arcsin(ratio.clip(0, 1)), np.pi)
        return self.phase - half_width, self.phase + half_width

    def _half_width(self, level: float) -> np.ndarray:
        """In any one direction of the complex plane, which has half the variance."""
        if self.stderr is None:
            raise ValueError("this response has no standard errors, and so no band. Give FrequencyData a stderr.")
        return NormalDist().inv_cdf((1 + check_level(level)) / 2) * self.stderr / 2**0.5

    def _within(self, band: tuple[float, float]) -> "FrequencyData":
        if self.interval is not None:
            check_below_nyquist(band, self.interval)
        kept = (self.frequencies >= band[0]) & (self.frequencies <= band[1])
        if not kept.any():
            raise ValueError(
                f"band holds none of the frequencies, which run from {self.frequencies[0]:.4g} to "
                f"{self.frequencies[-1]:.4g} cycles per unit of time. Widen it."
            )
        part = copy.copy(self)
        vars(part).update({name: rows[kept] for name, rows in vars(self).items() if isinstance(rows, np.ndarray)})
        return part

    def __repr__(self) -> str:
        count, outputs, inputs = self.value.shape
        return (
            f"Frequency response from {inputs} input(s) to {outputs} output(s), at {count} frequencies from "
            f"{self.frequencies[0]:.4g} to {self.frequencies[-1]:.4g}"
        )


def _checked_value(value: Any, count: int) -> Complex[np.ndarray, "F p m"]:
    value = np.asarray(value)
    if value.dtype.kind != "c":
        raise TypeError("value must be complex. From a magnitude and a phase in radians: magnitude * exp(1j * phase).")
    if value.shape in ((count,), (count, 1)):
        value = value.reshape(count, 1, 1)
    if value.ndim != 3 or len(value) != count or not value.size:
        raise shape_error("value", value.shape, f"({count},) or ({count}, p, m)", "frequency is the first axis")
    if not np.isfinite(value).all():
        row = np.isfinite(value).all((1, 2)).argmin()
        raise ValueError(f"value is not finite at frequency number {row}. Leave that frequency out.")
    return value.astype(complex)


def _shaped(name: str, values: Numbers, shape: tuple[int, ...]) -> np.ndarray:
    values = np.asarray(finite(name, values), float)
    if values.ndim and (values.size != np.prod(shape) or values.shape != shape[: values.ndim]):
        raise shape_error(name, values.shape, shape, "give one entry for each value, or one number")
    refuse(name, values < 0, values, "it cannot be negative")
    return values.reshape(shape) if values.ndim else np.full(shape, values)
