import numpy as np
import pytest

import jkf
from tests.support import NAN, close


def test_the_rows_hold_the_lags_and_unknown_lags_make_a_gap():
    y, u = np.array([1, 2, 3, 4, NAN, 6, 7, 8]), 10 * np.arange(8.0)
    target, rows = jkf.ARX(2, 1, nk=3).run(y, u)
    close(target[:, 0], [NAN, NAN, NAN, 4, NAN, NAN, NAN, 8])
    close(np.array(rows)[[3, 7]], [[-3, -2, 0], [-7, -6, 40]])
    close(jkf.ARX(0, 2, nk=0).run(y, u).regressors[1], [10, 0])


def test_two_inputs_and_two_outputs_in_batch_and_step_by_step():
    rng = np.random.default_rng(0)
    A, B, u, y = (
        np.array([[0.5, 0.1], [-0.2, 0.3]]),
        rng.normal(size=(2, 3)),
        rng.normal(size=(50, 2)),
        np.zeros((50, 2)),
    )
    for k in range(2, 50):
        y[k] = A @ y[k - 1] + B @ [u[k - 1, 0], u[k - 2, 0], u[k, 1]]
    arx = jkf.ARX(1, [2, 1], [1, 0], outputs=2)
    whole, lags = arx.run(y, u), arx.init()
    for k in range(50):
        lags, (target, rows) = arx.step(lags, y[k], u[k])
        close(rows, whole.regressors[k], 0)
        close(target, whole.y[k], 0)
    close(jkf.RLS(jkf.Gaussian(np.zeros(arx.size), 1e8)).run(*whole).theta[-1], np.hstack([-A, B]).ravel())


@pytest.mark.parametrize(
    ("y", "u", "message"),
    [
        (np.ones(5), None, "u is missing"),
        (np.ones(5), np.ones((5, 2)), "one order in nb"),
        (np.ones((5, 2)), np.ones(5), "number of outputs"),
    ],
)
def test_data_of_the_wrong_shape(y, u, message):
    with pytest.raises(ValueError, match=message):
        jkf.ARX(1, 1).run(y, u)
