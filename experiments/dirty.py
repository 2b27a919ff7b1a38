"""Student's t noise on a local level with q = 0.01 and r = 1, in which 5 % of the samples are off by 20."""

from typing import Any

import numpy as np

import jkf
from experiments.common import Study


def robust(p: dict[str, Any]) -> jkf.KalmanFilter:
    return jkf.KalmanFilter(jkf.structural_model(level=p["q"], noise=p["r"]), dof=p["dof"])


def trial(seed: int, steps: int) -> list[float]:
    rng, model = np.random.default_rng(seed), jkf.structural_model(level=0.01, noise=1.0)
    x, bad = np.cumsum(0.1 * rng.normal(size=steps)), rng.random(steps) < 0.05
    y = x + rng.normal(size=steps) + 20 * bad * rng.choice([-1, 1], steps)
    runs = (jkf.filter(model, np.where(bad, np.nan, y)), jkf.filter(model, y), jkf.KalmanFilter(model, dof=4.0).run(y))
    told, *errors = (np.sqrt(np.mean((run.mean[200:, 0] - x[200:]) ** 2)) for run in runs)
    start = {"q": jkf.Positive(0.1), "r": jkf.Positive(3.0)}
    fits = (jkf.fit(robust, start | {"dof": dof}, y) for dof in (jkf.Fixed(4.0), jkf.Positive(4.0)))
    return [*(error / told for error in errors), *(fit.params["q"] / 0.01 for fit in fits)]


def main() -> None:
    study = Study("dirty", __doc__)
    runs, steps = (2, 500) if study.quick else (20, 5000)
    names = [f"state error of {kind}, over that of a filter that is told" for kind in ("a plain filter", "dof=4")]
    names += [f"fitted q over the truth, dof {how}" for how in ("held at 4", "fitted too")]
    low, middle, high = np.quantile([trial(seed, steps) for seed in range(runs)], [0.1, 0.5, 0.9], axis=0)
    rows = [[name, f"{b:.2f}", f"{a:.2f} to {c:.2f}"] for name, a, b, c in zip(names, low, middle, high, strict=True)]
    study.table(f"{runs} records of {steps} samples", ["Ratio", "Median", "10 to 90 %"], rows)


if __name__ == "__main__":
    main()
