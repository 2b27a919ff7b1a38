"""Orientation from a gyro, an accelerometer and, if there is one, a magnetometer.

With the rotation `R` from body axes to east-north-up, and the corrected rate `ω`:

    ω             = (I + rate_gain) gyro − rate_bias
    R'            = R [ω]×
    accelerometer = Rᵀ (0, 0, g) + acceleration
    magnetometer  = Rᵀ field + disturbance

The velocity is a critically damped Gauss-Markov process of second order. So its derivative, the acceleration, averages
out, and what is left of the accelerometer's reading gives the tilt. The disturbance is short-lived. Its process noise
grows with its size, so that the gyro takes over near a magnet, and with the rate of turn.

Velocity, acceleration and disturbance are kept in body axes. In world axes, linearisation would make the heading look
observable through them.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jkf.core.gaussian import Gaussian
from jkf.models import imu
from jkf.models.differential import ContinuousNonlinearModel
from jkf.models.manifolds.product import Product
from jkf.models.manifolds.rotations import SO3
from jkf.models.sensors import Sensor
from jkf.models.solvers import Midpoint
from jkf.runtime.data.record import Record

_UP = np.array([0.0, 0.0, 1.0])
_MOTION_TIME = 0.1  # s: the time constant of the acceleration and the velocity, which are critically damped
_DISTURBANCE_TIME = 0.1  # s
_DISTURBANCE_TOLERANCE = 0.03  # of the field's strength: the disturbance that doubles the variance of its own noise
_DISTURBANCE_RATE = 1.0  # rad/s: the rate that does the same, since a magnetometer lags behind the gyro
_ATTITUDE_STD = 0.02  # rad, around the attitude found at rest
_LEAST_HORIZONTAL = 0.01  # of the field's strength


class _Body(eqx.Module):
    """The model's functions of `(x, u, t)`. Gravity and the field are in world axes."""

    manifold: Product
    gravity: Float[np.ndarray, " 3"]
    field: Float[np.ndarray, " 3"] | None
    rate_noise: Any
    turn_noise: Any
    rate_walk: Any
    acceleration: Any
    disturbance: Any

    def accelerometer(self, x: Array, u: Array, t: Array) -> Float[Array, " 3"]:
        state = self.manifold.split(x)
        return SO3.rotate(SO3.inverse(state.attitude), self.gravity) + state.acceleration

    def magnetometer(self, x: Array, u: Array, t: Array) -> Float[Array, " 3"]:
        state = self.manifold.split(x)
        return SO3.rotate(SO3.inverse(state.attitude), self.field) + jnp.linalg.norm(self.field) * state.disturbance

    def dynamics(self, x: Array, u: Array, t: Array) -> Float[Array, " dim"]:
        state = self.manifold.split(x)
        jerk = -2 * state.acceleration / _MOTION_TIME - state.velocity / _MOTION_TIME**2
        # Velocity and acceleration turn by the uncorrected rate, so that they cannot corrupt the bias and the gain.
        changes = {
            "attitude": u + state.rate_gain.reshape(3, 3) @ u - state.rate_bias,
            "rate_bias": 0.0,
            "rate_gain": 0.0,
            "velocity": state.acceleration - jnp.cross(u, state.velocity),
            "acceleration": jerk - jnp.cross(u, state.acceleration),
        }
        if self.field is not None:
            changes["disturbance"] = -state.disturbance / _DISTURBANCE_TIME
        return self.manifold.join_errors(**changes)

    def process_noise(self, x: Array, u: Array, t: Array) -> Float[Array, " dim"]:
        densities = {
            "attitude": self.rate_noise**2 + self.turn_noise**2 * (u @ u),
            "rate_bias": self.rate_walk**2,
            "rate_gain": 0.0,
            "velocity": 0.0,
            "acceleration": 4 * self.acceleration**2 / _MOTION_TIME,
        }
        if self.field is not None:
            growth = _growth(self.manifold.split(x).disturbance, u)
            densities["disturbance"] = 2 * self.disturbance**2 * growth / _DISTURBANCE_TIME
        return self.manifold.join_errors(**densities)


def attitude_model(
    record: Record,
    *,
    rest: float = 1.0,
    rate_noise: Any = 3e-4,
    rate_walk: Any = 5e-5,
    rate_bias_std: Any = 5e-4,
    rate_gain_std: Any = 0.004,
    turn_noise: Any = 5e-4,
    force_noise: Any = 0.01,
    acceleration: Any = 5.0,
    field_noise: Any = 0.002,
    disturbance: Any = 0.06,
) -> ContinuousNonlinearModel:
    """The orientation of a body that does not accelerate for long. The defaults suit a MEMS sensor in the hand.

    `model.manifold.split(result.mean)` gives `attitude`, from body axes to east-north-up, and `rate_bias`,
    `rate_gain`, `velocity`, `acceleration` and, with a magnetometer, `disturbance`. No argument is a variance.

    Args:
        record: from `merge`, with the gyro in rad/s as `u`, an `accelerometer` in m/s², and optionally a
            `magnetometer` in any unit. Without that, east is where the body's x axis points at the start.
        rest: for how many seconds the record is at rest. They give the tilt, the heading and the gyro's bias.
        rate_noise, force_noise, field_noise: white noise per √Hz, in rad/s, in m/s², and as a share of the field.
        rate_walk: how far the gyro's bias wanders in one second, in rad/s.
        rate_bias_std: how far that bias may be, at the start, from the mean reading at rest.
        rate_gain_std: the gyro's constant errors of scale and alignment, which the filter estimates. 0.01 is 1 %.
        turn_noise: further white noise of the gyro per √Hz, as a share of the rate.
        acceleration: the standard deviation of the body's acceleration, in m/s². A larger one makes the tilt follow
            the accelerometer more slowly.
        disturbance: the least standard deviation of the field's disturbance, as a share of the field. A larger one
            makes the heading follow the magnetometer more slowly.

    Returns:
        A `ContinuousNonlinearModel`.
    """
    t, rates = imu.read_inputs(record, 3, "the gyro's rates")
    if set(record.sensors) - {"magnetometer"} != {"accelerometer"}:
        raise ValueError(
            f"record has the sensors {list(record.sensors)}, but needs accelerometer, and may have magnetometer. "
            "Pass them to jkf.merge under those names."
        )
    end_of_rest = imu.find_end_of_rest(rest, (t, rates), record.readings("accelerometer"))
    resting = imu.at_rest("u", t, rates, end_of_rest)
    forces, force_interval = _read_sensor(record, "accelerometer", end_of_rest)
    imu.check_force(forces)
    imu.check_rates(rates, resting)
    gravity = np.linalg.norm(forces.mean(0)) * _UP
    attitude = imu.level(forces.mean(0))

    # Each part of the state, with its initial value and standard deviation.
    parts = {
        "rate_bias": (resting.mean(0), rate_bias_std),
        "rate_gain": (np.zeros(9), rate_gain_std),
        "velocity": (np.zeros(3), 0.01),
        "acceleration": (np.zeros(3), 0.05),
    }

    field = None
    if "magnetometer" in record.sensors:
        fields, field_interval = _read_sensor(record, "magnetometer", end_of_rest)
        attitude = imu.level(forces.mean(0), _find_yaw(attitude.apply(fields.mean(0))))
        field = attitude.apply(fields.mean(0))
        parts["disturbance"] = np.zeros(3), 0.01

    means = {name: mean for name, (mean, _) in parts.items()}
    deviations = {name: std for name, (_, std) in parts.items()}
    manifold = Product(attitude=SO3(), **{name: len(mean) for name, mean in means.items()})
    body = _Body(manifold, gravity, field, rate_noise, turn_noise, rate_walk, acceleration, disturbance)
    sensors = {"accelerometer": Sensor(Partial(_Body.accelerometer, body), force_noise**2 / force_interval)}
    if field is not None:
        field_variance = (np.linalg.norm(field) * field_noise) ** 2 / field_interval
        sensors["magnetometer"] = Sensor(Partial(_Body.magnetometer, body), field_variance)

    mean = manifold.join(attitude=imu.as_quaternion(attitude), **means)
    variances = manifold.join_errors(attitude=_ATTITUDE_STD, **deviations) ** 2
    return ContinuousNonlinearModel(
        f=Partial(_Body.dynamics, body),
        Q=Partial(_Body.process_noise, body),
        sensors=sensors,
        initial=Gaussian(mean, variances),
        manifold=manifold,
        hold="linear",
        solver=Midpoint(),
    )


def _read_sensor(record: Record, name: str, end_of_rest: float) -> tuple[Float[np.ndarray, "N 3"], float]:
    """Its readings at rest, and the usual time between two readings."""
    t, values = record.readings(name)
    if values.shape[1] != 3 or len(t) < 2:
        raise ValueError(f"{name} has shape {values.shape}, but needs two or more readings, each of three axes.")
    return imu.at_rest(name, t, values, end_of_rest), float(np.median(np.diff(np.unique(t))))


def _find_yaw(field: Float[np.ndarray, " 3"]) -> float:
    """The turn about the vertical that makes a levelled field point north."""
    east, north, _ = field
    if np.hypot(east, north) <= _LEAST_HORIZONTAL * np.linalg.norm(field):
        raise ValueError("the magnetometer reads no horizontal field at rest, so it gives no heading. Leave it out.")
    return np.arctan2(east, north)


def _growth(disturbance: Float[Array, " 3"], rate: Float[Array, " 3"]) -> Float[Array, ""]:
    """The factor on the variance of the disturbance's noise."""
    square = jnp.minimum(disturbance @ disturbance, 1)
    return 1 + square / _DISTURBANCE_TOLERANCE**2 + rate @ rate / _DISTURBANCE_RATE**2
