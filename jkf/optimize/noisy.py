"""The minimum of a negative log-likelihood whose value and gradient come with random errors.

A line search would chase those errors, so there are two stages without one:

1. Adam approaches the minimum. Its rate is halved whenever a window of steps brings no gain.
2. Newton's method goes on in rounds. Each averages gradients at the present point, and estimates the Hessian `H` by
   regressing the differences of gradients on small random displacements. The recent rounds are pooled.

If `n` pooled gradients each have the covariance `Σ`, the minimum has the Monte Carlo covariance `H⁻¹ Σ H⁻¹ / n`. The
search stops when that is small beside `H⁻¹`, the inverse of the observed information, and `H` is known well enough.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Bool, Float

from jkf.optimize.loop import Stop

Vector = Float[np.ndarray, " size"]
Matrix = Float[np.ndarray, "size size"]
Evaluate = Callable[[Vector], tuple[float, Vector]]

_RATE = 0.2
_WINDOW = 15  # steps of Adam
_HALVINGS = 3
_GAIN = 1.0  # of log-likelihood from one window to the next, below which it counts as none
_FIRST_SCALE = 0.05  # of the coordinates, until the Hessian gives them one
_PROBE = 0.7  # of a standard error: the size of the displacements
_REACH = 1.5  # standard errors: the first limit of a Newton step, and the distance within which rounds are pooled
_ENOUGH = 0.1  # of a standard error: the Monte Carlo error at which the search may stop
_HESSIAN_ERROR = 0.15  # the relative error of the Hessian at which it may stop
_LEAST_ROUNDS = 3
_WIDEST = 10  # times its size: the largest standard error that a step assumes of a coordinate that is no logarithm
_FLAT = 0.1  # of the curvature that the widest standard error implies: a direction with less is not identified
_RETREATS = 8  # from points where the objective is not finite, before the search gives up


class Errors(NamedTuple):
    cov: Matrix
    monte_carlo_cov: Matrix
    flat: Float[np.ndarray, "size directions"]  # the columns of a root of `cov` that the data do not determine


class NoisySolution(NamedTuple):
    theta: Vector
    stop: Stop
    evaluations: int
    errors: Errors | None


class _OutOfSteps(Exception):
    pass


@dataclasses.dataclass
class _Budget:
    function: Evaluate
    left: int

    def __call__(self, theta: Vector) -> tuple[float, Vector] | None:
        """None where the objective is not finite."""
        if not self.left:
            raise _OutOfSteps
        self.left -= 1
        value, gradient = self.function(theta)
        return (value, gradient) if np.isfinite(value) and np.isfinite(gradient).all() else None


def minimize_noisy(
    evaluate: Evaluate, theta: Vector, logarithmic: Bool[np.ndarray, " size"], optimizer: Any, max_steps: int
) -> NoisySolution:
    """`optimizer` is an optax transformation to take the place of Adam, or None."""
    search = _Search(_Budget(evaluate, max_steps), theta, logarithmic)
    try:
        stop = search.approach(optimizer or optax.adam(_RATE, b1=0.7, b2=0.9)) or search.refine()
    except _OutOfSteps:
        stop = Stop.STEP_LIMIT
    return NoisySolution(search.theta, stop, max_steps - search.evaluate.left, search.errors)


class _Round(NamedTuple):
    theta: Vector
    gradients: Float[np.ndarray, "repeats size"]  # at `theta`
    displacements: Float[np.ndarray, "repeats size"]
    changes: Float[np.ndarray, "repeats size"]  # of the gradient, by those displacements


class _Newton(NamedTuple):
    target: Vector
    root: Matrix  # of H⁻¹: its columns are one standard error long
    errors: Errors
    is_accurate: bool


@dataclasses.dataclass
class _Search:
    evaluate: _Budget
    theta: Vector
    logarithmic: Bool[np.ndarray, " size"]
    errors: Errors | None = None
    generator: np.random.Generator = dataclasses.field(default_factory=lambda: np.random.default_rng(0))

    def approach(self, optimizer: optax.GradientTransformationExtraArgs) -> Stop:
        """The first stage. A step that lands where the objective is not finite is halved."""

        def no_line_search(_: Any) -> Any:
            raise TypeError(
                "optimizer evaluates the objective itself, which is random here. Use Adam, or leave it out."
            )

        @jax.jit
        def update(theta: Any, state: Any, value: Any, gradient: Any) -> Any:
            return optimizer.update(gradient, state, theta, value=value, value_fn=no_line_search)

        state = optimizer.init(jnp.asarray(self.theta))
        trial = self.theta
        share = 1.0
        values: list[float] = []
        best = np.inf
        while share > 0.5**_HALVINGS:
            if (found := self.evaluate(trial)) is None:
                if np.allclose(trial, self.theta):
                    return Stop.NON_FINITE if values else Stop.BAD_GUESS
                trial = (trial + self.theta) / 2
                continue
            self.theta = trial
            values.append(found[0])
            move, state = update(trial, state, *found)
            trial = trial + share * self._units() * np.asarray(move)
            if not len(values) % _WINDOW:
                typical = float(np.median(values[-_WINDOW:]))
                share /= 1 if typical < best - _GAIN else 2
                best = min(best, typical)
        return Stop.RUNNING

    def _units(self) -> Vector:
        """A coordinate that is no logarithm moves in proportion to its size, once it has outgrown its initial guess."""
        return np.where(self.logarithmic, 1, np.maximum(np.abs(self.theta), 1))

    def refine(self) -> Stop:
        """The second stage."""
        root = np.diag(_FIRST_SCALE * self._units())
        reach = _REACH
        rounds: list[_Round] = []
        retreats = 0
        while True:
            if (latest := self._sample(root)) is None:
                last_finite = rounds[-1].theta if rounds else self.theta
                retreats += 1
                self.errors = None
                if retreats > _RETREATS:
                    self.theta = last_finite
                    return Stop.NON_FINITE
                self.theta = (self.theta + last_finite) / 2
                continue
            rounds = [old for old in rounds if _length(root, old.theta - self.theta) < _REACH] + [latest]
            newton = _solve(rounds, root, np.where(self.logarithmic, 1, _WIDEST) * self._units())
            root = newton.root
            step = newton.target - self.theta
            length = _length(root, step)
            self.theta = self.theta + step * reach / max(length, reach)
            self.errors = newton.errors if length < _REACH else None
            reach = 1.5 * reach if length > reach else _REACH
            if newton.is_accurate and len(rounds) >= _LEAST_ROUNDS and length < 3 * _ENOUGH:
                return Stop.WITHIN_NOISE

    def _sample(self, root: Matrix) -> _Round | None:
        """None if the objective is not finite at the present point. A displacement to such a place is halved."""
        size = len(self.theta)
        rotations = np.linalg.qr(self.generator.normal(size=(max(2, -(-8 // size)), size, size)))[0]
        rows = []
        for displacement in _PROBE * size**0.5 * rotations.reshape(-1, size) @ root.T:
            if (centre := self.evaluate(self.theta)) is None:
                return None
            while not (ahead := self.evaluate(self.theta + displacement)) or not (
                behind := self.evaluate(self.theta - displacement)
            ):
                displacement = displacement / 2
            rows.append((centre[1], displacement, (ahead[1] - behind[1]) / 2))
        return _Round(self.theta, *map(np.array, zip(*rows, strict=True)))


def _length(root: Matrix, step: Vector) -> float:
    """The largest entry of a step, in standard errors along the axes of the root."""
    return float(np.abs(np.linalg.solve(root, step)).max())


def _solve(rounds: list[_Round], root: Matrix, widest: Vector) -> _Newton:
    """The minimum of the quadratic that fits these rounds. It works in the coordinates that the last `root` whitens."""
    size = len(root)
    origin = rounds[-1].theta
    whiten = np.linalg.inv(root).T
    displacements = np.concatenate([part.displacements for part in rounds]) @ whiten
    changes = np.concatenate([part.changes for part in rounds]) @ root
    regression = np.linalg.lstsq(displacements, changes)[0]
    residual_variances = ((changes - displacements @ regression) ** 2).sum(0) / (len(changes) - size)
    hessian_error = np.sqrt(residual_variances * np.diag(np.linalg.inv(displacements.T @ displacements))).max()

    # No standard error may grow more than twofold in a round, nor beyond the `widest` of its coordinate.
    sizes, axes = np.linalg.eigh((regression + regression.T) / 2)
    measured = (axes * sizes) @ axes.T
    limited = (axes * np.maximum(np.abs(sizes), 1 / 4)) @ axes.T
    to_units = whiten.T * widest
    unit_sizes, unit_axes = np.linalg.eigh(to_units.T @ limited @ to_units)
    new_root = widest[:, None] * unit_axes / np.sqrt(np.maximum(unit_sizes, 1))
    new_axes = whiten.T @ new_root
    relative_sizes = np.diag(new_axes.T @ measured @ new_axes)
    is_capped = unit_sizes <= 1
    is_flat = is_capped & (relative_sizes < _FLAT)

    # Each gradient is extrapolated to the origin as g + H Δθ, and is then expressed along the new axes.
    carried = [(part.gradients @ root + (origin - part.theta) @ whiten @ measured) @ new_axes for part in rounds]
    gradients = np.concatenate(carried)
    mean_cov = np.atleast_2d(np.cov(gradients.T)) / len(gradients)
    stretch = 1 / np.where(is_flat, 1, np.maximum(relative_sizes, _FLAT))
    errors = Errors(
        cov=(new_root * stretch) @ new_root.T,
        monte_carlo_cov=(new_root * stretch) @ mean_cov @ (new_root * stretch).T,
        flat=new_root[:, is_flat],
    )
    has_settled = (is_capped | (np.abs(relative_sizes - 1) < 0.1)).all()
    largest_variance = np.linalg.eigvalsh(mean_cov * np.sqrt(np.outer(stretch, stretch)))[-1]
    is_accurate = has_settled and hessian_error < _HESSIAN_ERROR and largest_variance < _ENOUGH**2
    return _Newton(origin - new_root @ gradients.mean(0), new_root, errors, bool(is_accurate))
