"""The recursive estimators and the extended filters."""

import importlib.util
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import jkf
from experiments import coverage, drifting
from experiments.benchmarks.harness import Contender, Rows, compiled, race, row, timed
from experiments.coverage import START, TRUTH, swing
from experiments.drifting import WINDOW, Draw

_DT = 0.05
_DRAWS = 9


def _window(alpha: np.ndarray, x: np.ndarray, P: np.ndarray, y: np.ndarray, regressors: np.ndarray) -> tuple[Any, ...]:
    cost, Q = 0.0, np.diag(alpha**2)
    for reading, phi in zip(y, regressors, strict=True):
        z, cross = reading - phi @ x, P @ phi
        gain = cross / (phi @ cross + 0.01)
        x, P, cost = x + gain * z, P - gain[:, None] * cross + Q, cost + z * z
    return cost, x, P


def _nelder_mead(draw: Draw) -> float:
    """ISW-QO as the paper runs it."""
    alpha, predictions = np.zeros(2), [(np.zeros(2), np.eye(2))]
    for end in range(1, len(draw.y)):
        start = end - WINDOW if end >= WINDOW else end - 1
        window = (*predictions[start], draw.y[start:end], draw.regressors[start:end])
        if end >= WINDOW:
            alpha = minimize(lambda alpha, *window: _window(alpha, *window)[0], alpha, window, "Nelder-Mead").x
        predictions.append(_window(alpha, *window)[1:])
    return ((np.array([x for x, _ in predictions]) - draw.theta) ** 2).sum()


def iswqo() -> Rows:
    """The two searches need not agree, so their median errors are shown."""
    draws = [jax.device_get(drifting.jump(key)) for key in jax.random.split(jax.random.key(0), _DRAWS)]
    error = jax.jit(lambda draw: draw.error(jkf.ISWQO(drifting.tracker(0.0, 0.01), WINDOW)))
    first = timed(lambda: error(draws[0]))[0]
    ours, theirs = (np.median([timed(lambda d=d, f=f: f(d)) for d in draws], 0) for f in (error, _nelder_mead))
    work = f"ISW-QO, median of {_DRAWS} draws"
    yield row(work, f"jkf, error {ours[1]:.2f}", ours[0], first - ours[0], ratio=1)
    yield row(work, f"Nelder-Mead, error {theirs[1]:.2f}", theirs[0], ratio=theirs[0] / ours[0])


def rls() -> Rows:
    import padasip

    rng = np.random.default_rng(0)
    x = rng.normal(size=(10_000, 4))
    y = x @ [1, -2, 0.5, 0] + rng.normal(size=len(x))
    entries = {
        "jkf": compiled(lambda y, x: jkf.RLS(jkf.Gaussian(np.zeros(4), 10.0), 0.99).run(y, x).theta[:-1], y, x),
        "padasip": Contender(lambda: padasip.filters.FilterRLS(4, mu=0.99, eps=0.1, w="zeros").run(y, x)[2][1:]),
    }
    return race("RLS, 4 parameters", entries)


def extended() -> Rows:
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    def model(p: dict[str, Any]) -> jkf.NonlinearModel:
        def f(x: Any, u: Any = None, t: Any = None) -> Any:
            speed = x[1] + _DT * swing(p, x)[1]
            return jnp.array([x[0] + _DT * speed, speed])

        return jkf.NonlinearModel(
            f=f, h=lambda x, *_: x[:1], Q=_DT * p["Q"] * np.array([0, 1]), R=p["R"], initial=START
        )

    def dynamax(p: dict[str, Any], y: Any) -> Any:
        m = model(p)
        params = ParamsNLGSSM(START.mean, START.cov, m.f, m.Q, m.h, m.R * jnp.eye(1))
        return extended_kalman_filter(params, y, output_fields=[]).marginal_loglik

    y = jkf.simulate(model(TRUTH), jax.random.key(0), 10_000).y
    libraries = {"jkf": lambda p, y: jkf.log_likelihood(model(p), y), "dynamax": dynamax}
    entries = {name: compiled(jax.grad(function), TRUTH, y) for name, function in libraries.items()}
    return race("extended filter's gradient, pendulum", entries, tolerance=1e-4)  # dynamax adds 1e-9 to a variance


def continuous() -> Rows:
    if importlib.util.find_spec("cd_dynamax") is None:
        yield row("continuous-discrete gradient", "cd-dynamax is not installed", None)
        return
    import cd_dynamax as cd
    from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm import cdnlgssm_utils as parts

    class Drift(parts.LearnableVector):
        def f(self, x: Any = None, u: Any = None, t: Any = None) -> Any:
            return swing(self.params, x)

    def peer(p: dict[str, Any], y: Any, t: Any) -> Any:
        one, matrix = jnp.eye(1), parts.LearnableMatrix
        params = cd.ParamsCDNLGSSM(
            parts.ParamsLGSSMInitial(parts.LearnableVector(START.mean), matrix(START.cov)),
            parts.ParamsCDNLGSSMDynamics(Drift(p), matrix(jnp.array([[0.0], [1.0]])), matrix(p["Q"] * one), 1.0),
            parts.ParamsCDNLGSSMEmissions(parts.LearnableLinear(jnp.eye(1, 2), jnp.zeros(1)), matrix(p["R"] * one)),
        )
        settings = cd.EKFHyperParams(diffeqsolve_settings={"dt0": 0.03, "max_steps": 8})  # as few steps as jkf takes
        return cd.cdnlgssm_filter(params, y, t[:, None], settings, warn=False).marginal_loglik

    t = coverage.draw(jax.random.key(0), 1000)[1]
    y = jkf.simulate(coverage.pendulum(TRUTH), jax.random.key(0), len(t), t=t).y
    libraries = {"jkf": lambda p, y, t: jkf.log_likelihood(coverage.pendulum(p), y, t=t), "cd-dynamax": peer}
    entries = {name: compiled(jax.grad(function), TRUTH, y, t) for name, function in libraries.items()}
    yield from race("continuous-discrete gradient, 1,000 samples", entries, tolerance=1e-4)
