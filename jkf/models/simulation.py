"""Random draws from a model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jkf.core.algebra import dot, ldl
from jkf.models.base import Model
from jkf.runtime.arrays import is_traced
from jkf.runtime.record import Record, Sample


class Simulation(NamedTuple):
    x: Float[Array, "T n"]
    y: Float[Array, "T p"]


def draw_record(model: Model, key: PRNGKeyArray, record: Record) -> Simulation:
    simulation = _draw(model, key, record)
    if not is_traced(simulation):
        model.audit(simulation.x, record)
    return simulation


@jax.jit
def _draw(model: Model, key: PRNGKeyArray, record: Record) -> Simulation:
    first = jax.tree.map(lambda leaf: leaf[0], record.samples())
    p = model.outputs(first.u, first.t)
    model = model.prepared(first, record)
    prior = model.prior()
    if prior is None or prior.diffuse is not None:
        raise ValueError("initial is diffuse, and no state can be drawn from that. Give the model a Gaussian start.")
    steps, n = len(record), len(prior.mean)
    samples = record.samples(model.varying())._replace(t=jnp.arange(steps) if record.t is None else record.t)
    following = jax.tree.map(lambda leaf: jnp.concatenate([leaf[1:], leaf[-1:]]), samples)
    start_key, process_key, output_key = jax.random.split(key, 3)
    process = jax.random.normal(process_key, (steps, *model.draws(n)))

    def step(x: Array, inputs: tuple[Sample, Sample, Array, Array]) -> tuple[Array, Simulation]:
        sample, following, w, v = inputs
        y = model.measure(x, sample).draw(v)
        return model.draw_move(x, sample._replace(y=y), following, w), Simulation(x, y)

    x0 = prior.mean + dot(ldl(prior.P).root(), jax.random.normal(start_key, (n,)))
    return jax.lax.scan(step, x0, (samples, following, process, jax.random.normal(output_key, (steps, p))))[1]
