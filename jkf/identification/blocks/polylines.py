"""Initial guesses for piecewise-linear curves. A curve is a line plus a hinge `max(x − knot, 0)` at each inner knot.

An input's curve is guessed before the linear block, because a linear fit would find no response at all behind an even
curve such as `u²`. The guess is by alternating least squares: the errors of an ARX model are linear in the hinges'
coefficients if the input's ARX coefficients are held, and the other way round.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jkf.identification.data.baseline import first_samples
from jkf.identification.data.completion import Series, interpolated, windows
from jkf.identification.data.records import Data
from jkf.models.curves import Polyline

_CANDIDATES = 6  # places for each knot
_LEAST_GAP = 0.5  # of the distance between evenly spaced knots
_LEAST_SAMPLES = 5  # beyond the outermost inner knots
_TURNS = 3
_EXCHANGES = 2
_OUTPUT_LAGS = 8
_INPUT_LAGS = 40

Design = Callable[[Float[np.ndarray, "T k"]], tuple[Float[np.ndarray, "rows k"], Float[np.ndarray, " rows"]]]
"""It takes a column for each hinge, evaluated on the record, and returns the regressors and the target."""


def best_polyline(x: Float[np.ndarray, " T"], knots: int, design: Design) -> tuple[Polyline, float]:
    """The curve, up to a constant, and its squared error. Knots are added greedily, and then exchanged."""
    levels = np.unique(x)
    if len(levels) <= knots:
        places = levels[1:-1]
    else:
        ordered = np.sort(x)
        margin = min(_LEAST_SAMPLES, len(x) // 4)
        places = np.linspace(ordered[margin], ordered[-1 - margin], _CANDIDATES * knots + 2)[1:-1]
    columns, target = design(np.column_stack([x, np.maximum(x[:, None] - places, 0)]))
    gram = columns.T @ columns
    gram += 1e-10 * np.diag(gram.diagonal()) + 1e-300 * np.eye(len(gram))
    products = columns.T @ target

    def solve(chosen: list[int]) -> tuple[np.ndarray, float]:
        used = np.append(0, 1 + np.array(chosen, int))
        coefficients = np.linalg.solve(gram[np.ix_(used, used)], products[used])
        return coefficients, coefficients @ products[used]

    def extended(chosen: list[int]) -> list[int]:
        gaps = np.abs(places[:, None] - np.r_[levels[0], places[chosen], levels[-1]]).min(1)
        free = np.flatnonzero(gaps >= min(_LEAST_GAP * np.ptp(levels) / knots, gaps.max()))
        return [*chosen, max(free.tolist(), key=lambda i: solve([*chosen, i])[1])]

    chosen = list(range(len(places))) if len(levels) <= knots else []
    if len(levels) > knots:
        for _ in range(knots - 2):
            chosen = extended(chosen)
        for _ in range(_EXCHANGES * len(chosen)):
            chosen = extended(chosen[1:])
    chosen.sort()
    coefficients, explained = solve(chosen)
    points = np.r_[levels[0], places[chosen], levels[-1]]
    values = coefficients[0] * points + np.maximum(points[:, None] - places[chosen], 0) @ coefficients[1:]
    return Polyline(points, values), target @ target - explained


def output_polyline(w: Float[np.ndarray, " T"], y: Float[np.ndarray, " T"], knots: int) -> Polyline:
    """From the linear block's output `w` to the measured one."""
    curve, _ = best_polyline(w, knots, lambda columns: (columns - columns.mean(0), y - y.mean()))
    return curve._replace(values=curve.values + (y - curve(w)).mean())


def input_polylines(data: Data, inputs: Series, knots: dict[int, int]) -> dict[int, Polyline]:
    """For the inputs that `knots` names. Their values have the mean and the standard deviation of those inputs.

    `inputs` are those of each record, after the curves that are known already.
    """
    outputs = [interpolated(part[:, data.inputs :]) for part in data.series]
    series = first_samples([np.hstack(pair) for pair in zip(inputs, outputs, strict=True)])
    ends = np.cumsum([len(part) for part in series])[:-1]
    whole = np.concatenate(series)
    recorded = np.concatenate(inputs)
    found = {}
    for j, count in knots.items():
        x = whole[:, j].copy()
        trials = []
        for values in (x, np.abs(x - x.mean())):
            for _ in range(_TURNS):
                whole[:, j] = values
                curve, error = best_polyline(x, count, _arx_design(np.split(whole, ends), data.inputs, j))
                values = curve(x) / (curve(x).std() or 1)
            trials.append((error, curve))
        curve = min(trials, key=lambda trial: trial[0])[1]
        found[j] = _match_mean_and_std(curve, recorded[:, j])
        whole[:, j] = found[j](x)
    return found


def _match_mean_and_std(curve: Polyline, x: Float[np.ndarray, " T"]) -> Polyline:
    """Stretch it over all of `x`, and scale it to rise on the whole, with the mean and standard deviation of `x`."""
    knots = np.r_[x.min(), curve.knots[1:-1], x.max()]
    values = np.asarray(curve(x))
    if not values.std():
        return Polyline(knots, knots)
    factor = np.copysign(x.std() / values.std(), np.cov(x, values)[0, 1])
    return Polyline(knots, x.mean() + factor * (curve(knots) - values.mean()))


def _arx_design(series: Series, inputs: int, j: int) -> Design:
    """The regression for the hinges of input `j`.

    That input's ARX coefficients are fitted to `series` as it stands, and are then held. All others stay free.
    """
    columns = series[0].shape[1]
    lengths = [len(part) for part in series]
    lags = int(np.clip(min(sum(lengths) // (12 * columns), max(lengths) // 4), 1, _INPUT_LAGS))

    def lagged(signals: np.ndarray) -> Float[np.ndarray, "rows lags+1 c"]:
        parts = np.split(signals, np.cumsum(lengths)[:-1])
        rows = np.vstack([windows(part, lags + 1) for part in parts]).reshape(-1, lags + 1, signals.shape[1])
        return rows - rows.mean(0)

    rows = lagged(np.concatenate(series))
    past = rows[:, -1 - min(_OUTPUT_LAGS, lags) : -1, inputs:].reshape(len(rows), -1)
    others = np.hstack([past, np.delete(rows[..., :inputs], j, axis=2).reshape(len(rows), -1)])
    left, sizes, _ = np.linalg.svd(others / others.std(0).clip(1e-300), full_matrices=False)
    basis = left[:, sizes > 1e-9 * sizes[0]]

    def residual(values: np.ndarray) -> np.ndarray:
        return values - basis @ (basis.T @ values)

    y = residual(rows[:, -1, inputs:])
    coefficients = np.linalg.lstsq(residual(rows[..., j]), y)[0]
    scales = y.std(0).clip(1e-300)

    def design(functions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        filtered = np.einsum("rlk,lp->prk", lagged(functions), coefficients / scales, optimize=True)
        return np.vstack([residual(part) for part in filtered]), (y / scales).T.ravel()

    return design
