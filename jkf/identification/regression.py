"""Least squares in NumPy, for the initial guesses."""

import math

import numpy as np
from jaxtyping import Float


def as_real(rows: np.ndarray) -> np.ndarray:
    """Complex equations as twice as many real ones."""
    return np.concatenate([rows.real, rows.imag])


def qr_factor(rows: np.ndarray) -> np.ndarray:
    """The `R` of a QR factorisation."""
    return np.asarray(np.linalg.qr(rows, "r"))


def solve_scaled(columns: np.ndarray, targets: np.ndarray, cutoff: float = 1e-13) -> np.ndarray:
    """Least squares with each column at length one. Singular values below `cutoff` times the largest are dropped."""
    sizes = np.linalg.norm(columns, axis=0).clip(1e-300)
    return np.linalg.lstsq(columns / sizes, targets, rcond=cutoff)[0] / sizes


def regress_smoothly(columns: Float[np.ndarray, "rows k"], targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The residuals and the coefficients of a regression, for use inside a cost that finite differences will probe.

    Where two columns come to coincide, the cutoff of `solve_scaled` makes its result jump. A tiny ridge does not.
    """
    gram = columns.T @ columns
    coefficients = np.linalg.solve(gram + np.diag(1e-13 * gram.diagonal() + 1e-300), columns.T @ targets)
    return targets - columns @ coefficients, coefficients


def stride_for(count: float, most: float) -> int:
    """The smallest `k` for which every `k`-th of `count` rows makes no more than `most` rows."""
    return max(math.ceil(count / most), 1)
