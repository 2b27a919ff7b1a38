from pathlib import Path

import numpy as np
import pytest

import jkf
from experiments import rigs

DATA = Path(__file__).parents[2] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the measured records are not part of the project")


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
