import json

import numpy as np
import pandas as pd
import pytest

from jkf.cli.main import main
from tests.support import harmonic_regression


@pytest.mark.slow
def test_five_years_of_days_with_ten_harmonics_reach_the_optimum_of_least_squares(tmp_path, capsys):
    rng, days = np.random.default_rng(0), np.arange(1800)
    y = 10 + 3 * np.sin(2 * np.pi * days / 365.25) + np.cumsum(0.1 * rng.normal(size=1800)) + rng.normal(size=1800)
    pd.DataFrame({"y": y}).to_csv(tmp_path / "days.csv", index=False)
    assert not main(
        f"fit {tmp_path / 'days.csv'} --output y --model trend --period 365.25 --harmonics 10 --json".split()
    )
    fit = json.loads(capsys.readouterr().out)
    assert fit["converged"]

    def cost(logs):
        return -harmonic_regression(y, 10, 365.25, **dict(zip(fit["params"], np.exp(logs), strict=True)))[0]

    found = np.log(list(fit["params"].values()))
    least = cost(found)
    np.testing.assert_allclose(fit["log_likelihood"], -least, atol=1e-6)
    for name in fit["on_bound"]:
        for variance in (1e-11, 1e-8, 1e-5):
            assert cost(np.where(np.array(list(fit["params"])) == name, np.log(variance), found)) > least - 1e-6
    for step in 0.02 * np.vstack([np.eye(4), -np.eye(4)]):
        assert cost(found + step) > least - 1e-6
