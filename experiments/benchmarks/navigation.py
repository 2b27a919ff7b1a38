"""What a gradient costs beside the filter, for 15 errors, an IMU at 100 Hz and a fix at 4 Hz."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jkf
from experiments.benchmarks.harness import Rows, compiled, row, timed
from experiments.benchmarks.scaling import in_new_process
from experiments.navigation import drive
from jkf import SO3

RATE = 100
PARAMETERS = np.array([0.25, 0.02, 0.002, 1e-3, 1e-4, 0.1, 0.2, 0.3])  # R, four noises and a lever arm

Build = Callable[[jkf.Record, Any], Any]


def _record(seconds: float) -> jkf.Record:
    path = drive(seconds, RATE)
    rng = np.random.default_rng(0)
    imu = path.imu + np.repeat([0.2, 0.02], 3) * rng.normal(size=path.imu.shape)
    fixes = path.position + 0.5 * rng.normal(size=path.position.shape)
    return jkf.merge(u=(path.t, imu), gnss=(path.t[::25], fixes[::25]))


def _ready_made(record: jkf.Record, p: Any) -> Any:
    noises = dict(zip(["force_noise", "rate_noise", "force_walk", "rate_walk"], p[1:5], strict=True))
    return jkf.inertial_model(record, {"gnss": jkf.position_aid(p[0], lever_arm=p[5:])}, yaw=0.7, **noises)


def _by_hand(record: jkf.Record, p: Any) -> Any:
    """The same in discrete time, as a user would write it."""
    ready = _ready_made(record, p)
    state = ready.manifold

    def step(x: Any, u: Any, t: Any) -> Any:
        now = state.split(x)
        acceleration = SO3.rotate(now.attitude, u[:3] - now.force_bias) - jnp.array([0, 0, 9.80665])
        later = now._replace(
            position=now.position + now.velocity / RATE,
            velocity=now.velocity + acceleration / RATE,
            attitude=SO3.multiply(now.attitude, SO3.exp((u[3:] - now.rate_bias) / RATE)),
        )
        return state.join(**later._asdict())

    noises = {"Q": ready.Q / RATE, "input_noise": ready.input_noise * RATE}
    return jkf.NonlinearModel(f=step, sensors=ready.sensors, initial=ready.initial, manifold=state, **noises)


def _compare(name: str, build: Build, record: jkf.Record) -> Rows:
    def log_likelihood(p: Any, given: jkf.Record) -> Any:
        return jkf.log_likelihood(build(record, p), given)

    works = {
        "filter": lambda p, given: jkf.filter(build(record, p), given).estimates,
        "log-likelihood": log_likelihood,
        "log-likelihood and gradient": jax.value_and_grad(log_likelihood),
    }
    contenders = {work: compiled(function, PARAMETERS, record) for work, function in works.items()}
    times = np.min([[timed(entry.call)[0] for entry in contenders.values()] for _ in range(7)], 0) / len(record)
    for (work, entry), seconds in zip(contenders.items(), times, strict=True):
        yield row(f"{name}, a step of the {work}", "jkf", seconds, entry.compile, entry.memory, seconds / times[0])


def _hour() -> float:
    jax.config.update("jax_enable_x64", True)
    record = _record(3600.0)
    both = jax.jit(jax.value_and_grad(lambda p, given: jkf.log_likelihood(_ready_made(record, p), given)))
    seconds, (_, gradient) = timed(lambda: both(PARAMETERS, record))
    assert np.isfinite(gradient).all()
    return seconds


def navigation() -> Rows:
    record = _record(200.0)
    yield from _compare("inertial_model", _ready_made, record)
    yield from _compare("15 errors in discrete time", _by_hand, record)
    seconds, peak = in_new_process(_hour)
    yield row("inertial_model, first gradient over an hour, whole process", "jkf", seconds, None, peak)
