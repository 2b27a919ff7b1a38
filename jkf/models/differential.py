"""The nonlinear model in continuous time."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkf.core.algebra import as_matrix, dot, sandwich
from jkf.core.gaussian import Affine, Gaussian
from jkf.models.base import Model, space_of, time_between
from jkf.models.flow import integrate
from jkf.models.functions import Function, FunctionModel
from jkf.models.manifolds.base import Manifold
from jkf.models.observations import Observation
from jkf.models.sensors import Sensor
from jkf.models.solvers import Midpoint, RungeKutta, Solver, checked_solver, predict_with_halved_steps, warn_if_coarse
from jkf.models.varying import at, entries
from jkf.runtime.data.arrays import Numbers, choice, matrix, shape_error
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.compiling import compiled
from jkf.runtime.jit.modules import replaced


def between(sample: Sample, following: Sample, share: Array, hold: str) -> Sample:
    """The input and the time at a share of the way from one sample to the next."""
    u = sample.u
    if u is not None and hold == "linear":
        u += share * (following.u - u)
    return sample._replace(u=u, t=sample.t + share * (following.t - sample.t))


class ContinuousNonlinearModel(FunctionModel):
    """A nonlinear model in continuous time, sampled at any times.

        dx   = f(x, u, t) dt + G dW
        y[k] = h(x(t[k]), u[k], t[k]) + v[k]

    Args:
        f, h, initial, residual: as in `NonlinearModel`.
        Q, R, G, hold: as in `ContinuousLinearModel`. The first three may be functions of `(x, u, t)`, in Itô's sense.
        solver: `RungeKutta(4)` unless given. When not under `jit`, `vmap` or `grad`, a run warns if its steps are too
            coarse.
        manifold: the space of the states, such as `SO3()`. `f` returns the rate as the manifold's `dim` errors: in a
            short time `dt`, the state moves to `plus(x, f dt)`.
        input_noise: the spectral density of white noise on `u`, or a function that returns it. What it does to the
            rate is added to `G Q Gᵀ`, and `Q` may then be left out.
        sensors: in place of `h`, `R` and `residual`, a dictionary of `Sensor`s.
        observation: in place of `R`, the distribution of `y` given `h`, such as `Poisson()`.

    References:
        Jazwinski (1970), section 8.3.
    """

    continuous: ClassVar[bool] = True

    G: Any  # of shape (*T, n, q), a function, or None
    hold: str = eqx.field(static=True)
    solver: Solver

    def __init__(
        self,
        *,
        f: Function,
        h: Function | None = None,
        Q: Numbers = None,
        R: Numbers = None,
        initial: Gaussian,
        G: Numbers = None,
        hold: str = "zero",
        residual: Callable[[Array, Array], Array] | None = None,
        solver: Solver | None = None,
        manifold: Manifold | None = None,
        input_noise: Numbers = None,
        sensors: Mapping[str, Sensor] | None = None,
        observation: Observation | None = None,
    ):
        self._set_state(initial, manifold)
        n = len(self.initial.cov)
        if callable(G):
            self.G = self._user_function("G", G)
            q = None
        else:
            self.G = None if G is None else matrix("G", G, n, None, "states by noises")
            q = n if G is None else self.G.shape[-1]
        self.hold = choice("hold", hold, "zero", "linear")
        self.solver = checked_solver(solver, RungeKutta())
        self._set_dynamics(f, Q, input_noise, q)
        self._set_outputs(h, R, residual, sensors, observation)

    def _noise_fields(self) -> dict[str, Any]:
        return super()._noise_fields() | {"G": self.G}

    def blank_sample(self) -> Sample:
        return super().blank_sample()._replace(entries=entries(self, 0))

    def drift(self, x: Float[Array, " n"], sample: Sample) -> Affine:
        """The rate around `x`, the matrix by which errors grow, and the spectral density of their noise."""
        rate, A = self.dynamics(x, sample.u, sample.t)
        if self.manifold is not None:
            A += self.manifold.error_drift(x, rate)
        density = self._process_density(x, sample, len(rate))
        if self.input_noise is not None:
            density += self.noise_from_inputs(x, sample, lambda B: B)
        return Affine(rate, A, density)

    def _process_density(self, x: Float[Array, " n"], sample: Sample, dim: int) -> Float[Array, "dim dim"]:
        """`G Q Gᵀ`."""
        G = at(self, sample).G
        if callable(G):
            G = jnp.asarray(G(x, sample.u, sample.t), float)
            if G.ndim > 2 or (G.shape[:1] or (1,)) != (dim,):
                raise shape_error("what G returns", G.shape, f"({dim}, q)", "it is states by noises")
            G = G.reshape(dim, -1)
        q = dim if G is None else G.shape[1]
        Q = as_matrix(self.noise("Q", x, sample, q), q)
        return Q if G is None else sandwich(G, Q)

    def move(self, x: Float[Array, " n"], sample: Sample, following: Sample) -> Affine:
        dt = time_between(sample, following)

        def drift(share: Array, x: Array) -> Affine:
            return self.drift(x, between(sample, following, share, self.hold))

        return integrate(self.solver, space_of(self, x), drift, x, dt)

    @property
    def has_run_check(self) -> bool:
        return not isinstance(self.solver, Midpoint)

    def check_run(self, record: Record, x: Float[Array, "T n"], P: Float[Array, "T n n"] | None = None) -> None:
        warn_if_coarse(self.solver, functools.partial(_halved, self), *pad_run(self, record, x, P), self.manifold)

    @property
    def substeps(self) -> int:
        return self.solver.steps

    def last_substep(self, x: Float[Array, " n"], sample: Sample, following: Sample, normal: Array) -> Affine:
        """Each step of the solver draws from the equation linearised along it, which is exact for a linear `f`.

        The Hessian of `f` shifts the mean by Itô's term, without which the moments err in proportion to the step.
        """
        piece = replaced(self, solver=self.solver.piece())
        shares = jnp.linspace(0, 1, self.substeps + 1)
        space = space_of(self, x)

        def step(x: Array, row: tuple[Array, ...]) -> tuple[Array, Affine]:
            start, end = (between(sample, following, share, self.hold) for share in row[:2])
            moved = piece.move(x, start, end)
            _, hessians = self._linearise_in_errors("f", lambda x: self.drift(x, start).matrix, x)
            ito = (hessians * moved.noise).sum((1, 2)) * (end.t - start.t) / 4
            return space.plus(moved.mean, dot(moved.matrix, ito) + moved.draw_noise(row[2])), moved

        mean, pieces = jax.lax.scan(step, x, (shares[:-1], shares[1:], jnp.pad(normal, [(0, 1), (0, 0)])))
        return Affine(mean, pieces.matrix[-1], pieces.noise[-1])


@compiled()
def _halved(model: ContinuousNonlinearModel, record: Record, x: Array, P: Array) -> Array:
    def move(solver: Solver, x: Array, *samples: Sample) -> Affine:
        moved = replaced(model.allow_differences(), solver=solver).move(x, *samples)
        return moved if model.manifold is None else moved._replace(mean=model.manifold.minus(moved.mean, x))

    return predict_with_halved_steps(model.solver, move, x, P, record.samples(entries(model, jnp.arange(len(x)))))


def pad_run(model: Model, record: Record, x: Array, P: Array | None) -> tuple[Record, Any, Any]:
    """A record and its states at a length that may have been compiled. The intervals that are added are empty."""
    longer = record if model.varying() else record.padded()

    def extended(rows: Any) -> Any:
        return np.pad(rows, [(0, len(longer) - len(rows))] + [(0, 0)] * (rows.ndim - 1), "edge")

    dim = space_of(model, np.asarray(x)[0]).dim
    return longer, extended(x), extended(np.zeros((len(x), dim, dim), x.dtype) if P is None else P)
