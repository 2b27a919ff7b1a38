"""Weighted least squares on a frequency response, by Levenberg-Marquardt in NumPy."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Complex, Float

from jkf.fitting.constraints import Fixed, Partly, Pinned
from jkf.identification.frequency.weights import Weights
from jkf.identification.regression import as_real
from jkf.optimize.arrowhead import Arrowhead
from jkf.optimize.levenberg_marquardt import Descent, Quadratic, descend
from jkf.optimize.loop import first_stop

_TOLERANCE = 1e-4  # of log-likelihood
_MIN_IMPROVEMENT = 2e-5  # of log-likelihood in each observation, which ten steps must gain


class ModelResponse(Protocol):
    """A model's response at the measured frequencies."""

    def value(self, params: dict[str, np.ndarray]) -> Complex[np.ndarray, "F p m"]:
        """It is infinite for parameters that are not allowed."""

    def derivatives(
        self, params: dict[str, np.ndarray], name: str, entries: np.ndarray
    ) -> Complex[np.ndarray, "F p m k"]:
        """In these flat entries of one parameter."""


class _Moving(NamedTuple):
    """The entries of a parameter that move: by `unit · θ`, or by the factor `exp(θ)` if there is no unit."""

    entries: np.ndarray
    unit: np.ndarray | None

    @classmethod
    def of(cls, constraint: Any) -> "_Moving":
        if isinstance(constraint, Pinned):
            return cls(np.asarray(constraint.free), np.asarray(constraint.unit, float))
        return cls(
            np.asarray(constraint.free) if isinstance(constraint, Partly) else np.arange(constraint.value.size), None
        )

    def derivatives(self, value: np.ndarray) -> np.ndarray:
        """Of each moving entry in its own `θ`."""
        return value.ravel()[self.entries] if self.unit is None else self.unit

    def moved(self, value: np.ndarray, step: np.ndarray) -> np.ndarray:
        moved = value.copy()
        moved.flat[self.entries] += self.derivatives(value) * (np.expm1(step) if self.unit is None else step)
        return moved


class Refinement:
    """Levenberg-Marquardt from the values of some `constraints`, which move each entry on its own."""

    def __init__(self, model: ModelResponse, constraints: dict[str, Any], measured: np.ndarray, weights: Weights):
        self.model = model
        self.constraints = dict(sorted(constraints.items()))
        self.measured = measured
        self.weights = weights
        self.moving = {name: _Moving.of(kind) for name, kind in self.constraints.items() if not isinstance(kind, Fixed)}
        self.logarithmic = np.concatenate([kind.logarithmic() for kind in self.constraints.values()])

    def run(self, steps: int, bar: Any = None) -> Descent:
        size = len(self.logarithmic)
        blank = Quadratic(np.float64(np.inf), np.zeros(size), Arrowhead.of(np.zeros((1, size, size)), size))
        params = {name: np.array(kind.value, float) for name, kind in self.constraints.items()}
        ends = np.cumsum([len(moving.entries) for moving in self.moving.values()])

        def evaluate(params: dict[str, np.ndarray], step: Any, bound: Any) -> tuple[Any, Quadratic]:
            parts = zip(self.moving.items(), np.split(step, ends[:-1]), strict=True)
            params = params | {name: moving.moved(params[name], part) for (name, moving), part in parts}
            errors = self.measured - self.model.value(params)
            cost = np.nan_to_num(self.weights.negative_log_likelihood(errors), nan=np.finfo(float).max)
            if cost < bound:
                return params, self._gauss_newton_model(params, errors)
            return params, blank._replace(value=np.float64(cost))

        tolerance: Any = lambda _: _TOLERANCE  # noqa: E731
        least: Any = lambda _: _MIN_IMPROVEMENT * self.measured.size  # noqa: E731
        initial = Descent(params, blank, first_stop(), 0)
        return descend(evaluate, initial, self.logarithmic, tolerance, steps, bar=bar, min_improvement=least)

    def _gauss_newton_model(self, params: dict[str, np.ndarray], errors: np.ndarray) -> Quadratic:
        columns = [
            self.model.derivatives(params, name, moving.entries) * moving.derivatives(params[name])
            for name, moving in self.moving.items()
        ]
        rows = np.concatenate([*columns, errors[..., None]], -1) * self.weights.values[..., None]
        rows = as_real(rows.reshape(errors.size, -1))
        gram = 2 * rows.T @ rows / self.weights.error_variance(errors)
        size = len(gram) - 1
        cost = np.float64(self.weights.negative_log_likelihood(errors))
        return Quadratic(cost, -gram[:-1, -1], Arrowhead.of(gram[None, :-1, :-1], size))

    def jacobian(self, params: dict[str, np.ndarray]) -> Float[np.ndarray, "entries coordinates"]:
        """The derivatives of all entries of all parameters in the coordinates that move."""
        from scipy.linalg import block_diag

        blocks = []
        for name, value in params.items():
            block = np.zeros((value.size, 0))
            if name in self.moving:
                block = np.eye(value.size)[:, self.moving[name].entries] * self.moving[name].derivatives(value)
            blocks.append(block)
        return block_diag(*blocks)
