"""A path from one input to one output, `B(s) exp(−s delay) / A(s)`, as the search for an initial guess holds it.

The response is linear in the numerator, which is therefore found by regression. Only the poles and the dead time are
searched. That is variable projection (Golub and Pereyra, 1973).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

_APART = 1e-7  # of a damping ratio from one, so that the partial fractions stay finite
_BROAD = 0.2  # the damping of a resonance that is too wide to fit a peak of the noise
_INTEGRATOR = -1e-30  # An integrator is treated as a pole this close to zero, so that it needs no formulas of its own.


class PathOrders(NamedTuple):
    """What is asked of a path. `poles` does not count the integrator."""

    poles: int
    zeros: int
    integrator: bool
    delay: float | None  # None if it is to be fitted

    @property
    def parameters(self) -> int:
        return self.poles + self.zeros + 1 + (self.delay is None)

    def lowered(self, poles: int) -> "PathOrders":
        return self._replace(poles=poles, zeros=min(self.zeros, poles + self.integrator))


class Path(NamedTuple):
    orders: PathOrders
    poles: Complex[np.ndarray, " n"]
    delay: float

    @property
    def denominator(self) -> Float[np.ndarray, " n+1"]:
        """Without the integrator."""
        return np.atleast_1d(np.poly(self.poles)).real

    @property
    def resonance_penalty(self) -> float:
        """`2 log(0.2 / ζ)` for each pair of poles with a damping `ζ` below 0.2, to be added to the deviance.

        A narrow resonance can fit a peak of the noise's spectrum. The narrower it is, the more peaks there are.
        """
        pairs = self.poles[self.poles.imag > 0]
        dampings = -pairs.real / np.abs(pairs)
        return float(2 * np.log(_BROAD / dampings).clip(0).sum())

    def fractions(self) -> tuple[Complex[np.ndarray, " n"], Complex[np.ndarray, "n z+1"], Float[np.ndarray, " z+1"]]:
        """All poles, and the residues and direct terms of `sᵏ / A(s)` for `k` from the number of zeros down to zero."""
        poles = np.append(self.poles, [_INTEGRATOR] * self.orders.integrator).astype(complex)
        powers = np.arange(self.orders.zeros, -1, -1)
        derivatives = (poles[:, None] - poles + np.eye(len(poles))).prod(1)
        return poles, poles[:, None] ** powers / derivatives[:, None], 1.0 * (powers == len(poles))

    def coordinates(self) -> Float[np.ndarray, " k"]:
        """`[log ω₁, log ζ₁, log ω₂, log ζ₂, …]` for the pairs of poles.

        If the number of poles is odd, `log(−pole)` follows for the last. If the dead time is fitted, it comes last.
        """
        real = list(np.sort(-self.poles[self.poles.imag == 0].real))
        pairs = [(abs(pole), -pole.real / abs(pole)) for pole in self.poles[self.poles.imag > 0]]
        while len(real) > 1:  # The nearest two make a pair, since only a pair can turn complex.
            i = int(np.diff(np.log(real)).argmin())
            slow, fast = real.pop(i), real.pop(i)
            frequency = np.sqrt(slow * fast)
            pairs.append((frequency, (slow + fast) / (2 * frequency)))
        delay = [self.delay] if self.orders.delay is None else []
        return np.concatenate([np.log(pairs).ravel(), np.log(real), delay])

    def at(self, coordinates: Float[np.ndarray, " k"]) -> "Path":
        n = self.orders.poles
        values = np.exp(coordinates[:n])
        poles = [pair_of(*values[i : i + 2]) for i in range(0, n - 1, 2)]
        delay = coordinates[n] if self.orders.delay is None else self.delay
        return Path(self.orders, np.concatenate([*poles, -values[n - n % 2 :]]).astype(complex), delay)


def pair_of(frequency: float, damping: float) -> Complex[np.ndarray, " 2"]:
    """The roots of `s² + 2 damping frequency s + frequency²`."""
    if abs(damping - 1) < _APART:
        damping = 1 + _APART
    root = damping + np.sqrt(complex(damping**2 - 1))
    return -frequency * np.array([root, root.conjugate() if root.imag else 1 / root])


def step_response_of_modes(poles: Complex[np.ndarray, " n"], time: np.ndarray) -> Complex[np.ndarray, "T n"]:
    """The response of each mode `1 / (s − pole)` to a unit step, so long after it."""
    return np.expm1(time[:, None] * poles) / poles
