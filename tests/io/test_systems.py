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


@pytest.mark.parametrize("system", [control.tf([1], [1, 0.5], None), control.ss(0.5, 1, 1, 0, None)])
def test_an_unstated_kind_of_time_is_refused_and_the_remedy_works(system):
    noise = {"Q": 1.0, "R": 1.0, "initial": "diffuse"}
    with pytest.raises(ValueError, match="dt=None"):
        jkf.from_system(system, **noise)
    assert [jkf.from_system(control.ss(system, dt=dt), **noise).continuous for dt in (0, 0.1)] == [True, False]


def test_a_discrete_scipy_system_needs_no_sampling_time():
    assert not jkf.from_system(signal.dlti([1], [1, 0.5, 0.1], dt=None), **STILL).continuous


@pytest.mark.parametrize("others", [{}, {"Q": 1.0, "initial": "stationary"}])
@pytest.mark.parametrize(
    ("system", "gain", "t"),
    [
        (control.tf(2, 1), [[2]], None),
        (control.ss([], [], [], [[1, 2], [3, 4]], 0), [[1, 2], [3, 4]], np.arange(3.0)),
        (signal.lti([2], [1]), [[2]], np.arange(3.0)),
    ],
)
def test_a_static_gain(system, gain, t, others):
    u = np.arange(3.0 * len(gain)).reshape(3, -1)
    result = jkf.filter(jkf.from_system(system, R=1.0, **others), u @ np.transpose(gain) + 1, u, t)
    close(result.innovation, np.ones_like(u))
    close(result.log_likelihood, -u.size * (1 + np.log(2 * np.pi)) / 2)
