"""The IMM and the particle filter.

`particles` pins an old NumPy but runs on the new one: `pip install numba joblib scikit-learn`, and then
`pip install --no-deps particles`. Without it, its rows are left out.
"""

import functools
import importlib.util
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jkf
from experiments.benchmarks.harness import Contender, Rows, compiled, race, row
from experiments.benchmarks.problem import Problem, problem

_TRANSITION = np.array([[0.95, 0.05], [0.1, 0.9]])
_NOISE_FACTORS = (1.0, 20.0)
_RANDOM_ERROR = 0.02  # by which the particle filters' log-likelihoods may differ, as a share
_PARTICLE_STEPS = 100


def _imm(m: Problem) -> jkf.IMM:
    prior = jkf.Gaussian(np.zeros(len(m.q)), 1.0)
    models = [m.model().replace(Q=factor * m.q, initial=prior) for factor in _NOISE_FACTORS]
    return jkf.IMM(models, _TRANSITION, [0.5, 0.5])


def _filterpy_imm(m: Problem) -> list[np.ndarray]:
    from filterpy.kalman import IMMEstimator, KalmanFilter

    filters = [KalmanFilter(len(m.q), len(m.r)) for _ in _NOISE_FACTORS]
    for member, factor in zip(filters, _NOISE_FACTORS, strict=True):
        member.F, member.H, member.Q, member.R = m.A, m.C, factor * m.Q, m.R
    estimator = IMMEstimator(filters, np.full(2, 0.5), _TRANSITION)
    estimator.cbar = np.full(2, 0.5)  # the probabilities at the first sample
    rows = []
    for reading in m.y:
        estimator.update(reading)
        rows.append((estimator.x.ravel().copy(), estimator.P.copy(), estimator.mu.copy()))
        estimator.predict()
    return [np.array(column) for column in zip(*rows, strict=True)]


def imm() -> Rows:
    def run(estimator: jkf.IMM, y: Any) -> list[Any]:
        result = estimator.run(y)
        return [result.mean, result.cov, result.mode_probability]

    for n in (2, 4):
        m = problem(n)
        entries = {"jkf": compiled(run, _imm(m), m.y), "filterpy": Contender(functools.partial(_filterpy_imm, m))}
        yield from race(f"IMM of 2 modes, n = {n}", entries, tolerance=1e-9)


class _Bent(NamedTuple):
    """`x⁺ = a x + w` in each of `n` states, and `y = s + tanh(s) + v` for their sum `s`, so all use the bootstrap."""

    n: int
    a: float = 0.9

    def output(self, x: Any, xp: Any = jnp) -> Any:
        total = x.sum(-1)
        return total + xp.tanh(total)

    def model(self) -> jkf.NonlinearModel:
        return jkf.NonlinearModel(
            f=lambda x, u, t: self.a * x,
            h=lambda x, u, t: self.output(x),
            Q=1.0,
            R=4.0,
            initial=jkf.Gaussian(np.zeros(self.n), 1.0),
        )


def _cuthbert(m: _Bent, count: int, y: Any, key: Any) -> Any:
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import adaptive, systematic

    chosen = build_filter(
        lambda key: jnp.zeros(m.n),
        lambda key, x, y: m.a * x + jax.random.normal(key, (m.n,)),
        lambda _, x, y: jax.scipy.stats.norm.logpdf(y[0], m.output(x), 2.0),
        count,
        adaptive.ess_decorator(systematic.resampling, 0.5),
    )

    def step(state: Any, row: tuple[Any, Any]) -> tuple[Any, None]:
        return chosen.filter_combine(state, chosen.filter_prepare(row[0], key=row[1])), None

    # `cuthbert.filter` would also store every particle, which takes longer.
    initial = chosen.init_prepare(key=jax.random.fold_in(key, len(y)))._replace(model_inputs=y[0])
    final, _ = jax.lax.scan(step, initial, (y, jax.random.split(key, len(y))))
    return final.log_normalizing_constant


def _particles(m: _Bent, count: int, y: np.ndarray) -> float:
    import particles

    generator = np.random.default_rng(0)

    class Bootstrap(particles.FeynmanKac):
        def M0(self, N: int) -> np.ndarray:
            return generator.standard_normal((N, m.n))

        def M(self, t: int, xp: np.ndarray) -> np.ndarray:
            return m.a * xp + generator.standard_normal(xp.shape)

        def logG(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
            return -((y[t, 0] - m.output(x, np)) ** 2 / 4 + np.log(8 * np.pi)) / 2

    smc = particles.SMC(fk=Bootstrap(len(y)), N=count, collect="off")
    smc.run()
    return smc.logLt


def particle() -> Rows:
    key = jax.random.key(0)
    for m in (_Bent(1), _Bent(4)):
        y = np.asarray(jkf.simulate(m.model(), key, _PARTICLE_STEPS).y)
        for count in (1000, 100_000):

            def likelihood(y: Any, key: Any, m: _Bent = m, count: int = count) -> Any:
                return jkf.log_likelihood(jkf.ParticleFilter(m.model(), count, key=key), y)

            entries = {
                "jkf": compiled(likelihood, y, key),
                "cuthbert": compiled(functools.partial(_cuthbert, m, count), y, key),
            }
            if importlib.util.find_spec("particles"):
                entries["particles"] = Contender(functools.partial(_particles, m, count, y))
            yield from race(f"{count:,} particles, {m.n} state(s), a step", entries, _RANDOM_ERROR, _PARTICLE_STEPS)
    estimator = jkf.ParticleFilter(_Bent(1).model(), key=key)
    for steps in (1000, 1_000_000):
        memory = compiled(lambda y: jkf.log_likelihood(estimator, y), np.zeros(steps)).memory
        yield row(f"1,000 particles, {steps:,} samples", "jkf", None, memory=memory)
