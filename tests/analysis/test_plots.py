import numpy as np
import pytest
from matplotlib.figure import Figure

import jkf
from tests.support import NAN, close, local_level


@pytest.fixture
def ax():
    return Figure().subplots()


def test_estimates_are_drawn_with_their_band_and_the_truth(ax):
    result = jkf.filter(local_level(), [1.0, 2, 3])
    assert jkf.plot_estimates(result, [0, 1, 2], ax=ax) is ax
    close([line.get_ydata() for line in ax.lines], [result.mean[:, 0], [0, 1, 2]])
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    close(top, result.mean[-1, 0] + 1.959964 * result.cov[-1, 0, 0] ** 0.5, 1e-6)


def test_an_estimators_parameters_are_drawn(ax):
    result = jkf.RLS(jkf.Gaussian(0.0, 1.0)).run([1.0, 2, 3], [[1.0], [1.0], [2.0]])
    (line,) = jkf.plot_estimates(result, ax=ax).lines
    close(line.get_ydata(), result.theta[:, 0])
    assert line.get_label() == "θ[0]"


def test_q_is_drawn_over_time(ax):
    result = jkf.IAKF(local_level(), 2).run([1.0, 5, 3])
    close(jkf.plot_q(result, eigenvalues=True, ax=ax).lines[0].get_ydata(), result.Q[:, 0, 0])


def test_the_minimum_of_a_surface_is_marked(ax):
    a, b = np.arange(4.0), np.arange(5.0)
    close(jkf.plot_cost((a, b), (a[:, None] - 1) ** 2 + (b - 3) ** 2, ax=ax).lines[0].get_xydata(), [[1, 3]])
    with pytest.raises(ValueError, match="costs has shape"):
        jkf.plot_cost(a, b, ax=ax)


def test_the_legend_tells_of_diverged_runs(ax):
    with pytest.warns(jkf.NonFiniteWarning):
        jkf.plot_runs([[1, 2], [3, 4], [NAN, 0]], ax=ax)
    close(ax.lines[0].get_ydata(), [2, 3])
    assert "1 of 3 diverged" in ax.get_legend().get_texts()[0].get_text()


def test_the_ellipses_of_a_track_hold_their_level():
    cov = np.array([[4.0, 1.5], [1.5, 1.0]])
    model = jkf.LinearModel(A=np.eye(2), C=[1, 0], Q=0, R=1, initial=jkf.Gaussian([3, 5], cov))
    ax = jkf.plot_track(jkf.forecast(model, None, 4), ellipses=2, level=0.9)
    assert len(ax.patches) == 2
    edge = ax.patches[0].get_patch_transform().transform([[1, 0], [0, 1], [0.6, 0.8]]) - np.array([3, 5])
    np.testing.assert_allclose(np.einsum("ki,ij,kj->k", edge, np.linalg.inv(cov), edge), 4.60517, 1e-5)
