"""The linear Kalman filter: likelihood, gradient, smoother, batches, fits and streaming."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jkf
from experiments.benchmarks import peers
from experiments.benchmarks.harness import Contender, Rows, compiled, race
from experiments.benchmarks.problem import SIZES, Problem, problem

FIT_START = {"a": np.array([0.8, 0.4, -0.3, -0.6]), "q": jkf.Positive(np.ones(4)), "r": jkf.Positive(np.ones(2))}


def ours(m: Problem) -> Any:
    return jkf.log_likelihood(m.model(), m.y)


def slopes(likelihood: Callable[[Problem], Any]) -> Callable[[Problem], Any]:
    """The gradient in A, Q and R."""
    return lambda m: jax.grad(lambda free: likelihood(Problem(*free, m.C, m.y)))(m[:3])


def _likelihoods(work: str, m: Problem, **others: Callable[[Problem], Any]) -> Rows:
    entries = {
        "jkf": compiled(ours, m),
        "statsmodels": Contender(peers.statsmodels(m).ssm.loglike),
        "ssfortran": Contender(peers.ssfortran(m).loglike),
        "C": peers.plain_c(m),
    }
    return race(work, entries | {name: compiled(function, m) for name, function in others.items()})


def likelihood() -> Rows:
    for n in SIZES:
        others = {"dynamax": peers.dynamax, "cuthbert": peers.cuthbert} if n in (2, 4, 16) else {}
        yield from _likelihoods(f"likelihood, n = {n}", problem(n), **others)


def gaps() -> Rows:
    """With gaps the covariance never settles, so no library can take a shortcut."""
    for n in SIZES:
        yield from _likelihoods(f"likelihood with gaps, n = {n}", problem(n, gaps=0.1))
    for n in (4, 8, 16, 64):
        m, libraries = problem(n, gaps=0.1), {"jkf": ours} | ({"cuthbert": peers.cuthbert} if n == 4 else {})
        entries = {name: compiled(slopes(function), m) for name, function in libraries.items()}
        yield from race(f"gradient with gaps, n = {n}", entries)


def gradient() -> Rows:
    for n in SIZES:
        m, libraries = (
            problem(n),
            {"jkf": ours, "dynamax": peers.dynamax} | ({"cuthbert": peers.cuthbert} if n == 4 else {}),
        )
        yield from race(
            f"gradient, n = {n}", {name: compiled(slopes(function), m) for name, function in libraries.items()}
        )


def smoother() -> Rows:
    def both(m: Problem) -> list[Any]:
        results = jkf.filter(m.model(), m.y), jkf.smooth(m.model(), m.y)
        return [part for result in results for part in (result.mean, result.cov)]

    m = problem(4, gaps=0.1)
    entries = {
        "jkf": compiled(both, m),
        "statsmodels": Contender(functools.partial(peers.statsmodels_smoothed, peers.statsmodels(m))),
        "cuthbert": compiled(peers.cuthbert_smoothed, m),
        "filterpy": Contender(lambda: peers.filterpy_smoothed(m)),
        "simdkalman": Contender(lambda: peers.simdkalman_smoothed(m)),
    }
    return race("filter and smoother with gaps, n = 4", entries)


def own_dynamics(m: Problem, key: Any) -> Problem:
    return m._replace(A=m.A + 0.01 * jax.random.normal(key, m.A.shape))


def batch() -> Rows:
    def study(m: Problem, key: Any) -> Any:
        return jkf.monte_carlo(lambda key: ours(own_dynamics(m, key)), key, 1024)

    def mapped(m: Problem, key: Any) -> Any:
        return jax.vmap(lambda key: peers.dynamax(own_dynamics(m, key)))(jax.random.split(key, 1024))

    arguments = problem(4, 1000), jax.random.key(0)
    return race(
        "1,024 runs of 1,000 steps, n = 4",
        {"jkf": compiled(study, *arguments), "dynamax": compiled(mapped, *arguments)},
    )


def fit_problem(steps: int) -> tuple[Problem, Callable[[Any], jkf.LinearModel]]:
    m = problem(4, 1)._replace(A=np.diag([0.95, 0.6, -0.4, -0.8]), q=np.array([0.3, 1, 0.8, 0.5])).drawn(steps)
    start = jkf.Gaussian(np.zeros(4), m.P0)
    return m, lambda p: jkf.LinearModel(A=jnp.eye(4) * p["a"], C=m.C, Q=p["q"], R=p["r"], initial=start)


def fit() -> Rows:
    """Both find the standard errors too."""
    m, build = fit_problem(5000)
    model = peers.statsmodels(m)
    entries = {
        "jkf": Contender(lambda: jkf.fit(build, FIT_START, m.y).log_likelihood),
        "statsmodels": Contender(lambda: model.fit(np.r_[FIT_START["a"], np.ones(6)], maxiter=500, disp=False).llf),
    }
    return race("fit of 10 parameters", entries)


def step() -> Rows:
    m = problem(4, 1000)
    kf = jkf.KalmanFilter(m.model())
    start = kf.init()

    def stream() -> Any:
        state = start
        for y in m.y:
            state, estimate = kf.step(state, y)
        return estimate.mean

    contenders = {"jkf": Contender(stream), "filterpy": Contender(lambda: peers.filterpy_stepped(m))}
    return race("one step from Python, n = 4", contenders, per=len(m.y))
