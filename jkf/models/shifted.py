"""A discrete linear model whose inputs arrive some whole samples late."""

from typing import Any

import numpy as np

from jkf.core.gaussian import Gaussian
from jkf.models.initial import joined
from jkf.models.linear import LinearModel
from jkf.runtime.jit.tracing import namespace

_ROUNDING = 1e-9  # of an interval: a delay that exceeds whole samples by less counts as whole


def split_delay(delay: Any, interval: Any) -> tuple[Any, Any]:
    """`whole` and `advance` such that `delay = whole · interval − advance`, with `0 ≤ advance < interval`.

    To delay a held input by `delay` is to delay it by `whole` samples, and to read the output `advance` later. That is
    the modified z-transform.
    """
    whole = np.ceil(delay / interval - _ROUNDING)
    return whole, whole * interval - delay


def with_input_delays(model: Any, delays: tuple[int, ...], means: Any, stds: Any) -> LinearModel:
    """Add a shift register `z` for each delayed input, with one state for each sample of its delay:

        x⁺ = A x + B oldestᵀ z,    z⁺ = shift z + newest u,    y = C x + D oldestᵀ z

    `newest` and `oldest` pick the two ends of each register. An input without a delay keeps its columns of `B` and `D`.
    `means` and `stds` describe the inputs before a record, and so the initial values of those states.
    """
    if not any(delays):
        return model
    xp = namespace(model, means, stds)
    n = model.states
    k = sum(delays)
    input_of_state = np.repeat(np.arange(len(delays)), delays)
    in_register = input_of_state[:, None] == np.arange(len(delays))
    is_first = np.diff(input_of_state, prepend=-1) != 0
    is_last = np.diff(input_of_state, append=-1) != 0
    newest = in_register * is_first[:, None]
    oldest = in_register * is_last[:, None]
    shift = np.eye(k, k=-1) * ~is_first[:, None]
    undelayed = np.equal(delays, 0)
    A, B, C, D = (xp.asarray(M) for M in (model.A, model.B, model.C, model.D))
    G = xp.eye(n) if model.G is None else model.G
    return model.replace(
        A=xp.block([[A, B @ oldest.T], [np.zeros((k, n)), shift]]),
        B=xp.vstack([B * undelayed, newest]),
        C=xp.hstack([C, D @ oldest.T]),
        D=D * undelayed,
        G=xp.pad(G, [(0, k), (0, 0)]),
        c=None if model.c is None else xp.pad(model.c, (0, k)),
        initial=joined(model.initial, n, Gaussian(means[input_of_state], stds[input_of_state] ** 2), k),
    )
