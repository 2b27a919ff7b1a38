"""What a filter asks of a model: a prior, a transition and a measurement."""

import abc
import copy
from typing import Any, ClassVar, Self

import equinox as eqx
from jaxtyping import Array, Float

from jkf.core.gaussian import Affine, Belief
from jkf.core.record import Record, Sample


def replaced(module: Any, **fields: Any) -> Any:
    """A copy of a module with other values in some fields, without its constructor's checks."""
    module = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


class Model(eqx.Module):
    """A state-space model. `move` and `measure` give its equations to first order around a state."""

    linear: ClassVar[bool] = True
    continuous: ClassVar[bool] = False

    @abc.abstractmethod
    def prior(self) -> Belief | None:
        """The belief about `x[0]`, or None while the number of states waits for the first sample."""

    @abc.abstractmethod
    def move(self, x: Float[Array, " n"], sample: Sample, following: Sample) -> Affine:
        """The state at the following sample. Only continuous-time models look at `following`."""

    @abc.abstractmethod
    def measure(self, x: Float[Array, " n"], sample: Sample) -> Affine:
        """The output at this sample."""

    @abc.abstractmethod
    def outputs(self, u: Any, t: Any) -> int:
        """The number of outputs, given the shapes of one input and one time. Raises if they do not fit."""

    def innovation(self, y: Float[Array, " p"], predicted: Float[Array, " p"]) -> Float[Array, " p"]:
        return y - predicted

    def draws(self, n: int) -> tuple[int, ...]:
        """The shape of the standard normal numbers that `draw_move` takes."""
        return (n,)

    def draw_move(self, x: Float[Array, " n"], sample: Sample, following: Sample, normal: Array) -> Float[Array, " n"]:
        return self.move(x, sample, following).draw(normal)

    def varying(self) -> dict[str, Array]:
        """The fields that have one entry for each step."""
        return {}

    def at(self, sample: Sample) -> Self:
        """The model with its time-varying fields fixed at this sample."""
        return replaced(self, **sample.entries) if sample.entries else self

    def prepared(self, first: Sample, record: Record | None) -> "Model":
        """An equivalent model in which the work that is the same for every step has been done."""
        return self

    def blank_sample(self) -> Any:
        """What a filter holds in place of the last sample while it has none, if this model needs that sample."""
        return None

    @property
    def correlated(self) -> bool:
        """Whether `y[k]` tells something about the noise that drives `x[k+1]`."""
        return False

    @property
    def horizon(self) -> int | None:
        """The number of steps that the time-varying fields cover."""
        return next((len(entries) for entries in self.varying().values()), None)

    def check_length(self, steps: int) -> None:
        for name, entries in self.varying().items():
            if len(entries) != steps:
                raise ValueError(
                    f"{name.lstrip('_')} has shape {entries.shape} but must have shape {(steps, *entries.shape[1:])}: "
                    f"a time-varying matrix has one entry for each of the {steps} steps."
                )
