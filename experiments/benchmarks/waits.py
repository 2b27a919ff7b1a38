"""What a user waits for: each piece of work in a new process, compilation included.

This file uses only public names and runs by itself, so that it can time another checkout too.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.signal import lfilter

import jkf

Times = dict[str, float]


def _timed(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def _fitted(*arguments: Any) -> jkf.Fit:
    fit = jkf.fit(*arguments)
    assert fit.converged
    return fit


def four_states() -> tuple[np.ndarray, np.ndarray]:
    """`C`, and 5,000 samples."""
    rng = np.random.default_rng(4)
    C, noise = rng.normal(size=(2, 4)), rng.normal(size=(4, 5000)) * np.sqrt([[0.3], [1], [0.8], [0.5]])
    x = np.array([lfilter([1], [1, -a], w) for a, w in zip([0.95, 0.6, -0.4, -0.8], noise, strict=True)])
    return C, x.T @ C.T + 0.8 * rng.normal(size=(5000, 2))


def linear() -> Times:
    (C, y), initial = four_states(), jkf.Gaussian(np.zeros(4), 1.0)
    start = {"a": np.array([0.8, 0.4, -0.3, -0.6]), "q": jkf.Positive(np.ones(4)), "r": jkf.Positive(np.ones(2))}

    def build(p: dict[str, Any]) -> jkf.LinearModel:
        return jkf.LinearModel(A=jnp.eye(4) * p["a"], C=C, Q=p["q"], R=p["r"], initial=initial)

    def edited(p: dict[str, Any]) -> jkf.LinearModel:
        return jkf.LinearModel(A=jnp.eye(4) * p["a"], C=C, Q=p["q"] * p["r"][0], R=p["r"], initial=initial)

    return {
        "first fit of 10 parameters": _timed(lambda: _fitted(build, start, y)),
        "the same after an edit of build": _timed(lambda: _fitted(edited, start, y)),
    }


def statsmodels() -> Times:
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    class Diagonals(MLEModel):
        def update(self, params: np.ndarray, **options: Any) -> None:
            a, q, r = np.split(super().update(params, **options), [4, 8])
            self["transition"], self["state_cov"], self["obs_cov"] = np.diag(a), np.diag(q**2), np.diag(r**2)

    C, y = four_states()
    model = Diagonals(y, 4, initialization="known", initial_state=np.zeros(4), initial_state_cov=np.eye(4))
    model["design"], model["selection"] = C, np.eye(4)
    start = np.r_[0.8, 0.4, -0.3, -0.6, np.ones(6)]
    return {"first fit of 10 parameters": _timed(lambda: model.fit(start, maxiter=500, disp=False).bse)}


def armax() -> Times:
    u, e = np.random.default_rng(0).normal(size=(2, 6000))
    y = lfilter([0, 1, 0.5], [1, -1.5, 0.7], u) + lfilter([1, -0.5, 0.2], [1, -1.5, 0.7], e)
    start = {"a": np.array([-1.0, 0.3]), "b": np.ones(2), "c": np.zeros(2), "variance": jkf.Positive(1.0)}
    fits = []
    first = _timed(lambda: fits.append(_fitted(lambda p: jkf.armax_model(**p), start, y, u)))
    checks = _timed(lambda: [verb(fits[0].model, y, u) for verb in (jkf.score, jkf.diagnose, jkf.smooth)])
    return {"first ARMAX fit, diffuse start": first, "its score, diagnosis and smoother": checks}


def nile() -> Times:
    def level(p: dict[str, Any]) -> jkf.LinearModel:
        return jkf.LinearModel(A=1.0, C=1.0, Q=p["q"], R=p["r"], initial="diffuse")

    flow, start = jkf.load_nile(), {"q": jkf.Positive(1e3), "r": jkf.Positive(1e4)}
    return {"first Nile fit": _timed(lambda: _fitted(level, start, flow))}


def pendulum() -> Times:
    from scipy.integrate import solve_ivp

    t = np.arange(500) * 0.05
    swing = solve_ivp(lambda _, x: [x[1], -9 * np.sin(x[0]) - 0.2 * x[1]], (0, t[-1]), [2, 0], t_eval=t, rtol=1e-8)
    y = swing.y[0] + 0.05 * np.random.default_rng(0).normal(size=len(t))

    def cell() -> jkf.Fit:
        def build(p: dict[str, Any]) -> jkf.ContinuousNonlinearModel:
            return jkf.ContinuousNonlinearModel(
                f=lambda x, u, t: jnp.array([x[1], -p["gravity"] * jnp.sin(x[0]) - p["friction"] * x[1]]),
                h=lambda x, u, t: x[0],
                Q=[0, 1e-3],
                R=p["r"],
                initial=jkf.Gaussian([2, 0], 0.1),
            )

        start = {"gravity": jkf.Positive(8.0), "friction": jkf.Positive(0.4), "r": jkf.Positive(0.01)}
        return _fitted(build, start, y, None, t)

    return {"first pendulum fit, in continuous time": _timed(cell), "its cell run again": _timed(cell)}


def tanks() -> Times:
    """Two tanks in a row, with five parameters and 1,024 samples."""
    rng, t = np.random.default_rng(0), np.arange(1024) * 4.0
    u, x, levels = rng.uniform(1, 5, 64).repeat(16), np.array([4.0, 4.0]), []
    for pump in u:
        levels.append(x[1])
        for _ in range(40):
            x = x + 0.1 * np.array([0.035 * pump - 0.05 * x[0] ** 0.5, 0.05 * x[0] ** 0.5 - 0.045 * x[1] ** 0.5])
            x += 0.1**0.5 * 0.01 * rng.normal(size=2)
    y = np.array(levels) + 0.03 * rng.normal(size=len(t))

    def build(p: dict[str, Any]) -> jkf.ContinuousNonlinearModel:
        def f(x: Any, u: Any, t: Any) -> Any:
            flows = jnp.array([p["upper"], p["lower"]]) * jnp.sqrt(x)
            return jnp.array([p["pump"] * u[0] - flows[0], flows[0] - flows[1]])

        initial = jkf.Gaussian([4, 4], 0.1)
        return jkf.ContinuousNonlinearModel(f=f, h=lambda x, u, t: x[1], Q=p["q"], R=p["r"], initial=initial)

    start = {"pump": 0.04, "upper": 0.06, "lower": 0.06, "q": 1e-3, "r": 1e-2}
    params = {name: jkf.Positive(value) for name, value in start.items()}
    return {"first fit of two tanks, in continuous time": _timed(lambda: _fitted(build, params, y, u, t))}


def _lags_and_a_dead_time() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    u = np.sign(rng.normal(size=200)).repeat(5)
    return lfilter([0] * 6 + [0.02, 0.02], np.poly([0.9, 0.8]), u) + 0.05 * rng.normal(size=1000), u


def process() -> Times:
    return {
        "first fit of two poles and a dead time": _timed(lambda: jkf.identify(jkf.Process(2), *_lags_and_a_dead_time()))
    }


def transfer_function() -> Times:
    y, u = _lags_and_a_dead_time()
    return {"first fit of two poles and a dead time": _timed(lambda: jkf.identify(jkf.TransferFunction(2), y, u))}


def lengths() -> Times:
    C, y = four_states()
    model = jkf.LinearModel(A=0.9 * np.eye(4), C=C, Q=1.0, R=1.0, initial=jkf.Gaussian(np.zeros(4), 1.0))
    steps = np.linspace(300, 900, 30).astype(int)
    return {"filter on 30 lengths from 300 to 900": _timed(lambda: [jkf.filter(model, y[:T]) for T in steps])}


def compiled() -> Times:
    """The main figures of the other groups, without compilation."""
    from experiments.benchmarks.harness import compiled
    from experiments.benchmarks.linear import FIT_START, fit_problem, ours, slopes
    from experiments.benchmarks.problem import problem

    def best(work: Callable[[], Any]) -> float:
        seconds = [_timed(work)]
        while sum(seconds[1:]) < 0.5 and seconds[0] < 1.5:
            seconds.append(_timed(work))
        return min(seconds)

    gradient = slopes(ours)
    cases = [(gradient, n, 0.1) for n in (4, 8, 16, 64)]
    cases += [(gradient, 4, 0), (ours, 4, 0), (ours, 4, 0.1), (ours, 16, 0.1)]
    times = {}
    for function, n, gaps in cases:
        name = f"compiled {'likelihood' if function is ours else 'gradient'}{' with gaps' * (gaps > 0)}, n = {n}"
        times[name] = best(compiled(function, problem(n, gaps=gaps)).call)
    m, build = fit_problem(5000)
    _fitted(build, FIT_START, m.y)
    times["compiled fit of 10 parameters"] = best(lambda: _fitted(build, FIT_START, m.y))
    return times | {"the same under jit": best(compiled(lambda y: jkf.fit(build, FIT_START, y).stderr, m.y).call)}


JOBS = {job.__name__: job for job in (linear, statsmodels, armax, nile, pendulum, tanks, lengths, compiled)}
JOBS |= {job.__name__: job for job in (process, transfer_function)}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jkf.fit, jkf.filter, jkf.score, jkf.diagnose, jax.device_put(0.0)
    print(json.dumps(JOBS[sys.argv[1]]()))
