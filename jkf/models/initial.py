"""The three kinds of initial state: known, stationary and diffuse."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkf.core.algebra import block_diagonal
from jkf.core.diffuse import with_evidence
from jkf.core.gaussian import Belief, Gaussian, over_errors
from jkf.runtime.data.arrays import choice, shape_error, whole
from jkf.runtime.jit.modules import Module, in_precision, replaced
from jkf.runtime.jit.tracing import namespace


class Stationary(Module):
    """What `"stationary"` stands for: the long-run distribution of the state, with zero input."""


class Diffuse(Module):
    """An initial state of which some entries are wholly unknown.

    Args:
        states: the indexes of the unknown entries.
        rest: describes the other entries, in their order: a `Gaussian` or `"stationary"`.

    References:
        de Jong (1991); Koopman and Durbin (2000).
    """

    states: tuple[int, ...] = eqx.field(static=True)
    rest: Gaussian | Stationary | None
    _separate: bool = eqx.field(static=True, repr=False)  # whether the first samples are known to tell them apart

    def __init__(self, states: Sequence[int], rest: Gaussian | str | None = None):
        self.states = tuple(sorted({whole("each of states", state, 0) for state in states}))
        if not self.states:
            raise ValueError("states is empty: list the indexes of the diffuse states, or pass a Gaussian as initial.")
        if rest is not None and not isinstance(rest, Gaussian):
            choice("rest, unless it is a Gaussian,", rest, "stationary")
        self.rest = Stationary() if isinstance(rest, str) else rest
        self._separate = False


def well_separated(n: int) -> Diffuse:
    """A diffuse initial state for a model whose first regressors `C Aᵏ` cannot be nearly collinear.

    Each sample may then determine one direction at once, which compiles in less than half the time.
    """
    return replaced(Diffuse(range(n)), _separate=True)


Initial = Gaussian | Diffuse | Stationary


def checked_initial(initial: Initial | str, n: int) -> Initial:
    """What the user passed as `initial`, for a model with `n` states."""
    if not isinstance(initial, Initial):
        kind = choice("initial, unless it is a Gaussian or a Diffuse,", initial, "diffuse", "stationary")
        initial = Diffuse(range(n)) if kind == "diffuse" else Stationary()
    if isinstance(initial, Diffuse) and initial.states[-1] >= n:
        raise ValueError(f"initial lists state {initial.states[-1]} as diffuse, but the states are 0 to {n - 1}.")
    others, rest = proper_part(initial, n)
    if rest is None and others:
        raise ValueError(f"initial leaves out the states {others}: give Diffuse a `rest`, a Gaussian or 'stationary'.")
    if isinstance(rest, Gaussian) and len(rest.mean) != len(others):
        raise shape_error(
            "initial's mean", rest.mean.shape, (len(others),), "give one entry for each state it describes"
        )
    if isinstance(rest, Gaussian):
        over_errors("initial", rest)
    return in_precision(initial)


def proper_part(initial: Initial, n: int) -> tuple[list[int], Gaussian | Stationary | None]:
    """The states that are not diffuse, and their description."""
    if isinstance(initial, Diffuse):
        return [i for i in range(n) if i not in initial.states], initial.rest
    return list(range(n)), initial


def joined(first: Initial, n: int, second: Initial, k: int) -> Initial:
    """The initial state of `n` states and of `k` more that are independent of them. Neither is `"stationary"`."""
    diffuse: list[int] = []
    priors: list[Any] = []
    for initial, size, offset in ((first, n, 0), (second, k, n)):
        others, prior = proper_part(initial, size)
        diffuse += [offset + i for i in range(size) if i not in others]
        priors += [prior] if others else []
    if not priors:
        return Diffuse(diffuse)
    mean = namespace(priors).concatenate([prior.mean for prior in priors])
    prior = Gaussian(mean, block_diagonal([prior.cov for prior in priors]))
    return Diffuse(diffuse, prior) if diffuse else prior


def initial_covariances(initial: Initial | None) -> list[Array]:
    """The covariance that the user gave, if there is one."""
    proper = initial.rest if isinstance(initial, Diffuse) else initial
    return [proper.cov] if isinstance(proper, Gaussian) else []


def belief_of(
    initial: Initial,
    n: int,
    stationary: Callable[[Float[Array, "r n"]], tuple[Array, Array]] | None = None,
) -> Belief:
    """The prior. `stationary` gives the long-run mean and covariance of the states that a matrix selects."""
    if isinstance(initial, Gaussian):
        return Belief(initial.mean, initial.cov)
    others, rest = proper_part(initial, n)
    mean, cov = jnp.zeros(n), jnp.zeros((n, n))
    chosen = jnp.asarray(np.eye(n)[others])
    if rest is not None and others:
        if isinstance(rest, Gaussian):
            mean, cov = rest.mean, rest.cov
        else:
            assert stationary is not None
            mean, cov = stationary(chosen)
        mean, cov = mean @ chosen, chosen.T @ cov @ chosen
    if not isinstance(initial, Diffuse):
        return Belief(mean, cov)
    belief = Belief(mean, cov, jnp.asarray(np.eye(n)[:, initial.states]))
    return belief if initial._separate else with_evidence(belief)
