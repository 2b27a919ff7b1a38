"""Random draws from a model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jkf.core.algebra import dot, ldl
from jkf.core.gaussian import as_belief
from jkf.models.base import Model
from jkf.models.differential import ContinuousNonlinearModel, audit_steps
from jkf.runtime.arrays import is_traced
from jkf.runtime.compiling import compiled
from jkf.runtime.record import Record, Sample


class Simulation(NamedTuple):
    x: Float[Array, "T n"]
    y: Float[Array, "T p"]


def draw_record(model: Model, key: PRNGKeyArray, record: Record) -> Simulation:
    simulation = _draw(model, record, key)
    if not is_traced(simulation):
        audit_steps(model, record, simulation.x)
    return simulation


@compiled()
def _draw(model: Model, record: Record, key: PRNGKeyArray) -> Simulation:
    first = jax.tree.map(lambda leaf: leaf[0], record.samples())
    p = len(first.y)
    model = model.prepared(first, record)
    if (start := model.prior()) is None or (prior := as_belief(start)).diffuse is not None:
        raise ValueError("initial is diffuse, and no state can be drawn from that. Give the model a Gaussian start.")
    steps, n = len(record), len(prior.mean)
    samples = record.samples(model.varying())._replace(t=jnp.arange(steps) if record.t is None else record.t)
    following = jax.tree.map(lambda leaf: jnp.concatenate([leaf[1:], leaf[-1:]]), samples)
    start_key, process_key, output_key = jax.random.split(key, 3)
    integrated = model if isinstance(model, ContinuousNonlinearModel) else None
    process = jax.random.normal(process_key, (steps, integrated.solver.steps, n) if integrated else (steps, n))

    def step(x: Array, inputs: tuple[Sample, Sample, Array, Array]) -> tuple[Array, Simulation]:
        sample, following, w, v = inputs
        y = model.measure(x, sample).draw(v)
        now = (x, sample._replace(y=y), following)
        return integrated.draw_move(*now, w) if integrated else model.move(*now).draw(w), Simulation(x, y)

    x0 = prior.mean + dot(ldl(prior.P).root(), jax.random.normal(start_key, (n,)))
    return jax.lax.scan(step, x0, (samples, following, process, jax.random.normal(output_key, (steps, p))))[1]
