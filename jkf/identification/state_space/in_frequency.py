"""The fit of a `StateSpace` to a frequency response.

Vector fitting gives poles and their residues. That model has a copy of each pole for each input, so it is reduced to
the order in several ways. Levenberg-Marquardt refines the best, with `n²` entries held to fix the basis.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jkf.fitting.constraints import Pinned
from jkf.fitting.fit import Options
from jkf.fitting.result import Fit
from jkf.fitting.summary import Table
from jkf.identification.data.records import Data
from jkf.identification.frequency.data import FrequencyData
from jkf.identification.frequency.fit import Solved, check_enough, fit_with_best_weights
from jkf.identification.frequency.refinement import Refinement
from jkf.identification.frequency.vector_fitting import Axis, common_poles, fractions, modal_form
from jkf.identification.frequency.weights import Weights
from jkf.identification.linear_systems import System, spectral_radius
from jkf.identification.regression import as_real, qr_factor, solve_scaled, stride_for
from jkf.identification.state_space.delays import with_shifted_inputs
from jkf.identification.state_space.description import dynamics, title_of
from jkf.identification.state_space.realisation import gauge_of
from jkf.identification.structure import ranked
from jkf.models.continuous import ContinuousLinearModel
from jkf.models.linear import LinearModel
from jkf.models.shifted import with_input_delays
from jkf.optimize.levenberg_marquardt import Descent
from jkf.optimize.loop import Stop
from jkf.runtime.jit.tracing import namespace
from jkf.runtime.progress import progress_bar

_TRIAL = 8  # steps, after which guesses are compared
_ROUND = 40  # steps, after which the basis is fixed anew
_MOST_ROUNDS = 10
_PATIENCE = 3  # orders without a better BIC, after which the search ends if the user gave no order
_EXTRA_POLES = 4
_LEAST_DECAY = 1e-3  # of a pole above the measured band, as a share of its distance from the band
_MOST_ENTRIES = 10**6  # of the resolvents at all frequencies, beyond which the Gramians use only some frequencies


class ResponseForm(NamedTuple):
    """`x⁺`, or in continuous time `x'`, is `A x + B (u − ū)`, and `y − ȳ = C x + D (u − ū)` plus white noise."""

    means: Float[np.ndarray, " m+p"]
    input_stds: Float[np.ndarray, " m"]  # of the inputs before a record
    continuous: bool
    delays: tuple[int, ...]

    def __call__(self, params: dict[str, Any]) -> Any:
        xp = namespace(params, self)
        A, B, C = (xp.asarray(params[name]) for name in "ABC")
        u, y = xp.split(xp.asarray(self.means), [B.shape[1]])
        D = xp.asarray(params.get("D", np.zeros((len(y), len(u)))))
        matrices = {"A": A, "B": B, "C": C, "D": D, "c": -B @ u, "d": y - D @ u, "Q": 0.0, "R": params["R"]}
        if self.continuous:
            return ContinuousLinearModel(**matrices, initial="diffuse")
        return with_input_delays(
            LinearModel(**matrices, initial="diffuse"), self.delays, u, xp.asarray(self.input_stds)
        )

    def is_overparametrised(self) -> bool:
        return False

    def described(self, fit: Any) -> tuple[str, list[Table]]:
        title = title_of(fit, len(self.input_stds), self.delays) + ", in continuous time" * self.continuous
        return title, dynamics(fit, self.continuous)


@dataclasses.dataclass
class _StateSpaceResponse:
    """The `ModelResponse` `C (x I − A)⁻¹ B + D`."""

    axis: Axis
    stable: bool
    last: Any = None

    def resolvent_products(self, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`C (x I − A)⁻¹` and `(x I − A)⁻¹ B`."""
        resolvent = np.linalg.inv(self.axis.x[:, None, None] * np.eye(len(A)) - A)
        return C @ resolvent, resolvent @ B

    def value(self, params: dict[str, np.ndarray]) -> Complex[np.ndarray, "F p m"]:
        A, B, C = (params[name] for name in "ABC")
        if not np.isfinite(A).all() or (self.stable and not self.axis.is_stable(np.linalg.eigvals(A))):
            return np.full((len(self.axis.x), len(C), B.shape[1]), np.inf)
        return C @ self._cached_products(params)[1] + params.get("D", 0)

    def _cached_products(self, params: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """`resolvent_products`, kept for the last parameters, whose value and derivatives are asked for in a row."""
        if self.last is None or self.last[0] is not params:
            self.last = params, self.resolvent_products(*(params[name] for name in "ABC"))
        return self.last[1]

    def derivatives(
        self, params: dict[str, np.ndarray], name: str, entries: np.ndarray
    ) -> Complex[np.ndarray, "F p m k"]:
        left, right = self._cached_products(params)
        count, outputs, _ = left.shape
        left = left if name in "AB" else np.tile(np.eye(outputs), (count, 1, 1))
        right = right if name in "AC" else np.eye(right.shape[2])[None]
        rows, columns = np.unravel_index(entries, params[name].shape)
        return left[:, :, None, rows] * right.mT[:, None, :, columns]


@dataclasses.dataclass
class _Search:
    """At one order after another, under one set of weights."""

    model: _StateSpaceResponse
    measured: Complex[np.ndarray, "F p m"]
    weights: Weights
    feedthrough: bool
    bar: Any

    def best(self, order: int, max_steps: int) -> tuple[Refinement, Descent]:
        trials = self._try(self._guesses(order), min(_TRIAL, max_steps))
        if not trials:
            raise ValueError(f"order is {order}, but the response shows fewer states than that. Lower it.")
        refinement, found = min(trials, key=lambda trial: trial[1].at.value)
        steps = found.steps
        for _ in range(_MOST_ROUNDS):
            if found.stop != Stop.STEP_LIMIT or steps >= max_steps:
                break
            further = self._try([self._balanced(self._system_at(found), order)], min(_ROUND, max_steps - steps))
            if not further or further[0][1].at.value > found.at.value:
                break
            refinement, found = further[0]
            steps += found.steps
        return self._without_ringing(refinement, found._replace(steps=steps))

    def _system_at(self, found: Descent) -> System:
        return System(*(found.point.get(name, np.zeros(self.measured.shape[1:])) for name in "ABCD"))

    def _without_ringing(self, refinement: Refinement, found: Descent) -> tuple[Refinement, Descent]:
        """Damp the poles above the measured band, if that costs less than BIC charges for a parameter.

        The response hardly shows their damping, so they can end on the border of stability, and ring for ever.
        """
        system = self._system_at(found)
        poles, vectors = np.linalg.eig(system.A)
        damped = self.model.axis.damped_above(poles, _LEAST_DECAY)
        if not self.model.stable or np.array_equal(damped, poles):
            return refinement, found
        A = ((vectors * damped) @ np.linalg.pinv(vectors)).real
        for other, evaluated in self._try([system._replace(A=A)], steps=1):
            if 2 * (evaluated.at.value - found.at.value) < np.log(2 * self.measured.size):
                return other, evaluated._replace(stop=found.stop, steps=found.steps)
        return refinement, found

    def _try(self, systems: Iterable[System], steps: int) -> list[tuple[Refinement, Descent]]:
        """Refine those systems that are not degenerate."""
        trials = []
        for system in systems:
            with contextlib.suppress(np.linalg.LinAlgError):
                trials.append(self._refine(system, steps))
        return trials

    def _guesses(self, order: int) -> Iterator[System]:
        count, outputs, inputs = self.measured.shape
        value, weights = self.measured.reshape(count, -1), self.weights.values.reshape(count, -1)
        fewest = math.ceil(order / min(outputs, inputs))  # if each pole's matrix of residues has full rank
        most = min(order + _EXTRA_POLES, max(count - 1, order))  # the extra ones take up noise, and are then truncated
        for pole_count in sorted({fewest, order, most}):
            with contextlib.suppress(np.linalg.LinAlgError):
                poles = common_poles(self.model.axis, value, weights, pole_count, self.feedthrough, self.model.stable)
                residues, D = self._residues(poles)
                A, b = modal_form(poles)
                copies = System(
                    np.kron(np.eye(inputs), A), np.kron(np.eye(inputs), b[:, None]), residues.reshape(outputs, -1), D
                )
                yield self._stabilised(self._balanced(copies, order))
                if pole_count == order and min(outputs, inputs) > 1:
                    yield self._balanced(_with_rank_one(poles, residues, D), order)

    def _residues(self, poles: np.ndarray) -> tuple[Float[np.ndarray, "p m n"], Float[np.ndarray, "p m"]]:
        """The coefficients of the `fractions` in each channel, and the constant terms."""
        basis = np.column_stack([fractions(poles, self.model.axis.x), np.full(len(self.measured), self.feedthrough)])
        found = np.zeros((*self.measured.shape[1:], basis.shape[1]))
        for i, j in np.ndindex(found.shape[:2]):
            weight = self.weights.values[:, i, j]
            found[i, j] = solve_scaled(as_real(basis * weight[:, None]), as_real(self.measured[:, i, j] * weight))
        return found[..., :-1], found[..., -1]

    def _balanced(self, system: System, order: int) -> System:
        """Balanced truncation, with Gramians that are sums over the measured frequencies, under their weights."""
        A, B, C, D = system
        used = slice(None, None, stride_for(len(self.measured) * len(A) ** 2, _MOST_ENTRIES))
        axis = self.model.axis._replace(x=self.model.axis.x[used])
        left, right = _StateSpaceResponse(axis, stable=False).resolvent_products(A, B, C)
        weights = np.sqrt(self.weights.values[used])
        rows = (left * weights.mean(2)[..., None], right.mT * weights.mean(1)[..., None])
        # The triangular factors of the two Gramians
        observability, controllability = (qr_factor(as_real(part.reshape(-1, len(A)))) for part in rows)
        U, hankel_values, Vt = np.linalg.svd(observability @ controllability.T)
        roots = np.sqrt(hankel_values[:order].clip(1e-15 * hankel_values[0]))
        T = controllability.T @ Vt[:order].T / roots
        T_inverse = U[:, :order].T @ observability / roots[:, None]
        return System(T_inverse @ A @ T, T_inverse @ B, C @ T, D)

    def _stabilised(self, system: System) -> System:
        poles, vectors = np.linalg.eig(system.A)
        if not self.model.stable or self.model.axis.is_stable(poles):
            return system
        return system._replace(A=((vectors * self.model.axis.mirrored(poles)) @ np.linalg.inv(vectors)).real)

    def _refine(self, system: System, steps: int) -> tuple[Refinement, Descent]:
        """Each entry's unit is the change that moves the weighted errors by one."""
        entries = {name: M for name, M in self._stabilised(system)._asdict().items() if self.feedthrough or name != "D"}
        sizes = {name: np.abs(M).max() or 1 for name, M in entries.items()}
        held = gauge_of({name: M / sizes[name] for name, M in entries.items()})[1]
        ends = np.cumsum([M.size for M in entries.values()])
        constraints: dict[str, Any] = {}
        for (name, M), part in zip(entries.items(), np.split(held, ends[:-1]), strict=True):
            free = np.flatnonzero(~part)
            effects = np.abs(self.model.derivatives(entries, name, free) * self.weights.values[..., None])
            constraints[name] = Pinned(M, free, 1 / np.sqrt((effects**2).sum((0, 1, 2)) + 1e-200))
        refinement = Refinement(self.model, constraints, self.measured, self.weights)
        return refinement, refinement.run(steps, self.bar)


def _with_rank_one(poles: np.ndarray, residues: Float[np.ndarray, "p m n"], D: np.ndarray) -> System:
    """With one state for each pole, which keeps the largest part of that pole's matrix of residues."""
    B, C = [], []
    k = 0
    for pole in poles[poles.imag >= 0]:
        size = 2 if pole.imag else 1
        U, sizes, Vt = np.linalg.svd(residues[..., k] + 1j * residues[..., k + 1] if pole.imag else residues[..., k])
        b, c = Vt[0] * sizes[0] ** 0.5, U[:, 0] * sizes[0] ** 0.5
        B.append(np.array([b.real, -b.imag])[:size])
        C.append(size * np.array([c.real, c.imag])[:size].T)
        k += size
    return System(modal_form(poles)[0], np.vstack(B), np.hstack(C), D)


def _operating_point(params: dict[str, np.ndarray], delays: tuple[int, ...], data: Data) -> Float[np.ndarray, " m+p"]:
    """The mean inputs, and the output levels that minimise the error of simulating the records.

    The mean outputs are not those levels, because a record ends in another state than it began in. They are the
    fallback if the model is unstable, or if a delay exceeds half a record.
    """
    m = data.inputs
    longest_delay = max(delays)
    if spectral_radius(params["A"]) > 1 or 2 * longest_delay > min(map(len, data.records)):
        return data.means
    u_scales, y_scales = np.split(data.scales, [m])
    B = params["B"] * u_scales
    C = params["C"] / y_scales[:, None]
    D = params.get("D", 0) * u_scales / y_scales[:, None]
    system = System(params["A"], np.pad(B, [(0, 0), (0, 1)]), C, np.pad(D, [(0, 0), (0, 1)]))

    # The errors are linear in the levels. The regressor of level i is the error on a record whose output i is one,
    # and which is otherwise zero.
    series = [with_shifted_inputs(part, delays, longest_delay) for part in data.filled]
    errors = np.concatenate([system.errors(part) for part in series]).ravel()
    columns = [
        np.concatenate([system.errors(np.tile(unit, (len(part), 1))) for part in series]).ravel()
        for unit in np.eye(m + data.outputs)[m:]
    ]
    constants = solve_scaled(np.transpose(columns), errors)
    return data.means + np.append(np.zeros(m), constants * y_scales)


def fit_response(
    response: FrequencyData,
    orders: list[int],
    open_ended: bool,
    feedthrough: bool,
    stable: bool,
    delays: tuple[int, ...],
    options: Options,
) -> Fit:
    """The model is discrete if the response has an interval. If `open_ended`, higher orders stop being tried early."""
    count, outputs, inputs = response.value.shape
    check_enough(response, orders[0] * (inputs + outputs) / (inputs * outputs) + feedthrough)
    orders = orders[:1] + [n for n in orders[1:] if n * (inputs + outputs) < count * inputs * outputs]
    axis = Axis.of(2 * np.pi * response.frequencies, response.interval)
    measured = response.value * axis.x[:, None, None] ** np.array(delays)
    source = response._source

    input_stds = np.ones(inputs) if source.input_ranges is None else source.input_ranges / 2  # as of a binary input
    form = ResponseForm(np.zeros(inputs + outputs), input_stds, not axis.discrete, delays)

    def solve(weights: Weights) -> Solved:
        search = _Search(_StateSpaceResponse(axis, stable), measured, weights, feedthrough, bar)
        found: dict[int, Solved] = {}
        for order in orders:
            found[order] = Solved(*search.best(order, options.max_steps), form, {"R": np.diag(source.noise)})
            best = min(found, key=lambda order: found[order].bic)
            if open_ended and order >= best + _PATIENCE:
                break
        rows = [
            {"order": order, "parameters": each.parameters, "log_likelihood": each.log_likelihood, "bic": each.bic}
            for order, each in found.items()
        ]
        solved = found[best]._replace(candidates=ranked(rows))
        if source.data is None:
            return solved
        means = _operating_point(solved.descent.point, delays, source.data)
        return solved._replace(form=form._replace(means=means))

    with progress_bar(options.progress, "identify", " steps") as bar:
        return fit_with_best_weights(response, solve, options)
