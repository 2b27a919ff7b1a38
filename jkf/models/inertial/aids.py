"""The usual sensors of an `inertial_model`."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.models.inertial.state import STATE
from jkf.models.manifolds.rotations import SO3
from jkf.models.sensors import Sensor


class Position(eqx.Module):
    """The position of a point on the body, in world axes."""

    lever_arm: Float[Array, " 3"]

    def __call__(self, x: Array, u: Array, t: Array) -> Float[Array, " 3"]:
        state = STATE.split(x)
        return state.position + SO3.rotate(state.attitude, self.lever_arm)


class Velocity(eqx.Module):
    """The velocity of a point on the body, in world axes."""

    lever_arm: Float[Array, " 3"]

    def __call__(self, x: Array, u: Array, t: Array) -> Float[Array, " 3"]:
        state = STATE.split(x)
        rate = u[3:] - state.rate_bias
        return state.velocity + SO3.rotate(state.attitude, jnp.cross(rate, self.lever_arm))


class Slip(eqx.Module):
    """The velocity of a point on a vehicle, along the vehicle's y and z axes."""

    velocity: Velocity
    mounting: Float[Array, " 4"]

    def __call__(self, x: Array, u: Array, t: Array) -> Float[Array, " 2"]:
        in_body_axes = SO3.rotate(SO3.inverse(STATE.split(x).attitude), self.velocity(x, u, t))
        return SO3.rotate(self.mounting, in_body_axes)[1:]


def _velocity(x: Array, u: Array, t: Array) -> Float[Array, " 3"]:
    return STATE.split(x).velocity


def position_aid(R: Any, *, lever_arm: Any = (0, 0, 0), **options: Any) -> Sensor:
    """A sensor that reads east, north and up in metres, such as a GNSS receiver.

    Args:
        R: the covariance of its noise, in m².
        lever_arm: the vector from the IMU to the antenna, in the IMU's axes.
        **options: `gate`, `dof` and `delay`, as for `Sensor`.
    """
    return Sensor(Position(_lever_arm(lever_arm)), R, **options)


def velocity_aid(R: Any, *, lever_arm: Any = (0, 0, 0), **options: Any) -> Sensor:
    """A sensor that reads the velocity towards east, north and up.

    Args:
        R: the covariance of its noise, in (m/s)².
        lever_arm, **options: as for `position_aid`.
    """
    return Sensor(Velocity(_lever_arm(lever_arm)), R, **options)


def zero_velocity_aid(R: Any = 0.02**2, **options: Any) -> Sensor:
    """The knowledge that the body stands still. Give it a reading of three zeros at each time at which it does.

    Args:
        R: the covariance of the velocity that is left, in (m/s)².
        **options: as for `position_aid`.
    """
    return Sensor(_velocity, R, **options)


def no_slip_aid(R: Any = 0.2**2, *, mounting: Any = (1, 0, 0, 0), lever_arm: Any = (0, 0, 0), **options: Any) -> Sensor:
    """The knowledge that a vehicle moves neither sideways nor through its floor.

    Give it a reading of two zeros, some ten times a second.

    Args:
        R: the covariance of those two velocities, in (m/s)².
        mounting: the quaternion that turns the IMU's axes into the vehicle's, whose x axis points forward.
        lever_arm: the vector from the IMU to the point that does not slip, such as the middle of a car's rear axle.
        **options: as for `position_aid`.
    """
    try:
        to_vehicle = SO3().plus(mounting, (0, 0, 0))  # which checks the quaternion, and gives it the length one
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"mounting is {mounting!r}, but must be a quaternion (w, x, y, z) of length one. From a SciPy Rotation, "
            "take as_quat(scalar_first=True)."
        ) from error
    return Sensor(Slip(Velocity(_lever_arm(lever_arm)), to_vehicle), R, **options)


def _lever_arm(value: Any) -> Float[Array, " 3"]:
    arm = jnp.asarray(value, float)
    if arm.shape != (3,):
        raise ValueError(f"lever_arm has shape {arm.shape} but must have shape (3,): give x, y and z in metres.")
    return arm
