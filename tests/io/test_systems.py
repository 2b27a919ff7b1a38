import control
import numpy as np
import pytest
from scipy import signal

import jkf
from tests.support import close, local_level, oscillator

STILL = {"Q": 0.0, "R": 1.0, "initial": jkf.Gaussian([0, 0], 0.0)}


@pytest.mark.parametrize("make", [signal.lti, control.tf])
def test_a_transfer_function_keeps_its_step_response(make):
    t = np.linspace(0, 3, 20)
    model = jkf.from_system(make([2, 1], [1, 3, 2]), **STILL)
    close(jkf.forecast(model, None, 20, np.ones(20), t).output_mean[:, 0], 0.5 + np.exp(-t) - 1.5 * np.exp(-2 * t))


@pytest.mark.parametrize("convert", [jkf.to_scipy, jkf.to_control])
def test_there_and_back_in_both_kinds_of_time(convert):
    for model, dt in ((oscillator(), None), (jkf.discretize(oscillator(), 0.1), 0.1)):
        system = convert(model, dt)
        back = jkf.from_system(system, **STILL)
        assert (type(back), system.dt or None) == (type(model), dt)
        close(np.c_[back.A, back.B, back.C.T], np.c_[model.A, model.B, model.C.T])


def test_an_offset_is_not_dropped():
    with pytest.raises(ValueError, match="offset"):
        jkf.to_scipy(local_level(B=1.0, d=2.0))
