import jax
import numpy as np
import pytest

import jkf
from tests.filters.test_sensors import FIXES, INPUT, SPEEDS, with_sensors
from tests.support import close, local_level

LOGS = {"u": INPUT, "fix": FIXES, "wheel": SPEEDS}


def arrivals(seed, lag):
    """Every entry of the logs, each up to `lag` late. Those of one name and one time keep their order."""
    rng = np.random.default_rng(seed)
    delays = {(name, t): rng.uniform(0, lag) for name, log in LOGS.items() for t in log[0]}
    entries = [(name, *entry) for name, log in LOGS.items() for entry in zip(*log, strict=True)]
    return sorted(entries, key=lambda entry: entry[1] + delays[entry[:2]])


def merged(entries):
    logs = {}
    for name in LOGS:
        rows = sorted((entry[1:] for entry in entries if entry[0] == name), key=lambda row: row[0])
        logs |= {name: tuple(map(np.array, zip(*rows, strict=True)))} if rows else {}
    return jkf.merge(**logs)


@pytest.mark.parametrize("seed", [0, 1])
def test_late_readings_give_what_the_sorted_record_gives(seed):
    model = with_sensors()
    stream = jkf.Stream(model, lag=0.8)
    entries = arrivals(seed, 0.8)
    for count, entry in enumerate(entries, 1):
        stream.push(*entry)
        if count in (len(entries) // 2, len(entries) - 3, len(entries)):
            record = merged(entries[:count])
            filtered, smoothed = jkf.filter(model, record), jkf.smooth(model, record)
            assert stream.estimate.t == record.t[-1]
            close(stream.estimate.mean, filtered.mean[-1], 1e-12)
            close(stream.estimate.cov, filtered.cov[-1], 1e-12)
            row = np.searchsorted(record.t, record.t[-1] - 0.8, "right") - 1
            assert stream.smoothed.t == record.t[row]
            close(stream.smoothed.mean, smoothed.mean[row], 1e-11)
            close(stream.smoothed.cov, smoothed.cov[row], 1e-11)


def test_what_is_refused_leaves_the_stream_as_it_was():
    stream = jkf.Stream(with_sensors(), lag=0.5)
    stream.push("fix", 0.9, [1.0, 2.0])
    with pytest.raises(ValueError, match="does not run without inputs"):
        _ = stream.estimate
    stream.push("u", 1.0, 0.3)
    before = stream.estimate
    refused = {
        "'fix' at t = 0.4 is 0.6 late, but lag is 0.5": ("fix", 0.4, [1.0, 2.0]),
        "readings of 'gps', but the model's sensors are": ("gps", 9.0, [1.0, 2.0]),
        r"'fix' has 3 value\(s\)": ("fix", 9.0, [1.0, 2.0, 3.0]),
        "an input cannot be missing": ("u", 9.0, np.nan),
        "the earlier inputs had that shape": ("u", 9.0, [1.0, 2.0]),
        "a variance is finite": ("wheel", 9.0, 1.0, -1.0),
        "every reading needs a time": ("wheel", np.nan, 1.0),
    }
    for message, entry in refused.items():
        with pytest.raises(ValueError, match=message):
            stream.push(*entry)
    assert stream.estimate.t == before.t
    close(stream.estimate.mean, before.mean, 0)
    stream.push("fix", 0.5, [1.0, 2.0])
    assert (stream.estimate.mean != before.mean).all()


def test_a_long_stream_keeps_only_its_lag_and_goes_on_from_a_state():
    y = np.random.default_rng(0).normal(size=400)
    first = jkf.Stream(local_level(), lag=3)
    for k in range(300):
        first.push("y", k, y[k])
    assert len(first._rows) == 5
    second = jkf.Stream(local_level(), state=first.state)
    for k in range(300, 400):
        second.push("y", k, y[k])
    close(second.estimate.mean, jkf.filter(local_level(), y).mean[-1], 1e-12)
    close(first.smoothed.mean, jkf.smooth(local_level(), y[:300]).mean[-4], 1e-12)


def test_a_stream_warns_of_a_locked_gate():
    stream = jkf.Stream(jkf.KalmanFilter(local_level(q=0.0), gate=3))
    for k in range(11):
        stream.push("y", k, 100.0)
    with pytest.warns(UserWarning, match="The gate has locked"):
        stream.push("y", 11, 100.0)


def integrator(kind, f):
    return kind(f=f, Q=0.1, initial=jkf.Gaussian(0, 1), sensors={"level": jkf.Sensor(lambda x, u, t: x, 1e12)})


def test_times_from_two_clocks_share_their_rows_as_in_merge():
    stream = jkf.Stream(integrator(jkf.NonlinearModel, lambda x, u, t: x + u))
    for summed, exact in zip(np.cumsum(np.full(300, 0.1)) - 0.1, np.arange(300) / 10, strict=True):
        stream.push("u", summed, 1.0)
        stream.push("level", exact, 0.0)
    close(stream.estimate.mean, 299, 1e-6)
    stream.push("level", 29.95, 0.0)
    stream.push("u", 30.0, 1.0)
    with pytest.warns(UserWarning, match="t = 29.95 lies between the times of u"):
        stream.push("u", 30.1, 1.0)


def test_a_resumed_stream_holds_the_input_of_its_state():
    model = integrator(jkf.ContinuousNonlinearModel, lambda x, u, t: u)
    first = jkf.Stream(model)
    first.push("u", 0.0, 1.0)
    second = jkf.Stream(model, state=first.state)
    second.push("level", 1.0, 0.0)
    second.push("u", 2.0, 100.0)
    close(second.estimate.mean, 2)


def test_times_that_float32_cannot_tell_apart_are_refused():
    with jax.enable_x64(False):
        stream = jkf.Stream(local_level())
        stream.push("y", 1.7e9, 1.0)
        with pytest.raises(ValueError, match="too large for float32"):
            stream.push("y", 1.7e9 + 0.1, 1.0)
