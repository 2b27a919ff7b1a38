"""What a filter asks of a model: a prior, a transition and a measurement."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jkf.core.algebra import as_matrix, dot, inverse, symmetric, zeroed
from jkf.core.channels import masked
from jkf.core.gaussian import Affine, Belief, Gaussian
from jkf.core.tolerances import CERTAIN
from jkf.models.gaps import measure_safely, with_finite_matrix
from jkf.models.manifolds.base import Manifold, Reals
from jkf.models.observations import Observation
from jkf.models.sensors import Sensors
from jkf.runtime.data.arrays import shape_error
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.modules import Module, check_field_names
from jkf.runtime.warn import warn

OPEN_ROOM = 16
"""The entries that a state keeps for an input or output whose size `init` cannot know.

A user's own scan over `step` needs a state whose shape does not change at the first sample.
"""


class _NotYet:
    """Stands for the following sample while a discrete model is checked, and refuses to be read."""

    def __getattr__(self, name: str) -> Any:
        raise ValueError(f"move reads following.{name}, which a discrete model cannot know yet. Read sample instead.")


class Model(Module):
    """A state-space model, as an equinox module. A subclass must write `prior`, `move` and `measure`:

        x[0] ~ prior(),    x[k+1] ~ move(x[k], sample k, sample k+1),    y[k] ~ measure(x[k], sample k).

    It may override `difference` and `state_difference`. A sample has the fields `y`, `u` and `t`; `t` is the step `k`
    where the record has no times.

    Attributes:
        linear: set it if the maps that `move` and `measure` return hold for every state.
        continuous: set it if a move spans the time between two samples.
    """

    linear: ClassVar[bool] = False
    continuous: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_field_names(self, Model)

    @abc.abstractmethod
    def prior(self) -> Gaussian | Belief | None:
        """The distribution of the initial state `x[0]`: a `Gaussian`. The other types serve jkf's own models."""

    @abc.abstractmethod
    def move(self, x: Float[Array, " n"], sample: Sample, following: Sample) -> Affine:
        """The transition, linearised around `x`.

        Args:
            x: the state at `sample`.
            sample: the one that the move leaves.
            following: the one that it reaches. Only a continuous model may read it.

        Returns:
            The mean of the next state, its Jacobian in `x`, and the covariance of the process noise.
        """

    @abc.abstractmethod
    def measure(self, x: Float[Array, " n"], sample: Sample) -> Affine:
        """The measurement, linearised around `x`.

        Args:
            x: the state at `sample`.
            sample: its `u` and `t` may be read.

        Returns:
            The mean of the output, its Jacobian in `x`, and the covariance of the measurement noise.
        """

    def difference(self, y: Float[Array, " p"], predicted: Float[Array, " p"]) -> Float[Array, " p"]:
        """`y − predicted`. Override it for outputs that wrap around, such as angles."""
        return y - predicted

    def state_difference(self, x: Float[Array, " n"], other: Float[Array, " n"]) -> Float[Array, " n"]:
        """`x − other`. Override it for states that wrap around."""
        return x - other

    # The rest is all else that jkf asks of any model. It is not public, and the defaults suit a model of the user's.

    # Sizes and traits.

    @property
    def states(self) -> int | None:
        """How many numbers store a state, or None if only the first sample can tell."""
        prior = self.prior()
        return None if prior is None else len(prior.mean)

    def outputs(self, u: Any, t: Any) -> int:
        """The number of outputs, given the shapes of one input and one time. Raises if they do not fit the model."""

        def maps(u: Any, t: Any) -> dict[str, Affine]:
            x = jnp.zeros(self.states)
            sample = Sample(None, u, jnp.zeros((), int) if t is None else t)
            # A copy, because `time_between` warns of a move from a sample to that very object.
            following: Any = sample._replace() if self.continuous else _NotYet()
            return {"move": self.move(x, sample, following), "measure": self.measure(x, sample)}

        found = jax.eval_shape(maps, u, t)
        for name, affine in found.items():
            if not isinstance(affine, Affine):
                raise TypeError(f"{name} must return a jkf.Affine, but returned a {type(affine).__name__}.")
            rows = self.states if name == "move" else affine.mean.size
            shapes: Any = tuple(part.shape for part in affine)
            wanted = (rows,), (rows, self.states), (rows, rows)
            if shapes not in (wanted, (*wanted[:2], (rows,))):
                remedy = "return a mean, its Jacobian, and a covariance or its diagonal"
                raise shape_error(f"what {name} returns", shapes, wanted, remedy)
        return found["measure"].mean.size

    def needs_times(self) -> bool:
        """Whether samples must come with their times."""
        return self.continuous

    def is_regression(self) -> bool:
        """Whether `u` holds the regressors, one for each state."""
        return False

    def assumes_even_times(self) -> bool:
        """Whether the transition ignores the sampling interval."""
        return self.linear and not self.continuous and not self.varying().keys() & {"A", "Q", "G"}

    def find_state_residual(self) -> Callable[[Array, Array], Array] | None:
        """The function that subtracts two states, or None if that is plain subtraction."""
        return None if type(self).state_difference is Model.state_difference else self.state_difference

    def wraps_outputs(self) -> bool:
        """Whether `difference` may be anything but plain subtraction."""
        return type(self).difference is not Model.difference

    def find_manifold(self) -> Manifold | None:
        """None if the states are vectors."""
        return None

    def find_sensors(self) -> Sensors | None:
        """None if the outputs are one measurement."""
        return None

    def find_observation(self) -> Observation | None:
        """None if the outputs have Gaussian noise. Otherwise `measure` gives the output without any noise."""
        return None

    # Noise.

    @property
    def correlated(self) -> bool:
        """Whether `y[k]` tells something about the noise that drives `x[k+1]`."""
        return False

    @property
    def state_noise_varies(self) -> bool:
        """Whether a noise depends on the state."""
        return False

    def cross_noise(self, sample: Sample) -> Float[Array, "n p"] | None:
        """`S`, the covariance of the noise in the next state with that in the output."""
        return None

    def decorrelated(self, transition: Affine, x: Float[Array, " n"], sample: Sample) -> Affine:
        """The transition given `y[k]`, which reveals `v` and with it a part of `w`. With `J = S R⁻¹`:

            mean + J v,    A − J C,    Q − J Sᵀ.

        The noise that is left is independent of the past.
        """
        mean, A, Q = transition
        S = self.cross_noise(sample)
        assert S is not None
        measurement = self.measure_with_gaps(x, sample)
        v, observed = innovation(self, sample.y, measurement.mean)
        _, C, R = masked(measurement, observed)
        J = dot(S, inverse(as_matrix(R, len(C))))
        left = symmetric(Q - dot(J, S.T))  # which in an innovations model is zero, and must not round below it
        return Affine(mean + dot(J, v), A - dot(J, C), zeroed(left, jnp.abs(left) <= CERTAIN() * jnp.abs(Q)))

    def list_covariances(self) -> list[Array]:
        """The covariances that depend on neither state nor sample, which a fit must keep positive semidefinite."""
        prior = self.prior()
        return [prior.cov] if isinstance(prior, Gaussian) else []

    # Random moves.

    @property
    def substeps(self) -> int:
        """In how many Gaussian pieces a random move is drawn."""
        return 1

    def last_substep(
        self, x: Float[Array, " n"], sample: Sample, following: Sample, normal: Float[Array, "substeps-1 dim"]
    ) -> Affine:
        """The last piece of a random move, after those before it have been drawn from standard normal numbers."""
        return self.move(x, sample, following)

    # Derivatives.

    def measure_with_gaps(self, x: Float[Array, " n"], sample: Sample) -> Affine:
        """`measure`, such that a channel that is missing from the sample cannot turn a gradient NaN."""
        if self.linear:
            return self.measure(x, sample)
        missing = jnp.isnan(sample.y)
        return with_finite_matrix(measure_safely(lambda x: self.measure(x, sample), x, missing), missing)

    def allow_differences(self) -> "Model":
        """A copy that uses finite differences where `f` or `h` has no derivative."""
        return self

    # A run over a record.

    def varying(self) -> dict[str, Array]:
        """The fields that have one entry for each step."""
        return {}

    def prepared(self, first: Sample, record: Record | None) -> "Model":
        """An equivalent model in which the work that is the same for every step has been done."""
        return self

    def scheduled(self, samples: Sample, k: Any, history: Any, length: Any) -> tuple[Sample, Any]:
        """Stacked samples from step `k` on with their `entries`, and the history after the first `length` of them."""
        steps = len(samples.y)
        varying = self.varying()
        if isinstance(k, int) and all(len(value) >= k + steps for value in varying.values()):
            return samples._replace(entries={name: value[k : k + steps] for name, value in varying.items()}), history
        # A traced step beyond the end cannot raise, so it gives NaN.
        taken = {name: jnp.take(value, k + jnp.arange(steps), axis=0, mode="fill") for name, value in varying.items()}
        return samples._replace(entries=taken), history

    def blank_history(self) -> Any:
        """What `scheduled` needs of earlier samples, before there are any."""
        return None

    def blank_sample(self) -> Any:
        """What the next move needs of the last sample, before there is one."""
        return open_sample() if self.continuous else None

    @property
    def has_run_check(self) -> bool:
        """Whether the model has a check to make after a run."""
        return False

    def check_run(self, record: Record, x: Float[Array, "T n"], P: Float[Array, "T n n"] | None = None) -> None:
        """After a run, warn of what makes the model doubtful along these states."""


def open_sample() -> Sample:
    """The place for a last sample in a state that has seen none."""
    return Sample(None, jnp.zeros(OPEN_ROOM), jnp.full((), jnp.nan, float))


def space_of(model: Model, x: Float[Array, " n"]) -> Manifold:
    """The model's manifold, or else the vectors of this state's size."""
    return model.find_manifold() or Reals(len(x))


def refuse_manifold_or_sensors(caller: str, model: Model) -> None:
    """Refuse a model on a manifold or with sensors."""
    if model.find_manifold() is not None or model.find_sensors() is not None:
        raise TypeError(
            f"model has a manifold or sensors, which {caller} cannot use. Use ExtendedKalmanFilter or "
            "UnscentedKalmanFilter, and find parameters with jkf.fit."
        )


def refuse_observation(caller: str, model: Model | None) -> None:
    """Refuse a model whose outputs are not Gaussian."""
    observation = None if model is None else model.find_observation()
    if observation is not None:
        raise TypeError(
            f"model has the observation {type(observation).__name__}, but {caller} needs Gaussian noise. Use "
            "jkf.filter, jkf.predict and jkf.diagnose, and jkf.fit with its default objective."
        )


def innovation(model: Model, y: Array, predicted: Array) -> tuple[Float[Array, " p"], Bool[Array, " p"]]:
    """The innovation, zero where `y` is missing, and which channels were observed."""
    observed = ~jnp.isnan(y)
    if not model.linear:
        predicted = jnp.where(observed | jnp.isfinite(predicted), predicted, 0)
    return jnp.where(observed, model.difference(jnp.where(observed, y, predicted), predicted), 0), observed


def checked_outputs(model: Model, u: Any, t: Any) -> int:
    """`model.outputs`, which also refuses a continuous model without times."""
    if t is None and model.needs_times():
        raise ValueError("t is missing: a continuous-time model needs the time of each sample.")
    return model.outputs(u, t)


def time_between(sample: Sample, following: Sample) -> Float[Array, ""]:
    """The time that a continuous model moves over. A filter written for discrete time passes one sample twice."""
    if following is sample:
        warn(
            "following is the same sample as the one that the move leaves, so this continuous model stands still. "
            "Keep the previous sample in the filter's state and call move(x, previous, sample), or pass the filter "
            "jkf.discretize(model, dt)."
        )
    return following.t - sample.t
