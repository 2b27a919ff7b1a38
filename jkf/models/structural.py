"""Level, trend and seasons as a linear model."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jkf.models.initial import well_separated
from jkf.models.linear import LinearModel
from jkf.models.observations import Observation, checked_observation
from jkf.runtime.data.arrays import Numbers, covariance, finite, positive, shape_error
from jkf.runtime.data.limits import HARMONICS
from jkf.runtime.jit.tracing import is_traced

_WELL_SEPARATED = 30  # a condition number whose square leaves even float32 four digits


def structural_model(
    *,
    noise: Numbers = None,
    level: Numbers,
    slope: Numbers = None,
    seasonal: Numbers = None,
    period: float | None = None,
    harmonics: int = 1,
    observation: Observation | None = None,
    offset: Numbers = None,
) -> LinearModel:
    """A drifting level plus noise, optionally with a drifting slope and seasons, from a diffuse initial state.

    Args:
        noise: the variance of the measurement noise.
        level, slope, seasonal: the variance of that part's change in one step. Zero holds it fixed.
        period: of the seasons, in samples. It need not be whole.
        harmonics: the number of sinusoids that make up the seasons.
        observation: in place of `noise`, such as `Poisson()`. The parts then add up to the log of the expected count.
        offset: a known number, or one for each step, that is added to the parts, such as the log of an exposure.

    Returns:
        A model whose states are the level, the slope, and a pair for each harmonic whose first entry adds to `y`.

    References:
        Harvey (1989).
    """
    if observation is not None:
        checked_observation(observation, noise=noise)
    elif noise is None:
        raise TypeError("noise is missing. Give its variance, or for counts observation=jkf.Poisson().")
    if (seasonal is None) != (period is None):
        raise ValueError("seasonal and period go together: give both the variance and the period, or neither.")
    if period is None and harmonics != 1:
        raise ValueError("harmonics is given without seasons: add seasonal and period.")
    variances = {"noise": noise, "level": level, "slope": slope, "seasonal": seasonal}
    for name, value in variances.items():
        shape = () if value is None else covariance(name, value, None).shape
        if shape:
            raise shape_error(name, shape, (), "give one variance")

    if period is not None:
        check_season(period, harmonics)
    seasons = [] if period is None else [(period, harmonics, seasonal)]
    return model_of_components(noise, level, slope, seasons, observation=observation, d=checked_offset(offset))


def checked_offset(offset: Numbers) -> Any:
    """The `d` of a model with one output."""
    if offset is None:
        return None
    offset = finite("offset", offset, "an exposure must be above zero; where it is zero, mark y as missing with NaN")
    if offset.shape[1:] not in ((), (1,)):
        raise shape_error("offset", offset.shape, "() or (T,)", "give one number, or one for each step")
    return offset.reshape(-1, 1) if offset.ndim else offset


def check_season(period: Any, harmonics: Any) -> None:
    if is_traced(period):
        raise TypeError("period must be a plain number. To fit a period, write its rotation in a LinearModel.")
    positive("period", period)
    if HARMONICS.whole("harmonics", harmonics, 1) > period / 2:
        raise ValueError(f"harmonics is {harmonics}, but a period of {period} samples shows at most {int(period / 2)}.")


def model_of_components(
    noise: Numbers, level: Numbers, slope: Numbers, seasons: list[tuple[float, int, Numbers]], **others: Any
) -> LinearModel:
    """Each season is a period, its harmonics and its variance. A frequency that two share belongs to the first.

    `others` are further arguments of `LinearModel`.
    """
    from scipy.linalg import block_diag

    blocks = [np.eye(1) if slope is None else np.array([[1.0, 1.0], [0.0, 1.0]])]
    Q = [level] if slope is None else [level, slope]
    taken: list[float] = []
    for period, harmonics, variance in seasons:
        for j in range(1, harmonics + 1):
            if not np.isclose(j / period, taken, 1e-12, 0).any():
                taken.append(j / period)
                cos, sin = np.cos(2 * np.pi * j / period), np.sin(2 * np.pi * j / period)
                # At half the sampling rate the second state of the pair never reaches the output.
                blocks.append(-np.eye(1) if 2 * j == period else np.array([[cos, sin], [-sin, cos]]))
                Q += [variance] * len(blocks[-1])
    C = np.concatenate([np.eye(len(block))[0] for block in blocks])
    A = block_diag(*blocks)
    # With a whole period the rows repeat, so no gap can bring them closer together than the first ones are.
    first_rows = np.array([C @ np.linalg.matrix_power(A, k) for k in range(len(A))])
    whole_periods = all(float(period).is_integer() for period, *_ in seasons)
    separate = whole_periods and np.linalg.cond(first_rows) < _WELL_SEPARATED
    initial = well_separated(len(A)) if separate else "diffuse"
    return LinearModel(A=A, C=C, Q=jnp.stack(Q) if is_traced(Q) else Q, R=noise, initial=initial, **others)
