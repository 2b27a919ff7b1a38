"""The base of the models that put something around a linear plant."""

from typing import Any, Self

from jaxtyping import Array

from jkf.core.gaussian import Belief
from jkf.models.base import Model
from jkf.models.initial import Initial, belief_of
from jkf.runtime.data.labels import attach, attached
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.modules import replaced


class Wrapper(Model):
    """It leaves to its `plant` all that a subclass does not override. `initial` describes all of its states."""

    plant: Any
    initial: Initial

    def __getattribute__(self, name: str) -> Any:
        """Reading `plant` gives it the wrapper's labels, so that `fit.model.plant` knows its names and its interval.

        Labels are no leaves. They are attached after a model is built, and so cannot be handed down in `__init__`.
        """
        member = super().__getattribute__(name)
        if name == "plant":
            attach(member, attached(self))
        return member

    @property
    def continuous(self) -> bool:  # type: ignore[override]
        return self.plant.continuous

    @property
    def correlated(self) -> bool:
        return self.plant.correlated

    @property
    def states(self) -> int:
        return self.plant.states

    @property
    def inputs(self) -> int:
        return self.plant.inputs

    def prior(self) -> Belief:
        return belief_of(self.initial, self.states)

    def outputs(self, u: Any, t: Any) -> int:
        return self.plant.outputs(u, t)

    def needs_times(self) -> bool:
        return self.plant.needs_times()

    def assumes_even_times(self) -> bool:
        return self.plant.assumes_even_times()

    def cross_noise(self, sample: Sample) -> Array | None:
        return self.plant.cross_noise(sample)

    def list_covariances(self) -> list[Array]:
        return self.plant.list_covariances()

    def prepared(self, first: Sample, record: Record | None) -> Self:
        return replaced(self, plant=self.plant.prepared(first, record))

    def scheduled(self, samples: Sample, k: Any, history: Any, length: Any) -> tuple[Sample, Any]:
        return self.plant.scheduled(samples, k, history, length)

    def blank_history(self) -> Any:
        return self.plant.blank_history()

    def blank_sample(self) -> Any:
        return self.plant.blank_sample()


def innermost(model: Any) -> Any:
    """The plant inside any wrappers. Its states come first among theirs."""
    return innermost(model.plant) if isinstance(model, Wrapper) else model


def plant_hint(model: Any) -> str:
    """What to add to the message of a function that takes only a bare linear model."""
    return " For its linear plant alone, pass fit.model.plant." if isinstance(model, Wrapper) else ""
