"""A linear plant with a disturbance added to its outputs: an offset, a drift, or ARMA noise."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkf.core.algebra import block_diagonal, dot
from jkf.core.gaussian import Affine, Gaussian
from jkf.core.riccati import lyapunov
from jkf.models.base import time_between
from jkf.models.initial import Diffuse, Initial, joined
from jkf.models.wrapping import Wrapper
from jkf.runtime.data.arrays import device
from jkf.runtime.data.record import Sample
from jkf.runtime.jit.tracing import namespace


class Disturbance(NamedTuple):
    """The disturbance `C z`. From one sample to the next, `dt` later, with `dt = 1` in discrete time:

    z ← (A + A_rate dt) z + w,    cov w = Q + Q_rate dt
    """

    A: Float[Array | np.ndarray, "k k"]
    A_rate: Float[Array | np.ndarray, "k k"]
    Q: Float[Array | np.ndarray, "k k"]
    Q_rate: Float[Array | np.ndarray, "k k"]
    C: Float[Array | np.ndarray, "p k"]


class DisturbedModel(Wrapper):
    """The states are those of the `plant`, and then those of the disturbance. `A`, `B`, `C` and `D` are the plant's."""

    linear: ClassVar[bool] = True

    disturbance: Disturbance

    def __init__(self, plant: Any, disturbance: Disturbance, initial: Initial):
        """`initial` describes the states of the disturbance."""
        self.initial = joined(plant.initial, plant.states, initial, len(disturbance.A))
        if isinstance(plant, DisturbedModel):  # Two disturbances become one, so that `plant` is always the bare one.
            *dynamics, outputs = zip(plant.disturbance, disturbance, strict=True)
            disturbance = Disturbance._make([*map(block_diagonal, dynamics), namespace(outputs).hstack(outputs)])
            plant = plant.plant
        self.plant = plant
        self.disturbance = Disturbance(*map(device, disturbance))

    @property
    def states(self) -> int:
        return self.plant.states + len(self.disturbance.A)

    @property
    def A(self) -> Array:
        return self.plant.A

    @property
    def B(self) -> Array:
        return self.plant.B

    @property
    def C(self) -> Array:
        return self.plant.C

    @property
    def D(self) -> Array:
        return self.plant.D

    def move(self, x: Float[Array, " n"], sample: Sample, following: Sample) -> Affine:
        own, z = jnp.split(x, [self.plant.states])
        # y includes the disturbance, so it is hidden from the plant. `decorrelated` applies S to the joint model.
        unobserved = sample._replace(y=jnp.full_like(sample.y, jnp.nan)) if self.correlated else sample
        plant = self.plant.move(own, unobserved, following)
        A, A_rate, Q, Q_rate, _ = map(jnp.asarray, self.disturbance)
        dt = time_between(sample, following) if self.continuous else 1.0
        matrix = jnp.where(dt > 0, A, jnp.eye(len(A))) + A_rate * dt
        noise = jnp.where(dt > 0, Q, 0) + Q_rate * dt
        mean = jnp.concatenate([plant.mean, dot(matrix, z)])
        transition = Affine(mean, block_diagonal([plant.matrix, matrix]), block_diagonal([plant.noise, noise]))
        return self.decorrelated(transition, x, sample) if self.correlated else transition

    def measure(self, x: Float[Array, " n"], sample: Sample) -> Affine:
        own, z = jnp.split(x, [self.plant.states])
        mean, matrix, noise = self.plant.measure(own, sample)
        C = jnp.asarray(self.disturbance.C)
        return Affine(mean + dot(C, z), jnp.hstack([matrix, C]), noise)

    def cross_noise(self, sample: Sample) -> Array | None:
        S = self.plant.cross_noise(sample)
        return None if S is None else jnp.pad(S, [(0, len(self.disturbance.A)), (0, 0)])


def with_arma_noise(plant: Any, c: list[Any], d: list[Any], variances: Float[Array, " p"]) -> DisturbedModel:
    """Add the stationary noise `(C / D) e` to each output, which takes one step for each sample (Harvey's form)."""
    xp = namespace(c, d, variances)
    size = len(d[0]) + 1
    first = np.eye(size)[0]
    A = block_diagonal([np.eye(size, k=1) - xp.append(row, 0)[:, None] * first for row in d])
    drives = [xp.append(1, row) for row in c]
    Q = block_diagonal([variance * xp.outer(drive, drive) for variance, drive in zip(variances, drives, strict=True)])
    C = np.kron(np.eye(len(d)), first)
    zeros = np.zeros(A.shape)
    return DisturbedModel(plant, Disturbance(A, zeros, Q, zeros, C), Gaussian(zeros[0], _stationary_cov(A, Q)))


def _stationary_cov(A: Any, Q: Any) -> Any:
    if namespace(A, Q) is not np:
        return lyapunov(A, Q)
    from scipy.linalg import solve_discrete_lyapunov  # It spares compiling.

    cov = solve_discrete_lyapunov(A, Q)
    return (cov + cov.T) / 2


def with_trend(plant: Any, levels: np.ndarray, slopes: np.ndarray, wander: Any) -> DisturbedModel:
    """Add a level to each output, and a slope to some. The levels come first among the added states.

    Args:
        levels: for each output, whether its level is unknown at the first sample. Otherwise it begins at zero.
        slopes: for each output, whether its level moves at a constant, unknown rate.
        wander: for each output, the variance that a random walk adds to its level in a unit of time.
    """
    p = len(levels)
    size = p + slopes.sum()
    A_rate = np.zeros((size, size))
    A_rate[np.flatnonzero(slopes), np.arange(p, size)] = 1
    C = np.eye(p, size)
    disturbance = Disturbance(np.eye(size), A_rate, 0 * A_rate, (C.T * wander) @ C, C)
    known = Gaussian(np.zeros((~levels).sum()), 0.0) if not levels.all() else None
    return DisturbedModel(plant, disturbance, Diffuse([*np.flatnonzero(levels), *range(p, size)], known))
