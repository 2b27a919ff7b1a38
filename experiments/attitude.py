"""Orientation from a gyro, an accelerometer and a magnetometer, tuned against the optical reference of BROAD.

By default this scores the stored parameters on the test trials, beside VQF (`pip install vqf`).

The gyro's readings are integrated as they are. That gives the body's orientation in a *gyro frame*, which starts as
east-north-up and then drifts slowly. The other readings are turned into that frame, and averaged over steps of half a
second. An extended Kalman filter estimates the frame's attitude, and the errors of the gyro that make it drift:

- The body goes nowhere, so its velocity and position are measured as zero. That gives the tilt.
- The magnetometer reads the earth's field, plus a disturbance that comes and goes. That gives the heading.
- At rest, the gyro reads its own bias.

Each noise is a constant level times six factors, which grow with features of the motion and the field. Each factor is
raised to a power. `jkf.fit` finds the levels and the powers.
"""

import argparse
import functools
import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array
from scipy.spatial.transform import Rotation

import jkf
from experiments import broad
from experiments.common import markdown
from jkf import SO3

STORED = Path(__file__).with_suffix(".json")

STEP = 0.5  # s
GRAVITY = 9.84  # m/s², as BROAD's accelerometers read it; the filter estimates a correction
GYRO_DELAY = 0.004  # s behind the optical reference, by least squares on the fitting trials
MAGNETOMETER_DELAY = 0.011  # s behind the gyro, likewise; the fit adds a correction
FIELD_TOLERANCE = 0.03  # of the field's strength: a departure that counts as a disturbance
FOLDS = 3

STATE = jkf.Product(
    frame=SO3(),  # from the gyro frame to east-north-up
    bias=3,  # of the gyro, in rad/s
    gain=9,  # the matrix of the gyro's errors of scale and alignment
    velocity=3,  # in the gyro frame, where an error of heading cannot reach it
    position=3,
    gravity_offset=1,  # from GRAVITY
    field_offset=2,  # north and up, from the mean field of the first step
    disturbance=3,  # east, north and up; all fields are in units of that mean's strength
)


# From samples to steps.


class Step(NamedTuple):
    """The filter's input: means over one step. A state is that at the beginning of its step."""

    duration: Any
    axes: Any  # the matrix from the body to the gyro frame
    gain_jacobian: Any  # its outer product with the gyro's reading, by which `gain` turns the frame
    force: Any  # the specific force in the gyro frame
    weighted_force: Any  # weighted by the time that is left of the step, as it moves the position
    dforce_ddelay: Any  # the derivative of `force` by the accelerometer's delay
    field: Any  # in the gyro frame
    dfield_ddelay: Any
    first_field: Any  # north and up
    angular_speed: Any  # the RMS of the gyro's reading
    shaking: Any  # the RMS acceleration, from the force's scatter and from its norm minus gravity
    field_scatter: Any
    moving: Any


_SHAPES = Step((), (3, 3), (3, 9), (3,), (3,), (3,), (3,), (3,), (2,), (), (), (), ())


def pack(steps: Step) -> np.ndarray:
    return np.concatenate([part.reshape(len(part), -1) for part in steps], 1)


def unpack(u: Array) -> Step:
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in _SHAPES])
    parts = jnp.split(u, ends[:-1])
    return Step(*(part.reshape(shape) for part, shape in zip(parts, _SHAPES, strict=True)))


class Strapdown(NamedTuple):
    """At each sample, the rotation from the body to the gyro frame."""

    now: Rotation
    at_imu_time: Rotation  # when the gyro and the accelerometer took their readings
    at_magnetometer_time: Rotation  # when the magnetometer took its reading
    first_step: Rotation  # the estimates within the first step, to east-north-up, each from the readings so far


def samples_per_step(rate: float) -> int:
    return max(1, round(STEP * rate))


def accumulate(turns: Rotation) -> Rotation:
    """The products of the first one, two, three and so on, by recursive doubling."""
    products = turns.as_matrix()
    span = 1
    while span < len(products):
        products[span:] = products[:-span] @ products[span:]
        span *= 2
    return Rotation.from_matrix(products)


def align(force: np.ndarray, field: np.ndarray) -> Rotation:
    """For each row, the rotation that turns the force upwards and the field towards the north."""
    roll = np.arctan2(force[:, 1], force[:, 2])
    pitch = np.arctan2(-force[:, 0], np.hypot(force[:, 1], force[:, 2]))
    east, north, _ = Rotation.from_euler("xy", np.column_stack([roll, pitch])).apply(field).T
    return Rotation.from_euler("xyz", np.column_stack([roll, pitch, np.arctan2(east, north)]))


def integrate_gyro(gyr: np.ndarray, acc: np.ndarray, mag: np.ndarray, rate: float) -> Strapdown:
    halfway = accumulate(Rotation.from_rotvec(gyr / rate))  # between each reading and the next

    def shifted(seconds: float) -> Rotation:
        """The rotation `seconds` after each sample, using no later sample."""
        back = max(0, round(-seconds * rate))
        rows = np.maximum(np.arange(len(gyr)) - back, 0)
        remainder = seconds + (back - 0.5) / rate
        return halfway[rows] * Rotation.from_rotvec(gyr[rows] * remainder)

    now = shifted(GYRO_DELAY)
    at_imu_time = shifted(0)
    at_magnetometer_time = shifted(-MAGNETOMETER_DELAY)

    first = slice(samples_per_step(rate))
    forces = at_imu_time[first].apply(acc[first]).cumsum(0)
    fields = at_magnetometer_time[first].apply(mag[first]).cumsum(0)
    levelled = align(forces, fields)
    frame = levelled[-1]
    return Strapdown(frame * now, frame * at_imu_time, frame * at_magnetometer_time, levelled * now[first])


def in_steps(samples: np.ndarray, length: int) -> np.ndarray:
    """Of shape `(steps, length, ...)`, without a last step that is not complete."""
    steps = len(samples) // length
    return samples[: steps * length].reshape(steps, length, *samples.shape[1:])


def scatter(vectors: np.ndarray) -> np.ndarray:
    """The RMS distance from the mean, in each step."""
    return np.sqrt(vectors.var(1).sum(1))


def detect_rest(gyr: np.ndarray, force: np.ndarray) -> np.ndarray:
    """Whether each step was still, and the three before it too."""
    steady = (scatter(gyr) < 0.012) & (scatter(force) < 0.3)
    slow = np.linalg.norm(gyr.mean(1), axis=1) < 0.035
    return np.convolve(~(steady & slow), np.ones(4))[: len(gyr)] == 0


def make_record(
    gyr: np.ndarray, acc: np.ndarray, mag: np.ndarray, rate: float, strapdown: Strapdown, truth: Any = None
) -> jkf.Record:
    length = samples_per_step(rate)
    mag = mag / np.linalg.norm(mag[:length], axis=1).mean()
    rates = in_steps(gyr, length)
    axes = in_steps(strapdown.at_imu_time.as_matrix(), length)
    force = in_steps(strapdown.at_imu_time.apply(acc), length)
    field = in_steps(strapdown.at_magnetometer_time.apply(mag), length)
    steps = len(rates)
    time_left = 1 - (np.arange(length) + 0.5) / length
    at_rest = detect_rest(rates, force)
    inputs = Step(
        duration=np.full(steps, length / rate),
        axes=axes.mean(1),
        gain_jacobian=np.einsum("snij,snk->sijk", axes, rates) / length,
        force=force.mean(1),
        weighted_force=np.average(force, 1, time_left),
        dforce_ddelay=in_steps(strapdown.at_imu_time.apply(np.cross(acc, gyr)), length).mean(1),
        field=field.mean(1),
        dfield_ddelay=in_steps(strapdown.at_magnetometer_time.apply(np.cross(mag, gyr)), length).mean(1),
        first_field=np.tile(field[0].mean(0)[1:], (steps, 1)),
        angular_speed=np.sqrt((rates**2).sum(2).mean(1)),
        shaking=np.hypot(scatter(force), np.linalg.norm(force.mean(1), axis=1) - GRAVITY),
        field_scatter=scatter(field),
        moving=~at_rest,
    )
    bias = np.where(at_rest[:, None], rates.mean(1), np.nan)
    y = np.column_stack([inputs.field, np.zeros((steps, 6)), bias])
    return jkf.Record(y, pack(inputs), x=truth)


# The model.

FEATURES = ("angular_speed", "shaking", "moving", "field_residual", "strength_and_dip", "field_scatter")


class Tuning(eqx.Module):
    """The model's parameters, and its functions of `(x, u, t)`."""

    levels: dict[str, Any]  # standard deviations; those of process noise are per √s
    powers: dict[str, Any]  # of the features, for each level that depends on them
    gain: Any  # the mean of its prior
    delays: Any  # s, of the accelerometer and the magnetometer, beyond the constants above

    def drift(self, state: Any, step: Step) -> Array:
        """The rotation vector by which the gyro frame turns in a step."""
        return (step.gain_jacobian @ state.gain - step.axes @ state.bias) * step.duration

    def to_gyro_frame(self, state: Any, step: Step, vector: Array) -> Array:
        """From east-north-up, in the middle of a step."""
        turned = SO3.rotate(SO3.inverse(state.frame), vector)
        return turned + jnp.cross(turned, self.drift(state, step)) / 2

    def earth_field(self, state: Any, step: Step) -> Array:
        return jnp.pad(step.first_field + state.field_offset, (1, 0))

    def noise(self, state: Any, step: Step) -> dict[str, Array]:
        """The levels for this step."""
        field = SO3.rotate(state.frame, step.field + self.delays[1] * step.dfield_ddelay)
        earth = self.earth_field(state, step)
        error = field - earth - state.disturbance
        departure = jnp.array([jnp.linalg.norm(field[:2]), field[2]]) - earth[1:]  # whatever the heading
        logarithms = {
            "angular_speed": jnp.log1p(step.angular_speed**2) / 2,
            "shaking": jnp.log1p(step.shaking**2) / 2,
            "moving": step.moving - 1,
            "field_residual": jnp.log1p(error @ error / FIELD_TOLERANCE**2) / 2,
            "strength_and_dip": jnp.log1p(departure @ departure / FIELD_TOLERANCE**2) / 2,
            "field_scatter": jnp.log1p((step.field_scatter / FIELD_TOLERANCE) ** 4 / 2) / 2,
        }
        features = jnp.array([logarithms[name] for name in FEATURES])
        return {name: self.levels[name] * jnp.exp(powers @ features) for name, powers in self.powers.items()}

    def f(self, x: Array, u: Array, t: Array) -> Array:
        state = STATE.split(x)
        step = unpack(u)
        dt = step.duration
        gravity = self.to_gyro_frame(state, step, jnp.pad(GRAVITY + state.gravity_offset, (2, 0)))
        correction = self.delays[0] * step.dforce_ddelay - gravity
        following = state._replace(
            frame=SO3.multiply(state.frame, SO3.exp(self.drift(state, step))),
            velocity=state.velocity + (step.force + correction) * dt,
            position=state.position + state.velocity * dt + (step.weighted_force + correction) * dt**2 / 2,
            disturbance=state.disturbance * jnp.exp(-self.levels["disturbance_decay"] * dt),
        )
        return STATE.join(**following._asdict())

    def Q(self, x: Array, u: Array, t: Array) -> Array:
        step = unpack(u)
        noise = self.noise(STATE.split(x), step)
        densities = STATE.join_errors(
            frame=noise["gyro"],
            bias=noise["bias"],
            gain=0,
            velocity=noise["accelerometer"],
            position=0,
            gravity_offset=0,
            field_offset=0,
            disturbance=noise["disturbance"],
        )
        return densities**2 * step.duration

    def h(self, x: Array, u: Array, t: Array) -> Array:
        state = STATE.split(x)
        step = unpack(u)
        field = self.to_gyro_frame(state, step, self.earth_field(state, step) + state.disturbance)
        reading = field - self.delays[1] * step.dfield_ddelay
        return jnp.concatenate([reading, state.velocity, state.position, state.bias])

    def R(self, x: Array, u: Array, t: Array) -> Array:
        state = STATE.split(x)
        noise = self.noise(state, unpack(u))
        east = SO3.rotate(SO3.inverse(state.frame), jnp.array([1.0, 0, 0]))
        eastward = jnp.outer(east, east)
        magnetometer = noise["field_east"] ** 2 * eastward + noise["field_north_up"] ** 2 * (jnp.eye(3) - eastward)
        others = jnp.array([noise["velocity"], noise["position"], self.levels["gyro_at_rest"]])
        return jax.scipy.linalg.block_diag(magnetometer, jnp.diag(others.repeat(3) ** 2))

    def initial(self) -> jkf.Gaussian:
        mean = STATE.join(
            frame=[1.0, 0, 0, 0],
            bias=np.zeros(3),
            gain=self.gain,
            velocity=np.zeros(3),
            position=np.zeros(3),
            gravity_offset=0.0,
            field_offset=np.zeros(2),
            disturbance=np.zeros(3),
        )
        deviations = STATE.join_errors(
            frame=[0.03, 0.03, 0.1],
            bias=0.01,
            gain=jnp.where(np.eye(3, dtype=bool), self.levels["scale"], self.levels["alignment"]).ravel(),
            velocity=0.1,
            position=0.1,
            gravity_offset=0.1,
            field_offset=0.05,
            disturbance=self.levels["first_disturbance"],
        )
        return jkf.Gaussian(mean, deviations**2)

    def model(self) -> jkf.NonlinearModel:
        return jkf.NonlinearModel(f=self.f, h=self.h, Q=self.Q, R=self.R, initial=self.initial(), manifold=STATE)


# Running it.


def orientations(gyr: Any, acc: Any, mag: Any, rate: float, tuning: Tuning | None = None) -> np.ndarray:
    """Estimate the orientation at each sample, from that sample and earlier ones.

    Args:
        gyr, acc, mag: of shape `(T, 3)`, in rad/s, m/s² and any unit of field. They should begin at rest.
        rate: the sampling rate in Hz.
        tuning: the stored parameters unless given.

    Returns:
        Quaternions of shape `(T, 4)`, w first, from the body to east-north-up.
    """
    gyr, acc, mag = check_readings(gyr, acc, mag, rate)
    if not len(gyr):
        return np.empty((0, 4))
    strapdown = integrate_gyro(gyr, acc, mag, rate)
    estimates = [strapdown.first_step]
    if len(gyr) > samples_per_step(rate):
        with jax.enable_x64(True):
            model = (tuning or load_tuning()).model()
            means = np.asarray(jkf.filter(model, make_record(gyr, acc, mag, rate, strapdown)).mean)
        estimates.append(carry_forward(STATE.split(means), gyr, rate, strapdown))
    return Rotation.concatenate(estimates).as_quat(scalar_first=True)


def check_readings(gyr: Any, acc: Any, mag: Any, rate: float) -> list[np.ndarray]:
    readings = [np.array(values, float) for values in (gyr, acc, mag)]
    for name, values in zip(("gyr", "acc", "mag"), readings, strict=True):
        if values.shape != (len(readings[0]), 3):
            raise ValueError(f"{name} has the shape {values.shape}, but gyr, acc and mag must each be (T, 3).")
        if not np.isfinite(values).all():
            raise ValueError(f"{name} has values that are not finite. Repeat the last good reading in their place.")
    if not 0 < rate < np.inf:
        raise ValueError(f"rate is {rate}, but must be the sampling rate in Hz.")
    first_fields = readings[2][: samples_per_step(rate)]
    if len(first_fields) and not first_fields.any():
        raise ValueError("mag begins with zeros only, which give no heading. Start at its first reading.")
    return readings


def carry_forward(states: Any, gyr: np.ndarray, rate: float, strapdown: Strapdown) -> Rotation:
    """The orientations after the first step. Each step's estimate is extrapolated over the following step."""
    length = samples_per_step(rate)
    steps = len(states.frame)
    rows = np.arange(steps)[:, None] * length + np.arange(2 * length)
    rows = rows.clip(max=len(gyr) - 1)
    rate_errors = np.einsum("sij,snj->sni", states.gain.reshape(-1, 3, 3), gyr[rows]) - states.bias[:, None]
    turns = np.einsum("snij,snj->sni", strapdown.at_imu_time.as_matrix()[rows], rate_errors) / rate
    drifts = turns.cumsum(1)[:, length:].reshape(-1, 3)
    frames = Rotation.from_quat(states.frame.repeat(length, 0), scalar_first=True) * Rotation.from_rotvec(drifts)
    return frames[: len(gyr) - length] * strapdown.now[length:]


def load_tuning() -> Tuning:
    stored = json.loads(STORED.read_text())
    return Tuning(**jax.tree.map(np.array, stored, is_leaf=lambda part: not isinstance(part, dict)))


def store_tuning(tuning: Tuning) -> None:
    def rounded(values: Any) -> Any:
        return np.vectorize(lambda value: float(f"{value:.4g}"))(values).tolist()

    STORED.write_text(json.dumps(jax.tree.map(rounded, vars(tuning)), indent=1) + "\n")


# Fitting it.


def _powers(**given: float) -> np.ndarray:
    return np.array([given.get(name, 0.0) for name in FEATURES])


GUESS = Tuning(
    levels={
        "gyro": 3e-4,
        "bias": 3e-5,
        "accelerometer": 0.02,
        "disturbance": 5e-3,
        "velocity": 0.5,
        "position": 0.4,
        "field_east": 0.03,
        "field_north_up": 0.03,
        "gyro_at_rest": 4e-4,
        "disturbance_decay": 0.1,  # a rate, in 1/s
        "scale": 1.5e-3,
        "alignment": 2e-3,
        "first_disturbance": 0.01,
    },
    powers={
        "gyro": _powers(angular_speed=0.5),
        "bias": _powers(),
        "accelerometer": _powers(),
        "disturbance": _powers(field_residual=0.5),
        "velocity": _powers(shaking=0.5),
        "position": _powers(shaking=0.5),
        "field_east": _powers(field_residual=1),
        "field_north_up": _powers(field_residual=1),
    },
    gain=np.zeros(9),
    delays=np.zeros(2),
)


def apply_offsets(offsets: dict[str, Any]) -> Tuning:
    """The initial guess plus offsets, which are scaled so that 1.0 is a plausible offset."""
    return Tuning(
        levels={name: level * jnp.exp(offsets["levels"][name]) for name, level in GUESS.levels.items()},
        powers={name: powers + 0.5 * offsets["powers"][name] for name, powers in GUESS.powers.items()},
        gain=GUESS.gain + 0.003 * offsets["gain"],
        delays=GUESS.delays + 0.003 * offsets["delays"],
    )


def record_with_truth(trial: broad.Trial) -> jkf.Record:
    """Only the frame's attitude is known, at the beginning of the steps in which the body moves."""
    strapdown = integrate_gyro(trial.gyr, trial.acc, trial.mag, trial.rate)
    length = samples_per_step(trial.rate)
    rows = in_steps(np.arange(len(trial.gyr)), length)[:, 0]
    known = trial.scored[rows]
    body = Rotation.from_quat(trial.truth[rows[known]], scalar_first=True)
    truth = np.full((len(rows), STATE.size), np.nan)
    STATE.split(truth).frame[known] = (body * strapdown.now[rows[known]].inv()).as_quat(scalar_first=True)
    return make_record(trial.gyr, trial.acc, trial.mag, trial.rate, strapdown, truth)


def fit_tuning(trials: Sequence[broad.Trial], regularisation: float = 3e-5, steps: int = 60) -> Tuning:
    """Minimise the mean square error in rad², plus `regularisation` times the squared offsets from the guess."""
    fit = jkf.fit(
        lambda offsets: apply_offsets(offsets).model(),
        jax.tree.map(np.zeros_like, vars(GUESS)),
        [record_with_truth(trial) for trial in trials],
        objective="state_error",
        prior=lambda offsets: -regularisation * optax.tree.norm(offsets, squared=True),
        optimizer=optax.chain(
            optax.clip_by_global_norm(3e-4),
            optax.adam(optax.cosine_decay_schedule(0.1, steps), b1=0.8, b2=0.95),
        ),
        batch=4,
        max_steps=steps,
    )
    return apply_offsets(fit.params)


def cross_validate(trials: Sequence[broad.Trial], **options: Any) -> list[float]:
    """The error of each trial, with parameters that were fitted to the other folds."""
    errors = {}
    for fold in range(FOLDS):
        tuning = fit_tuning([trial for i, trial in enumerate(trials) if i % FOLDS != fold], **options)
        for i in range(fold, len(trials), FOLDS):
            errors[i] = broad.rms_error(functools.partial(orientations, tuning=tuning), trials[i])
    return [errors[i] for i in range(len(trials))]


def print_errors(title: str, trials: Sequence[broad.Trial], tuned: Sequence[float]) -> None:
    others = {
        "VQF": broad.run_vqf,
        "`attitude_model`": broad.run_attitude_model,
        "Initial guess": functools.partial(orientations, tuning=GUESS),
    }
    columns = [[broad.rms_error(estimator, trial) for trial in trials] for estimator in others.values()]
    errors = np.column_stack([*columns, tuned])
    names = [*(trial.name for trial in trials), "mean"]
    rows = np.column_stack([names, np.char.mod("%.2f", np.vstack([errors, errors.mean(0)]))])
    print(f"{title}: RMS error in degrees\n\n{markdown(['Trial', *others, 'Tuned'], rows)}\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of BROAD's .mat files")
    parser.add_argument("--cross-validate", action="store_true", help="score held-out fitting trials")
    parser.add_argument("--fit", action="store_true", help=f"fit to all fitting trials, and write {STORED.name}")
    parser.add_argument("--test", action="store_true", help="score the test trials (the default)")
    options = parser.parse_args()

    if options.cross_validate or options.fit:
        trials = [broad.read_trial(options.data, number) for number in broad.FITTING]
    if options.cross_validate:
        print_errors(f"Cross-validation in {FOLDS} folds", trials, cross_validate(trials))
    if options.fit:
        started = time.perf_counter()
        store_tuning(fit_tuning(trials))
        print(f"Fitted in {time.perf_counter() - started:.0f} s, and wrote {STORED.name}.\n", flush=True)
    if options.test or not (options.cross_validate or options.fit):
        trials = [broad.read_trial(options.data, number) for number in broad.TEST]
        print_errors("Test trials", trials, [broad.rms_error(orientations, trial) for trial in trials])


if __name__ == "__main__":
    main()
