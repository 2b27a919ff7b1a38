import numpy as np
import pytest
from scipy import signal

import jkf
from jkf.filters.band import BandErrors, Weighting
from jkf.filters.simulator import Simulator
from jkf.identification.data.trend_detection import find_trend
from jkf.models.disturbed import with_trend
from tests.identification.plants import binary, held_response, lag_of_gain_two
from tests.support import NAN, close

RNG = np.random.default_rng(0)
U, OTHER, NOISE, MORE_NOISE = RNG.normal(size=(4, 600))
Y = lag_of_gain_two(U) + 0.05 * NOISE
APART = [jkf.Record(Y, U), jkf.Record(lag_of_gain_two(5 + OTHER) + 3 + 0.05 * MORE_NOISE, 5 + OTHER)]
DRIFTING = Y + 0.005 * np.arange(600)

OTHER_STRUCTURES = [jkf.Polynomial(nb=1, nf=1), jkf.Process(delay=False), jkf.TransferFunction(1, delay=False)]
each_structure = pytest.mark.parametrize(
    "structure",
    [pytest.param(jkf.StateSpace(), marks=pytest.mark.ci)]
    + [pytest.param(structure, marks=pytest.mark.slow) for structure in OTHER_STRUCTURES],
    ids=lambda structure: type(structure).__name__,
)


def gain(fit):
    return float(jkf.frequency_response(fit.model, 0.0).value[0, 0, 0].real)


@each_structure
def test_records_at_two_operating_points_give_the_gain(structure):
    fit = jkf.identify(structure, APART, offsets="per_record")
    assert gain(fit) == pytest.approx(2, rel=0.02)
    assert float(fit._notes[-1].split()[-1].rstrip(".")) == pytest.approx(3, abs=0.1)


@each_structure
def test_a_drifting_record_gives_the_gain(structure, tmp_path):
    jkf.save_fit(jkf.identify(structure, DRIFTING, U, drift=True), tmp_path / "fit.json")
    fit = jkf.load_fit(tmp_path / "fit.json")
    assert gain(fit) == pytest.approx(2, rel=0.02)
    assert (fit.on_bound, fit.unidentified, fit._remarks) == ([], [], ())
    ahead = jkf.forecast(fit, jkf.filter(fit, DRIFTING, U), 100, np.zeros(100)).output_mean
    assert ahead[-1, 0] == pytest.approx(0.005 * 699, abs=0.05)


@each_structure
def test_a_band_keeps_out_a_hum(structure):
    hum = 2 * np.sin(2 * np.pi * 0.3 * np.arange(600))
    fit = jkf.identify(structure, Y + hum, U, np.arange(600) / 100, band=(0, 10))
    assert (gain(fit), fit.objective) == (pytest.approx(2, rel=0.02), "simulation")


@pytest.mark.slow
def test_a_random_walk_gives_the_gain_and_its_variance():
    fit = jkf.identify(jkf.TransferFunction(1, delay=False), Y + 0.02 * np.cumsum(MORE_NOISE), U, drift=True)
    error = jkf.frequency_response(fit, 0.0).stderr
    assert abs(gain(fit) - 2) < 3 * error < 0.2
    assert abs(fit.params["wander"] - 4e-4) < 3 * fit.stderr["wander"]


@pytest.mark.slow
def test_a_random_walk_takes_no_state_of_the_plant():
    y = np.c_[DRIFTING, 1000 * (Y + 0.03 * np.cumsum(MORE_NOISE) + 0.05 * OTHER)]
    fit = jkf.identify(jkf.StateSpace(), y, U, drift=True)
    assert fit.params["A"].shape == (1, 1)
    np.testing.assert_allclose(jkf.frequency_response(fit, 0.0).value.ravel(), [2, 2000], rtol=0.05)


@pytest.mark.parametrize(
    ("data", "named", "other"), [((APART,), "per_record", "drift"), ((DRIFTING, U), "drift=True", "offsets")]
)
def test_a_fit_names_the_argument_that_it_needs(data, named, other):
    with pytest.warns(UserWarning, match=named) as caught:
        jkf.identify(jkf.StateSpace(range(1, 3)), *data)
    assert not any(other in str(warning.message) for warning in caught)


@pytest.mark.ci
def test_a_band_hides_a_drift_only_if_it_begins_above_zero():
    with pytest.warns(UserWarning, match="the output drifts"):
        jkf.identify(jkf.StateSpace(1), DRIFTING, U, band=(0, 0.2))
    fit = jkf.identify(jkf.StateSpace(1), DRIFTING, U, band=(0.01, 0.2))
    assert gain(fit) == pytest.approx(2, rel=0.05)


def test_records_without_trends_are_seldom_accused_of_them():
    rng = np.random.default_rng(1)
    found = []
    for _ in range(100):
        u, e = rng.normal(size=(2, 2, 300))
        y = signal.lfilter([0, 0.1], [1, -0.9], u) + signal.lfilter([0.1], [1, -rng.uniform(0, 0.9)], e)
        found.append(find_trend(list(np.stack([u, y], 2)), 1 - 0.9 ** np.arange(300)[:, None, None], 9.5, False))
    assert found == [None] * 100


@pytest.mark.parametrize(
    ("numerator", "denominator", "slope", "expected"),
    [([2], [60, 1], 0.001, "slope"), ([2], [60, 1], 0, None), ([360, 2], [2000, 210, 1], 0, None)],
)
@pytest.mark.parametrize("step", [100, 200])
def test_a_drift_in_a_step_test_is_told_from_a_slow_tail(numerator, denominator, slope, expected, step):
    t = np.arange(600.0)
    u = 1.0 * (t >= step)
    y = held_response(numerator, denominator, 8, u, t) + slope * t + 0.03 * NOISE
    fitted = held_response([2], [70, 1], 6, np.ones(600), t)[:, None, None]
    assert find_trend([np.c_[u, y]], fitted, 70, at_rest=step == 100) == expected


def drifts_found(hold, slope=0.0, slow_gain=0.0, modelled=True):
    """In how many of 20 records with a binary input. The plant has a lag of 20 samples, and beside it one of 60."""
    t = np.arange(600.0)
    rng = np.random.default_rng(0)

    def response(u, slow_gain):
        return held_response([2], [20, 1], 4, u, t) + slow_gain * held_response([1], [60, 1], 4, u, t)

    steps = response(np.ones(600), slow_gain * modelled)[:, None, None]
    time_constant = 60 if slow_gain and modelled else 20
    found = []
    for _ in range(20):
        u = 0.5 + binary(rng, 600, hold)
        y = response(u, slow_gain) + slope * t + 0.03 * rng.normal(size=600)
        found.append(find_trend([np.c_[u, y]], steps, time_constant, at_rest=False))
    return found.count("slope")


@pytest.mark.parametrize("hold", [3, 20])
def test_a_drift_under_a_binary_input_is_mostly_found(hold):
    assert drifts_found(hold, slope=0.0005) >= 16


@pytest.mark.parametrize("hold", [3, 20])
@pytest.mark.parametrize("modelled", [True, False])
def test_the_transient_of_a_second_lag_is_no_drift(hold, modelled):
    assert drifts_found(hold, slow_gain=2.0, modelled=modelled) == 0


def test_a_trend_on_a_correlated_plant_is_the_larger_linear_model():
    plant = jkf.armax_model(a=[-0.9], b=[0.2], c=[0.4], variance=0.01, initial=jkf.Gaussian(0.0, 2.0))
    larger = jkf.LinearModel(
        A=[[0.9, 0, 0], [0, 1, 1], [0, 0, 1]],
        B=[0.2, 0, 0],
        C=[1, 1, 0],
        G=[[1.3, 0], [0, 1], [0, 0]],
        Q=[0.01, 1e-4],
        R=0.01,
        S=[0.01, 0],
        initial=jkf.Diffuse([1, 2], jkf.Gaussian(0.0, 2.0)),
    )
    y = np.where(np.arange(100) % 9 == 4, NAN, DRIFTING[:100])
    trend = with_trend(plant, np.ones(1, bool), np.ones(1, bool), 1e-4)
    close(jkf.log_likelihood(trend, y, U[:100]), jkf.log_likelihood(larger, y, U[:100]))


def test_the_errors_in_a_band_are_those_of_scipys_filter_from_the_best_states():
    sections = signal.butter(2, [0.05, 0.2], "bandpass", fs=1, output="sos")
    model = jkf.LinearModel(A=0.9, B=0.2, C=1.0, Q=0.0, R=1.0, initial="diffuse")
    found = jkf.filter(BandErrors(Simulator(model), Weighting.of(sections)), DRIFTING[:100], U[:100]).innovation

    errors = signal.sosfilt(sections, DRIFTING[:100] - signal.lfilter([0, 0.2], [1, -0.9], U[:100]))
    free = [signal.sosfilt(sections, np.zeros(100), zi=state.reshape(2, 2))[0] for state in np.eye(4)]
    free = np.column_stack([*free, signal.sosfilt(sections, 0.9 ** np.arange(100))])
    close(found[:, 0], errors - free @ np.linalg.lstsq(free, errors)[0], 1e-7)


class Own(jkf.Structure):
    def initial_guess(self, records):
        return lambda p: jkf.armax_model(**p), {"variance": jkf.Positive(1.0)}


@pytest.mark.parametrize(
    ("structure", "options", "words"),
    [
        (jkf.StateSpace(), {"band": (0, 0.7)}, "above the Nyquist frequency of 0.5"),
        (jkf.StateSpace(), {"band": (0.2, 0.1)}, "low < high"),
        (jkf.StateSpace(), {"band": 0.1}, r"\(low, high\)"),
        (jkf.StateSpace(), {"band": (0.1, 0.101)}, "resolves only"),
        (jkf.StateSpace(), {"band": (0, 0.1), "objective": "innovations"}, "sets the objective"),
        (jkf.StateSpace(), {"offsets": "each"}, "per_record"),
        (jkf.StateSpace(nonlinearity=jkf.Network()), {"drift": True}, "only a linear structure"),
        (jkf.Structural(), {"drift": True}, "slope=True"),
        (Own(), {"drift": True}, "jkf's own linear structures"),
    ],
)
def test_bad_arguments_are_named(structure, options, words):
    with pytest.raises(ValueError, match=words):
        jkf.identify(structure, Y, U, **options)


def test_an_input_that_is_constant_within_each_record_cannot_be_told_from_its_offsets():
    records = [jkf.Record(Y, np.full(600, level)) for level in (1.0, 2.0)]
    with pytest.raises(ValueError, match="constant within each record"):
        jkf.identify(jkf.StateSpace(1), records, offsets="per_record")
