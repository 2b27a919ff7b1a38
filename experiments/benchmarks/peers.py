"""The linear problem in each peer's own terms. A peer is imported when it is used."""

import ctypes
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from experiments.benchmarks.harness import Contender, timed
from experiments.benchmarks.problem import Problem


def statsmodels(m: Problem) -> Any:
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    class Diagonals(MLEModel):
        """The parameters are the diagonals of A, Q and R."""

        def transform_params(self, free: np.ndarray) -> np.ndarray:
            return np.r_[free[:n], free[n:] ** 2]

        def untransform_params(self, params: np.ndarray) -> np.ndarray:
            return np.r_[params[:n], params[n:] ** 0.5]

        def update(self, params: np.ndarray, **options: Any) -> None:
            parts = np.split(super().update(params, **options), [n, 2 * n])
            self["transition"], self["state_cov"], self["obs_cov"] = map(np.diag, parts)

    n = len(m.A)
    model = Diagonals(m.y, n, initialization="known", initial_state=np.zeros(n), initial_state_cov=m.P0)
    return _filled(model, m)


def _filled(model: Any, m: Problem) -> Any:
    matrices = {"transition": m.A, "design": m.C, "selection": np.eye(len(m.A)), "state_cov": m.Q, "obs_cov": m.R}
    for name, value in matrices.items():
        model[name] = value
    return model


def ssfortran(m: Problem) -> Any:
    from ssfortran import Representation

    model = _filled(Representation(m.y, len(m.A)), m)
    model.initialize_known(np.zeros(len(m.A)), m.P0)
    return model


def dynamax(m: Problem) -> Any:
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    return lgssm_filter(make_lgssm_params(jnp.zeros(len(m.A)), m.P0, m.A, m.Q, m.C, m.R), m.y).marginal_loglik


def _cuthbert_filter(m: Problem) -> tuple[Any, Any]:
    import cuthbert
    from cuthbert.gaussian import kalman

    n, p = len(m.q), len(m.r)

    def dynamics(y: Any) -> tuple[Any, ...]:
        return m.A, jnp.zeros(n), jnp.diag(m.q**0.5)

    chosen = kalman.build_filter(
        jnp.zeros(n), jnp.eye(n), dynamics, lambda y: (m.C, jnp.zeros(p), jnp.diag(m.r**0.5), y)
    )
    return cuthbert.filter(chosen, m.y, chosen.init_prepare()), kalman.build_smoother(dynamics)


def cuthbert(m: Problem) -> Any:
    return _cuthbert_filter(m)[0].log_normalizing_constant[-1]


def cuthbert_smoothed(m: Problem) -> list[Any]:
    from cuthbert import smoother

    filtered, chosen = _cuthbert_filter(m)
    both = (filtered, smoother(chosen, filtered))
    return [part[1:] for states in both for part in (states.mean, states.chol_cov @ states.chol_cov.mT)]


def statsmodels_smoothed(model: Any) -> list[np.ndarray]:
    from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV

    result = model.ssm.smooth(smoother_output=SMOOTHER_STATE | SMOOTHER_STATE_COV)
    return [result.filtered_state.T, result.filtered_state_cov.T, result.smoothed_state.T, result.smoothed_state_cov.T]


def filterpy(m: Problem) -> Any:
    from filterpy.kalman import KalmanFilter

    kf = KalmanFilter(len(m.q), len(m.r))
    kf.x, kf.F, kf.H, kf.Q, kf.R = np.zeros(len(m.q)), m.A, m.C, m.Q, m.R
    return kf


def filterpy_stepped(m: Problem) -> np.ndarray:
    kf = filterpy(m)
    for y in m.y:
        kf.predict()
        kf.update(y)
    return kf.x


def filterpy_smoothed(m: Problem) -> list[np.ndarray]:
    kf = filterpy(m)
    readings = np.fromiter((None if np.isnan(y).any() else y for y in m.y), object)
    mean, cov = kf.batch_filter(readings)[:2]
    return [mean, cov, *kf.rts_smoother(mean, cov)[:2]]


def simdkalman_smoothed(m: Problem) -> list[np.ndarray]:
    from simdkalman import KalmanFilter

    result = KalmanFilter(m.A, m.Q, m.C, m.R).compute(
        m.y[None], 0, np.zeros(len(m.q)), m.P0, filtered=True, observations=False
    )
    return [part[0] for both in (result.filtered, result.smoothed) for part in (both.states.mean, both.states.cov)]


def plain_c(m: Problem) -> Contender:
    with tempfile.TemporaryDirectory() as folder:
        library, source = Path(folder) / "plain.so", Path(__file__).with_name("plain.c")
        command = ["cc", "-O3", "-march=native", "-shared", "-fPIC", f"-DN={len(m.q)}", f"-DP={len(m.r)}", source]
        seconds = timed(lambda: subprocess.check_call([*command, "-o", library, "-lm"]))[0]
        function = ctypes.CDLL(str(library)).log_likelihood
    function.argtypes = [np.ctypeslib.ndpointer(float, flags="C")] * 6 + [ctypes.c_long]
    function.restype, arrays = ctypes.c_double, [np.ascontiguousarray(M) for M in (m.A, m.q, m.r, m.C, m.P0, m.y)]
    return Contender(lambda: function(*arrays, len(m.y)), seconds)
