"""From an initial guess to a minimum that has passed the convergence test.

L-BFGS cannot tell a minimum from a bad scaling or a plateau. So the search goes in rounds:

1. Run L-BFGS, in coordinates in which the last round's Hessian is the identity.
2. Measure the Hessian where it stopped, and apply the convergence test.
3. At a minimum, take a last Newton step.
4. Go on if the test proposes a new initial guess, if the round improved the objective and left more to improve, or if
   the Newton step has changed the Hessian.

Levenberg-Marquardt or an optax optimiser may go first. The rounds then confirm its result.
When not under `jit`, `vmap` or `grad`, all loops run in Python and NumPy, around the compiled objective.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from jkf.core.algebra import all_finite
from jkf.core.tolerances import Tolerance
from jkf.optimize.convergence import LONGEST_LOG_STEP, NEGLIGIBLE, Convergence, check_convergence, close_enough
from jkf.optimize.hessian import ACCURATE, Hessian, Neighbourhood, measure_hessian
from jkf.optimize.lbfgs import lbfgs
from jkf.optimize.levenberg_marquardt import Descent, Quadratic, descend
from jkf.optimize.loop import Point, Stop, first_stop, guard_optimizer, run_optimizer
from jkf.optimize.problem import Problem
from jkf.runtime.jit.programs import Program, call
from jkf.runtime.jit.tracing import namespace, repeat, select, unfused

GAUSS_NEWTON = "gauss-newton"
_MAX_ROUNDS = 20
# A step of s in a logarithm changes a standard error by a share of about 3 s. After a last Newton step that is longer
# than this, the Hessian is measured again.
_AT_REST = Tolerance(0.33)
_OFF_THE_PLATEAU = 30.0  # about one over the root of the curvature where a walk from a bound ends


class Settings(NamedTuple):
    logarithmic: np.ndarray  # a mask of the coordinates that reach a bound at infinity, as a logarithm does
    measured: np.ndarray  # the indexes of those whose Hessian is measured: all, unless they are too many
    optimizer: Any  # None for L-BFGS, GAUSS_NEWTON for Levenberg-Marquardt, or an optax transformation
    max_steps: int
    bar: Any  # a progress bar, or None
    by_information: bool = False  # whether the Gauss-Newton matrix stands for the Hessian, so that no rounds follow
    min_improvement: float = 0.0  # for Levenberg-Marquardt, in units of log-likelihood


class Solution(NamedTuple):
    theta: Float[Array, " size"]
    value: Float[Array, ""]
    stop: Int[Array, ""]
    steps: Any
    hessian: Hessian  # in the k measured coordinates
    on_bound: Bool[Array, " k"]
    scatter: tuple[Float[Array, "k k"], ...] = ()  # covariances of a squared cost's gradient, along the Hessian's axes


class _Round(NamedTuple):
    """The best solution so far, and the plan for the next round."""

    best: Solution
    guess: Float[Array, " size"]
    axes: Float[Array, "k k"]  # the coordinates for L-BFGS
    number: Any
    left_a_bound: Any  # A doubtful bound gets one restart.
    going: Any


class Solver:
    """Minimises one objective. If `traced`, its loops are JAX's own."""

    def __init__(self, objective: Problem, settings: Settings, traced: bool):
        self.objective = objective
        self.settings = settings
        self.traced = traced
        self.xp: Any = jnp if traced else np
        self.all_measured = len(settings.measured) == len(settings.logarithmic)

    def unit(self, value: Array) -> Array:
        return self.objective.unit(value)

    def negligible(self, value: Array) -> Array:
        return NEGLIGIBLE() * self.unit(value)

    def evaluate(self, theta: Array) -> Point:
        value, grad, _ = self.objective.evaluate(theta, not self.traced)
        # One kernel for a whole search would gain nothing, and can take minutes to compile.
        return Point(theta, unfused(self.xp.asarray(value)), self.xp.asarray(grad))

    def solve(self, guess: Float[Array, " size"]) -> Solution:
        if self.settings.optimizer is None:
            return self._run_rounds(guess, self.settings.max_steps, self.settings.bar)
        if self.settings.optimizer is GAUSS_NEWTON:
            return self._run_levenberg_marquardt(guess)
        return self._run_optax(guess)

    def _run_levenberg_marquardt(self, guess: Array) -> Solution:
        xp, objective, settings = self.xp, self.objective, self.settings
        order = xp.asarray(objective.arrowhead_order())
        logarithmic = xp.asarray(settings.logarithmic)

        def move(theta: Array, step: Array, _: Array) -> tuple[Array, Quadratic]:
            theta = (theta + step[xp.argsort(order)]).astype(theta.dtype)
            return theta, jax.tree.map(xp.asarray, objective.quadratic(theta, not self.traced))

        def tolerance(value: Array) -> Array:
            """A search that may stop at small gains has converged if what is left is small by the usual test too."""
            unit = self.unit(value)
            usual = close_enough(unit) / (1000 if settings.by_information else 10)
            return xp.maximum(usual, xp.minimum(settings.min_improvement * unit, close_enough(unit)))

        found = descend(
            move,
            Descent(guess, objective.blank_quadratic(guess), first_stop(), 0),
            logarithmic[order],
            tolerance=tolerance,
            max_steps=settings.max_steps,
            traced=self.traced,
            bar=settings.bar,
            min_improvement=lambda value: settings.min_improvement * self.unit(value),
        )
        if settings.by_information:
            return solution_from_descent(found, order, logarithmic, self.unit(found.at.value))
        return self._run_rounds(found.point, settings.max_steps, settings.bar, steps_taken=found.steps)

    def _run_optax(self, guess: Array) -> Solution:
        """The user's optimiser has converged if the rounds, going on from its best point, find next to nothing more."""
        settings = self.settings
        optimizer: Any = guard_optimizer(settings.optimizer, self.objective, self.negligible)
        if not self.traced:
            optimizer = _compile_optimizer(optimizer, guess)
        point, stop, steps = run_optimizer(
            lambda x: self.evaluate(x)[1:], guess, optimizer, settings.max_steps, self.traced, settings.bar
        )
        target = point.value - close_enough(self.unit(point.value))
        refined = self._run_rounds(point.x, 200 + 20 * len(guess), bar=None, target=target)
        confirmed = (refined.stop == int(Stop.CONVERGED)) & (refined.value >= target)
        unrefined = refined._replace(theta=point.x, value=point.value, stop=stop)
        return select(confirmed, refined, unrefined)._replace(steps=steps)

    def _run_rounds(
        self, guess: Array, max_steps: int, bar: Any, target: Any = -np.inf, steps_taken: Any = None
    ) -> Solution:
        """A value below `target` ends the rounds. After `steps_taken` by another search, the first one only tests."""
        xp = self.xp

        def take_round(last: _Round) -> _Round:
            budget = max_steps - last.best.steps
            if self.all_measured:
                budget = xp.minimum(budget, 60 + 10 * len(guess))
            only_test = steps_taken is not None and last.number == 0
            point, stop, steps = self._run_lbfgs(last, xp.where(only_test, 1, budget), target, bar)
            steps = last.best.steps + xp.where(only_test, 0, steps)
            return self._end_round(last, point, stop, steps, max_steps, target)

        blank = Hessian.blank(guess[self.settings.measured])
        steps = xp.asarray(0 if steps_taken is None else steps_taken, np.int32)
        nothing = Solution(guess, guess.dtype.type(np.inf), first_stop(), steps, blank, blank.levelling)
        first = _Round(nothing, guess, blank.axes, number=0, left_a_bound=False, going=True)
        return repeat(self.traced, lambda last: last.going, take_round, first).best

    def _run_lbfgs(self, plan: _Round, max_steps: Any, target: Any, bar: Any) -> tuple[Point, Any, Any]:
        """Search over `z`, with `θ = guess + axes z`. Unless all coordinates were measured, the axes are not used."""

        def to_step(z: Array) -> Array:
            return plan.axes @ z if self.all_measured else z

        def relative_length(z: Array) -> Array:
            return self.xp.abs(self.settings.logarithmic * to_step(z)).max() / LONGEST_LOG_STEP

        whitened = self.all_measured & (plan.number > 0)
        point, stop, steps = run_optimizer(
            lambda z: self.evaluate(plan.guess + to_step(z))[1:],
            0 * plan.guess,
            lbfgs(self.negligible, relative_length, whitened, lbfgs_memory_size(plan.guess), self.traced),
            max_steps,
            self.traced,
            bar,
            target,
            pull_back=lambda grad: grad @ plan.axes if self.all_measured else grad,
        )
        return point._replace(x=plan.guess + to_step(point.x)), stop, steps

    def _end_round(self, last: _Round, point: Point, stop: Any, steps: Any, max_steps: int, target: Any) -> _Round:
        """Test the point at which L-BFGS stopped, polish it, and plan the next round."""
        xp, best = self.xp, last.best
        unit = self.unit(point.value)
        margin = 100 * NEGLIGIBLE() * unit
        hessian, test = self._test_point(point, unit, target)
        improved = point.value < best.value - xp.where(hessian.corner, close_enough(unit), margin / 10)
        stationary = hessian.decrement() < margin if self.all_measured else ~improved

        ended = (stop == int(Stop.CONVERGED)) | (stop == int(Stop.STALLED))
        # Where most of the Hessian is unknown, a whole round has to find nothing more.
        converged = test.converged & (self.all_measured | (ended & (point.value > best.value - close_enough(unit))))
        cut_short = (stop == int(Stop.STEP_LIMIT)) & (steps < max_steps)  # by the round's budget alone
        stop = first_stop((converged, Stop.CONVERGED), (ended | cut_short, Stop.STALLED), (True, stop))
        found = Solution(point.x, point.value, stop, steps, hessian, test.on_bound)
        found, hessian_changed = self._polish(found, best, converged & stationary & self.all_measured & ~hessian.corner)
        kept = (last.number == 0) | (point.value <= best.value + margin)

        leave_bound = test.doubtful_bound & xp.logical_not(last.left_a_bound)
        restart = test.found_lower | leave_bound
        wanted = restart | hessian_changed | (improved & ~stationary)
        going = kept & wanted & (steps < max_steps) & (cut_short | (last.number + 1 < _MAX_ROUNDS))
        return _Round(
            best=select(kept, found, best._replace(steps=steps)),
            guess=xp.where(restart, self._with_measured(point.x, test.restart), found.theta),
            axes=self._next_axes(hessian, restart),
            number=last.number + 1,
            left_a_bound=last.left_a_bound | leave_bound,
            going=going & (point.value >= target),
        )

    def _test_point(self, point: Point, unit: Array, target: Any) -> tuple[Hessian, Convergence]:
        """The Hessian and the convergence test in the measured coordinates. Below `target`, a NaN skips both."""
        measured = self.settings.measured

        def evaluate(x: Array) -> Point:
            there = self.evaluate(self._with_measured(point.x, x))
            return Point(x, there.value, there.grad[measured] + 0 * there.value)  # NaN if the value is

        value = self.xp.where(point.value < target, np.nan, point.value)
        part = Point(point.x[measured], value, point.grad[measured])
        near = Neighbourhood(evaluate, part, self.settings.logarithmic[measured], unit, self.traced)
        hessian = measure_hessian(near)
        return hessian, check_convergence(near, hessian)

    def _polish(self, found: Solution, previous: Solution, wanted: Array) -> tuple[Solution, Array]:
        """The solution after a last Newton step, if that is `wanted`, and whether the step changed the Hessian."""
        xp, hessian, measured = self.xp, found.hessian, self.settings.measured
        along_axes = hessian.gradient * hessian.inverses()
        step = xp.where(wanted, hessian.axes @ along_axes, 0)
        value = found.value - xp.where(wanted, hessian.gradient @ along_axes / 2, 0)
        theta = self._with_measured(found.theta, found.theta[measured] - step)
        changed = xp.abs(step * self.settings.logarithmic[measured]).max() > _AT_REST()
        # In a curved valley even a short step changes the Hessian, by `drift`. Go on while each round halves that.
        # If it does not, what is left is rounding error.
        drift = xp.where(wanted, hessian.drift, np.inf)
        changed |= (drift > ACCURATE()) & (drift < previous.hessian.drift / 2)
        return found._replace(theta=theta, value=value, hessian=hessian._replace(drift=drift)), changed

    def _next_axes(self, hessian: Hessian, restart: Array) -> Float[Array, "k k"]:
        """Axes that whiten the Hessian. A coordinate that restarts away from its bound gets a fixed scale instead."""
        xp = self.xp
        identity = np.eye(len(hessian.axes), dtype=hessian.axes.dtype)
        off_plateau = _OFF_THE_PLATEAU * identity / xp.sqrt(hessian.unit)
        axes = xp.where(restart & hessian.levelling, off_plateau, hessian.whitening())
        return xp.where(hessian.finite & all_finite(axes), axes, identity)

    def _with_measured(self, theta: Array, values: Array) -> Array:
        """`theta` with these values in the measured coordinates."""
        if self.all_measured:
            return values.astype(theta.dtype)
        chosen = np.arange(len(theta))[:, None] == self.settings.measured
        return self.xp.where(chosen.any(1), values[chosen.argmax(1)], theta).astype(theta.dtype)


def lbfgs_memory_size(theta: Float[Array, " size"]) -> int:
    """How many steps L-BFGS remembers."""
    return int(np.clip(3 * len(theta), 10, 40))


def solution_from_descent(found: Descent, order: Any, logarithmic: Any, unit: Any) -> Solution:
    """The end of a descent, with its Gauss-Newton matrix as the Hessian. That has its coordinates in this `order`."""
    xp = namespace(found, order, unit)
    hessian = found.at.as_hessian(logarithmic[order], unit)
    back = xp.argsort(order)
    axes = hessian.axes[:, back]
    scatter = tuple(axes.T @ part.dense() @ axes for part in found.at.scatter)
    hessian = hessian._replace(
        axes=axes[back],
        gradient=hessian.gradient[back],
        curvatures=hessian.curvatures[back],
        errors=hessian.errors[back],
        diagonal=hessian.diagonal[back],
        levelling=hessian.levelling[back],
    )
    steps = xp.asarray(found.steps, np.int32)
    return Solution(found.point, found.at.value, found.stop, steps, hessian, hessian.levelling, scatter)


def _compile_optimizer(optimizer: optax.GradientTransformationExtraArgs, x: Array) -> Any:
    """The compiled code is looked up by what it computes, so that a new `optax.adam` reuses it."""
    state = call(Program(optimizer.init, x), x)
    update = Program(lambda grad, state, x, value: optimizer.update(grad, state, x, value=value), x, state, x, x[0])
    return optax.GradientTransformation(lambda _: state, lambda *given, value: call(update, *given, value))  # type: ignore[arg-type]
