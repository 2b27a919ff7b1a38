"""Linear recursions in NumPy, as matrix products: many samples at once, or sums by doubling."""

import itertools

import numpy as np
from jaxtyping import Float

STRIDE = 16
"""The samples that one product covers. A signal's length is a multiple of it."""

Matrix = Float[np.ndarray, "rows columns"]
_FORGOTTEN = 1e-17


def powers(C: Matrix, F: Matrix, steps: int) -> Float[np.ndarray, "steps rows n"]:
    """`C Fᵏ` from `k = 0` on, up to so many steps or until nothing is left of it."""
    rows = C[None]
    while len(rows) < steps and (len(rows) <= STRIDE or np.abs(F).max() > _FORGOTTEN):
        rows, F = np.concatenate([rows, rows @ F]), F @ F
    return rows[:steps]


class Lifted:
    """The system `x⁺ = F x + G w` with the output `H x + D w`."""

    def __init__(self, F: Matrix, G: Matrix, H: Matrix, D: Matrix | float = 0.0):
        steps = powers(np.eye(len(F)), F, STRIDE + 1)
        impulse = np.concatenate([np.zeros((2, len(H), G.shape[1])), H @ steps[: STRIDE - 1] @ G])
        impulse[1] = D
        lags = (1 + np.arange(STRIDE) - np.arange(STRIDE)[:, None]).clip(0)
        within = impulse[lags].transpose(0, 3, 1, 2).reshape(STRIDE * G.shape[1], STRIDE * len(H))
        self.leap, self.outputs = steps[-1].T, len(H)
        self.reach = (steps[-2::-1] @ G).swapaxes(1, 2).reshape(-1, len(F))
        self.response = np.vstack([(H @ steps[:-1]).reshape(-1, len(F)).T, within])

    def __call__(self, w: Float[np.ndarray, "batch T m"], x: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The outputs of shape `(batch, T, outputs)` from the states `x`, and the states after them."""
        batch, strides = len(w), w.shape[1] // STRIDE
        w = w.reshape(batch * strides, w.shape[2] * STRIDE)
        states = np.empty((strides + 1, batch, len(self.leap)))
        states[0], states[1:] = x, (w @ self.reach).reshape(batch, strides, len(self.leap)).swapaxes(0, 1)
        for before, after in itertools.pairwise(states):
            after += before @ self.leap
        starts = states[:-1].swapaxes(0, 1).reshape(len(w), len(self.leap))
        return (np.hstack([starts, w]) @ self.response).reshape(batch, strides * STRIDE, self.outputs), states[-1]


def gramian(F: Matrix, C: Matrix, steps: int, tape: list | None = None) -> Matrix:
    """`Σ (C Fᵏ)ᵀ C Fᵏ` over so many steps, by their binary digits. JAX's arrays will do too."""
    power, W = F, C.T @ C
    for digit in bin(steps)[3:]:
        if isinstance(power, np.ndarray) and np.abs(power).max() < _FORGOTTEN:
            break
        doubled, longer = W + power.T @ W @ power, power @ power
        if tape is not None:
            tape.append((power, W, (longer, doubled) if digit == "1" else None))
        power, W = (longer @ F, C.T @ C + F.T @ doubled @ F) if digit == "1" else (longer, doubled)
    return W


def log_gramian(F: Matrix, C: Matrix, steps: int) -> tuple[float, Matrix, Matrix]:
    """Half the log-determinant of the Gramian, and its slopes in `F` and `C`."""
    tape: list = []
    W = gramian(F, C, steps, tape)
    on_W, (on_power, on_F, on_first) = np.linalg.inv(W) / 2, np.zeros((3, *F.shape))
    for power, earlier, odd in reversed(tape):
        if odd is not None:
            on_F, on_first = on_F + 2 * odd[1] @ F @ on_W + odd[0].T @ on_power, on_first + on_W
            on_W, on_power = F @ on_W @ F.T, on_power @ F.T
        on_power = 2 * earlier @ power @ on_W + on_power @ power.T + power.T @ on_power
        on_W = on_W + power @ on_W @ power.T
    return np.linalg.slogdet(W)[1] / 2, on_F + on_power, 2 * C @ (on_first + on_W)
