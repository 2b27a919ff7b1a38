import numpy as np
import pytest
from scipy.signal import lfilter

import jkf
from tests.support import close

Y = lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=200))


def autoregressions(unit):
    def fitted(order):
        return jkf.fit(
            lambda p: jkf.armax_model(**p), {"a": np.zeros(order), "variance": jkf.Positive(unit**2)}, unit * Y
        )

    return {f"AR({order})": fitted(order) for order in (1, 4)}


def test_different_numbers_of_diffuse_states_are_scored_on_the_same_samples():
    fits = autoregressions(1.0)
    table, a, variance = jkf.compare(fits), *fits["AR(1)"].estimates
    close(
        table.log_likelihood["AR(1)"],
        -(196 * np.log(2 * np.pi * variance) + ((Y[4:] + a * Y[3:-1]) ** 2).sum() / variance) / 2,
    )
    for unit in (1e-3, 1e3):
        close(jkf.compare(autoregressions(unit)).weight, table.weight, 1e-6)
    assert table.index[0] == "AR(1)"


def test_fits_without_their_data_rank_alike_in_any_units_too(tmp_path):
    def reloaded(fit):
        jkf.save_fit(fit, tmp_path / "fit.json")
        return jkf.load_fit(tmp_path / "fit.json")

    with pytest.warns(UserWarning, match="per observation"):
        tables = [
            jkf.compare({name: reloaded(fit) for name, fit in autoregressions(unit).items()}) for unit in (1, 1e3)
        ]
    close(tables[0].weight, tables[1].weight, 1e-6)


def test_the_units_of_a_regressor_do_not_matter():
    u = np.random.default_rng(1).normal(size=(200, 2))

    def weights(unit):
        def fitted(regressor):
            return jkf.fit(
                lambda r: jkf.RegressionModel(Q=0.0, R=r, initial="diffuse"), jkf.Positive(1.0), Y, regressor
            )

        return jkf.compare({"first": fitted(u[:, 0]), "second": fitted(unit * u[:, 1])}).weight

    close(weights(1e6), weights(1.0), 1e-6)
