"""Measuring a curvature by central differences of the exact gradient, so that nothing more is compiled.

The first passes go along the coordinates and look for the length of each step. The later ones take the conjugate
steps that the last pass found. Three things can spoil a difference:

- A step leaps over what it should measure, such as a narrow valley far from zero. It is taken back.
- A limit, a table or a gate puts a corner under it. The curvature is then measured beside that.
- Rounding makes the objective rough. All is then measured again, with longer steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jkf.core.tolerances import ROUNDING, Tolerance
from jkf.fitting.curvature import ACCURATE, AIM, FAINT, LEVELLING, Curvature, conjugated
from jkf.fitting.loop import Point
from jkf.runtime.control import namespace, repeat, select, stacked

_FIRST_STEP = Tolerance(0.31)  # balances the rounding of a central difference against its truncation
_RESOLVED = Tolerance(0.8)  # of a coordinate's square: what a step must change of it to keep some digits
_LONGEST_LOG_STEP = 0.012  # over which the bend of an exponential costs a standard error less than 1e-4
_LOPSIDED = 0.1  # of a curvature: a departure from the parabola that shows a corner or a leap
_ASIDE = Tolerance(-0.14)  # steps from a corner, and in a coarse step: 100, or 0.03 standard errors, in float64
_FARTHEST_ASIDE = 0.03  # of a coordinate, if the objective barely sees it
_PLAIN = 0.1  # of log-likelihood: a change of the value that no rounding explains
_BACK = 0.01  # the most that is kept of a step that went too far
_TOO_SHORT = 100  # the stretch that a step lacks when rounding may have taken the digits of its difference
_TOO_LONG = 0.03  # the stretch that a step needs when it may have left the parabola
_NEARLY_FLAT = 1e-4  # of the aim: a curvature too faint for its two sides to show a corner
_CRAMPED = 100  # times less than the aim: the curvature over a step that a jump has kept short
_CANCELLING = 1e3  # times its remainder: a curvature that loses too many digits when it is made conjugate
_LEAST_ENERGY = 1e-8  # of the aim, so that a step along a flat grows by a bounded factor in one pass
_AUDIBLE = 100  # times a faint curvature: what a step must keep, however much it bends
_SCALINGS = 3  # passes along the coordinates; twice as many while a step leaps
_GIVE_UP = 4  # conjugate passes, after which an axis without curvature counts as flat
_PASSES = 6  # conjugate passes in all
_SIDES = 3  # points that are tried beside a corner


class _Differences(NamedTuple):
    """Row `j` of `first` and `second` holds those of the gradient over step `j`, along every step."""

    grad: Float[Array, " k"]
    first: Float[Array, "k k"]
    second: Float[Array, "k k"]
    rises: Float[Array, " k"]  # the second differences of the value
    finite: Bool[Array, " k"]

    @classmethod
    def around(cls, traced: bool, evaluate: Callable[[Array], Point], x: Array, axes: Array) -> "_Differences":
        xp, k = jnp if traced else np, len(x)
        _, values, rows = stacked(traced, evaluate, x + xp.concatenate([axes.T, -axes.T, 0 * x[None]]))
        ahead, behind, grad = rows[:k], rows[k:-1], rows[-1]
        finite = xp.isfinite(ahead + behind).all(1)
        first, second = (
            xp.where(finite[:, None], rows, 0) @ axes for rows in ((ahead - behind) / 2, ahead + behind - 2 * grad)
        )
        return cls(grad, first, second, xp.where(finite, values[:k] + values[k:-1] - 2 * values[-1], 0), finite)

    def lopsided(self) -> Bool[Array, " k"]:
        return abs(self.second.diagonal()) > _LOPSIDED * abs(self.first.diagonal())

    def overshoot(self, plain: Array) -> tuple[Float[Array, " k"], Bool[Array, " k"]]:
        """What the gradients miss of each rise above `plain`, and which steps have left the parabola."""
        steep, energies = abs(self.rises) > plain, self.first.diagonal()
        missed = steep * abs(self.rises - energies)
        return missed, (missed > _LOPSIDED * abs(energies)) | (steep & self.lopsided())

    def uneven(self, among: Bool[Array, " k"]) -> Bool[Array, ""]:
        """Whether they are less symmetric than those of a smooth objective over such short steps."""
        xp = namespace(self)
        roots = xp.where(among, xp.sqrt(abs(self.first.diagonal())), np.inf)
        shares = abs(self.first - self.first.T) / xp.outer(roots, roots)
        return (shares + xp.diag(self.second.diagonal() / roots**2) ** 2 > ACCURATE()).any()


class _Pass(NamedTuple):
    curvature: Curvature
    axes: Float[Array, "k k"]  # of the next pass
    room: Float[Array, " k"]  # the factor by which each step may still grow
    centre: Float[Array, " k"]
    done: Any
    scalings: Any = 0  # passes along the coordinates
    passes: Any = 0
    sides: Any = 0  # of a corner, that have been tried
    uneven: Any = False  # whether any pass has shown more than a smooth objective explains


def measure(
    traced: bool, evaluate: Callable[[Array], Point], point: Point, logarithmic: np.ndarray, unit: Array
) -> Curvature:
    """`unit` is the change in the objective that counts like one of log-likelihood."""

    def attempt(carry: tuple[Any, Curvature]) -> tuple[Any, Curvature]:
        number, best = carry
        end = _passes(traced, evaluate, point, logarithmic, unit, coarse=number > 0)
        found = end.curvature
        unknown, more = found.flat & ~found.dead, best.flat.sum() - found.flat.sum()
        better = (more > 0) | ((more == 0) & (found.roughness < best.roughness / 2))
        better &= ~(unknown & (end.room < np.inf)).any()  # Steps that leap at any length, as in chaos, show nothing.
        doubtful = (found.roughness > ACCURATE()) | (end.uneven & unknown.any())
        return number + 2 - doubtful, select((number == 0) | better, found, best)

    return repeat(traced, lambda carry: carry[0] < 2, attempt, (0, Curvature.blank(point.x)))[1]


def _passes(
    traced: bool, evaluate: Callable[[Array], Point], point: Point, logarithmic: np.ndarray, unit: Array, coarse: Any
) -> _Pass:
    xp: Any = jnp if traced else np
    x, longer = point.x, xp.where(coarse, _ASIDE(), 1).astype(point.x.dtype)
    sizes = xp.where(logarithmic, 1, xp.maximum(xp.abs(x), 1))
    first_axes, unlimited = xp.diag(_FIRST_STEP() * longer * sizes), xp.full_like(x, np.inf)

    def aside(axes: Array, sides: Any) -> Array:
        anywhere = xp.sin(sides * np.arange(2, len(x) + 2) ** 2).astype(x.dtype)  # no direction that a model favours
        return x + anywhere * xp.minimum(_ASIDE() * xp.diag(axes), _FARTHEST_ASIDE * sizes)

    def unmixed(seen: _Differences, axes: Array, own: Array) -> Curvature:
        levelling = logarithmic & (xp.abs(seen.grad) > LEVELLING * xp.abs(own))
        # A cost that reaches zero has no unit, and the steps must stay above the rounding of the point itself.
        resolved = _RESOLVED() * (xp.abs(own) * xp.where(logarithmic, 1, x**2)).max()
        scale = xp.maximum(unit, xp.where(coarse, 0, resolved))
        scale = xp.where(scale > 0, scale, 1)
        return Curvature(axes, seen.grad @ axes, xp.diag(seen.first), 0 * own, own, levelling, scale, seen.finite.all())

    def another(last: _Pass) -> _Pass:
        axes, scaling, moved = last.axes, last.passes == 0, last.sides > 0
        centre = xp.where(scaling, aside(axes, last.sides), last.centre)
        seen = _Differences.around(traced, evaluate, centre, axes)
        own = xp.where(scaling, xp.diag(seen.first) / xp.where(scaling, xp.diag(axes), 1) ** 2, last.curvature.own)
        start = unmixed(seen, axes, own)
        aim, energies = AIM() * start.unit * longer**2, xp.abs(start.energies)

        missed, leapt = seen.overshoot(_PLAIN * unit + FAINT() * (start.unit + 10 * xp.abs(point.value)))
        shorter = xp.minimum(xp.sqrt(aim / xp.where(leapt, xp.abs(seen.rises), aim)), _BACK)
        room, usable = xp.where(leapt, xp.sqrt(shorter), last.room), seen.finite & ~leapt

        def limited(stretch: Array) -> Array:
            return xp.where(usable, xp.minimum(stretch, room), shorter)

        stretch = limited(_stretch(start, aim, energies, 0 * own, logarithmic))
        scaled = usable & (stretch < _TOO_SHORT) & (stretch > _TOO_LONG)
        rescale = ~scaled.all() | (moved & (last.scalings == 0))
        rescale &= scaling & (last.scalings + 1 < _SCALINGS * (1 + leapt.any()))
        telling = scaled & (energies > _NEARLY_FLAT * aim)  # of the right length, and not along a flat
        # A jump beside the point hems a step in: it still leaps, or it is too short to measure anything.
        cramped = (room < np.inf) & (energies < AIM() * unit / _CRAMPED)
        hemmed = (leapt | cramped) & ~start.dead & (xp.diag(axes) < xp.diag(first_axes))
        cornered = (hemmed | (telling & seen.lopsided())).any()
        uneven = last.uneven | coarse | (scaling & seen.uneven(telling & ~start.levelling))
        uneven |= (scaled & (missed > ACCURATE() * energies)).any() | (~rescale & (leapt | (scaling & hemmed)).any())

        found, errors, bends = conjugated(traced, start, seen.first, seen.second)
        size = xp.maximum(xp.abs(found.energies), found.doubts / 2)
        shares = (errors + missed) / size + (xp.diag(seen.second) / size) ** 2
        shares = xp.where(found.flat, ~found.curved.any(), shares)
        found = found._replace(
            corner=xp.where(scaling, moved & ~cornered & start.finite, last.curvature.corner),
            roughness=xp.where(uneven & ~found.levelling & ~(found.dead & usable), shares, 0).max(),
        )
        onward = limited(_stretch(found, aim, size, xp.where(coarse, 0, bends), logarithmic))
        sound = (errors + missed < ACCURATE() * size) & (onward < _TOO_SHORT) & (energies < _CANCELLING * size)
        settled = usable & (found.levelling | xp.where(found.flat, last.passes + 1 >= _GIVE_UP, sound))

        now, passes = last._replace(curvature=found, centre=centre, uneven=uneven), last.passes + 1
        done = settled.all() | (passes >= _PASSES)
        later = now._replace(axes=found.axes * onward, room=room / onward, passes=passes, done=done)
        elsewhere = now._replace(axes=first_axes, room=unlimited, scalings=0, sides=last.sides + 1)
        again = now._replace(axes=axes * stretch, room=room / stretch, scalings=last.scalings + 1)
        beside = scaling & cornered & (last.sides < xp.where(coarse, 0, _SIDES))
        return select(rescale, again, select(beside, elsewhere, later))

    start = _Pass(Curvature.blank(x), first_axes, unlimited, x, ~xp.isfinite(point.value))
    end = repeat(traced, lambda last: xp.logical_not(last.done), another, start)
    slopes = xp.where(end.sides > 0, point.grad @ end.curvature.axes, end.curvature.slopes)
    return end._replace(curvature=end.curvature._replace(slopes=slopes))


def _stretch(at: Curvature, aim: Array, energies: Array, bends: Array, logarithmic: np.ndarray) -> Array:
    """By how much each step should grow: to the aim, but not so far that it bends or leaves the parabola."""
    xp, tiny = namespace(at, energies), np.finfo(at.axes.dtype).tiny
    squared = aim / xp.maximum(energies, _LEAST_ENERGY * aim)
    least = xp.minimum(_AUDIBLE * FAINT() * at.unit / xp.maximum(energies, tiny), squared)
    squared = xp.clip(ACCURATE() / 10 * energies / xp.maximum(bends, tiny) + (energies == 0) * squared, least, squared)
    squared = xp.minimum(squared, aim / xp.maximum(ROUNDING() * xp.abs(at.own) @ at.axes**2, tiny))
    longest = _LONGEST_LOG_STEP / xp.maximum(xp.abs(at.axes * logarithmic[:, None]).max(0), tiny)
    return xp.minimum(xp.sqrt(squared), longest)
