import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import jkf
from jkf.identification.linear_systems import Lifted, log_gramian
from jkf.identification.state_space.prediction_error import PredictionError
from jkf.identification.state_space.predictor import Predictor
from jkf.identification.state_space.sensitivities import expanded
from tests.support import NAN, Dense, close, slopes

A, B, K = np.array([[0.8, 0.3], [-0.3, 0.8]]), np.array([[1.0], [0.5]]), np.array([[0.4, 0], [0.1, 0.3]])
C, D = np.array([[1.0, 0], [0.5, -1]]), np.array([[0.2], [0]])
FREQUENCIES = np.linspace(0, 0.5, 9)


def record(steps=500, seed=0, noise=0.2, start=(0, 0), outputs=2):
    rng = np.random.default_rng(seed)
    u, e = rng.normal(size=(steps, 1)), noise * rng.normal(size=(steps, 2)) * (np.arange(2) < outputs)
    return signal.dlsim((A, np.c_[B, K], C, np.c_[D, np.eye(2)], 1), np.c_[u, e], x0=start)[1][:, :outputs], u


def response(model):
    A, B, C, D = (np.asarray(getattr(model, name)) for name in "ABCD")
    return C @ np.linalg.solve(np.exp(2j * np.pi * FREQUENCIES)[:, None, None] * np.eye(len(A)) - A, B[None]) + D


TRUTH = response(jkf.LinearModel(A=A, B=B, C=C, D=D, Q=0.0, R=1.0, initial="diffuse"))


def poles(fit):
    return np.sort_complex(np.linalg.eigvals(fit.model.A))


def dense_likelihood(model, y, u):
    names = {name: np.asarray(value) for name in "ABCDGQRScd" if (value := getattr(model, name)) is not None}
    if isinstance(model.initial, jkf.Gaussian):
        return Dense(names | {"initial": model.initial}, y, u).log_likelihood()
    return Dense(names | {"initial": jkf.Gaussian(np.zeros(2), 1.0)}, y, u, range(2)).log_likelihood()


@pytest.fixture(scope="module")
def fit():
    return jkf.identify(jkf.StateSpace(), *record())


@pytest.mark.ci
def test_it_finds_the_order_and_the_response_within_its_errors(fit):
    assert (fit.converged, fit.model.states, fit.free_parameters) == (True, 2, 2 * (1 + 2 * 2) + 2 + 2 + 3)
    assert fit.candidates.query("chosen").order.tolist() == [2] == fit.candidates.order[:1].tolist()
    found = jkf.frequency_response(fit, FREQUENCIES)
    close(found.value, response(fit.model))
    assert (np.abs(found.value - TRUTH) < 3 * found.stderr).all()
    assert np.max(found.stderr) < 0.1
    assert all(word in repr(fit) for word in ("order 2", "pole", "gain from u0 to y1", "candidates", "chosen"))
    assert "A[0, 0]" not in repr(fit)


@pytest.mark.ci
def test_the_fast_path_ends_where_the_filter_does_and_has_its_errors(fit):
    exact = jkf.identify(jkf.StateSpace(2), *record(), fast_path=False)
    assert (fit.path, exact.path, exact.converged) == ("prediction error", "plain", True)
    assert exact.converged
    close(exact.log_likelihood, fit.log_likelihood, 1e-6)
    ours, theirs = (jkf.frequency_response(each, FREQUENCIES) for each in (fit, exact))
    close(ours.value, theirs.value, 1e-3)
    np.testing.assert_allclose(ours.stderr, theirs.stderr, rtol=0.05)  # Fisher's information against the observed one
    np.testing.assert_allclose(fit.stderr["R"], exact.stderr["R"], rtol=0.05)


@pytest.mark.parametrize("objective", ["likelihood", "simulation"])
def test_each_record_has_its_own_start_and_the_likelihood_is_the_dense_one(objective):
    parts = [record(steps, steps, start=(30, -steps)) for steps in (40, 47, 90)]
    fit = jkf.identify(jkf.StateSpace(2), [jkf.Record(*part) for part in parts], objective=objective)
    close(fit.log_likelihood, sum(dense_likelihood(fit.model, *part) for part in parts), 1e-7)
    close(poles(fit), [0.8 - 0.3j, 0.8 + 0.3j], 0.01)


def test_units_and_offsets_only_rescale(fit):
    y, u = record()
    other = jkf.identify(jkf.StateSpace(2), y * [1e-6, 1e5] + [3e-4, -2e7], 1e3 * u + 5e5)
    close(response(other.model) * 1e3 / np.array([[1e-6], [1e5]]), response(fit.model), 1e-3)
    close(other.log_likelihood + len(y) * np.log(1e-6 * 1e5), fit.log_likelihood, 1e-6)
    model, plain = other.model, fit.model
    rests = (
        m.C @ np.linalg.solve(np.eye(2) - m.A, m.B[:, 0] * at + m.c) + m.D[:, 0] * at + m.d
        for m, at in ((model, 5e5), (plain, 0))
    )
    close((next(rests) - np.array([3e-4, -2e7])) / np.array([1e-6, 1e5]), next(rests), 1e-3)


def test_gaps_leave_the_order_and_give_the_exact_likelihood():
    y, u = record(seed=1)
    y[np.random.default_rng(0).random(y.shape) < 0.25], y[200:230] = NAN, NAN
    fit = jkf.identify(jkf.StateSpace(), y, u)
    found = jkf.frequency_response(fit, FREQUENCIES)
    assert (fit.converged, fit.model.states) == (True, 2)
    assert (np.abs(found.value - TRUTH) < 3 * found.stderr).all()
    close(fit.log_likelihood, dense_likelihood(fit.model, y, u), 1e-7)


def test_an_unstable_plant_under_feedback():
    r, e = np.random.default_rng(0).normal(size=(2, 1000))
    y = signal.lfilter([0, 1], [1, -0.5], r) + signal.lfilter([0.3], [1, -0.5], e)  # y⁺ = 1.1 y + u + noise
    free = jkf.identify(jkf.StateSpace(1, feedthrough=False, stable=False), y, r - 0.6 * y)
    close(poles(free), [1.1], 0.02)
    with pytest.warns(UserWarning, match="held just inside the unit circle"):
        held = jkf.identify(jkf.StateSpace(1, feedthrough=False), y, r - 0.6 * y)
    assert 0.99 < poles(held).real < 1


def test_a_series_without_inputs_has_a_stable_predictor():
    y = 7 + signal.lfilter([1, -1], [1, -0.5], np.random.default_rng(0).normal(size=2000))  # a zero on the circle
    model = jkf.identify(jkf.StateSpace(1), y).model
    close(model.A, 0.5, 0.05)
    assert 0.98 < (model.A - model.G @ model.C).item() < 1


def test_exact_data_give_the_system_and_say_that_the_noise_means_nothing():
    with pytest.warns(UserWarning, match="explained to rounding error"):
        fit = jkf.identify(jkf.StateSpace(), *record(noise=0, outputs=1, start=(3, 1)))
    assert fit.model.states == 2
    close(response(fit.model), TRUTH[:, :1], 1e-6)


@pytest.mark.slow
def test_the_errors_of_a_simulation_fit_hold_under_coloured_noise():
    def distance(seed):
        fit = jkf.identify(jkf.StateSpace(2), *record(seed=seed), objective="simulation")
        gain = fit.derive(lambda p: p["C"] @ jax.numpy.linalg.solve(np.eye(2) - p["A"], p["B"]) + p["D"])
        return (gain.value - TRUTH[0].real) / gain.stderr

    assert 0.7 < np.std([distance(seed) for seed in range(16)]) < 1.4


def test_an_order_that_is_too_high_is_said_to_be():
    with pytest.warns(UserWarning, match="order 4 is more than the data support: order 2"):
        fit = jkf.identify(jkf.StateSpace(4), *record())
    assert fit.model.states == 4


@settings(max_examples=6)
@given(st.integers(0, 2**32 - 1), st.booleans())
def test_the_gradient_of_the_fast_path_also_at_its_barriers(seed, noise):
    rng = np.random.default_rng(seed)
    series = [np.hstack(record(steps, seed)[::-1]) for steps in (20, 23, 70)]
    problem = PredictionError(series, 1, True, noise)
    errors = problem.errors(Predictor.of(1.15 * A, B, C, np.c_[[0, 0], D], 0.1 * rng.random() * K if noise else None))
    predictor, complement = errors.predictor, errors.predictor.complement()
    expected = slopes(lambda step: problem.errors(predictor.moved(step, complement)).value, np.zeros(predictor.size))
    assert errors.barrier > 0
    close(expanded(errors).grad / np.abs(expected).max(), expected / np.abs(expected).max(), 1e-4)


@given(st.integers(0, 2**32 - 1), st.integers(2, 70))
def test_lifted_recursions_equal_plain_ones(seed, steps):
    rng = np.random.default_rng(seed)
    w, x = rng.normal(size=(1, 48, 1)), rng.normal(size=2)
    close(Lifted(A, B, C, D)(w, x)[0][0], signal.dlsim((A, B, C, D, 1), w[0], x0=x)[1])

    def plain(F):
        rows = np.vstack([C @ np.linalg.matrix_power(F.reshape(2, 2), k) for k in range(steps)])
        return np.linalg.slogdet(rows.T @ rows)[1] / 2

    value, grad_F, _ = log_gramian(A, C, steps)
    close([value, *grad_F.ravel()], [plain(A), *slopes(plain, A.ravel())], 1e-6)


Y, U = record(60)


@pytest.mark.parametrize(
    ("structure", "data", "options", "message"),
    [
        (jkf.StateSpace(6), (Y[:15], U[:15]), {}, "too short for order 6"),
        (jkf.StateSpace(), (Y[:2], U[:2]), {}, "too short"),
        (jkf.StateSpace(), (Y, np.c_[U, 0 * U + 3]), {}, r"u\[:, 1\] is constant"),
        (
            jkf.StateSpace(),
            (Y, pd.DataFrame({"a": U[:, 0], "b": 1 - 2 * U[:, 0]})),
            {},
            "'a' and u's column 'b' are collinear",
        ),
        (jkf.StateSpace(), (Y[:, [0, 0]], U), {}, "collinear: one output"),
        (jkf.StateSpace(), (np.ones(60), U), {}, "y is constant"),
        (jkf.StateSpace(), ([jkf.Record(Y, U), jkf.Record(Y)],), {}, "record 1 has 2 output"),
        (jkf.StateSpace(), (Y,), {"objective": "simulation"}, "no u to simulate from"),
        (jkf.StateSpace(), (Y, U), {"order": 2}, "no option 'order'"),
        (jkf.StateSpace, (Y, U), {}, "the class StateSpace"),
        (jkf.Polynomial(1, 1), (Y, U), {}, "Polynomial takes one"),
        (jkf.Polynomial(1), (Y[:, 0], U), {}, "nb is 0"),
        (jkf.Polynomial(1, 1), (Y[:, 0],), {}, "u is missing"),
        (jkf.Polynomial(1, [1, 1]), (Y[:, 0], U), {}, "nb lists 2 entries for 1 input"),
        (jkf.Polynomial(20, 20), (Y[:, 0], U), {}, "too short"),
        (jkf.Process(), (Y[:, 0], np.ones(60)), {}, "as before="),
        (jkf.Process(), (Y[:, 0],), {}, "Process takes one"),
        (jkf.Structural(seasons={80: 40}), (Y[:, 0],), {}, "too short"),
    ],
)
def test_data_that_cannot_be_identified_are_refused_with_the_cause(structure, data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jkf.identify(structure, *data, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jkf.StateSpace(0), "order must be a whole number"),
        (lambda: jkf.StateSpace(range(3, 3)), "leaves out its end"),
        (lambda: jkf.StateSpace(nonlinearity="cubic"), "nonlinearity must be"),
        (lambda: jkf.Polynomial(na=[1, 2]), "whole number or a range"),
        (lambda: jkf.Process(4), "at most 3"),
        (lambda: jkf.Process(delay=2.5), "True or False"),
        (lambda: jkf.Structural(seasons=12), "map periods to harmonics"),
        (lambda: jkf.PolynomialBasis(1), "degree"),
    ],
)
def test_a_structure_checks_its_settings(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_many_short_records_keep_the_order_and_the_noise():
    y, u = record(600, outputs=1)
    fit = jkf.identify(jkf.StateSpace(), [jkf.Record(y[k : k + 10], u[k : k + 10]) for k in range(0, 600, 10)])
    assert (fit.converged, fit.model.states) == (True, 2)
    assert abs(fit.params["R"] - 0.04) < 3 * fit.stderr["R"]
    with pytest.raises(ValueError, match="record 1 is too short"):
        jkf.identify(jkf.StateSpace(2), [jkf.Record(y, u), jkf.Record(y[:1], u[:1])])


def test_records_at_two_rates_are_refused_and_a_plain_fit_warns():
    records = [jkf.Record(Y[:, 0], U, step * np.arange(60)) for step in (0.1, 1)]
    with pytest.raises(ValueError, match=r"by 0\.1 in record 0 and by 1 in record 1"):
        jkf.identify(jkf.StateSpace(), records)
    with pytest.warns(UserWarning, match="Resample them to one rate"):
        jkf.fit(lambda b: jkf.armax_model(b=b, variance=1.0), 1.0, records)


def test_one_sine_is_said_not_to_fix_the_model():
    u = np.sin(0.3 * np.arange(400))
    y = signal.lfilter([0, 1, 0.5], [1, -1.5, 0.7], u) + np.random.default_rng(0).normal(0, 0.3, 400)
    fit = jkf.identify(jkf.StateSpace(2), y, u)
    assert "the data do not fix B" in repr(fit)
    assert np.isnan(jkf.frequency_response(fit, [0.2]).stderr).all()


@pytest.mark.slow
def test_a_simulation_fit_with_gaps_still_finds_a_far_start_and_its_noise():
    y, u = record(200, outputs=1, start=(40, 0))
    y[5::4] = NAN
    fit = jkf.identify(jkf.StateSpace(2), y, u, objective="simulation")
    close(poles(fit), [0.8 - 0.3j, 0.8 + 0.3j], 0.01)
    close(fit.params["R"], fit.cost / (fit.observations - 2), 1e-5)


def test_the_initial_guess_of_a_built_in_structure_serves_a_plain_fit(fit):
    build, params = jkf.StateSpace().initial_guess([jkf.Record(*record())])
    close(jkf.fit(build, params, *record(), stderr=False).log_likelihood, fit.log_likelihood, 1e-6)
