import pickle
from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jkf
from experiments.attitude import orientations
from jkf.models.attitude import attitude_model

START = Rotation.from_euler("ZYX", [2.5, -0.6, 2.0])
BIAS = np.array([0.01, -0.005, 0.008])


class Motion(NamedTuple):
    t: np.ndarray
    gyro: np.ndarray
    force: np.ndarray
    field: np.ndarray
    truth: Rotation

    def record(self, **changes):
        logs = {"u": self.gyro, "accelerometer": self.force, "magnetometer": self.field} | changes
        return jkf.merge(**{name: (self.t, values) for name, values in logs.items() if values is not None})


def simulate(rate, duration=20.0):
    """Two seconds at rest, then turns about all axes while the sensor is waved about."""
    t = np.arange(round(duration * rate)) / rate
    h = 1e-3

    def waves(t, frequencies):
        return (1 - np.cos(np.maximum(t - 2, 0)[:, None] * frequencies)) ** 2 / 4

    def attitude(t):
        return START * Rotation.from_euler("ZYX", [3, 1, 2] * waves(t, [0.7, 1.1, 1.6]))

    def position(t):
        return 0.3 * waves(t, [2.1, 3.2, 1.3])

    truth = attitude(t)
    rates = (attitude(t - h).inv() * attitude(t + h)).as_rotvec() / (2 * h)
    acceleration = (position(t + h) - 2 * position(t) + position(t - h)) / h**2
    noise = np.sqrt(rate) * np.random.default_rng(0).normal(size=(3, len(t), 3))
    gyro = 1.003 * rates + BIAS + 1e-4 * noise[0]
    force = truth.inv().apply(acceleration + np.array([0, 0, 9.81])) + 0.003 * noise[1]
    field = truth.inv().apply([0, 20, -44]) + 0.03 * noise[2]
    return Motion(t, gyro, force, field, truth)


def errors(quaternions, truth):
    """In degrees."""
    return np.degrees((Rotation.from_quat(np.array(quaternions), scalar_first=True) * truth.inv()).magnitude())


def estimate(record, **options):
    model = attitude_model(record, **options)
    return model.manifold.split(jkf.filter(model, record).mean)


def test_the_defaults_follow_a_motion_past_a_magnet_in_any_unit():
    motion = simulate(50)
    states = estimate(motion.record())
    assert errors(states.attitude, motion.truth).max() < 1.5
    np.testing.assert_allclose(states.rate_bias[-1], BIAS, atol=5e-4)

    in_tesla = estimate(motion.record(magnetometer=1e-6 * motion.field))
    np.testing.assert_allclose(in_tesla.attitude, states.attitude, atol=1e-8)

    near_magnet = (motion.t > 8) & (motion.t < 13)
    disturbed = motion.field + near_magnet[:, None] * motion.truth.inv().apply([30, 0, 0])
    assert errors(estimate(motion.record(magnetometer=disturbed)).attitude, motion.truth).max() < 3


def test_without_a_magnetometer_east_is_where_x_points_at_the_start():
    motion = simulate(1000, 8.0)
    truth = Rotation.from_euler("z", -2.5) * motion.truth
    assert errors(estimate(motion.record(magnetometer=None)).attitude, truth).max() < 1.5


def test_the_start_agrees_with_scipys_alignment_also_for_a_slower_magnetometer():
    t, gyro, force, field, _ = simulate(100, 2.0)
    record = jkf.merge(magnetometer=(t[::4] + 0.003, field[::4]), accelerometer=(t, force), u=(t, gyro))
    model = attitude_model(record, rest=2.0)
    start = model.manifold.split(model.initial.mean)
    expected, _ = Rotation.align_vectors([[0, 0, 1], [0, 1, 0]], [force.mean(0), field[::4].mean(0)], [np.inf, 1])
    assert errors(start.attitude, expected) < 1e-8
    np.testing.assert_allclose(start.rate_bias, BIAS, atol=3e-4)


def test_every_noise_may_be_traced():
    record = simulate(50, 2.0).record()
    noises = {name: value for name, value in attitude_model.__kwdefaults__.items() if name != "rest"}

    def total(noises):
        model = attitude_model(record, **noises)
        Q = model.Q(model.initial.mean, np.ones(3), 0.0)
        return Q.sum() + model.initial.cov.sum() + sum(sensor.R.sum() for sensor in model.sensors.values())

    assert all(derivative > 0 for derivative in jax.jit(jax.grad(total))(noises).values())


def test_mistakes_in_the_record_are_named():
    motion = simulate(50, 6.0)
    with pytest.raises(ValueError, match="needs accelerometer"):
        attitude_model(motion.record(accelerometer=None))
    with pytest.raises(ValueError, match="may have magnetometer"):
        attitude_model(motion.record(compass=motion.field))
    with pytest.raises(ValueError, match="three axes"):
        attitude_model(motion.record(magnetometer=motion.field[:, :2]))
    with pytest.raises(ValueError, match="in g"):
        attitude_model(motion.record(accelerometer=motion.force / 9.81))
    with pytest.raises(ValueError, match="no horizontal field"):
        attitude_model(motion.record(magnetometer=0 * motion.field))
    with pytest.warns(UserWarning, match="degrees"):
        attitude_model(motion.record(u=np.degrees(motion.gyro)))


def test_the_tuned_filter_uses_past_samples_only_and_float64_of_its_own():
    _, *readings, truth = simulate(100)
    whole = orientations(*readings, 100)
    assert np.median(errors(whole, truth)) < 1.5
    for length in (0, 1, 49, 50, 51, 100, 777):
        with jax.enable_x64(False):
            prefix = orientations(*(values[:length] for values in readings), 100)
        np.testing.assert_allclose(prefix, whole[:length], rtol=0, atol=1e-12)


def test_motion_within_the_rest_is_left_out_of_the_bias_and_the_model_pickles():
    with pytest.warns(UserWarning, match="The sensor moves within the first 3 s"):
        model = pickle.loads(pickle.dumps(attitude_model(simulate(100).record(), rest=3.0)))
    assert np.abs(model.manifold.split(model.initial.mean).rate_bias - BIAS).max() < 1.5e-3
