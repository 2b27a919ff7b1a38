"""Independent references and small builders that several test files share."""

import contextlib

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, solve_triangular

import jkf

NAN = np.nan


def close(actual, expected, tolerance=1e-8):
    assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def trees_close(actual, expected, tolerance=1e-8):
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        close(a, b, tolerance)


def local_level(q=1.0, r=1.0, m0=0.0, P0=1.0, **changes):
    return jkf.LinearModel(**{"A": 1.0, "C": 1.0, "Q": q, "R": r, "initial": jkf.Gaussian(m0, P0)} | changes)


def diffuse_level(p):
    return local_level(p["q"], p["r"], initial="diffuse")


def slopes(function, x, step=1e-6):
    """Central differences; the last axis is that of `x`."""
    x = np.asarray(x, float)
    return np.stack(
        [(np.asarray(function(x + h)) - np.asarray(function(x - h))) / (2 * step) for h in step * np.eye(len(x))], -1
    )


def random_problem(seed, n=3, p=2, m=2, q=2, steps=12, varying=True, correlated=True):
    """Every argument of a linear model, and data with gaps in single channels and in whole samples."""
    rng = np.random.default_rng(seed)
    lead = (steps,) if varying else ()
    root = rng.normal(size=(*lead, q + p, q + p + 1))
    joint = root @ root.swapaxes(-1, -2)
    A = rng.normal(size=(*lead, n, n))
    shapes = {"C": (p, n), "B": (n, m), "D": (p, m), "G": (n, q), "c": (n,), "d": (p,)}
    matrices = {name: rng.normal(size=(*lead, *shape)) for name, shape in shapes.items()}
    matrices |= {
        "A": A / np.linalg.norm(A, 2, axis=(-2, -1), keepdims=True),
        "Q": joint[..., :q, :q],
        "R": joint[..., q:, q:],
    }
    if correlated:
        matrices["S"] = joint[..., :q, q:]
    root = rng.normal(size=(n, n))
    y = 3 * rng.normal(size=(steps, p))
    y[rng.random(y.shape) < 0.2] = NAN
    y[steps // 2] = NAN
    return matrices | {"initial": jkf.Gaussian(rng.normal(size=n), root @ root.T)}, y, rng.normal(size=(steps, m))


class Dense:
    """All states and outputs as one Gaussian vector; diffuse states enter by generalised least squares."""

    def __init__(self, matrices, y, u=None, diffuse=()):
        self.y = y = np.asarray(y, float).reshape(len(y), -1)
        (steps, p), initial = y.shape, matrices["initial"]
        n, q = len(initial.mean), np.shape(matrices["Q"])[-1]
        u = np.zeros((steps, 1)) if u is None else u
        m = u.shape[1]
        absent = {
            "B": np.zeros((n, m)),
            "D": np.zeros((p, m)),
            "G": np.eye(n),
            "S": np.zeros((q, p)),
            "c": np.zeros(n),
            "d": np.zeros(p),
        }
        given = absent | matrices
        x, loading = np.asarray(initial.mean), np.eye(n, n + steps * (q + p))
        blocks, self.x, self.X, outputs, Y = [initial.cov], [], [], [], []
        for k in range(steps):
            A, B, C, D, G, Q, R, S = (
                M[k] if M.ndim == 3 else M for M in (np.asarray(given[name], float) for name in "ABCDGQRS")
            )
            c, d = (v[k] if v.ndim == 2 else v for v in (given["c"], given["d"]))
            noise = np.eye(q + p, loading.shape[1], n + k * (q + p))
            blocks.append(np.block([[Q, S], [S.T, R]]))
            self.x.append(x)
            self.X.append(loading)
            outputs.append(C @ x + D @ u[k] + d)
            Y.append(C @ loading + noise[q:])
            x, loading = A @ x + B @ u[k] + c, A @ loading + G @ noise[:q]
        self.cov, self.residual, self.Y = block_diag(*blocks), y - np.array(outputs), np.array(Y)
        self.diffuse = list(diffuse)

    def _given(self, count):
        seen = ~np.isnan(self.y) & (np.arange(len(self.y)) < count)[:, None]
        Y = self.Y[seen]
        V, E, z = Y @ self.cov @ Y.T, Y[:, self.diffuse], self.residual[seen]
        information = E.T @ np.linalg.solve(V, E)
        return Y, V, E, z, information, np.linalg.solve(information, E.T @ np.linalg.solve(V, z))

    def state(self, k, count):
        """The mean and covariance of x[k], given the first `count` samples."""
        Y, V, E, z, information, delta = self._given(count)
        X = self.X[k]
        K = np.linalg.solve(V, Y @ self.cov @ X.T).T
        F = X[:, self.diffuse] - K @ E
        return self.x[k] + K @ z + F @ delta, (X - K @ Y) @ self.cov @ X.T + F @ np.linalg.solve(information, F.T)

    def states(self, count, first=0):
        return [
            np.array(part) for part in zip(*(self.state(k, count(k)) for k in range(first, len(self.y))), strict=True)
        ]

    def smoothed(self):
        return self.states(lambda k: len(self.y))

    def log_likelihood(self):
        _, V, E, z, information, delta = self._given(len(self.y))
        e = z - E @ delta
        return (
            -(
                len(z) * np.log(2 * np.pi)
                + np.linalg.slogdet(V)[1]
                + np.linalg.slogdet(information)[1]
                + e @ np.linalg.solve(V, e)
            )
            / 2
        )


def check_streaming(estimator, y, u=None, t=None):
    """At once, in two parts and sample by sample must agree."""

    def part(index):
        return [None if series is None else series[index] for series in (y, u, t)]

    whole = estimator.run(y, u, t)
    head = estimator.run(*part(slice(37)))
    tail = estimator.run(*part(slice(37, None)), state=head.state)
    trees_close(
        jax.tree.map(lambda *pair: np.concatenate(pair), head.estimates, tail.estimates), whole.estimates, 1e-12
    )
    state, estimates = estimator.init(), []
    for k in range(len(y)):
        state, estimate = estimator.step(state, *part(k))
        estimates.append(estimate)
    trees_close(jax.tree.map(lambda *rows: np.stack(rows), *estimates), whole.estimates, 1e-12)
    trees_close(state, whole.state, 1e-12)
    trees_close(tail.state, whole.state, 1e-12)


def check_transformations(function, x, tolerance=1e-6):
    """A scalar function under jit, vmap, grad, jacfwd and hessian, against finite differences."""
    x, values = np.asarray(x, float), jax.jit(jax.vmap(function))

    def twice(x):
        result = function(x)
        return result, result

    def slope(x):
        gradient = jax.grad(function)(x)
        return gradient, gradient

    # Each program also gives the derivative below its own, since compiling is nearly all of the time.
    forward, second = (jax.jit(jax.jacfwd(inner, has_aux=True)) for inner in (twice, slope))
    (tangents, value), (hessian, gradient) = forward(x), second(x)
    assert np.isfinite(value)
    close(values(np.stack([x, 1.01 * x])), [value, forward(1.01 * x)[1]], 1e-10)
    close(gradient, slopes(lambda x: forward(x)[1], x), tolerance)
    close(tangents, gradient, 1e-9)
    close(hessian, slopes(lambda x: second(x)[1], x), 10 * tolerance)


def unfused_loops(function, *arguments):
    """The number of compiled loops outside a fused kernel, and the number of such kernels."""
    text = jax.jit(function).lower(*arguments).compile().as_text()
    entry = text[text.index("\nENTRY") :]
    return entry.count(" while("), entry.count('xla_cpu_small_call="true"')


def oscillator(stiffness=4.0, **changes):
    A = jax.numpy.array([[0, 1], [-stiffness, -0.5]])
    return jkf.ContinuousLinearModel(**{"A": A, "B": [0, 1], "C": [1, 0]} | _oscillator_noise() | changes)


def swinging(stiffness=4.0, bend=jax.numpy.sin, **changes):
    """The oscillator as a pendulum."""

    def f(x, u, t):
        return jax.numpy.array([x[1], u[0] - stiffness * bend(x[0]) - 0.5 * x[1]])

    return jkf.ContinuousNonlinearModel(**{"f": f, "h": lambda x, u, t: x[0]} | _oscillator_noise() | changes)


def _oscillator_noise():
    return {"G": [0, 1], "Q": 0.5, "R": 0.1, "initial": jkf.Gaussian([1, 0], 1.0)}


def uneven_record(steps):
    """`y` with gaps, `u`, and `t` with one empty interval."""
    rng = np.random.default_rng(0)
    y, u = rng.normal(size=(2, steps))
    y[3::5] = NAN
    return y, u, np.cumsum(rng.uniform(0.05, 0.3, steps) * (np.arange(steps) != 5))


def moments(result):
    return result.mean, result.cov


@contextlib.contextmanager
def compilations():
    """The names of the functions that XLA compiles meanwhile."""
    names = []

    def note(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name.removeprefix("jit(").removesuffix(")"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def harmonic_regression(y, harmonics, period, noise, level, slope=0.0, seasonal=0.0):
    """Generalised least squares for a structural model: log L, and the smoothed level with its variance."""
    k = np.arange(len(y))
    waves = [wave(2 * np.pi * j * k / period) for j in range(1, harmonics + 1) for wave in (np.cos, np.sin)]
    X, seen = np.column_stack([k**0, k, *waves]), ~np.isnan(y)
    walk = level * (1 + np.minimum.outer(k, k))  # The level's own start is diffuse, so its variance is immaterial.
    first, lag = np.minimum.outer(k, k), np.abs(k[:, None] - k)
    walk = walk + slope * first * (first - 1) * (2 * first - 1 + 3 * lag) / 6
    turning = seasonal * first * sum(np.cos(2 * np.pi * j * k / period) for j in range(1, harmonics + 1))[lag]
    L = np.linalg.cholesky((walk + turning)[seen][:, seen] + noise * np.eye(seen.sum()))
    E, z, cross = (solve_triangular(L, M[seen], lower=True) for M in (X, y, walk))
    Q, R = np.linalg.qr(E)
    delta, residual = np.linalg.solve(R, Q.T @ z), z - Q @ (Q.T @ z)
    log_det = 2 * np.log(np.diag(L)).sum() + 2 * np.log(np.abs(np.diag(R))).sum()
    trend = X * (np.arange(X.shape[1]) < 2)
    variance = np.diag(walk) - (cross**2).sum(0) + (np.linalg.solve(R.T, (trend - cross.T @ E).T) ** 2).sum(0)
    log_likelihood = -(len(z) * np.log(2 * np.pi) + log_det + residual @ residual) / 2
    return log_likelihood, trend @ delta + cross.T @ residual, variance
