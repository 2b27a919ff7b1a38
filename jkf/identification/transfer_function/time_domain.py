"""The search's problem for one output of records: the errors of a simulation, from the best initial states."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jkf.identification.data.completion import windows
from jkf.identification.data.grid import GriddedRecord, gridded_records
from jkf.identification.data.records import Data
from jkf.identification.data.trend_basis import TrendBasis
from jkf.identification.regression import regress_smoothly
from jkf.identification.transfer_function.paths import Path, step_response_of_modes
from jkf.identification.transfer_function.problem import Paths, Problem, Scan, highest_peaks
from jkf.models.shifted import split_delay

_LEAST_VARIANCE = 1e-16  # of the output's
_CLOSE = 40  # of deviance: minima that differ by less are compared once more, on the same samples
_FASTEST = 2.9  # radians per interval, a little below the Nyquist frequency of π
_LONGEST_DELAY = 0.4  # of a record
LONGEST_DELAY_FROM_REST = 0.75


class Regression(NamedTuple):
    numerators: dict[int, Float[np.ndarray, " z+1"]]
    constant: float  # the output at inputs of zero, or with an integrator its rate of change there
    errors: list[Float[np.ndarray, " T"]]  # for each record


@dataclasses.dataclass
class TimeDomainProblem(Problem):
    """The `times` of the records count steps of their grid. Poles, dead times and `interval` are in the unit of `t`.

    Attributes:
        interval: the step of the grid.
        at_rest: whether the records begin in a steady state.
        balance_is_known: as in `Data`.
        integrating: whether any path to this output has an integrator.
        trends: what each record adds to the output on its own.
        whitening: a polynomial in `q⁻¹`, by which the errors are filtered.
    """

    records: list[GriddedRecord]
    interval: float
    at_rest: bool
    balance_is_known: bool
    integrating: bool
    trends: TrendBasis
    whitening: tuple[float, ...] = (1.0,)

    def __post_init__(self) -> None:
        span = max(record.times[-1] for record in self.records) + 1  # up to the last observed value
        share = LONGEST_DELAY_FROM_REST if self.at_rest else _LONGEST_DELAY
        self.slowest = 1 / (span * self.interval)
        self.fastest = _FASTEST / self.interval
        self.delays = np.arange(max(int(share * span), 2)) * self.interval
        y = np.concatenate([record.y for record in self.records])
        self.observations = len(y)
        self.variance = y.var()
        self.bases = [self.trends.columns(record.times) for record in self.records]

    @classmethod
    def of(
        cls, data: Data, output: int, interval: float, before: np.ndarray | None, integrating: bool
    ) -> "TimeDomainProblem":
        """The problem for one output, with the means removed. `before` is the inputs' level before the records."""
        u = data.means[: data.inputs]
        y = data.means[data.inputs + output]
        records = gridded_records(data, output, interval, before)
        centred = [record._replace(y=record.y - y, first=record.first - u) for record in records]
        trends = data.trends._replace(integrated=integrating)
        return cls(centred, interval, data.begins_at_rest(before), data.balance_is_known(before), integrating, trends)

    def regress(self, paths: Paths, skip: float = 0.0) -> Regression:
        """The best numerators, without the samples of the first `skip` units of time."""
        blocks = []
        for record, basis in zip(self.records, self.bases, strict=True):
            kept = record.times * self.interval >= skip
            t = record.times[kept]
            if len(t) < len(self.whitening):
                continue
            forced = [self._forced(path, record, j, t) for j, path in paths.items()]
            shared = self._whitened(np.column_stack([*forced, self._constant_response(t), record.y[kept]]))
            own = self._whitened(np.column_stack([basis[kept], *self._free(paths, t)]))
            blocks.append(regress_smoothly(own, shared)[0] if own.size else shared)
        rows = np.concatenate(blocks)
        if self.trends.offset:
            rows[:, -2] = 0
        errors, coefficients = regress_smoothly(rows[:, :-1], rows[:, -1])
        numerators = np.split(coefficients, np.cumsum([path.orders.zeros + 1 for path in paths.values()]))
        ends = np.cumsum([len(block) for block in blocks])[:-1]
        return Regression(dict(zip(paths, numerators, strict=False)), coefficients[-1], np.split(errors, ends))

    def _forced(self, path: Path, record: GriddedRecord, j: int, t: np.ndarray) -> Float[np.ndarray, "T z+1"]:
        """The responses of `sᵏ exp(−s delay) / A(s)` to an input that has always stood at its first value."""
        columns = self._response(path, record.change[j], t - path.delay / self.interval)
        level = record.first[j] / np.prod(-path.poles).real
        columns[:, -1] += level * self._constant_response(t) if path.orders.integrator else level
        return columns

    def _constant_response(self, t: np.ndarray) -> Float[np.ndarray, " T"]:
        """The shape of the output under constant inputs."""
        if not self.integrating:
            return np.ones_like(t)
        return np.zeros_like(t) if self.balance_is_known else t * self.interval

    def _response(self, path: Path, change: np.ndarray, t: np.ndarray) -> Float[np.ndarray, "T z+1"]:
        """Of `sᵏ / A(s)` at any times, exactly, to an input that is held between the points of the grid."""
        from scipy.signal import lfilter

        poles, residues, direct = path.fractions()
        upper = poles.imag >= 0  # A conjugate pole adds the same real part.
        residues = (residues * (1 + (poles.imag > 0))[:, None])[upper]
        poles = poles[upper]
        gains = step_response_of_modes(poles, np.array([self.interval]))[0]
        modes = np.zeros((len(change), len(poles)), complex)
        for i, (pole, gain) in enumerate(zip(poles, gains, strict=True)):
            modes[:, i] = lfilter([0, gain], [1, -np.exp(pole * self.interval)], change)
        # Each time lies `advance` after the point of the grid whose index is `-whole`.
        whole, advance = split_delay(-t * self.interval, self.interval)
        index = (-whole).clip(0).astype(int)
        is_even = np.ptp(advance) < 1e-9 * self.interval
        since = step_response_of_modes(poles, advance[:1] if is_even else advance)
        u = change[index, None]
        columns = ((modes[index] * (1 + poles * since) + since * u) @ residues).real + u * direct
        return columns * (whole <= 0)[:, None]

    def _free(self, paths: Paths, t: np.ndarray) -> list[np.ndarray]:
        """What a record's initial state can add."""
        columns = [np.ones_like(t)] * self.integrating
        if self.at_rest:
            return columns
        for path in paths.values():
            for pole in path.poles[path.poles.imag >= 0]:
                mode = np.exp((pole if pole.imag else pole.real) * self.interval * (t - t[0]))
                columns += [mode.real, mode.imag] if pole.imag else [mode]
        return columns

    def _whitened(self, columns: np.ndarray) -> np.ndarray:
        lags = len(self.whitening) - 1
        if not lags:
            return columns
        return np.sum([weight * columns[lags - i : len(columns) - i] for i, weight in enumerate(self.whitening)], 0)

    def _skip(self, paths: Paths) -> float:
        """The time to skip, because the first samples respond to inputs from before the record."""
        longest = max(path.delay for path in paths.values())
        if self.at_rest or not longest:
            return 0.0
        middle = max(record.times[len(record.times) // 2] for record in self.records)
        return min(longest + 2 * self.interval, middle * self.interval)

    def errors(self, paths: Paths, initial: Paths) -> Float[np.ndarray, " rows"]:
        return np.concatenate(self.regress(paths, self._skip(initial)).errors) / self.variance**0.5

    def best_regression(self, paths: Paths) -> tuple[float, Regression]:
        """The deviance and the regression if the earlier inputs stood still, or if they are unknown: the likelier."""
        regressions = [self.regress(paths, skip) for skip in {0.0, self._skip(paths)}]
        return min(((self._deviance_of(each), each) for each in regressions), key=lambda pair: pair[0])

    def _deviance_of(self, regression: Regression) -> float:
        """A sample that was skipped counts as wholly unexplained."""
        errors = np.concatenate(regression.errors)
        return len(errors) * np.log(np.mean(errors**2) / self.variance + _LEAST_VARIANCE)

    def comparable_deviances(self, rivals: list[Paths]) -> list[float]:
        """Close rivals are compared on the same samples, or the one that skips fewer would have an edge."""
        deviances = np.array(super().comparable_deviances(rivals))
        close = np.flatnonzero(deviances < deviances.min() + _CLOSE)
        skip = max((self._skip(rivals[i]) for i in close), default=0)
        if skip and len(close) > 1:
            common = np.array([self._deviance_of(self.regress(rivals[i], skip)) for i in close])
            # Only their differences count. They are shifted so that all stay ahead of the rivals that are not close.
            deviances[close] = common - common.max() + deviances.min()
        return deviances.tolist()

    def deviance(self, paths: Paths) -> float:
        try:
            return float(np.nan_to_num(self.best_regression(paths)[0], nan=np.inf))
        except np.linalg.LinAlgError:
            return np.inf

    def numerator(self, paths: Paths, j: int) -> Float[np.ndarray, " z+1"]:
        return self.best_regression(paths)[1].numerators[j]

    def scanner(self, paths: Paths, j: int) -> Scan:
        """At each dead time, a regression on the responses `X` explains `bᵀ G⁻¹ b`, with `b = Xᵀ y` and `G = Xᵀ X`."""
        numerators = self.best_regression(paths)[1].numerators if paths else {}
        targets = []
        for record in self.records:
            others = sum(self._forced(paths[i], record, i, record.times) @ numerators[i] for i in paths if i != j)
            targets.append(np.interp(np.arange(int(record.times[-1]) + 1), record.times, record.y - others))

        def scan(path: Path) -> Float[np.ndarray, " delays"]:
            size = path.orders.zeros + 1
            b = np.zeros((len(self.delays), size))
            G = np.zeros((len(self.delays), size, size))
            for record, target in zip(self.records, targets, strict=True):
                if len(target) > 2 * len(self.whitening) + len(path.poles):
                    products, grams = self._normal_equations(path, record.change[j], target)
                    b[: len(products)] += products
                    G[: len(grams)] += grams
            G += 1e-12 * np.diag(G.max(0).diagonal() + 1e-280)
            return (b * np.linalg.solve(G, b[..., None])[..., 0]).sum(1)

        return scan

    def _normal_equations(self, path: Path, change: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`b` and `G` of one record for each whole shift, without what its trends and initial state can explain."""
        t = np.arange(len(target), dtype=float)
        own = np.column_stack([self.trends.columns(t), self._constant_response(t), *self._free({0: path}, t)])
        basis = np.linalg.qr(self._whitened(own[:, own.any(0)]))[0]
        y = self._whitened(target)
        X = self._whitened(self._response(path, change, t))
        shifts = min(len(self.delays), len(y))
        products = _correlations(np.column_stack([y - basis @ (basis.T @ y), basis]), X, shifts)
        with_y, with_basis = products[..., 0], products[..., 1:]
        # A shift pushes the last rows of X off the record.
        squares = np.cumsum(X[:, :, None] * X[:, None], 0)[::-1][:shifts]
        return with_y, squares * (1 + 1e-9 * np.eye(X.shape[1])) - with_basis @ with_basis.mT

    def resonances(self, paths: Paths) -> Float[np.ndarray, " k"]:
        errors = max(self.regress(paths).errors, key=len)
        spacing = self.interval * max(np.ptp(record.times) for record in self.records) / len(errors)
        power = np.abs(np.fft.rfft(errors))[1:]
        return 2 * np.pi * np.fft.rfftfreq(len(errors), spacing)[1:][highest_peaks(power, 3)]

    def with_whitening_for(self, paths: Paths, lags: int) -> "TimeDomainProblem":
        """The problem whose errors are those of an autoregression that is fitted to the errors of these paths."""
        rows = np.vstack([windows(errors[:, None], lags + 1) for errors in self.unwhitened_errors(paths)])
        coefficients = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
        return dataclasses.replace(self, whitening=(1.0, *-coefficients[::-1]))

    def unwhitened_errors(self, paths: Paths) -> list[Float[np.ndarray, " T"]]:
        """The simulation's errors in each record, with the numerators that minimise the whitened errors."""
        return self.regress_constant(paths, self.best_regression(paths)[1].numerators).errors

    def regress_constant(self, paths: Paths, numerators: dict[int, np.ndarray]) -> Regression:
        """Fit the constant and the initial states, with the numerators fixed and no whitening."""
        records = []
        for record in self.records:
            explained = sum(self._forced(path, record, j, record.times) @ numerators[j] for j, path in paths.items())
            records.append(record._replace(y=record.y - explained, change=0 * record.change, first=0 * record.first))
        return dataclasses.replace(self, records=records, whitening=(1.0,)).regress(paths, self._skip(paths))


def _correlations(
    a: Float[np.ndarray, "T i"], b: Float[np.ndarray, "T j"], shifts: int
) -> Float[np.ndarray, "shifts j i"]:
    """`Σ b[k − shift] a[k]ᵀ` for each shift from zero on."""
    from scipy.fft import irfft, next_fast_len, rfft

    length = next_fast_len(2 * len(a), real=True)
    spectra = rfft(a.T, length)[:, None] * rfft(b.T, length).conj()
    return irfft(spectra, length)[..., :shifts].T
