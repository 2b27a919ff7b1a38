"""The linear model in discrete time."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.core.algebra import dot
from jkf.core.gaussian import Affine
from jkf.core.riccati import lyapunov
from jkf.models.initial import Initial
from jkf.models.matrices import MatrixModel, input_term, joint_noise
from jkf.models.varying import at
from jkf.runtime.arrays import Numbers, check_semidefinite, is_traced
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
            check_semidefinite("[[Q, S], [Sᵀ, R]]", joint_noise(self.Q, self._R, self.S))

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
        return self.decorrelated(Affine(mean, A, Q), x, sample)

    def cross_noise(self, sample: Sample) -> Float[Array, "n p"] | None:
        now = at(self, sample)
        return now.S if now.G is None or now.S is None else dot(now.G, now.S)

    def prepared(self, first: Sample, record: Record | None) -> "LinearModel":
        if self.G is None or self.varying().keys() & {"G", "Q", "S"}:
            return self
        return replaced(self, Q=self.state_noise(), G=None, S=None if self.S is None else dot(self.G, self.S))

    def _stationary(self, A: Array, c: Array, Q: Array) -> tuple[Array, Array]:
        return jnp.linalg.solve(jnp.eye(len(A)) - A, c), lyapunov(A, Q)
