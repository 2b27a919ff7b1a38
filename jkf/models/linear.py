"""The linear model in discrete time."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.core.algebra import as_matrix, dot, inverse, symmetric, zeroed
from jkf.core.channels import masked
from jkf.core.gaussian import Affine
from jkf.core.riccati import lyapunov
from jkf.core.tolerances import CERTAIN
from jkf.models.initial import Initial
from jkf.models.matrices import MatrixModel, input_term
from jkf.models.varying import at, horizon
from jkf.runtime.arrays import Numbers, check_semidefinite, is_traced
from jkf.runtime.control import namespace
from jkf.runtime.packed import replaced
from jkf.runtime.record import Record, Sample


class LinearModel(MatrixModel):
    """`x[k+1] = A x[k] + B u[k] + c + G w[k]` and `y[k] = C x[k] + D u[k] + d + v[k]`.

    `Q` is the covariance of `w`, `R` that of `v`, and `S` the one between them. `initial` describes `x[0]`:
    a `Gaussian`, `"diffuse"`, `"stationary"` or a `Diffuse`. A matrix with a leading axis of `T` varies in time.
    """

    S: Float[Array, "*T q p"] | None

    def __init__(
        self,
        *,
        A: Numbers,
        C: Numbers,
        Q: Numbers,
        R: Numbers,
        initial: Initial | str,
        B: Numbers = None,
        D: Numbers = None,
        G: Numbers = None,
        S: Numbers = None,
        c: Numbers = None,
        d: Numbers = None,
    ):
        self._fill(self._checked(A, C, Q, R, initial, B=B, D=D, G=G, S=S, c=c, d=d))
        if self.S is not None and not is_traced((self.Q, self.R, self.S)):
            check_semidefinite("[[Q, S], [Sᵀ, R]]", self.joint_noise())

    def joint_noise(self) -> Any:
        """The covariance of `w` and `v` together, at each step."""
        xp = namespace(self.Q, self._R, self.S)
        R = xp.asarray(self._R) * xp.eye(self.C.shape[-2]) if self._R.ndim < 2 else self._R
        Q, R, S = (xp.broadcast_to(M, (horizon(self) or 1, *M.shape[-2:])) for M in (self.Q, R, self.S))  # type: ignore[union-attr]
        return xp.block([[Q, S], [S.swapaxes(1, 2), R]])

    @property
    def correlated(self) -> bool:
        return self.S is not None

    def blank_sample(self) -> Float[Array, " p"] | None:
        return jnp.full(self.C.shape[-2], jnp.nan, float) if self.correlated else None

    def move(self, x: Float[Array, " n"], sample: Sample, following: Sample) -> Affine:
        now = at(self, sample)
        mean, A, Q = dot(now.A, x) + input_term(now.B, sample.u, now.c), now.A, now.state_noise()
        if now.S is None:
            return Affine(mean, A, Q)
        # Given x, the output reveals v and with it a part of w. What is left of w is independent of the past.
        observed = ~jnp.isnan(sample.y)
        predicted, C, R = masked(self.measure(x, sample), observed)
        S = now.S if now.G is None else dot(now.G, now.S)
        J = dot(S, inverse(as_matrix(R, len(C))))
        v = jnp.where(observed, sample.y - predicted, 0)
        left = symmetric(Q - dot(J, S.T))  # which in an innovations model is zero, and must not round below it
        return Affine(mean + dot(J, v), A - dot(J, C), zeroed(left, jnp.abs(left) <= CERTAIN() * jnp.abs(Q)))

    def prepared(self, first: Sample, record: Record | None) -> "LinearModel":
        if self.G is None or self.varying().keys() & {"G", "Q", "S"}:
            return self
        return replaced(self, Q=self.state_noise(), G=None, S=None if self.S is None else dot(self.G, self.S))

    def _stationary(self, A: Array, c: Array, Q: Array) -> tuple[Array, Array]:
        return jnp.linalg.solve(jnp.eye(len(A)) - A, c), lyapunov(A, Q)
