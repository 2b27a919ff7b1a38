"""Fields of a model that have one entry for each step."""

from typing import Any, TypeVar

import jax.numpy as jnp
from jaxtyping import Array

from jkf.models.base import Model
from jkf.models.observations import Observation
from jkf.runtime.data.arrays import shape_error
from jkf.runtime.data.record import Sample
from jkf.runtime.jit.modules import replaced

M = TypeVar("M", bound=Model)

_OF_OBSERVATION = "observation."


def at(model: M, sample: Sample) -> M:
    """The model with its time-varying fields fixed at this sample."""
    return with_entries(model, sample.entries) if sample.entries else model


def with_entries(model: M, values: dict[str, Array]) -> M:
    """The model with other values in its time-varying fields, which are named as by `varying`."""
    fields: dict[str, Any] = {}
    for name, value in values.items():
        if name.startswith(_OF_OBSERVATION):
            observation = fields.get("observation", model.find_observation())
            fields["observation"] = replaced(observation, **{name.removeprefix(_OF_OBSERVATION): value})
        else:
            fields[name] = value
    return replaced(model, **fields)


def varying_in(observation: Observation | None) -> dict[str, Array]:
    """The time-varying fields of a model's observation, under the names that they have in the model."""
    fields = {} if observation is None else observation.varying()
    return {_OF_OBSERVATION + name: value for name, value in fields.items()}


def observation_at(model: Model, sample: Sample) -> Observation | None:
    return None if model.find_observation() is None else at(model, sample).find_observation()


def entries(model: Model, k: int | Array) -> dict[str, Array]:
    """The time-varying fields at step `k`. A traced step beyond the end cannot raise, so it gives NaN."""
    return {name: jnp.take(value, k, axis=0, mode="fill") for name, value in model.varying().items()}


def horizon(model: Model) -> int | None:
    """The number of steps that the time-varying fields cover."""
    return next((len(value) for value in model.varying().values()), None)


def _length_error(name: str, value: Array, steps: int) -> ValueError:
    remedy = f"what varies in time has one entry for each of the {steps} steps"
    return shape_error(name.lstrip("_"), value.shape, (steps, *value.shape[1:]), remedy)


def check_length(model: Model, steps: int | None = None) -> None:
    """Refuse fields that do not cover so many steps, or by default as many as each other."""
    for name, value in model.varying().items():
        steps = steps or len(value)
        if len(value) != steps:
            raise _length_error(name, value, steps)


def check_reach(varying: dict[str, Array], steps: int) -> None:
    """Refuse fields that end before so many steps. What lies beyond them serves a forecast."""
    for name, value in varying.items():
        if len(value) < steps:
            raise _length_error(name, value, steps)


def check_constant(model: Model, wanted: str) -> None:
    if names := [name.lstrip("_") for name in model.varying()]:
        raise ValueError(f"model has no {wanted}, because {' and '.join(names)} varies in time. Make it constant.")
