"""How a fit stands in for its model, in functions that know nothing else of fits."""

import abc
from typing import Any

from jkf.runtime.jit.modules import Module


class Fitted(Module):
    """The base of `Fit`."""

    @property
    @abc.abstractmethod
    def model(self) -> Any:
        """The model or the filter that was fitted."""

    @abc.abstractmethod
    def _models_for(self, records: int) -> list[Any]:
        """A model for each of so many records."""


def model_in(model_or_fit: Any) -> Any:
    """A fit's model. Anything else is returned as it is."""
    return model_or_fit.model if isinstance(model_or_fit, Fitted) else model_or_fit
