import copy
import pickle

import numpy as np
import pytest

import jkf
from jkf.filters import driver
from jkf.runtime.jit.modules import replaced
from tests.support import close, local_level


def test_a_plain_filter_is_inspected_once_and_not_at_every_step(monkeypatch):
    inspected = []
    monkeypatch.setattr(driver, "user_code", inspected.append)
    monkeypatch.setattr(driver, "check_data", None)
    kf = jkf.KalmanFilter(local_level())
    state = kf.init()
    for y in 1.0, 2.0, 3.0:
        state, estimate = kf.step(state, y)
    assert len(inspected) == 1
    for twin in copy.deepcopy(kf), pickle.loads(pickle.dumps(kf)):
        close(twin.step(state, 1.0)[1].predicted_mean, estimate.mean)


def test_a_changed_copy_of_a_plain_filter_makes_its_own_checks():
    kf = jkf.KalmanFilter(local_level())
    state, _ = kf.step(kf.init(), 1.0)
    varying = replaced(kf, model=local_level(r=np.ones((2, 1, 1))))
    state, _ = varying.step(state, 1.0)
    with pytest.raises(ValueError, match="one entry for each of the 3 steps"):
        varying.step(state, 1.0)
