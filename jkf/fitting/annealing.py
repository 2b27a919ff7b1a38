"""A better initial guess from a rough one, by fitting with process noise that is lowered in stages.

With much noise the filter follows the data and each error is that of one step, whose cost has few minima. As the
noise falls, the errors become those of a simulation, and the minimum moves along with them.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.core.algebra import as_matrix, diagonal, dot, reciprocal
from jkf.core.gaussian import Affine, as_belief
from jkf.core.invariant import state_information
from jkf.filters.base import Filter
from jkf.filters.default import as_filter
from jkf.filters.extended import ExtendedKalmanFilter
from jkf.filters.gaussian import GaussianFilter
from jkf.filters.state import FilterState
from jkf.models.base import refuse_observation
from jkf.runtime.data.record import Sample

STAGES = (1.0, 1e-2, 1e-4)
"""The noise that is added to a state in one step, in units of the variance to which a few samples measure it."""


class _NoisierFilter(ExtendedKalmanFilter):
    """A filter that adds a `share` of noise to each state."""

    share: Float[Array, ""]

    def __init__(self, plain: GaussianFilter, share: Any):
        super().__init__(plain.model, plain.square_root, gate=plain.gate, dof=plain.dof)
        self.share = jnp.asarray(share)

    def transition(self, state: FilterState, sample: Sample, following: Sample) -> Affine:
        mean, A, Q = super().transition(state, sample, following)
        _, C, R = self.model.measure(state.belief.mean, following)
        variances = diagonal(as_matrix(R, len(C)) + dot(dot(C, as_matrix(Q, len(A))), C.T))
        information = state_information(A, C, reciprocal(variances, variances > 0))
        # A state that the outputs barely see just now gets no more noise than its own size.
        sizes = as_belief(self.model.prior()).mean ** 2 + state.belief.mean**2  # type: ignore[arg-type]
        added = sizes * reciprocal(1 + sizes * information, sizes > 0)
        return Affine(mean, A, as_matrix(Q, len(A)) + as_matrix(self.share * added, len(A)))


def with_added_noise(build: Callable[[Any], Any], share: float) -> Callable[[Any], Filter]:
    def build_noisier(params: Any) -> Filter:
        filter = as_filter(build(params))
        if not isinstance(filter, GaussianFilter):
            raise TypeError(f"anneal needs a model to add noise to, but build returned a {type(filter).__name__}.")
        refuse_observation("anneal", filter.model)
        if filter.model.find_manifold() is not None:
            raise TypeError("anneal cannot add noise to a state on a manifold. Leave it out, and use starts instead.")
        return _NoisierFilter(filter, share)

    return build_noisier
