import control
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import signal
from scipy.optimize import least_squares

import jkf
from experiments.plants import Plant, one_spectrum
from tests.identification.plants import binary, held_response
from tests.support import NAN, close

RNG = np.random.default_rng(0)
PLANT = Plant(np.array([0.16, 0.08]), np.array([1, 0.1, 0.04]), 3.65)
U = RNG.normal(size=2000)
Y = 3 + signal.lfilter(*PLANT.sampled(), U) + 0.05 * RNG.normal(size=2000)
T = 0.2 * np.arange(2000)

A = np.array([[0.8, 0.3, 0], [-0.3, 0.8, 0], [0, 0, 0.5]])
B, C, D = RNG.normal(size=(3, 2)), RNG.normal(size=(2, 3)), RNG.normal(size=(2, 2))

F = np.geomspace(0.01, 10, 60)
S = 2j * np.pi * F
NUMERATOR, DENOMINATOR = [5, 15], np.polymul([1, 0.2, 4], [1, 11, 10])
RESPONSE = np.polyval(NUMERATOR, S) / np.polyval(DENOMINATOR, S)


def two_by_two(u):
    return signal.dlsim((A, B, C, D, 1), u)[1]


def response_at(frequencies):
    return C @ np.linalg.solve(np.exp(2j * np.pi * frequencies)[:, None, None] * np.eye(3) - A, B[None]) + D


@pytest.fixture(scope="module")
def spectrum():
    return jkf.spectral_estimate(pd.Series(Y, name="speed"), pd.Series(U, name="volts"), T)


def test_periodic_inputs_give_the_response_exactly_though_the_records_begin_at_rest():
    inputs = [np.resize(period, (830, 2)) for period in np.random.default_rng(1).normal(size=(2, 200, 2))]
    found = jkf.spectral_estimate([jkf.Record(two_by_two(u), u) for u in inputs])
    close(found.frequencies, np.arange(1, 100) / 200)
    close(found.value, response_at(found.frequencies), 1e-11)
    close(found.coherence, np.ones((99, 2)))


@pytest.mark.parametrize("periods", [1, 3])
def test_a_multisine_gives_the_response_at_its_own_lines(periods):
    lines = np.array([1, 3, 7, 20, 41]) / 128
    waves = np.exp(2j * np.pi * (np.arange(128 * periods)[:, None] * lines + np.arange(5) ** 2 / 7))
    true = response_at(lines)[:, 0, 0]
    found = jkf.spectral_estimate((waves @ true).real, waves.sum(1).real)
    close(found.frequencies, lines)
    close(found.value[:, 0, 0], true, 1e-11)


def test_several_random_inputs_are_told_apart_within_the_errors():
    rng = np.random.default_rng(2)
    records = []
    for length in (3000, 1100):
        u = rng.normal(size=(length, 2)) @ [[1, 0.6], [0, 1]]
        records.append(jkf.Record(two_by_two(u) + 0.3 * rng.normal(size=(length, 2)), u))
    found = jkf.spectral_estimate(records)
    squares = np.abs((found.value - response_at(found.frequencies)) / found.stderr) ** 2
    assert squares.mean() == pytest.approx(1, abs=0.2)


def test_the_coherence_is_the_share_of_the_power_that_the_input_explains():
    u, e = np.random.default_rng(3).normal(size=(2, 20_000))
    assert jkf.spectral_estimate(2 * u + e, u).coherence.mean() == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize("periodic", [False, True])
def test_the_intervals_cover(periodic):
    shares = np.mean([one_spectrum(seed, periodic) for seed in range(25)], 0)
    assert ((shares > 0.9) & (shares < 0.98)).all()


def test_a_transfer_function_from_a_sampled_response_has_the_plants_own_dead_time(spectrum):
    fit = jkf.identify(jkf.TransferFunction(2, 1), spectrum)
    truth = np.array([0.73, 1, 0.5, 1, 0.8, 2])
    assert (np.abs(fit.estimates[:6] - truth) <= 3 * np.sqrt(np.diag(fit.cov))[:6]).all()
    assert fit.params["offset"] == pytest.approx(3, abs=0.01)
    assert fit.params["variance"] == pytest.approx(0.05**2, rel=0.15)


def test_a_fit_is_the_weighted_least_squares_with_the_same_errors():
    stderr = 0.02 * np.abs(RESPONSE)
    noise = np.random.default_rng(4).normal(size=(60, 2)) @ [1, 1j] / 2**0.5
    measured = RESPONSE * np.exp(-0.1 * S) + 0.8 * stderr * noise
    fit = jkf.identify(jkf.TransferFunction(4, 1), jkf.FrequencyData(F, measured, stderr))

    def errors(x):
        model = np.polyval(x[5:], S) / np.polyval([1, *x[1:5]], S) * np.exp(-x[0] * S)
        return 2**0.5 * ((model - measured) / stderr).view(float)

    best = least_squares(errors, [0.1, *DENOMINATOR[1:], *NUMERATOR], xtol=1e-14, ftol=1e-14)
    expected = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    free = np.array([0, 2, 3, 4, 5, 6, 7])
    assert np.abs((fit.estimates[free] - best.x) / expected).max() < 0.02
    close(np.sqrt(np.diag(fit.cov))[free] / expected, 1, 1e-3)


def test_a_response_without_an_interval_gives_a_continuous_state_space_of_its_order(tmp_path):
    jkf.save_fit(jkf.identify(jkf.StateSpace(), jkf.FrequencyData(F[::-1], RESPONSE[::-1])), tmp_path / "fit.json")
    model = jkf.load_fit(tmp_path / "fit.json").model
    assert isinstance(model, jkf.ContinuousLinearModel)
    close(np.poly(np.asarray(model.A)), DENOMINATOR, 1e-6)


def test_a_sampled_response_of_two_by_two_gives_a_discrete_state_space():
    frequencies = np.linspace(0.01, 0.49, 40)
    delayed = response_at(frequencies) * np.exp(-2j * np.pi * frequencies[:, None, None] * [0, 2])
    fit = jkf.identify(jkf.StateSpace(delay=[0, 2]), jkf.FrequencyData(10 * frequencies, delayed, interval=0.1))
    close(np.poly(np.asarray(fit.params["A"])), np.poly(A), 1e-7)
    close(jkf.to_control(fit)(np.exp(2j * np.pi * frequencies[7])), delayed[7], 1e-7)


def test_a_band_leaves_out_a_mode_and_a_misfit_is_named():
    response = jkf.FrequencyData(F, 1 / (S + 1) + (F > 2) / (S + 30), 1e-4)
    close(jkf.identify(jkf.TransferFunction(1, delay=False), response, band=(0, 2)).params["denominator"], [1, 1], 1e-6)
    with pytest.warns(UserWarning, match="misses the response by"):
        jkf.identify(jkf.TransferFunction(1, delay=False), response)


@pytest.mark.parametrize("structure", [jkf.TransferFunction(2), jkf.StateSpace(2)])
def test_a_wrong_sign_of_the_phase_is_named_without_standard_errors(structure):
    with pytest.warns(UserWarning, match=r"misses the response by \d+ %.*negative phase"):
        fit = jkf.identify(structure, jkf.FrequencyData(F, 4 / (S**2 - S + 4)))
    assert jkf.plot_bode(fit, figure=Figure()).axes[-1].get_xlabel() == "frequency (cycles per unit of t)"


@pytest.mark.parametrize("structure", [jkf.StateSpace(), jkf.TransferFunction(range(1, 5), 1, delay=False)])
@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_response_may_begin_at_zero(structure, seed):
    f = np.linspace(0, 5, 60)
    s = 2j * np.pi * f
    noise = np.random.default_rng(seed).normal(size=(60, 2)) @ [1, 1j]
    fit = jkf.identify(structure, jkf.FrequencyData(f, (2 - s) / (s**2 + s + 4) * (1 + 0.01 * noise)))
    assert fit.model.states == 2


def test_periods_that_have_not_settled_are_named():
    u = np.resize(U[:64], 128)
    with pytest.warns(UserWarning, match="has not settled"):
        jkf.spectral_estimate(signal.lfilter([0, 0.01], [1, -0.99], u), u)


@pytest.mark.slow
@pytest.mark.parametrize("structure", [jkf.TransferFunction(2, 1), jkf.StateSpace(2, delay=4)])
def test_a_fit_to_a_response_runs_on_records(structure, spectrum):
    fit = jkf.identify(structure, spectrum)
    assert jkf.score(fit, Y, U, T).simulation.rmse < 0.051
    assert jkf.diagnose(fit, Y, U, T).whiteness.p_value > 0.01
    ahead = jkf.forecast(fit, jkf.filter(fit, Y[:1900], U[:1900], T[:1900]), 100, U[1900:], T[1900:])
    assert (ahead.output_mean[:, 0] - Y[1900:]).std() < 0.06


def test_the_plot_lays_a_continuous_fit_over_the_response_without_its_hold(spectrum):
    top, bottom = jkf.plot_bode(jkf.identify(jkf.TransferFunction(2, 1), spectrum), figure=Figure()).axes
    assert (top.get_title(), len(top.collections)) == ("volts → speed", 2)  # the error bars and the band
    dots, curve = bottom.lines
    f, phase = (part[:40] for part in dots.get_data())
    assert np.abs(np.mean(phase - np.interp(f, *curve.get_data()))) < 1  # The hold alone would make it 16 degrees.
    (alone,) = jkf.plot_bode(spectrum, figure=Figure()).axes[0].lines
    close(alone.get_ydata(), spectrum.magnitude[:, 0, 0])


def test_gaps_widen_the_errors(spectrum):
    with pytest.warns(UserWarning, match="20 % of y is missing"):
        found = jkf.spectral_estimate(np.where(np.arange(2000) % 5, Y, NAN), U, T)
    assert np.median(found.stderr / spectrum.stderr) > 1.05
    assert np.median(np.abs(found.value - spectrum.value) / found.stderr) < 1


@pytest.mark.parametrize(
    ("work", "error", "words"),
    [
        (lambda: jkf.spectral_estimate(Y), ValueError, "u is missing"),
        (lambda: jkf.spectral_estimate(Y[:12], U[:12]), ValueError, "too short"),
        (lambda: jkf.spectral_estimate(Y, U, T**1.2), ValueError, "t is uneven"),
        (lambda: jkf.spectral_estimate(Y, np.c_[U, 2 * U]), ValueError, "collinear"),
        (lambda: jkf.FrequencyData(F, np.abs(RESPONSE)), TypeError, "must be complex"),
        (lambda: jkf.FrequencyData(F, RESPONSE[1:]), ValueError, "frequency is the first axis"),
        (lambda: jkf.FrequencyData(-F, RESPONSE), ValueError, "negative"),
        (lambda: jkf.FrequencyData(F, RESPONSE * NAN), ValueError, "not finite"),
        (lambda: jkf.FrequencyData(F, RESPONSE, np.ones(3)), ValueError, "stderr has shape"),
        (lambda: jkf.FrequencyData(F, RESPONSE, interval=1.0), ValueError, "Nyquist"),
    ],
)
def test_bad_data_are_named(work, error, words):
    with pytest.raises(error, match=words):
        work()


@pytest.mark.parametrize(
    ("structure", "options", "error", "words"),
    [
        (jkf.Process(), {}, TypeError, "Use jkf.TransferFunction or jkf.StateSpace"),
        (jkf.TransferFunction(1, noise=1), {}, ValueError, "describe a record"),
        (jkf.TransferFunction(1), {"u": U}, ValueError, "u is given"),
        (jkf.TransferFunction(1), {"drift": True}, ValueError, "drift is given"),
        (jkf.TransferFunction(1), {"band": (0, 3)}, ValueError, "Nyquist frequency of 2.5"),
        (jkf.TransferFunction(4, 3), {"band": (1, 1.05)}, ValueError, "too few for this model"),
        (jkf.StateSpace(delay=range(5)), {}, ValueError, "delay must be known"),
    ],
)
def test_bad_arguments_are_named(structure, options, error, words, spectrum):
    with pytest.raises(error, match=words):
        jkf.identify(structure, spectrum, **options)


@pytest.mark.parametrize("on", [(20, 400), (360, 400), (20, 40)])
def test_an_input_that_changes_only_near_the_ends_gives_no_estimate(on):
    u = np.zeros(400)
    u[slice(*on)] = 1
    y = signal.lfilter([0, 0.2], [1, -0.9], u) + 0.02 * np.random.default_rng(0).normal(size=400)
    with pytest.raises(ValueError, match="u excites too little: it changes only near the ends"):
        jkf.spectral_estimate(y, u)


def test_sines_that_are_not_periodic_give_the_response_at_their_own_frequencies():
    lines = np.array([0.0111, 0.0239, 0.0717, 0.2003])
    waves = np.exp(2j * np.pi * (np.arange(4096)[:, None] * lines + np.arange(4) ** 2 / 7))
    true = response_at(lines)[:, 0, 0]
    noise = 0.05 * np.random.default_rng(5).normal(size=4096)
    found = jkf.spectral_estimate((waves @ true).real + noise, waves.sum(1).real)
    np.testing.assert_allclose(found.frequencies, lines, atol=1e-6)
    assert (np.abs(found.value[:, 0, 0] - true) < 3 * found.stderr[:, 0, 0]).all()
    assert (found.stderr < 0.01).all()


def response_to_sines(cycles, samples):
    lines = np.array(cycles) / samples
    waves = np.exp(2j * np.pi * np.arange(samples)[:, None] * lines)
    noise = 0.01 * np.random.default_rng(8).normal(size=samples)
    return lines, jkf.spectral_estimate((waves @ response_at(lines)[:, 0, 0]).real + noise, waves.sum(1).real)


@pytest.mark.parametrize("apart", [40, 50, 300])
def test_a_long_record_keeps_sines_that_are_close_together(apart):
    lines, found = response_to_sines([5000.37, 5000.71 + apart, 20000.4], 100_000)
    np.testing.assert_allclose(found.frequencies, lines, atol=1e-6)
    assert (np.abs(found.value - response_at(lines)[:, :1, :1]) < 3 * found.stderr).all()
    assert (found.stderr < 0.01).all()


def test_a_ramp_in_the_input_is_not_taken_for_an_omitted_sine(recwarn):
    u = np.arange(2000) / 20 + U
    jkf.spectral_estimate(signal.lfilter([0, 0.2], [1, -0.8], u) + 0.01 * np.roll(U, 500), u)
    assert not recwarn.list


def test_sines_too_close_to_separate_are_named():
    with pytest.warns(UserWarning, match=r"power at the frequency 0\.05"):
        response_to_sines([500.37, 508.71, 2000.4], 10_000)


@given(st.floats(0.01, 0.49))
@example(0.25017)  # One period resembles the next, four samples later.
def test_a_single_sine_is_found_at_any_frequency(frequency):
    wave = np.exp(2j * np.pi * frequency * np.arange(2000))
    true = response_at(np.array([frequency]))[0, 0, 0]
    found = jkf.spectral_estimate((true * wave).real, wave.real)
    np.testing.assert_allclose(found.frequencies, [frequency], atol=1e-4)
    np.testing.assert_allclose(found.value[:, 0, 0], true, rtol=1e-3)


SECONDS = 0.01 * np.arange(4000)


def comb(spacing):
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, 39)
    return np.sin(2 * np.pi * spacing * np.arange(1, 40) * SECONDS[:, None] + phases).sum(1)


def estimates_and_truth(numerator, denominator, u, count):
    """So many estimates of one plant with other noise, each with the true response at its frequencies."""
    b, a, _ = signal.cont2discrete((numerator, denominator), 0.01)
    for noise in 0.02 * np.random.default_rng(9).normal(size=(count, len(u))):
        found = jkf.spectral_estimate(signal.lfilter(b[0], a, u) + noise, u)
        yield found, signal.freqz(b[0], a, found.frequencies, fs=1)[1]


@pytest.mark.parametrize(
    "u",
    [comb(0.2) * signal.windows.tukey(4000, 0.1), comb(0.2137), signal.chirp(SECONDS[:1000], 0.1, 10, 10)],
    ids=["fading", "almost periodic", "chirp"],
)
def test_inputs_with_smooth_spectra_have_honest_errors_at_a_resonance(u):
    pairs = list(estimates_and_truth([800], [1, 6, 400], u, 20))
    errors = np.concatenate([np.abs(found.value.ravel() - true) / found.stderr.ravel() for found, true in pairs])
    assert 0.88 < np.mean(errors < 1.73) < 0.99
    assert np.mean([found._source.noise for found, _ in pairs]) == pytest.approx(0.02**2, rel=0.25)


def test_an_integrator_off_its_balance_keeps_its_periodic_response():
    u = 0.2 + np.sin(2 * np.pi * np.array([0.5, 1, 2]) * SECONDS[:, None]).sum(1)
    ((found, true),) = estimates_and_truth([50], [1, 10, 0], u, 1)
    np.testing.assert_allclose(found.value.ravel(), true, atol=0.005)


def test_two_inputs_with_their_own_sines_get_a_remedy_that_works():
    u = np.sin(2 * np.pi * np.array([[1, 3, 7], [2, 5, 9]]) * SECONDS[:, None, None]).sum(2)
    with pytest.raises(ValueError, match="as many Records as there are inputs"):
        jkf.spectral_estimate(u @ [1, 2], u)
    records = [jkf.Record(gain * u[:, 0], u[:, :1] * row) for gain, row in zip([1, 2], np.eye(2), strict=True)]
    close(jkf.spectral_estimate(records).value, np.broadcast_to([1, 2], (3, 1, 2)))


@pytest.mark.parametrize(("noise", "is_damped"), [(1e-2, True), (1e-8, False)])
def test_a_pole_above_the_band_is_damped_if_the_response_allows_it(noise, is_damped):
    frequencies = np.linspace(0.01, 0.3, 100)
    z = np.exp(2j * np.pi * frequencies)
    errors = noise * np.random.default_rng(10).normal(size=(100, 2)) @ [1, 1j] / 2**0.5
    pole = -1.05 if is_damped else -0.9999  # The first lies beyond the border, and so draws a stable fit to it.
    value = 1 / (z - 0.8) + 0.3 / (z - pole) + errors
    fit = jkf.identify(jkf.StateSpace(2), jkf.FrequencyData(frequencies, value, np.full(100, noise), interval=1))
    found = np.linalg.eigvals(fit.params["A"]).real.min()
    assert found > -0.999 if is_damped else found == pytest.approx(pole, abs=1e-5)


@pytest.mark.parametrize("decimals", [4, 5, 6, 15])
def test_one_period_of_a_multisine_keeps_its_lines_when_it_is_rounded(decimals):
    lines = np.arange(1, 101) / 1024
    waves = np.exp(2j * np.pi * (np.arange(1024)[:, None] * lines + np.random.default_rng(11).random(100))) / 7
    true = response_at(lines)[:, 0, 0]
    found = jkf.spectral_estimate((waves @ true).real, waves.sum(1).real.round(decimals))
    close(found.frequencies, lines)
    np.testing.assert_allclose(found.value[:, 0, 0], true, rtol=1e-3)


RESONANCE = [0, 0.1, 0.05], [1, -1.6, 0.9]


@pytest.mark.parametrize("samples", [45, 49, 50, 60])
def test_a_short_record_shows_a_resonance_with_or_without_prewhitening(samples):
    errors = []
    for u, noise in np.random.default_rng(12).normal(size=(40, 2, samples)):
        found = jkf.spectral_estimate(signal.lfilter(*RESONANCE, u) + 0.05 * noise, u)
        errors.extend(found.value.ravel() - signal.freqz(*RESONANCE, found.frequencies, fs=1)[1])
    assert np.sqrt(np.mean(np.abs(errors) ** 2)) < 0.15


@pytest.mark.parametrize("samples", [24, 45])
def test_a_short_record_beside_a_long_one_leaves_it_exact(samples):
    inputs = signal.chirp(SECONDS, 0.1, 40, 30), U[:samples]
    found = jkf.spectral_estimate([jkf.Record(signal.lfilter(*RESONANCE, u), u) for u in inputs])
    np.testing.assert_allclose(found.value.ravel(), signal.freqz(*RESONANCE, found.frequencies, fs=1)[1], rtol=1e-9)


def ends_far_from_its_beginning(numerator, denominator):
    """A record around u = 50 and y = 300, whose mean output is not the one that belongs to its mean input."""
    t = np.arange(400.0)
    change = binary(np.random.default_rng(6), 400, 6)
    change[-60:] = 1
    noise = 0.01 * np.random.default_rng(7).normal(size=400)
    return 300 + held_response(numerator, denominator, 2, change, t) + noise, 50 + change, t


def test_a_transfer_function_from_a_spectrum_has_the_offset_of_its_record():
    fit = jkf.identify(jkf.TransferFunction(1), jkf.spectral_estimate(*ends_far_from_its_beginning([2], [30, 1])))
    gain = fit.params["numerator"][0] / fit.params["denominator"][1]
    assert fit.params["offset"] + 50 * gain == pytest.approx(300, abs=0.01)


def test_a_state_space_from_a_spectrum_has_the_offset_of_its_record():
    spectrum = jkf.spectral_estimate(*ends_far_from_its_beginning([2], [30, 1]))
    model = jkf.identify(jkf.StateSpace(1, delay=2), spectrum).model
    A, B, C, D, c, d = (np.asarray(M) for M in (model.A, model.B, model.C, model.D, model.c, model.d))
    steady_state = np.linalg.solve(np.eye(len(A)) - A, B @ [50] + c)
    assert C @ steady_state + D @ [50] + d == pytest.approx(300, abs=0.01)


def test_an_integrator_from_a_spectrum_has_the_balance_of_its_record():
    spectrum = jkf.spectral_estimate(*ends_far_from_its_beginning([0.1], [5, 1, 0]))
    fit = jkf.identify(jkf.TransferFunction(1, integrator=True), spectrum)
    assert fit.params["balance"] == pytest.approx(50, abs=0.002)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2025-03-01", periods=2000, freq="30s"),
        pd.period_range("2025", periods=2000, freq="h"),
        pd.RangeIndex(2000),
    ],
)
def test_rows_that_are_absent_from_an_index_are_named(index):
    table = pd.DataFrame({"y": Y, "u": U}, index)
    jkf.spectral_estimate(table["y"], table["u"])
    table = table.drop(index[700])
    with pytest.warns(UserWarning, match=r"index\[700\] − index\[699\].*add rows of NaN"):
        jkf.spectral_estimate(table["y"], table["u"])
    with pytest.warns(UserWarning, match="index is uneven"):
        jkf.identify(jkf.StateSpace(2, delay=4), table["y"], table["u"])


def test_a_response_of_python_control_gets_its_conversion():
    with pytest.raises(TypeError, match=r"jkf\.FrequencyData\(y\.omega"):
        jkf.identify(jkf.TransferFunction(2), control.frd(RESPONSE, S.imag))
