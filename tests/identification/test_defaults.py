"""What `identify` and `score` give a user who leaves every argument at its default."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from scipy.signal import lfilter

import jkf
from jkf.identification.data.outliers import bad_samples
from jkf.identification.data.records import Data
from tests.support import close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def binary(rng, hold, steps):
    return rng.choice([-1.0, 1.0], steps).repeat(hold)[:steps]


def gain_of(fit):
    return float(jkf.frequency_response(fit.model, [0.0]).value.real.item())


def true_percent(y, clean, start):
    return 100 * (1 - np.sqrt(np.mean((y - clean)[start:] ** 2)) / y[start:].std())


# Feedback


def pi_loop(steps=1000, hold=1):
    """The plant 0.2 / (z − 0.9) under a PI controller that acts on the same sample."""
    rng = np.random.default_rng(0)
    noise = lfilter([0.1], [1, -0.95], rng.normal(size=steps))
    set_point = 0.3 * binary(rng, hold, steps)
    x, integral, y, u = 0.0, 0.0, np.zeros(steps), np.zeros(steps)
    for k in range(steps):
        y[k] = x + noise[k]
        integral += set_point[k] - y[k]
        u[k] = 1.5 * (set_point[k] - y[k]) + 0.2 * integral
        x = 0.9 * x + 0.2 * u[k]
    return y, u


def test_feedback_is_not_taken_for_feedthrough(tmp_path):
    fit = jkf.identify(jkf.StateSpace(), *pi_loop())
    response = jkf.frequency_response(fit, [0.2])
    assert fit.model.D == 0
    assert abs(response.magnitude.item() - 0.179) < 3 * response.magnitude_stderr.item() < 0.03
    jkf.save_fit(fit, tmp_path / "fit.json")
    for printed in (repr(fit), repr(jkf.load_fit(tmp_path / "fit.json"))):
        assert "shows feedback" in printed
        assert "feedthrough D from u0 to y0" in printed


@pytest.mark.parametrize(
    ("structure", "options", "message"),
    [
        (jkf.StateSpace(2, feedthrough=True), {}, "shows feedback.*feedthrough=False"),
        (jkf.StateSpace(1), {"objective": "simulation"}, "shows feedback, which biases"),
        pytest.param(
            jkf.StateSpace(1, nonlinearity=jkf.PolynomialBasis(2, 1)),
            {"objective": "simulation"},
            "shows feedback, which biases",
            marks=pytest.mark.ci,
        ),
        (jkf.Polynomial(1, 1, nk=0), {}, "shows feedback.*nk=1"),
    ],
)
@pytest.mark.slow
def test_a_fit_that_feedback_misleads_says_so(structure, options, message):
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        jkf.identify(structure, *pi_loop(), **options)
    assert pd.Series([str(warning.message) for warning in caught]).str.contains(message).any()


@pytest.mark.parametrize("hold", [10, 40, 300])
@pytest.mark.parametrize(("proportional", "integral"), [(1.5, 0.2), (1.0, 0.0)])
def test_feedback_shows_under_a_set_point_that_is_as_slow_as_the_plant(hold, proportional, integral):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        noise = 0.1 * rng.normal(size=800)
        set_point = (-1.0) ** np.cumsum(rng.permutation(np.arange(800) % hold == 0))
        controller = [proportional + integral, -proportional]
        loop = np.convolve([1, -0.9], [1, -1]) + np.convolve([0, 0.2], controller)
        y = lfilter(np.convolve([0, 0.2], controller), loop, set_point) + lfilter([1, -1], loop, noise)
        assert Data([jkf.Record(y, lfilter(controller, [1, -1], set_point - y))]).feedback


def test_a_loop_with_a_constant_set_point_is_named_as_the_cause():
    y = lfilter([0.1], [1, -0.6], np.random.default_rng(0).normal(size=300))
    with pytest.warns(UserWarning, match="inverse of the controller"):
        jkf.identify(jkf.StateSpace(1), y, lfilter([-1.7, 1.5], [1, -1], y))


def test_a_search_for_the_delay_leaves_out_zero_under_feedback():
    fit = jkf.identify(jkf.Polynomial(2, 2, nk=range(3)), *pi_loop())
    assert fit.candidates.nk.tolist() == [1, 2]
    assert "shows feedback" in repr(fit)


@pytest.mark.parametrize("kind", ["white", "held", "periodic", "sines", "coloured"])
def test_open_loop_records_show_no_feedback(kind):
    for seed in range(20):
        rng, k = np.random.default_rng(seed), np.arange(800)
        u = {
            "white": rng.normal(size=800),
            "held": binary(rng, 10, 800),
            "periodic": np.tile(binary(rng, 2, 50), 16),
            "sines": np.sin(0.1 * k) + np.sin(0.37 * k) + np.sin(1.1 * k),
            "coloured": lfilter([1], [1, -0.95], rng.normal(size=800)),
        }[kind]
        noise = lfilter([0.2], [1, -0.9], rng.normal(size=800))
        for b in ([0.5, 1], [0, 1], [0] * 20 + [1]):
            x = lfilter(b, [1, -0.9], u)
            assert not Data([jkf.Record(x + 0.05 * x**2 + noise, u)]).feedback


@pytest.mark.ci
def test_an_unstable_plant_in_a_loop_gets_its_advice_without_a_long_search():
    rng = np.random.default_rng(0)
    d, noise = binary(rng, 5, 1000), 0.05 * rng.normal(size=1000)
    y = lfilter([0, 0.1], [1, -0.85], d - 2 * noise) + noise
    with pytest.warns(UserWarning, match="stable=False"):
        held = jkf.identify(jkf.StateSpace(), y, d - 2 * y)
    assert held.steps < 150
    close(np.abs(np.linalg.eigvals(jkf.identify(jkf.StateSpace(stable=False), y, d - 2 * y).model.A)).max(), 1.05, 0.01)


# The state before a record


def delayed_lag(steps):
    rng = np.random.default_rng(0)
    u = binary(rng, 4, steps)
    clean = lfilter([0] * 25 + [0.4], [1, -0.8], u)
    return clean + 0.05 * rng.normal(size=steps), u, clean


def test_a_score_does_not_take_the_state_of_slow_lags_from_three_samples():
    rng = np.random.default_rng(0)
    u = binary(rng, 20, 500)
    clean = lfilter([0, 0.001], np.poly([0.9] * 3), u)
    y = clean + 0.02 * rng.normal(size=500)
    score = jkf.score(jkf.identify(jkf.Polynomial(nb=1, nf=3, nk=1), y, u).model, y, u)
    for accuracy in (score.simulation, score.prediction):
        assert accuracy.percent == pytest.approx(true_percent(y, clean, score.start), abs=0.2)


def test_a_score_starts_from_the_least_squares_state():
    y, u, _ = delayed_lag(1000)
    with warnings.catch_warnings(action="ignore"):
        model = jkf.identify(jkf.StateSpace(10), y, u).model
    A, B, C, D = (np.asarray(M) for M in (model.A, np.c_[model.B, model.c], model.C, np.c_[model.D, model.d]))
    forced = signal.dlsim((A, B, C, D, 1), np.c_[u, np.ones(1000)])[1][:, 0]
    free = np.vstack([C @ np.linalg.matrix_power(A, k) for k in range(1000)])
    expected = forced + free @ np.linalg.lstsq(free, y - forced)[0]
    score = jkf.score(model, y, u)
    close(score.simulation.output[:, 0], expected[score.start :], 1e-6)
    assert score.prediction.percent > score.simulation.percent > 80


@pytest.mark.parametrize("objective", ["likelihood", "simulation"])
@pytest.mark.slow
def test_a_process_from_a_record_that_was_cut_from_a_running_test(objective):
    y, u, clean = delayed_lag(1200)
    fit = jkf.identify(jkf.Process(), y[200:500], u[200:500], objective=objective)
    assert abs(fit.params["gain"] - 2) < 3 * fit.stderr["gain"] < 0.06
    assert fit.observations == 300
    score = jkf.score(fit.model, y[700:1000], u[700:1000])
    for accuracy in (score.simulation, score.prediction):
        assert accuracy.percent == pytest.approx(true_percent(y[700:1000], clean[700:1000], score.start), abs=0.5)


def test_a_process_from_several_records():
    y, u, _ = delayed_lag(1200)
    fit = jkf.identify(jkf.Process(), [jkf.Record(y[k : k + 150], u[k : k + 150]) for k in (0, 300, 800)])
    truth = {"gain": 2, "delay": 24, "time_constants": -1 / np.log(0.8), "offset": 0, "variance": 0.0025}
    assert all(abs(fit.params[name] - value) < 3 * fit.stderr[name] for name, value in truth.items())
    assert fit.stderr["gain"] < 0.02


@pytest.mark.parametrize("structure", [jkf.Process(), jkf.StateSpace(), jkf.Polynomial(nb=1, nf=1)], ids=repr)
@pytest.mark.slow
def test_a_step_test_with_one_row_before_the_step_keeps_its_gain(structure):
    u = np.r_[10.0, np.full(299, 15.0)]
    y = 20 + lfilter([0, 0.06], [1, -0.97], u - 10) + 0.1 * np.random.default_rng(0).normal(size=300)
    fit = jkf.identify(structure, y, u)
    assert gain_of(fit) == pytest.approx(2, rel=0.02)
    assert "at rest" in repr(fit)
    close(fit.log_likelihood, jkf.log_likelihood(fit.model, y, u))


@pytest.mark.ci
@pytest.mark.parametrize("structure", [jkf.Process(), jkf.StateSpace(1)], ids=repr)
def test_step_tests_from_rest_at_different_inputs(structure):
    def step_test(before, rows, seed):
        u = np.r_[np.full(rows, before), np.ones(120 - rows)]
        y = 2 * before + lfilter([0, 0.1], [1, -0.95], u - before)
        return jkf.Record(y + 0.05 * np.random.default_rng(seed).normal(size=120), u)

    assert gain_of(jkf.identify(structure, [step_test(0, 1, 0), step_test(2, 3, 1)])) == pytest.approx(2, rel=0.02)


def test_an_output_that_moves_before_the_step_is_not_taken_to_rest():
    u = np.r_[np.zeros(40), np.ones(260)]
    y = (
        lfilter([0, 0.06], [1, -0.97], u)
        + 3 * 0.97 ** np.arange(300)
        + 0.02 * np.random.default_rng(0).normal(size=300)
    )
    fit = jkf.identify(jkf.StateSpace(), y, u)
    assert gain_of(fit) == pytest.approx(2, rel=0.02)
    assert "at rest" not in repr(fit)


# Models that the record cannot support


def test_lags_cannot_follow_a_step_response_that_oscillates():
    t = np.arange(300) / 10
    since = (t - 2.73).clip(0)
    clean = 2 - 2 * np.exp(-since / 4) * (
        np.cos(since * 0.9375**0.5) - 0.55 / 0.9375**0.5 * np.sin(since * 0.9375**0.5)
    )
    y = clean + 0.02 * np.random.default_rng(0).normal(size=300)
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        fit = jkf.identify(jkf.Process(2, zero=True), y, 1.0 * (t >= 2), t)
    assert any("oscillates, and these lags cannot" in str(warning.message) for warning in caught)
    assert fit.params["gain"] == pytest.approx(2, rel=0.05)


def test_a_model_that_loses_to_plain_arx_says_so():
    y, u, _ = delayed_lag(1000)
    with pytest.warns(UserWarning, match="plain ARX model with 40 lags.*Try other orders and delays"):
        jkf.identify(jkf.Polynomial(1, 1), y, u)


@pytest.mark.parametrize("objective", ["likelihood", "simulation"])
@pytest.mark.slow
def test_a_drift_leaves_the_gain_right_or_is_named_and_no_mode_outlasts_the_record(objective):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        u = binary(rng, 5, 600)
        y = lfilter([0, 0.4], [1, -0.8], u) + np.cumsum(0.02 * rng.normal(size=600)) + 0.1 * rng.normal(size=600)
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = jkf.identify(jkf.StateSpace(), y, u, objective=objective)
        assert gain_of(fit) == pytest.approx(2, rel=0.1) or any("drift" in str(each.message) for each in caught)
        assert np.abs(np.linalg.eigvals(fit.model.A)).max() < np.exp(-1 / 600)


@pytest.mark.ci
def test_a_plant_that_is_slower_than_its_record_keeps_its_mode_and_says_so():
    rng = np.random.default_rng(0)
    u = binary(rng, 20, 400)
    y = lfilter([0, 0.01], [1, -0.996], u) + 0.002 * rng.normal(size=400)
    with pytest.warns(UserWarning, match="the gain is an extrapolation"):
        fit = jkf.identify(jkf.StateSpace(), y, u)
    close(fit.model.A, 0.996, 1e-4)


# Bad samples


def second_order():
    rng = np.random.default_rng(0)
    u = rng.normal(size=500)
    return lfilter([0, 1, 0.5], [1, -1.5, 0.7], u) + 0.3 * rng.normal(size=500), u


@pytest.mark.parametrize("channel", ["u", "y"])
def test_a_code_for_a_missing_value_is_named(channel):
    data = dict(zip("yu", second_order(), strict=True))
    data[channel][250] = -9999
    with pytest.raises(UserWarning, match=f"{channel} is -9999 at sample 250,"):  # before any search
        jkf.identify(jkf.StateSpace(), **data)


def test_a_score_names_such_a_code_too():
    y, u = second_order()
    y[250] = -9999
    with pytest.raises(UserWarning, match="y is -9999 at sample 250,"):
        jkf.score(jkf.armax_model(a=[-1.5, 0.7], b=[1, 0.5], variance=1.0), y, u)


def test_faults_are_told_from_pulses_and_steps():
    rng, k = np.random.default_rng(0), np.arange(300)
    noise = 0.01 * rng.normal(size=(2, 300))
    for u in (1.0 * (k == 50), 1.0 * (k > 0), 1.0 * (k > 100), binary(rng, 30, 300), rng.standard_t(4, 300)):
        for pole in (0.0, 0.9):
            y = 80 + lfilter([0, 1], [1, -pole], u) + noise[0]
            assert bad_samples(np.c_[u, y], 1) == bad_samples(np.c_[u + noise[1], y], 1) == {}
    u = binary(rng, 5, 300)
    y = 80 + lfilter([0, 0.1], [1, -0.9], u) + noise[0]
    y[[7, 8, 200]], u[100:160] = 0, 32767
    assert {j: rows.tolist() for j, rows in bad_samples(np.c_[u, y], 1).items()} == {
        0: [*range(100, 160)],
        1: [7, 8, 200],
    }


@pytest.mark.parametrize("structure", [jkf.Polynomial(2, 2, 2), jkf.StateSpace(2), jkf.Process(2)], ids=repr)
@pytest.mark.slow
def test_a_large_offset_changes_only_the_offset(structure):
    y, u = second_order()
    with warnings.catch_warnings(action="ignore") if isinstance(structure, jkf.Process) else contextlib.nullcontext():
        plain, moved = jkf.identify(structure, y, u), jkf.identify(structure, y - 3e8, u + 1e9)
    assert moved.converged
    assert moved.unidentified == plain.unidentified
    close(moved.log_likelihood, plain.log_likelihood, 1e-5)
    ours, theirs = (jkf.frequency_response(fit, [0.0, 0.1]) for fit in (moved, plain))
    close([ours.value, ours.stderr], [theirs.value, theirs.stderr], 1e-3)
    close(jkf.log_likelihood(moved.model, y - 3e8, u + 1e9), plain.log_likelihood, 1e-4)


def test_a_record_on_its_side_is_told_to_be_transposed():
    with pytest.raises(ValueError, match="transpose"):
        jkf.identify(jkf.StateSpace(), *np.random.default_rng(0).normal(size=(2, 2, 500)))


# Long work


@pytest.mark.parametrize(
    "call",
    [
        lambda: jkf.PolynomialBasis(30, 8),
        lambda: jkf.PolynomialBasis(8, 8),
        lambda: jkf.Network(10**6),
        lambda: jkf.StateSpace(range(1, 10**9)),
        lambda: jkf.StateSpace(5000),
        lambda: jkf.Polynomial(nb=1, nk=range(10**9)),
        lambda: jkf.Structural(seasons={10**6: 10**5}),
        lambda: jkf.RungeKutta(10**9),
        lambda: jkf.armax_model(b=1.0, nk=10**9, variance=1.0),
        lambda: jkf.IAKF(jkf.RegressionModel(Q=1.0, R=1.0, initial="diffuse"), 10**9),
        lambda: jkf.fit(lambda r: jkf.armax_model(variance=r), 1.0, np.ones(500), starts=10**9),
        lambda: jkf.fit(jkf.armax_model, 1.0, np.ones(500), objective="innovations", horizon=10**9),
    ],
)
def test_a_size_beyond_its_limit_is_refused_with_that_limit(call):
    with pytest.raises(ValueError, match=r"but the limit is \d"):
        call()


def test_the_products_of_many_inputs_are_listed_directly():
    from jkf.identification.nonlinear.nonlinearities import _exponents

    assert _exponents(16, 2).shape == (136, 16)
    assert _exponents(2, 3).tolist() == [[0, 2], [0, 3], [1, 1], [1, 2], [2, 0], [2, 1], [3, 0]]


@pytest.mark.parametrize("structure", [jkf.Polynomial(range(1, 3), 1), jkf.Process(), jkf.StateSpace(1)], ids=repr)
def test_a_search_shows_its_bar_and_uses_one_blas_thread_before_any_fit(structure, monkeypatch):
    import threadpoolctl
    import tqdm

    def first_update(bar):
        threads = {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}
        raise InterruptedError(f"{bar.desc} on {threads}")

    monkeypatch.setattr(tqdm.tqdm, "update", first_update)
    with threadpoolctl.threadpool_limits(2), pytest.raises(InterruptedError, match=r"identify on \{1\}"):
        jkf.identify(structure, *second_order(), progress=True)
