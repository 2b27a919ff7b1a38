"""From one start to a checked minimum.

L-BFGS cannot tell a minimum from a bad scaling or a plateau. The Hessian, which the standard errors need anyway,
can. So the search goes in rounds: when L-BFGS stops, the Hessian either confirms the point or supplies better
coordinates for another round.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from jkf.core.algebra import all_finite, dot, rounding, select
from jkf.fitting.curvature import Curvature, curvature_at
from jkf.fitting.lbfgs import lbfgs
from jkf.fitting.loop import Stop, first_stop, guarded, minimise

_ROUNDS = 20
_LONGEST_LOG_STEP = 3.0  # a longer one could leap over the minimum onto the plateau near a bound
_CLOSE_ENOUGH = 1e-3  # of log-likelihood, which is 0.045 standard errors


class Solution(NamedTuple):
    theta: Float[Array, " size"]
    value: Float[Array, ""]
    stop: Int[Array, ""]
    steps: Int[Array, ""]
    curvature: Any  # None where the Hessian is not wanted


class Solver(NamedTuple):
    """`unit(value)` is the change in the objective that counts like one unit of log-likelihood."""

    objective: Callable[[Array], Array]
    unit: Callable[[Array], Array]
    logarithmic: np.ndarray
    optimizer: optax.GradientTransformation | None
    max_steps: int
    use_hessian: bool
    ticket: Any

    def tolerance(self, value: Array) -> Array:
        return rounding() ** 0.7 * self.unit(value)

    def solve(self, theta: Float[Array, " size"]) -> Solution:
        evaluate = jax.jit(jax.value_and_grad(self.objective))  # traced once, for the loop and for the Hessian
        if self.optimizer is None and self.use_hessian:
            return self._judged(self._rounds(evaluate, theta))
        if self.optimizer is None:
            method = self._lbfgs(lambda step: step, False)
        else:
            method = guarded(self.optimizer, self.objective, self.tolerance)
        point, stop, steps = minimise(evaluate, theta, method, self.max_steps, self.ticket)
        if not self.use_hessian:
            return Solution(point.x, point.value, stop, steps, None)
        return self._judged(
            Solution(point.x, point.value, stop, steps, curvature_at(evaluate, point.x, self.logarithmic))
        )

    def _lbfgs(self, displacement: Callable[[Array], Array], newton: Any) -> optax.GradientTransformationExtraArgs:
        def reach(step: Array) -> Array:
            return jnp.where(self.logarithmic, jnp.abs(displacement(step)), 0).max() / _LONGEST_LOG_STEP

        return lbfgs(self.tolerance, reach, newton, memory_size=int(np.clip(3 * len(self.logarithmic), 10, 40)))

    def _rounds(self, evaluate: Callable[[Array], tuple[Array, Array]], theta: Array) -> Solution:
        size = len(theta)

        def another(carry: tuple[Solution, Array, Array, Array]) -> tuple[Solution, Array, Array, Array]:
            best, start, number, _ = carry
            axes = best.curvature.whitening()
            axes = jnp.where(all_finite(axes), axes, jnp.eye(size))

            def in_axes(z: Array) -> tuple[Array, Array]:
                value, grad = evaluate(start + dot(axes, z))
                return value, dot(grad, axes)

            budget = jnp.minimum(60 + 10 * size, self.max_steps - best.steps)
            method = self._lbfgs(lambda step: dot(axes, step), number > 0)
            point, stop, steps = minimise(in_axes, jnp.zeros(size), method, budget, self.ticket)
            theta, steps = start + dot(axes, point.x), best.steps + steps
            found = Solution(theta, point.value, stop, steps, curvature_at(evaluate, theta, self.logarithmic))

            margin = 100 * self.tolerance(found.value)
            stationary, saddle = found.curvature.decrement() < margin, found.curvature.saddle
            gained = found.value < best.value - margin / 10
            done = (stationary & ~saddle) | ~gained | (steps >= self.max_steps) | (number + 1 >= _ROUNDS)
            stuck = saddle & (found.curvature.decrement() < _CLOSE_ENOUGH * self.unit(found.value))
            start = theta + jnp.where(stuck, self._escape(found), 0)
            best = select((number == 0) | (found.value <= best.value + margin), found, best._replace(steps=steps))
            return best, start, number + 1, done

        zero, ones = jnp.zeros((), jnp.int32), jnp.ones(size)
        neutral = Curvature(0 * ones, ones, ones, jnp.eye(size), jnp.zeros(()), jnp.zeros(size, bool))
        nothing = Solution(theta, jnp.full((), jnp.inf, theta.dtype), first_stop(), zero, neutral)
        return jax.lax.while_loop(lambda carry: ~carry[3], another, (nothing, theta, zero, jnp.zeros((), bool)))[0]

    def _escape(self, solution: Solution) -> Float[Array, " size"]:
        """A step down the negative curvature of a saddle or a plateau, long enough to gain about one unit."""
        step = solution.curvature.whitening()[:, 0] * jnp.sqrt(self.unit(solution.value))
        step *= jnp.where(dot(step, solution.curvature.grad) > 0, -1, 1)
        return jnp.where(self.logarithmic, jnp.sign(step) * jnp.log1p(jnp.abs(step) + step**2), step)

    def _judged(self, solution: Solution) -> Solution:
        """Let the Hessian, not the optimiser, say whether the search converged."""
        curvature, stop = solution.curvature, solution.stop
        close = curvature.decrement() < max(_CLOSE_ENOUGH, 100 * rounding() ** 0.7) * self.unit(solution.value)
        # An objective that reaches zero has no unit; there the length of the Newton step has to decide.
        close |= jnp.abs(curvature.newton_step()).max() < rounding() ** 0.6
        stop = first_stop(
            (stop == int(Stop.BAD_START), stop),
            (close & ~curvature.saddle, Stop.CONVERGED),
            (stop == int(Stop.CONVERGED), Stop.STALLED),
            (True, stop),
        )
        return solution._replace(stop=stop)
