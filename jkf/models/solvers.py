"""Rules that integrate a differential equation across one interval, and the check on their step size."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from jkf.core.algebra import diagonal, sandwich
from jkf.core.gaussian import Affine
from jkf.core.tolerances import HALF_THE_DIGITS
from jkf.models.manifolds.base import Manifold
from jkf.runtime.data.arrays import Numbers, positive, whole
from jkf.runtime.data.limits import SOLVER_STEPS
from jkf.runtime.jit.modules import Module, Packed
from jkf.runtime.warn import warn

Field = Callable[[Float[Array, ""], Any], Any]
"""The derivative of a pytree at a share `s` of the interval. In these units an empty interval is an ordinary one."""

_TABLEAU = (0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)  # each stage's share of the step, and its weight
_TOLERATED = 1e-3  # the change by halving the steps from which they count as too coarse


class StepSizeWarning(RuntimeWarning):
    """The steps of a Runge-Kutta rule are too coarse for the equation."""


class Solver(Module):
    """Integrates `dx/ds = field(s, x)` over one interval. A simulation draws noise at each of its `steps`."""

    steps: eqx.AbstractVar[int]

    @abc.abstractmethod
    def __call__(self, field: Field, initial: Any) -> Any:
        """The solution at `s = 1` from `initial` at `s = 0`."""

    def piece(self) -> "Solver":
        """The rule for one of the `steps` equal parts of an interval."""
        return self


class RungeKutta(Solver):
    """The classical Runge-Kutta rule of fourth order.

    Args:
        steps: the fixed number of steps between two samples.
    """

    steps: int = eqx.field(static=True)

    def __init__(self, steps: int = 4):
        self.steps = SOLVER_STEPS.whole("steps", steps, 1)

    def __call__(self, field: Field, initial: Any) -> Any:
        return _runge_kutta(field, initial, self.steps)

    def piece(self) -> "RungeKutta":
        return RungeKutta(1)


def _runge_kutta(field: Field, initial: Any, steps: int | Int[Array, ""]) -> Any:
    """All stages of all steps are one loop over one vector, which compiles the field once, and little else."""
    x, unravel = ravel_pytree(initial)
    h = 1 / steps

    def stage(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, total, rate = carry
        share, weight = jnp.asarray(_TABLEAU, float)[jax.lax.rem(i, 4)]
        rate = ravel_pytree(field(h * (jax.lax.div(i, 4) + share), unravel(x + h * share * rate)))[0]
        total += h * weight * rate
        return jnp.where(share == 1, total, x), total, rate

    return unravel(jax.lax.fori_loop(0, 4 * steps, stage, (x, x, jnp.zeros_like(x)))[0])


class Midpoint(Solver):
    """One step of the midpoint rule between two samples, for dense samples such as an IMU's.

    It is of second order, and exact for a rotation at a constant rate. It takes one Jacobian for an interval, where
    `RungeKutta(4)` takes sixteen. No run checks whether its steps are too coarse.
    """

    steps: int = eqx.field(static=True, default=1, init=False, repr=False)

    def __call__(self, field: Field, initial: Any) -> Any:
        def advanced(share: float, rate: Any) -> Any:
            return jax.tree.map(lambda x, change: x + share * change, initial, rate)

        middle = advanced(0.5, field(jnp.zeros(()), initial))
        return advanced(1.0, field(jnp.full((), 0.5), middle))


class Diffrax(Solver):
    """An adaptive solver of diffrax.

    Args:
        method: `diffrax.Tsit5()` unless given. `diffrax.Kvaerno5()` suits a stiff equation.
        rtol, atol: the relative and the absolute tolerance of a step.
        max_steps: an interval that takes more gives NaN.
        steps: how often a simulation draws noise in each interval.
    """

    method: Packed
    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    max_steps: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def __init__(
        self, method: Any = None, *, rtol: Numbers = 1e-7, atol: Numbers = 1e-9, max_steps: int = 4096, steps: int = 4
    ):
        try:
            import diffrax
        except ImportError:
            raise ImportError("jkf.Diffrax needs diffrax: pip install diffrax") from None
        if method is not None and not isinstance(method, diffrax.AbstractSolver):
            raise TypeError(f"method must be a diffrax solver, such as diffrax.Kvaerno5(), but is {method!r}.")
        self.method = Packed(diffrax.Tsit5() if method is None else method)
        self.rtol = positive("rtol", rtol)
        self.atol = positive("atol", atol)
        self.max_steps = whole("max_steps", max_steps, 1)
        self.steps = whole("steps", steps, 1)

    def __call__(self, field: Field, initial: Any) -> Any:
        import diffrax

        rtol, atol = jax.lax.stop_gradient((self.rtol, self.atol))
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda s, x, _: field(jnp.asarray(s), x)),
            self.method.unpack(),
            t0=0.0,
            t1=1.0,
            dt0=0.5,
            y0=initial,
            stepsize_controller=diffrax.PIDController(rtol=rtol, atol=atol),
            adjoint=diffrax.DirectAdjoint(),  # the one that has both modes of differentiation
            max_steps=self.max_steps,
            throw=False,
        )
        solved = solution.result == diffrax.RESULTS.successful
        return jax.tree.map(lambda leaf: jnp.where(solved, leaf[0], jnp.nan), solution.ys)


def checked_solver(solver: Any, default: Solver) -> Solver:
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(f"solver must be jkf.RungeKutta(steps), jkf.Midpoint() or jkf.Diffrax(), but is {solver!r}.")
    return default if solver is None else solver


def predict_with_halved_steps(
    solver: Solver, move: Callable[..., Affine], x: Array, P: Array, samples: Any
) -> Float[Array, "T-1 2 2 n"]:
    """The mean and the variances predicted from each `N(x, P)`: by the solver, and with its steps halved."""

    def predicted(k: Array, steps: Array) -> Array:
        here, cov, sample = jax.tree.map(lambda leaf: leaf[k], (x, P, samples))
        following = jax.tree.map(lambda leaf: leaf[k + 1], samples)
        mean, A, Q = move(functools.partial(_runge_kutta, steps=steps), here, sample, following)
        return jnp.stack([mean, diagonal(sandwich(A, cov) + Q)])

    def body(i: Array, _: None) -> tuple[Array, Array]:
        return i + 1, predicted(jax.lax.div(i, 2), solver.steps * (1 + jax.lax.rem(i, 2)))

    return jax.lax.scan(body, jnp.zeros((), int), length=2 * (len(x) - 1))[1].reshape(len(x) - 1, 2, 2, -1)


def _relative_change(x: np.ndarray, coarse: np.ndarray, fine: np.ndarray) -> float:
    """The largest, of a mean relative to its largest move plus its least standard deviation, or of a variance.

    So neither a state at rest nor a tiny noise gives a warning.
    """
    size = np.stack([np.abs(fine[:, 0] - x) + HALF_THE_DIGITS() * np.abs(x), np.abs(fine[:, 1])], 1)
    usable = np.isfinite(size)  # A run that has failed says so itself.
    error = np.where(usable, np.nan_to_num(np.abs(coarse - fine), nan=np.inf), 0)
    size = np.where(usable, size, 0)
    size[:, 0] = size[:, 0].max(0) + np.sqrt(size[:, 1].min(0))
    return float(np.where(size > 0, error / size, 0).max())


def warn_if_coarse(
    solver: Solver, predict: Callable[..., Array], record: Any, x: Any, P: Any, manifold: Manifold | None = None
) -> None:
    """Warn if halving the steps changes the predictions from `N(x, P)`, which `predict(record, x, P)` gives.

    On a manifold, it gives each predicted mean as an error around `x`.
    """
    if not isinstance(solver, RungeKutta) or len(x) < 2:
        return
    before = x[:-1] if manifold is None else np.zeros((len(x) - 1, manifold.dim))
    with np.errstate(all="ignore"):
        error = _relative_change(before, *np.asarray(predict(record, x, P)).swapaxes(0, 1))
    if error > _TOLERATED:
        advised = int(solver.steps * min(2 * (error / _TOLERATED) ** 0.25, 16)) + 1
        warn(
            f"The Runge-Kutta steps are too coarse: halving them changes a prediction by {100 * error:.2g} %. "
            f"Pass solver=jkf.RungeKutta({advised}), or jkf.Diffrax(...) for a stiff equation.",
            StepSizeWarning,
        )
