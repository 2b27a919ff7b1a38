"""The matrices of a linear model: their checks, and what discrete and continuous time share."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkf.core.algebra import as_matrix, dot, sandwich
from jkf.core.diffuse import with_reach
from jkf.core.gaussian import Affine, Belief
from jkf.models.base import Model
from jkf.models.initial import (
    Diffuse,
    Initial,
    Stationary,
    belief_of,
    checked_initial,
    initial_covariances,
    proper_part,
)
from jkf.models.observations import Observation, check_shapes, checked_observation
from jkf.models.varying import at, check_length, entries, varying_in, with_entries
from jkf.runtime.data.arrays import covariance, finite, matrix, shape_error, vector
from jkf.runtime.data.labels import attach, attached
from jkf.runtime.data.record import Sample
from jkf.runtime.jit.modules import replaced
from jkf.runtime.jit.tracing import is_traced, namespace


def input_term(gain: Array | None, u: Array | None, offset: Array | None) -> Array | float:
    """`B u + c`, or `D u + d`, of which either part may be absent."""
    term = 0.0 if offset is None else offset
    return term if gain is None or u is None else term + dot(gain, u)


def output_noise(R: Array, p: int) -> Float[Array, "p p"] | Float[Array, " p"]:
    """`R` as `Affine` holds it: a vector wherever the outputs are known to be independent."""
    if R.ndim and R.shape[-1] != p:
        raise shape_error("R", R.shape, (p, p), f"the model has {p} outputs")
    if R.ndim < 2:
        return jnp.broadcast_to(R, (p,))
    return R[0] if p == 1 else R


def joint_noise(Q: Any, R: Any, S: Any) -> Float[Array, "T q+p q+p"]:
    """The covariance of `w` and `v` together, at each step."""
    xp = namespace(Q, R, S)
    R = xp.asarray(R) * xp.eye(S.shape[-1]) if R.ndim < 2 else R
    steps = max(len(M) if M.ndim == 3 else 1 for M in (Q, R, S))
    Q, R, S = (xp.broadcast_to(M, (steps, *M.shape[-2:])) for M in (Q, R, S))
    return xp.block([[Q, S], [S.swapaxes(1, 2), R]])


class MatrixModel(Model):
    """A model given by `A`, `B`, `C`, `D` and its noise covariances."""

    linear: ClassVar[bool] = True
    # The fields that may vary in time, and the number of axes that each has when it does not.
    _ranks: ClassVar[dict[str, int]] = {"A": 2, "B": 2, "C": 2, "D": 2, "G": 2, "Q": 2, "_R": 2, "c": 1, "d": 1}

    A: Float[Array, "*T n n"]
    C: Float[Array, "*T p n"]
    Q: Float[Array, "*T q q"]
    _R: Array  # as it was given: a diagonal lets the work grow only linearly with the outputs
    initial: Initial
    B: Float[Array, "*T n m"] | None
    D: Float[Array, "*T p m"] | None
    G: Float[Array, "*T n q"] | None
    c: Float[Array, "*T n"] | None
    d: Float[Array, "*T p"] | None
    observation: Observation | None = eqx.field(default=None, kw_only=True)

    def _set_fields(
        self,
        A: Any,
        B: Any,
        C: Any,
        D: Any,
        G: Any,
        Q: Any,
        R: Any,
        c: Any,
        d: Any,
        initial: Initial | str,
        observation: Observation | None = None,
    ) -> None:
        A = finite("A", A)
        n = A.shape[-1] if A.ndim else 1
        self.A = matrix("A", A, n, n, "square, states by states")
        self.C = matrix("C", C, None, n, "outputs by states")
        p = self.C.shape[-2]
        self.G = None if G is None else matrix("G", G, n, None, "states by noises")
        self.B = None if B is None else matrix("B", B, n, None, "states by inputs")
        m = None if self.B is None else self.B.shape[-1]
        self.D = None if D is None else matrix("D", D, p, m, "outputs by inputs")
        self.c = None if c is None else vector("c", c, n, "state", varying=True)
        self.d = None if d is None else vector("d", d, p, "output", varying=True)
        self.Q = covariance("Q", Q, n if self.G is None else self.G.shape[-1], dense=True)
        if R is None and observation is None:
            raise TypeError("R is missing. Give the measurement noise as R, or for counts observation=jkf.Poisson().")
        self.observation = None if observation is None else checked_observation(observation, R=R).for_outputs(p)
        self._R = covariance("R", 0.0 if R is None else R, p)
        self.initial = checked_initial(initial, n)

    def _check_fields(self) -> None:
        """Refuse time-varying matrices of different lengths, and a stationary initial state that does not exist."""
        check_length(self)
        others, rest = proper_part(self.initial, self.states)
        if not isinstance(rest, Stationary) or not others or is_traced(self.A):
            return
        A = np.asarray(self.A).reshape(-1, self.states, self.states)[0][others]
        if np.delete(A, others, axis=1).any():
            raise ValueError(
                "initial calls states stationary that a diffuse state drives through A; make them diffuse too."
            )
        poles = np.linalg.eigvals(A[:, others])
        margins = -poles.real if self.continuous else 1 - np.abs(poles) - 1e-11
        if margins.min() <= 0:
            worst = np.real_if_close(poles[margins.argmin()])
            raise ValueError(
                f"initial is 'stationary', but A has the eigenvalue {worst:.6g}, which is not stable. "
                "Pass 'diffuse' or a Gaussian."
            )

    @abc.abstractmethod
    def _stationary(self, A: Array, c: Array, Q: Array) -> tuple[Array, Array]:
        """The long-run mean and covariance of the state."""

    @property
    def R(self) -> Float[Array, "*T p p"]:
        return as_matrix(self._R, self.C.shape[-2])

    @property
    def states(self) -> int:
        return self.A.shape[-1]

    @property
    def inputs(self) -> int:
        return next((gain.shape[-1] for gain in (self.B, self.D) if gain is not None), 0)

    def replace(self, **changes: Any) -> Self:
        """A model with other values for some of the constructor's arguments.

        Args:
            **changes: such as `Q=0.1`. They are checked as in the constructor.

        Returns:
            A new model of the same class, with the same names of inputs and outputs.
        """
        arguments = {name.lstrip("_"): getattr(self, name) for name in self._arguments()}
        if self.observation is not None or changes.get("observation") is not None:
            kept = None if changes.get("R") is not None else self.observation
            arguments |= {"R": None, "observation": kept}
        if isinstance(self.initial, Diffuse) and changes.keys() & {"A", "C"}:
            arguments["initial"] = replaced(self.initial, _separate=False)
        changed = type(self)(**arguments | changes)
        attach(changed, attached(self))
        return changed

    def noise_argument(self) -> dict[str, Any]:
        """`R` or the `observation`, as the constructor takes it."""
        return {"R": self._R} if self.observation is None else {"observation": self.observation}

    def find_observation(self) -> Observation | None:
        return self.observation

    def _arguments(self) -> list[str]:
        return ["initial", *self._ranks]

    def varying(self) -> dict[str, Array]:
        fields = {name: getattr(self, name) for name in self._ranks}
        own = {name: value for name, value in fields.items() if value is not None and value.ndim > self._ranks[name]}
        return own | varying_in(self.observation)

    def list_covariances(self) -> list[Array]:
        return [self.Q, self._R, *initial_covariances(self.initial)]

    def state_noise(self) -> Float[Array, "n n"]:
        """`G Q Gᵀ`."""
        return self.Q if self.G is None else sandwich(self.G, self.Q)

    def prior(self) -> Belief:
        def stationary(chosen: Array) -> tuple[Array, Array]:
            first = with_entries(self, entries(self, 0))
            c = jnp.zeros(self.states) if first.c is None else first.c
            return self._stationary(chosen @ first.A @ chosen.T, chosen @ c, sandwich(chosen, first.state_noise()))

        belief = belief_of(self.initial, self.states, stationary)
        return belief if self.C.ndim == 2 else with_reach(belief, jnp.abs(self.C).max((0, 1)))

    def measure(self, x: Float[Array, " n"], sample: Sample) -> Affine:
        now = at(self, sample)
        return Affine(dot(now.C, x) + input_term(now.D, sample.u, now.d), now.C, output_noise(now._R, len(now.C)))

    def outputs(self, u: Any, t: Any) -> int:
        if u is None and self.inputs:
            raise ValueError(f"u is missing, but B or D takes {self.inputs} input(s). Pass u, with zeros for no input.")
        if u is not None and not self.inputs:
            raise ValueError("u is given, but the model has neither B nor D. Add one of them, or leave u out.")
        if u is not None and u.shape != (self.inputs,):
            raise shape_error("each sample of u", u.shape, (self.inputs,), "give one entry for each column of B and D")
        if self.observation is not None:
            check_shapes(self.observation, self.C.shape[-2])
        return self.C.shape[-2]
