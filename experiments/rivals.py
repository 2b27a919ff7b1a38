"""jax-sysid and nfoursid on a benchmark, as one line of JSON: `python experiments/rivals.py JOB FOLDER`.

jax-sysid pins an old JAX, so this runs in an environment of its own, without jkf.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import records


def _standard(x: np.ndarray, like: np.ndarray) -> np.ndarray:
    return ((x - like.mean(0)) / like.std(0)).reshape(len(x), -1)


def _cd_arm(folder: Path) -> tuple[np.ndarray, np.ndarray, int]:
    y, u = records.cd_arm(folder)
    half = len(y) // 2
    return _standard(y, y[:half]), _standard(u, u[:half]), half


def _percent(y: np.ndarray, simulated: np.ndarray) -> list[float]:
    return (100 * (1 - np.sqrt(((y - simulated) ** 2).mean(0)) / y.std(0))).tolist()


def sysid_cd_arm(folder: Path) -> dict[str, Any]:
    from jax_sysid.models import LinearModel

    (y, u, half), begun = _cd_arm(folder), time.perf_counter()
    model = LinearModel(4, 2, 2, feedthrough=True)
    model.optimization(iprint=-1)
    model.fit(y[:half], u[:half])
    seconds = time.perf_counter() - begun
    return {"seconds": seconds, "percent": _percent(y[half:], np.array(model.predict(model.x0, u)[0])[half:])}


def nfoursid_cd_arm(folder: Path) -> dict[str, Any]:
    import pandas as pd
    from nfoursid.nfoursid import NFourSID
    from scipy.signal import dlsim

    (y, u, half), begun = _cd_arm(folder), time.perf_counter()
    method = NFourSID(pd.DataFrame(np.c_[y, u][:half], columns=list("abcd")), ["a", "b"], ["c", "d"], num_block_rows=10)
    method.subspace_identification()
    system = method.system_identification(rank=4)[0]
    seconds = time.perf_counter() - begun
    return {
        "seconds": seconds,
        "percent": _percent(y[half:], dlsim((system.a, system.b, system.c, system.d, 1), u)[1][half:]),
    }


def sysid_silverbox(folder: Path) -> dict[str, Any]:
    """A linear model, and then small networks beside it in both equations, with the library's own defaults."""
    import jax
    import jax.numpy as jnp
    from jax_sysid.models import LinearModel, Model

    (y, u), tests = records.silverbox(folder)
    scaled, begun, rng = (_standard(y, y), _standard(u, u)), time.perf_counter(), np.random.default_rng(0)
    linear = LinearModel(3, 1, 1, feedthrough=True)
    linear.optimization(iprint=-1)
    linear.fit(*scaled)

    def equation(first: int, last: int) -> Any:
        def function(x: Any, u: Any, params: Any) -> Any:
            hidden = jnp.tanh(params[4] @ jnp.append(x, u) + params[5])
            return params[first] @ x + params[first + 1] @ u + params[last] @ hidden

        return jax.jit(function)

    model = Model(3, 1, 1, state_fcn=equation(0, 6), output_fcn=equation(2, 7))
    hidden = [rng.normal(size=(16, 4)) / 4, rng.normal(size=16) / 2, np.zeros((3, 16)), np.zeros((1, 16))]
    model.init(params=[*map(np.array, linear.ssdata()), *hidden])
    model.loss(rho_x0=1e-8, rho_th=1e-8)
    model.optimization(iprint=-1)
    model.fit(*scaled)
    seconds, errors = time.perf_counter() - begun, {}
    for name, (y_test, u_test) in tests.items():
        measured, inputs, n = _standard(y_test, y), _standard(u_test, u), records.SETTLING
        simulated = np.array(model.predict(model.learn_x0(inputs[:n], measured[:n], verbosity=False), inputs)[0])
        errors[name] = float(1e3 * y.std() * np.sqrt(np.mean((measured - simulated)[n:] ** 2)))
    return {"seconds": seconds, "errors": errors}


if __name__ == "__main__":
    print("\n" + json.dumps(globals()[sys.argv[1]](Path(sys.argv[2]))))
