"""The errors of a simulation within a band of frequencies, as a filter whose innovations they are.

Filtering the errors weighs the frequencies just as filtering the inputs and outputs would (Ljung, 1999, section 14.4).
But it needs no values for the gaps, and the filter starts up on noise alone.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkf.core.algebra import dot
from jkf.filters import driver
from jkf.filters.base import Filter
from jkf.filters.simulator import Error, Simulator, best_initial_state
from jkf.filters.state import FilterState
from jkf.models.base import Model
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.modules import replaced


class Weighting(NamedTuple):
    """The filter `w⁺ = F w + G e`, whose output is `H w + J e`."""

    F: Float[Array, "k k"]
    G: Float[Array, " k"]
    H: Float[Array, " k"]
    J: Float[Array, ""]

    @classmethod
    def of(cls, sections: Float[np.ndarray, "sections 6"]) -> "Weighting":
        """From second-order sections in a row. One step of SciPy's filter from each unit state gives the matrices."""
        from scipy.signal import sosfilt

        size = 2 * len(sections)
        steps = [sosfilt(sections, row[-1:], zi=row[:-1].reshape(-1, 2)) for row in np.eye(size + 1)]
        matrix = np.array([np.append(state, output) for output, state in steps]).T
        return cls(matrix[:-1, :-1], matrix[:-1, -1], matrix[-1, :-1], np.asarray(matrix[-1, -1]))  # type: ignore[arg-type]

    def step(self, memory: Float[Array, "k columns"], e: Float[Array, " columns"]) -> tuple[Array, Array]:
        return dot(self.F, memory) + self.G[:, None] * e, dot(self.H, memory) + self.J * e


class _State(NamedTuple):
    simulation: FilterState
    memory: Float[Array, "k p"]


class BandErrors(Filter[_State, Error]):
    """Where the model's initial state is diffuse, that of the weighting is too. Both are found by least squares."""

    simulator: Simulator
    weighting: Weighting

    @property
    def model(self) -> Model:
        return self.simulator.model

    def init(self) -> _State:
        return _State(self.simulator.init(), jnp.zeros((len(self.weighting.F), 1)))

    def prepared(self, state: _State | None, first: Sample, record: Record | None) -> tuple[Self, _State]:
        simulator = replaced(self.simulator, model=self.model.prepared(first, record))
        ready = replaced(self, simulator=simulator)
        simulation = simulator.init().with_room_for(first)
        k, p = len(self.weighting.F), len(first.y)
        if simulation.belief.diffuse is None or record is None:
            return ready, _State(simulation, jnp.zeros((k, p)))

        def add_squares(carry: tuple[Any, Array, Array], sample: Sample) -> tuple[tuple[Any, Array, Array], None]:
            simulation, memory, squares = carry
            simulation, rows = simulator.regression_rows(simulation, sample)
            memory, rows = self.weighting.step(memory, jnp.pad(rows, [(0, 0), (k * p, 0)]).ravel())
            rows = jnp.where(jnp.isnan(sample.y)[:, None], 0, rows.reshape(p, -1))
            return (simulation, memory, squares + dot(rows.T, rows)), None

        # The unknowns are the weighting's initial state for each output, and then the model's.
        columns = k * p + simulation.belief.diffuse.shape[1] + 1
        memory = np.eye(k * p, columns).reshape(k, p * columns)
        samples, _ = simulator.model.scheduled(record.samples(), 0, None, 0)
        initial = simulation, memory, jnp.zeros((columns, columns))
        (*_, squares), _ = driver.scan(add_squares, initial, samples, record.active())
        simulation, unknowns = best_initial_state(simulation, squares + 1e-12 * jnp.diag(jnp.diag(squares)))
        return ready, _State(simulation, -unknowns[: k * p].reshape(k, p))

    def advance(self, state: _State, sample: Sample) -> tuple[_State, Error]:
        simulation, error = self.simulator.advance(state.simulation, sample)
        missing = jnp.isnan(sample.y)
        memory, weighted = self.weighting.step(state.memory, jnp.where(missing, 0, error.innovation))
        return _State(simulation, memory), error._replace(innovation=jnp.where(missing, jnp.nan, weighted))
