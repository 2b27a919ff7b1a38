"""A simulation of the linear block, which gives the output curves their arguments, and the states their size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkf.core.gaussian import as_belief
from jkf.filters import driver
from jkf.filters.simulator import Simulator
from jkf.fitting.constraints import PerRecord, Pinned
from jkf.identification.blocks.form import BlockForm
from jkf.models.delayed import DelayedModel
from jkf.models.wrapping import innermost
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.compiling import compiled

_WIDER = 2  # times the covariance of the simulated states, since another record may begin further out


class Run(NamedTuple):
    """The linear block's simulation of one record."""

    initial_state: Float[np.ndarray, " n"]
    states: Float[np.ndarray, "T n"]
    outputs: Float[np.ndarray, "T p"]


def simulate(model: Any, record: Record, before: np.ndarray | None) -> Run:
    """From the best initial state. In a model with a dead time, it is measured from the steady state for `before`."""
    plant = innermost(model)
    if isinstance(plant, DelayedModel):
        uncertain = plant.before is None
        plant = plant.replace(before=before, initial="diffuse" if uncertain else plant.initial)
    initial_state, rows = jax.device_get(driver.call_padded(_run, Simulator(plant), record))
    return Run(initial_state, *(part[: len(record)] for part in rows))


@compiled()
def _run(simulator: Simulator, record: Record) -> tuple[Array, tuple[Array, Array]]:
    ready, initial, samples = driver.prepare(simulator, None, record.samples(), record)

    def step(state: Any, sample: Sample) -> tuple[Any, tuple[Array, Array]]:
        # The innovation is y minus the simulated output, so with y = 0 it is minus that output.
        state, error = ready.advance(state, sample._replace(y=jnp.zeros_like(sample.y)))
        return state, (state.belief.mean, -error.innovation)

    return initial.belief.mean, driver.scan(step, initial, samples, record.active())[1]


def initial_moments_of(model: Any, runs: list[Run]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of the initial state. For a diffuse state, those of its simulation stand in."""
    belief: Any = jax.device_get(as_belief(model.prior()))
    diffuse = np.zeros(model.states, bool) if belief.diffuse is None else belief.diffuse.any(1)
    states = np.concatenate([np.vstack([run.initial_state, run.states]) for run in runs]) * diffuse
    return belief.mean + states.mean(0), belief.spread + _WIDER * np.atleast_2d(np.cov(states.T))


def initial_states(form: BlockForm, runs: list[Run]) -> PerRecord:
    """Only those states move that the prior leaves uncertain."""
    assert form.initial_moments is not None
    stds = np.sqrt(form.initial_moments[1].diagonal())
    states = np.array([run.initial_state for run in runs])
    return (
        PerRecord(Pinned(states[0], np.flatnonzero(stds), stds[stds > 0]))
        .for_records(len(runs), "initial_state")
        .restarted(states)
    )
