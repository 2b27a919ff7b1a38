"""The Markov chain by which a system switches between its modes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jkf.core.mixture import log_of, normalise
from jkf.runtime.data.arrays import Numbers, device, finite, probabilities, shape_error
from jkf.runtime.jit.modules import Module
from jkf.runtime.jit.tracing import namespace

_TRACED_SLACK = 1e-3  # by which a traced row may miss 1, which leaves room for finite differences


class Chain(Module):
    """`transition[i, j]` is the probability of mode `j` next, given mode `i` now."""

    transition: Float[Array, "modes modes"]
    initial: Float[Array, " modes"]

    def __init__(self, transition: Numbers, initial: Numbers, modes: int):
        self.transition = _checked("transition", transition, (modes, modes))
        self.initial = device(_long_run(self.transition)) if initial is None else _checked("initial", initial, (modes,))

    def reverse(self, log_probability: Float[Array, " modes"]) -> tuple[Array, Array]:
        """From the modes' log-probabilities now: those of `i` now given `j` next at `[i, j]`, and those of `j` next."""
        return normalise(log_probability[:, None] + log_of(self.transition))

    def draw(self, key: PRNGKeyArray, log_first: Float[Array, " modes"], steps: int) -> Int[Array, " steps"]:
        """A random sequence of modes, of which the first has these log-probabilities."""

        def switch(log_probability: Array, k: Array) -> tuple[Array, Array]:
            mode = jax.random.categorical(jax.random.fold_in(key, k), log_probability)
            return log_of(self.transition)[mode], mode

        return jax.lax.scan(switch, log_first, jnp.arange(steps))[1]


def _checked(name: str, value: Numbers, shape: tuple[int, ...]) -> Array:
    """Traced numbers that are no probabilities cannot be refused, and become NaN."""
    array = finite(name, value)
    if array.shape != shape:
        raise shape_error(name, array.shape, shape, f"there are {shape[0]} filters, one for each mode")
    array = probabilities(name, array)
    xp = namespace(array)
    return device(xp.where(xp.abs(array.sum(-1, keepdims=True) - 1) < _TRACED_SLACK, array, np.nan))


def _long_run(transition: Float[Array, "modes modes"]) -> Array:
    """The stationary distribution, or equal probabilities if some mode cannot be reached from another.

    The modes are eliminated one by one, without any subtraction (Grassmann, Taksar and Heyman, 1985).
    """
    xp = namespace(transition)
    P = xp.asarray(transition)
    modes = len(P)
    reaches = (P > 0) | np.eye(modes, dtype=bool)
    for _ in range(modes.bit_length()):
        reaches = (reaches[:, :, None] & reaches).any(1)
    P = xp.where(reaches.all(), P, 1 / modes)

    inflows = []
    for last in range(modes - 1, 0, -1):
        inflows.append(P[:last, last] / P[last, :last].sum())
        P = P[:last, :last] + inflows[-1][:, None] * P[last, :last]
    shares = xp.ones(1, P.dtype)
    for inflow in reversed(inflows):
        shares = xp.append(shares, (shares * inflow).sum())
    return shares / shares.sum()
