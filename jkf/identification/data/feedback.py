"""Whether a record was taken under feedback. Either of two tests may show it.

In open loop the noise on the outputs tells nothing about later inputs. So the first test regresses each input on its
own past and on the past residuals of a long ARX model, and an F test asks whether those residuals improve the
prediction (Granger, 1969; Sims, 1972). The outputs themselves would not do: even in open loop they carry older inputs,
and so help to predict an input that repeats. The residuals of a nonlinear plant carry older inputs too, but then old
residuals help as much as recent ones. So the recent residuals must help much more than older ones do.

That test is weak where the set point is as slow as the plant. But such a set point moves in rare jumps, which the
second test uses. A true direct effect of the input on the output is the same at those jumps as between them. The
apparent direct effect that a controller causes shows only between them.
"""

from typing import NamedTuple

import numpy as np

from jkf.identification.data.completion import Series, windows
from jkf.identification.data.periods import mismatches

_LEVEL = 1e-5  # the chance of finding feedback in a record that has none
_NOTICEABLE = 0.005  # the least reduction of an input's squared prediction error, as a share, that counts as feedback
_CONTROLS = 3  # sets of older residuals, which serve as the control group of the first test
_ABOVE_CONTROLS = 3  # times as much as those: how much the recent residuals must help
_PERIODIC = 1e-6  # of the inputs' energy: their change from one period to the next
_JUMP = 6  # times the median size of an input's prediction errors
_SIGNIFICANT = 6  # standard errors
_MOST_LAGS = 12
_MOST_INPUT_LAGS = 40
_MOST_SAMPLES = 5000  # of each record
_EXACT = 1e-12  # of a variance of one


def shows_feedback(series: Series, inputs: int) -> bool:
    """Whether either test finds feedback. Each series holds the inputs and then the outputs, scaled to variance one."""
    if not inputs or all(_repeats(part[:, :inputs]) for part in series):
        return False
    series = [part[:_MOST_SAMPLES] for part in series]
    columns = series[0].shape[1]
    samples = sum(map(len, series))
    longest = max(map(len, series))
    lags = min(_MOST_LAGS, samples // (15 * columns), longest // 4)
    if not lags:
        return False
    # An ARX model that missed a dead time would leave old inputs in its errors, so the inputs get more lags.
    input_lags = max(min(_MOST_INPUT_LAGS, samples // (15 * inputs), longest // 8), lags)
    parts = [_Regression.of(part, inputs, lags, input_lags) for part in series if len(part) > input_lags + lags]
    return _inputs_follow_noise(parts, lags) or _jumps_have_no_direct_effect(_Regression.joined(parts))


def _repeats(u: np.ndarray) -> bool:
    """Whether the inputs repeat exactly. That rules out feedback, which would have put noise into them."""
    return bool((mismatches(u, 3 * len(u) // 4) < _PERIODIC).any())


class _Regression(NamedTuple):
    """A row for each sample whose past is known."""

    past_u: np.ndarray
    past_y: np.ndarray
    u: np.ndarray
    y: np.ndarray

    @classmethod
    def of(cls, series: np.ndarray, inputs: int, lags: int, input_lags: int) -> "_Regression":
        u, y = np.split(series, [inputs], axis=1)
        return cls(
            windows(u[:-1], input_lags), windows(y[input_lags - lags : -1], lags), u[input_lags:], y[input_lags:]
        )

    @classmethod
    def joined(cls, parts: list["_Regression"]) -> "_Regression":
        return cls(*map(np.vstack, zip(*parts, strict=True)))


def _inputs_follow_noise(parts: list[_Regression], lags: int) -> bool:
    from scipy.special import fdtrc

    past_u, past_y, u, y = _Regression.joined(parts)
    errors = _residuals(np.hstack([past_u, past_y, u]), y)
    errors = errors[:, errors.var(0) > _EXACT]
    if not errors.size:
        return False
    ends = np.cumsum([len(part.u) for part in parts])[:-1]
    past_errors = np.vstack([windows(part[:-1], lags) for part in np.split(errors / errors.std(0), ends)])
    past_u, _, u, _ = _Regression.joined([_Regression(*(rows[lags:] for rows in part)) for part in parts])
    added = past_errors.shape[1]
    freedom = len(u) - past_u.shape[1] - added - 1
    if freedom < 1:
        return False

    # The first set of regressors holds the most recent residuals. The others, the controls, hold older ones.
    shifts = lags * np.arange(1 + _CONTROLS)
    left = _residuals(past_u, np.hstack([u, *(np.roll(past_errors, shift, 0) for shift in shifts)]))
    surprises, *regressors = np.split(left, u.shape[1] + added * np.arange(len(shifts)), axis=1)
    unexplained = np.array([(_residuals(each, surprises) ** 2).sum(0) for each in regressors])
    gains = ((surprises**2).sum(0) - unexplained) / (unexplained + _EXACT * len(u))
    significant = fdtrc(added, freedom, gains[0].clip(0) * freedom / added) < _LEVEL / u.shape[1]
    return bool((significant & (gains[0] > _NOTICEABLE + _ABOVE_CONTROLS * gains[1:].mean(0))).any())


def _jumps_have_no_direct_effect(rows: _Regression) -> bool:
    past = np.hstack([rows.past_u, rows.past_y])
    changes = rows.u - rows.past_u[:, -rows.u.shape[1] :]
    for j, surprise in enumerate(_residuals(past, rows.u).T):
        if np.median(np.abs(changes[:, j])) < np.median(np.abs(surprise)) / 2:
            continue  # The input is held between its jumps, so no controller acts there.
        jumps = surprise * (np.abs(surprise) > _JUMP * np.median(np.abs(surprise)))
        others = np.hstack([past, np.delete(rows.u, j, axis=1)])
        left = _residuals(others, np.column_stack([rows.u[:, j], jumps, rows.y]))
        regressors, targets = np.split(left, [2], axis=1)
        information = regressors.T @ regressors
        freedom = len(past) - others.shape[1] - 3
        if freedom < 1 or np.linalg.eigvalsh(information)[0] < _EXACT * len(past):
            continue
        weights = np.linalg.solve(information, regressors.T @ targets)
        variances = ((targets - regressors @ weights) ** 2).sum(0) / freedom + _EXACT
        significant = weights**2 > _SIGNIFICANT**2 * np.outer(np.linalg.inv(information).diagonal(), variances)
        between_jumps = weights[0]
        at_jumps = weights.sum(0)
        if (significant.all(0) & (np.abs(at_jumps) < np.abs(between_jumps) / 2)).any():
            return True
    return False


def _residuals(regressors: np.ndarray, targets: np.ndarray) -> np.ndarray:
    regressors = np.column_stack([regressors, np.ones(len(regressors))])
    weights = np.linalg.lstsq(regressors.T @ regressors, regressors.T @ targets, rcond=1e-14)[0]
    return targets - regressors @ weights
