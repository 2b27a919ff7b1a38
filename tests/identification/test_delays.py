import numpy as np
import pytest
from scipy import signal

import jkf
from tests.support import close

RNG = np.random.default_rng(0)
U = RNG.normal(size=(500, 2))
Y = signal.lfilter([0] * 8 + [0.2], [1, -0.9], U[:, 0]) + signal.lfilter([0] * 3 + [-0.5], [1, -0.6], U[:, 1])
Y += 4 + 0.05 * RNG.normal(size=500)


def test_given_delays_cost_no_parameter_and_are_in_the_model(tmp_path):
    shifted = jkf.identify(jkf.StateSpace(2), Y[7:], np.c_[U[:-7, 0], U[5:-2, 1]])
    jkf.save_fit(jkf.identify(jkf.StateSpace(2, delay=[7, 2]), Y, U), tmp_path / "fit.json")
    fit = jkf.load_fit(tmp_path / "fit.json")
    assert (fit.free_parameters, fit.observations, fit.model.states) == (shifted.free_parameters, 500, 2 + 9)
    z = np.exp(0.3j)
    close(jkf.to_control(fit)(z), jkf.to_control(shifted)(z) / z ** np.array([7, 2]))


@pytest.mark.slow
def test_each_inputs_delay_is_searched():
    fit = jkf.identify(jkf.StateSpace(range(1, 4), delay=range(12)), Y, U)
    assert "order 2, with 2 input(s) and 1 output(s), and input delays of 7, 2 sample(s)" in repr(fit)


def test_a_delay_that_is_too_long_is_named_and_not_taken_for_feedback():
    with pytest.warns(UserWarning, match="In this fit") as caught:
        fit = jkf.identify(jkf.StateSpace(2, delay=[10, 2]), Y, U)
    assert "y responds to u[:, 0] after about 8 sample(s)" in str(caught[-1].message)
    assert "feedback" not in repr(fit)


@pytest.mark.slow
def test_a_delay_at_the_end_of_its_range_is_named():
    with pytest.warns(UserWarning, match="In this fit") as caught:
        jkf.identify(jkf.StateSpace(2, delay=[range(6), 2]), Y, U)
    assert "u[:, 0], 5, is the longest that was tried" in str(caught[-1].message)


@pytest.mark.parametrize(
    ("delay", "u", "words"),
    [
        ([1, 2, 3], U, "lists 3 entries for 2"),
        (-1, U, "delay"),
        (3, None, "no u to delay"),
        (300, U, "only 500"),
        (True, U, "give a range"),
    ],
)
def test_bad_delays_are_named(delay, u, words):
    with pytest.raises(ValueError, match=words):
        jkf.identify(jkf.StateSpace(1, delay=delay), Y, u)
