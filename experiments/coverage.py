"""How often the 95 % intervals of a fit hold the truth, for a damped pendulum with uneven times and 20 % gaps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

import jkf
from experiments.common import Study

TRUTH = {"stiffness": 9.81, "damping": 0.4, "Q": 0.5, "R": 0.01}
START = jkf.Gaussian([1.5, 0], 0.1)


def swing(p: dict[str, Any], x: Array) -> Array:
    return jnp.array([x[1], -p["stiffness"] * jnp.sin(x[0]) - p["damping"] * x[1]])


def pendulum(p: dict[str, Any]) -> jkf.ContinuousNonlinearModel:
    return jkf.ContinuousNonlinearModel(
        f=lambda x, u, t: swing(p, x), h=lambda x, u, t: x[0], G=[0, 1], Q=p["Q"], R=p["R"], initial=START
    )


def draw(key: PRNGKeyArray, steps: int) -> tuple[Array, Array]:
    times, noise, gaps = jax.random.split(key, 3)
    t = jax.random.uniform(times, (steps,), minval=0.02, maxval=0.12).cumsum()
    y = jkf.simulate(pendulum(TRUTH), noise, steps, t=t).y
    return jnp.where(jax.random.bernoulli(gaps, 0.2, y.shape), jnp.nan, y), t


def main() -> None:
    study = Study("coverage", __doc__)
    runs, steps = (4, 200) if study.quick else (200, 1000)

    def trial(key: PRNGKeyArray) -> tuple[Any, Any, Array]:
        y, t = draw(key, steps)
        fit = jkf.fit(pendulum, {name: jkf.Positive(0.8 * value) for name, value in TRUTH.items()}, y, t=t)
        return fit.params, fit.stderr, fit.converged

    params, stderr, converged = jax.device_get(jkf.monte_carlo(trial, jax.random.key(0), runs, chunk=1))
    rows = []
    for name, truth in TRUTH.items():
        covered = np.mean(np.abs(params[name] - truth) <= 1.96 * stderr[name])
        figures = (params[name].mean(), params[name].std(), np.nanmean(stderr[name]))
        rows.append([name, truth, *(f"{figure:.4g}" for figure in figures), f"{100 * covered:.1f} %"])
    head = ["Parameter", "Truth", "Mean", "Spread", "Mean standard error", "Covered"]
    study.table(f"{runs} records of {steps} samples; {converged.sum()} fits converged", head, rows)


if __name__ == "__main__":
    main()
