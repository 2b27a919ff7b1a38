"""The extended Kalman filter as a parameter estimator: it runs on the augmented state `[x, θ]`.

    x[k+1] = f(x[k], θ[k]) + w[k]       F = ⎡ A  M ⎤      M = ∂f/∂θ
    θ[k+1] = θ[k]                           ⎣ 0  I ⎦
    y[k]   = h(x[k], θ[k]) + v[k]       H = [ C  N ]      N = ∂h/∂θ

A step of that filter proposes changes `Δθ` and `−ΔP` to θ and to its block of the covariance. The remedies then set

    θ ← θ + gain_factor Δθ,     unless that is not admissible
    P ← (P − ΔP / reduction²) / forgetting + parameter_noise
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int

from jkf.core.algebra import all_finite, as_matrix, diagonal
from jkf.core.gaussian import Affine, Belief, Gaussian, as_belief, over_errors, propagate
from jkf.filters.base import Filter
from jkf.filters.extended import ExtendedKalmanFilter
from jkf.filters.rounding import check_estimator
from jkf.filters.state import Correction, FilterState
from jkf.models.base import Model, checked_outputs, refuse_manifold_or_sensors, refuse_observation
from jkf.models.differential import ContinuousNonlinearModel
from jkf.models.functions import value_and_jacobian
from jkf.models.varying import entries
from jkf.recursive.admissible import TESTS
from jkf.recursive.schedule import Schedule
from jkf.runtime.data.arrays import choice, shape_error
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.compiling import UserFunction
from jkf.runtime.jit.modules import in_precision, replaced


class JointState(NamedTuple):
    inner: FilterState  # over [x, θ]
    sensitivity: Any = None  # the MEKF's

    @property
    def k(self) -> Int[Array, ""]:
        return self.inner.k


class JointEstimate(NamedTuple):
    """The parameters and the state after `y[k]`. A result sums `gated` and `discarded` into counts."""

    theta: Float[Array, " d"]
    theta_cov: Float[Array, "d d"]
    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    innovation: Float[Array, " p"]
    innovation_cov: Float[Array, "p p"]
    log_likelihood: Float[Array, ""]
    gated: Bool[Array, ""]
    discarded: Bool[Array, ""]


class JointEKF(Filter):
    """Estimates the parameters θ of a model together with its state.

    It learns from θ's effect on the means, so parameters of the noise alone need `MEKF`. The keyword arguments are
    remedies for divergence. All but `admissible` are a constant, an array with one entry for each step, or a function
    of the step `k`, counted from zero.

    Args:
        build: a function from θ to any model.
        initial: the prior over θ.
        reduction: a sample shrinks θ's covariance by the usual amount over the square of this factor.
        parameter_noise: a covariance that is added to θ's at each step.
        gain_factor: multiplies each change of θ, and leaves the covariances alone.
        gate: skip a channel that is more than this many standard deviations off.
        admissible: discard a new θ that fails this test: `"stable"`, `"detectable_stabilizable"` or a function of θ.
        forgetting: divides θ's covariance at each step. Below 1, the estimate follows a θ that drifts.

    References:
        Ljung (1979). The first five remedies are from Schnekenburger, "A Modified Extended Kalman Filter as a Parameter
        Estimator for Linear Discrete-Time Systems" (1988).
    """

    summed: ClassVar[tuple[str, ...]] = ("log_likelihood", "gated", "discarded")

    ekf: ExtendedKalmanFilter
    remedies: dict[str, Schedule]
    admissible: UserFunction | None
    test: str | None = eqx.field(static=True)
    matrices: dict[str, Array]  # that vary in time

    def __init__(
        self,
        build: Callable[[Array], Model],
        initial: Gaussian,
        *,
        reduction: Any = 1.0,
        parameter_noise: Any = 0.0,
        gain_factor: Any = 1.0,
        gate: Any = None,
        admissible: str | Callable[[Array], Any] | None = None,
        forgetting: Any = 1.0,
    ):
        if not isinstance(initial, Gaussian):
            raise TypeError(f"initial must be a jkf.Gaussian over theta, but is {initial!r}.")
        initial = in_precision(over_errors("initial", initial))
        model = build(initial.mean) if callable(build) else None
        if not isinstance(model, Model) or not model.states:
            raise TypeError("build must be a function from theta to a model whose number of states is known.")
        refuse_manifold_or_sensors(type(self).__name__, model)
        refuse_observation(type(self).__name__, model)
        augmented = Augmented(
            build=UserFunction("build(theta)", build, initial.mean.shape), initial=initial, continuous=model.continuous
        )
        self.ekf = ExtendedKalmanFilter(augmented, one_phase=not model.continuous)
        self.matrices = model.varying()
        self.remedies = {
            "reduction": Schedule.of_numbers("reduction", reduction, lambda value: value >= 1, "it must be at least 1"),
            "noise": Schedule.of_covariances("parameter_noise", parameter_noise, len(initial.mean)),
            "gain": Schedule.of_numbers("gain_factor", gain_factor, lambda value: value >= 0, "it cannot be negative"),
            "forgetting": Schedule.of_forgetting(forgetting),
        }
        if gate is not None:
            self.remedies["gate"] = Schedule.of_numbers("gate", gate, lambda value: value > 0, "it must be above zero")
        if admissible is not None and not callable(admissible):
            choice("admissible, unless it is a function,", admissible, *TESTS)
            if model.continuous:
                raise ValueError(f"admissible={admissible!r} is for discrete time. Pass a function of theta instead.")
        self.test = admissible if isinstance(admissible, str) else None
        self.admissible = None
        if callable(admissible):
            self.admissible = UserFunction("admissible(theta)", admissible, initial.mean.shape)

    @property
    def augmented(self) -> Any:
        return self.ekf.model

    def init(self) -> JointState:
        return JointState(self.ekf.init())

    def outputs(self, u: Any, t: Any) -> int:
        return checked_outputs(self.augmented, u, t)

    def find_model(self) -> Model:
        """The one at the prior's mean."""
        return self.augmented.nominal

    def check_digits(self, estimates: Any, record: Record, state: Any) -> None:
        check_estimator(estimates, record, estimates.mean.shape[1] + estimates.theta.shape[1])

    def is_healthy(self, state: JointState, estimate: JointEstimate) -> Bool[Array, ""]:
        positive = (diagonal(estimate.theta_cov) >= 0).all()
        return super().is_healthy(state, estimate) & all_finite((estimate.theta, estimate.theta_cov)) & positive

    def varying(self) -> dict[str, Array]:
        schedules = {name: value for remedy in self.remedies.values() for name, value in remedy.varying().items()}
        return self.matrices | schedules

    def prepared(self, state: Any, first: Sample, record: Record | None) -> tuple[Self, JointState]:
        state = self.init() if state is None else state
        return self, state._replace(inner=self.ekf.prepared(state.inner, first, record)[1])

    @property
    def gating(self) -> bool:
        return "gate" in self.remedies

    def find_run_check(self) -> Callable[[Any, Record], None] | None:
        def check_final_model(result: Any, record: Record) -> None:
            theta = np.asarray(result.theta)[-1]
            if np.isfinite(theta).all():
                self.augmented.build(jax.device_put(theta)).check_run(record, result.mean, result.cov)

        integrated = self.augmented.continuous and isinstance(self.augmented.nominal, ContinuousNonlinearModel)
        return check_final_model if integrated else None

    def cycle(self, ekf: ExtendedKalmanFilter, state: JointState, sample: Sample) -> tuple[JointState, Correction]:
        """One step before the remedies."""
        inner, correction, _ = ekf.cycle(state.inner, sample)
        return JointState(inner), correction

    def advance(self, state: JointState, sample: Sample) -> tuple[JointState, JointEstimate]:
        now = {name: remedy(state.k) for name, remedy in self.remedies.items()}
        sample = sample._replace(t=state.k if sample.t is None else sample.t, entries={"k": state.k})
        state, correction = self.cycle(replaced(self.ekf, gate=now.get("gate")), state, sample)
        old, new = correction.prior, state.inner.belief
        n = len(new.mean) - self.augmented.size

        proposal = old.mean[n:] + now["gain"] * (new.mean[n:] - old.mean[n:])
        discarded = ~self._admits(jax.lax.stop_gradient(proposal), new.mean[:n], sample)
        theta = jnp.where(discarded, old.mean[n:], proposal)
        theta_cov = (old.P - (old.P - new.P) / now["reduction"] ** 2)[n:, n:] / now["forgetting"] + now["noise"]
        is_theta = np.arange(len(new.mean)) >= n
        P = jnp.where(np.outer(is_theta, is_theta), jnp.pad(theta_cov, (n, 0)), new.P)
        belief = Belief(jnp.concatenate([new.mean[:n], theta]), P, new.diffuse)
        state = state._replace(inner=state.inner._replace(belief=belief, anchor=self.ekf.anchor(belief)))

        joint = correction.estimate()
        of_x = (joint.mean[:n], joint.cov[:n, :n])
        of_y = (joint.innovation, joint.innovation_cov, joint.log_likelihood)
        return state, JointEstimate(theta, theta_cov, *of_x, *of_y, gated=correction.gated.any(), discarded=discarded)

    def _admits(self, theta: Array, x: Array, sample: Sample) -> Bool[Array, ""]:
        if self.test is not None:
            model, sample = self.augmented.model_at(theta, sample)
            transition = model.move(x, sample._replace(y=jnp.full_like(sample.y, jnp.nan)), sample)
            decorrelated = model.move(x, sample._replace(y=jnp.full_like(sample.y, 0)), sample)
            return TESTS[self.test](*jax.lax.stop_gradient((transition, decorrelated, model.measure(x, sample))))
        admitted = jnp.asarray(True if self.admissible is None else self.admissible(theta))
        if admitted.size != 1 or admitted.dtype != bool:
            raise shape_error("what admissible returns", admitted.shape, "() and be true or false", "use jnp.all")
        return admitted.reshape(())


class Augmented(Model):
    """The model of `[x, θ]`. The noise is taken at the current θ and not differentiated.

    The sample's `entries` hold the step `k`, because time-varying matrices may depend on θ.
    """

    build: UserFunction
    initial: Gaussian
    continuous: bool = eqx.field(static=True)  # type: ignore[misc]
    coupling: Float[Array, "n d"] | float = 0.0  # added to M by the MEKF

    @property
    def nominal(self) -> Model:
        return self.build(self.initial.mean)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.initial.mean)

    @property
    def states(self) -> int:
        return (self.nominal.states or 0) + self.size

    @property
    def correlated(self) -> bool:
        return self.nominal.correlated

    def model_at(self, theta: Float[Array, " d"], sample: Sample) -> tuple[Model, Sample]:
        """The model at θ, and the sample with that model's matrices."""
        model = self.build(theta)
        return model, sample._replace(entries=entries(model, sample.entries["k"]) if sample.entries else None)

    def prior(self) -> Belief:
        def prior_of_x(theta: Array) -> Any:
            return as_belief(self.build(theta).prior())

        theta = self.initial.mean
        d = self.size
        x, jacobian = _linearise(prior_of_x, theta)
        joint = Affine(
            jnp.concatenate([x.mean, theta]), jnp.vstack([jacobian, jnp.eye(d)]), block_diag(x.P, jnp.zeros((d, d)))
        )
        diffuse = None if x.diffuse is None else jnp.pad(x.diffuse, [(0, d), (0, 0)])
        return propagate(Belief(theta, self.initial.cov), joint)._replace(diffuse=diffuse)

    def measure(self, x: Float[Array, " n"], sample: Sample) -> Affine:
        def measurement(theta: Array) -> Affine:
            model, now = self.model_at(theta, sample)
            return model.measure(x[: -self.size], now)

        (y, C, R), N = _linearise(measurement, x[-self.size :])
        return Affine(y, jnp.hstack([C, N]), R)

    def move(self, x: Float[Array, " n"], sample: Sample, following: Sample) -> Affine:
        n = len(x) - self.size
        theta = x[-self.size :]

        def transition(theta: Array, y: Array) -> Affine:
            model, now = self.model_at(theta, sample._replace(y=y))
            return model.move(x[:n], now, following)

        expected = sample.y
        if self.correlated:  # The transition then depends on the innovation, which linearisation takes at zero.
            expected = jnp.where(jnp.isnan(sample.y), jnp.nan, self.measure(x, sample).mean)
        (_, A, Q), M = _linearise(lambda theta: transition(theta, expected), theta)
        F = jnp.vstack([jnp.hstack([A, M + self.coupling]), jnp.eye(self.size, len(x), n)])
        mean = jnp.concatenate([transition(theta, sample.y).mean, theta])
        return Affine(mean, F, jnp.pad(as_matrix(Q, n), (0, self.size)))

    def outputs(self, u: Any, t: Any) -> int:
        return self.nominal.outputs(u, t)

    def difference(self, y: Float[Array, " p"], predicted: Float[Array, " p"]) -> Float[Array, " p"]:
        return self.nominal.difference(y, predicted)

    def state_difference(self, x: Float[Array, " n"], other: Float[Array, " n"]) -> Float[Array, " n"]:
        of_states = self.nominal.state_difference(x[: -self.size], other[: -self.size])
        return jnp.concatenate([of_states, (x - other)[-self.size :]])

    def blank_sample(self) -> Any:
        blank = self.nominal.blank_sample()
        return blank._replace(entries={"k": jnp.zeros((), int)}) if self.continuous else blank


def _linearise(equation: Callable[[Array], Any], theta: Array) -> tuple[Any, Array]:
    """The equation at θ, and the Jacobian of its mean."""
    return equation(theta), value_and_jacobian(lambda theta: equation(theta).mean, theta)[1]
