"""Least squares in NumPy, for the initial guesses."""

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


def residuals_of(columns: Float[np.ndarray, "rows k"], targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The residuals and the weights of a regression, with a ridge that keeps both smooth where columns coincide."""
    gram = columns.T @ columns
    weights = np.linalg.solve(gram + np.diag(1e-13 * gram.diagonal() + 1e-300), columns.T @ targets)
    return targets - columns @ weights, weights
