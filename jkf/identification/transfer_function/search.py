"""The search for the poles and dead times of the paths to one output, in a record or in a frequency response.

The cost has many local minima, in the dead time above all. So the poles are added one or two at a time:

1. Each of the best paths with one pole less gets a real pole from a grid, and each with two less gets a pair.
2. For each such denominator, one correlation tries every dead time.
3. The best few are refined by least squares, and then once more from other dead times.

With several inputs the paths are searched in turn, each on what the others leave, until none changes.
"""

import abc
import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from jkf.identification.transfer_function.paths import Path, PathOrders, pair_of
from jkf.runtime.interrupts import raise_if_interrupted

Paths = dict[int, Path]
"""By input."""

Scan = Callable[[Path], Float[np.ndarray, " delays"]]
"""How much of the squared error a denominator explains at each dead time of the problem's grid."""

_REAL_POLES = 12  # in the grid
_FREQUENCIES = 18
_DAMPINGS = (0.12, 0.55)
_KEPT = 4  # paths of each order
_EXTENDED = 2  # of those, to the next orders
_REFINED = 6
_TRIAL_STEPS = 12
_FINAL_STEPS = 60
_MOST_SWEEPS = 4
_STAND_IN_POLES = 4
_DISTINCT = 1.0  # of deviance
_AS_WELL = 6.0  # of deviance: another minimum that the data cannot rule out
_HOPELESS = 100.0  # of deviance: more than a further refinement wins back
_BEYOND = 100  # times the frequencies that the data cover: how far outside them a pole may lie


class Problem(abc.ABC):
    """The data of one output.

    Attributes:
        slowest, fastest: the frequencies that the data can show, in radians per unit of time.
        delays: the even grid of dead times that a scan tries.
        observations: how many real numbers the data hold.
    """

    slowest: float
    fastest: float
    delays: Float[np.ndarray, " delays"]
    observations: int

    @abc.abstractmethod
    def errors(self, paths: Paths, near: Paths) -> Float[np.ndarray, " rows"]:
        """With the best numerators. Which rows count may depend on the paths `near`, at which a descent began."""

    @abc.abstractmethod
    def deviance(self, paths: Paths) -> float:
        """Minus twice the log-likelihood, up to a constant."""

    @abc.abstractmethod
    def numerator(self, paths: Paths, j: int) -> Float[np.ndarray, " z+1"]:
        """The best one for the path from input `j`."""

    def deviances(self, rivals: list[Paths]) -> list[float]:
        """To rank several minima by."""
        return list(map(self.deviance, rivals))

    @abc.abstractmethod
    def scanner(self, paths: Paths, j: int) -> Scan:
        """For the path from input `j`, on what the other paths leave."""

    @abc.abstractmethod
    def resonances(self, paths: Paths) -> Float[np.ndarray, " k"]:
        """The few frequencies at which the errors are the largest."""

    def proposals(self, orders: PathOrders, delay: float) -> Iterator[Complex[np.ndarray, " n"]]:
        """Whole sets of poles from a method of the problem's own."""
        yield from ()


class Search:
    """The search in one problem.

    Attributes:
        tried: the BIC of each order of the path that was searched last.
        others: by input, the next best minima of the chosen orders.
        smaller: by input, the best path with one pole less, if there can be one.
    """

    def __init__(self, problem: Problem, bar: Any):
        self.problem = problem
        self.bar = bar
        self.tried: dict[PathOrders, float] = {}
        self.others: dict[int, list[Path]] = {}
        self.smaller: dict[int, Path] = {}

    def best(self, choices: list[list[PathOrders]], paths: Paths | None = None) -> Paths:
        """`choices` holds the orders to try for each input. `paths` are those of an earlier search, to improve on."""
        before = np.inf if paths is None else self.bic(paths)
        if paths is None:
            paths = {j: self._stand_in(options[0]) for j, options in enumerate(choices) if len(choices) > 1}
        for _ in range(_MOST_SWEEPS):
            for j, options in enumerate(choices):
                found = paths | {j: self._best_path(options, paths, j)}
                paths = min(found, paths, key=self.bic) if np.isfinite(before) else found
            paths = self.refine(paths, list(paths), _FINAL_STEPS)
            if len(choices) == 1 or self.bic(paths) > before - _DISTINCT:
                break
            before = self.bic(paths)
        return paths

    def _stand_in(self, orders: PathOrders) -> Path:
        """Fixed lags with a free numerator, for a path that has not been searched yet.

        Without it, the first path would take a later step of another input for its own, behind a long dead time.
        """
        rates = np.geomspace(5 * self.problem.slowest, self.problem.fastest / 5, _STAND_IN_POLES)
        flexible = PathOrders(
            _STAND_IN_POLES, _STAND_IN_POLES + orders.integrator - 1, orders.integrator, orders.delay or 0.0
        )
        return Path(flexible, -rates.astype(complex), orders.delay or 0.0)

    def bic(self, paths: Paths) -> float:
        parameters = sum(path.orders.parameters for path in paths.values())
        by_chance = sum(path.sharpness for path in paths.values())
        return self.problem.deviance(paths) + by_chance + parameters * np.log(self.problem.observations)

    def _best_path(self, options: list[PathOrders], paths: Paths, j: int) -> Path:
        scan = self.problem.scanner(paths, j)
        found: dict[PathOrders, list[Path]] = {}
        for orders in options:
            for poles in range(orders.poles + 1):
                lowered = orders.lowered(poles)
                if lowered not in found:
                    found[lowered] = self._of_orders(lowered, found, scan, paths, j)
        self.tried = {orders: self.bic(paths | {j: found[orders][0]}) for orders in options}
        chosen = min(options, key=lambda orders: self.tried[orders])
        best, *self.others[j] = found[chosen]
        self.smaller.pop(j, None)
        if chosen.poles + chosen.integrator > 1:
            self.smaller[j] = found[chosen.lowered(chosen.poles - 1)][0]
        return best

    def excess(self, paths: Paths, j: int, other: Path) -> float:
        """By how much the deviance rises with another path from input `j`."""
        own, changed = self.problem.deviances([paths, paths | {j: other}])
        return changed - own

    def rivals(self, paths: Paths, j: int) -> list[tuple[Path, float]]:
        """The other minima that fit about as well as the path from input `j`, each with its `excess`."""
        # The last sweep may have tried other orders than those of the path that was kept.
        alike = [other for other in self.others[j] if other.orders == paths[j].orders]
        close = [other for other in alike if self.excess(paths, j, other) < _HOPELESS]
        refined = [self.refine(paths | {j: other}, [j], _TRIAL_STEPS)[j] for other in close]
        pairs = [(other, self.excess(paths, j, other)) for other in refined]
        return [(other, excess) for other, excess in pairs if excess + other.sharpness - paths[j].sharpness < _AS_WELL]

    def has_spare_pole(self, paths: Paths, j: int) -> bool:
        """Whether BIC prefers the path from input `j` with one pole less."""
        if j not in self.smaller or not self.excess(paths, j, self.smaller[j]) < _HOPELESS:
            return False
        smaller = self.refine(paths | {j: self.smaller[j]}, [j], _TRIAL_STEPS)[j]
        saved = paths[j].orders.parameters - smaller.orders.parameters
        return self.excess(paths, j, smaller) < saved * np.log(self.problem.observations)

    def _of_orders(
        self, orders: PathOrders, found: dict[PathOrders, list[Path]], scan: Scan, paths: Paths, j: int
    ) -> list[Path]:
        """The best few distinct paths of these orders. `found` holds those of all lower orders."""

        def deviance(path: Path) -> float:
            return self.problem.deviance(paths | {j: path})

        def distinct(found: list[Path]) -> list[Path]:
            deviances = self.problem.deviances([paths | {j: path} for path in found])
            scores = [deviance + path.sharpness for deviance, path in zip(deviances, found, strict=True)]
            return _distinct(found, scores, self.problem.delays[1])

        def refined(guesses: list[Path], steps: int) -> list[Path]:
            return [self.refine(paths | {j: guess}, [j], steps)[j] for guess in guesses]

        if not orders.poles and not orders.integrator:
            return [Path(orders, np.zeros(0, complex), orders.delay or 0.0)]
        guesses = []
        for family in self._denominators(orders, found, paths, j):
            scanned = [pair for poles in family for pair in self._with_delays(Path(orders, poles, 0.0), scan, 2)]
            scanned.sort(key=lambda pair: -pair[0])
            guesses.append([path for _, path in scanned[:_REFINED]])
        # Scores on the grid do not compare between families, so each family's best is refined in any case.
        leaders = [family[0] for family in guesses if family]
        others = sorted((path for family in guesses for path in family[1:]), key=deviance)
        trials = refined(leaders + others[: _REFINED // 2] + self._with_lags_for_delay(orders, found), _TRIAL_STEPS)
        best = refined(distinct(trials), _FINAL_STEPS)
        moved = refined(self._with_other_delays(paths | {j: distinct(best)[0]}, j, scan), _TRIAL_STEPS)
        best = distinct(best + moved)
        return refined(best[:1], _FINAL_STEPS) + best[1:]

    def _denominators(
        self, orders: PathOrders, found: dict[PathOrders, list[Path]], paths: Paths, j: int
    ) -> Iterator[list[Any]]:
        """Families of poles: each extends one path of a lower order in one way."""
        problem = self.problem
        if not orders.poles:
            yield [np.zeros(0, complex)]
            return
        rates = np.geomspace(problem.slowest, problem.fastest, _REAL_POLES)
        for smaller in found[orders.lowered(orders.poles - 1)][:_EXTENDED]:
            yield [np.append(smaller.poles, -rate) for rate in rates]
        if orders.poles > 1:
            frequencies = np.geomspace(2 * problem.slowest, problem.fastest / 1.5, _FREQUENCIES)
            for smaller in found[orders.lowered(orders.poles - 2)][:_EXTENDED]:
                for damping in _DAMPINGS:
                    yield [np.append(smaller.poles, pair_of(frequency, damping)) for frequency in frequencies]
                peaks = problem.resonances(paths | {j: smaller})
                yield [np.append(smaller.poles, pair_of(peak, 0.03)) for peak in peaks]
        delays = {orders.delay or 0.0, found[orders.lowered(orders.poles - 1)][0].delay}
        for delay in sorted(delays):
            yield list(problem.proposals(orders, delay))

    def _with_delays(self, path: Path, scan: Scan, count: int) -> list[tuple[float, Path]]:
        """The path at the dead times of the highest local maxima of its scan, each with what it explains."""
        raise_if_interrupted()
        delays = self.problem.delays
        try:
            explained = np.nan_to_num(scan(path), posinf=0)
        except np.linalg.LinAlgError:
            return []
        if path.orders.delay is not None:
            return [(np.interp(path.orders.delay, delays, explained), path._replace(delay=path.orders.delay))]
        peaks = highest_peaks(explained, count)
        return [(explained[i], path._replace(delay=delays[i])) for i in peaks]

    def _with_lags_for_delay(self, orders: PathOrders, found: dict[PathOrders, list[Path]]) -> list[Path]:
        """The best path with one pole less, where a further lag stands for a part of its dead time."""
        if not orders.poles:
            return []
        smaller = found[orders.lowered(orders.poles - 1)][0]
        guesses = []
        for share in (0, 0.5) if orders.delay is None else (0,):
            lag = share * smaller.delay + 0.5 / self.problem.fastest
            guesses.append(Path(orders, np.append(smaller.poles, -1 / lag), (1 - share) * smaller.delay))
        return guesses

    def _with_other_delays(self, paths: Paths, j: int, scan: Scan) -> list[Path]:
        """A zero can mimic a dead time, and the cost has a kink at each whole sample, so neighbours are minima too."""
        path = paths[j]
        if path.orders.delay is not None:
            return []
        step = self.problem.delays[1]
        quickest = 1 / np.abs(path.poles).max(initial=self.problem.slowest)
        shifts = [-step, step]
        if path.orders.zeros:
            # Mirroring a zero turns the phase as a dead time of twice its time constant does.
            zeros = np.roots(np.nan_to_num(self.problem.numerator(paths, j)))
            mirrored = [2 * (1 + (zero.imag > 0)) * (1 / zero).real for zero in zeros if zero and zero.imag >= 0]
            shifts += [-quickest, quickest, 3 * quickest, *sorted(mirrored, key=abs)[:2]]
        near = [path._replace(delay=max(path.delay + shift, 0)) for shift in shifts]
        return near + [other for _, other in self._with_delays(path, scan, 3) if abs(other.delay - path.delay) > step]

    def refine(self, paths: Paths, inputs: list[int], steps: int) -> Paths:
        """A local minimum in the poles and dead times of the paths from these inputs."""
        from scipy.optimize import least_squares

        raise_if_interrupted()
        if self.bar is not None:
            self.bar.update()
        parts = [paths[j].coordinates() for j in inputs]
        ends = np.cumsum([len(part) for part in parts])
        if not ends[-1]:
            return paths

        def moved(x: np.ndarray) -> Paths:
            return paths | {j: paths[j].at(part) for j, part in zip(inputs, np.split(x, ends[:-1]), strict=True)}

        low, high, units = np.vstack([self._limits(paths[j].orders) for j in inputs]).T
        origin = np.concatenate(parts).clip(low + 1e-3 * units, high - 1e-3 * units)
        with contextlib.suppress(np.linalg.LinAlgError, ValueError):  # Poles that coincide have no partial fractions.
            step = least_squares(
                lambda step: self.problem.errors(moved(origin + units * (step - 1)), paths),
                np.ones(len(origin)),
                bounds=(1 + (low - origin) / units, 1 + (high - origin) / units),
                ftol=0.02 / self.problem.observations,
                gtol=1e-14,  # It only has to stop a search in which nothing has any effect.
                diff_step=1e-6,
                max_nfev=steps,
            ).x
            return moved(origin + units * (step - 1))
        return paths

    def _limits(self, orders: PathOrders) -> Float[np.ndarray, "k 3"]:
        """The bounds and the unit of each of a path's coordinates."""
        problem = self.problem
        rate = (np.log(problem.slowest / _BEYOND), np.log(problem.fastest * _BEYOND), 1)
        damping = (np.log(1e-5), np.log(problem.fastest / problem.slowest * _BEYOND) / 2, 1)
        delay = (0, problem.delays[-1], 3 * problem.delays[1])
        rows = [rate, damping] * (orders.poles // 2) + [rate] * (orders.poles % 2) + [delay] * (orders.delay is None)
        return np.reshape(rows, (-1, 3))


def highest_peaks(values: Float[np.ndarray, " k"], count: int) -> np.ndarray:
    """The indexes of the highest local maxima."""
    padded = np.pad(values, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    return peaks[np.argsort(-values[peaks])[:count]]


def _distinct(paths: list[Path], deviances: list[float], step: float) -> list[Path]:
    """The best few that are not the same minimum: they differ in deviance, or by a `step` or so in dead time."""
    kept: list[tuple[float, Path]] = []
    for value, path in sorted(zip(deviances, paths, strict=True), key=lambda pair: pair[0]):
        if all(value > known + _DISTINCT or abs(path.delay - other.delay) > step / 2 for known, other in kept):
            kept.append((value, path))
    return [path for _, path in kept[:_KEPT]]
