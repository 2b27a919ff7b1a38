"""A simulated car: whether the 15-state filter's errors are as large as it says, and the logs of the manual.

The true path is integrated here with SciPy, so it shares no code with the filter.
"""

import inspect
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

import jkf
from experiments.common import Study, panels

GRAVITY = np.array([0.0, 0.0, 9.80665])
REST = 5.0  # s
SUBSTEPS = 20
DEFAULTS = {name: parameter.default for name, parameter in inspect.signature(jkf.inertial_model).parameters.items()}


class Motion(NamedTuple):
    t: np.ndarray
    imu: np.ndarray  # without noise; each row holds until the next
    position: np.ndarray
    velocity: np.ndarray
    attitude: Any  # a SciPy rotation


def drive(seconds: float, rate: float) -> Motion:
    """It stands, speeds up to some 10 m/s, and takes bends on level ground. The IMU's x axis points forward."""
    t = np.arange(round(seconds * rate)) / rate
    moving = np.maximum(np.append(t, seconds) - REST, 0)
    speed = (1 - np.exp(-((moving / 5) ** 2))) * (9 + 3 * np.sin(moving / 3))
    mean_speed = (speed[1:] + speed[:-1]) / 2
    turning = mean_speed * (0.006 + 0.03 * np.sin(moving[:-1] / 4))
    imu = np.zeros((len(t), 6))
    imu[:, :3] = np.column_stack([np.diff(speed) * rate, mean_speed * turning, np.full(len(t), GRAVITY[2])])
    imu[:, 5] = turning

    dt = 1 / rate / SUBSTEPS
    fine = imu.repeat(SUBSTEPS, 0)
    yaw = 0.7 + np.append(0, np.cumsum(fine[:, 5] * dt))
    acceleration = Rotation.from_rotvec(np.outer(yaw[1:] + yaw[:-1], [0, 0, 0.5])).apply(fine[:, :3]) - GRAVITY
    velocity = np.vstack([np.zeros(3), np.cumsum(acceleration * dt, 0)])
    position = np.vstack([np.zeros(3), np.cumsum((velocity[1:] + velocity[:-1]) / 2 * dt, 0)])
    rows = slice(None, -1, SUBSTEPS)
    return Motion(t, imu, position[rows], velocity[rows], Rotation.from_rotvec(np.outer(yaw[rows], [0, 0, 1])))


def consistency(runs: int, seconds: float, rate: float = 50.0, prior_scale: float = 1.0) -> tuple[np.ndarray, Any]:
    """The times and the NEES of `inertial_model` at its defaults, with a fix of 0.5 m five times a second.

    Each run's first estimate is off by a draw from the model's prior, whose standard deviations `prior_scale` scales.
    """
    path = drive(seconds, rate)
    steps = len(path.t)
    fixes = slice(None, None, round(rate / 5))
    clean = jkf.merge(u=(path.t, path.imu), gnss=(path.t[fixes], path.position[fixes]))
    model = jkf.inertial_model(clean, {"gnss": jkf.position_aid(0.5**2)}, rest=REST, yaw=0.7)
    prior_cov = prior_scale**2 * model.initial.cov
    noise = np.repeat([DEFAULTS["force_noise"], DEFAULTS["rate_noise"]], 3) * rate**0.5
    walk = np.repeat([DEFAULTS["force_walk"], DEFAULTS["rate_walk"]], 3) / rate**0.5
    motion = np.hstack([path.position, path.velocity, np.roll(path.attitude.as_quat(), 1, -1)])

    def trial(key: Any) -> Any:
        of_imu, of_biases, of_fixes, of_prior = jax.random.split(key, 4)
        biases = jnp.cumsum(walk * jax.random.normal(of_biases, (steps, 6)), 0)
        truth = jnp.hstack([motion, biases])
        error = jax.random.multivariate_normal(of_prior, np.zeros(15), prior_cov)
        imu = path.imu + biases + noise * jax.random.normal(of_imu, (steps, 6))
        positions = path.position + 0.5 * jax.random.normal(of_fixes, (steps, 3))
        initial = jkf.Gaussian(model.manifold.plus(truth[0], -error), prior_cov)
        record = jkf.merge(u=(path.t, imu), gnss=(path.t[fixes], positions[fixes]), initial=initial)
        return jkf.nees(jkf.filter(model, record), truth)

    return path.t, jkf.monte_carlo(trial, jax.random.key(0), runs)


def write_logs(folder: Path) -> None:
    """A noisy IMU in g and degrees a second, a late GNSS antenna away from it with one outage, and a reference."""
    rate, delay, lever_arm = 20, 0.1, np.array([0.8, -0.4, 1.2])
    path = drive(100.0, rate)
    rng = np.random.default_rng(0)
    noise = np.repeat([0.04, 0.0007], 3) * rate**0.5
    imu = path.imu + [0.05, -0.08, 0.03, 0.004, -0.002, 0.003] + noise * rng.normal(size=path.imu.shape)
    columns = {"t": path.t} | dict(zip(["ax", "ay", "az"], imu[:, :3].T / GRAVITY[2], strict=True))
    columns |= dict(zip(["gx", "gy", "gz"], np.degrees(imu[:, 3:].T), strict=True))
    pd.DataFrame(columns).round(4).to_csv(folder / "car_imu.csv", index=False)

    rows = np.flatnonzero((np.arange(len(path.t)) % 10 == 0) & ((path.t < 60) | (path.t > 75)))
    antenna = (path.position + path.attitude.apply(lever_arm))[rows] + 0.3 * rng.normal(size=(len(rows), 3))
    metres_a_degree = np.array([111_229.0, 73_172.0])  # of latitude and of longitude, at 49° north
    latitude, longitude = ([49.0, 8.4] + antenna[:, [1, 0]] / metres_a_degree).T
    fixes = {"t": path.t[rows] + delay, "latitude": latitude, "longitude": longitude, "height": antenna[:, 2]}
    pd.DataFrame(fixes).round({"t": 3, "latitude": 8, "longitude": 8, "height": 3}).to_csv(
        folder / "car_gnss.csv", index=False
    )
    reference = {"t": path.t} | dict(zip(["east", "north", "up"], path.position.T, strict=True))
    pd.DataFrame(reference)[::10].round(3).to_csv(folder / "car_reference.csv", index=False)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    study = Study("navigation", __doc__, logs="write the manual's logs into this folder, and do nothing else")
    if study.options.logs is not None:
        write_logs(study.options.logs)
        return
    runs, seconds = (8, 8.0) if study.quick else (200, 60.0)
    figure, axes = panels(1, 2, sharey=True)
    rows = []
    for ax, (name, scale) in zip(axes, {"a third of the default": 1 / 3, "the default": 1.0}.items(), strict=True):
        t, nees = consistency(runs, seconds, prior_scale=scale)
        low, high = nees.bounds()[:, 0]
        rows.append([name, f"{nees.average.mean():.2f}", f"{low:.2f} to {high:.2f}", f"{100 * nees.inside():.0f} %"])
        ax.axhspan(low, high, color="0.85")
        ax.plot(t, nees.average, linewidth=1)
        ax.set(xlabel="time (s)", ylabel="NEES", title=f"initial errors: {name}")
    study.table(f"NEES over {runs} runs", ["Initial errors", "Mean", "95 % band", "Samples inside"], rows)
    study.save(figure, "nees")


if __name__ == "__main__":
    main()
