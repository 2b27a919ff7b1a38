"""The search for the poles and dead times of the paths to one output, in a record or in a frequency response.

The cost has many local minima, in the dead time above all. So the poles are added one or two at a time:

1. Each of the best paths with one pole less gets a real pole from a grid, and each with two less gets a pair.
2. For each such denominator, one correlation tries every dead time.
3. The best few are refined by least squares, and then once more from other dead times.

With several inputs the paths are searched in turn, each on what the others leave unexplained, until none changes.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jkf.identification.transfer_function.paths import Path, PathOrders, pair_of
from jkf.identification.transfer_function.problem import Paths, Problem, Scan, highest_peaks
from jkf.runtime.interrupts import raise_if_interrupted

# The grid of poles
_REAL_POLES = 12
_FREQUENCIES = 18  # of a complex pair
_DAMPINGS = (0.12, 0.55)  # of a pair: one that rings, and one that only overshoots
_RESONANT_DAMPING = 0.03  # of a pair that is put on a peak of the errors' spectrum
_PAIR_MARGINS = (2, 1.5)  # factors by which pairs stay inside the slowest and the fastest frequency, to show a period

# The effort
_KEPT = 4  # minima of each order
_EXTENDED = 2  # of those, to the next orders
_REFINED = 6  # guesses of each family
_TRIAL_STEPS = 12
_ADOPTION_STEPS = 30  # for a minimum that was found in a part of the data
_FINAL_STEPS = 60
_MOST_SWEEPS = 4
_STAND_IN_POLES = 4

# Differences of deviance
_TOLERANCE = 0.02  # a step that gains less ends a refinement
_DISTINCT = 1.0  # two minima that differ by less may be the same one
_AS_WELL = 6.0  # another minimum that the data cannot rule out
_HOPELESS = 100.0  # more than a further refinement wins back

_BEYOND = 100  # times the frequencies that the data cover: how far outside them a pole may lie
_NO_VALUE = 1e50  # stands for an error that is not finite, so that a refinement steps back from it

Minima = dict[PathOrders, list[Path]]
"""The best few minima for one path, the best first. It has the orders that were asked for, and all lower ones."""


class SearchResult(NamedTuple):
    paths: Paths
    minima: dict[int, Minima]  # by input


class Search:
    """The search in one problem."""

    def __init__(self, problem: Problem, bar: Any):
        self.problem = problem
        self.bar = bar

    def run(self, choices: list[list[PathOrders]], initial: Paths | None = None) -> SearchResult:
        """`choices` holds the orders to try for each input. `initial` paths are kept unless better ones are found."""
        if initial is None:
            paths = {j: self._stand_in(options[0]) for j, options in enumerate(choices) if len(choices) > 1}
            last_bic = np.inf
        else:
            paths = initial
            last_bic = self.bic(initial)
        minima = {}
        for _ in range(_MOST_SWEEPS):
            for j, options in enumerate(choices):
                minima[j] = self._minima_of_path(options, paths, j)
                found = min((paths | {j: minima[j][orders][0]} for orders in options), key=self.bic)
                paths = min(found, paths, key=self.bic) if np.isfinite(last_bic) else found
            paths = self.refine(paths, list(paths), _FINAL_STEPS)
            if len(choices) == 1 or self.bic(paths) > last_bic - _DISTINCT:
                break
            last_bic = self.bic(paths)
        return SearchResult(paths, minima)

    def adopt(self, choices: list[list[PathOrders]], rough: list[SearchResult]) -> SearchResult:
        """Refine what was found in parts of the data, and choose the orders anew on all of them."""
        refined = []
        for result in rough:
            paths = self.refine(result.paths, list(result.paths), _ADOPTION_STEPS)
            refined.append(result._replace(paths=paths))
        best = min(refined, key=lambda result: self.bic(result.paths))
        paths = best.paths
        minima = {j: dict(found) for j, found in best.minima.items()}
        for j, options in enumerate(choices):
            for orders in options:
                found = paths
                if orders != paths[j].orders:
                    guess = min((paths | {j: result.minima[j][orders][0]} for result in rough), key=self.bic)
                    found = self.refine(guess, [j], _ADOPTION_STEPS)
                minima[j][orders] = [found[j], *minima[j][orders][1:]]
            paths = min((paths | {j: minima[j][orders][0]} for orders in options), key=self.bic)
        return SearchResult(paths, minima)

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
        penalty = sum(path.resonance_penalty for path in paths.values())
        return self.problem.deviance(paths) + penalty + parameters * np.log(self.problem.observations)

    def bic_by_orders(self, result: SearchResult, j: int, options: list[PathOrders]) -> dict[PathOrders, float]:
        """With each of these orders for the path from input `j`."""
        best = {orders: result.minima[j][orders][0] for orders in options}
        best[result.paths[j].orders] = result.paths[j]
        return {orders: self.bic(result.paths | {j: path}) for orders, path in best.items()}

    def rivals(self, result: SearchResult, j: int) -> list[tuple[Path, float]]:
        """The other minima that fit about as well as the path from input `j`, each with its excess deviance."""
        paths = result.paths
        found = []
        for other in result.minima[j][paths[j].orders][1:]:
            if self._excess(paths, j, other) < _HOPELESS:
                refined = self.refine(paths | {j: other}, [j], _TRIAL_STEPS)[j]
                excess = self._excess(paths, j, refined)
                if excess + refined.resonance_penalty - paths[j].resonance_penalty < _AS_WELL:
                    found.append((refined, excess))
        return found

    def has_redundant_pole(self, result: SearchResult, j: int) -> bool:
        """Whether BIC prefers the path from input `j` with one pole less."""
        paths = result.paths
        orders = paths[j].orders
        if orders.poles + orders.integrator < 2:
            return False
        smaller = result.minima[j][orders.lowered(orders.poles - 1)][0]
        if not self._excess(paths, j, smaller) < _HOPELESS:
            return False
        smaller = self.refine(paths | {j: smaller}, [j], _TRIAL_STEPS)[j]
        saved = orders.parameters - smaller.orders.parameters
        return self._excess(paths, j, smaller) < saved * np.log(self.problem.observations)

    def _excess(self, paths: Paths, j: int, other: Path) -> float:
        """By how much the deviance rises with another path from input `j`."""
        own, changed = self.problem.comparable_deviances([paths, paths | {j: other}])
        return changed - own

    def _minima_of_path(self, options: list[PathOrders], paths: Paths, j: int) -> Minima:
        """For the path from input `j`, while the others stay as they are."""
        scan = self.problem.scanner(paths, j)
        found: Minima = {}
        for orders in options:
            for poles in range(orders.poles + 1):
                lowered = orders.lowered(poles)
                if lowered not in found:
                    found[lowered] = self._of_orders(lowered, found, scan, paths, j)
        return found

    def _of_orders(self, orders: PathOrders, found: Minima, scan: Scan, paths: Paths, j: int) -> list[Path]:
        """The best few distinct paths of these orders. `found` holds those of all lower orders."""

        def deviance(path: Path) -> float:
            return self.problem.deviance(paths | {j: path})

        def distinct(found: list[Path]) -> list[Path]:
            deviances = self.problem.comparable_deviances([paths | {j: path} for path in found])
            scores = [deviance + path.resonance_penalty for deviance, path in zip(deviances, found, strict=True)]
            return _distinct(found, scores, self.problem.delay_spacing)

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

    def _denominators(self, orders: PathOrders, found: Minima, paths: Paths, j: int) -> Iterator[list[Any]]:
        """Families of poles: each extends one path of a lower order in one way."""
        problem = self.problem
        if not orders.poles:
            yield [np.zeros(0, complex)]
            return
        rates = np.geomspace(problem.slowest, problem.fastest, _REAL_POLES)
        for smaller in found[orders.lowered(orders.poles - 1)][:_EXTENDED]:
            yield [np.append(smaller.poles, -rate) for rate in rates]
        if orders.poles > 1:
            lowest = problem.slowest * _PAIR_MARGINS[0]
            highest = problem.fastest / _PAIR_MARGINS[1]
            frequencies = np.geomspace(lowest, highest, _FREQUENCIES)
            for smaller in found[orders.lowered(orders.poles - 2)][:_EXTENDED]:
                for damping in _DAMPINGS:
                    yield [np.append(smaller.poles, pair_of(frequency, damping)) for frequency in frequencies]
                peaks = problem.resonances(paths | {j: smaller})
                yield [np.append(smaller.poles, pair_of(peak, _RESONANT_DAMPING)) for peak in peaks]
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

    def _with_lags_for_delay(self, orders: PathOrders, found: Minima) -> list[Path]:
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
        spacing = self.problem.delay_spacing
        quickest = 1 / np.abs(path.poles).max(initial=self.problem.slowest)
        shifts = [-spacing, spacing]
        if path.orders.zeros:
            # Mirroring a zero turns the phase as a dead time of twice its time constant does.
            zeros = np.roots(np.nan_to_num(self.problem.numerator(paths, j)))
            mirrored = [2 * (1 + (zero.imag > 0)) * (1 / zero).real for zero in zeros if zero and zero.imag >= 0]
            shifts += [-quickest, quickest, 3 * quickest, *sorted(mirrored, key=abs)[:2]]
        near = [path._replace(delay=max(path.delay + shift, 0)) for shift in shifts]
        far = [other for _, other in self._with_delays(path, scan, 3) if abs(other.delay - path.delay) > spacing]
        return near + far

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

        low, high, units = np.vstack([self._limits(paths[j].orders) for j in inputs]).T
        origin = np.concatenate(parts).clip(low + 1e-3 * units, high - 1e-3 * units)

        # SciPy takes its first trust radius and its finite differences relative to `x`. So `x` begins at ones.
        def paths_at(x: np.ndarray) -> Paths:
            coordinates = np.split(origin + units * (x - 1), ends[:-1])
            return paths | {j: paths[j].at(part) for j, part in zip(inputs, coordinates, strict=True)}

        def errors_at(x: np.ndarray) -> np.ndarray:
            errors = self.problem.errors(paths_at(x), paths)
            return np.where(np.isfinite(errors), errors, _NO_VALUE)

        with contextlib.suppress(np.linalg.LinAlgError):  # Poles that coincide have no partial fractions.
            found = least_squares(
                errors_at,
                np.ones(len(origin)),
                bounds=(1 + (low - origin) / units, 1 + (high - origin) / units),
                ftol=_TOLERANCE / self.problem.observations,
                gtol=1e-14,  # It only has to stop a search in which nothing has any effect.
                diff_step=1e-6,
                max_nfev=steps,
            )
            return paths_at(found.x)
        return paths

    def _limits(self, orders: PathOrders) -> Float[np.ndarray, "k 3"]:
        """The bounds and the unit of each of a path's coordinates."""
        problem = self.problem
        rate = (np.log(problem.slowest / _BEYOND), np.log(problem.fastest * _BEYOND), 1)
        damping = (np.log(1e-5), np.log(problem.fastest / problem.slowest * _BEYOND) / 2, 1)
        delay = (0, problem.delays[-1], 3 * problem.delay_spacing)
        rows = [rate, damping] * (orders.poles // 2) + [rate] * (orders.poles % 2) + [delay] * (orders.delay is None)
        return np.reshape(rows, (-1, 3))


def _distinct(paths: list[Path], deviances: list[float], spacing: float) -> list[Path]:
    """The best few that are not the same minimum: they differ in deviance, or in dead time by half a `spacing`."""
    kept: list[tuple[float, Path]] = []
    for value, path in sorted(zip(deviances, paths, strict=True), key=lambda pair: pair[0]):
        if all(value > known + _DISTINCT or abs(path.delay - other.delay) > spacing / 2 for known, other in kept):
            kept.append((value, path))
    return [path for _, path in kept[:_KEPT]]
