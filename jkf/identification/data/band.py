"""The filter that passes a band of frequencies."""

import numpy as np
from jaxtyping import Float

_BUTTERWORTH = 6  # the order of the filter at each edge of a band
_NYQUIST = 0.5  # cycles per sample
_LEAST_CYCLES = 3  # that the width of a band must hold, over the length of the records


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
