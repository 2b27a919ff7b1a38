"""The linear model in discrete time."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkf.core.algebra import as_matrix, dot, inverse, symmetric
from jkf.core.gaussian import Affine
from jkf.core.riccati import lyapunov
from jkf.core.update import masked
from jkf.models.base import replaced
from jkf.models.initial import Initial
from jkf.models.matrices import MatrixModel, input_term
from jkf.runtime.arrays import Numbers, check_semidefinite, is_traced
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
            Q, R, S = (np.broadcast_to(M, (self.horizon or 1, *M.shape[-2:])) for M in (self.Q, self.R, self.S))
            check_semidefinite("[[Q, S], [Sᵀ, R]]", np.block([[Q, S], [S.swapaxes(1, 2), R]]))

    @property
    def correlated(self) -> bool:
        return self.S is not None

    def blank_sample(self) -> Float[Array, " p"] | None:
        return jnp.full(self.C.shape[-2], jnp.nan, float) if self.correlated else None

    def move(self, x: Float[Array, " n"], sample: Sample, following: Sample) -> Affine:
        now = self.at(sample)
        mean, A, Q = dot(now.A, x) + input_term(now.B, sample.u, now.c), now.A, now.state_noise()
        if now.S is None:
            return Affine(mean, A, Q)
        # Given x, the output reveals v and with it a part of w. What is left of w is independent of the past.
        observed = ~jnp.isnan(sample.y)
        predicted, C, R = masked(self.measure(x, sample), observed)
        S = now.S if now.G is None else dot(now.G, now.S)
        J = dot(S, inverse(as_matrix(R, len(C))))
        v = jnp.where(observed, sample.y - predicted, 0)
        return Affine(mean + dot(J, v), A - dot(J, C), symmetric(Q - dot(J, S.T)))

    def prepared(self, first: Sample, record: Record | None) -> "LinearModel":
        if self.G is None or self.varying().keys() & {"G", "Q", "S"}:
            return self
        return replaced(self, Q=self.state_noise(), G=None, S=None if self.S is None else dot(self.G, self.S))

    def _stationary(self, A: Array, c: Array, Q: Array) -> tuple[Array, Array]:
        return jnp.linalg.solve(jnp.eye(len(A)) - A, c), lyapunov(A, Q)
