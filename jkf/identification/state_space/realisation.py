"""A predictor as the parameters of a fit, in the user's units, and the model that those stand for."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkf.core.gaussian import Gaussian
from jkf.core.riccati import lyapunov
from jkf.fitting.constraints import Covariance, Fixed, Pinned
from jkf.fitting.summary import Table
from jkf.identification.data.records import Data
from jkf.identification.linear_systems import Matrix, gramian
from jkf.identification.state_space.description import dynamics, title_of
from jkf.identification.state_space.prediction_error import unit_energy
from jkf.identification.state_space.predictor import Predictor
from jkf.models.linear import LinearModel
from jkf.models.shifted import with_input_delays
from jkf.optimize.arrowhead import Arrowhead
from jkf.optimize.levenberg_marquardt import Descent, Quadratic
from jkf.optimize.minimize import Solution, solution_from_descent
from jkf.runtime.jit.tracing import namespace


class StateSpaceForm(NamedTuple):
    """`x⁺ = A x + B (u − ū) + K (e + offset)` and `y − ȳ = C x + D (u − ū) + offset + e`, where `cov e = R`."""

    means: Float[np.ndarray, " m+p"]
    scales: Float[np.ndarray, " m+p"]
    horizon: int
    closed: bool  # whether the predictor's response over that horizon sets the states' unit, or the model's
    start: Float[np.ndarray, "n n"] | None = None  # the covariance of an initial state that is not diffuse
    delays: tuple[int, ...] = ()  # of the inputs, in samples

    def __call__(self, params: dict[str, Any]) -> LinearModel:
        xp = namespace(params, self)
        params = {name: xp.asarray(value) for name, value in params.items()}
        A, C, R = (params[name] for name in "ACR")
        B, D, K = map(params.get, "BDK")
        p, n = C.shape
        means = xp.asarray(self.means)
        initial: Any
        if self.start is None:
            initial = "diffuse"
            F = A - K @ C if self.closed and K is not None else A
            size = state_unit(F, C / xp.asarray(self.scales)[-p:, None], self.horizon)
        else:
            initial = Gaussian(np.zeros(n), self.start)
            size = 1.0
        c = xp.zeros(n) if K is None else K @ params["offset"]
        d = means[-p:] + params["offset"]
        fields = {"Q": 0.0} if K is None else {"G": size * K, "Q": R, "S": R}
        if B is not None:
            c = c - B @ means[:-p]
            d = d if D is None else d - D @ means[:-p]
            fields |= {"B": size * B, "D": xp.zeros((p, B.shape[1])) if D is None else D}
        model = LinearModel(A=A, C=C / size, R=R, c=size * c, d=d, initial=initial, **fields)
        return with_input_delays(model, self.delays, means[:-p], xp.asarray(self.scales)[:-p])

    def barrier(self, params: dict[str, Array], samples: int, stable: bool, largest_pole: float) -> Float[Array, ""]:
        """That of `PredictionError`, for JAX. It is NaN beyond the unit circle."""
        C = params["C"] / self.scales[-len(params["C"]) :, None]
        total = jnp.zeros(())
        bounded = [params["A"] - params["K"] @ params["C"]] if "K" in params else []
        if stable or "K" not in params:
            bounded.append(params["A"] / largest_pole)
        for M in bounded:
            W = lyapunov(M.T, C.T @ C)
            last = jnp.linalg.matrix_power(M, samples)
            total += (jnp.linalg.slogdet(W)[1] - jnp.linalg.slogdet(W - last.T @ W @ last)[1]) / 2
        return total

    def is_overparametrised(self) -> bool:
        return False

    def described(self, fit: Any) -> tuple[str, list[Table]]:
        return title_of(fit, len(self.means) - len(fit.params["C"]), self.delays), dynamics(fit)


def state_unit(F: Matrix, C: Matrix, horizon: int) -> Any:
    """The factor on the states after which one of size one has a response of `unit_energy`.

    A diffuse likelihood depends on that unit. With it fixed, it depends on no basis.
    """
    xp = namespace(F, C)
    return xp.exp(xp.linalg.slogdet(gramian(F, C, horizon) / unit_energy(len(F), horizon))[1] / (2 * len(F)))


def _entries(predictor: Predictor, inputs: int) -> dict[str, Matrix]:
    """In the order of a fit's names."""
    A, B, C, D, K = predictor.innovations_form(inputs)
    named = {"A": A, "B": B, "C": C, "D": D[:, 1:], "K": K, "offset": D[:, 0]}
    return {name: M for name, M in named.items() if M is not None and M.size}


def _flat(entries: dict[str, Matrix]) -> np.ndarray:
    return np.concatenate([M.ravel() for M in entries.values()])


def _changes_of_basis(entries: dict[str, Matrix]) -> Matrix:
    """How the entries move with each entry of a change of basis."""
    identity = np.eye(len(entries["A"]))

    def rows(name: str, M: Matrix) -> Matrix:
        left = np.kron(identity, M.T) if name in "ABK" else np.zeros((M.size, identity.size))
        return left - np.kron(M, identity) if name in "AC" else left

    return np.vstack([rows(name, M) for name, M in entries.items()])


def gauge_of(entries: dict[str, Matrix]) -> tuple[Matrix, np.ndarray]:
    """The directions in which a change of basis moves the entries, and which `n²` of those it moves the most."""
    from scipy.linalg import qr

    gauge = np.linalg.qr(_changes_of_basis(entries))[0]
    return gauge, np.isin(np.arange(len(gauge)), qr(gauge.T, pivoting=True)[2][: entries["A"].size])


class Realisation:
    """The basis is pinned by holding the entries that `gauge_of` picks."""

    def __init__(self, predictor: Predictor, R: Matrix, data: Data, unit: tuple[int, bool] | None):
        """Without the `unit` of a `PredictionError`, all stays in the units of the series."""
        self.predictor = predictor
        self.data = data
        self.form = StateSpaceForm(data.means, data.scales, *(unit or (1, True)))
        self.entries = _entries(predictor, data.inputs)
        self.gauge, self.held = gauge_of(self.entries)
        M = predictor.F if self.form.closed else self.entries["A"]
        self.size = size = state_unit(M, predictor.C, unit[0]) if unit else 1
        scales = data.scales if unit else np.ones_like(data.scales)
        u, y = scales[: data.inputs], scales[data.inputs :, None]
        self.units = {"A": 1.0, "B": size / u, "C": y / size, "D": y / u, "K": size / y.T, "offset": y[:, 0]}
        self.R = y * (R + R.T) / 2 * y.T

    def form_with_prior(self, cov: Matrix) -> StateSpaceForm:
        """With this covariance of the predictor's initial state."""
        return self.form._replace(start=self.size**2 * cov)

    def params(self, noise: bool) -> dict[str, Any]:
        """`noise` says whether `R` is to be fitted."""
        ends = np.cumsum([M.size for M in self.entries.values()])
        found = {}
        for (name, M), held in zip(self.entries.items(), np.split(self.held, ends[:-1]), strict=True):
            unit = np.broadcast_to(self.units[name], M.shape)
            free = np.flatnonzero(~held)
            found[name] = Pinned(unit * M, free, unit.ravel()[free])
        return found | {"R": (Covariance if noise else Fixed)(self.R)}

    def solution(self, found: Descent, unit: float, noise: bool) -> tuple[Solution, Matrix]:
        """For a descent that has ended at this predictor, and the Jacobian of the parameters in its coordinates."""
        from scipy.linalg import block_diag

        p = len(self.R)
        of_entries = self._jacobian()
        of_R = self._noise_directions() if noise else np.zeros((p * p, 0))
        extra = of_R.shape[1]
        information = block_diag(found.at.information.shared, self.data.samples * np.eye(extra))
        size = len(information)
        scatter = jax.tree.map(lambda part: unit**2 * part, found.at.scatter)
        grad = unit * np.pad(found.at.grad, (0, extra))
        at = Quadratic(found.at.value, grad, Arrowhead.of(unit * information[None], size), scatter)
        end = solution_from_descent(
            found._replace(point=np.zeros(size), at=at), np.arange(size), np.zeros(size, bool), unit
        )  # type: ignore[arg-type]
        rows = len(of_entries)
        by_name = np.r_[: rows - p, rows : rows + p * p, rows - p : rows]  # R comes before the offset.
        return end, block_diag(of_entries, of_R)[by_name]

    def _jacobian(self) -> Matrix:
        """Of the entries in the predictor's coordinates, with the change of basis that keeps the held ones still."""
        complement = self.predictor.complement()

        def entries_after(step: np.ndarray) -> np.ndarray:
            return _flat(_entries(self.predictor.moved(step, complement), self.data.inputs))

        # The entries are quadratic in the coordinates, so this difference is exact.
        J = np.array([entries_after(step / 2) - entries_after(-step / 2) for step in np.eye(self.predictor.size)]).T
        J = np.where(self.held[:, None], 0, J - self.gauge @ np.linalg.solve(self.gauge[self.held], J[self.held]))
        units = {name: np.broadcast_to(self.units[name], M.shape) for name, M in self.entries.items()}
        return J * _flat(units)[:, None]

    def _noise_directions(self) -> Matrix:
        """Changes of `R` along each of which a sample has the information one, and none that involves the others."""
        root = np.linalg.cholesky(self.R)
        pairs = zip(*np.tril_indices(len(root)), strict=True)
        halves = [np.outer(root[:, i], root[:, j]) / (2**0.5 if i == j else 1) for i, j in pairs]
        return np.array([(half + half.T).ravel() for half in halves]).T
