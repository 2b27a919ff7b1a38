"""Nonlinear models learned from data: the Silverbox, the cascaded tanks, and the bands of a forecast.

`experiments/records.py` names the files of --data. --rivals is a Python that has jax-sysid.
"""

import sys
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jkf
from experiments import records
from experiments.common import Study, job, panels, rival
from experiments.records import SETTLING, SILVERBOX

TANKS = {name: jkf.Positive(0.05) for name in ("k1", "k2", "k3", "k4")} | {"spill": jkf.Positive(0.5)}
TANKS |= {"k5": 0.0, "k6": 0.0, "k7": 0.0, "offset": 0.0, "start": jkf.Bounded([5.0, 5.0], 0, 10)}
SIZES = (1e-4, 1e-3, 1e-2)  # V/s: of what a network may add to the tanks' equations


def silverbox(folder: str) -> dict[str, Any]:
    (y, u), tests = records.silverbox(Path(folder))
    structure, identify, begun = (
        jkf.StateSpace(3, nonlinearity=jkf.PolynomialBasis()),
        jkf.identify,
        time.perf_counter(),
    )
    fit = identify(structure, y, u, objective="simulation")
    seconds, scores = (
        time.perf_counter() - begun,
        {name: jkf.score(fit.model, *test, start=SETTLING) for name, test in tests.items()},
    )
    errors = {name: 1e3 * score.simulation.rmse[0] for name, score in scores.items()}
    return {"seconds": seconds, "errors": errors, "arrow": scores["arrow"].simulation.output[:, 0].tolist()}


def tanks(p: dict[str, Any], known: bool = True) -> jkf.NonlinearModel:
    """Both levels stop at 10 V, and a share of the upper tank's overflow reaches the lower one."""

    def second(x: Array, u: Array, extra: Any) -> Array:
        root = jnp.sqrt(jnp.maximum(x, 1e-6))
        upper = p["k4"] * u[0] - p["k1"] * root[0] + p["k5"] * x[0]
        lower = p["k2"] * root[0] - p["k6"] * x[0] - p["k3"] * root[1] + p["k7"] * x[1]
        x = x + jnp.array([upper, lower]) + extra
        return jnp.minimum(x + jnp.array([0, p["spill"]]) * jnp.maximum(x[0] - 10, 0), 10)

    def f(x: Array, u: Array, t: Array) -> Array:
        extra = p["network"](jnp.append(x, u)) if "network" in p else 0
        return jax.lax.fori_loop(0, 4, lambda _, x: second(x, u, extra), x)

    start = jkf.Gaussian(p["start"], 0.0 if known else 1.0)
    return jkf.NonlinearModel(f=f, h=lambda x, u, t: x[1] + p["offset"], Q=0.0, R=p["noise"], initial=start)


def tank_score(fit: jkf.Fit, y: np.ndarray, u: np.ndarray) -> Any:
    return jkf.score(tanks(fit.params, known=False), y, u, start=SETTLING).simulation


def physical(y: np.ndarray, u: np.ndarray) -> jkf.Fit:
    return jkf.fit(tanks, TANKS | {"noise": jkf.Positive(0.1)}, y, u, optimizer="gauss-newton", max_steps=300)


def with_network(physics: jkf.Fit, y: np.ndarray, u: np.ndarray, size: float, seed: int) -> jkf.Fit:
    network = jkf.Network(8).between(np.c_[y, y, u], np.full((2, 2), size), seed)
    params = {
        name: kind.restarted(physics.params[name]) if hasattr(kind, "value") else physics.params[name]
        for name, kind in TANKS.items()
    }
    params |= {"noise": jkf.Fixed(physics.params["noise"]), "network": network}
    options = {"optimizer": "gauss-newton", "max_steps": 150, "stderr": False}
    return jkf.fit(tanks, params, y, u, prior=lambda p: p["network"].log_prior(), **options)


def tank_study(folder: Path) -> tuple[list[list[str]], Any]:
    ((y, u), test), begun = records.tanks(folder), time.perf_counter()
    physics = physical(y, u)
    seconds, score = time.perf_counter() - begun, tank_score(physics, *test)
    rows = [["physics", f"{score.rmse[0]:.3f}", f"{seconds:.0f}"]]

    # The network's size is chosen on the fitting data: each quarter is left out in turn.
    begun, quarters = time.perf_counter(), np.arange(len(y)) * 4 // len(y)

    def left_out(size: float) -> float:
        fits = (with_network(physics, np.where(quarters == i, np.nan, y), u, size, 0) for i in range(4))
        runs = (jkf.forecast(fit.model, None, len(y), u).output_mean[:, 0] for fit in fits)
        return sum(float(((run - y)[quarters == i] ** 2).sum()) for i, run in enumerate(runs))

    size = min(SIZES, key=left_out)
    errors = [tank_score(with_network(physics, y, u, size, seed), *test).rmse[0] for seed in range(5)]
    spread = f"{np.median(errors):.3f} ({min(errors):.3f} to {max(errors):.3f})"
    return [
        *rows,
        [f"physics and a network of size {size:g}, five seeds", spread, f"{time.perf_counter() - begun:.0f}"],
    ], score


def coverage(steps: int, seed: int) -> list[float]:
    """Of 95 % bands 1, 5 and 30 samples ahead, for a hardening spring with process noise."""

    def f(x: Array, u: Array, t: Array) -> Array:
        speed = 0.85 * x[1] + 0.3 * (u[0] - x[0] - 0.5 * x[0] ** 3)
        return jnp.array([x[0] + 0.3 * speed, speed])

    truth = jkf.NonlinearModel(f=f, h=lambda x, u, t: x[0], Q=[0, 0.003], R=0.001, initial=jkf.Gaussian([0, 0], 0.1))
    u = np.random.default_rng(seed).uniform(-1.5, 1.5, steps // 2).repeat(4)
    y = np.asarray(jkf.simulate(truth, jax.random.key(seed), len(u), u).y)
    fit = jkf.identify(jkf.StateSpace(2, nonlinearity=jkf.PolynomialBasis()), y[:steps], u[:steps])
    ahead = (jkf.predict(fit.model, y, u, horizon=horizon) for horizon in (1, 5, 30))
    return [
        100 * np.mean((np.abs(y - mean) < 1.96 * np.sqrt(cov[..., 0]))[steps:])
        for mean, cov in ((a.mean, a.cov) for a in ahead)
    ]


def main() -> None:
    study = Study("nonlinear", __doc__, data="the folder of the records", rivals="another environment's Python")
    folder, python = study.options.data, study.options.rivals
    warnings.simplefilter("ignore")  # The arrow goes beyond the fitted amplitudes on purpose.
    if folder:
        runs = {"jkf": job(sys.executable, "nonlinear.silverbox", folder)}
        runs |= {"jax-sysid": rival(python, "sysid_silverbox", folder)} if python else {}
        rows = [
            [name, *(f"{e:.3f}" for e in run["errors"].values()), f"{run['seconds']:.0f}"] for name, run in runs.items()
        ]
        study.table("Silverbox, RMS error in mV", ["Method", *SILVERBOX, "Seconds"], rows)
        rows, score = tank_study(folder)
        study.table("Cascaded tanks", ["Model", "RMS error, V", "Seconds"], rows)

        figure, (left, right) = panels(1, 2)
        arrow, level = records.silverbox(folder)[1]["arrow"][0][SETTLING:], records.tanks(folder)[1][0][SETTLING:]
        left.plot(1e3 * arrow, color="0.7", linewidth=0.4, label="measured")
        left.plot(1e4 * (arrow - runs["jkf"]["arrow"]), linewidth=0.4, label="10 times the simulation's error")
        left.set(title="Silverbox, arrow test", xlabel="sample", ylabel="mV")
        right.plot(level, color="0.6", label="measured")
        right.plot(score.output, linewidth=1.1, label="simulated, physics")
        right.set(title="Cascaded tanks, test", xlabel="sample", ylabel="V", ylim=(1.5, 12.5))
        left.legend(loc="upper left", fontsize="small")
        right.legend(loc="upper left", ncols=2, fontsize="small")
        study.save(figure, "benchmarks")

    shares = np.array([coverage(600 if study.quick else 3000, seed) for seed in range(1 if study.quick else 5)])
    rows = [
        [ahead, f"{s.mean():.1f}", f"{s.min():.1f} to {s.max():.1f}"]
        for ahead, s in zip((1, 5, 30), shares.T, strict=True)
    ]
    study.table("Held-out samples inside a 95 % band", ["Samples ahead", "Mean, %", "Over the records"], rows)


if __name__ == "__main__":
    main()
