import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jkf
from tests.support import NAN, close

TIMES = st.lists(st.integers(0, 9), min_size=1, max_size=8, unique=True).map(sorted)


@given(TIMES, TIMES, TIMES)
def test_merge_is_an_outer_join_that_holds_the_input(of_u, of_a, of_x):
    logs = {name: pd.Series(np.sqrt(t), t) for name, t in {"u": of_u, "a": of_a, "x": of_x}.items()}
    table = pd.concat(logs, axis=1).sort_index()
    record = jkf.merge(**logs)
    close(record.t, table.index)
    close(record.y[:, 0], table.a)
    close(record.x[:, 0], table.x)
    close(record.u[:, 0], table.u.ffill().bfill())


def test_times_that_differ_by_rounding_share_a_row_and_repeated_ones_do_not():
    record = jkf.merge(u=(0.1 * np.arange(5), np.arange(5)), a=([0.3, 0.3], [7, 8], [0.5, 0.25]), b=([0.3], [[1, 2]]))
    close(record.t, [0, 0.1, 0.2, 0.3, 0.3, 0.4])
    close(record.u[:, 0], [0, 1, 2, 3, 3, 4])
    close(record.y[3:5], [[7, 1, 2], [8, NAN, NAN]])
    close(record.variances[3:5], [[0.5, 0, 0], [0.25, 0, 0]])


def test_dates_label_the_rows_of_a_result():
    dates = pd.date_range("2024-05-01 12:00", periods=4, freq="250ms", tz="Europe/Oslo")
    record = jkf.merge(level=pd.Series([1.0, 2.0], dates[::2]), other=pd.Series([3.0, 4.0], dates[1::2]))
    model = jkf.ContinuousLinearModel(A=0, C=[[1], [1]], Q=1, R=1, initial=jkf.Gaussian(0, 1))
    frame = jkf.filter(model, record).to_frame()
    assert (frame.index == dates).all()
    assert frame.level_innovation.notna().tolist() == [True, False, True, False]


def test_values_may_be_traced():
    close(jax.jit(lambda v: jkf.merge(u=([0, 2], v), a=([1], v[:1], v[1:])).u)(np.array([3.0, 4.0]))[:, 0], [3, 3, 4])


def test_logs_on_different_clocks_give_a_warning():
    with pytest.warns(UserWarning, match="u covers the times from 0 to 19, but other logs run from 0 to 1000"):
        jkf.merge(u=(np.arange(20), np.zeros(20)), a=([1000], [1]))


def test_a_dropout_of_a_steady_input_gives_a_warning_and_a_rare_change_does_not(recwarn):
    jkf.merge(u=([0, 1, 2, 50], [0, 1, 0, 1]), a=([1000], [1]))
    assert not recwarn
    with pytest.warns(UserWarning, match="u has a gap from t = 19 to 50"):
        jkf.merge(u=(np.r_[0:20, 50:70], np.zeros(40)), a=([3], [1]))


@pytest.mark.parametrize(
    ("logs", "message"),
    [
        ({"u": ([0], [1])}, "merge got no readings"),
        ({"a": np.zeros((2, 2))}, r"a must be a tuple \(t, values\)"),
        ({"a": ([1, 0], [1, 1])}, r"the times of a\[1\] is 0.0: times must not decrease"),
        ({"a": ([0, NAN], [1, 1])}, "drop the rows that have no time"),
        ({"a": ([0, 1], [1, 1, 1])}, "one row for each of its times"),
        ({"a": ([0], [1], [-1])}, "a variance is finite and not negative"),
        ({"a": ([0], [[1, 1]], [[1, 1, 1]])}, "one for each value"),
        ({"a": ([0], [1]), "u": ([0], [NAN])}, "an input cannot be missing"),
        ({"a": pd.Series([1.0, 2.0])}, "only numbers its rows"),
        ({"a": ([0], [1]), "b": (pd.to_datetime(["2024-01-01"]), [1])}, "times of b are dates, but those of a are not"),
    ],
)
def test_bad_logs_are_named(logs, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jkf.merge(**logs)
