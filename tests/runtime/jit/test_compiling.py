"""A verb gives what a new process would, and compiles only what is new."""

import copy
import functools
import gc
import pickle
import threading
import types
import warnings
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.signal import lfilter

import jkf
from jkf.runtime.warn import warn, withhold_warnings
from tests.support import close, compilations, diffuse_level, local_level, swinging, trees_close, uneven_record

FLOW = jkf.load_nile().to_numpy()
Y = np.array([1.0, 2.0, 0.5])
GLOBAL = 0.5


def plus_global(offset):
    return GLOBAL + offset


@pytest.fixture(params=["entry", "element", "attribute", "global"])
def setting(request, monkeypatch):
    """A number that a function may read, and a way to change it that rebinds no name of that function's."""
    table, array, holder = {"a": 0.5}, np.array([0.5, 0]), types.SimpleNamespace(a=0.5)
    return {
        "entry": (lambda: table["a"], lambda value: table.update(a=value)),
        "element": (lambda: jnp.asarray(array).sum(), lambda value: array.put(0, value)),
        "attribute": (lambda: holder.a, lambda value: setattr(holder, "a", value)),
        "global": (functools.partial(plus_global, 0), lambda value: monkeypatch.setitem(globals(), "GLOBAL", value)),
    }[request.param]


def scaling(read):
    return jkf.NonlinearModel(
        f=lambda x, u, t: read() * x, h=lambda x, u, t: x, Q=1.0, R=1.0, initial=jkf.Gaussian(0.0, 1.0)
    )


def verbs(model, kf):
    result = jkf.filter(model, Y)
    state, _ = kf.step(kf.init(), 1.0)
    drawn = jkf.simulate(model, jax.random.key(0), 3)
    return result.mean, jkf.log_likelihood(model, Y), jkf.smooth(model, Y), jkf.forecast(model, result, 2), drawn, state


def test_every_function_sees_a_change_in_what_f_reads(setting):
    read, write = setting
    model = scaling(read)
    kf = jkf.ExtendedKalmanFilter(model)
    for a in (0.5, 0.9):
        write(a)
        trees_close(verbs(model, kf), verbs(local_level(A=a), jkf.KalmanFilter(local_level(A=a))))


def test_a_fit_and_a_study_see_a_change_too(setting):
    read, write = setting

    def build(q):
        return diffuse_level({"q": q, "r": read()})

    def trial(key):
        return read() + 0 * jax.random.normal(key)

    fits = []
    for r, q in ((15_000, 1494), (3000, 17_729)):
        write(float(r))
        fits.append(jkf.fit(build, jkf.Positive(1e3), FLOW))
        np.testing.assert_allclose(fits[-1].params, q, atol=0.5)
        close(jkf.monte_carlo(trial, jax.random.key(0), 3), r)
    close(fits[0].model.R, 15_000)


def test_so_do_estimators_rules_for_derivatives_and_a_users_own_class():
    table = {"a": 0.5}

    class Shrinking(jkf.KalmanFilter):
        def condition(self, prior, measurement, innovation, observed):
            return super().condition(prior, measurement, table["a"] * innovation, observed)

    @jax.custom_jvp
    def same(x):
        return x

    same.defjvp(lambda x, dx: (x[0], table["a"] * dx[0]))
    ruled = jkf.NonlinearModel(
        f=lambda x, u, t: same(x), h=lambda x, u, t: x, Q=1.0, R=1.0, initial=jkf.Gaussian(0.0, 1.0)
    )
    joint = jkf.JointEKF(lambda theta: local_level(A=theta[0], r=table["a"]), jkf.Gaussian(0.5, 1.0))
    rls, own = jkf.RLS(jkf.Gaussian(0.0, 1.0), lambda k: table["a"]), Shrinking(local_level())
    for a in (0.5, 0.9):
        table["a"] = a
        close(jkf.filter(ruled, Y).predicted_cov[1], a**2 / 2 + 1)
        close(joint.run(Y).innovation_cov[0], 1 + a)
        close(rls.run(Y, np.ones(3)).innovation_cov[0], 1 + 1 / a)
        close([own.run(Y).mean[0], own.step(own.init(), 1.0)[1].mean], a / 2)


@pytest.mark.ci
def test_a_cell_that_is_run_again_compiles_nothing():
    _, u, t = uneven_record(60)
    y = np.asarray(jkf.simulate(swinging(2.0, Q=1e-3), jax.random.key(0), 60, u, t).y)

    def cell(damping, steps):
        def build(p):
            def f(x, u, t):
                return jnp.array([x[1], u[0] - p * jnp.sin(jax.nn.relu(x[0] + 100) - 100) - damping * x[1]])

            return swinging(f=f)

        fit = jkf.fit(
            build, jkf.Positive(1.0), y[:steps], u[:steps], t[:steps], optimizer=optax.adam(0.05), progress=True
        )
        return fit.converged, jkf.smooth(fit.model, y[:steps], u[:steps], t[:steps]).mean

    cell(0.5, 60)
    with compilations() as names:
        assert cell(0.7, 50)[0]
    assert names == []


def test_an_edit_of_build_compiles_only_build():
    jkf.fit(diffuse_level, {"q": jkf.Positive(1e3), "r": jkf.Positive(1e4)}, FLOW)
    with compilations() as names:
        jkf.fit(lambda p: diffuse_level(p), {"q": jkf.Positive(5.0), "r": jkf.Positive(7.0)}, FLOW[10:], stderr=False)
    assert names == []
    with compilations() as names:
        jkf.fit(
            lambda p: diffuse_level({"q": p["r"], "r": p["q"]}), {"q": jkf.Positive(1e3), "r": jkf.Positive(1e4)}, FLOW
        )
    assert sorted(names) == ["_pull_back", "call"]


@pytest.mark.slow
def test_a_second_thread_compiles_nothing_that_the_fit_does_not_use_and_repeats_no_warning():
    y, u, t = uneven_record(30)
    jax.clear_caches()
    with compilations() as names, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = jkf.fit(lambda k: swinging(k, solver=jkf.RungeKutta(1)), jkf.Positive(20.0), y, u, t, max_steps=1)
    assert [str(warning.message)[:15] for warning in caught] == ["The fit has not", "The Runge-Kutta"]
    for kernel in ("replay_gradient", "_pull_back", "_precondition", "_entries", "scan_record", "_halved"):
        assert names.count(kernel) == 1
    assert "jkf compiles" not in [thread.name for thread in threading.enumerate()]
    close(fit.params, 20)


@pytest.mark.ci
def test_the_likelihood_that_is_compiled_beside_a_step_tests_fit_is_the_one_that_it_uses():
    u = np.r_[np.zeros(20), np.ones(80)]
    y = lfilter([0, 0, 0.2], [1, -0.9], u) + 0.02 * np.random.default_rng(0).normal(size=100)
    jax.clear_caches()
    with compilations() as names:
        fit = jkf.identify(jkf.Process(), y, u)
    assert names.count("_sum_and_check_rounding") == 1
    close(fit.log_likelihood, jkf.filter(fit.model, y, u).log_likelihood)


def test_records_of_many_lengths_share_compiled_code():
    y, model = np.random.default_rng(0).normal(size=900), local_level(B=1.0)
    with compilations() as names:
        means = [np.asarray(jkf.filter(model, y[:steps], y[:steps]).mean) for steps in range(300, 901, 20)]
    assert names == ["scan_record", "scan_record"]
    close(means[0], means[-1][:300], 1e-14)


def decay(x, u, t):
    return 0.9 * x


def driven(theta):
    return local_level(A=theta[0])


class Gain(eqx.Module):
    value: jax.Array

    def __call__(self, x, u, t):
        return self.value * x


@pytest.mark.parametrize("twin", [lambda thing: pickle.loads(pickle.dumps(thing)), copy.deepcopy, copy.copy])
def test_fits_models_and_estimators_can_be_copied_and_the_copies_are_freed(twin):
    fit = jkf.fit(diffuse_level, {"q": jkf.Positive(1e3), "r": jkf.Positive(1e4)}, FLOW)
    assert repr(twin(fit)) == repr(fit)
    trees_close(twin(fit).model, fit.model, 0)
    model = jkf.NonlinearModel(f=decay, h=Gain(jnp.ones(())), Q=1.0, R=1.0, initial=jkf.Gaussian(0.0, 1.0))
    for thing in (model, jkf.JointEKF(driven, jkf.Gaussian(0.5, 1.0)), jkf.MEKF(driven, jkf.Gaussian(0.5, 1.0))):
        close(jkf.log_likelihood(twin(thing), Y), jkf.log_likelihood(thing, Y), 0)
    gone = weakref.ref(twin(model))
    gc.collect()
    assert gone() is None


@pytest.mark.slow
def test_no_trace_leaks_and_no_record_outlives_its_fit():
    y, u, t = uneven_record(20)
    with jax.checking_leaks():
        jkf.smooth(swinging(), y, u, t)
        jax.grad(lambda a: jkf.log_likelihood(scaling(lambda: a), Y))(0.5)
        jkf.fit(local_level, jkf.Positive(1.0), [jkf.Record(y), jkf.Record(y[:15])])
    gc.collect()
    assert [array for array in jax.live_arrays() if array.shape == (2, 128, 1)] == []


@pytest.mark.slow
def test_a_fit_keeps_to_the_settings_of_its_thread():
    def fitted():
        return jkf.fit(lambda q: local_level(q, 0.0), jkf.Positive(1.0), Y).params

    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            close(fitted(), np.mean(np.diff(Y) ** 2), 1e-6)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert caught == []
    with jax.disable_jit():
        close(fitted(), np.mean(np.diff(Y) ** 2), 1e-6)


def test_a_fit_checks_each_of_its_records_and_warns_once():
    y, u, t = uneven_record(30)
    records = [jkf.Record(y, u, t * scale) for scale in (0.01, 1, 1)]
    with pytest.warns(jkf.StepSizeWarning, match="in record 1") as caught:
        jkf.fit(lambda r: swinging(R=r, solver=jkf.RungeKutta(1)), jkf.Positive(1.0), records)
    assert len(caught) == 1


def test_warnings_that_one_thread_withholds_do_not_silence_another():
    with withhold_warnings() as held, warnings.catch_warnings(record=True, action="always") as given:
        warn("here", jkf.StepSizeWarning)
        (other := threading.Thread(target=warn, args=["there"])).start()
        other.join()
    assert [(type(warning), str(warning)) for warning in held] == [(jkf.StepSizeWarning, "here")]
    assert [str(warning.message) for warning in given] == ["there"]
