"""The trials of BROAD, the error by which they are scored, and VQF to compare with.

BROAD is by D. Laidig and others (2021): dlaidig/broad on GitHub, CC BY 4.0.
VQF is by D. Laidig and T. Seel: `vqf` on PyPI.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.io import loadmat
from scipy.spatial.transform import Rotation

import jkf

FITTING = (1, 3, 6, 8, 10, 15, 25, 26, 28, 31, 32, 35)
TEST = (2, 7, 16, 24, 29, 33)

Estimator = Callable[[np.ndarray, np.ndarray, np.ndarray, float], np.ndarray]
"""From `gyr, acc, mag, rate` to a quaternion for each sample."""


class Trial(NamedTuple):
    name: str
    gyr: np.ndarray  # rad/s
    acc: np.ndarray  # m/s²
    mag: np.ndarray  # µT
    rate: float  # Hz
    truth: np.ndarray  # from body to east-north-up, w first
    scored: np.ndarray  # whether the body moves and the truth is known


def read_trial(folder: Path, number: int) -> Trial:
    paths = sorted(folder.glob(f"{number:02d}_*.mat"))
    if not paths:
        raise SystemExit(f"{folder} has no file {number:02d}_*.mat. Give the folder of BROAD's MATLAB files.")
    data = loadmat(paths[0], squeeze_me=True)
    gyr, acc, mag = (np.ascontiguousarray(data[name], float) for name in ("imu_gyr", "imu_acc", "imu_mag"))
    truth = data["opt_quat"]
    scored = data["movement"].astype(bool) & np.isfinite(truth).all(1)
    return Trial(paths[0].stem.replace("_", " "), gyr, acc, mag, float(data["sampling_rate"]), truth, scored)


def rms_error(estimator: Estimator, trial: Trial) -> float:
    """The RMS angle between the estimate and the truth while the body moves, in degrees."""
    quaternions = estimator(trial.gyr, trial.acc, trial.mag, trial.rate)
    estimate = Rotation.from_quat(quaternions[trial.scored], scalar_first=True)
    truth = Rotation.from_quat(trial.truth[trial.scored], scalar_first=True)
    angles = (estimate * truth.inv()).magnitude()
    return float(np.degrees(np.sqrt(np.mean(angles**2))))


def run_vqf(gyr: np.ndarray, acc: np.ndarray, mag: np.ndarray, rate: float) -> np.ndarray:
    """VQF's causal filter, at its defaults."""
    import vqf

    return vqf.VQF(1 / rate).updateBatch(gyr, acc, mag)["quat9D"]


def run_attitude_model(gyr: np.ndarray, acc: np.ndarray, mag: np.ndarray, rate: float) -> np.ndarray:
    """`jkf.attitude_model`, at its defaults."""
    t = np.arange(len(gyr)) / rate
    record = jkf.merge(u=(t, gyr), accelerometer=(t, acc), magnetometer=(t, mag))
    model = jkf.attitude_model(record)
    return np.asarray(model.manifold.split(jkf.filter(model, record).mean).attitude)
