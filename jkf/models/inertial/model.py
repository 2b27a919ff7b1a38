"""Strapdown navigation in a local frame that is flat and does not turn with the Earth.

    position' = velocity
    velocity' = attitude (force − force_bias) − gravity · up
    attitude' = rate − rate_bias, about the body's axes

The biases are random walks.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkf.core.gaussian import Gaussian
from jkf.models import imu
from jkf.models.differential import ContinuousNonlinearModel
from jkf.models.inertial.aids import Position, Velocity
from jkf.models.inertial.alignment import find_yaw
from jkf.models.inertial.state import STATE
from jkf.models.manifolds.rotations import SO3
from jkf.models.sensors import Sensor
from jkf.models.solvers import Midpoint
from jkf.runtime.data.record import Record

_UP = np.array([0.0, 0.0, 1.0])
_POSITION_STD = 10.0  # m, around the first fix
_COARSEST_POSITION = 0.005  # m, of rounding
_USUAL_SPEED = 15.0  # m/s
_VELOCITY_STD = 0.1  # m/s, at rest
_YAW_STD = 0.15  # rad, around a yaw that was given or found
_UNKNOWN_YAW_STD = 1.0  # rad; the filter's linearisation can follow no more
_FASTEST = 12.0  # rad/s: two turns a second, which few vehicles reach


class Strapdown(eqx.Module):
    """The rates of the state."""

    gravity: Any

    def __call__(self, x: Array, u: Array, t: Array) -> Float[Array, " 15"]:
        state = STATE.split(x)
        return STATE.join_errors(
            position=state.velocity,
            velocity=SO3.rotate(state.attitude, u[:3] - state.force_bias) - self.gravity * _UP,
            attitude=u[3:] - state.rate_bias,
            force_bias=0.0,
            rate_bias=0.0,
        )


def inertial_model(
    record: Record,
    sensors: Mapping[str, Sensor],
    *,
    rest: float = 1.0,
    yaw: Any = None,
    force_noise: Any = 0.02,
    rate_noise: Any = 0.002,
    force_walk: Any = 1e-3,
    rate_walk: Any = 1e-4,
    force_bias_std: Any = 0.1,
    rate_bias_std: Any = 0.003,
    gravity: Any = imu.GRAVITY,
) -> ContinuousNonlinearModel:
    """A strapdown navigator with 15 errors, in east-north-up axes. The defaults suit a MEMS IMU on a vehicle.

    `model.manifold.split(result.mean)` gives `position`, `velocity`, `attitude`, `force_bias` and `rate_bias`. Each
    noise is a standard deviation: one number, or one for each of the IMU's axes.

    Args:
        record: from `merge`. Its `u` has the specific force in m/s², and then the rates in rad/s. It starts at rest,
            which gives the tilt and the gyro's bias. The position starts at the first fix, or else at zero.
        sensors: by name, such as `position_aid(R)`, or a `Sensor` of your own.
        rest: for how many seconds the record is at rest.
        yaw: where the IMU's x axis points at the start, in radians anticlockwise from east. By default it is found
            from the first motion that a position or velocity aid shows.
        force_noise, rate_noise: the noise densities, in m/s² and in rad/s, per √Hz.
        force_walk, rate_walk: the bias random walks, in m/s² and in rad/s, per √s.
        force_bias_std, rate_bias_std: how far the biases may be, at the start, from those found at rest.
        gravity: in m/s².

    Returns:
        A `ContinuousNonlinearModel`.
    """
    t, inputs = imu.read_inputs(record, 6, "the specific force, and then the rates")
    end_of_rest = imu.find_end_of_rest(rest, (t, inputs[:, 3:]), (t, inputs[:, :3]))
    resting = imu.at_rest("u", t, inputs, end_of_rest)
    imu.check_force(resting[:, :3], gravity)
    imu.check_rates(inputs[:, 3:], resting[:, 3:], _FASTEST)

    force, rate = np.split(resting.mean(0), 2)
    yaw_std = _YAW_STD
    if yaw is None:
        yaw, yaw_std = _initial_yaw(record, sensors, force, rate)
    elif not isinstance(yaw, jax.core.Tracer) and abs(yaw) > 2 * np.pi:
        raise ValueError(f"yaw is {yaw}, which is more than a whole turn. Give it in radians, with np.radians.")
    position, position_std = _initial_position(record, sensors, end_of_rest)
    up = force / np.linalg.norm(force)  # in body axes
    mean = STATE.join(
        position=position,
        velocity=np.zeros(3),
        attitude=SO3.multiply(SO3.exp(yaw * _UP), imu.as_quaternion(imu.level(force))),
        force_bias=force - gravity * up,
        rate_bias=rate,
    )
    variances = STATE.join_errors(
        position=position_std**2,
        velocity=_VELOCITY_STD**2,
        attitude=0.0,
        force_bias=_variances("force_bias_std", force_bias_std),
        rate_bias=_variances("rate_bias_std", rate_bias_std),
    )
    # A horizontal bias of the accelerometer passes for a tilt, so the tilt is as uncertain as that bias over gravity.
    tilt_variance = STATE.split_errors(variances).force_bias.max() / gravity**2
    vertical = np.outer(up, up)
    cov = jnp.diag(variances).at[6:9, 6:9].set(yaw_std**2 * vertical + tilt_variance * (np.eye(3) - vertical))
    walks = {"force_bias": _variances("force_walk", force_walk), "rate_bias": _variances("rate_walk", rate_walk)}
    return ContinuousNonlinearModel(
        f=Strapdown(gravity),
        Q=STATE.join_errors(position=0.0, velocity=0.0, attitude=0.0, **walks),
        input_noise=jnp.concatenate([_variances("force_noise", force_noise), _variances("rate_noise", rate_noise)]),
        sensors=sensors,
        initial=Gaussian(mean, cov),
        manifold=STATE,
        solver=Midpoint(),
    )


def _variances(name: str, std: Any) -> Float[Array, " 3"]:
    if np.shape(std) not in ((), (3,)):
        raise ValueError(f"{name} has shape {np.shape(std)}, but must be one number, or one for each of three axes.")
    return jnp.broadcast_to(jnp.asarray(std, float) ** 2, 3)


def _readings_of(kind: type, record: Record, sensors: Mapping[str, Sensor]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Those of each aid of this kind. Whatever is wrong with `sensors` is left for the model to refuse."""
    if not isinstance(sensors, Mapping):
        return []
    names = [name for name, sensor in sensors.items() if isinstance(sensor, Sensor) and isinstance(sensor.h, kind)]
    found = [record.readings(name) for name in names if name in record.sensors]
    return [(t, values) for t, values in found if values.shape[1] == 3 and len(t)]


def _initial_position(record: Record, sensors: Mapping[str, Sensor], end_of_rest: float) -> tuple[np.ndarray, float]:
    """The first value of each coordinate, and a standard deviation that allows for the way driven before it."""
    for t, fixes in _readings_of(Position, record, sensors):
        first = np.nan_to_num(fixes[np.isnan(fixes).argmin(0), np.arange(3)])
        if np.abs(first).max() * np.finfo(record.y.dtype).eps > _COARSEST_POSITION:
            warnings.warn(
                f"The positions reach {np.abs(first).max():.3g} m, where float32 cannot hold a small move. Subtract "
                "the first fix, or switch on jax_enable_x64.",
                stacklevel=3,
            )
        return first, _POSITION_STD + _USUAL_SPEED * max(t[0] - end_of_rest, 0)
    return np.zeros(3), _POSITION_STD


def _initial_yaw(record: Record, sensors: Mapping[str, Sensor], force: Any, rate: Any) -> tuple[float, float]:
    """The yaw and its standard deviation. If no position or velocity aid shows it, it is zero and very uncertain."""
    aids = [(readings, 1) for readings in _readings_of(Velocity, record, sensors)]
    aids += [(readings, 2) for readings in _readings_of(Position, record, sensors)]
    unbiased = np.asarray(record.u, float) - np.append(np.zeros(3), rate)
    for readings, integrations in aids:
        yaw = find_yaw(np.asarray(record.t, float), unbiased, imu.level(force), readings, integrations)
        if yaw is not None:
            return yaw.angle, max(_YAW_STD, yaw.standard_error)
    if aids:
        warnings.warn(
            "The yaw at the start is unknown: in the record's first five minutes, no acceleration stands out from the "
            "noise in both the IMU and an aid. Pass yaw, since from a wrong one the filter may not recover. If the "
            "motion was brisk, check the units and the clocks.",
            stacklevel=3,
        )
    return 0.0, _UNKNOWN_YAW_STD
