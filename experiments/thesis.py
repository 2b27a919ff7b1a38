"""The systems and the noise of Schnekenburger's studies, and two that the thesis leaves open."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

import jkf

STEPS = 600


class System(NamedTuple):
    build: Callable[..., jkf.LinearModel]
    truth: tuple[float, ...]


def _first_order(theta: Array, Q: Any = 0.5, R: Any = 0.5) -> jkf.LinearModel:
    return jkf.LinearModel(A=theta[0], B=1.0, C=2.0, Q=Q, R=R, initial=jkf.Gaussian(0.0, 2.0))


def _second_order(theta: Array) -> jkf.LinearModel:
    A = jnp.array([[0, 1], [theta[0], theta[1]]])
    return jkf.LinearModel(A=A, B=[0, 1], C=[2, 1], Q=0.5, R=0.5, initial=jkf.Gaussian([0, 0], 10.0))


def _two_by_two(theta: Array) -> jkf.LinearModel:
    A, B = jnp.array([[theta[0], 0.2], [-0.3, theta[1]]]), jnp.array([[1, theta[2]], [0, 1]])
    return jkf.LinearModel(
        A=A, B=B, C=jnp.array([[1, 0], [theta[3], 1]]), Q=0.5, R=0.5, initial=jkf.Gaussian([0, 0], 2.0)
    )


def _innovations(theta: Array) -> jkf.LinearModel:
    return jkf.LinearModel(A=theta[0], B=1.0, C=1.0, G=theta[1], Q=1.0, R=1.0, S=1.0, initial=jkf.Gaussian(0.0, 2.0))


FIRST_ORDER = System(_first_order, (0.5,))
SECOND_ORDER = System(_second_order, (0.4, -0.2))
TWO_BY_TWO = System(_two_by_two, (0.6, 0.4, 0.5, -0.5))
INNOVATIONS = System(_innovations, (0.8, 0.5))


def whitened_noise(key: PRNGKeyArray, channels: int) -> Float[Array, "T channels"]:
    """Normal numbers, shifted and scaled to a mean of exactly zero and a variance of exactly one."""
    noise = jax.random.normal(key, (STEPS, channels))
    return (noise - noise.mean(0)) / noise.std(0)


def draw(system: System, key: PRNGKeyArray, excited: bool) -> tuple[Array, Array]:
    """`y` and `u` from rest. The whitened noises enter a noise-free copy of the model as further inputs."""
    model = system.build(np.array(system.truth))
    (n, m), p, q = model.B.shape, len(model.C), len(model.Q)
    u, w, v = jnp.split(whitened_noise(key, m + q + p), [m, m + q], axis=1)
    G = jnp.eye(n) if model.G is None else model.G
    driven = jkf.LinearModel(
        A=model.A,
        B=jnp.hstack([model.B, G @ jnp.sqrt(model.Q)]),
        C=model.C,
        Q=0.0,
        R=0.0,
        initial=jkf.Gaussian(np.zeros(n), 0.0),
    )
    u *= excited
    return jkf.simulate(driven, key, STEPS, jnp.hstack([u, w])).y + (v if model.S is None else w) @ jnp.sqrt(model.R), u


def _ramp(start: float, slope: float, low: float, high: float) -> np.ndarray:
    return np.clip(start + slope * _K, low, high)


_K = np.arange(1, STEPS + 1)
TESTS: dict[str, dict[str, Any]] = {
    "A": {},
    "B": {"theta": 0.5},
    "C": {"reduction": 1.2},
    "D": {"reduction": 1.7},
    "E": {"reduction": 2.2},
    "F": {"reduction": np.where(_K < 10, 2.2, _ramp(2.2, -0.02, 1, 2.2))},
    "G": {"parameter_noise": 2e-5},
    "H": {"parameter_noise": 2e-4},
    "I": {"parameter_noise": _ramp(3e-4, -2e-6, 2e-5, 2e-4)[:, None, None]},
    "J": {"gate": _ramp(-1, 0.1, 1, 2.5), "P3": 0.017},
    "K": {"gain_factor": 2.2},
    "L": {"gain_factor": np.where(_K <= 50, 2.5 * 0.985 ** (_K - 1), 1.2)},
    "M": {"reduction": _ramp(1.7, -0.01, 1, 1.6), "gain_factor": 1.5, "parameter_noise": 1e-5, "admissible": "stable"},
}


def thesis_filter(theta: float = 0.0, P3: float = 0.015, admissible: str | None = None, **remedies: Any) -> jkf.MEKF:
    """The thesis's form. Every remedy is given for each step, so that the tests share one compiled filter."""
    neutral = {
        "reduction": np.ones(STEPS),
        "gain_factor": np.ones(STEPS),
        "gate": np.full(STEPS, np.inf),
        "parameter_noise": np.zeros((STEPS, 1, 1)),
    }
    schedules = {name: np.broadcast_to(remedies.get(name, value), value.shape) for name, value in neutral.items()}
    return jkf.MEKF(FIRST_ORDER.build, jkf.Gaussian(theta, P3), form="thesis", admissible=admissible, **schedules)
