"""Rules that integrate a differential equation across one interval, and the check on their step size."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.core.algebra import diagonal, reciprocal, root, sandwich
from jkf.core.gaussian import Affine
from jkf.core.tolerances import HALF_THE_DIGITS
from jkf.runtime.arrays import Numbers, positive, whole
from jkf.runtime.packed import Module, Packed
from jkf.runtime.warn import warn

Field = Callable[[Float[Array, ""], Any], Any]
"""The slope of a pytree at a share `s` of the interval. In these units an empty interval is an ordinary one."""

_TOLERATED = 1e-3  # the change by halving the steps from which they count as too coarse


class StepSizeWarning(RuntimeWarning):
    """The steps of a Runge-Kutta rule are too coarse for the equation."""


class Solver(Module):
    steps: eqx.AbstractVar[int]

    @abc.abstractmethod
    def __call__(self, field: Field, start: Any) -> Any:
        """The solution at `s = 1` from `start` at `s = 0`."""

    def piece(self) -> "Solver":
        """The rule for one of the `steps` equal parts of an interval."""
        return self


class RungeKutta(Solver):
    """The classical rule of fourth order, in a fixed number of `steps` between two samples."""

    steps: int = eqx.field(static=True)

    def __init__(self, steps: int = 4):
        self.steps = whole("steps", steps, 1)

    def __call__(self, field: Field, start: Any) -> Any:
        h = 1 / self.steps

        def plus(x: Any, share: Array, slope: Any) -> Any:
            return jax.tree.map(lambda a, b: a + h * share * b, x, slope)

        def step(x: Any, s: Array) -> tuple[Any, None]:
            # The stages are a loop too, so that the user's function is compiled once.
            def stage(carry: tuple[Any, Any], row: Array) -> tuple[tuple[Any, Any], None]:
                slope = field(s + h * row[0], plus(x, row[0], carry[1]))
                return (plus(carry[0], row[1], slope), slope), None

            tableau = jnp.array([[0, 1 / 6], [0.5, 1 / 3], [0.5, 1 / 3], [1, 1 / 6]], float)
            return jax.lax.scan(stage, (x, jax.tree.map(jnp.zeros_like, x)), tableau)[0][0], None

        return jax.lax.scan(step, start, h * jnp.arange(self.steps, dtype=float))[0]

    def piece(self) -> "RungeKutta":
        return RungeKutta(1)


class Diffrax(Solver):
    """An adaptive solver of diffrax: `Tsit5` unless `method` is another, such as `Kvaerno5()` for a stiff equation.

    An interval that takes more than `max_steps` gives NaN. A simulation draws noise `steps` times in each interval.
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
        self.rtol, self.atol = positive("rtol", rtol), positive("atol", atol)
        self.max_steps, self.steps = whole("max_steps", max_steps, 1), whole("steps", steps, 1)

    def __call__(self, field: Field, start: Any) -> Any:
        import diffrax

        rtol, atol = jax.lax.stop_gradient((self.rtol, self.atol))
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda s, x, _: field(jnp.asarray(s), x)),
            self.method.unpack(),
            t0=0.0,
            t1=1.0,
            dt0=0.5,
            y0=start,
            stepsize_controller=diffrax.PIDController(rtol=rtol, atol=atol),
            adjoint=diffrax.DirectAdjoint(),  # the one that has both modes of differentiation
            max_steps=self.max_steps,
            throw=False,
        )
        solved = solution.result == diffrax.RESULTS.successful
        return jax.tree.map(lambda leaf: jnp.where(solved, leaf[0], jnp.nan), solution.ys)


def checked_solver(solver: Any, default: Solver) -> Solver:
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(f"solver must be jkf.RungeKutta(steps) or jkf.Diffrax(...), but is {solver!r}.")
    return default if solver is None else solver


def halving_error(
    solver: Solver,
    move: Callable[[Solver, Array, Any, Any], Affine],
    x: Float[Array, "T n"],
    P: Float[Array, "T n n"],
    samples: Any,
) -> Float[Array, ""]:
    """How much halving the steps changes the predictions from `N(x, P)`.

    A mean is held against its largest move plus its least standard deviation, and a variance against itself.
    So a state at rest, or a trifle of noise, raises no alarm.
    """
    if not isinstance(solver, RungeKutta) or len(x) < 2:
        return jnp.zeros(())

    def compare(row: tuple[Array, Array, Any, Any]) -> tuple[Array, Array]:
        x, P, *interval = row
        moves = (move(rule, x, *interval) for rule in (solver, RungeKutta(2 * solver.steps)))
        coarse, fine = (jnp.stack([mean, diagonal(sandwich(A, P) + Q)]) for mean, A, Q in moves)
        size = jnp.stack([jnp.abs(fine[0] - x) + HALF_THE_DIGITS() * jnp.abs(x), jnp.abs(fine[1])])
        usable = jnp.isfinite(size)  # A run that has failed says so itself.
        error = jnp.nan_to_num(jnp.abs(coarse - fine), nan=jnp.inf)
        return jnp.where(usable, error, 0), jnp.where(usable, size, 0)

    earlier, later = (jax.tree.map(lambda leaf, cut=cut: leaf[cut], samples) for cut in (slice(-1), slice(1, None)))
    error, size = jax.lax.map(compare, (x[:-1], P[:-1], earlier, later))
    size = size.at[:, 0].set(size[:, 0].max(0) + root(size[:, 1].min(0)))
    return (error * reciprocal(size, size > 0)).max()


def warn_if_coarse(solver: Solver, error: Float[Array, ""]) -> None:
    if error > _TOLERATED:
        advised = int(solver.steps * min(2 * (float(error) / _TOLERATED) ** 0.25, 16)) + 1
        warn(
            f"The Runge-Kutta steps are too coarse: halving them changes a prediction by {100 * float(error):.2g} %. "
            f"Pass solver=jkf.RungeKutta({advised}), or jkf.Diffrax(...) for a stiff equation.",
            StepSizeWarning,
        )
