"""Grey-box identification on measured records. Each study runs if its files are given.

Heater: the TCLab board in dowlinglab/pyomo-doe on GitHub (BSD-3).
Motor: the rig of nebisman/UNDCMotor on GitHub (MIT).
Pendulum: dfki-ric-underactuated-lab/torque_limited_simple_pendulum on GitHub (BSD-3).
"""

from pathlib import Path
from typing import Any

import numpy as np

import jkf
from experiments import rigs
from experiments.common import Study, panels
from jkf import Positive

HEAD = ["Model", "Estimates", "Scored on", "One-step prediction, RMS", "Simulation, RMS", "Simulation, fit"]


def estimates(fit: jkf.Fit) -> str:
    if fit.unidentified:
        return "not identifiable: " + ", ".join(fit.unidentified)
    errors = np.sqrt(np.diag(fit.cov))
    shown = (
        f"{name} {value:.4g} ± {error:.2g}" for name, value, error in zip(fit.names, fit.estimates, errors, strict=True)
    )
    return ", ".join(shown).replace("± nan", "(on its bound)") + ("" if fit.converged else " (not converged)")


def judged(model: Any, record: tuple[Any, Any, Any], ax: Any, label: str, start: int | None = None) -> list[str]:
    """Score a model, and draw its simulation over the measurement."""
    y, _, t = record
    score = jkf.score(model, *record, start=start)
    if not ax.lines:
        ax.plot(t, y, color="0.6", linewidth=1, label="measured")
    ax.plot(t[score.start :], score.simulation.output[:, 0], linewidth=1, label=f"simulation: {label}")
    ax.set_xlabel("time (s)")
    ax.legend(fontsize="small")
    return [
        f"{score.prediction.rmse[0]:.3g}",
        f"{score.simulation.rmse[0]:.3g}",
        f"{score.simulation.percent[0]:.1f} %",
    ]


def heater(study: Study, sine: Path, step: Path) -> None:
    records = {"sine (fitted)": rigs.heater_record(sine), "step (held out)": rigs.heater_record(step)}
    data = records["sine (fitted)"]
    noise = {"Q": Positive(1e-3), "R": Positive(1e-2)}
    fits = {
        "two lags": jkf.fit(rigs.two_lags, rigs.TWO_LAGS, *data, objective="innovations"),
        "two lags with noise": jkf.fit(rigs.two_lags, rigs.TWO_LAGS | noise, *data),
        "heat balance": jkf.fit(rigs.heat_balance, rigs.HEAT_BALANCE, *data, objective="innovations"),
    }
    figure, axes = panels(1, 2)
    rows = []
    for name, fit in fits.items():
        for i, (ax, (title, record)) in enumerate(zip(axes, records.items(), strict=True)):
            rows.append([name, "" if i else estimates(fit), title, *judged(fit.model, record, ax, name)])
            ax.set(title=f"heater, {title}", ylabel="rise of T1 (°C)")
    study.save(figure, "heater")
    study.table(f"Heater, in °C; two lags leave a sum of squares of {fits['two lags'].cost:.2f}", HEAD, rows)


def motor(study: Study, prbs: Path) -> None:
    record = rigs.motor_record(prbs)
    half, (figure, (left, right)) = len(record[0]) // 2, panels(1, 2)
    first = [part[:half] for part in record]
    whole = jkf.fit(rigs.one_lag, rigs.ONE_LAG, *record, objective="innovations")
    fits = {
        "one lag": jkf.fit(rigs.one_lag, rigs.ONE_LAG, *first, objective="innovations"),
        "one lag with noise": jkf.fit(rigs.one_lag, rigs.ONE_LAG | {"Q": Positive(100.0), "R": Positive(10.0)}, *first),
    }
    rows = [["one lag", estimates(whole), "all (fitted)", *judged(whole.model, record, left, "one lag")]]
    rows += [
        [name, estimates(fit), "second half (held out)", *judged(fit.model, record, right, name, half)]
        for name, fit in fits.items()
    ]
    left.set(title="motor, fitted", ylabel="speed less its mean (deg/s)", xlim=(0, 15))
    right.set(title="motor, held out", xlim=(60, 75))
    study.save(figure, "motor")
    study.table("Motor, in deg/s", HEAD, rows)


def motor_recursively(study: Study, prbs: Path) -> None:
    y, u, t = rigs.motor_record(prbs)
    half, dt = len(y) // 2, t[1] - t[0]

    def innovations_model(theta: Any) -> jkf.LinearModel:
        a, b, c = theta
        return jkf.armax_model(a=a, b=b, c=c, variance=10.0, initial=jkf.Gaussian(0, 1e4))

    results = {
        "RLS": jkf.RLS(jkf.Gaussian([0, 0], 1e6)).run(*jkf.ARX(1, 1).run(y, u)),
        "RELS": jkf.RELS(1, 1, 1, initial=jkf.Gaussian([0, 0, 0], [1e6, 1e6, 1e3])).run(y, u),
        "MEKF": jkf.MEKF(innovations_model, jkf.Gaussian([-0.9, 50, 0], [0.01, 1e4, 0.01])).run(y, u),
    }
    offline = jkf.fit(innovations_model, np.array([-0.9, 50, 0]), y, u)
    paths = {name: (np.asarray(result.theta), result.innovation) for name, result in results.items()}
    paths["offline ARMAX"] = np.tile(offline.params, (len(y), 1)), jkf.filter(offline.model, y, u).innovation
    figure, (left, right) = panels(1, 2)
    rows = []
    for name, (theta, innovation) in paths.items():
        with np.errstate(all="ignore"):
            gain, tau = theta[:, 1] / (1 + theta[:, 0]), -dt / np.log(-theta[:, 0])
        left.plot(t, gain, label=name)
        right.plot(t, tau)
        rows.append([name, f"{gain[-1]:.0f}", f"{tau[-1]:.3f}", f"{np.sqrt(np.mean(innovation[half:] ** 2)):.3f}"])
    left.set(ylabel="gain (deg/s per V)", xlabel="time (s)", ylim=(1000, 2500))
    right.set(ylabel="time constant (s)", xlabel="time (s)", ylim=(0.2, 0.8))
    left.legend()
    study.save(figure, "motor_recursive")
    study.table(
        "Motor, first order", ["Estimator", "Gain", "Time constant (s)", "One-step RMS error, second half"], rows
    )


def pendulum(study: Study, path: Path) -> None:
    table = jkf.read_table(path, ["position", "torque", "time"])
    record = tuple(table[name].to_numpy() for name in table)
    split = 2 * len(table) // 3
    fit = jkf.fit(rigs.pendulum, rigs.PENDULUM, *(part[:split] for part in record))
    figure, (left, right) = panels(1, 2)
    rows = [
        [
            "friction",
            estimates(fit),
            "first two thirds (fitted)",
            *judged(fit.model, [part[:split] for part in record], left, "from rest"),
        ],
        ["friction", "", "last third (held out)", *judged(fit.model, record, right, "from the split", split)],
    ]
    left.set(title="pendulum, fitted", ylabel="angle (rad)")
    right.set(title="pendulum, held out")
    study.save(figure, "pendulum")
    study.table(f"Pendulum, in rad\n\n{jkf.diagnose(fit.model, *record)}", HEAD, rows)


def main() -> None:
    study = Study(
        "measured",
        __doc__,
        sine="tclab_sine_test_5min_period.csv",
        step="tclab_step_test.csv",
        motor="DCmotor_prbs_open_exp.csv",
        pendulum="pendulum_sysid_measured.csv",
    )
    files = study.options
    if bool(files.sine) != bool(files.step) or not (files.sine or files.motor or files.pendulum):
        raise SystemExit("Give --sine and --step, --motor or --pendulum. See --help.")
    if files.sine:
        heater(study, files.sine, files.step)
    if files.motor:
        motor(study, files.motor)
        motor_recursively(study, files.motor)
    if files.pendulum:
        pendulum(study, files.pendulum)


if __name__ == "__main__":
    main()
