"""Results as pandas DataFrames."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from jkf.runtime.data.labels import NO_RULE, Labels, attach, attached
from jkf.runtime.jit.modules import Module
from jkf.runtime.jit.tracing import is_traced
from jkf.runtime.warn import warn

_COLUMNS = {  # field: whose entries it has, and what is added to their names
    "theta": ("theta", ""),
    "theta_cov": ("theta", "_std"),
    "mean": ("x", ""),
    "cov": ("x", "_std"),
    "predicted_mean": ("x", "_predicted"),
    "predicted_cov": ("x", "_predicted_std"),
    "output_mean": ("y", ""),
    "output_cov": ("y", "_std"),
    "innovation": ("y", "_innovation"),
    "innovation_cov": ("y", "_innovation_std"),
    "Q": ("Q", ""),
    "mode_probability": ("mode", "_probability"),
}


class Tabular(Module):
    """A result with one row for each sample."""

    @abc.abstractmethod
    def _series(self) -> dict[str, Any]:
        """The arrays that have one row for each sample, by the name of their field."""

    def _name_states(self) -> list[str] | None:
        """The names that the states have of themselves."""
        return None

    def _stored_cov(self, mean: Any, cov: Any) -> Any:
        """The covariance of the entries of `mean`."""
        return cov

    def to_frame(self, names: Sequence[str] | None = None, index: Any = None) -> Any:
        """A DataFrame of the means and standard deviations, with the index and the names of pandas data.

        Args:
            names: those of the parameters, if the result has any, or else of the states.
            index: the labels of the rows. Labels are no part of the pytree, so a result that has passed through
                `jit` or `vmap` needs them again.

        Returns:
            One row for each sample.
        """
        import pandas as pd

        series = self._series()
        main = next((name for name in ("theta", "mean", "output_mean") if name in series), None)
        if main is None:
            raise ValueError("the estimates have no field called mean, which a frame is built around. Add one.")
        if series[main].ndim != 2:
            raise ValueError("the result holds several runs. Pick one: jax.tree.map(lambda leaf: leaf[0], result).")
        if names is not None and len(names) != series[main].shape[1]:
            raise ValueError(f"names has {len(names)} entries, but {main} has {series[main].shape[1]}. Name each.")
        labels = attached(self) or Labels()
        groups: dict[str, Any] = {"y": labels.y}
        if names is not None or main != "output_mean":
            groups[_COLUMNS[main][0]] = (self._name_states() or labels.u) if names is None else names
        for mean, cov in (("mean", "cov"), ("predicted_mean", "predicted_cov")):
            if mean in series and cov in series and series[cov].ndim == 3:
                series[cov] = self._stored_cov(series[mean], series[cov])
        return pd.DataFrame(_columns(series, groups), index=_usable_index(labels.index) if index is None else index)


def _columns(series: dict[str, Any], groups: dict[str, Any]) -> dict[str, np.ndarray]:
    """The columns of a frame. `groups` may name the entries of "x", "y" or "theta", which are otherwise numbered."""

    def named(group: str, values: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
        names = [f"{group}{j}" for j in range(values.shape[1])] if groups.get(group) is None else groups[group]
        return zip(names, values.T, strict=True)

    columns: dict[str, np.ndarray] = {}
    for field, values in series.items():
        values = np.asarray(values)
        if field == "gated" and values.ndim == 2:
            columns |= {f"{name}_gated": column for name, column in named("y", values) if column.any()}
        elif values.ndim == 1:
            columns[field] = values
        elif field in _COLUMNS:
            group, suffix = _COLUMNS[field]
            values = values if values.ndim == 2 else np.diagonal(values, axis1=1, axis2=2)
            values = np.sqrt(values.clip(0)) if suffix.endswith("_std") else values
            for name, column in named(group, values):
                if columns.setdefault(f"{name}{suffix}", column) is not column:
                    raise ValueError(f"two columns would be called {name}{suffix}. Pass other names.")
    return columns


def _usable_index(index: Any) -> Any:
    if isinstance(index, str) and index == NO_RULE:
        warn(
            "The record's index follows no rule that a forecast could continue, so the rows count from 0. "
            "For other labels, pass them to to_frame as index."
        )
        return None
    return index


T = TypeVar("T", bound=Tabular)


def with_labels(result: T, labels: Labels, regression: bool) -> T:
    """The result, with the labels of its record. In a `regression`, the inputs name the coefficients."""
    if (labels.index is not None or labels.y) and not is_traced(result):
        attach(result, Labels(labels.y, labels.u if regression else None, index=labels.index))
    return result
