"""The sizes below which a number is taken for rounding error. Each follows JAX's precision, so call it to get it."""

from typing import NamedTuple

import numpy as np

from jkf.runtime.data.arrays import float_type


class Tolerance(NamedTuple):
    """A power of the error of a sum, which is 4e-15 in float64 and 2e-6 in float32."""

    power: float

    def __call__(self) -> float:
        return (16 * float(np.finfo(float_type()).eps)) ** self.power


def smallest_normal() -> float:
    """XLA takes a smaller number for zero. C does not, and its reciprocal may overflow."""
    return float(np.finfo(float_type()).tiny)


ROUNDING = Tolerance(1)
"""The relative error of the difference of two sums."""

CERTAIN = Tolerance(0.85)
"""A variance this small beside its terms is zero. There is room for the rounding of some thousand steps."""

CANCELLED = Tolerance(0.75)
"""The same for what a diffuse state contributes. Its errors pile up for longer, as no update corrects them."""

HALF_THE_DIGITS = Tolerance(0.5)
"""How far data may miss a certainty, since they were themselves rounded or computed."""

AFFORDABLE = Tolerance(0.3)
"""A subtraction may cancel down to this share of its terms, which leaves it two thirds of the digits."""
