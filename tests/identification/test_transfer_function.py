import re

import control
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal, stats
from scipy.optimize import least_squares

import jkf
from experiments.plants import Plant, random_plant
from jkf.identification.data.records import Data
from jkf.identification.frequency.weights import weights_for
from jkf.identification.transfer_function.form import TransferFunctionForm
from jkf.identification.transfer_function.frequency_domain import FrequencyDomainProblem, columns_of
from jkf.identification.transfer_function.paths import Path, PathOrders
from jkf.identification.transfer_function.record_fit import RecordFit
from jkf.identification.transfer_function.search import Search
from tests.identification.plants import binary, held_response
from tests.support import NAN, check_streaming, check_transformations, close

T = 0.1 * np.arange(300)
STEP = 1.0 * (T >= 2)
GAINS = np.array([[12.8, -18.9], [6.6, -19.4]])
LAGS = np.array([[16.7, 21], [10.9, 14.4]])
DELAYS = np.array([[1.0, 3], [7, 3]])


@pytest.fixture(scope="module")
def oscillating():
    y = held_response([1.6, 2], [1, 0.5, 1], 0.73, STEP, T) + 0.02 * np.random.default_rng(0).normal(size=300)
    return y, jkf.identify(jkf.TransferFunction(2, 1), y, STEP, T)


def test_an_oscillating_step_has_its_gain_damping_and_delay(oscillating):
    params = oscillating[1].params
    _, friction, stiffness = params["denominator"]
    found = [params["numerator"][-1] / stiffness, friction / 2 / stiffness**0.5, params["delay"]]
    np.testing.assert_allclose(found, [2, 0.25, 0.73], rtol=0.02)


def test_it_is_the_least_squares_fit_with_the_same_errors(oscillating):
    y, fit = oscillating

    def errors(x):
        return held_response(x[3:5], [1, *x[1:3]], x[0], STEP, T) + x[5] - y

    best = least_squares(errors, [0.73, 0.5, 1, 1.6, 2, 0], xtol=1e-13, ftol=1e-13)
    stderr = np.sqrt(2 * best.cost / 300 * np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    free = [0, 2, 3, 4, 5, 6]
    assert fit.converged
    assert np.abs((fit.estimates[np.array(free)] - best.x) / stderr).max() < 0.02
    close(np.sqrt(np.diag(fit.cov))[free] / stderr, 1, 1e-3)


def test_it_prints_as_a_transfer_function_with_errors(oscillating):
    fit = oscillating[1]
    text = repr(fit)
    assert "(1.639 s + 1.994) exp(−0.736 s) / (s² + 0.5035 s + 0.9964)" in text
    damping = fit.derive(lambda p: p["denominator"][1] / 2 / p["denominator"][2] ** 0.5)
    (row,) = (line.split() for line in text.splitlines() if line.startswith("damping"))
    close([float(cell) for cell in row[1:]], damping, 1e-6)


def test_it_saves_and_converts(oscillating, tmp_path):
    jkf.save_fit(oscillating[1], tmp_path / "fit.json")
    fit = jkf.load_fit(tmp_path / "fit.json")
    numerator, denominator, delay = (np.asarray(fit.params[name]) for name in ("numerator", "denominator", "delay"))
    with pytest.warns(UserWarning, match="Padé"):
        close(jkf.to_control(fit)(1j), control.tf(numerator, denominator)(1j) * np.exp(-1j * delay))


@pytest.mark.slow
def test_wood_and_berrys_column_takes_twelve_parameters():
    rng = np.random.default_rng(0)
    t = np.arange(1000.0)
    u = np.column_stack([binary(rng, 1000, 5), binary(rng, 1000, 5)])
    paths = [[held_response([GAINS[i, j]], [LAGS[i, j], 1], DELAYS[i, j], u[:, j], t) for j in (0, 1)] for i in (0, 1)]
    y = np.sum(paths, 1).T + 0.3 * rng.normal(size=(1000, 2))
    fit = jkf.identify(jkf.TransferFunction(1), y, u, t)

    def figures(p):
        return jax.numpy.stack(
            [p["numerator"][..., 0] / p["denominator"][..., 1], 1 / p["denominator"][..., 1], p["delay"]]
        )

    value, stderr = fit.derive(figures)
    truth = np.array([GAINS, LAGS, DELAYS])
    assert (np.abs(value - truth) < np.maximum(0.03 * np.abs(truth), 3 * stderr)).all()
    assert fit.free_parameters == 12 + 4  # and an offset and a variance for each output


@pytest.mark.parametrize("steps", [(100, 250), (10, 200), (10, 120), (250, 100)])
@pytest.mark.parametrize("integrator", [False, True])
def test_inputs_that_are_stepped_in_turn_keep_their_own_responses(steps, integrator):
    t = np.arange(400.0)
    u = 1.0 * (t[:, None] >= steps)
    denominators = [[200, 0]] * 2 if integrator else [[lag, 1] for lag in LAGS[0]]
    y = sum(map(held_response, GAINS[0, :, None], denominators, DELAYS[0], u.T, [t, t]))
    data = Data([jkf.Record(y + 0.02 * np.random.default_rng(7).normal(size=400), u)])
    choices = [[[PathOrders(int(not integrator), 0, integrator, None)]] * 2]
    with np.errstate(all="ignore"):
        guesses = RecordFit(choices, 0, None, data)._search(0, False, None).guesses
    np.testing.assert_allclose([guess.path.delay for guess in guesses], DELAYS[0], atol=1)


# A model of two outputs and two inputs, whose paths differ in every respect, with ARMA noise.
NUMERATORS = [[[0.5, 1.0], [-2.0]], [[0.3], [1.0, 0.2]]]
DENOMINATORS = [[[1, 0.4, 1.3], [1, 0.5]], [[1, 0.7, 0], [1, 0.9]]]
SHAPES = (((2, 1, False), (1, 0, False)), ((1, 0, True), (1, 1, False)))
PARAMS = {
    "numerator": np.array([[np.pad(b, (2 - len(b), 0)) for b in row] for row in NUMERATORS]),
    "denominator": np.array([[np.pad(a, (3 - len(a), 0)) for a in row] for row in DENOMINATORS], float),
    "delay": np.array([[0.73, 2.2], [0.0, 1.45]]),
    "offset": np.array([3.0, 0.0]),
    "variance": np.array([0.04, 0.09]),
    "c": [np.array([0.5]), np.array([-0.3])],
    "d": [np.array([-0.8]), np.array([0.4])],
}
FORM = TransferFunctionForm(SHAPES, np.zeros(2), np.zeros(2), np.zeros(2), None, 32, True)


@pytest.fixture(scope="module")
def uneven():
    rng = np.random.default_rng(1)
    t = np.cumsum(rng.uniform(0.2, 0.8, 60))
    u = rng.normal(size=(60, 2))
    parts = zip(NUMERATORS, DENOMINATORS, PARAMS["delay"], strict=True)
    clean = np.transpose([sum(map(held_response, *row, u.T, [t, t])) for row in parts]) + PARAMS["offset"]
    y = np.where(rng.random((60, 2)) < 0.1, NAN, clean + 0.3 * rng.normal(size=(60, 2)))
    return clean, y, u, t


def test_the_likelihood_of_several_paths_is_that_of_a_dense_gaussian(uneven):
    clean, y, u, t = uneven
    expected = 0
    for i, errors in enumerate((y - clean).T):
        impulse = signal.lfilter([1, *PARAMS["c"][i]], [1, *PARAMS["d"][i]], np.eye(1, 400)[0])
        seen = ~np.isnan(errors)
        cov = PARAMS["variance"][i] * linalg.toeplitz(np.correlate(impulse, impulse, "full")[399:459])[seen][:, seen]
        errors = errors[seen]
        if i == 1:  # The integrator's level is diffuse.
            weights = np.linalg.solve(cov, np.ones(len(cov)))
            errors = errors - weights @ errors / weights.sum()
            expected -= np.log(weights.sum()) / 2
        expected += stats.multivariate_normal(cov=cov).logpdf(errors)
    close(jkf.log_likelihood(FORM(PARAMS), y, u, t), expected)


def test_each_path_has_its_own_dead_time_in_the_responses():
    model = FORM(PARAMS | {"offset": np.zeros(2)})
    times = np.array([0.0, 0.5, 1.0, 2.0, 6.0])
    steps = jkf.step_response(model, times).value
    with pytest.warns(UserWarning, match="Padé"):
        system = jkf.to_control(model)
    for i, j in np.ndindex(2, 2):
        path = NUMERATORS[i][j], DENOMINATORS[i][j], PARAMS["delay"][i, j]
        close(steps[:, i, j], held_response(*path, np.ones(5), times))
        close(system(0.3j)[i, j], control.tf(*path[:2])(0.3j) * np.exp(-0.3j * path[2]))


def test_dead_times_discretise_exactly(uneven):
    u = uneven[2]
    t = 0.5 * np.arange(60)
    discrete = jkf.discretize(FORM(PARAMS).plant, 0.5)
    system = discrete.A, np.c_[discrete.B, discrete.c], discrete.C, np.c_[discrete.D, discrete.d], 1
    parts = zip(NUMERATORS, DENOMINATORS, PARAMS["delay"], strict=True)
    expected = np.transpose([sum(map(held_response, *row, u.T, [t, t])) for row in parts]) + PARAMS["offset"]
    close(signal.dlsim(system, np.c_[u, np.ones(60)])[1], expected)
    with pytest.raises(TypeError, match=r"fit\.model\.plant"):
        jkf.discretize(FORM(PARAMS), 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("structure", [jkf.TransferFunction(1, integrator=True), jkf.Process(1, integrator=True)])
def test_an_integrator_that_creeps_before_its_step_has_its_balance_fitted(structure):
    t = np.arange(600.0)
    u = 50 + 5.0 * (t >= 60)
    y = held_response([0.02], [8, 1, 0], 4.5, u - 50, t) + 0.003 * t + 0.02 * np.random.default_rng(5).normal(size=600)
    fit = jkf.identify(structure, y, u, t)
    for name, truth in {"balance": 50 - 0.003 / 0.02, "delay": 4.5}.items():
        assert abs(fit.params[name] - truth) < 3 * fit.stderr[name]


@pytest.mark.slow
def test_a_step_without_noise_is_fitted_exactly_and_says_only_that():
    with pytest.warns(UserWarning, match="explained to rounding error") as caught:
        fit = jkf.identify(
            jkf.TransferFunction(2, 1), 300 + held_response([1.6, 2], [1, 0.5, 1], 0.73, STEP, T), STEP, T
        )
    close(fit.estimates[:-1], [0.73, 1, 0.5, 1, 1.6, 2, 300], 1e-6)
    assert len(caught) == 1


@pytest.mark.slow
def test_several_paths_stream_and_differentiate(uneven):
    _, y, u, t = uneven
    form = FORM._replace(before=None, initial_std=np.ones(2), unknown_input_time=PARAMS["delay"])
    check_streaming(jkf.KalmanFilter(form(PARAMS)), y, u, t)

    def log_likelihood(x):
        params = PARAMS | {"delay": x[0] * PARAMS["delay"], "numerator": x[1] * PARAMS["numerator"]}
        return jkf.log_likelihood(form(params), y[:20], u[:20], t[:20])

    check_transformations(log_likelihood, [1.01, 0.9], 1e-5)


@pytest.mark.slow
def test_an_integrator_with_arma_noise_on_two_uneven_records_with_gaps():
    rng = np.random.default_rng(2)
    records = []
    for level in (5, -40):
        t = np.cumsum(rng.uniform(0.3, 0.7, 500))
        u = binary(rng, 500, 8)
        noise = signal.lfilter([1, 0.5], [1, -0.9], 0.1 * rng.normal(size=500))
        y = np.where(rng.random(500) < 0.05, NAN, level + held_response([2], [3, 1, 0], 1.3, u, t) + noise)
        records.append(jkf.Record(y[50:], 4 + u[50:], t[50:]))
    fit = jkf.identify(jkf.TransferFunction(1, integrator=True, noise=1), records)
    truth = [4, 0.5, -0.9, 1.3, 1, 1 / 3, 0, 2 / 3, 0.01]
    assert (np.abs(fit.estimates - np.array(truth)) <= 3 * np.sqrt(np.diag(fit.cov))).all()
    assert jkf.diagnose(fit, records, fitted=2).whiteness.p_value > 0.01


@pytest.mark.slow
def test_a_table_of_orders_with_a_known_delay_and_large_offsets():
    rng = np.random.default_rng(3)
    t = np.arange(600.0)
    u = np.column_stack([binary(rng, 600, 7), binary(rng, 600, 4)])
    y = held_response([0.04], [1, 0.1, 0.04], 2.5, u[:, 0], t) + held_response([-0.3], [1, 0.1], 4, u[:, 1], t)
    structure = jkf.TransferFunction([[range(1, 4), 1]], delay=[[True, 4.0]])
    fit = jkf.identify(structure, 1e6 + y + 0.05 * rng.normal(size=600), u + np.array([1e5, 0]), t)
    np.testing.assert_allclose(fit.params["denominator"], [[[1, 0.1, 0.04], [0, 1, 0.1]]], rtol=0.02)
    assert (fit.params["delay"][0, 1], fit.stderr["delay"][0, 1]) == (4, 0)
    assert jkf.score(fit, 1e6 + y, u + np.array([1e5, 0]), t).simulation.percent > 99


@pytest.mark.slow
@pytest.mark.parametrize("lag", [3.0, 900.0])
def test_a_long_record_shows_a_quick_plant_and_a_slow_one(lag):
    rng = np.random.default_rng(4)
    u = binary(rng, 12_000, int(lag))
    y = signal.lfilter(*Plant([2 / lag], [1, 1 / lag], lag / 2).sampled(), u) + 0.1 * rng.normal(size=12_000)
    fit = jkf.identify(jkf.TransferFunction(1), y, u)
    np.testing.assert_allclose([fit.params["denominator"][1], fit.params["delay"]], [1 / lag, lag / 2], rtol=0.01)


def test_a_mirrored_zero_with_another_dead_time_widens_the_errors():
    # These differ by the factor (1 − 0.02 s) / (1 + 0.02 s) exp(0.04 s), which is one to within the errors.
    f = np.geomspace(0.01, 1, 40)
    s = 2j * np.pi * f
    value = (1 + 0.02 * s) * np.exp(-0.5 * s) / (s**2 + s + 1)
    fit = jkf.identify(jkf.TransferFunction(2, 1), jkf.FrequencyData(f, value, 0.001 * np.abs(value)))
    other = re.search(r"with a dead time of ([\d.]+), fit about as well", " ".join(repr(fit).split()))
    assert float(other[1]) == pytest.approx(0.46, abs=0.002)
    assert 0.04 / 2 < fit.stderr["delay"] < 0.041


def test_a_mirrored_zero_with_another_dead_time_is_a_rival():
    f = np.geomspace(0.01, 1, 40)
    s = 2j * np.pi * f
    value = (1 + 0.02 * s) * np.exp(-0.5 * s) / (s**2 + s + 1)
    response = jkf.FrequencyData(f, value, 0.001 * np.abs(value))
    search = Search(FrequencyDomainProblem(response, weights_for(response)[0], 0, 0), bar=None)
    result = search.run([[PathOrders(2, 1, False, None)]])
    delays = [result.paths[0].delay, *(rival.delay for rival, _ in search.rivals(result, 0))]
    np.testing.assert_allclose([min(delays), max(delays)], [0.5 - 2 * 0.02, 0.5], atol=0.002)


@pytest.mark.parametrize("samples", [2900, 9000])
def test_the_orders_are_compared_on_the_whole_record(samples):
    """A record beyond 3,000 samples is searched in parts."""
    rng = np.random.default_rng(8)
    t = np.arange(float(samples))
    u = binary(rng, samples, 5)
    u[:30] = 0
    y = held_response([2], [24, 11, 1], 0, u, t) + 0.05 * rng.normal(size=samples)
    choices = [[[PathOrders(poles, 0, False, 0.0) for poles in (1, 2)]]]
    with np.errstate(all="ignore"):
        bics = RecordFit(choices, 0, np.zeros(1), Data([jkf.Record(y, u)]))._search(0, False, None).bics

    def bic(lags):
        def errors(x):
            denominator = np.poly(-1 / x[2:]) * np.prod(x[2:])
            held = signal.cont2discrete(([x[0]], denominator), 1.0)
            return y - x[1] - signal.lfilter(held[0].ravel(), held[1], u)

        return samples * np.log(least_squares(errors, [2, 0, *lags]).cost) + len(lags) * np.log(samples)

    one, two = bics.values()
    assert one - two == pytest.approx(bic([10]) - bic([8, 3]), abs=0.5)


@pytest.mark.ci
def test_an_output_without_noise_is_named_beside_one_with_noise():
    rng = np.random.default_rng(9)
    t = np.arange(300.0)
    u = binary(rng, 300, 5)
    y = np.column_stack([held_response([2], [5, 1], 0, u, t), held_response([3], [9, 1], 0, u, t)])
    y[:, 1] += 0.1 * rng.normal(size=300)
    with pytest.warns(UserWarning, match="explained to rounding error"):
        fit = jkf.identify(jkf.TransferFunction(1, delay=False), y, u)
    assert fit.converged
    np.testing.assert_allclose(fit.params["denominator"][:, 0, 1], [1 / 5, 1 / 9], rtol=0.03)
    assert fit.params["variance"][1] == pytest.approx(0.01, rel=0.25)


@pytest.mark.slow
def test_a_redundant_pole_is_named_and_a_direct_term_survives_unknown_earlier_inputs():
    rng = np.random.default_rng(6)
    t = np.arange(500.0)
    u = binary(rng, 500, 3)
    y = held_response([2, 0.2], [1, 0.2], 12, u, t) + 0.01 * rng.normal(size=500)
    fit = jkf.identify(jkf.TransferFunction(1, 1, delay=12.0), y[100:], u[100:])
    assert fit.params["variance"] == pytest.approx(1e-4, rel=0.2)
    with pytest.warns(UserWarning, match="more poles than the data support: 1 explain"):
        jkf.identify(jkf.TransferFunction(2, 2, delay=12.0), y[100:], u[100:])


@given(st.integers(0, 10_000))
def test_the_sampled_response_of_a_path_is_that_of_van_loans_exponential(seed):
    plant = random_plant(np.random.default_rng(seed))
    orders = PathOrders(len(plant.denominator) - 1, len(plant.numerator) - 1, False, None)
    path = Path(orders, np.roots(plant.denominator).astype(complex), plant.delay)
    path = path.at(path.coordinates())
    frequencies = np.array([0.003, 0.05, 0.4])
    found = columns_of(path, 2j * np.pi * frequencies, 1.0) @ plant.numerator
    close(found, signal.freqz(*plant.sampled(), frequencies, fs=1)[1], 1e-6)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"poles": 1, "zeros": 2}, ValueError, "zeros is 2, which is more than poles"),
        ({"poles": 0}, ValueError, "poles"),
        ({"poles": 21}, ValueError, "limit is 20"),
        ({"poles": [[1, 2], [1]]}, ValueError, "poles is no table"),
        ({"poles": [[1, 2]], "zeros": [[0], [0]]}, ValueError, r"zeros has shape \(2, 1\)"),
        ({"poles": [[1, 2]]}, ValueError, r"poles has shape \(1, 2\) but must have shape \(1, 1\)"),
        ({"poles": 1, "delay": -1.0}, ValueError, "at least zero"),
        ({"poles": 1, "delay": range(3)}, TypeError, "True to fit"),
        ({"poles": 1, "delay": 25.0}, ValueError, "unit of t"),
        ({"poles": 1, "integrator": 1}, TypeError, "True or False"),
        ({"poles": 1, "before": [0, 0]}, ValueError, "one value for each input"),
    ],
)
def test_bad_arguments_are_named(arguments, error, words):
    with pytest.raises(error, match=words):
        jkf.identify(jkf.TransferFunction(**arguments), np.sin(T), STEP, T)


@pytest.mark.parametrize(
    ("u", "words"),
    [(None, "u is missing"), (np.ones(300), "before="), (np.sin(T), "excites too little: it holds 1 sine")],
)
def test_an_input_that_excites_too_little_is_refused(u, words):
    with pytest.raises(ValueError, match=words):
        jkf.identify(jkf.TransferFunction(2), np.cos(T), u, T)


@pytest.mark.slow
def test_an_exact_output_does_not_hide_the_coloured_noise_of_another():
    rng = np.random.default_rng(0)
    u = binary(rng, 300, 5)
    clean = held_response([2], [3, 1], 0, u, T)
    coloured = np.convolve(rng.normal(size=304), np.ones(5) / 50, "valid")
    with pytest.warns(UserWarning, match="explained to rounding error"):
        fit = jkf.identify(jkf.TransferFunction(1, delay=False), np.c_[clean, clean + coloured], u, T)
    assert "at lag 1 of output 1" in " ".join(str(fit).split())


@pytest.mark.parametrize("structure", [jkf.TransferFunction(1, before=40), jkf.Process(before=40)])
@pytest.mark.slow
def test_a_simulation_begins_in_the_steady_state_of_before(structure):
    u = np.full(300, 50.0)
    clean = 300 + 20 * (1 - np.exp(-(T - 0.33).clip(0) / 2))
    fit = jkf.identify(structure, clean + 0.1 * np.random.default_rng(0).normal(size=300), u, T)
    simulated = jkf.simulate(fit, jax.random.key(0), 300, u, T).y
    np.testing.assert_allclose(simulated[:, 0], clean, atol=0.5)


def test_a_simulation_begins_at_the_level_of_its_first_input(oscillating):
    model = oscillating[1].model.replace(initial=jkf.Gaussian(np.zeros(2), np.zeros((2, 2))))
    simulated = jkf.simulate(model, jax.random.key(0), 300, np.full(300, 40.0), T).y
    np.testing.assert_allclose(simulated, 80, atol=0.5)


def test_a_square_y_from_a_slip_in_broadcasting_is_refused_at_once():
    with pytest.raises(ValueError, match=r"states for 300 output.*Check the shapes"):
        jkf.identify(jkf.TransferFunction(1), np.sin(T)[:, None] + T, STEP, T)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ((np.sin(T), STEP, 0.1), r"dt \* np.arange\(300\)"),
        (([np.sin(T)] * 2, [STEP] * 2, [T] * 2), "list of jkf.Record"),
    ],
)
def test_habits_from_matlab_get_their_remedy(data, words):
    with pytest.raises(ValueError, match=words):
        jkf.identify(jkf.TransferFunction(1), *data)


@pytest.mark.ci
def test_an_exact_fit_without_times_says_so_and_nothing_of_whiteness():
    with pytest.warns(UserWarning, match="explained to rounding error"):
        fit = jkf.identify(jkf.TransferFunction(1, delay=False), held_response([2], [3, 1], 0, STEP, T), STEP)
    assert "time is in samples" in str(fit)
    assert "far from white" not in str(fit)
    with pytest.warns(UserWarning, match="identified without t, so its unit of time is one sample"):
        jkf.log_likelihood(fit, STEP, STEP, T)
