"""Random draws from a model."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jkf.core.algebra import cholesky, dot
from jkf.core.gaussian import as_belief
from jkf.models.base import Model, space_of
from jkf.models.linear import LinearModel
from jkf.models.varying import observation_at, with_entries
from jkf.runtime.data.arrays import device
from jkf.runtime.data.record import Record, Sample, capacity
from jkf.runtime.jit.compiling import compiled
from jkf.runtime.jit.modules import Module, in_precision
from jkf.runtime.jit.tracing import is_traced, when


class Simulation(NamedTuple):
    x: Float[Array, "T n"]
    y: Float[Array, "T p"]


class SwitchingSimulation(Module):
    """A simulation of an `IMM`, with the `mode` at each sample. It unpacks into `x` and `y`, as a `Simulation` does."""

    x: Float[Array, "T n"]
    y: Float[Array, "T p"]
    mode: Int[Array, " T"]

    def __iter__(self) -> Iterator[Array]:
        return iter((self.x, self.y))


def draw_record(model: Model, key: PRNGKeyArray, record: Record, state: Any) -> Simulation:
    """Simulate at the record's inputs and times, from the model's prior or on from a filter's `state`."""
    _check_proper(state)
    if is_traced((model, record, key, state)) or not _has_stable_prefix(key):
        simulation = _draw((model,), record, key, (state,), None)
    else:
        simulation = record.trimmed(_draw((_padded(model),), record.padded(), key, (state,), None))
    if not is_traced(simulation):
        model.check_run(record, simulation.x)
    return simulation


def draw_switching_record(
    models: Sequence[Model], modes: Int[Array, " T"], key: PRNGKeyArray, record: Record, states: Sequence[Any]
) -> SwitchingSimulation:
    """The same with a model and a state for each mode, and the mode of each sample."""
    for state in states:
        _check_proper(state)
    x, y = _draw(tuple(models), record, key, tuple(states), modes)
    return SwitchingSimulation(x, y, modes)


def _check_proper(state: Any) -> None:
    if state is not None and (state.belief is None or not (is_traced(state) or np.isfinite(state.cov).all())):
        raise ValueError("state is still diffuse, and nothing can be drawn from that. Filter more samples first.")


def _has_stable_prefix(key: PRNGKeyArray) -> bool:
    """Whether a longer array of random numbers starts with those of a shorter one, as it does by JAX's defaults."""
    return jax.config.values["jax_threefry_partitionable"] and str(jax.random.key_impl(key)) == "threefry2x32"


def _padded(model: Model) -> Model:
    """With its time-varying fields filled up as a record is."""

    def pad(rows: Array) -> Array:
        return device(np.asarray(rows)[np.arange(capacity(len(rows))).clip(max=len(rows) - 1)])

    varying = model.varying()
    return with_entries(model, jax.tree.map(pad, varying)) if varying else model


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


class _Row(NamedTuple):
    """What one model needs at one step: two samples, and standard normal numbers or a key for its noises."""

    sample: Sample
    following: Sample
    w: Float[Array, "substeps dim"]
    v: Float[Array, " p"] | PRNGKeyArray


@compiled()
def _draw(
    models: tuple[Model, ...], record: Record, key: PRNGKeyArray, states: tuple[Any, ...], modes: Array | None
) -> Simulation:
    """Without `modes` there is one model."""
    record = in_precision(record)
    models, starts, rows = zip(
        *(_prepare(model, record, key, state) for model, state in zip(models, states, strict=True)), strict=True
    )
    modes = jnp.zeros(len(record), int) if modes is None else modes

    def in_mode(mode: Array, function: Callable[..., Array], rows: Sequence[_Row], *arguments: Array) -> Array:
        branches = [functools.partial(function, *pair) for pair in zip(models, rows, strict=True)]
        return jax.lax.switch(mode, branches, *arguments)

    def move_on(model: Model, row: _Row, x: Array, y: Array) -> Array:
        return _draw_move(model, x, row.sample._replace(y=y), row.following, row.w)

    def step(x: Array, now: tuple[Sequence[_Row], Array, Array]) -> tuple[Array, Simulation]:
        rows, mode, next_mode = now
        y = in_mode(mode, _draw_output, rows, x)
        return in_mode(next_mode, move_on, rows, x, y), Simulation(x, y)

    # A linear model runs through the padding too. A branch in each step would keep XLA from taking the noises' roots
    # out of the loop, and take up to four times as long.
    active = None if isinstance(models[0], LinearModel) else record.active()
    steps = (rows, modes, jnp.roll(modes, -1)), active
    return jax.lax.scan(lambda x, row: when(row[1], step, x, row[0]), jnp.stack(starts)[modes[0]], steps)[1]


def _prepare(model: Model, record: Record, key: PRNGKeyArray, state: Any) -> tuple[Model, Float[Array, " n"], _Row]:
    """The prepared model, a random state at the first sample, and the rows of all steps."""
    model, state = in_precision((model.allow_differences(), state))
    first = jax.tree.map(lambda leaf: leaf[0], record.samples())
    model = model.prepared(first, record if state is None else None)
    mean, P = _initial_moments(model, state)
    steps, p = record.y.shape

    k, history = (0, None) if state is None else (state.k, state.history)
    samples, _ = model.scheduled(record.samples(), k, history, steps)
    samples = samples._replace(t=k + jnp.arange(steps)) if samples.t is None else samples
    following = jax.tree.map(lambda leaf: jnp.concatenate([leaf[1:], leaf[-1:]]), samples)
    space = space_of(model, mean)
    w_shape = (model.substeps, space.dim)

    initial_key, process_key, output_key = jax.random.split(key, 3)
    x = space.plus(mean, dot(cholesky(P), jax.random.normal(initial_key, (space.dim,))))
    first = jax.tree.map(lambda leaf: leaf[0], samples)
    if (last := _sample_before(model, state, first)) is not None:
        x = _draw_move(model, x, last, first, jax.random.normal(jax.random.fold_in(initial_key, 1), w_shape))
    w = jax.random.normal(process_key, (steps, *w_shape))
    is_gaussian = model.find_observation() is None
    v = jax.random.normal(output_key, (steps, p)) if is_gaussian else jax.random.split(output_key, steps)
    return model, x, _Row(samples, following, w, v)


def _draw_move(model: Model, x: Array, sample: Sample, following: Sample, w: Float[Array, "substeps dim"]) -> Array:
    transition = model.last_substep(x, sample, following, w[:-1])
    return space_of(model, x).plus(transition.mean, transition.draw_noise(w[-1]))


def _draw_output(model: Model, row: _Row, x: Float[Array, " n"]) -> Float[Array, " p"]:
    measurement = model.measure(x, row.sample)
    observation = observation_at(model, row.sample)
    if observation is None:
        return measurement.draw(row.v)
    return jnp.asarray(observation.sample(row.v, measurement.mean), float)
