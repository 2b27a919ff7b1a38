import jax
import numpy as np
import pytest
from scipy.optimize import least_squares

import jkf
from tests.support import NAN, check_streaming, check_transformations, close

RNG = np.random.default_rng(0)
T = np.cumsum(RNG.uniform(0.5, 1.5, 200))
T -= T[0]
NOISE, STEPS = RNG.normal(size=200), 2 + np.sign(RNG.normal(size=20)).repeat(10)


def lag(s, tau):
    return -np.expm1(-np.maximum(s, 0) / tau)


def superposed(step_response, u, before, delay):
    return step_response(T[:, None] - T - delay) @ np.diff(u, prepend=before)


@pytest.fixture(scope="module")
def step_test():
    y = 20 + 0.8 * 50 * lag(T - 7.3, 30) + 0.3 * NOISE
    return y, jkf.identify(jkf.Process(before=0), y, np.full(200, 50.0), T)


def test_a_step_test_on_uneven_times_is_the_least_squares_fit(step_test):
    y, fit = step_test
    best = least_squares(lambda x: x[2] + x[1] * 50 * lag(T - x[0], x[3]) - y, [7, 1, 20, 30], xtol=1e-13, ftol=1e-13)
    variance = 2 * best.cost / 200
    assert fit.converged
    close(fit.estimates, [*best.x, variance], 1e-4)
    close(np.sqrt(np.diag(fit.cov))[:4] / np.sqrt(variance * np.diag(np.linalg.inv(best.jac.T @ best.jac))), 1, 1e-3)


def test_the_model_has_its_dead_time_in_every_verb(step_test):
    fit = step_test[1]
    model, (delay, gain, offset, tau, _) = fit.model, np.asarray(fit.estimates)
    expected = offset + gain * superposed(lambda s: lag(s, tau), STEPS, 0, delay)
    close(jkf.score(model, expected + NOISE, STEPS, T).simulation.output[:, 0], expected)
    close(jkf.simulate(model.replace(R=0.0), jax.random.key(0), 200, STEPS, T).y[:, 0], expected)
    head = jkf.filter(model, expected[:103], STEPS[:103], T[:103])
    close(jkf.forecast(model, head, 97, STEPS[103:], T[103:]).output_mean[:, 0], expected[103:])
    close(jkf.step_response(fit, [5.0, 9.0, 50.0]).value[:, 0, 0], gain * lag(np.array([5, 9, 50]) - delay, tau))
    s = 2j * np.pi * np.array([0.01, 0.1, 3])
    close(jkf.frequency_response(model, s.imag / 2 / np.pi).value[:, 0, 0], gain * np.exp(-s * delay) / (1 + tau * s))
    with pytest.warns(UserWarning, match="Padé"):
        close(jkf.to_control(fit)(s[0]), gain * np.exp(-s[0] * delay) / (1 + tau * s[0]))


@pytest.mark.slow
def test_a_dead_time_streams_saves_and_differentiates(step_test, tmp_path):
    model, y = step_test[1].model.replace(Q=0.1), np.where(np.arange(200) % 7, 22 + NOISE, NAN)
    check_streaming(jkf.KalmanFilter(model), y[:60], STEPS[:60], T[:60])
    kf = jkf.KalmanFilter(model)
    jkf.save_state(kf.run(y[:50], STEPS[:50], T[:50]).state, tmp_path / "state.json")
    close(
        kf.run(y[50:], STEPS[50:], T[50:], jkf.load_state(tmp_path / "state.json")).mean, kf.run(y, STEPS, T).mean[50:]
    )
    check_transformations(
        lambda x: jkf.log_likelihood(model.replace(delay=x[0]), y[:30], STEPS[:30], T[:30]), [3.3], 1e-5
    )


def test_a_resumed_run_that_outlasts_the_memory_says_so(step_test):
    kf, dense = jkf.KalmanFilter(step_test[1].model), T / 100
    head = kf.run(NOISE[:100], STEPS[:100], dense[:100])
    with pytest.warns(jkf.NonFiniteWarning):
        kf.run(NOISE[100:], STEPS[100:], dense[100:], head.state)


def test_two_lags_and_a_zero_from_an_unknown_start():
    def unit(s):
        return ((12 + 5) * lag(s, 12) - (3 + 5) * lag(s, 3)) / (12 - 3)  # (1 − 5 s) / ((1 + 12 s)(1 + 3 s))

    y = -4 + 2 * (STEPS[0] + superposed(unit, STEPS, STEPS[0], 2.4)) + 1.5 * np.exp(-T / 12) + 0.02 * NOISE
    fit = jkf.identify(jkf.Process(range(1, 4), zero=True), y, STEPS, T)
    assert (fit.converged, fit.candidates.poles[0]) == (True, 2)
    assert (np.abs(fit.estimates - np.array([2.4, 2, -4, 12, 3, 4e-4, -5])) < 3 * np.sqrt(np.diag(fit.cov))).all()


def test_an_integrator_finds_its_balance_without_times():
    k = np.arange(200.0)
    y = 9 + 0.3 * (k * (STEPS[0] - 1.8) + np.maximum(k[:, None] - k - 3.6, 0) @ np.diff(STEPS, prepend=STEPS[0]))
    fit = jkf.identify(jkf.Process(0, integrator=True), y + 0.05 * NOISE, STEPS)
    assert (np.abs(fit.estimates - np.array([1.8, 3.6, 0.3, 0.0025])) < 3 * np.sqrt(np.diag(fit.cov))).all()
