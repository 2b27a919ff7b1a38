"""A strapdown error-state filter in NumPy with analytic Jacobians, and the same problem as a jkf model."""

import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

import jkf

DT = 0.05
GRAVITY = np.array([0.0, 0.0, -9.81])
ARM = np.array([0.3, -0.2, 0.5])
STATE = jkf.Product(position=3, velocity=3, attitude=jkf.SO3(), force_bias=3, rate_bias=3)
INPUT_NOISE = np.repeat([0.04, 0.0009], 3)
WALK = np.repeat([0, 0, 0, 1e-5, 1e-6], 3)
PRIOR = np.repeat([1.0, 0.25, 0.04, 0.01, 1e-3], 3)
FIX_NOISE = 0.09


def as_scipy(q):
    return Rotation.from_quat(np.roll(np.array(q), -1, -1))


def from_scipy(rotation):
    return np.roll(rotation.as_quat(), 1, -1)


def skew(v):
    return np.cross(np.eye(3), v)


def right_jacobian(v):
    angle = np.linalg.norm(v)
    K = skew(v / angle)
    return np.eye(3) - (1 - np.cos(angle)) / angle * K + (1 - np.sin(angle) / angle) * K @ K


X0 = np.r_[1.0, 2.0, 3.0, 0.5, 0.0, 0.1, from_scipy(Rotation.from_rotvec([0.4, -0.9, 2.0])), np.zeros(6)]


def strapdown(x, u, t):
    s = STATE.split(x)
    acceleration = jkf.SO3.rotate(s.attitude, u[:3] - s.force_bias) + GRAVITY
    return STATE.join(
        position=s.position + DT * s.velocity,
        velocity=s.velocity + DT * acceleration,
        attitude=jkf.SO3.multiply(s.attitude, jkf.SO3.exp(DT * (u[3:] - s.rate_bias))),
        force_bias=s.force_bias,
        rate_bias=s.rate_bias,
    )


def antenna(x, u, t, arm=ARM):
    s = STATE.split(x)
    return s.position + jkf.SO3.rotate(s.attitude, jnp.asarray(arm))


def strapdown_model(**changes):
    settings = {"f": strapdown, "h": antenna, "R": FIX_NOISE, "Q": WALK, "input_noise": INPUT_NOISE}
    return jkf.NonlinearModel(**settings | {"initial": jkf.Gaussian(X0, PRIOR), "manifold": STATE} | changes)


def strapdown_data(steps=24, seed=0):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(steps, 6)) + np.r_[as_scipy(X0[6:10]).inv().apply(-GRAVITY), 0, 0, 0]
    y = X0[:3] + rng.normal(size=(steps, 3))
    y[np.arange(steps) % 3 > 0] = np.nan
    return y, u


def _inject(x, e):
    attitude = from_scipy(as_scipy(x[6:10]) * Rotation.from_rotvec(e[6:9]))
    return np.r_[x[:6] + e[:6], attitude, x[10:] + e[9:]]


def filter_by_hand(y, u):
    """The filtered means and covariances, the log-likelihood, and what a smoother needs of each step."""
    x, P = X0, np.diag(PRIOR)
    means, covs, steps = [], [], []
    log_likelihood = 0.0
    for fix, imu in zip(y, u, strict=True):
        predicted, predicted_cov = x, P
        error, G = np.zeros(15), np.eye(15)
        if not np.isnan(fix).any():
            C = as_scipy(x[6:10]).as_matrix()
            H = np.hstack([np.eye(3), np.zeros((3, 3)), -C @ skew(ARM), np.zeros((3, 6))])
            z = fix - x[:3] - C @ ARM
            V = H @ P @ H.T + FIX_NOISE * np.eye(3)
            K = P @ H.T @ np.linalg.inv(V)
            log_likelihood -= (z @ np.linalg.solve(V, z) + np.linalg.slogdet(2 * np.pi * V)[1]) / 2
            error, P = K @ z, P - K @ V @ K.T
            G[6:9, 6:9] = right_jacobian(error[6:9])
        before_reset = P
        x, P = _inject(x, error), G @ P @ G.T
        means.append(x)
        covs.append(P)

        C = as_scipy(x[6:10]).as_matrix()
        force, turn = imu[:3] - x[10:13], DT * (imu[3:] - x[13:])
        F = np.eye(15)
        F[:3, 3:6] = DT * np.eye(3)
        F[3:6, 6:9] = -DT * C @ skew(force)
        F[3:6, 9:12] = -DT * C
        F[6:9, 6:9] = Rotation.from_rotvec(turn).as_matrix().T
        F[6:9, 12:] = -DT * right_jacobian(turn)
        B = np.zeros((15, 6))
        B[3:9] = -F[3:9, 9:]
        x = _inject(x, np.r_[DT * x[3:6], DT * (C @ force + GRAVITY), turn, np.zeros(6)])
        P = F @ P @ F.T + B @ np.diag(INPUT_NOISE) @ B.T + np.diag(WALK)
        steps.append((predicted, predicted_cov, error, before_reset, F @ G))
    return np.array(means), np.array(covs), log_likelihood, steps


def smooth_by_hand(steps):
    """Rauch, Tung and Striebel's pass over the errors around the predictions."""
    means, covs = [], []
    later = None
    for predicted, predicted_cov, error, P, A in reversed(steps):
        if later is not None:
            J = P @ A.T @ np.linalg.inv(later[2])
            error, P = error + J @ later[0], P + J @ (later[1] - later[2]) @ J.T
        later = error, P, predicted_cov
        G = np.eye(15)
        if error.any():
            G[6:9, 6:9] = right_jacobian(error[6:9])
        means.append(_inject(predicted, error))
        covs.append(G @ P @ G.T)
    return np.array(means[::-1]), np.array(covs[::-1])
