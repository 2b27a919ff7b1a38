import control
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import signal

import jkf
from tests.support import close, local_level, oscillator, slopes

U, E = np.random.default_rng(0).normal(size=(2, 2000))
Y = 3 + signal.lfilter([0, 1], [1, -0.8], U) + signal.lfilter([0.2], [1, -0.8], E)
T = np.arange(2000) / 50


@pytest.fixture(scope="module")
def fit():
    return jkf.identify(jkf.Polynomial(1, 1), pd.Series(Y, name="speed"), pd.Series(U, name="volts"), T)


def test_a_continuous_model_agrees_with_python_control():
    system, f, t = jkf.to_control(oscillator()), np.array([0, 0.1, 0.3, 2]), np.linspace(0, 5, 11)
    response = jkf.frequency_response(oscillator(), f)
    close(response.value[:, 0, 0], system(2j * np.pi * f))
    close(jkf.step_response(oscillator(), t).value[:, 0, 0], control.step_response(system, t).outputs)
    with pytest.raises(ValueError, match="pass the fit"):
        response.magnitude_band()


def test_errors_are_the_delta_methods_in_the_unit_of_t(fit):
    f, k, (a, b), cov = np.array([0.5, 5, 20]), np.arange(6), np.asarray(fit.estimates[:2]), fit.cov[:2, :2]

    def closed(x):
        value = x[1] / (np.exp(2j * np.pi * f / 50) + x[0])
        return np.r_[np.abs(value), np.angle(value), x[1] * (1 - (-x[0]) ** k) / (1 + x[0])]

    J, response, step = slopes(closed, [a, b]), jkf.frequency_response(fit, f), jkf.step_response(fit, 6)
    close(np.concatenate([response.magnitude, response.phase, step.value]).ravel(), closed([a, b]))
    errors = np.concatenate([response.magnitude_stderr, response.phase_stderr, step.stderr]).ravel()
    close(errors, np.sqrt(np.diag(J @ cov @ J.T)), 1e-7)
    close(step.times, k / 50)
    close(jkf.frequency_response(fit.model, f).value, response.value)
    with pytest.warns(UserWarning, match="cycles, not in radians"):
        jkf.frequency_response(fit.model, 2 * np.pi * f)


def test_every_result_converts_and_reloads_with_its_sampling_time(fit, tmp_path):
    jkf.save_fit(fit, tmp_path / "fit.json")
    loaded, (a, b) = jkf.load_fit(tmp_path / "fit.json"), fit.estimates[:2]
    assert repr(loaded) == repr(fit)
    assert loaded.candidates.equals(fit.candidates)
    for source in (fit, fit.model, loaded):
        close([jkf.to_scipy(source).dt, jkf.to_control(source).dcgain()], [0.02, b / (1 + a)])
    series = jkf.identify(jkf.Polynomial(1), Y)
    close(jkf.to_control(series).dcgain(), 1 / (1 + series.params["a"][0]))  # the response to its innovations
    with pytest.raises(ValueError, match="no input"):
        jkf.frequency_response(local_level(), [0.1])


def test_the_plots_show_the_numbers_with_their_names(fit):
    bode = jkf.plot_bode(fit, record=True, figure=Figure())
    estimate, curve = bode.axes[0].lines
    close(curve.get_ydata(), jkf.frequency_response(fit.model, curve.get_xdata()).magnitude[:, 0, 0])
    assert (bode.axes[0].get_title(), len(bode.axes[0].collections), estimate.get_label()) == (
        "volts → speed",
        1,
        "spectral estimate",
    )
    assert len(jkf.plot_bode(fit.model, label="again", figure=bode).axes[0].lines) == 3
    close(jkf.plot_step(fit, figure=Figure()).axes[0].lines[0].get_ydata()[-1], 5, 0.05)
    score = jkf.score(fit.model, pd.Series(Y, name="speed"), U, T, start=1500)
    (ax,) = jkf.plot_score(score, figure=Figure()).axes
    close(ax.lines[0].get_data(), [T[1500:], Y[1500:]])
    assert (ax.get_ylabel(), ax.lines[1].get_label()) == (
        "speed",
        f"simulated, fit {score.simulation.percent[0]:.1f} %",
    )


def test_a_record_that_gives_no_spectral_estimate_leaves_the_model_alone(fit):
    with pytest.warns(UserWarning, match="no spectral estimate, since u is constant"):
        figure = jkf.plot_bode(fit.model, record=jkf.Record(Y, np.ones(len(Y))), figure=Figure())
    assert len(figure.axes[0].lines) == 1


def test_in_a_notebook_a_fit_is_a_table(fit):
    page = fit._repr_html_()
    assert page.count("<tr>") == 1 + len(fit.names)
    assert f"<td>{fit.params['b'][0]:.6g}</td>" in page


@pytest.mark.parametrize(("dt", "t", "nyquist"), [(0.02, None, 25), (0.02, T, 25), (True, T, 0.5)])
def test_a_spectral_estimate_is_drawn_in_the_models_unit_of_time(dt, t, nyquist):
    model = jkf.from_system(control.tf(1, [1, -0.8], dt), Q=1.0, R=1.0, initial="stationary")
    points = jkf.plot_bode(model, record=jkf.Record(Y, U, t), figure=Figure()).axes[0].lines[0]
    f, magnitude = points.get_data()
    assert f[-1] == pytest.approx(nyquist, rel=0.01)
    assert np.median(magnitude * np.abs(np.exp(1j * np.pi * f / nyquist) - 0.8)) == pytest.approx(1, abs=0.05)
