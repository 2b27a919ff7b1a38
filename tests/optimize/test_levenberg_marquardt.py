from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from scipy.signal import lfilter

import jkf
from jkf.fitting.annealing import with_added_noise
from jkf.fitting.criterion import Criterion
from jkf.fitting.fit import Options, run_fit
from jkf.likelihood.fisher import floats, sum_information
from jkf.optimize.arrowhead import Arrowhead
from jkf.optimize.minimize import GAUSS_NEWTON
from tests.support import NAN, close, diffuse_level, local_level, slopes

FLOW = jkf.load_nile().to_numpy()
U, W, V = np.random.default_rng(0).normal(size=(3, 300))
Y = lfilter([0, 1], [1, -0.8], U + 0.3 * W) + 0.5 * V + 4 * 0.8 ** np.arange(300)


def start(q=1e3, r=1e4):
    return {"q": jkf.Positive(q), "r": jkf.Positive(r)}


@pytest.mark.parametrize("guess", [(1e3, 1e4), (1e-6, 1.0), (1e9, 1e-3)])
def test_scoring_ends_at_the_same_optimum_with_the_same_errors(guess):
    fit = jkf.fit(diffuse_level, start(*guess), FLOW, optimizer="gauss-newton")
    assert fit.converged
    np.testing.assert_allclose([*fit.estimates, *np.sqrt(np.diag(fit.cov))], [1469.18, 15098.5, 1280.4, 3145.5], 1e-4)


def test_under_jit_and_vmap():
    def fitted(y):
        return jkf.fit(lambda r: local_level(0.0, r, P0=0.0), jkf.Positive(1.0), y, optimizer="gauss-newton").params

    close(jax.jit(jax.vmap(fitted))(np.stack([U, 3 * W])), [np.mean(U**2), 9 * np.mean(W**2)], 1e-6)


def test_the_information_is_harveys_across_blocks_and_gaps_in_constant_memory():
    def kf(x):
        return jkf.KalmanFilter(local_level(x[0], x[1], A=x[2], B=1.0))

    x, y = np.array([0.1, 0.3, 0.7]), np.where(np.arange(300) % 7, Y, NAN)
    tangents = jax.vmap(lambda v: jax.jvp(lambda x: floats(kf(x)), (x,), (v,))[1])(np.eye(3))
    kernel = jax.jit(lambda record: sum_information(kf(x), tangents, record, None))
    found, seen = kernel(jkf.Record(y, U)), ~np.isnan(y)
    dz, dV = (
        slopes(lambda x, name=name: getattr(kf(x).run(y, U), name).ravel()[seen], x)
        for name in ("innovation", "innovation_cov")
    )
    variances = kf(x).run(y, U).innovation_cov[seen, 0]
    close(found.information, dz.T @ (dz / variances) + dV.T @ (dV / variances**2) / 2, 1e-6)
    close(found.grad, slopes(lambda x: -kf(x).run(y, U).log_likelihood, x), 1e-6)
    long = kernel.lower(jkf.Record(np.zeros(10**6), np.zeros(10**6))).compile().memory_analysis()
    assert long.temp_size_in_bytes < 10**6


def test_a_free_direction_neither_stops_it_nor_spoils_what_is_derived():
    def build(p):
        return local_level(0.0, 1.0, A=p["a"], B=p["b"], C=p["c"], initial="diffuse")

    fit = jkf.fit(build, {"a": 0.3, "b": 2.0, "c": 2.0}, Y, U, objective="simulation", optimizer="gauss-newton")
    best = least_squares(
        lambda x: lfilter([0, x[1]], [1, -x[0]], U) + x[2] * x[0] ** np.arange(300) - Y, [0.5, 1, 1], ftol=1e-14
    )
    value, error = fit.derive(lambda p: {"a": p["a"], "b": p["b"], "product": p["b"] * p["c"]})
    assert (bool(fit.converged), fit.unidentified) == (True, ["b", "c"])
    close([value["a"], value["product"], fit.cost], [*best.x[:2], 2 * best.cost], 1e-6)
    close(error["a"], fit.stderr["a"])
    assert np.isnan(error["b"])
    assert 0.02 < error["product"] < 0.1


@pytest.mark.parametrize("optimizer", [None, "gauss-newton"])
def test_a_horizon_minimises_the_errors_of_predictions_so_far_ahead(optimizer):
    def errors(a):
        """With R = 0 the state is the output, so the prediction is a power of a."""
        return np.r_[Y[:3], Y[3:] - a**3 * Y[:-3]]

    def build(a):
        return local_level(1.0, 0.0, A=a)

    fit = jkf.fit(build, 0.5, Y, objective="innovations", horizon=3, optimizer=optimizer)
    best = least_squares(errors, 0.5, ftol=1e-14)
    close([fit.params, fit.cost], [best.x[0], 2 * best.cost], 1e-6)


def test_a_filter_of_ones_own_needs_only_its_likelihood():
    class Term(NamedTuple):
        log_likelihood: jax.Array

    class Noise(jkf.Filter):
        scale: jax.Array

        def init(self):
            return Term(jnp.zeros(()))

        def advance(self, state, sample):
            return state, Term(-jnp.log(2 * self.scale) - jnp.abs(sample.y).sum() / self.scale)

    close(jkf.fit(Noise, jkf.Positive(5.0), U, optimizer="gauss-newton").params, np.abs(U).mean(), 1e-6)


@pytest.mark.slow
def test_annealing_leads_a_predator_and_its_prey_from_twice_their_rates():
    def build(rates):
        def f(x, u, t):
            return x * jnp.array([rates[0] - rates[1] * x[1], rates[2] * x[0] - rates[3]])

        return jkf.ContinuousNonlinearModel(f=f, h=lambda x, u, t: x, Q=0.0, R=0.01, initial=jkf.Gaussian([1, 1], 0.0))

    truth, t = np.array([1.5, 1, 1, 3]), np.arange(120) / 10
    y = jkf.simulate(build(truth), jax.random.key(0), 120, t=t).y
    rough, annealed = (jkf.fit(build, jkf.Positive(2 * truth), y, t=t, anneal=anneal) for anneal in (False, True))
    assert "far from white" in repr(rough)
    assert "anneal=True" in repr(rough)
    assert "white" not in repr(annealed)
    assert (np.abs(annealed.params - truth) < 3 * annealed.stderr).all()


@pytest.mark.parametrize("robust", [{"gate": 3.0}, {"dof": 4.0}, {"gate": 3.0, "square_root": True}])
def test_annealing_keeps_a_filter_robust(robust):
    y = np.random.default_rng(0).normal(size=30) + 50 * (np.arange(30) == 20)
    chosen = jkf.KalmanFilter(local_level(), **robust)
    close(jkf.filter(with_added_noise(lambda _: chosen, 0.0)(None), y).mean, jkf.filter(chosen, y).mean)
    assert abs(jkf.filter(with_added_noise(lambda _: chosen, 1.0)(None), y).mean[20, 0]) < 5
    assert with_added_noise(lambda _: chosen, 1.0)(None).square_root == chosen.square_root


def test_a_search_that_ends_for_small_gains_says_so():
    y = np.random.default_rng(0).normal(0, 3, 50)

    def search(min_improvement):
        options = Options(GAUSS_NEWTON, by_information=True, min_improvement=min_improvement)
        return run_fit(lambda r: local_level(0.0, r, A=0.0), jkf.Positive(0.01), [jkf.Record(y)], Criterion(), options)

    early, full = search(20.0), search(0.0)
    assert early.converged
    assert full.converged
    assert early.cost > full.cost + 0.001
    assert "gains had become small" in early.message
    assert "no step promises" in full.message


@given(st.integers(0, 2**32 - 1), st.integers(0, 2), st.integers(1, 3))
def test_an_arrowhead_acts_like_its_dense_matrix(seed, shared, own):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(4, shared + own, 6))
    arrow, v = Arrowhead.of(roots @ roots.swapaxes(1, 2), shared), rng.normal(size=shared + 4 * own)
    M, apart = arrow.dense(), rng.random(len(v)) < 0.2
    close([*arrow.solve(v), arrow.quadratic_form(v)], [*np.linalg.solve(M, v), v @ M @ v])
    axes, curvatures = arrow.diagonalise(apart, 1e-13)
    close((axes.T @ M @ axes)[~apart][:, ~apart], np.diag(curvatures[~apart]))
    close(axes[:, apart] != 0, np.eye(len(v), dtype=bool)[:, apart])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": "newton"}, "must be one of 'gauss-newton'"),
        ({"optimizer": "gauss-newton", "objective": lambda *_: 0.0}, "cannot see into a custom objective"),
        ({"horizon": 5}, "only objective='innovations'"),
        ({"objective": "simulation", "prior": lambda p: 0.0}, "prior must be"),
    ],
)
def test_options_that_do_not_go_together(options, message):
    with pytest.raises(ValueError, match=message):
        jkf.fit(diffuse_level, start(), FLOW, **options)
