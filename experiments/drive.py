"""Tune a car's GNSS/IMU filter by gradient, and measure how far it drifts in outages of 15 s.

The drive is T. Everett's, from rtklibexplorer/GNSS_IMU on GitHub (BSD-3): `imu.csv` has t, the specific force in g and
the rates in degrees a second, and `gnss.pos` is an RTK solution in RTKLIB's format.

The filter is fitted on the first 250 s alone. Fixes are withheld there in several patterns, and serve as the truth.
The test is the last six outages of the whole drive.
"""

import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from scipy.spatial.transform import Rotation

import jkf
from experiments.common import Study, panels
from jkf import SO3, Positive

IMU_LATE = 0.125  # s, by the author's settings, as is the mounting
MOUNTING = np.roll(Rotation.from_euler("ZYX", [185.4, -6.8, 180], degrees=True).inv().as_quat(), 1)
REST = 25.0  # s
FITTED = 250.0  # s
FIRST_OUTAGE, OUTAGE, PERIOD = 40.0, 15.0, 45.0  # s
OUTAGES, TESTED = 11, 6
PATTERNS = 9  # of outages in the fitted part, each a little later than the one before
STEPS = 72
BY_HAND = np.array([8.32, 2.41, 5.01, 5.27, 12.82, 0.58, 9.96, 7.10, 6.79, 7.85, 3.62])  # the author's filter, in m

GUESS = {
    "force_noise": Positive(np.full(3, 0.02)),
    "rate_noise": Positive(np.full(3, 0.002)),
    "force_walk": Positive(1e-3),
    "rate_walk": Positive(1e-4),
    "position_std": Positive(0.05),
    "velocity_std": Positive(0.1),
    "slip_std": Positive(np.full(2, 0.2)),
    "mounting": jkf.Bounded(np.zeros(2), -0.1, 0.1),  # corrections of pitch and yaw, in radians
    "axle": jkf.Bounded(np.zeros(3), -3.0, 3.0),  # from the IMU, in its axes
    "position_delay": jkf.Bounded(0.0, -0.3, 0.3),
    "velocity_delay": jkf.Bounded(0.0, -0.3, 0.3),
}


class Drive(NamedTuple):
    t_imu: np.ndarray
    imu: np.ndarray
    t_fix: np.ndarray
    position: np.ndarray
    position_variances: np.ndarray
    velocity: np.ndarray
    velocity_variances: np.ndarray


def read_drive(folder: Path) -> Drive:
    imu = pd.read_csv(folder / "imu.csv")
    columns = "date time latitude longitude height Q ns sdn sde sdu sdne sdeu sdun age ratio vn ve vu sdvn sdve sdvu"
    gnss = pd.read_csv(folder / "gnss.pos", sep=r"\s+", comment="%", names=columns.split(), usecols=range(21))
    dates = pd.to_datetime(gnss.date + " " + gnss.time)
    gnss["t"] = (dates - dates[0]).dt.total_seconds()
    t_imu = imu.t.to_numpy() - IMU_LATE
    gnss = gnss[gnss.t.between(t_imu[0], t_imu[-1])]
    return Drive(
        t_imu=t_imu,
        imu=np.hstack([9.80665 * imu[["ax", "ay", "az"]], np.radians(imu[["gx", "gy", "gz"]])]),
        t_fix=gnss.t.to_numpy(),
        position=jkf.east_north_up(gnss.latitude, gnss.longitude, gnss.height),
        position_variances=gnss[["sde", "sdn", "sdu"]].to_numpy() ** 2,
        velocity=gnss[["ve", "vn", "vu"]].to_numpy(),
        velocity_variances=gnss[["sdve", "sdvn", "sdvu"]].to_numpy() ** 2,
    )


def with_outages(drive: Drive, first: float, end: float) -> jkf.Record:
    """The drive up to `end`, with outages from `first` on. The withheld fixes are its true horizontal positions."""
    since = drive.t_fix - first
    withheld = (since >= 0) & (since % PERIOD <= OUTAGE) & (since < OUTAGES * PERIOD)
    used = ~withheld & (drive.t_fix <= end)
    withheld &= drive.t_fix <= end
    truth = np.full((withheld.sum(), 16), np.nan)
    truth[:, :2] = drive.position[withheld, :2]
    t_imu = drive.t_imu[drive.t_imu <= end]
    return jkf.merge(
        u=(t_imu, drive.imu[: len(t_imu)]),
        position=(drive.t_fix[used], drive.position[used], drive.position_variances[used]),
        velocity=(drive.t_fix[used], drive.velocity[used], drive.velocity_variances[used]),
        no_slip=(t_imu[::10], np.zeros((len(t_imu[::10]), 2))),
        x=(drive.t_fix[withheld], truth),
    )


def navigator(start: jkf.Record, p: dict[str, Any]) -> Any:
    mounting = SO3.multiply(SO3.exp(jnp.append(0.0, p["mounting"])), MOUNTING)
    sensors = {
        "position": jkf.position_aid(p["position_std"] ** 2, delay=p["position_delay"]),
        "velocity": jkf.velocity_aid(p["velocity_std"] ** 2, delay=p["velocity_delay"]),
        "no_slip": jkf.no_slip_aid(p["slip_std"] ** 2, mounting=mounting, lever_arm=p["axle"]),
    }
    noises = {name: p[name] for name in ("force_noise", "rate_noise", "force_walk", "rate_walk")}
    return jkf.inertial_model(start, sensors, rest=REST, **noises)


def drift(result: Any, record: jkf.Record) -> tuple[np.ndarray, np.ndarray]:
    """At the last withheld fix of each outage, the horizontal error and the RMS of it that the filter states."""
    rows = np.flatnonzero(~np.isnan(record.x[:, 0]))
    ends = rows[np.diff(np.asarray(record.t)[rows], append=np.inf) > OUTAGE]
    errors = np.linalg.norm(np.asarray(record.x - result.mean)[ends, :2], axis=1)
    return errors, np.sqrt(np.trace(np.asarray(result.cov)[ends, :2, :2], axis1=1, axis2=2))


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def describe(name: str, errors: np.ndarray, stated: np.ndarray) -> list[str]:
    figures = rms(errors[:-TESTED]), rms(errors[-TESTED:]), rms(stated[-TESTED:])
    each = ", ".join(f"{error:.2f}" for error in errors[-TESTED:])
    return [name, *(f"{figure:.2f}".replace("nan", "-") for figure in figures), each]


def plot(study: Study, drive: Drive, record: jkf.Record, results: dict[str, Any], history: Any) -> None:
    figure, (track, errors, costs) = panels(1, 3)
    withheld = ~np.isnan(record.x[:, 0])
    track.plot(*drive.position[:, :2].T, color="0.75", linewidth=3, label="RTK fixes")
    track.plot(*results["tuned"].mean[withheld, :2].T, ".", markersize=1.5, color="C1", label="tuned, in the outages")
    track.set(xlabel="east (m)", ylabel="north (m)")
    track.axis("equal")
    for name, result in results.items():
        distance = np.linalg.norm(np.asarray(record.x - result.mean)[withheld, :2], axis=1)
        errors.plot(record.t[withheld], distance, ".", markersize=2, label=name)
    stated = np.sqrt(np.trace(results["tuned"].cov[:, :2, :2], axis1=1, axis2=2))
    errors.fill_between(record.t[100:], stated[100:], color="C1", alpha=0.25, linewidth=0, label="stated, tuned")
    errors.axvline(FITTED, color="0.4", linestyle=":", label="end of the fitted part")
    errors.set(xlabel="time (s)", ylabel="horizontal error (m)")
    costs.plot(history.cost / PATTERNS, linewidth=1)
    costs.set(xlabel="step", ylabel="cost of the step's pattern")
    track.legend(fontsize="small")
    errors.legend(fontsize="small", loc="upper right")
    errors.set_ylim(0, 9)
    study.save(figure, "outages")


def main() -> None:
    began = time.perf_counter()
    jax.config.update("jax_enable_x64", True)
    study = Study("drive", __doc__, data="the folder with imu.csv and gnss.pos")
    if study.options.data is None:
        raise SystemExit("Pass --data, the folder with imu.csv and gnss.pos.")
    drive = read_drive(study.options.data)
    start = with_outages(drive, FIRST_OUTAGE, FITTED)
    patterns = [with_outages(drive, FIRST_OUTAGE + PERIOD * i / PATTERNS, FITTED) for i in range(PATTERNS)]
    steps = 2 if study.quick else STEPS
    fit = jkf.fit(
        lambda p: navigator(start, p),
        GUESS,
        patterns,
        objective="state_likelihood",
        optimizer=optax.adam(optax.cosine_decay_schedule(0.1, steps), b2=0.9),
        batch=1,
        max_steps=steps,
    )
    print(fit)

    whole = with_outages(drive, FIRST_OUTAGE, np.inf)
    untuned = navigator(start, {name: guess.value for name, guess in GUESS.items()})
    results = {"untuned": jkf.filter(untuned, whole), "tuned": jkf.filter(fit, whole)}
    rows = [describe("its author's, tuned by hand on the whole drive", BY_HAND, np.full(OUTAGES, np.nan))]
    rows += [describe(name, *drift(result, whole)) for name, result in results.items()]
    head = ["Filter", "First five outages, RMS", "Last six, RMS", "Last six, as stated", "Each of the last six"]
    study.table("Horizontal error at the end of an outage, in metres", head, rows)
    plot(study, drive, whole, results, fit.history)
    print(f"In all, {time.perf_counter() - began:.0f} s.")


if __name__ == "__main__":
    main()
