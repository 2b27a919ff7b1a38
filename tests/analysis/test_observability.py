import numpy as np
import pytest

import jkf
from tests.navigation import STATE
from tests.support import close


def test_a_linear_model_has_the_singular_values_of_its_observability_matrix():
    A, C = np.array([[1, 0.1, 0.1], [0, 0.9, 0], [0, 0, 0.9]]), np.array([[1.0, 0, 0]])
    found = jkf.observability(jkf.LinearModel(A=A, C=C, Q=1, R=1, initial="diffuse"), np.zeros((5, 3)))
    matrix = np.vstack([C @ np.linalg.matrix_power(A, k) for k in range(5)])
    close(found.singular_values, np.linalg.svd(matrix)[1], 1e-13)
    close(np.abs(found.unseen), [[0, 0.5**0.5, 0.5**0.5]])
    assert "sees 2 of 3" in repr(found)
    assert "x[1] - 1 x[2]" in repr(found) or "x[2] - 1 x[1]" in repr(found)


def test_an_inertial_navigator_sees_its_yaw_only_when_it_manoeuvres():
    t = np.arange(400) / 20
    imu = np.tile([0, 0, 9.80665, 0, 0, 0], (400, 1))
    record = jkf.merge(u=(t, imu), gnss=(t, np.zeros((400, 3))))
    sensors = {"gnss": jkf.position_aid(1.0), "still": jkf.zero_velocity_aid()}
    model = jkf.inertial_model(record, sensors, yaw=0.0)
    at_rest = jkf.observability(model, model.initial.mean, imu, t)
    # The yaw, the vertical gyro's bias, and each tilt together with the accelerometer's bias that it imitates.
    assert at_rest.rank == 11
    lines = repr(at_rest).splitlines()
    assert {"  attitude[2]", "  rate_bias[2]", "  force_bias[0] + 0.102 attitude[1]"} <= set(lines)

    imu = imu + np.column_stack([np.sin(t), np.cos(2 * t), 0 * t, np.sin(3 * t) / 5, np.cos(t) / 5, np.sin(t / 2)])
    assert jkf.observability(model, model.initial.mean, imu, t).rank == 15
    without_fixes = jkf.observability(model, model.initial.mean, imu, t, sensors=["still"])
    close(np.linalg.norm(STATE.split_errors(without_fixes.unseen).position, axis=1), [1, 1, 1])
    with pytest.raises(ValueError, match="must be a list of the model's sensors"):
        jkf.observability(model, model.initial.mean, imu, t, sensors=["gps"])
