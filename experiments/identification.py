"""Linear models from records alone: measured benchmarks, and random systems whose truth is known.

`experiments/records.py` names the files of --data. --rivals is a Python that has jax-sysid, nfoursid and pandas.
"""

import resource
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg, signal

import jkf
from experiments import records
from experiments.common import Study, job, rival
from jkf.identification.data.records import Data
from jkf.identification.state_space.order_selection import FINE, Search
from jkf.identification.state_space.prediction_error import PredictionError
from jkf.identification.state_space.predictor import Predictor
from jkf.identification.state_space.subspace import Subspace

OBJECTIVES = ("likelihood", "simulation")
FURNACE = {"b": [-0.530, -0.371, -0.510], "f": [-0.566, 0.012], "d": [-1.532, 0.633]}  # by conditional least squares


def timed(structure: Any, *data: Any, **options: Any) -> tuple[jkf.Fit, float]:
    identify = jkf.identify  # Its import is not timed.
    begun = time.perf_counter()
    return identify(structure, *data, **options), time.perf_counter() - begun


def cd_arm(folder: str, objective: str) -> dict[str, Any]:
    y, u = records.cd_arm(Path(folder))
    half = len(y) // 2
    fit, seconds = timed(jkf.StateSpace(4), y[:half], u[:half], objective=objective)
    percent = jkf.score(fit.model, y, u, start=half).simulation.percent
    return {"seconds": seconds, "percent": percent.tolist(), "converged": bool(fit.converged)}


def steam_generator(folder: Path, objective: str) -> float:
    y, u = records.steam_generator(folder)
    half = len(y) // 2
    fit = jkf.identify(jkf.StateSpace(8), y[:half], u[:half], objective=objective)
    return jkf.score(fit.model, y, u, start=half).simulation.percent.mean()


def mirror(folder: str, objective: str) -> dict[str, Any]:
    train = [jkf.Record(*pair) for pair in records.mirror(Path(folder), "train")]
    fit, seconds = timed(jkf.StateSpace(28), train, objective=objective)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    error = mirror_error(fit.model, Path(folder))
    return {"seconds": seconds, "error": error, "memory": memory, "converged": bool(fit.converged)}


def mirror_error(model: jkf.LinearModel, folder: Path) -> float:
    """In percent, on the test records, by the benchmark's protocol."""
    errors = []
    system = (model.A, np.c_[model.B, model.c], model.C, np.c_[model.D, model.d], 1)
    for y, u in records.mirror(folder, "test"):
        periodic = np.r_[u[len(u) // 2 :], u]  # A period's end leads in.
        simulated = signal.dlsim(system, np.c_[periodic, np.ones(len(periodic))])[1][-len(y) :]
        for error, period in zip(np.split(y - simulated, 2), np.split(y, 2), strict=True):
            errors.append(np.sqrt((error[100:] ** 2).mean(0)) / period[100:].std(0))
    return float(100 * np.mean(errors))


def small_records(folder: Path) -> list[list[str]]:
    u, y = np.loadtxt(folder / "hair_dryer.dat").T
    half = len(y) // 2
    dryer = jkf.identify(jkf.Polynomial(range(1, 5), range(1, 5), nk=range(1, 7)), y[:half], u[:half])
    chosen = dryer.candidates.iloc[0]
    percent = jkf.score(dryer.model, y, u, start=half).simulation.percent[0]
    rows = [["hair dryer, ARX", f"na {chosen.na}, nb {chosen.nb}, nk {chosen.nk}; held-out fit {percent:.1f} %"]]

    rows += [[f"steam generator, {kind}", f"held-out fit {steam_generator(folder, kind):.1f} %"] for kind in OBJECTIVES]

    gas = jkf.read_table(folder / "gas_furnace.csv")
    furnace = jkf.identify(jkf.Polynomial(nb=3, nf=2, nd=2, nk=3), gas.CO2, gas.InputGasRate)
    worst = max(
        np.abs((furnace.params[name] - np.array(c)) / furnace.stderr[name]).max() for name, c in FURNACE.items()
    )
    rows.append(["gas furnace, Box-Jenkins", f"within {worst:.2f} standard errors of conditional least squares"])

    step, sine = (jkf.read_table(folder / f"tclab_{name}.csv") for name in ("step_test", "sine_test_5min_period"))
    heater = jkf.identify(jkf.Process(before=0), step.T1 - step.T1[0], step.Q1, step.Time)
    percent = jkf.score(heater.model, sine.T1 - sine.T1[0], sine.Q1, sine.Time).simulation.percent[0]
    gain, (lag,), delay = (heater.params[name] for name in ("gain", "time_constants", "delay"))
    return [
        *rows,
        ["heater's step test", f"gain {gain:.3f}, lag {lag:.1f} s, dead time {delay:.1f} s; sine test {percent:.1f} %"],
    ]


def random_system(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """`A`, `B`, `C`, `D`, `K` and `R` of 2 to 8 states, for a process noise of 0.05 and a measurement noise of 0.1."""
    m, p = rng.integers(1, 4, 2)
    n = rng.integers(2, 9)
    blocks: list[Any] = []
    while (left := n - sum(map(len, blocks))) > 0:
        size, angle = rng.uniform(0.3, 0.97), rng.uniform(0.05, 3)
        turning = size * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        blocks.append(turning if left > 1 and rng.random() < 0.6 else [[size * rng.choice([1, 1, -1])]])
    A = linalg.block_diag(*blocks)
    B, C, D = (rng.normal(size=shape) for shape in ((n, m), (p, n), (p, m)))
    P = linalg.solve_discrete_are(A.T, C.T, 0.05 * np.eye(n), 0.1 * np.eye(p))
    R = C @ P @ C.T + 0.1 * np.eye(p)
    return A, B, C, D, A @ P @ C.T @ np.linalg.inv(R), R


def one_system(seed: int) -> tuple[float, ...]:
    """How far the fit falls short of one from the truth, whether it converged, and its bands' coverage."""
    rng = np.random.default_rng(seed)
    A, B, C, D, K, R = random_system(rng)
    p, m = D.shape
    n = len(A)
    u = rng.normal(size=(1000, m))
    e = rng.normal(size=(1000, p)) @ np.linalg.cholesky(R).T
    y = signal.dlsim((A, np.c_[B, K], C, np.c_[D, np.eye(p)], 1), np.c_[u, e], x0=rng.normal(size=n))[1]
    fit = jkf.identify(jkf.StateSpace(n), y, u)

    data = Data([jkf.Record(y, u)])
    inputs, outputs = data.scales[:m], data.scales[m:, None]
    truth = Predictor.of(A, B * inputs, C / outputs, np.c_[np.zeros(p), D * inputs / outputs], K * outputs.T)
    search = Search(PredictionError(data.series, m, True, True), Subspace(data.series, m, True), 1, 3000, None)
    reference = search.refine(search.problem.errors(truth), 3000, FINE).point.log_likelihood - data.log_scale

    frequencies = np.linspace(0.01, 0.49, 25)
    true = C @ np.linalg.solve(np.exp(2j * np.pi * frequencies)[:, None, None] * np.eye(n) - A, B[None]) + D
    response = jkf.frequency_response(fit, frequencies)
    angle = response.phase + np.angle(true / np.asarray(response.value))
    bands = ((np.abs(true), response.magnitude_band()), (angle, response.phase_band()))
    covered = (np.mean((low <= value) & (value <= high)) for value, (low, high) in bands)
    return float(reference - fit.log_likelihood), float(fit.converged), *covered


def main() -> None:
    study = Study("identification", __doc__, data="the folder of the records", rivals="another environment's Python")
    folder, python = study.options.data, study.options.rivals
    warnings.simplefilter("ignore")  # Some random systems have a state that their record cannot show.
    if folder:
        runs = {f"jkf, {kind}": job(sys.executable, "identification.cd_arm", folder, kind) for kind in OBJECTIVES}
        for name, function in {"jax-sysid": "sysid_cd_arm", "nfoursid": "nfoursid_cd_arm"}.items() if python else ():
            runs[name] = rival(python, function, folder)
        rows = [
            [
                name,
                *(f"{x:.1f}" for x in (*run["percent"], np.mean(run["percent"]))),
                f"{run['seconds']:.2f}",
                run.get("converged", ""),
            ]
            for name, run in runs.items()
        ]
        study.table(
            "CD arm, order 4", ["Method", "Output 1, %", "Output 2, %", "Mean, %", "Seconds", "Converged"], rows
        )
        study.table("Small records", ["Record", "Result"], small_records(folder))
    if folder and not study.quick:
        runs = {kind: job(sys.executable, "identification.mirror", folder, kind) for kind in OBJECTIVES}
        rows = [
            [kind, f"{r['error']:.2f}", f"{r['seconds']:.0f}", f"{r['memory']:.2f}", r["converged"]]
            for kind, r in runs.items()
        ]
        study.table("Mirror, order 28", ["Objective", "Error, %", "Seconds", "GB", "Converged"], rows)

    short, converged, magnitude, phase = np.array([one_system(seed) for seed in range(2 if study.quick else 200)]).T
    shares = {"within 1 of a fit from the truth": short < 1, "converged": converged}
    shares |= {"magnitude inside its 95 % band": magnitude, "phase inside its 95 % band": phase}
    rows = [[name, f"{100 * values.mean():.1f}"] for name, values in shares.items()]
    study.table(f"{len(short)} random systems, 1,000 samples each", ["Share", "%"], rows)


if __name__ == "__main__":
    main()
