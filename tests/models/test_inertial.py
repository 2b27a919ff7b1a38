import pickle

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jkf
from experiments import navigation
from tests.navigation import STATE, X0, as_scipy, from_scipy
from tests.support import NAN, close

MOTION = navigation.drive(30.0, 20)
MOUNTING = Rotation.from_euler("ZYX", [2.5, -0.3, 3.0])  # from the IMU's axes to the car's
IMU = np.hstack([MOUNTING.inv().apply(part) for part in np.split(MOTION.imu, 2, 1)])
ATTITUDE = MOTION.attitude * MOUNTING
FIXES = (MOTION.t[::5], MOTION.position[::5] + np.array([300, -200, 50]))


def test_without_aids_it_integrates_the_true_path():
    record = jkf.merge(u=(MOTION.t, IMU), still=([0.0], [[0, 0, 0]]))
    model = jkf.inertial_model(record, {"still": jkf.zero_velocity_aid()}, yaw=ATTITUDE[0].as_euler("ZYX")[0])
    state = model.manifold.split(jkf.filter(model, record).mean)
    close((as_scipy(state.attitude).inv() * ATTITUDE).magnitude(), 0, 1e-10)
    close(state.position - MOTION.position, 0, 0.01)  # after 200 m, by a rule of second order


@pytest.mark.parametrize("aid", ["position", "velocity"])
def test_the_first_motion_gives_the_yaw_however_the_imu_is_mounted(aid):
    rng = np.random.default_rng(0)
    imu = IMU + [0.1, -0.1, 0.05, 0.01, 0.02, -0.01] + np.repeat([0.05, 0.003], 3) * rng.normal(size=IMU.shape)
    readings = FIXES[1] if aid == "position" else MOTION.velocity[::5]
    readings = readings + (1.0 if aid == "position" else 0.1) * rng.normal(size=readings.shape)
    record = jkf.merge(u=(MOTION.t, imu), gnss=(FIXES[0], readings))
    model = jkf.inertial_model(record, {"gnss": getattr(jkf, f"{aid}_aid")(1.0)})
    start = model.manifold.split(model.initial.mean)
    assert (as_scipy(start.attitude).inv() * ATTITUDE[0]).magnitude() < 0.15  # the prior's standard deviation
    close(start.position, readings[0] if aid == "position" else 0)


def test_the_aids_read_a_point_on_the_body():
    arm, rate, bias = np.array([1.0, -0.5, 2.0]), np.array([0.3, -0.2, 0.9]), np.array([0.1, 0.0, -0.1])
    x = np.r_[X0[:13], bias]
    u = np.r_[0, 0, 0, rate + bias]
    state = STATE.split(x)

    def point(t):
        return (
            state.position + t * state.velocity + (as_scipy(state.attitude) * Rotation.from_rotvec(t * rate)).apply(arm)
        )

    velocity = (point(1e-6) - point(-1e-6)) / 2e-6
    close(jkf.position_aid(1, lever_arm=arm).h(x, u, 0), point(0))
    close(jkf.velocity_aid(1, lever_arm=arm).h(x, u, 0), velocity)
    close(jkf.zero_velocity_aid().h(x, u, 0), state.velocity)
    slip = jkf.no_slip_aid(mounting=from_scipy(MOUNTING), lever_arm=arm).h(x, u, 0)
    close(slip, (MOUNTING * as_scipy(state.attitude).inv()).apply(velocity)[1:])


@pytest.mark.ci
def test_the_nees_of_15_states_lies_in_its_band():
    _, nees = navigation.consistency(runs=64, seconds=20.0, rate=20.0, prior_scale=1 / 3)
    low, high = nees.bounds()[:, 0]
    assert low < nees.average.mean() < high
    assert nees.inside() > 0.8  # Neighbouring samples share their errors, so this share varies much around 0.95.


def build(imu=IMU, fixes=FIXES, **options):
    return jkf.inertial_model(jkf.merge(u=(MOTION.t, imu), gnss=fixes), {"gnss": jkf.position_aid(1.0)}, **options)


def test_wrong_units_and_an_unknown_yaw_are_named():
    with pytest.raises(ValueError, match=r"reads 1 at rest.*It looks to be in g"):
        build(IMU / np.repeat([9.80665, 1], 3))
    with pytest.warns(UserWarning, match="The gyro looks to be in degrees: it reaches"):
        build(IMU * np.repeat([1, 180 / np.pi], 3), yaw=0.0)
    with pytest.warns(UserWarning, match="The gyro looks to be in degrees: it reads 0.4 at rest"):
        build(IMU + np.array([0, 0, 0, 0.4, 0, 0]), yaw=0.0)
    with pytest.warns(UserWarning, match="The yaw at the start is unknown"):
        build(fixes=(FIXES[0], np.zeros_like(FIXES[1])))
    with pytest.raises(ValueError, match="must have times, and 6 inputs"):
        build(IMU[:, :3])
    with pytest.raises(ValueError, match=r"rate_noise has shape \(2,\)"):
        build(rate_noise=[1, 2])


def test_the_prior_allows_for_another_gravity_and_for_a_late_first_fix():
    on_mars = build(IMU * np.repeat([3.71 / 9.80665, 1], 3), yaw=0.0, gravity=3.71)
    close(STATE.split(on_mars.initial.mean).force_bias, 0)
    late = build(fixes=(FIXES[0][100:], FIXES[1][100:]), yaw=0.0)
    assert 100 < np.linalg.norm(late.initial.mean[:3] - FIXES[1][0]) < late.initial.cov[0, 0] ** 0.5


def test_fixes_become_metres_on_the_ellipsoid():
    a, b = 6378137.0, 6356752.314245
    found = jkf.east_north_up([NAN, 0, 90, 0, 0], [NAN, 0, 0, 90, 0], [NAN, 0, 0, 0, 7])
    close(found[1:] - np.array([[0, 0, 0], [0, b, -a], [a, 0, -a], [0, 0, 7]]), 0, 1e-6)
    # At 45°, a degree of latitude is 111,132 m and one of longitude is 78,847 m.
    close(1e4 * jkf.east_north_up([45.0001], [10.0001], [0], origin=(45, 10, 0))[0, :2] / [78847, 111132], 1, 1e-5)
    with pytest.raises(ValueError, match="beyond 90°"):
        jkf.east_north_up([-105], [40], [0])


def test_gentle_motion_and_coarse_fixes_give_the_yaw():
    path = navigation.drive(45.0, 20)
    for seed in range(5):
        fixes = path.position[::20] + 8 * np.random.default_rng(seed).normal(size=(45, 3))
        record = jkf.merge(u=(path.t, path.imu), gnss=(path.t[::20], fixes))
        prior = jkf.inertial_model(record, {"gnss": jkf.position_aid(64.0)}).initial
        assert (as_scipy(prior.mean[6:10]).inv() * path.attitude[0]).magnitude() < 0.15


def test_motion_within_the_rest_is_left_out_of_the_bias():
    with pytest.warns(UserWarning, match="The sensor moves within the first 9 s"):
        model = build(rest=9.0)
    close(model.manifold.split(model.initial.mean).rate_bias, 0, 1e-3)


def test_more_mistakes_are_named():
    with pytest.raises(ValueError, match=r"samples are 50 apart.*in seconds"):
        jkf.inertial_model(jkf.merge(u=(1000 * MOTION.t, IMU), still=([0.0], [[0, 0, 0]])), {})
    with pytest.raises(ValueError, match=r"yaw is 90.*radians"):
        build(yaw=90)
    for mounting in ([1, 0, 0, 1], MOUNTING):
        with pytest.raises(ValueError, match="mounting is"):
            jkf.no_slip_aid(mounting=mounting)
    with jax.enable_x64(False), pytest.warns(UserWarning, match="float32 cannot hold a small move"):
        build(fixes=(FIXES[0], FIXES[1] + 5e6))


def test_the_model_pickles():
    record = jkf.merge(u=(MOTION.t, IMU), still=([0.0], [[0, 0, 0]]))
    model = jkf.inertial_model(record, {"still": jkf.zero_velocity_aid()}, gravity=9.8)
    close(pickle.loads(pickle.dumps(model)).f(X0, IMU[0], 0.0), model.f(X0, IMU[0], 0.0))


@pytest.mark.slow
def test_the_smoother_keeps_its_digits_in_float32():
    with jax.enable_x64(False):
        single = jkf.smooth(build(), jkf.merge(u=(MOTION.t, IMU), gnss=FIXES))
    double = jkf.smooth(build(), jkf.merge(u=(MOTION.t, IMU), gnss=FIXES))
    close(single.mean - double.mean, 0, 0.01)
    close(np.diagonal(single.cov, axis1=1, axis2=2) / np.diagonal(double.cov, axis1=1, axis2=2), 1, 0.01)
