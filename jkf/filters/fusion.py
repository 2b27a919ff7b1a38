"""The measurement update of a model with sensors, in which a sensor without a reading costs nothing.

Each sensor is linearised, and gated, around the prediction. Their updates then follow one another on the error around
that prediction. For the extended filter with Gaussian noise, that is the same as one update with all of them. The state
is reset once, at the end.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.core.algebra import dot
from jkf.core.gaussian import Affine, Belief, innovation_moments
from jkf.core.update import Update
from jkf.filters.gate import outlying_reading
from jkf.filters.state import Correction, FilterState
from jkf.models.base import innovation, space_of
from jkf.models.sensors import Sensor, stack_measurements
from jkf.runtime.data.arrays import shape_error
from jkf.runtime.data.record import Sample
from jkf.runtime.jit.modules import replaced
from jkf.runtime.jit.tracing import anywhere, when

if TYPE_CHECKING:
    from jkf.filters.gaussian import GaussianFilter


class _Member(NamedTuple):
    """One sensor, the filter that has no other, and its columns of the sample."""

    sensor: Sensor
    filter: GaussianFilter
    sample: Sample


class _Fused(NamedTuple):
    """All zeros at a sample without readings."""

    parts: tuple[Correction, ...]
    innovation: Float[Array, " p"]
    innovation_cov: Float[Array, "p p"]
    gain: Float[Array, "n p"]
    log_likelihood: Float[Array, ""]


def fuse(filter: GaussianFilter, state: FilterState, sample: Sample) -> Correction:
    members = _list_members(filter, sample)
    prior = state.belief
    observed = ~jnp.isnan(sample.y)

    # Recomputed for a gradient, so that the many steps without a reading store nothing for it.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def take_readings(beliefs: tuple[Belief, Belief]) -> tuple[tuple[Belief, Belief], _Fused]:
        errors, fused = _take_in_turn(members, state, beliefs[0])
        return (errors, space_of(filter.model, prior.mean).reset(prior.mean, errors)), fused

    def measure_all() -> Affine:
        return stack_measurements([member.filter.measurement(state, member.sample) for member in members])

    (errors, posterior), fused = when(anywhere(observed.any()), take_readings, (prior.errors, prior))
    has_reading = jnp.concatenate([jnp.full(len(one.sample.y), ~jnp.isnan(one.sample.y).all()) for one in members])
    return Correction(
        prior=prior,
        measurement=measure_all,
        innovation=fused.innovation,
        observed=observed,
        update=Update(posterior, fused.gain, None, fused.log_likelihood),  # type: ignore[arg-type]
        gated=jnp.concatenate([part.gated for part in fused.parts]),
        errors=errors,
        parts=fused.parts,
        innovation_cov=jnp.where(has_reading[:, None] & has_reading, fused.innovation_cov, jnp.nan),
    )


def _list_members(filter: GaussianFilter, sample: Sample) -> list[_Member]:
    model: Any = filter.model
    if filter.dof is not None and filter.dof.shape not in ((), sample.y.shape):
        raise shape_error("dof", filter.dof.shape, sample.y.shape, "give one number, or one for each output")
    members = []
    for name, columns in model.find_layout(sample.u, sample.t).columns().items():
        sensor = model.sensors[name]
        dof = filter.dof if filter.dof is None or not filter.dof.ndim else filter.dof[columns]
        alone = replaced(filter, model=model.for_sensor(sensor), dof=dof if sensor.dof is None else sensor.dof)
        members.append(_Member(sensor, alone, sample.select_outputs(columns)))
    return members


def _take_in_turn(members: Sequence[_Member], state: FilterState, errors: Belief) -> tuple[Belief, _Fused]:
    parts = []
    innovations = []
    for member in members:

        def take(errors: Belief, member: _Member = member) -> tuple[Belief, tuple[Correction, Array]]:
            return _take_reading(member, state, errors)

        errors, (part, z) = when(anywhere(~jnp.isnan(member.sample.y).all()), take, errors)
        parts.append(part)
        innovations.append(z)
    measurement = stack_measurements([part.linearisation() for part in parts])
    z, V = innovation_moments(state.belief, measurement, jnp.concatenate(innovations))
    log_likelihood = jnp.stack([part.update.log_likelihood for part in parts]).sum()
    return errors, _Fused(tuple(parts), z, V, _joint_gain(parts), log_likelihood)


def _take_reading(member: _Member, state: FilterState, errors: Belief) -> tuple[Belief, tuple[Correction, Array]]:
    """The errors after one more reading, its own correction without the beliefs, and its innovation."""
    filter = member.filter
    measurement = filter.measurement(state, member.sample)
    z, observed = innovation(filter.model, member.sample.y, measurement.mean)
    dropped, penalty = outlying_reading(state.belief, measurement, z, observed, member.sensor.gate)
    gated, channel_penalty = filter.find_outliers(state.belief, measurement, z, observed & ~dropped)
    gated |= dropped
    unexplained = jnp.where(observed, z - dot(measurement.matrix, errors.mean), 0)  # by the readings before this one
    update, weights = filter.weighted_update(errors, measurement, unexplained, observed & ~gated)
    outcome = Update(None, update.gain, update.precision, update.log_likelihood + penalty + channel_penalty)  # type: ignore[arg-type]
    part = Correction(None, measurement, unexplained, observed, outcome, gated, weights)  # type: ignore[arg-type]
    return update.belief, (part, z)


def _joint_gain(parts: Sequence[Correction]) -> Float[Array, "n p"]:
    """At each update, the gain of the earlier ones becomes `(I − K C)` times itself."""
    gain = parts[0].update.gain
    for part in parts[1:]:
        K = part.update.gain
        gain = jnp.concatenate([gain - dot(K, dot(part.linearisation().matrix, gain)), K], 1)
    return gain
