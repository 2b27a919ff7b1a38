"""optax's L-BFGS direction with a line search that makes one evaluation a step.

`optax.lbfgs` calls the objective inside its own line search, which compiles the filter a second time and
leaves the cost of a step unbounded. Here each trial point is a turn of the outer loop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from jkf.core.algebra import all_finite, dot
from jkf.core.tolerances import ROUNDING
from jkf.fitting.loop import Negligible, Point, Search, Stop, begin, first_stop
from jkf.runtime.control import select


class _Line(NamedTuple):
    memory: Any
    step: Float[Array, " size"]  # from the best point to the trial point
    shrunk: Bool[Array, ""]


def lbfgs(
    tolerance: Negligible,
    reach: Callable[[Array], Array],
    newton: Bool[Array, ""] | bool = False,
    memory_size: int = 10,
) -> optax.GradientTransformationExtraArgs:
    """`reach(step)` is the size of a step as a share of the longest one allowed.

    The first step has unit length, unless `newton` says that the coordinates make the Hessian the identity.
    """
    direction = optax.scale_by_lbfgs(memory_size)

    def init(x: Any) -> Any:
        return begin(x, _Line(direction.init(x), jnp.zeros_like(x), jnp.zeros((), bool)))

    def update(grad: Any, search: Any, x: Any = None, *, value: Any = None, **_: Any) -> tuple[Any, Any]:
        base, (memory, step, shrunk), trial = search.best, search.inner, Point(x, value, grad)
        first, finite = jnp.isinf(base.value), all_finite(trial)
        slope_before, slope = dot(base.grad, step), dot(grad, step)
        rise = value - base.value
        # Where rounding hides the decrease, the slope still shows it (Hager and Zhang, 2005).
        hidden = (rise <= 100 * ROUNDING() * jnp.abs(base.value)) & (slope <= -0.8 * slope_before)
        lower = finite & (first | (rise <= 1e-4 * slope_before) | hidden)
        extend = lower & ~first & ~shrunk & (slope < 0.9 * slope_before) & (reach(step) < 0.99)
        turn = lower & ~extend

        curved = ~first & (dot(grad - memory.updates, x - memory.params) > 0)
        scaled, learned = direction.update(grad, select(curved, memory, direction.init(x)), x)
        steepness = jnp.sqrt(dot(grad, grad))
        length = jnp.where(first, jnp.where(newton, steepness, 1), 2 * jnp.sqrt(dot(step, step)))
        onward = select(curved, -jnp.asarray(scaled), -grad * length / jnp.where(steepness > 0, steepness, 1))

        parabola = -slope_before / (2 * (rise - slope_before))
        shrink = jnp.where(finite & jnp.isfinite(parabola), jnp.clip(parabola, 0.1, 0.5), 0.25)
        step = jnp.where(turn, onward, step * jnp.where(extend, 4, shrink))
        best = select(lower, trial, base)
        small = -dot(best.grad, step) <= tolerance(best.value)
        unmoved = (best.x + step == best.x).all()
        stop = first_stop(
            (turn & small & (curved | (steepness == 0)), Stop.CONVERGED),
            (~finite & small, Stop.NON_FINITE),
            ((~lower & small) | unmoved, Stop.STALLED),
        )
        step /= jnp.maximum(reach(step), 1)
        return best.x + step - x, Search(best, stop, _Line(select(turn, learned, memory), step, ~lower))

    return optax.GradientTransformationExtraArgs(init, update)
