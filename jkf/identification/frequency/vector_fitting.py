"""Poles that a frequency response has in common, by vector fitting (Gustavsen and Semlyen, 1999).

With the partial fractions `φ` of the present poles, a regression finds `σ = 1 + cᵀ φ` such that `σ G` is a sum of the
same fractions. The zeros of `σ` are the next poles. The variable `x` is `s`, or `z` in discrete time.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jkf.core.algebra import block_diagonal
from jkf.identification.regression import as_real, qr_factor, solve_scaled, stride_for

_OFF_THE_REAL_AXIS = 1e-8  # of the lowest frequency
_ITERATIONS = 15
_FIRST_DAMPING = 0.03
_MOST_FREQUENCIES = 1500


class Axis(NamedTuple):
    """The measured frequencies as points `x` of the complex plane."""

    x: Complex[np.ndarray, " F"]
    discrete: bool

    @classmethod
    def of(cls, frequencies: Float[np.ndarray, " F"], interval: float | None) -> "Axis":
        """From frequencies in radians. A redundant real pole could land on a real point, so those move a little."""
        moved = frequencies.clip(_OFF_THE_REAL_AXIS * frequencies[frequencies > 0].min())
        if interval is None:
            return cls(1j * moved, discrete=False)
        return cls(np.exp(1j * (moved * interval).clip(None, np.pi - _OFF_THE_REAL_AXIS)), discrete=True)

    def mirrored(self, poles: np.ndarray) -> np.ndarray:
        """With each unstable pole reflected in the border of stability."""
        if self.discrete:
            return poles / np.maximum(np.abs(poles) ** 2 * (1 + 1e-9), 1)
        return -np.abs(poles.real).clip(1e-9 * np.abs(poles)) + 1j * poles.imag

    def is_stable(self, poles: np.ndarray) -> bool:
        return bool((np.abs(poles) < 1).all() if self.discrete else (poles.real < 0).all())

    def _frequencies_of(self, points: np.ndarray) -> np.ndarray:
        """In radians: per sample if the axis is discrete, and else per unit of time."""
        return np.angle(points) if self.discrete else points.imag

    def damped_above(self, poles: np.ndarray, share: float) -> np.ndarray:
        """Each pole above the highest frequency decays at a rate of at least this share of its distance from there."""
        highest = self._frequencies_of(self.x).max()
        frequencies = np.abs(self._frequencies_of(poles))
        least_decay = share * (frequencies - highest)
        if self.discrete:
            damped = poles / (np.abs(poles) * np.exp(least_decay)).clip(1)
        else:
            damped = np.minimum(poles.real, -least_decay) + 1j * poles.imag
        return np.where(least_decay > 0, damped, poles)

    def spread_poles(self, count: int) -> np.ndarray:
        """Lightly damped pairs at quantiles of the frequencies, and one real pole if their number is odd."""
        frequencies = self._frequencies_of(self.x)
        frequencies = frequencies[frequencies > 0]
        pairs = np.quantile(frequencies, (np.arange(count // 2) + 0.5) / max(count // 2, 1)) * (1j - _FIRST_DAMPING)
        poles = np.concatenate([pairs, pairs.conj(), [-np.median(frequencies)] * (count % 2)])
        return np.exp(poles) if self.discrete else poles


def modal_form(poles: np.ndarray) -> tuple[Float[np.ndarray, "n n"], Float[np.ndarray, " n"]]:
    """Real `A` and `b` for which `(x I − A)⁻¹ b` spans the partial fractions. Each pair has a block of two states."""
    upper = poles[poles.imag >= 0]
    blocks = [np.array([[p.real, p.imag], [-p.imag, p.real]] if p.imag else [[p.real]]) for p in upper]
    return block_diagonal(blocks), np.concatenate([[2.0, 0.0] if p.imag else [1.0] for p in upper])


def fractions(poles: np.ndarray, x: np.ndarray) -> Complex[np.ndarray, "F n"]:
    """`(x I − A)⁻¹ b` of the `modal_form`."""
    columns = []
    for pole in poles[poles.imag >= 0]:
        own, twin = 1 / (x - pole), 1 / (x - pole.conjugate())
        columns += [own + twin, 1j * (own - twin)] if pole.imag else [own]
    return np.column_stack(columns)


def common_poles(
    axis: Axis,
    value: Complex[np.ndarray, "F c"],
    weights: Float[np.ndarray, "F c"],
    count: int,
    direct: bool,
    stable: bool,
) -> Complex[np.ndarray, " count"]:
    """The poles that suit all channels at once. `direct` says whether each has a constant term too."""
    used = slice(None, None, stride_for(len(value), _MOST_FREQUENCIES))
    x = axis.x[used]
    poles = axis.spread_poles(count)
    for _ in range(_ITERATIONS):
        basis = fractions(poles, x)
        own = np.column_stack([basis, *[np.ones(len(x))] * direct])
        rows = []
        for channel, weight in zip(value[used].T, weights[used].T, strict=True):
            equations = np.column_stack([own, -channel[:, None] * basis, channel]) * weight[:, None]
            rows.append(qr_factor(as_real(equations))[own.shape[1] :, own.shape[1] :])
        reduced = np.vstack(rows)
        A, b = modal_form(poles)
        poles = np.linalg.eigvals(A - np.outer(b, solve_scaled(reduced[:, :-1], reduced[:, -1]))).astype(complex)
        poles = axis.mirrored(poles) if stable else poles
    return poles
