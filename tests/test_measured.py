from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from experiments import attitude, broad, plants, rigs
from experiments.identification import FURNACE, steam_generator
from tests.exporting import needs, replay

DATA = Path(__file__).parents[2] / "shared" / "data"
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not DATA.is_dir(), reason="the measured records are not part of the project"),
]


def test_the_heater_and_its_unidentifiable_physical_model():
    record = rigs.heater_record(DATA / "tclab_sine_test_5min_period.csv")
    lags = jkf.fit(rigs.two_lags, rigs.TWO_LAGS, *record, objective="innovations")
    np.testing.assert_allclose([*lags.estimates, lags.cost], [0.7679, 151.7, 16.24, 60.83], 0.01)
    physical = jkf.fit(rigs.heat_balance, rigs.HEAT_BALANCE, *record, objective="innovations")
    assert physical.cost == pytest.approx(float(lags.cost))
    assert set(physical.unidentified) == {"Ub", "Ch", "Cs"}  # The gain alone fixes Ua.


def test_the_motor():
    record = rigs.motor_record(DATA / "DCmotor_prbs_open_exp.csv")
    fit = jkf.fit(rigs.one_lag, rigs.ONE_LAG, *record, objective="innovations")
    np.testing.assert_allclose(
        [*fit.estimates, *jkf.score(fit.model, *record).simulation.percent], [1713, 0.470, 79.5], 0.01
    )


def test_a_duffing_oscillator_fits_the_silverbox():
    from scipy.io import loadmat

    signals = loadmat(DATA / "silverbox.mat")
    u, y = (signals[name][0, 40_650:49_400] - signals[name][0, 40_650:49_400].mean() for name in ("V1", "V2"))

    def duffing(p):
        def f(x, u, t):
            spring = p["w"] ** 2 * (p["gain"] * u[0] - x[0] - p["cubic"] * x[0] ** 3)
            return jnp.array([x[1], spring - 2 * p["damping"] * p["w"] * x[1]])

        noise = {"G": [0, 1], "Q": p["q"], "R": p["r"], "initial": jkf.Gaussian([0, 0], [0.01, 2000])}
        return jkf.ContinuousNonlinearModel(f=f, h=lambda x, u, t: x[0], hold="linear", **noise)

    start = {"w": 2 * np.pi * 60, "damping": 0.1, "q": 1e3, "r": 1e-6}
    params = {name: jkf.Positive(value) for name, value in start.items()} | {"gain": 1.0, "cubic": 0.0}
    fit = jkf.fit(duffing, params, y, u, np.arange(len(y)) / 610.35)
    assert fit.converged
    np.testing.assert_allclose([fit.params["w"], fit.params["damping"]], [432, 0.051], rtol=0.03)


def test_the_gas_furnace_and_the_hair_dryer_from_their_records_alone():
    gas, (u, y) = jkf.read_table(DATA / "gas_furnace.csv"), np.loadtxt(DATA / "hair_dryer.dat").T
    furnace = jkf.identify(jkf.Polynomial(nb=3, nf=2, nd=2, nk=3), gas.CO2, gas.InputGasRate)
    for name, expected in FURNACE.items():
        assert (np.abs(furnace.params[name] - np.array(expected)) < furnace.stderr[name] / 2).all()
    dryer = jkf.identify(jkf.Polynomial(range(1, 5), range(1, 5), nk=range(1, 7)), y[:500], u[:500])
    assert dryer.candidates.nk[0] in (2, 3)
    assert jkf.score(dryer.model, y, u, start=500).simulation.percent > 85


@pytest.mark.parametrize(
    ("poles", "expected"),
    [(1, {"gain": 0.772, "delay": 15.6}), (2, {"gain": 0.777, "time_constants": [150.2, 11.3], "delay": 3.9})],
)
def test_the_heaters_step_test_with_one_row_before_the_step(poles, expected):
    step = jkf.read_table(DATA / "tclab_step_test.csv")
    fit = jkf.identify(jkf.Process(poles), np.r_[step.T1[0], step.T1], np.r_[0, step.Q1], np.r_[-1, step.Time])
    for name, value in expected.items():
        np.testing.assert_allclose(fit.params[name], value, rtol=0.015)


@pytest.mark.filterwarnings("ignore:In this fit, order 8 is more")
def test_no_slow_mode_fits_the_steam_generators_drift():
    assert steam_generator(DATA, "simulation") >= 74


def test_the_hair_dryer_takes_five_parameters():
    fit, percent = plants.hair_dryer(DATA)
    assert (fit.free_parameters - 1, percent >= 85) == (5, True)  # The sixth is the variance of the noise.


def test_the_mirror_from_its_frequency_response_does_as_well_as_its_authors():
    with pytest.warns(UserWarning, match="misses the response"):
        assert plants.mirror(DATA)["error"] < 8.38


@needs("cc")
def test_the_tuned_attitude_filter_in_c_and_float32():
    trial = broad.read_trial(DATA / "broad", broad.FITTING[0])
    record = attitude.record_with_truth(trial)
    model = attitude.load_tuning().model()
    estimates = replay(jkf.compile_c(model, record, dtype="float32"), record.y, record.u)
    frames = np.array([estimate.mean[:4] for estimate in estimates], float)
    errors = jkf.SO3().minus(frames, jkf.filter(model, record).mean[:, :4])
    assert np.degrees(np.linalg.norm(errors, axis=1)).max() < 0.05
