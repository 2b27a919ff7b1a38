import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import jkf
from tests.exporting import check_against_jax, needs
from tests.support import (
    NAN,
    check_streaming,
    check_transformations,
    close,
    local_level,
    oscillator,
    trees_close,
    uneven_record,
)

TRANSITION = np.array([[0.9, 0.1], [0.2, 0.8]])
A = np.array([[1.0, 1.0], [0.0, 1.0]])
NOISES = np.array([[1 / 3, 0.5], [0.5, 1]]) * np.array([0.01, 2.0])[:, None, None]


def target(Q, **changes):
    return jkf.LinearModel(**{"A": A, "C": [1, 0], "Q": Q, "R": 1.0, "initial": jkf.Gaussian([0, 0], 4.0)} | changes)


def manoeuvring(**changes):
    return jkf.IMM([target(Q, **changes) for Q in NOISES], TRANSITION)


def track(steps=45, seed=0):
    return np.array(jkf.simulate(manoeuvring(), jax.random.key(seed), steps).y)


def test_it_equals_filterpy():
    from filterpy.kalman import IMMEstimator, KalmanFilter

    members = [KalmanFilter(2, 1) for _ in NOISES]
    for member, Q in zip(members, NOISES, strict=True):
        member.F, member.H, member.Q, member.P = A, np.eye(1, 2), Q, 4 * np.eye(2)
    theirs = IMMEstimator(members, np.array([2 / 3, 1 / 3]), TRANSITION)
    y = track()
    ours = jkf.filter(manoeuvring(), y)
    for k, reading in enumerate(y):
        theirs.update(reading)
        trees_close((ours.mean[k], ours.cov[k], ours.mode_probability[k]), (theirs.x[:, 0], theirs.P, theirs.mu), 1e-9)
        theirs.predict()


def spinning(rate=0.0, start=3.0):
    return jkf.NonlinearModel(
        f=lambda x, u, t: x + rate,
        h=lambda x, u, t: x,
        Q=0.02,
        R=0.05,
        residual=jkf.AngleResidual(),
        manifold=jkf.Circle(),
        initial=jkf.Gaussian(start, 0.1),
    )


def rotating():
    return jkf.NonlinearModel(
        f=lambda x, u, t: jkf.SO3().plus(x, jnp.array([0.1, 0.2, 0.0])),
        h=lambda x, u, t: jkf.SO3.rotate(x, jnp.array([0.0, 0.0, 1.0]))[0],
        Q=0.01,
        R=0.5,
        manifold=jkf.SO3(),
        initial=jkf.Gaussian([1, 0, 0, 0], 0.1),
    )


@pytest.mark.parametrize(
    ("build", "timed"),
    [
        (lambda: target(NOISES[1], d=np.arange(12.0)[:, None]), False),
        pytest.param(lambda: target(NOISES[1], initial="diffuse"), False, marks=pytest.mark.slow),
        pytest.param(lambda: jkf.KalmanFilter(oscillator(), True), True, marks=pytest.mark.slow),
        pytest.param(rotating, False, marks=pytest.mark.slow),
    ],
    ids=["varying", "diffuse", "continuous", "rotation"],
)
def test_equal_modes_give_the_single_filter_and_smoother(build, timed):
    single = build()
    data = uneven_record(12)[: 3 if timed else 1]
    both = jkf.IMM([single, single], TRANSITION)
    found, expected = jkf.filter(both, *data), jkf.filter(single, *data)
    for name in ("mean", "cov", "predicted_mean", "innovation", "innovation_cov", "log_likelihood"):
        close(getattr(found, name), getattr(expected, name))
    found, expected = jkf.smooth(both, *data), jkf.smooth(single, *data)
    tolerance = 0.01 if build is rotating else 1e-8  # The two smoothers linearise the manifold at different points.
    trees_close((found.mean, found.cov), (expected.mean, expected.cov), tolerance)
    close(found.mode_probability, np.tile([2 / 3, 1 / 3], (12, 1)))


@pytest.mark.slow
def test_modes_are_mixed_across_the_wrap_of_an_angle():
    y = 0.2 * np.sin(np.arange(20))

    def run(centre):
        return jkf.filter(jkf.IMM([spinning(-0.2, centre), spinning(0.2, centre)], TRANSITION), y + centre)

    at_zero, at_pi = run(0.0), run(np.pi)
    close(np.cos(at_pi.mean - at_zero.mean), -1)
    trees_close((at_pi.cov, at_pi.mode_probability), (at_zero.cov, at_zero.mode_probability))


def regimes(params):
    pairs = zip(params["mean"], params["variance"], strict=True)
    return jkf.IMM([local_level(1.0, r, A=0, C=0, d=mean) for mean, r in pairs], params["transition"])


@pytest.mark.ci
def test_without_a_state_it_equals_statsmodels(tmp_path):
    truth = {"mean": [0.0, 2.0], "variance": [0.5, 2.0], "transition": TRANSITION}
    y = np.array(jkf.simulate(regimes(truth), jax.random.key(0), 250).y)
    theirs = MarkovRegression(y, 2, switching_variance=True).fit([0.9, 0.2, 0, 2, 0.5, 2], em_iter=0, gtol=1e-9)
    guess = {"mean": [-0.5, 1.0], "variance": jkf.Positive([1, 1]), "transition": jkf.Probabilities(TRANSITION)}
    fit = jkf.fit(regimes, guess, y)
    for ours, expected, tolerance in ((fit.params, theirs.params, 1e-4), (fit.stderr, theirs.bse, 1e-3)):
        close(np.concatenate([ours["transition"][:, 0], ours["mean"], ours["variance"]]), expected, tolerance)
    close(fit.log_likelihood, theirs.llf)
    close(jkf.smooth(fit, y).mode_probability, theirs.smoothed_marginal_probabilities, 1e-4)

    jkf.save_fit(fit, tmp_path / "fit.json")
    close(jkf.fit(regimes, jkf.load_fit(tmp_path / "fit.json"), y).estimates, fit.estimates, 1e-5)


@pytest.mark.slow
def test_the_smoother_is_nearer_to_an_enumeration_than_the_filter():
    steps = 8
    sequences = np.array(list(itertools.product([0, 1], repeat=steps)))
    log_priors = np.log(
        np.array([2 / 3, 1 / 3])[sequences[:, 0]] * TRANSITION[sequences[:, :-1], sequences[:, 1:]].prod(1)
    )

    @jax.jit
    def given_each(y):
        def one(Q):
            return jkf.log_likelihood(target(Q), y), jkf.smooth(target(Q), y).mean

        return jax.vmap(one)(NOISES[np.roll(sequences, -1, 1)])

    errors = []
    for seed in range(10):
        y = track(steps, seed)
        log_likelihoods, means = given_each(y)
        weights = jax.nn.softmax(log_priors + log_likelihoods)
        exact = np.column_stack([weights @ sequences, np.tensordot(weights, means, 1)])
        results = jkf.smooth(manoeuvring(), y), jkf.filter(manoeuvring(), y)
        errors.append([np.abs(np.column_stack([r.mode_probability[:, 1], r.mean]) - exact).mean(0) for r in results])
    smoothed, filtered = np.mean(errors, 0)
    assert (smoothed < 0.7 * filtered).all()


@pytest.mark.slow
def test_the_smoothed_variance_does_not_grow_through_a_quiet_mode():
    modes = [target(q, A=[[1, 1], [0, 0.95]], G=[0.5, 1]) for q in (1e-6, 4.0)]
    imm = jkf.IMM(modes, [[0.98, 0.02], [0.05, 0.95]])
    y = jkf.simulate(imm, jax.random.key(0), 400).y
    variances = jkf.smooth(imm, y).cov[:, 1, 1]
    assert 0 < variances.min() < variances.max() < jkf.filter(imm, y).cov[:, 1, 1].max()


def test_it_runs_step_by_step_and_its_state_is_saved(tmp_path):
    y = track()
    y[10:14] = NAN
    imm = manoeuvring()
    check_streaming(imm, y)
    state = imm.run(y[:20]).state
    jkf.save_state(state, tmp_path / "state.json")
    close(imm.run(y[20:], state=jkf.load_state(tmp_path / "state.json")).mean, imm.run(y).mean[20:], 1e-12)


@pytest.mark.ci
def test_it_works_under_every_transformation_with_a_mode_that_is_never_left():
    y = uneven_record(10)[0]

    def likelihood(p):
        transition = jnp.array([[1 - p[0], p[0]], [0, 1]])
        return jkf.log_likelihood(jkf.IMM([local_level(p[1]), local_level(1.0, p[2])], transition, [1, 0]), y)

    check_transformations(likelihood, [0.1, 0.3, 4.0])


def test_a_reading_that_underflows_every_likelihood_is_weighed():
    y = np.zeros(45)
    y[-1] = 1e3
    close(jkf.filter(manoeuvring(), y).mode_probability[-1], [0, 1])


@given(st.integers(0, 1000), st.integers(1, 5))
def test_the_default_initial_is_stationary(seed, modes):
    transition = np.random.default_rng(seed).dirichlet(np.ones(modes), modes)
    initial = np.asarray(jkf.IMM([local_level()] * modes, transition).initial)
    close(initial @ transition, initial, 1e-12)
    close(initial.sum(), 1)


def test_the_default_initial_is_even_if_a_mode_is_never_left():
    close(jkf.IMM([local_level()] * 2, [[0.9, 0.1], [0, 1]]).initial, [0.5, 0.5])


@pytest.mark.slow
def test_the_forecast_is_the_mixture_that_simulations_follow():
    imm = jkf.IMM([local_level(0.1, c=1.0), local_level(0.1, 4.0, c=-2.0)], TRANSITION)
    result = jkf.filter(imm, [0.0, 1.0, 2.0])
    ahead = jkf.forecast(imm, result, 3)
    runs = jax.vmap(lambda key: jkf.simulate(imm, key, 3, state=result))(jax.random.split(jax.random.key(0), 20_000))
    close(ahead.mode_probability[:, 1], runs.mode.mean(0), 0.015)
    close(ahead.output_mean, runs.y.mean(0), 0.05)
    close(ahead.output_cov[:, 0], runs.y.var(0), 0.05)
    close([limit[0] for limit in ahead.interval(0.8)], np.quantile(runs.y[:, 0], [0.1, 0.9], 0), 0.07)
    assert "mode1_probability" in ahead.to_frame()


def test_the_plots_show_the_modes():
    result = jkf.filter(manoeuvring(), track())
    for ax in (jkf.plot_modes(result, np.zeros(45)), jkf.plot_estimates(result), jkf.plot_track(result)):
        assert "mode 1" in ax.get_legend_handles_labels()[1]


@pytest.mark.ci
@needs("cc")
def test_it_is_exported_with_counts_too():
    y = track()
    y[5] = NAN
    check_against_jax(manoeuvring(), y)
    counts = [local_level(q, None, observation=jkf.Poisson()) for q in (0.01, 1.0)]
    check_against_jax(jkf.IMM(counts, TRANSITION), np.round(np.abs(y)))


def test_probabilities_keep_their_sums_and_their_zeros():
    constraint = jkf.Probabilities([[0.7, 0.3, 0], [0.1, 0.1, 0.8]])
    close(constraint.at(constraint.origin()), constraint.value)
    moved = constraint.at(jnp.array([800.0, -3.0, 2.0]))
    close(moved.sum(1), 1)
    assert moved[0, 2] == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jkf.IMM([local_level()] * 2, [[0.9, 0.2], [0.2, 0.8]]), "row 0 of transition sums to 1.1"),
        (lambda: jkf.IMM([local_level()] * 2, TRANSITION.T), "pass its transpose"),
        (lambda: jkf.IMM([local_level()] * 2, [[1.1, -0.1], [0, 1]]), "cannot be negative"),
        (lambda: jkf.IMM([local_level()] * 3, TRANSITION), r"must have shape \(3, 3\)"),
        (lambda: jkf.IMM([local_level()] * 2, TRANSITION, [0.5, 0.6]), "initial sums to 1.1"),
        (lambda: jkf.IMM([local_level(), target(1.0)], TRANSITION), "number of states: 1 and 2"),
        (lambda: jkf.IMM([oscillator(), target(1.0)], TRANSITION), "kind of time"),
        (lambda: jkf.IMM([local_level(), 3], TRANSITION), r"filters\[1\] must be a model"),
        (lambda: jkf.IMM([target(1.0), target(1.0, C=np.eye(2))], TRANSITION).run([1.0]), "number of outputs"),
        (lambda: jkf.IMM([target(1.0), target(1.0, initial="diffuse")], TRANSITION).run([1.0]), "diffuse states"),
        (lambda: jkf.forecast(target(1.0), manoeuvring().init(), 2), "pass the filter that gave this state"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
