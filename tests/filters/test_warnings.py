"""Nothing is dropped or misread in silence, and a warning points at the user's own line."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jkf
from tests.support import NAN, close, local_level, moments, oscillator, swinging, trees_close, uneven_record

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("verb", [jkf.filter, jkf.smooth, jkf.log_likelihood])
@pytest.mark.parametrize("bad", [slice(1), slice(300, None)], ids=["first sample", "true step"])
def test_a_gate_that_locks_says_so(verb, bad):
    y = np.random.default_rng(0).normal(size=500)
    y[bad] = 50
    with pytest.warns(UserWarning, match=f"gate has locked: it left out {499 if bad.stop else 200} samples") as caught:
        verb(jkf.KalmanFilter(local_level(0.01, initial="diffuse"), gate=4), y)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("size", [1, 4])
def test_so_does_one_that_locks_while_streaming(size, tmp_path):
    kf, y = jkf.KalmanFilter(local_level(0.01), gate=4), np.zeros(60)
    y[4:13] = y[30:] = 50  # Nine in a row are not yet a lock, and a gap does not end one.
    y[33] = NAN

    def stream(state, part):
        for rows in part.reshape(-1, size):
            state = kf.step(state, rows[0])[0] if size == 1 else kf.run(rows, state=state).state
        return state

    with warnings.catch_warnings(action="error"):
        jkf.save_state(stream(kf.init(), y[:40]), tmp_path / "state.json")
    with pytest.warns(UserWarning, match="gate has locked.*around step 40") as caught:
        stream(jkf.load_state(tmp_path / "state.json"), y[40:])
    assert len(caught) == 1


def test_dates_that_are_too_close_for_their_size():
    model, y = oscillator(B=None), np.zeros(5)
    dates = pd.date_range("2024-01-01", periods=5, freq="10us")
    with pytest.warns(UserWarning, match="t is too large to hold its intervals"):
        jkf.filter(model, y, t=dates)
    kf = jkf.KalmanFilter(model)
    with pytest.warns(UserWarning, match="t is too large to hold its intervals"):
        kf.step(kf.step(kf.init(), 0.0, t=dates[0])[0], 0.0, t=dates[1])
    with warnings.catch_warnings(action="error"):
        close(jkf.filter(model, y, t=dates - dates[0]).cov, jkf.filter(model, y, t=1e-5 * np.arange(5)).cov)
        jkf.filter(model, y, t=pd.date_range("2024-01-01", periods=5, freq="ms"))


def test_gated_samples_are_shown_and_left_out_of_the_diagnosis():
    y = np.random.default_rng(0).normal(size=(200, 2))
    y[[50, 120], [0, 1]] = 40
    model = local_level(0.01, C=[[1], [1]])
    result = jkf.KalmanFilter(model, gate=5).run(y)
    assert np.argwhere(result.gated).tolist() == [[50, 0], [120, 1]]
    assert result.to_frame()["y1_gated"].sum() == 1
    assert not jkf.filter(model, y).gated.any()
    close(
        jkf.diagnose(jkf.KalmanFilter(model, gate=5), y).innovations,
        jkf.diagnose(model, np.where(y == 40, NAN, y)).innovations,
    )


def test_columns_are_matched_by_name(tmp_path):
    rng = np.random.default_rng(0)
    u = pd.DataFrame(rng.normal(size=(30, 2)), columns=["wind", "sun"])
    y, swapped = u @ [1, 5] + rng.normal(size=30), u[["sun", "wind"]]
    fit = jkf.fit(lambda D: local_level(D=D), np.ones(2), [jkf.Record(y, u), jkf.Record(y, swapped)])
    close(fit.params, jkf.fit(lambda D: local_level(D=D), np.ones(2), y, u).params, 1e-6)
    jkf.save_fit(fit, tmp_path / "fit.json")
    loaded = jkf.load_fit(tmp_path / "fit.json", lambda D: local_level(D=D))
    for model in fit.model, loaded.model, pickle.loads(pickle.dumps(fit.model)), fit.model.replace(Q=2.0):
        close(jkf.log_likelihood(model, y, swapped), jkf.log_likelihood(model, y, u.to_numpy()))
    close(jkf.fit(lambda D: local_level(D=D), loaded, y, swapped).params, fit.params, 1e-6)

    kf = jkf.KalmanFilter(local_level(D=[1, 5]))
    result = kf.run(y, u)
    jkf.save_state(result.state, tmp_path / "state.json")
    for state in (result, result.state, jkf.load_state(tmp_path / "state.json")):
        trees_close(jkf.forecast(kf, state, 30, swapped), jkf.forecast(kf, result, 30, u.to_numpy()))
    close(kf.run(y, swapped, state=result.state).mean, kf.run(y, u, state=result.state).mean)
    state, _ = kf.step(result.state, 0.0, u.to_numpy()[0])
    trees_close(kf.step(state, 1.0, swapped.iloc[0]), kf.step(state, 1.0, u.iloc[0]))
    with pytest.raises(ValueError, match=r"u has the columns \['sun', 'rain'\], but had \['wind', 'sun'\]"):
        jkf.forecast(kf, result, 30, u.set_axis(["sun", "rain"], axis=1))


def walk(f, **changes):
    return jkf.NonlinearModel(
        **{"f": f, "h": lambda x, u, t: x, "Q": 1e-4, "R": 1.0, "initial": jkf.Gaussian(3, 0.01)} | changes
    )


def test_times_that_were_given_must_go_on():
    kf = jkf.ExtendedKalmanFilter(walk(lambda x, u, t: x + t))
    result = kf.run([1.0, 2.0], t=[100.0, 101.0])
    for go_on in (
        lambda: jkf.forecast(kf, result, 2),
        lambda: kf.step(result.state, 1.0),
        lambda: kf.run([1.0], state=result.state),
    ):
        with pytest.raises(ValueError, match="t is missing, but the samples before had times"):
            go_on()


def test_a_discrete_linear_model_warns_of_uneven_times():
    y = np.ones(5)
    for verb in (lambda **t: jkf.log_likelihood(local_level(), y, **t), lambda **t: jkf.RELS(1, 0, 0).run(y, **t)):
        with pytest.warns(UserWarning, match=r"t is uneven: t\[3\] − t\[2\] is 4"):
            verb(t=[0, 1, 2, 6, 7])
        verb(t=pd.date_range("2024-01-01", periods=5, freq="MS"))
    t = np.array([0, 1, 2, 6, 7.0])
    jkf.filter(jkf.discretize(oscillator(), np.diff(t, append=8)), y, y, t)


def test_a_time_that_goes_back_under_jit_is_the_first_bad_step():
    y, t = np.ones(5), np.array([0, 1, 2, 1.5, 3])
    for model in (oscillator(), local_level(B=1.0)):
        assert jax.jit(jkf.filter)(model, y, y, t).first_bad_step == 3
        assert np.isnan(jax.jit(jkf.log_likelihood)(model, y, y, t))
    kf = jkf.KalmanFilter(oscillator())
    assert (
        jax.jit(lambda state: kf.run(y, y, np.arange(5.0), state))(kf.run(y, y, np.arange(5.0)).state).first_bad_step
        == 0
    )


@pytest.mark.parametrize("rows", [list, tuple, lambda rows: [list(row) for row in rows]])
def test_masks_inside_a_list(rows):
    y = rows(np.ma.masked_equal([[1, 1], [-999, 2], [3, 3]], -999))
    close(jkf.filter(local_level(C=[[1], [1]]), y).mean[:, 0], [0.666667, 1.428571, 2.620690], 1e-6)
    with pytest.raises(ValueError, match=r"t\[1\] is NaN"):
        jkf.Record(y, t=np.ma.masked_equal([0, 1, 2], 1))


def wrapped(x):
    return (x + np.pi) % (2 * np.pi) - np.pi


def test_a_state_that_f_wraps():
    def f(x, u, t):
        return wrapped(x + 0.1)

    ukf = jkf.UnscentedKalmanFilter(walk(f, state_residual=jkf.AngleResidual()))
    close(moments(ukf.predict(ukf.init()))[0], 3.1)
    close(ukf.predict(ukf.init()).cov, 0.0101)
    plain = jkf.UnscentedKalmanFilter(walk(f))
    for use in (
        lambda: plain.run([NAN, NAN]),
        lambda: plain.predict(plain.init()),
        lambda: plain.step(plain.init(), 3.0),
    ):
        with pytest.warns(UserWarning, match="At step 0 .* jump in f.*state_residual"):
            use()
    jkf.UnscentedKalmanFilter(walk(lambda x, u, t: jnp.sin(40 * x))).run([0.0, 0.5])  # curved, but whole


@pytest.mark.parametrize(
    "form", [jkf.UnscentedKalmanFilter, lambda model: jkf.ExtendedKalmanFilter(model, one_phase=True)]
)
def test_a_wrapped_state_is_smoothed_like_an_unwrapped_one(form):
    y = 3 + 0.1 * np.arange(8) + 0.01 * np.random.default_rng(0).normal(size=8)
    y[:3] = NAN
    parts = {"R": 1e-9, "Q": 1e-9, "residual": jkf.AngleResidual()}
    turning = walk(lambda x, u, t: wrapped(x + 0.1), state_residual=jkf.AngleResidual(), **parts)
    smoothed, straight = jkf.smooth(form(turning), y), jkf.smooth(walk(lambda x, u, t: x + 0.1, **parts), y)
    close(wrapped(smoothed.mean - straight.mean), 0, 1e-7)


def test_a_smoother_that_loses_its_digits_says_so():
    def line(P0):
        return jkf.LinearModel(A=[[1, 1], [0, 1]], C=[1, 0], Q=[0, 0.01], R=1.0, initial=jkf.Gaussian([0, 0], P0))

    y = np.random.default_rng(0).normal(size=30)
    jkf.smooth(line(1e10), y)
    with pytest.warns(UserWarning, match="smoother has lost its digits"):
        jkf.smooth(line(3e15), y)
    with jax.enable_x64(False), pytest.warns(UserWarning, match="smoother has lost its digits"):
        jkf.smooth(line(1e7), y)


@pytest.mark.parametrize(
    ("y", "message"),
    [(np.sin, "y must be .* but is a ufunc"), ({"a": 1}, "is a dict")],
)
def test_other_things_where_an_array_belongs(y, message):
    with pytest.raises(TypeError, match=message):
        jkf.filter(local_level(), y)


def test_the_step_size_warning_comes_only_where_the_steps_matter():
    y, u, t = uneven_record(30)
    with pytest.warns(jkf.StepSizeWarning) as caught:
        jkf.ExtendedKalmanFilter(swinging(solver=jkf.RungeKutta(1))).run(y, u, 3 * t)
    assert caught[0].filename == __file__
    # Here one step misses the tiny noise that reaches the third integral by far, to no effect.
    chain = {"h": lambda x, u, t: x[0], "Q": [0, 0, 1e-9], "R": 1.0, "initial": jkf.Gaussian(np.zeros(3), 1.0)}
    coarse, fine = (
        jkf.ContinuousNonlinearModel(f=lambda x, u, t: jnp.append(x[1:], 0), solver=jkf.RungeKutta(steps), **chain)
        for steps in (1, 16)
    )
    trees_close(moments(jkf.filter(coarse, y, t=t)), moments(jkf.filter(fine, y, t=t)))


def test_a_discrete_model_that_looks_ahead_is_refused():
    class Ahead(jkf.Model):
        def prior(self):
            return jkf.Gaussian(0.0, 1.0)

        def move(self, x, sample, following):
            return jkf.Affine(x + following.t, np.eye(1), np.ones(1))

        def measure(self, x, sample):
            return jkf.Affine(x, np.eye(1), np.ones(1))

    with pytest.raises(ValueError, match=r"move reads following\.t"):
        jkf.filter(Ahead(), [1.0, 2.0])
