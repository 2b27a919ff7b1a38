"""A model run on its inputs alone, as a filter that carries no covariance."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.core.algebra import as_matrix, dot, inverse
from jkf.core.gaussian import Affine, Belief, as_belief
from jkf.core.update import condition
from jkf.filters import driver
from jkf.filters.base import Filter
from jkf.filters.state import FilterState
from jkf.models.base import Model, innovation
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.modules import replaced


class Error(NamedTuple):
    innovation: Float[Array, " p"]
    innovation_cov: Float[Array, "p p"]
    log_likelihood: Float[Array, ""]


class Simulator(Filter[FilterState, Error]):
    """Its innovations are the errors of the noise-free response, times `weights`.

    The initial state is the prior's mean. Its diffuse part is estimated from the whole record by least squares. With
    `feedback` a correlated model sees the outputs, which makes this the predictor of an innovations form.
    """

    model: Model
    weights: Float[Array, " p"] | None = None
    feedback: bool = eqx.field(static=True, default=False)

    def init(self) -> FilterState:
        prior: Any = as_belief(self.model.prior())  # type: ignore[arg-type]
        return FilterState(Belief(prior.mean, None, prior.diffuse), jnp.zeros((), int), self.model.blank_sample())  # type: ignore[arg-type]

    def prepared(self, state: FilterState | None, first: Sample, record: Record | None) -> tuple[Self, FilterState]:
        ready = replaced(self, model=self.model.prepared(first, record))
        state = ready.init().with_room_for(first)
        X = state.belief.diffuse
        if X is None or record is None:
            return ready, state

        def add_squares(carry: tuple[FilterState, Array], sample: Sample) -> tuple[tuple[FilterState, Array], None]:
            state, squares = carry
            state, rows = ready.regression_rows(state, sample)
            return (state, squares + dot(rows.T, rows)), None

        m = X.shape[1]
        samples, _ = ready.model.scheduled(record.samples(), 0, None, 0)
        (_, squares), _ = driver.scan(add_squares, (state, jnp.zeros((m + 1, m + 1))), samples, record.active())
        return ready, best_initial_state(state, squares)[0]

    def regression_rows(self, state: FilterState, sample: Sample) -> tuple[FilterState, Float[Array, "p m+1"]]:
        """The next state, and for each output the effects of the diffuse states on it, beside its error."""
        state, z, measurement = self._cycle(state, sample)
        rows = jnp.where(jnp.isnan(z)[:, None], 0, jnp.column_stack([measurement.matrix, z]))
        return state, rows if self.weights is None else self.weights[:, None] * rows

    def advance(self, state: FilterState, sample: Sample) -> tuple[FilterState, Error]:
        state, z, (mean, _, R) = self._cycle(state, sample)
        exact = Belief(jnp.zeros(1), jnp.zeros((1, 1)))
        density = condition(exact, Affine(mean, jnp.zeros((len(z), 1)), R), z, ~jnp.isnan(sample.y)).log_likelihood
        return state, Error(z if self.weights is None else self.weights * z, as_matrix(R, len(z)), density)

    def _cycle(self, state: FilterState, sample: Sample) -> tuple[FilterState, Float[Array, " p"], Affine]:
        """The next state, the error, and the measurement as a map of the diffuse states."""
        model = self.model
        sample = state.timed(sample)
        x, _, X, _ = state.belief

        def move(transition: Affine) -> tuple[Array, Array | None]:
            return transition.mean, None if X is None else dot(transition.matrix, X)

        if model.continuous:
            x, X = move(model.move(x, state.before(sample), sample))
            state = state._replace(last=state.kept(sample))
        mean, C, R = model.measure_with_gaps(x, sample)
        z, observed = innovation(model, sample.y, mean)
        measurement = Affine(mean, C if X is None else dot(C, X), R)
        if not model.continuous:
            seen = sample if self.feedback else sample._replace(y=jnp.full_like(sample.y, jnp.nan))
            x, X = move(model.move(x, seen, seen))
        state = state._replace(belief=Belief(x, None, X), k=state.k + 1)  # type: ignore[arg-type]
        return state, jnp.where(observed, z, jnp.nan), measurement


def best_initial_state(state: FilterState, squares: Float[Array, "k+1 k+1"]) -> tuple[FilterState, Float[Array, " k"]]:
    """The state with its diffuse part at the least-squares solution, and all the unknowns, of which it is the last."""
    unknowns = dot(inverse(squares[:-1, :-1]), squares[:-1, -1])
    X = state.belief.diffuse
    mean = state.belief.mean + dot(X, unknowns[-X.shape[1] :])
    return state._replace(belief=Belief(mean, None)), unknowns  # type: ignore[arg-type]
