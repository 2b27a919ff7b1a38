"""Transfer functions and spectral estimates: random plants whose truth is known, and two measured records.

`experiments/records.py` names the files of --data.
"""

import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, signal

import jkf
from experiments import records
from experiments.common import Study
from experiments.identification import mirror_error
from jkf.fitting.criterion import Criterion
from jkf.fitting.fit import Options, run_fit
from jkf.optimize.minimize import GAUSS_NEWTON

SAMPLES = 1000
LEAD_IN = 500  # samples that are dropped, so that a record begins in motion
MIRROR_RATE = 6400.0


class Plant(NamedTuple):
    """Time counts in samples."""

    numerator: np.ndarray
    denominator: np.ndarray
    delay: float

    def sampled(self) -> tuple[np.ndarray, np.ndarray]:
        """The polynomials in the delay operator from a held input to the samples, by Van Loan's exponential."""
        A, B, C, D = signal.tf2ss(self.numerator, self.denominator)
        n = len(A)
        joined = np.block([[A, B], [np.zeros((1, n + 1))]])
        whole = int(np.ceil(self.delay))
        step = linalg.expm(joined)
        output = np.hstack([C, D]) @ linalg.expm(joined * (whole - self.delay))
        b, a = signal.ss2tf(step[:n, :n], step[:n, n:], output[:, :n], output[:, n:])
        return np.append(np.zeros(whole), b[0]), a


def random_plant(rng: np.random.Generator) -> Plant:
    """1 to 4 poles from 0.03 to 1 rad per sample, fewer zeros on either side, and a dead time of up to 20 samples."""

    def rate() -> float:
        return float(np.exp(rng.uniform(np.log(0.03), 0)))

    count = rng.integers(1, 5)
    poles: list[complex] = []
    while len(poles) < count:
        if count - len(poles) > 1 and rng.random() < 0.5:
            poles += list(rate() * np.roots([1, 2 * rng.uniform(0.1, 0.9), 1]))
        else:
            poles.append(-rate())
    zeros = [rate() * rng.choice([-1, -1, 1]) for _ in range(rng.integers(count))]
    numerator, denominator = np.atleast_1d(np.poly(zeros)), np.poly(poles).real
    gain = rng.uniform(0.5, 5) * rng.choice([-1, 1])
    return Plant(numerator * gain * denominator[-1] / numerator[-1], denominator, rng.uniform(0.5, 20))


def record_of(plant: Plant, u: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """The output after the lead-in, around 3, with white noise of 3 to 20 % of its size. Also that noise's variance."""
    clean = signal.lfilter(*plant.sampled(), u)[LEAD_IN:]
    size = rng.uniform(0.03, 0.2) * clean.std()
    return 3 + clean + size * rng.normal(size=len(clean)), size**2


def one_transfer_function(seed: int) -> dict[str, float]:
    """How far the fit falls short of one from the truth, and which of its intervals hold the truth."""
    rng = np.random.default_rng(seed)
    plant = random_plant(rng)
    hold = rng.integers(1, 9)
    u = np.sign(rng.normal(size=SAMPLES + LEAD_IN)).repeat(hold)[: SAMPLES + LEAD_IN]
    y, variance = record_of(plant, u, rng)
    record = jkf.Record(y, u[LEAD_IN:])
    fit = jkf.identify(jkf.TransferFunction(len(plant.denominator) - 1, len(plant.numerator) - 1), record)

    truth = plant._asdict() | {"offset": 3.0, "variance": variance}
    space: Any = fit._space.restarted(truth)
    options = Options(GAUSS_NEWTON, by_information=True, min_improvement=1e-4)
    reference = run_fit(fit._form, space.tree(space.constraints), [record], Criterion(), options)

    def figures(params: dict[str, Any]) -> Any:
        return params["numerator"][-1] / params["denominator"][-1], params["delay"]

    (gain, delay), (gain_error, delay_error) = fit.derive(figures)
    true_gain, true_delay = figures(truth)
    inside = [abs(fit.params[name] - truth[name]) <= 1.96 * fit.stderr[name] for name in ("numerator", "denominator")]
    frequencies = np.geomspace(0.002, 0.1, 12)
    s = 2j * np.pi * frequencies
    true = np.abs(np.polyval(plant.numerator, s) / np.polyval(plant.denominator, s))
    low, high = (limit[:, 0, 0] for limit in jkf.frequency_response(fit, frequencies).magnitude_band())
    return {
        "within 1 of a fit from the truth": float(reference.log_likelihood - fit.log_likelihood < 1),
        "converged": float(fit.converged),
        "gain inside its 95 % interval": float(abs(gain - true_gain) <= 1.96 * gain_error),
        "dead time inside its 95 % interval": float(abs(delay - true_delay) <= 1.96 * delay_error),
        "coefficients inside their 95 % intervals": float(np.r_[inside[0], inside[1][1:]].mean()),
        "magnitude inside its 95 % band": float(np.mean((low <= true) & (true <= high))),
    }


def one_spectrum(seed: int, periodic: bool) -> list[float]:
    """The shares of the frequencies at which the bands of the magnitude and of the phase hold the truth."""
    rng = np.random.default_rng(seed)
    plant = random_plant(rng)
    u = np.resize(rng.normal(size=250 if periodic else SAMPLES + LEAD_IN), SAMPLES + LEAD_IN)
    spectrum = jkf.spectral_estimate(record_of(plant, u, rng)[0], u[LEAD_IN:])
    true = signal.freqz(*plant.sampled(), spectrum.frequencies, fs=1)[1][:, None, None]
    angle = spectrum.phase + np.angle(true / spectrum.value)
    bands = (np.abs(true), spectrum.magnitude_band()), (angle, spectrum.phase_band())
    circle = np.abs(spectrum.value - true) <= np.sqrt(-np.log(0.05)) * spectrum.stderr
    return [*(np.mean((low <= value) & (value <= high)) for value, (low, high) in bands), circle.mean()]


def hair_dryer(folder: Path) -> tuple[jkf.Fit, float]:
    """Two poles and a dead time, fitted to the first half, and the fit of their simulation of the second."""
    u, y = np.loadtxt(folder / "hair_dryer.dat").T
    t = 0.08 * np.arange(len(y))
    half = len(y) // 2
    fit = jkf.identify(jkf.TransferFunction(2), y[:half], u[:half], t[:half])
    return fit, jkf.score(fit, y, u, t, start=half).simulation.percent[0]


def mirror(folder: Path) -> dict[str, Any]:
    begun = time.perf_counter()
    train = [jkf.Record(y, u, np.arange(len(y)) / MIRROR_RATE) for y, u in records.mirror(folder, "train")]
    spectrum = jkf.spectral_estimate(train)
    fit = jkf.identify(jkf.StateSpace(28), spectrum)
    seconds = time.perf_counter() - begun
    return {"error": mirror_error(fit.model, folder), "seconds": seconds, "frequencies": len(spectrum.frequencies)}


def main() -> None:
    study = Study("plants", __doc__, data="the folder of the records")
    warnings.simplefilter("ignore")  # Some random plants have a pole that their record cannot show.
    if folder := study.options.data:
        fit, percent = hair_dryer(folder)
        rows = [["hair dryer", f"{fit.free_parameters - 1} parameters and a variance; held-out fit {percent:.1f} %"]]
        if not study.quick:
            result = "error {error:.2f} %, from {frequencies} frequencies in {seconds:.0f} s".format(**mirror(folder))
            rows.append(["mirror, order 28, from its frequency response", result])
        study.table("Measured records", ["Record", "Result"], rows)

    count = 1 if study.quick else 100
    runs = [one_transfer_function(seed) for seed in range(count)]
    rows = [[name, f"{100 * np.mean([run[name] for run in runs]):.1f}"] for name in runs[0]]
    study.table(f"{count} random transfer functions, {SAMPLES:,} samples each", ["Share", "%"], rows)

    rows = []
    for name, periodic in (("white noise", False), ("four periods", True)):
        shares = np.mean([one_spectrum(seed, periodic) for seed in range(count)], 0)
        rows.append([name, *(f"{100 * share:.1f}" for share in shares)])
    head = ["Input", "Magnitude, %", "Phase, %", "Complex value, %"]
    study.table(f"95 % intervals of the spectral estimates of {count} random plants", head, rows)


if __name__ == "__main__":
    main()
