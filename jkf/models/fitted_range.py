"""The warning for a learned nonlinearity that is run beyond the signals that it was fitted on."""

import numpy as np
from jaxtyping import Float

from jkf.runtime.warn import warn

_BEYOND = 0.125  # of a signal's fitted range, which fresh noise alone seldom exceeds


def warn_if_beyond(signals: Float[np.ndarray, "T m+p"], fitted_limits: Float[np.ndarray, "2 m+p"], inputs: int) -> None:
    """`fitted_limits` holds the least and the most that were fitted. NaN among the signals is passed over."""
    low, high = fitted_limits
    excess = np.nan_to_num(np.maximum(signals - high, low - signals) / (high - low))
    if excess.max() > _BEYOND:
        k, j = np.unravel_index(excess.argmax(), excess.shape)
        signal = f"input {j}" if j < inputs else f"output {j - inputs}"
        warn(
            f"The model is run beyond the amplitudes that it was fitted on: {signal} "
            f"reaches {signals[k, j]:.4g} at step {k}, where the fitted data lay between "
            f"{low[j]:.4g} and {high[j]:.4g}. A learned nonlinearity is a guess there. Fit it on larger signals."
        )
