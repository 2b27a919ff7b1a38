"""The base of the structures, and what their searches over orders share."""

import abc
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from jkf.fitting.criterion import Criterion
from jkf.fitting.fit import Options, run_fit
from jkf.fitting.result import Fit
from jkf.identification.amendments import amended
from jkf.identification.data.records import Data
from jkf.identification.frequency.data import FrequencyData
from jkf.runtime.data.limits import ORDER, Limit
from jkf.runtime.data.record import Record

Orders = int | range

_LARGE_OFFSET = 1e3  # standard deviations: from here on, an offset costs the fit too many digits


class Structure(abc.ABC):
    """A family of models for `identify`. A subclass defines `initial_guess`."""

    @abc.abstractmethod
    def initial_guess(self, records: list[Record]) -> tuple[Callable[[Any], Any], Any]:
        """Find in the data a model from which the fit can begin.

        Args:
            records: one or more, all with the same outputs and inputs. Each has `y` of shape `(T, p)` with NaN for
                a gap, `u` of shape `(T, m)` or None, and `t` of shape `(T,)` or None.

        Returns:
            `build` and `params`, as `fit` takes them.
        """

    @property
    def _has_counts(self) -> bool:
        """Whether the outputs are counts, among which a rare large one is no bad sample."""
        return False

    def _fit_response(self, response: FrequencyData, options: Options) -> Fit:
        raise TypeError(
            f"y is a frequency response, which {type(self).__name__} cannot be fitted to. Use jkf.TransferFunction or "
            "jkf.StateSpace, or pass the record."
        )

    def _fit(self, data: Data, criterion: Criterion, options: Options) -> Fit:
        if argument := data.nuisance.named():
            raise ValueError(
                f"{argument} is given, but only jkf's own linear structures take it. Leave it out, and let the model "
                f"of {type(self).__name__} have the offsets or the drift."
            )
        match self.initial_guess(list(data.records)):
            case (build, params) if callable(build):
                return amended(run_fit(build, params, data.records, criterion, options), data)
        raise TypeError(
            f"{type(self).__name__}.initial_guess must return (build, params): a function from params to a model, "
            "and then the values to begin with."
        )


class BuiltInStructure(Structure):
    """A structure with its own search, which also chooses the orders and depends on the objective."""

    def initial_guess(self, records: list[Record]) -> tuple[Callable[[Any], Any], Any]:
        """Search for the most likely model. Return its `build`, and its `Fit`, which `fit` accepts as `params`."""
        fit: Any = self._search(Data(records), Criterion(), Options(stderr=False))
        return fit._form, fit

    def _fit(self, data: Data, criterion: Criterion, options: Options) -> Fit:
        """Search on records whose large offsets are subtracted, and put those back into the fit afterwards.

        That changes the offset parameters. So it is not done if the user has given a prior, an objective function or
        a list of initial guesses, which all refer to the original ones.
        """
        large = (np.abs(data.means) > _LARGE_OFFSET * data.scales) & ~data.constant
        user_sees_params = (
            criterion.prior is not None or criterion.custom is not None or not isinstance(options.starts, int)
        )
        if user_sees_params or not large.any():
            return self._search(data, criterion, options)
        u, y = np.split(np.where(large, data.means, 0), [data.inputs])
        fit = self._without_offset(u)._search(data.without_offsets(u, y), criterion, options)
        return self._restore_offsets(fit, data, u, y)

    @abc.abstractmethod
    def _search(self, data: Data, criterion: Criterion, options: Options) -> Fit:
        """Choose the orders, find an initial guess, fit, and check the result."""

    def _without_offset(self, u: np.ndarray) -> "BuiltInStructure":
        """The structure for the same records with `u` taken off their inputs."""
        return self

    @abc.abstractmethod
    def _restore_offsets(self, fit: Fit, data: Data, u: np.ndarray, y: np.ndarray) -> Fit:
        """The fit to `data`, from one to the same records with `u` taken off their inputs and `y` off their outputs."""


def choices(name: str, orders: Any, least: int, limit: Limit = ORDER) -> list[int]:
    """The values of an order or a delay, which is a number or a range."""
    if not isinstance(orders, range | numbers.Number):
        raise TypeError(f"{name} must be a whole number or a range, but is {orders!r}.")
    if not isinstance(orders, range):
        return [limit.whole(name, orders, least)]
    if not orders:
        raise ValueError(f"{name} is the empty {orders}. A range leaves out its end: range(1, 4) is 1, 2 and 3.")
    for end in (orders[0], orders[-1]):
        limit.whole(name, end, least)
    return sorted(orders)


def choices_by_input(name: str, orders: Any, inputs: int, limit: Limit) -> list[list[int]]:
    """The `choices` for each input, from one number or range for all, or from a list of them."""
    per_input = orders if isinstance(orders, list | tuple) else [orders] * inputs
    if len(per_input) != inputs:
        raise ValueError(
            f"{name} lists {len(per_input)} entries for {inputs} input(s). Give one for each, or one number; "
            "to search, give a range."
        )
    return [choices(name, each, 0, limit) for each in per_input]


def bic(log_likelihood: float, parameters: int, observations: float) -> float:
    """Schwarz's criterion, which unlike AIC finds the true order in a long record."""
    return float(parameters * np.log(observations) - 2 * log_likelihood)


def ranked(rows: list[dict[str, Any]]) -> tuple[tuple[str, tuple[Any, ...]], ...]:
    """The table for `Fit.candidates`, as pairs of a column's name and its values. The lowest BIC comes first."""
    rows = [row | {"chosen": i == 0} for i, row in enumerate(sorted(rows, key=lambda row: row["bic"]))]
    return tuple((name, tuple(row[name] for row in rows)) for name in rows[0])
