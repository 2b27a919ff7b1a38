"""The curvature of an objective, by central differences of its exact gradient, so that nothing more is compiled.

The steps are made conjugate and scaled by the curvature that the last pass found. Each direction is then measured
at its own scale, and an ill-conditioned minimum keeps its digits. The same differences show how far a curvature
can be trusted: along a ridge it is all due to the ridge's bend, or to the distance from its crest.

A limit, a table or a gate puts corners and jumps into an objective, and a search tends to end on one. Differences
across it say nothing, so the curvature is then measured beside it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jkf.core.tolerances import ROUNDING, Tolerance
from jkf.fitting.loop import Point
from jkf.runtime.control import namespace, repeat, select, stacked

_FIRST_STEP = Tolerance(0.31)  # balances the rounding of a central difference against its truncation
_AIM = Tolerance(0.49)  # the curvature over one step, in units of log-likelihood: 0.0003 standard errors in float64
ACCURATE = Tolerance(0.28)  # the relative error of a curvature that needs no further pass
_FAINT = Tolerance(0.9)  # a curvature over one step that the rounding of a long record's gradient could fake
_RESOLVED = Tolerance(0.8)  # of a coordinate's square: what a step must change of it to keep some digits
_LONGEST_LOG_STEP = 0.012  # over which the bend of an exponential costs a standard error less than 1e-4
LEVELLING = 0.3  # towards a bound, the slope is half the curvature or more; at a minimum it is next to none
_TRUSTED = 3  # times its doubt
_LOPSIDED = 0.1  # the difference between the two sides of a step, beside their mean, which shows a corner
_ASIDE = Tolerance(-0.14)  # steps from a corner: 100, or 0.03 standard errors, in float64
_FARTHEST_ASIDE = 0.03  # of a coordinate, if the objective barely sees it
_SCALINGS, _GIVE_UP, _PASSES, _SIDES = 3, 4, 6, 3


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

    @property
    def curved(self) -> Bool[Array, " k"]:
        """The axes along which the data fix the point."""
        return ~self.levelling & (self.energies > _TRUSTED * self.doubts)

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
        return cls(np.diag(ones), 0 * ones, ones, 0 * ones, ones, no, ones[0], no[0], no[0], np.inf * ones[0])  # type: ignore[arg-type]


def differences(traced: bool, function: Callable[[Array], Array], x: Array, axes: Array) -> tuple[Array, Array]:
    """A function one step forward and one step back along each column of `axes`, as rows."""
    values = stacked(traced, function, x + namespace(x, axes).concatenate([axes.T, -axes.T]))
    return values[: axes.shape[1]], values[axes.shape[1] :]


class _Pass(NamedTuple):
    curvature: Curvature
    axes: Float[Array, "k k"]  # of the next pass
    scalings: Any  # passes along the coordinates, which only look for the length of each step
    passes: Any
    done: Any
    sides: Any  # of a corner, that have been tried
    centre: Float[Array, " k"]


def measure(
    traced: bool, gradient: Callable[[Array], Array], point: Point, logarithmic: np.ndarray, unit: Array
) -> Curvature:
    """`unit` is the change in the objective that counts like one of log-likelihood."""
    xp, x = namespace(point) if not traced else jax.numpy, point.x
    sizes = xp.where(logarithmic, 1, xp.maximum(xp.abs(x), 1))
    first_axes = xp.diag(_FIRST_STEP() * sizes)

    def aside(axes: Array, sides: Any) -> Array:
        anywhere = xp.sin(sides * np.arange(2, len(x) + 2) ** 2).astype(x.dtype)  # no direction that a model favours
        return x + anywhere * xp.minimum(_ASIDE() * xp.diag(axes), _FARTHEST_ASIDE * sizes)

    def another(last: _Pass) -> _Pass:
        axes, scaling = last.axes, last.passes == 0
        centre = xp.where(scaling, aside(axes, last.sides), last.centre)
        rows = stacked(traced, gradient, centre + xp.concatenate([axes.T, -axes.T, 0 * x[None]]))
        ahead, behind, grad = rows[: len(x)], rows[len(x) : -1], rows[-1]
        finite = xp.isfinite(ahead + behind).all(1)
        first, second = (
            xp.where(finite[:, None], rows, 0) @ axes for rows in ((ahead - behind) / 2, ahead + behind - 2 * grad)
        )

        own = xp.where(scaling, xp.diag(first) / xp.where(scaling, xp.diag(axes), 1) ** 2, last.curvature.own)
        levelling = logarithmic & (xp.abs(grad) > LEVELLING * xp.abs(own))
        # A cost that reaches zero has no unit, and the steps must stay above the rounding of the point itself.
        scale = xp.maximum(unit, _RESOLVED() * (xp.abs(own) * xp.where(logarithmic, 1, x**2)).max())
        scale = xp.where(scale > 0, scale, 1)
        start = Curvature(axes, grad @ axes, xp.diag(first), 0 * own, own, levelling, scale, finite.all())

        stretch = _stretch(start, xp.abs(start.energies), 0 * own, finite, logarithmic)
        scaled, moved = finite & (stretch < 100) & (stretch > 0.03), last.sides > 0
        rescale = scaling & (last.scalings + 1 < _SCALINGS) & (~scaled.all() | (moved & (last.scalings == 0)))
        lopsided = _lopsided(start, xp.diag(second), scaled)
        found, errors, bends = _conjugated(traced, start, first, second)
        found = found._replace(corner=xp.where(scaling, moved & ~lopsided & finite.all(), last.curvature.corner))
        size = xp.maximum(xp.abs(found.energies), found.doubts / 2)
        onward = _stretch(found, size, bends, finite, logarithmic)
        sound = (errors < ACCURATE() * size) & (onward < 100) & (xp.abs(start.energies) < 1e3 * size)
        flat = xp.abs(found.energies) <= _TRUSTED * found.doubts
        settled = finite & (levelling | xp.where(flat, last.passes + 1 >= _GIVE_UP, sound))
        now, passes = last._replace(curvature=found, centre=centre), last.passes + 1
        later = now._replace(axes=found.axes * onward, passes=passes, done=settled.all() | (passes >= _PASSES))
        elsewhere = now._replace(axes=first_axes, scalings=0, sides=last.sides + 1)
        later = select(scaling & lopsided & (last.sides < _SIDES), elsewhere, later)
        return select(rescale, now._replace(axes=axes * stretch, scalings=last.scalings + 1), later)

    start = _Pass(Curvature.blank(x), first_axes, 0, 0, ~xp.isfinite(point.value), 0, x)
    end = repeat(traced, lambda last: xp.logical_not(last.done), another, start)
    return end.curvature._replace(slopes=xp.where(end.sides > 0, point.grad @ end.curvature.axes, end.curvature.slopes))


def _lopsided(at: Curvature, second: Float[Array, " k"], scaled: Bool[Array, " k"]) -> Bool[Array, ""]:
    """Whether a step of the right length, along which the objective is not flat, meets a corner."""
    sizes = abs(at.energies)
    return (scaled & (sizes > 1e-4 * _AIM() * at.unit) & (abs(second) > _LOPSIDED * sizes)).any()


def _stretch(at: Curvature, energies: Array, bends: Array, finite: Array, logarithmic: np.ndarray) -> Array:
    """By how much each step should grow: to the aim, but not so far that it bends or leaves the parabola."""
    xp, tiny = namespace(at, energies), np.finfo(at.axes.dtype).tiny
    aim = _AIM() * at.unit
    squared = aim / xp.maximum(energies, 1e-8 * aim)
    least = xp.minimum(100 * _FAINT() * at.unit / xp.maximum(energies, tiny), squared)
    squared = xp.clip(ACCURATE() / 10 * energies / xp.maximum(bends, tiny) + (energies == 0) * squared, least, squared)
    squared = xp.minimum(squared, aim / xp.maximum(ROUNDING() * xp.abs(at.own) @ at.axes**2, tiny))
    longest = _LONGEST_LOG_STEP / xp.maximum(xp.abs(at.axes * logarithmic[:, None]).max(0), tiny)
    return xp.where(finite, xp.minimum(xp.sqrt(squared), longest), 1e-2)


def _conjugated(traced: bool, start: Curvature, first: Array, second: Array) -> tuple[Curvature, Array, Array]:
    """Eliminate along each axis whose curvature exceeds its doubt. Also returns the errors, and of those the bends.

    Row `j` of `first` and `second` holds the differences of the gradient over step `j`, along every step.
    """
    xp, index = jax.numpy if traced else np, np.arange(len(first))
    apart = (start.levelling[:, None] | start.levelling) & (index[:, None] != index)
    noise = xp.where(apart, 0, xp.abs(first - first.T)).max(1)
    floor = _FAINT() * start.unit + ROUNDING() / 4 * xp.abs(start.own) @ start.axes**2 + _AIM() * xp.abs(start.energies)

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
