"""The linear model in discrete time."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.core.algebra import dot
from jkf.core.gaussian import Affine
from jkf.core.invariant import System
from jkf.core.riccati import lyapunov
from jkf.models.initial import Initial
from jkf.models.matrices import MatrixModel, input_term, joint_noise
from jkf.models.observations import Observation, checked_observation
from jkf.models.varying import at
from jkf.runtime.data.arrays import Numbers, check_semidefinite, matrix
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.modules import replaced
from jkf.runtime.jit.tracing import is_traced


class LinearModel(MatrixModel):
    """A linear model in discrete time. A matrix with a leading axis of `T` varies in time.

        x[k+1] = A x[k] + B u[k] + c + G w[k]
        y[k]   = C x[k] + D u[k] + d + v[k]

    Args:
        A, B, C, D, c, d: as in the equations. Those left out are zero.
        G: the identity unless given.
        Q, R: the covariances of `w` and of `v`, each a matrix, its diagonal or one number.
        S: the covariance between `w` and `v`.
        initial: describes `x[0]`: a `Gaussian`, `"diffuse"`, `"stationary"` or a `Diffuse`.
        observation: in place of `R`, the distribution of `y` given `C x + D u + d`, such as `Poisson()`.
    """

    _ranks: ClassVar[dict[str, int]] = MatrixModel._ranks | {"S": 2}

    S: Float[Array, "*T q p"] | None

    def __init__(
        self,
        *,
        A: Numbers,
        C: Numbers,
        Q: Numbers,
        R: Numbers = None,
        initial: Initial | str,
        B: Numbers = None,
        D: Numbers = None,
        G: Numbers = None,
        S: Numbers = None,
        c: Numbers = None,
        d: Numbers = None,
        observation: Observation | None = None,
    ):
        if observation is not None:
            checked_observation(observation, S=S)
        self._set_fields(A, B, C, D, G, Q, R, c, d, initial, observation)
        self.S = None if S is None else matrix("S", S, self.Q.shape[-1], self.C.shape[-2], "process noises by outputs")
        self._check_fields()
        if self.S is not None and not is_traced((self.Q, self.R, self.S)):
            check_semidefinite("[[Q, S], [Sᵀ, R]]", joint_noise(self.Q, self._R, self.S))

    @property
    def correlated(self) -> bool:
        return self.S is not None

    def list_covariances(self) -> list[Array]:
        joint = [] if self.S is None else [joint_noise(self.Q, self._R, self.S)]
        return super().list_covariances() + joint

    def blank_sample(self) -> Float[Array, " p"] | None:
        return jnp.full(self.C.shape[-2], jnp.nan, float) if self.correlated else None

    def move(self, x: Float[Array, " n"], sample: Sample, following: Sample) -> Affine:
        now = at(self, sample)
        transition = Affine(dot(now.A, x) + input_term(now.B, sample.u, now.c), now.A, now.state_noise())
        return self.decorrelated(transition, x, sample) if self.correlated else transition

    def cross_noise(self, sample: Sample) -> Float[Array, "n p"] | None:
        now = at(self, sample)
        return now.S if now.G is None or now.S is None else dot(now.G, now.S)

    def system(self) -> System:
        """A time-invariant model's matrices, all present. They take their input from `system_inputs`."""
        p, n = self.C.shape

        def joined(gain: Array | None, offset: Array | None, rows: int) -> Array:
            gain = jnp.zeros((rows, self.inputs)) if gain is None else gain
            if self.c is None and self.d is None:
                return gain
            return jnp.hstack([gain, jnp.zeros((rows, 1)) if offset is None else offset[:, None]])

        S = self.cross_noise(Sample(None))
        S = jnp.zeros((n, p)) if S is None else S
        B = joined(self.B, self.c, n)
        D = joined(self.D, self.d, p)
        return System(self.A, B, self.C, D, self.state_noise(), self.R, S)

    def system_inputs(self, samples: Sample) -> Float[Array, "T m"]:
        """`u`, and ones beside it if there is an offset."""
        ones = jnp.ones((len(samples.y), int(self.c is not None or self.d is not None)))
        return ones if samples.u is None else jnp.hstack([samples.u, ones])

    def prepared(self, first: Sample, record: Record | None) -> "LinearModel":
        if self.G is None or self.varying().keys() & {"G", "Q", "S"}:
            return self
        return replaced(self, Q=self.state_noise(), G=None, S=self.cross_noise(Sample(None)))

    def _stationary(self, A: Array, c: Array, Q: Array) -> tuple[Array, Array]:
        return jnp.linalg.solve(jnp.eye(len(A)) - A, c), lyapunov(A, Q)
