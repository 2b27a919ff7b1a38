"""A discrete linear model whose inputs arrive some whole samples late."""

from typing import Any

import numpy as np

from jkf.core.gaussian import Gaussian
from jkf.models.initial import joined
from jkf.models.linear import LinearModel
from jkf.runtime.jit.tracing import namespace


def with_input_delays(model: Any, delays: tuple[int, ...], means: Any, stds: Any) -> LinearModel:
    """Add a state for each sample of each input's delay, which holds one past value of that input.

    `means` and `stds` describe the inputs before a record, and so the initial values of those states.
    """
    if not any(delays):
        return model
    xp = namespace(model, means, stds)
    n, k = model.states, sum(delays)
    owners = np.repeat(np.arange(len(delays)), delays)
    members = owners[:, None] == np.arange(len(delays))
    changes = np.diff(owners, prepend=-1, append=-1) != 0
    newest, oldest = members * changes[:-1, None], members * changes[1:, None]
    undelayed = np.equal(delays, 0)
    A, B, C, D = (xp.asarray(M) for M in (model.A, model.B, model.C, model.D))
    G = xp.eye(n) if model.G is None else model.G
    return model.replace(
        A=xp.block([[A, B @ oldest.T], [np.zeros((k, n)), np.eye(k, k=-1) * ~changes[:-1, None]]]),
        B=xp.vstack([B * undelayed, newest]),
        C=xp.hstack([C, D @ oldest.T]),
        D=D * undelayed,
        G=xp.pad(G, [(0, k), (0, 0)]),
        c=None if model.c is None else xp.pad(model.c, (0, k)),
        initial=joined(model.initial, n, Gaussian(means[owners], stds[owners] ** 2), k),
    )
