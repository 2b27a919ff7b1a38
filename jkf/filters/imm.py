"""The interacting multiple model filter: one Gaussian filter for each mode of a system that switches between them.

With the modes' probabilities `c` before a sample, their filters' likelihoods `L`, and the transition matrix `Π`:

    weigh:   μⱼ = cⱼ Lⱼ / Σᵢ cᵢ Lᵢ,   and the sample's likelihood is Σᵢ cᵢ Lᵢ
    mix:     cⱼ ← Σᵢ μᵢ Πᵢⱼ,   and filter j goes on from the mixture of all estimates, with the weights μᵢ Πᵢⱼ / cⱼ

The mode at a sample governs that sample's measurement, and the state transition that led to it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jkf.core.algebra import all_finite
from jkf.core.gaussian import Gaussian
from jkf.core.mixture import as_log_likelihood, log_of, merge, normalise
from jkf.filters.base import Filter, RunCheck
from jkf.filters.default import as_filter
from jkf.filters.gaussian import GaussianFilter
from jkf.filters.merging import merge_beliefs, merge_moments
from jkf.filters.predictive import Outlook, PredictingFilter
from jkf.filters.result import Result
from jkf.filters.state import Correction, FilterState, IMMState, beliefs_in, check_sized
from jkf.models.base import Model
from jkf.models.chain import Chain
from jkf.models.fitted import model_in
from jkf.runtime.data.arrays import Numbers
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.modules import replaced
from jkf.runtime.jit.tracing import select, stack


class IMMEstimate(NamedTuple):
    """The moments are those of the mixture over the modes, after `y[k]` and before it."""

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    mode_probability: Float[Array, " modes"]
    predicted_mean: Float[Array, " n"]
    predicted_cov: Float[Array, "n n"]
    innovation: Float[Array, " p"]
    innovation_cov: Float[Array, "p p"]
    log_likelihood: Float[Array, ""]
    gated: Bool[Array, " p"]  # by every mode's filter


class Cycle(NamedTuple):
    """What a step passes through. Each tuple has an entry for each mode."""

    samples: tuple[Sample, ...]  # with the entries of that mode's time-varying matrices
    predicted: tuple[FilterState, ...]
    filtered: tuple[FilterState, ...]
    corrections: tuple[Correction, ...]
    log_probability: Float[Array, " modes"]  # after the sample
    log_likelihood: Float[Array, ""]


class IMM(PredictingFilter[IMMState, IMMEstimate]):
    """The filter for a system that switches between modes, such as flying straight and turning.

    Args:
        filters: one model or Kalman-type filter for each mode. All have the same states and the same outputs.
        transition: `transition[i, j]` is the probability of mode `j` at the next sample, given mode `i` now.
        initial: the probabilities of the modes at the first sample. By default they are the stationary
            distribution, or equal if some mode cannot be reached from another.

    References:
        Blom and Bar-Shalom (1988).
    """

    filters: tuple[GaussianFilter, ...]
    chain: Chain

    def __init__(self, filters: Sequence[Model | Filter], transition: Numbers, initial: Numbers = None):
        if not isinstance(filters, list | tuple) or not filters:
            raise TypeError(f"filters must be a list with a model or a filter for each mode, but is {filters!r}.")
        self.filters = tuple(_checked_filter(f"filters[{i}]", given) for i, given in enumerate(filters))
        _check_alike([_describe(member.model) for member in self.filters])
        self.chain = Chain(transition, initial, len(filters))

    @property
    def transition(self) -> Float[Array, "modes modes"]:
        return self.chain.transition

    @property
    def initial(self) -> Float[Array, " modes"]:
        return self.chain.initial

    def init(self, start: Gaussian | None = None) -> IMMState:
        """Return the state before any sample.

        Args:
            start: the prior of `x[0]` in every mode. The default is each model's `initial`.
        """
        return IMMState(tuple(member.init(start) for member in self.filters), log_of(self.initial))

    def advance(self, state: IMMState, sample: Sample) -> tuple[IMMState, IMMEstimate]:
        later, cycle = self.cycle(state, sample)
        return later, self._estimate(state, cycle)

    def cycle(self, state: IMMState, sample: Sample) -> tuple[IMMState, Cycle]:
        """One step. As in a Kalman filter, the time update comes first in continuous time, and last in discrete."""
        continuous = self.find_model().continuous
        predicted, samples = zip(
            *(_schedule(member, own, sample) for member, own in self._pair(state.modes)), strict=True
        )
        if continuous:
            predicted = self._move(predicted, samples)
        updates = [member.measurement_update(*given) for member, *given in self._pair(predicted, samples)]
        filtered, corrections = zip(*updates, strict=True)

        log_likelihoods = jnp.stack([correction.update.log_likelihood for correction in corrections])
        log_probability, log_sum = normalise(state.log_probability + log_likelihoods)
        log_mixing, log_next = self.chain.reverse(log_probability)
        modes = self._mix(filtered, jnp.exp(log_mixing))
        if not continuous:
            modes = self._move(modes, samples)
        cycle = Cycle(samples, predicted, filtered, corrections, log_probability, as_log_likelihood(log_sum))
        return IMMState(modes, log_next), cycle

    def _pair(self, *per_mode: Sequence[Any]) -> list[Any]:
        return list(zip(self.filters, *per_mode, strict=True))

    def _move(self, states: Sequence[FilterState], samples: Sequence[Sample]) -> tuple[FilterState, ...]:
        return tuple(member.time_update(*given)[0] for member, *given in self._pair(states, samples))

    def _mix(self, states: Sequence[FilterState], weights: Float[Array, "modes modes"]) -> tuple[FilterState, ...]:
        """Column `j` of the weights is for mode `j`. While any state is diffuse, each filter keeps its own estimate."""
        beliefs = [state.belief for state in states]
        mixed = []
        for member, state, column in self._pair(states, list(weights.T)):
            mean, spread, *_ = merge_beliefs(member.model, column, beliefs, member.square_root)
            belief = state.belief._replace(mean=mean, spread=spread)
            if belief.diffuse is not None:
                belief = select(jnp.stack([other.is_diffuse for other in beliefs]).any(), state.belief, belief)
            mixed.append(state._replace(belief=belief))
        return tuple(mixed)

    def _estimate(self, before: IMMState, cycle: Cycle) -> IMMEstimate:
        model = self.find_model()
        each = stack([correction.estimate() for correction in cycle.corrections])
        prior = before.mode_probability
        posterior = jnp.exp(cycle.log_probability)
        observed = cycle.corrections[0].observed
        unobserved: Any = 0
        if model.find_sensors() is None:  # Where `y` is missing, the modes' predictions still differ.
            unobserved = -jnp.stack([correction.expected()[0] for correction in cycle.corrections])
        z, V = merge(prior, jnp.where(observed, each.innovation, unobserved), each.innovation_cov)
        return IMMEstimate(
            *merge_moments(model, posterior, each.mean, each.cov),
            posterior,
            *merge_moments(model, prior, each.predicted_mean, each.predicted_cov),
            innovation=jnp.where(observed, z, jnp.nan),
            innovation_cov=V,
            log_likelihood=cycle.log_likelihood,
            gated=each.gated.all(0),
        )

    def anticipate(self, state: IMMState, sample: Sample) -> tuple[IMMState, Outlook]:
        later, cycle = self.cycle(state, sample)
        outlooks = [member.outlook(*given) for member, *given in self._pair(cycle.predicted, cycle.samples)]
        each = stack([outlook._replace(mixture=None) for outlook in outlooks])
        probability = state.mode_probability
        mixture = tuple(
            components._replace(weights=share * components.weights)
            for share, outlook in zip(probability, outlooks, strict=True)
            for components in outlook.mixture
        )
        states = merge_moments(self.find_model(), probability, each.mean, each.cov)
        return later, Outlook(*states, *merge(probability, each.output_mean, each.output_cov), mixture, probability)

    # What the driver asks of a filter, answered for all modes.

    @property
    def predicts_gaussians(self) -> bool:
        return False

    def find_model(self) -> Model:
        return self.filters[0].model

    def list_models(self) -> list[Model]:
        return [member.model for member in self.filters]

    def outputs(self, u: Any, t: Any) -> int | None:
        counts = [member.outputs(u, t) for member in self.filters]
        _check_alike([{"number of outputs": count} for count in counts])
        return counts[0]

    def varying(self) -> dict[str, Array]:
        return {
            f"filters[{i}].{name.lstrip('_')}": value
            for i, member in enumerate(self.filters)
            for name, value in member.varying().items()
        }

    def prepared(self, state: IMMState | None, first: Sample, record: Record | None) -> tuple[Self, IMMState]:
        if state is not None and len(state.modes) != len(self.filters):
            raise ValueError(f"state has {len(state.modes)} modes, but this IMM has {len(self.filters)}. Pass its own.")
        given = [None] * len(self.filters) if state is None else state.modes
        filters, modes = zip(*(member.prepared(own, first, record) for member, own in self._pair(given)), strict=True)
        initial = IMMState(modes, log_of(self.initial) if state is None else state.log_probability)
        check_sized(initial)
        _check_alike([{"number of diffuse states": _count_diffuse(mode)} for mode in modes] if state is None else [])
        return replaced(self, filters=filters), initial

    def starting_from(self, prior: Any) -> Self:
        return replaced(self, filters=tuple(member.starting_from(prior) for member in self.filters))

    def is_regression(self) -> bool:
        return self.filters[0].is_regression()

    def assumes_even_times(self) -> bool:
        return any(member.assumes_even_times() for member in self.filters)

    def is_healthy(self, state: IMMState, estimate: Any) -> Bool[Array, ""]:
        return all_finite((beliefs_in(state), state.log_probability, estimate.log_likelihood))

    @property
    def gating(self) -> bool:
        return any(member.gating for member in self.filters)

    def find_run_check(self) -> RunCheck | None:
        checks = [check for member in self.filters if (check := member.find_run_check()) is not None]

        def check_all(result: Result, record: Record) -> None:
            for check in checks:
                check(result, record)

        return check_all if checks else None


def _schedule(member: GaussianFilter, state: FilterState, sample: Sample) -> tuple[FilterState, Sample]:
    """For one sample of one mode, what the driver does for the whole record of a filter that has a single model."""
    rows = jax.tree.map(lambda leaf: leaf[None], sample)
    rows, history = member.model.scheduled(rows, state.k, state.history, 1)
    return state._replace(history=history), jax.tree.map(lambda leaf: leaf[0], rows)


def _checked_filter(name: str, given: Any) -> GaussianFilter:
    member = as_filter(given) if isinstance(model_in(given), Model | Filter) else given
    if not isinstance(member, GaussianFilter):
        raise TypeError(
            f"{name} must be a model or a Kalman-type filter, but is a {type(member).__name__}. Pass that mode's model."
        )
    return member


def _describe(model: Model) -> dict[str, Any]:
    """What the models of all modes must share."""
    manifold = model.find_manifold()
    sensors = model.find_sensors()
    return {
        "number of states": model.states,
        "manifold": None if manifold is None else (type(manifold).__name__, manifold.name_stored("x")),
        "kind of time": "continuous" if model.continuous else "discrete",
        "sensors": None if sensors is None else sensors.names,
        "kind of output": "Gaussian" if model.find_observation() is None else "an observation",
    }


def _count_diffuse(state: FilterState) -> int:
    return 0 if state.belief.diffuse is None else state.belief.diffuse.shape[1]


def _check_alike(descriptions: list[dict[str, Any]]) -> None:
    for i, description in enumerate(descriptions):
        for trait, value in description.items():
            if value != descriptions[0][trait]:
                remedy = (
                    "Add the states that a mode lacks to its model" if trait == "number of states" else "Match them"
                )
                raise ValueError(
                    f"filters[0] and filters[{i}] differ in their {trait}: {descriptions[0][trait]} and {value}. The "
                    f"modes of an IMM must be alike in that. {remedy}."
                )
