"""The curvature of an objective along conjugate steps, and how far it can be trusted.

Each direction has its own scale, so an ill-conditioned minimum keeps its digits. The differences that give a curvature
also give its doubt: along a ridge it is all due to the ridge's bend, or to the distance from its crest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jkf.core.tolerances import ROUNDING, Tolerance
from jkf.runtime.control import namespace, repeat, stacked

AIM = Tolerance(0.49)  # the curvature over one step, in units of log-likelihood: 0.0003 standard errors in float64
ACCURATE = Tolerance(0.28)  # the relative error of a curvature that needs no further pass
FAINT = Tolerance(0.9)  # a curvature over one step that the rounding of a long record's gradient could fake
LEVELLING = 0.3  # towards a bound, the slope is half the curvature or more; at a minimum it is next to none
_TRUSTED = 3  # times its doubt


class Curvature(NamedTuple):
    """Conjugate steps from a point, and the slope and curvature of the objective over each."""

    axes: Float[Array, "k k"]
    slopes: Float[Array, " k"]
    energies: Float[Array, " k"]
    doubts: Float[Array, " k"]
    own: Float[Array, " k"]  # the Hessian's diagonal
    levelling: Bool[Array, " k"]  # coordinates in which the objective levels off towards a bound; they stand apart
    unit: Float[Array, ""]
    finite: Bool[Array, ""]
    corner: Any = np.False_  # whether the objective is smooth only beside the point, where these were measured
    drift: Any = np.inf  # the largest share by which a Newton step would change an energy
    roughness: Any = 0.0  # of an uneven objective: the largest relative error of an energy; one if it has no digit

    @property
    def curved(self) -> Bool[Array, " k"]:
        """The axes along which the data fix the point."""
        return ~self.levelling & (self.energies > _TRUSTED * self.doubts)

    @property
    def flat(self) -> Bool[Array, " k"]:
        """The axes whose curvature, of either sign, cannot be told from its error."""
        return abs(self.energies) <= _TRUSTED * self.doubts

    @property
    def dead(self) -> Bool[Array, " k"]:
        """The axes along which the objective does not change at all, as beyond a limit that the data never reach."""
        return (self.energies == 0) & (self.slopes == 0)

    def whitening(self) -> Float[Array, "k k"]:
        """Coordinates in which the Hessian is the identity, up to signs."""
        xp = namespace(self)
        return self.axes / xp.sqrt(xp.maximum(xp.abs(self.energies), self.doubts))

    def decrement(self) -> Float[Array, ""]:
        """The decrease that a Newton step promises."""
        xp = namespace(self)
        return (self.slopes**2 / xp.maximum(xp.abs(self.energies), self.doubts)).sum() / 2

    def inverses(self) -> Float[Array, " k"]:
        """Of the energies along the curved axes, and zero along the others."""
        return self.curved / namespace(self).where(self.curved, self.energies, 1)

    @classmethod
    def blank(cls, like: Float[Array, " k"]) -> "Curvature":
        ones, no = np.ones(len(like), like.dtype), np.zeros(len(like), bool)
        scalars: Any = (ones[0], no[0], no[0], np.inf * ones[0], 0 * ones[0])
        return cls(np.diag(ones), 0 * ones, ones, 0 * ones, ones, no, *scalars)  # type: ignore[arg-type]


def differences(traced: bool, function: Callable[[Array], Array], x: Array, axes: Array) -> tuple[Array, Array]:
    """A function one step forward and one step back along each column of `axes`, as rows."""
    values = stacked(traced, function, x + namespace(x, axes).concatenate([axes.T, -axes.T]))
    return values[: axes.shape[1]], values[axes.shape[1] :]


def conjugated(traced: bool, start: Curvature, first: Array, second: Array) -> tuple[Curvature, Array, Array]:
    """Eliminate along each axis whose curvature exceeds its doubt. Also returns the errors, and of those the bends.

    Row `j` of `first` and `second` holds the differences of the gradient over step `j`, along every step.
    """
    xp, index = jax.numpy if traced else np, np.arange(len(first))
    apart = (start.levelling[:, None] | start.levelling) & (index[:, None] != index)
    noise = xp.where(apart, 0, xp.abs(first - first.T)).max(1)
    floor = FAINT() * start.unit + ROUNDING() / 4 * xp.abs(start.own) @ start.axes**2 + AIM() * xp.abs(start.energies)

    def eliminate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        j, H, mixing, inverses, doubts, bends, most = carry
        third = second[j] @ mixing
        bend, drift = third**2 @ inverses / 2, xp.abs((third * (start.slopes @ mixing)) @ inverses)
        doubt = bend + drift + noise[j] + xp.abs(second[j, j]) + floor[j]
        trusted, here = (xp.abs(H[j, j]) > _TRUSTED * doubt) & ~start.levelling[j], index == j
        inverse = trusted / xp.where(trusted, H[j, j], 1)
        shares = xp.where(here, 0, H[j] * inverse)
        H = xp.where(trusted & (here[:, None] != here), 0, H - xp.outer(shares, xp.where(here, 0, H[j])))
        rows = (xp.where(here, *pair) for pair in ((xp.abs(inverse), inverses), (doubt, doubts), (bend, bends)))
        return j + 1, H, mixing - xp.outer(mixing[:, j], shares), *rows, xp.maximum(most, drift * xp.abs(inverse))

    zeros, H = 0 * start.own, xp.where(apart, 0, first + first.T) / 2
    carry = (0, H, xp.eye(len(H), dtype=H.dtype), zeros, zeros, zeros, zeros[0])
    _, H, mixing, inverses, doubts, bends, drift = repeat(traced, lambda now: now[0] < len(index), eliminate, carry)

    # Two axes without curvature of their own may have one in common, as x y has at zero. Their difference shows it.
    flat = (inverses == 0) & ~start.levelling
    coupling = xp.where(flat[:, None] & flat & (index[:, None] < index), H / xp.sqrt(xp.outer(doubts, doubts)), 0)
    pair = xp.where((xp.abs(coupling) == xp.abs(coupling).max()) & (xp.abs(coupling) > 10), xp.sign(coupling), 0)
    turn = xp.eye(len(H), dtype=H.dtype) - pair * xp.sqrt(doubts / doubts[:, None])
    mixing, energies = mixing @ turn, xp.diag(turn.T @ H @ turn)
    doubts = xp.where(start.levelling, ACCURATE() * xp.abs(energies) + xp.finfo(H.dtype).tiny, doubts)
    found = start._replace(axes=start.axes @ mixing, slopes=start.slopes @ mixing, energies=energies, doubts=doubts)
    return found._replace(drift=drift), bends + noise, bends
