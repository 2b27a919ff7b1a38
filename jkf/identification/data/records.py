"""The records of an identification, checked for what would make it meaningless, and standardised."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from jkf.filters.times import unlike_spacing
from jkf.identification.data import rest
from jkf.identification.data.band import band_filter
from jkf.identification.data.baseline import without_trends
from jkf.identification.data.completion import completed, interpolated, windows
from jkf.identification.data.feedback import shows_feedback
from jkf.identification.data.nuisance import Nuisance
from jkf.identification.data.outliers import column_name, side_by_side
from jkf.identification.data.trend_basis import TrendBasis
from jkf.runtime.data.arrays import device
from jkf.runtime.data.labels import attach
from jkf.runtime.data.record import Record, elapsed, spacing
from jkf.runtime.jit.modules import replaced

_COLLINEAR = 1e-6  # the ratio of the smallest singular value to the largest, below which columns are collinear
_CONSTANT = 1e-13  # of a column's size
_ROWS_FOR_A_SLOPE = 10
_NO_NUISANCE = Nuisance()
_MOST_SAMPLES = 5000  # of each record, in which the richness of an input is judged


class MeagreRecord(ValueError):
    """A record is too short, or varies too little, to identify this model."""


class Data:
    """`raw` holds each record's inputs and outputs side by side. `series` is `(raw − means) / scales`."""

    def __init__(self, records: list[Record], nuisance: Nuisance = _NO_NUISANCE):
        _check_shapes(records)
        self.records = records
        self.nuisance = nuisance
        self.raw = list(map(side_by_side, records))
        whole = np.concatenate(self.raw)
        observed = ~np.isnan(whole)
        self.outputs = records[0].y.shape[1]
        self.inputs = whole.shape[1] - self.outputs
        self.samples = len(whole)
        self.observations = int(observed[:, self.inputs :].sum())
        self.observed_share = self.observations / (self.samples * self.outputs)
        self.gaps = not observed.all()
        for j in range(self.inputs, whole.shape[1]):
            if (count := observed[:, j].sum()) < 3:
                raise MeagreRecord(f"the record is too short: {self.name(j)} has {count} sample(s). Record for longer.")
        std = np.nanstd(whole, 0)
        self.constant = std <= _CONSTANT * np.nanmax(np.abs(whole), 0)
        constant_outputs = self.inputs + np.flatnonzero(self.constant[self.inputs :])
        if constant_outputs.size:
            raise ValueError(f"{self.name(constant_outputs[0])} is constant, so there is nothing to explain.")
        self.means = np.nanmean(whole, 0)
        self.scales = np.where(self.constant, 1, std)
        self.series = [(part - self.means) / self.scales for part in self.raw]

    def without_offsets(self, u: np.ndarray, y: np.ndarray) -> "Data":
        """With `u` taken off the inputs and `y` off the outputs."""
        records = []
        for record in self.records:
            inputs = None if record.u is None else device(np.asarray(record.u) - u)
            centred = replaced(record, y=device(np.asarray(record.y) - y), u=inputs)
            attach(centred, record.labels)
            records.append(centred)
        return Data(records, self.nuisance)

    def with_inputs(self, inputs: list[Float[np.ndarray, "T m"]]) -> "Data":
        """With other inputs for each record. If they are shorter, the record loses its first samples."""
        records = []
        for record, u in zip(self.records, inputs, strict=True):
            y, t = (None if part is None else np.asarray(part)[-len(u) :] for part in (record.y, record.t))
            records.append(Record(y, u, t))
            attach(records[-1], record.labels._replace(index=None))
        return Data(records, self.nuisance)

    def name(self, column: int) -> str:
        """What a message calls this column of the series."""
        return column_name(self.records[0], column)

    @functools.cached_property
    def complete(self) -> list[Float[np.ndarray, "T m+p"]]:
        """The series for an initial guess: without gaps and nuisances, and longer if they are step tests from rest."""
        series = self.filled
        if self.nuisance.has_trends:
            series = without_trends(series, self.inputs, not self.feedback, self.trends)
        if self.rows_at_rest is not None:
            pairs = zip(series, self.rows_at_rest, strict=True)
            series = [rest.with_lead_in(part, self.inputs, rows) for part, rows in pairs]
        return [self._band_passed(part, part[0]) for part in series]

    @functools.cached_property
    def filled(self) -> list[Float[np.ndarray, "T m+p"]]:
        """The series with plausible values in their gaps."""
        return completed(self.series, self.inputs) if self.gaps else self.series

    @functools.cached_property
    def trends(self) -> TrendBasis:
        return TrendBasis.of(self.nuisance, [part[:, : self.inputs] for part in self.series])

    @functools.cached_property
    def band_sections(self) -> Float[np.ndarray, "sections 6"] | None:
        """The filter that passes the band, or None. It takes samples as evenly spaced, at their usual interval."""
        if self.nuisance.band is None:
            return None
        self.check_rate()
        return band_filter(self.nuisance.band, spacing(self.records[0]) or 1.0, self.samples)

    def _band_passed(self, series: np.ndarray, first: np.ndarray) -> np.ndarray:
        """Filtered as if the series had always stood at `first`, and with that added again."""
        from scipy.signal import sosfilt

        return series if self.band_sections is None else first + sosfilt(self.band_sections, series - first, axis=0)

    def in_band(self, before: Any) -> list[Float[np.ndarray, "T m+p"]]:
        """`raw` without the frequencies outside the band. `before` are the inputs ahead of the records, if known."""
        if self.band_sections is None:
            return self.raw
        found = []
        for part in self.raw:
            whole = interpolated(part)
            first = whole[0] if before is None else np.append(before, whole[0, self.inputs :])
            found.append(np.where(np.isnan(part), np.nan, self._band_passed(whole, first)))
        return found

    @functools.cached_property
    def rows_at_rest(self) -> list[int] | None:
        """The number of samples before the step in each record, if all are step tests from rest."""
        return rest.rows_at_rest(self.series, self.inputs)

    def begins_at_rest(self, before: Any) -> bool:
        """Whether the records begin in a steady state: they show one, or the user gave the inputs `before` them."""
        return before is not None or self.rows_at_rest is not None

    def balance_is_known(self, before: Any) -> bool:
        """Whether an integrator's output is taken to stay constant at the inputs' initial values.

        It is if the user gave the inputs `before` the records, or if a step comes too early for a slope to show before
        it. Otherwise the input at which the output stays constant is fitted, as the parameter `balance`.
        """
        if before is not None:
            return True
        return self.rows_at_rest is not None and max(self.rows_at_rest) < _ROWS_FOR_A_SLOPE

    @property
    def initial_input(self) -> Float[np.ndarray, " m"]:
        """The input of the first record before its step, if the records begin at rest."""
        assert self.rows_at_rest is not None
        return np.median(self.raw[0][: self.rows_at_rest[0], : self.inputs], axis=0)

    @functools.cached_property
    def feedback(self) -> bool:
        """Whether the inputs react to the noise on the outputs."""
        return self.rows_at_rest is None and shows_feedback(
            list(map(self.trends.remove_from, self.filled)), self.inputs
        )

    @property
    def input_ranges(self) -> Float[np.ndarray, " m"]:
        return np.ptp(np.concatenate(self.raw)[:, : self.inputs], axis=0)

    @property
    def log_scale(self) -> float:
        """By how much a log-likelihood of the series exceeds that of the records."""
        return float(sum((~np.isnan(part) * np.log(self.scales))[:, self.inputs :].sum() for part in self.series))

    @property
    def log_output_scale(self) -> float:
        """The log of the geometric mean of the outputs' scales."""
        return np.log(self.scales[self.inputs :]).mean()

    @property
    def weights(self) -> Any:
        """The weight of each output's error that makes a squared cost independent of units. None for one output."""
        return None if self.outputs == 1 else np.exp(self.log_output_scale) / self.scales[self.inputs :]

    def check_excitation(self, advice: str = "", before: Any = None) -> None:
        """Refuse a column that is constant, or a combination of the others. `before` precedes each record's inputs."""
        whole = np.concatenate(self.series)
        constant = self.constant.copy()
        if before is not None:
            constant[: self.inputs] &= np.isclose(before, self.means[: self.inputs], 1e-12, 0)
            first = (np.append(before, np.full(self.outputs, np.nan)) - self.means) / self.scales
            whole = np.vstack([first, whole])
        elif self.nuisance.has_trends:
            self._check_inputs_against_trends()
        if constant.any():
            raise MeagreRecord(
                f"{self.name(constant.argmax())} is constant, so its effect cannot be told from an offset. "
                f"Leave it out, or record with an input that changes.{advice}"
            )
        for role, columns in (("input", range(self.inputs)), ("output", range(self.inputs, whole.shape[1]))):
            part = whole[:, columns][~np.isnan(whole[:, columns]).any(1)]
            if len(columns) < 2 or len(part) <= 2 * len(columns):
                continue
            _, sizes, directions = np.linalg.svd(part - part.mean(0), full_matrices=False)
            if sizes[-1] < _COLLINEAR * sizes[0]:
                names = [self.name(j) for j, share in zip(columns, directions[-1], strict=True) if abs(share) > 1e-3]
                raise MeagreRecord(
                    f"{' and '.join(names)} are collinear: one {role} is a combination of the others, so they "
                    f"cannot be told apart. Leave one out."
                )

    def _check_inputs_against_trends(self) -> None:
        left = np.concatenate([self.trends.remove_from(part[:, : self.inputs]) for part in self.series]).std(0)
        for j in np.flatnonzero((left < _COLLINEAR) & ~self.constant[: self.inputs]).tolist():
            shape, trend = (
                ("a straight line", "a drift") if self.nuisance.drift else ("constant", "that record's offset")
            )
            raise MeagreRecord(
                f"{self.name(j)} is {shape} within each record, so its effect cannot be told from {trend}. "
                f"Record with an input that changes, or leave out {self.nuisance.named()}."
            )

    def check_richness(self, parameters: list[int]) -> None:
        """Refuse an input that is a sum of too few sines for so many parameters. Each sine determines two."""
        for j, count in enumerate(parameters):
            rows = np.vstack([windows(part[:_MOST_SAMPLES, [j]], count) for part in self.series])
            if len(rows) < 3 * count or self.rows_at_rest is not None:
                continue
            sizes = np.linalg.svd(rows - rows.mean(0), compute_uv=False)
            rank = int((sizes > 1e-11 * sizes[0]).sum())
            if rank < count and rank % 2 == 0 and sizes[rank - 1] > _COLLINEAR * sizes[0]:
                raise MeagreRecord(
                    f"{self.name(j)} excites too little: it holds {rank // 2} sine(s), which can determine {rank} "
                    f"parameters, but its transfer function has {count}. Record with steps, a random binary signal "
                    "or more sines, or fit fewer poles and zeros."
                )

    def check_rate(self) -> None:
        if problem := unlike_spacing(self.records):
            raise ValueError(problem)

    def check_objective(self, kind: str) -> None:
        if kind == "simulation" and not self.inputs:
            raise ValueError("objective is 'simulation', but there is no u to simulate from. Use the likelihood.")

    def check_single_output(self, structure: str) -> None:
        if self.outputs > 1:
            raise ValueError(f"y has {self.outputs} outputs, but {structure} takes one. Use jkf.StateSpace.")

    def is_long_enough(self, parameters: int, states: int) -> bool:
        """Whether there are two observations for each parameter, beside those that the initial states use up."""
        return self.observations - states * len(self.records) >= 2 * parameters

    def check_length(self, parameters: int, states: int, model: str) -> None:
        if not self.is_long_enough(parameters, states):
            raise MeagreRecord(
                f"the record is too short for {model}: {parameters} parameters and {states} initial state(s) need "
                f"{2 * parameters + states * len(self.records)} observations, but y has {self.observations}. "
                "Choose a smaller model, or record for longer."
            )


def without_first(record: Record, duration: float) -> Record:
    """With the outputs of its first `duration` missing."""
    return replaced(record, y=device(np.where((elapsed(record) < duration)[:, None], np.nan, record.y)))


def _check_shapes(records: list[Record]) -> None:
    for i, record in enumerate(records):
        if record.u is not None and record.u.ndim > 2:
            raise ValueError(f"u has shape {record.u.shape}, but must have one column for each input.")
        check_time_axis(record)
        if record.shapes() != records[0].shapes():
            raise ValueError(
                f"record {i} has {_contents(record)}, but record 0 has {_contents(records[0])}. Give all the same."
            )


def check_time_axis(record: Record) -> None:
    """Refuse a record that has many outputs, and fewer samples than outputs."""
    samples, outputs = record.y.shape
    if outputs > max(samples, 10):
        raise ValueError(
            f"y has shape {record.y.shape}, which is {samples} sample(s) of {outputs} outputs. "
            "Time is the first axis: pass the transpose, y.T, and u.T too if u lies the same way."
        ) from None


def _contents(record: Record) -> str:
    inputs = 0 if record.u is None else record.u.shape[1]
    times = "no times" if record.t is None else "times"
    return f"{record.y.shape[1]} output(s), {inputs} input(s) and {times}"
