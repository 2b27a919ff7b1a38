"""The model that the parameters of a `TransferFunction` stand for."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jkf.core.algebra import block_diagonal
from jkf.core.gaussian import Gaussian
from jkf.fitting.summary import Table
from jkf.identification.transfer_function.description import describe
from jkf.models.delayed import DelayedModel, UnknownInput
from jkf.models.disturbed import with_arma_noise
from jkf.models.initial import Diffuse, Initial
from jkf.runtime.jit.tracing import namespace

Shape = tuple[int, int, bool]
"""A path's numbers of poles and of zeros, and whether it has an integrator too."""


class _Block(NamedTuple):
    A: Any
    B: Any
    C: Any
    D: Any
    unit_steady_state: np.ndarray


class TransferFunctionForm(NamedTuple):
    """Each path has its own states: the input filtered by `A(0) / A(s)`, its derivatives, and then the integrator's.

    The derivatives are scaled by the geometric mean of the poles, so that all of them are in the unit of the input.

    Attributes:
        shapes: by output and input.
        before: the steady inputs ahead of a record, or None if they are taken to have stood at their first values.
        balance: the inputs at which the integrators' outputs stay constant, where that is no parameter.
        initial_std: of the initial states that each input drives, or None if they are diffuse. The range of the
            recorded input serves, because these states are in its unit.
        unknown_input_time: for how long inputs from before the record still arrive, or None if they are known.
        memory: how many past samples a filter's state keeps for the dead times.
        timed: whether samples need times.
    """

    shapes: tuple[tuple[Shape, ...], ...]
    before: Float[np.ndarray, " m"] | None
    balance: Float[np.ndarray, " m"]
    initial_std: Float[np.ndarray, " m"] | None
    unknown_input_time: Float[np.ndarray, "p m"] | None
    memory: int
    timed: bool

    def __call__(self, params: dict[str, Any]) -> Any:
        xp = namespace(params, self)
        p, m = len(self.shapes), len(self.balance)
        numerators, denominators = (xp.reshape(params[name], (p, m, -1)) for name in ("numerator", "denominator"))
        pairs = list(np.ndindex(p, m))
        blocks = [_realise(numerators[i, j], denominators[i, j], *self.shapes[i][j]) for i, j in pairs]
        variances = xp.reshape(params["variance"], p)
        plant = DelayedModel(
            A=block_diagonal([block.A for block in blocks]),
            B=xp.vstack([block.B[:, None] * np.eye(m)[j] for block, (_, j) in zip(blocks, pairs, strict=True)]),
            C=xp.hstack([np.eye(p)[:, [i]] * block.C for block, (i, _) in zip(blocks, pairs, strict=True)]),
            D=xp.stack([block.D for block in blocks]).reshape(p, m),
            d=xp.reshape(params["offset"], p) if "offset" in params else None,
            Q=0.0,
            R=0.0 if "c" in params else variances,
            initial=self._initial(),
            delay=params["delay"],
            unit_steady_state=np.concatenate([block.unit_steady_state for block in blocks]),
            before=self.before,
            balance=self._balances(params),
            memory=self.memory,
            timed=self.timed,
            unknown_input=self._unknown_input(),
            orders=tuple(n + integrator for n, _, integrator in self._flat()),
        )
        if "c" not in params:
            return plant
        c, d = ([xp.asarray(row) for row in (params[name] if p > 1 else [params[name]])] for name in "cd")
        return with_arma_noise(plant, c, d, variances)

    def _flat(self) -> list[Shape]:
        return [shape for row in self.shapes for shape in row]

    @property
    def integrating(self) -> np.ndarray:
        """Which paths have an integrator."""
        return np.array([[integrator for *_, integrator in row] for row in self.shapes])

    @property
    def first_integrators(self) -> np.ndarray:
        """The first of those for each output. It holds the output's unknown level, and its `balance`."""
        return self.integrating & (self.integrating.cumsum(1) == 1)

    def _balances(self, params: dict[str, Any]) -> Any:
        known = self.integrating * self.balance
        if "balance" not in params:
            return known
        xp = namespace(params, self)
        return xp.where(self.first_integrators, xp.reshape(params["balance"], (-1, 1)), known)

    def _unknown_input(self) -> UnknownInput | None:
        if self.unknown_input_time is None:
            return None
        input_ranges = namespace(self).tile(self.initial_std, (len(self.shapes), 1))
        return UnknownInput.of(self.unknown_input_time, input_ranges)

    def _initial(self) -> Initial:
        diffuse: list[int] = []
        variances: list[Any] = []
        for i, j in np.ndindex(self.integrating.shape):
            poles, _, integrator = self.shapes[i][j]
            stds = [None if self.initial_std is None else self.initial_std[j]] * poles
            if integrator:
                stds.append(None if self.first_integrators[i, j] else 0.0)
            for std in stds:
                if std is None:
                    diffuse.append(len(diffuse) + len(variances))
                else:
                    variances.append(std**2)
        if not variances:
            return Diffuse(diffuse)
        prior = Gaussian(np.zeros(len(variances)), namespace(self).asarray(variances))
        return Diffuse(diffuse, prior) if diffuse else prior

    def is_overparametrised(self) -> bool:
        return False

    def described(self, fit: Any) -> tuple[str, list[Table]]:
        return describe(fit, self.shapes, self.timed)


def _realise(numerator: Any, denominator: Any, poles: int, zeros: int, integrator: bool) -> _Block:
    """One path in the controllable canonical form, with scaled states.

    Let `w = A(0) / A(s) u`, where `A` is the denominator without the integrator, and let `ω = A(0)^(1/n)`. Then

        x[k] = sᵏ w / ωᵏ,    x[k]' = ω x[k + 1]    for k < n,

    where `x[n]` is no state, but follows from `A(s) w = A(0) u`. The output is `B(s) / A(0) w`. With an integrator it
    is that divided by `s`: each power of `s` drops by one, and a last state integrates the constant term.
    """
    xp = namespace(numerator, denominator)
    n = poles
    lowest = int(integrator)
    a = denominator[::-1][lowest : lowest + n + 1]  # by rising powers
    b = xp.pad(numerator[::-1][: zeros + 1], (0, lowest + n - zeros)) / a[0]
    frequency = a[0] ** (1 / max(n, 1))
    scales = frequency ** np.arange(n + 1)
    # Each row gives one of x[0] to x[n] from the states and the input.
    rows = xp.vstack([np.eye(n, n + 1), xp.append(-a[:n] * scales[:n] / a[0], 1)])
    AB = frequency * rows[1:]
    CD = (b[lowest:] * scales) @ rows
    # Under a constant input of one, `w` is one and its derivatives are zero.
    unit_steady_state = np.pad(1.0 * (np.arange(n) == 0), (0, lowest))
    if not integrator:
        return _Block(AB[:, :n], AB[:, n], CD[:n], CD[n], unit_steady_state)
    AB = xp.vstack([AB, b[0] * rows[0]])
    return _Block(xp.pad(AB[:, :n], [(0, 0), (0, 1)]), AB[:, n], xp.append(CD[:n], 1), CD[n], unit_steady_state)
