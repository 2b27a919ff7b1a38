"""Whether inputs repeat, and with what period."""

import numpy as np
from jaxtyping import Float

_MEASURED = 1e-3  # of the inputs' energy: their change from one period to the next, if they were measured with noise
_NEGLIGIBLE = 1e-10  # of the inputs' energy: their scatter over all periods
_SLIPPING = 0.5  # the correlation of the inputs' change with their derivative


def mismatches(u: Float[np.ndarray, "T m"], longest: int) -> Float[np.ndarray, " longest"]:
    """For each shift from one sample on, the energy of the inputs' change, as a share of their own."""
    products = np.fft.irfft(np.abs(np.fft.rfft(u, 2 * len(u), axis=0)) ** 2, axis=0).sum(1)
    energy = np.cumsum(np.append(0, (u**2).sum(1)))
    shifts = np.arange(1, longest + 1)
    compared = energy[len(u) - shifts] + energy[-1] - energy[shifts]
    return 1 - 2 * products[shifts] / compared.clip(1e-300)


def period_of(u: Float[np.ndarray, "T m"]) -> int | None:
    """The shortest period of which the record holds two or more."""
    shares = mismatches(u - u.mean(0), len(u) // 2)
    shares[: (shares > 0.5).argmax()] = 1  # A slow input also resembles itself a moment later.
    if not len(shares) or not shares.min() < _MEASURED < 0.5 < shares.max():
        return None
    period = int((shares <= 2 * abs(shares.min()) + 1e-12).argmax()) + 1
    return None if _slips(u, period) else period


def _slips(u: Float[np.ndarray, "T m"], period: int) -> bool:
    """Whether the true period is not quite whole. Each period then resembles the next, but the phase slips."""
    whole_periods = u[: len(u) // period * period].reshape(-1, period, u.shape[1])
    scatter = whole_periods.var(0).sum() / (period * u.var(0).sum())
    if scatter <= _NEGLIGIBLE:
        return False
    if scatter >= 2 * _MEASURED:
        return True
    # Unlike noise, a slip changes the inputs in proportion to their derivative.
    changes = (u[period:] - u[:-period])[1:-1].ravel()
    sums = u[period:] + u[:-period]
    derivatives = (sums[2:] - sums[:-2]).ravel()
    return abs(changes @ derivatives) > _SLIPPING * np.linalg.norm(changes) * np.linalg.norm(derivatives)
