"""Standard errors that take in a second minimum, which the Hessian at the first one cannot show.

A zero in the right half-plane looks like a longer dead time with a zero in the left one, so two minima far apart can
fit almost equally well. The covariance is then widened along the line between them, until the rival is as many standard
errors away as its likelihood says: the root of its excess deviance.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jkf.fitting.result import Fit
from jkf.identification.transfer_function.parameters import Guess, params_of_paths
from jkf.runtime.data.arrays import on_device
from jkf.runtime.jit.modules import Packed, replaced

_FAR = 3  # standard errors


class Rival(NamedTuple):
    """Another minimum for the path from input `j` to output `i`."""

    i: int
    j: int
    guess: Guess
    excess: float  # of its deviance


def widen_covariance(fit: Fit, guesses: list[list[Guess]], rivals: list[Rival]) -> Fit:
    """The fit with its covariance widened towards each rival that lies far away. `guesses` are its own paths."""
    uncertainty: Any = jax.device_get(fit._uncertainty)
    space: Any = fit._space
    if uncertainty.cov is None:
        return fit
    cov = uncertainty.cov
    delays = []
    for i, j, guess, excess in rivals:
        other = [list(row) for row in guesses]
        other[i][j] = guess
        change = _entries(space, other) - _entries(space, guesses)
        if (np.abs(change) > _FAR * np.sqrt(np.abs(cov.diagonal()))).any():
            cov = cov + np.outer(change, change).astype(cov.dtype) / max(excess, 1)
            delays.append(f"{guess.path.delay:.4g}")
    if not delays:
        return fit
    uncertainty = uncertainty._replace(cov=cov)
    stderr = space.tree(on_device(space.split(uncertainty.standard_errors(np.array(fit._fixed), cov.dtype))))
    note = (
        f"Other poles and zeros, with a dead time of {' or '.join(delays)}, fit about as well. The standard errors are "
        "widened to take them in. Fewer poles or zeros may be better determined."
    )
    return replaced(fit, _uncertainty=on_device(uncertainty), _stderr=Packed(stderr), _notes=(*fit._notes, note))


def _entries(space: Any, guesses: list[list[Guess]]) -> np.ndarray:
    """Of all the fit's parameters, with zeros for those that are no part of a path."""
    values = {name: constraint.value for name, constraint in params_of_paths(guesses, 1e-30).items()}
    pairs = zip(space.names, space.constraints, strict=True)
    return np.concatenate([np.ravel(values.get(name, np.zeros(kind.value.shape))) for name, kind in pairs])
