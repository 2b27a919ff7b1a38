import numpy as np
import pytest
from scipy.signal import lfilter

import jkf
from tests.support import NAN, check_streaming, check_transformations, close


def armax(a, b, c, nk=1, steps=20_000, gaps=0.0):
    rng = np.random.default_rng(0)
    u, e = rng.normal(size=(2, steps))
    y = lfilter([0] * nk + b, [1, *a], u) + lfilter([1, *c], [1, *a], e)
    return np.where(rng.random(steps) < gaps, NAN, y), u


@pytest.mark.parametrize(
    ("a", "b", "c", "nk"),
    [([-0.8], [0.5], [0.6], 1), ([-1.2, 0.5], [1.0, 0.4, -0.3], [0.5], 3), ([], [1.0], [0.3, 0.2], 0)],
)
def test_coloured_noise(a, b, c, nk):
    result = jkf.RELS(len(a), len(b), len(c), nk).run(*armax(a, b, c, nk))
    np.testing.assert_allclose(result.theta[-1], a + b + c, atol=0.03)
    close(result.noise_variance[-1], 1, 0.02)


def test_rls_is_biased_there_and_rels_bridges_gaps():
    rls = jkf.RLS(jkf.Gaussian([0, 0], 1e3)).run(*jkf.ARX(1, 1).run(*armax([-0.8], [0.5], [0.6])))
    assert abs(rls.theta[-1, 0] + 0.8) > 0.05
    np.testing.assert_allclose(
        jkf.RELS(1, 1, 1).run(*armax([-0.8], [0.5], [0.6], gaps=0.02)).theta[-1], [-0.8, 0.5, 0.6], atol=0.03
    )


def test_the_noise_polynomial_stays_stable():
    result = jkf.RELS(1, 1, 3, forgetting=0.9).run(*armax([-0.5], [1.0], [1.9, 0.95], steps=500))
    assert result.discarded > 0
    assert max(np.abs(np.roots([1, *c])).max() for c in np.array(result.theta[:, 2:])) < 1


def test_streaming():
    check_streaming(jkf.RELS(2, 2, 2, 2, forgetting=0.99), *armax([-0.8], [0.5], [0.6], steps=100, gaps=0.1))


def test_transformations():
    y, u = armax([-0.8], [0.5], [0.6], steps=40, gaps=0.1)
    prior = jkf.Gaussian(np.zeros(3), 0.1)
    check_transformations(
        lambda x: jkf.innovation_cost(jkf.RELS(1, 1, 1, forgetting=x[0], initial=prior), y, u), [0.95]
    )
