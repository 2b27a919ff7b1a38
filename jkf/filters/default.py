"""The filter that a model gets if the user names none."""

from jkf.filters.base import Filter
from jkf.filters.extended import ExtendedKalmanFilter
from jkf.filters.kalman import KalmanFilter
from jkf.models.base import Model
from jkf.models.fitted import model_in


def as_filter(model: Model | Filter) -> Filter:
    """The filter itself, or the default filter of a model or of a fit's model."""
    model = model_in(model)
    if isinstance(model, Filter):
        return model
    nonlinear = isinstance(model, Model) and not model.linear
    return ExtendedKalmanFilter(model) if nonlinear else KalmanFilter(model)
