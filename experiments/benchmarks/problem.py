"""The random linear problem that every library gets."""

from typing import Any, NamedTuple

import jax
import numpy as np

import jkf

SIZES = {1: 1, 2: 1, 3: 2, 4: 2, 8: 3, 16: 4, 32: 8, 64: 16}  # states: outputs


class Problem(NamedTuple):
    """`q` and `r` are diagonals. The state is standard normal one step before the first sample."""

    A: Any
    q: Any
    r: Any
    C: Any
    y: Any

    @property
    def Q(self) -> Any:
        return self.q * np.eye(len(self.q))

    @property
    def R(self) -> Any:
        return self.r * np.eye(len(self.r))

    @property
    def P0(self) -> Any:
        return self.A @ self.A.T + self.Q

    def model(self) -> jkf.LinearModel:
        return jkf.LinearModel(
            A=self.A, C=self.C, Q=self.q, R=self.r, initial=jkf.Gaussian(np.zeros(len(self.q)), self.P0)
        )

    def drawn(self, steps: int, gaps: float = 0.0) -> "Problem":
        y = np.array(jkf.simulate(self.model(), jax.random.key(0), steps).y)
        y[np.random.default_rng(0).random(steps) < gaps] = np.nan
        return self._replace(y=y)


def problem(n: int, steps: int = 10_000, gaps: float = 0.0, p: int | None = None) -> Problem:
    rng, p = np.random.default_rng(n), p or SIZES[n]
    A = 0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0]
    return Problem(A, rng.uniform(0.1, 0.5, n), rng.uniform(0.5, 1, p), rng.normal(size=(p, n)), None).drawn(
        steps, gaps
    )
