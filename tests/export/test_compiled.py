"""`compile_c`, as a Python user meets it."""

import jax
import numpy as np
import pandas as pd
import pytest

import jkf
from jkf.export import build
from tests.exporting import needs, replay
from tests.support import close, local_level, oscillator, swinging, trees_close, uneven_record

pytestmark = needs("cc")
Y, U, T = uneven_record(30)


def test_the_state_goes_to_jax_and_back():
    kalman = jkf.KalmanFilter(oscillator())
    fast = jkf.compile_c(kalman, Y, U, T)
    replay(fast, Y[:10], U[:10], T[:10])
    middle = kalman.run(Y[10:20], U[10:20], T[10:20], fast.state)
    fast.state = middle.state
    with pytest.raises(ValueError, match="before the last step's"):
        fast.step(Y[15], U[15], T[15])
    estimates = [fast.step(*sample) for sample in zip(Y[20:], U[20:], T[20:], strict=True)]
    close([estimate.mean for estimate in estimates], kalman.run(Y, U, T).mean[20:], 1e-10)


def test_a_state_that_the_code_cannot_hold_is_refused():
    def pair(cov):
        return jkf.LinearModel(A=np.eye(2), C=np.eye(2), Q=1.0, R=1.0, initial=jkf.Gaussian([0, 0], cov))

    fast = jkf.compile_c(pair(1.0), np.zeros((1, 2)))
    with pytest.raises(ValueError, match="constant in its C code"):
        fast.state = jkf.KalmanFilter(pair([[1, 0.5], [0.5, 1]])).init()


def test_bad_samples_are_refused_and_change_nothing():
    fast = jkf.compile_c(oscillator(), Y, U, T)
    fast.step(1.0, 1.0, 1.0)
    before = fast.state
    for sample, message in [
        ((np.inf, 0.0, 2.0), "infinite"),
        (([1.0, 2.0], 0.0, 2.0), "y has"),
        ((1.0, None, 2.0), "u is missing"),
        ((1.0, 0.0, None), "t is missing"),
        ((1.0, np.nan, 2.0), "not finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            fast.step(*sample)
    trees_close(fast.state, before, 0)


def test_named_columns_may_come_in_any_order():
    y = pd.DataFrame({"a": [1.0], "b": [5.0]})
    model = jkf.LinearModel(A=np.eye(2), C=np.eye(2), Q=1.0, R=1.0, initial=jkf.Gaussian([0, 0], 1.0))
    close(jkf.compile_c(model, y).step(y[["b", "a"]].iloc[0]).mean, [0.5, 2.5])


def test_time_varying_matrices_run_out():
    fast = jkf.compile_c(local_level(A=np.ones((2, 1, 1))), Y[:2])
    replay(fast, Y[:2])
    with pytest.raises(ValueError, match="used up"):
        fast.step(0.0)


def test_a_build_is_kept_and_a_damaged_one_is_made_again(monkeypatch, tmp_path):
    jkf.compile_c(local_level(), Y)
    with monkeypatch.context() as patch:
        patch.setenv("PATH", "")
        close(jkf.compile_c(local_level(), Y).step(2.0).mean, 1)
        with pytest.raises(RuntimeError, match="apt install gcc"):
            jkf.compile_c(local_level(2.0), Y)
    (kept,) = tmp_path.glob("cache/jkf/step-*.so")
    kept.unlink()
    kept.write_bytes(b"damaged")
    close(jkf.compile_c(local_level(), Y).step(2.0).mean, 1)


def test_only_the_latest_builds_are_kept(monkeypatch, tmp_path):
    monkeypatch.setattr(build, "_KEPT", 2)
    for q in (1.0, 2.0, 3.0):
        jkf.compile_c(local_level(q), Y)
    assert len(list(tmp_path.glob("cache/jkf/step-*.so"))) == 2


def test_it_works_without_a_cache(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    close(jkf.compile_c(local_level(), Y).step(2.0).mean, 1)


def test_a_stream_with_late_readings_is_the_same_on_c_as_on_jax():
    streams = [jkf.Stream(one, lag=2.0) for one in (swinging(), jkf.compile_c(swinging(), Y, U, T))]
    for stream in streams:
        for k in range(1, 30):
            stream.push("u", T[k], U[k])
            if np.isfinite(Y[k]):
                stream.push("y", (T[k - 1] + T[k]) / 2, Y[k])
    on_jax, on_c = streams
    trees_close(on_c.estimate, on_jax.estimate, 1e-10)
    trees_close(on_c.smoothed, on_jax.smoothed, 1e-10)


def test_a_stream_says_that_a_step_was_refused_and_goes_on():
    stream = jkf.Stream(jkf.compile_c(local_level(), Y))
    stream.push("y", 0, 1e200)
    with pytest.warns(jkf.NonFiniteWarning, match="was refused"):
        assert np.isnan(stream.estimate.mean).all()
    stream.push("y", 1, 2.0)
    close(stream.estimate.mean, 1)


def test_the_state_keeps_a_late_time_where_jax_is_in_float32():
    fast = jkf.compile_c(oscillator(), Y, U, T)
    expected = replay(fast, Y[:2], U[:2], [1.7e9 + 10, 1.7e9 + 11])[1]
    replay(fast, Y[:1], U[:1], [1.7e9 + 10])
    with jax.enable_x64(False):
        fast.state = fast.state
    close(fast.step(Y[1], U[1], 1.7e9 + 11).cov, expected.cov, 1e-14)
