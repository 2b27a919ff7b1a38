"""What a filter asks of a model: a prior, a transition and a measurement."""

import abc
import copy
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jkf.core.gaussian import Affine, Belief
from jkf.runtime.arrays import shape_error
from jkf.runtime.record import Record, Sample


def replaced(module: Any, **fields: Any) -> Any:
    """A copy of a module with other values in some fields, without its constructor's checks."""
    module = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def length_error(name: str, entries: Array, steps: int) -> ValueError:
    remedy = f"what varies in time has one entry for each of the {steps} steps"
    return shape_error(name.lstrip("_"), entries.shape, (steps, *entries.shape[1:]), remedy)


OPEN_ROOM = 16
"""The entries that a state keeps for an input or output whose size `init` cannot know.

A user's own scan over `step` needs a state whose shape does not change at the first sample.
"""


class Model(eqx.Module):
    """A state-space model. `move` and `measure` give its equations to first order around a state."""

    linear: ClassVar[bool] = True
    continuous: ClassVar[bool] = False
    integrates: ClassVar[bool] = False  # by a numerical rule, which `audit` checks

    @property
    @abc.abstractmethod
    def states(self) -> int | None: ...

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

    def difference(self, y: Float[Array, " p"], predicted: Float[Array, " p"]) -> Float[Array, " p"]:
        return y - predicted

    def innovation(self, y: Array, predicted: Array) -> tuple[Float[Array, " p"], Bool[Array, " p"]]:
        """The innovation, zero where `y` is missing, and which channels were observed."""
        observed = ~jnp.isnan(y)
        return jnp.where(observed, self.difference(jnp.where(observed, y, predicted), predicted), 0), observed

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

    def kept(self, sample: Sample) -> Any:
        """What the next `move` needs of a sample that a filter has taken in."""
        if self.continuous:
            return sample._replace(y=None)
        return sample.y if self.correlated else None

    def blank_sample(self) -> Any:
        """What a filter holds in place of `kept` while it has none."""
        return None

    def entries(self, k: int | Array) -> dict[str, Array]:
        """The time-varying fields at step `k`. Under a trace an overrun cannot raise, so it gives NaN."""
        return {name: jnp.take(value, k, axis=0, mode="fill") for name, value in self.varying().items()}

    def audit(self, x: Float[Array, "T n"], record: Record) -> None:
        """Warn if the model's numerical methods are too crude along these states."""

    @property
    def correlated(self) -> bool:
        """Whether `y[k]` tells something about the noise that drives `x[k+1]`."""
        return False

    @property
    def horizon(self) -> int | None:
        """The number of steps that the time-varying fields cover."""
        return next((len(entries) for entries in self.varying().values()), None)

    def check_time(self, t: Any) -> None:
        if t is None and self.continuous:
            raise ValueError("t is missing: a continuous-time model needs the time of each sample.")

    def check_length(self, steps: int) -> None:
        for name, entries in self.varying().items():
            if len(entries) != steps:
                raise length_error(name, entries, steps)
