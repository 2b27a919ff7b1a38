"""Random draws from a model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jkf.core.algebra import cholesky, dot
from jkf.core.gaussian import as_belief
from jkf.models.base import Model, space_of
from jkf.models.differential import ContinuousNonlinearModel
from jkf.models.linear import LinearModel
from jkf.runtime.data.arrays import device
from jkf.runtime.data.record import Record, Sample, capacity
from jkf.runtime.jit.compiling import compiled
from jkf.runtime.jit.modules import in_precision, replaced
from jkf.runtime.jit.tracing import is_traced, when


class Simulation(NamedTuple):
    x: Float[Array, "T n"]
    y: Float[Array, "T p"]


def draw_record(model: Model, key: PRNGKeyArray, record: Record, state: Any) -> Simulation:
    """Simulate at the record's inputs and times, from the model's prior or on from a filter's `state`."""
    if state is not None and (state.belief is None or not (is_traced(state) or np.isfinite(state.cov).all())):
        raise ValueError("state is still diffuse, and nothing can be drawn from that. Filter more samples first.")
    if is_traced((model, record, key, state)) or not _has_stable_prefix(key):
        simulation = _draw(model, record, key, state)
    else:
        simulation = record.trimmed(_draw(_padded(model), record.padded(), key, state))
    if not is_traced(simulation):
        model.check_run(record, simulation.x)
    return simulation


def _has_stable_prefix(key: PRNGKeyArray) -> bool:
    """Whether a longer array of random numbers starts with those of a shorter one, as it does by JAX's defaults."""
    return jax.config.values["jax_threefry_partitionable"] and str(jax.random.key_impl(key)) == "threefry2x32"


def _padded(model: Model) -> Model:
    """With its time-varying fields filled up as a record is."""

    def pad(rows: Array) -> Array:
        return device(np.asarray(rows)[np.arange(capacity(len(rows))).clip(max=len(rows) - 1)])

    varying = model.varying()
    return replaced(model, **jax.tree.map(pad, varying)) if varying else model


def _initial_moments(model: Model, state: Any) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    if state is not None:
        mean, P = state.belief.moments()
        if len(mean) != model.states:
            raise ValueError(f"state has {len(mean)} entries, but the model has {model.states} states. Pass its own.")
        return mean, P
    prior = model.prior()
    belief = None if prior is None else in_precision(as_belief(prior))
    if belief is None or belief.diffuse is not None:
        raise ValueError(
            "initial is diffuse, and nothing can be drawn from that. Pass a result or a Gaussian as state."
        )
    return belief.mean, belief.P


def _sample_before(model: Model, state: Any, first: Sample) -> Sample | None:
    """The sample from which the initial state has to move to the `first`, or None if it is there already."""
    if not model.continuous:
        return None
    if state is not None:  # It stands at the last sample's time.
        return state.with_room_for(first).before(first)
    # If the model stores past inputs, its prior excludes their response. A move to the first sample adds it.
    return None if model.blank_history() is None else model.blank_sample()._replace(u=first.u, t=first.t)


@compiled()
def _draw(model: Model, record: Record, key: PRNGKeyArray, state: Any) -> Simulation:
    model, record, state = in_precision((model.allow_differences(), record, state))
    first = jax.tree.map(lambda leaf: leaf[0], record.samples())
    model = model.prepared(first, record if state is None else None)
    mean, P = _initial_moments(model, state)
    steps, p = record.y.shape

    k, history = (0, None) if state is None else (state.k, state.history)
    samples, _ = model.scheduled(record.samples(), k, history, steps)
    samples = samples._replace(t=k + jnp.arange(steps)) if samples.t is None else samples
    following = jax.tree.map(lambda leaf: jnp.concatenate([leaf[1:], leaf[-1:]]), samples)
    space = space_of(model, mean)
    w_shape = (model.solver.steps, space.dim) if isinstance(model, ContinuousNonlinearModel) else (space.dim,)

    def move(x: Array, sample: Sample, following: Sample, w: Array) -> Array:
        if isinstance(model, ContinuousNonlinearModel):
            return model.draw_move(x, sample, following, w)
        transition = model.move(x, sample, following)
        return space.plus(transition.mean, transition.draw_noise(w))

    def step(x: Array, row: tuple[Sample, Sample, Array, Array]) -> tuple[Array, Simulation]:
        sample, following, w, v = row
        y = model.measure(x, sample).draw(v)
        return move(x, sample._replace(y=y), following, w), Simulation(x, y)

    initial_key, process_key, output_key = jax.random.split(key, 3)
    x = space.plus(mean, dot(cholesky(P), jax.random.normal(initial_key, (space.dim,))))
    first = jax.tree.map(lambda leaf: leaf[0], samples)
    if (last := _sample_before(model, state, first)) is not None:
        x = move(x, last, first, jax.random.normal(jax.random.fold_in(initial_key, 1), w_shape))
    w = jax.random.normal(process_key, (steps, *w_shape))
    v = jax.random.normal(output_key, (steps, p))
    rows = (samples, following, w, v)
    # A linear model runs through the padding too. A branch in each step would keep XLA from taking the noises' roots
    # out of the loop, and take up to four times as long.
    active = None if isinstance(model, LinearModel) else record.active()
    return jax.lax.scan(lambda x, row: when(row[1], step, x, row[0]), x, (rows, active))[1]
