"""The frequency and step responses of a linear model, and for a fit their errors by the delta method."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jkf.core.exponential import flow
from jkf.core.gaussian import normal_quantile
from jkf.fitting.result import Fit
from jkf.models.transfer import Transfer, transfer_of
from jkf.runtime.data.arrays import Numbers, finite, refuse, shape_error, whole
from jkf.runtime.data.dates import as_seconds
from jkf.runtime.data.labels import Labels, attached
from jkf.runtime.jit.programs import Program, call
from jkf.runtime.jit.tracing import is_traced, namespace
from jkf.runtime.warn import warn


class FrequencyResponse(NamedTuple):
    """`stderr` is the RMS error of the complex `value`. Phases are in radians. A plain model has no errors."""

    frequencies: Float[Array, " F"]
    value: Complex[Array, "F p m"]
    stderr: Float[Array, "F p m"] | None = None
    magnitude_stderr: Float[Array, "F p m"] | None = None
    phase_stderr: Float[Array, "F p m"] | None = None
    correlation: Float[Array, "F p m"] | None = None  # of those two errors

    @property
    def magnitude(self) -> Float[Array, "F p m"]:
        return namespace(self).abs(self.value)

    @property
    def phase(self) -> Float[Array, "F p m"]:
        """Unwrapped along the frequencies."""
        xp = namespace(self)
        return xp.unwrap(xp.angle(self.value), axis=0)

    def magnitude_band(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return the lower and upper confidence limits of the magnitude at this `level`."""
        low, high = _band(self.magnitude, self.magnitude_stderr, level)
        return low.clip(0), high

    def phase_band(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return the lower and upper confidence limits of the phase at this `level`, by Fieller's theorem.

        With a and b the half-widths of the error along and across the value, over its magnitude, and ρ their
        correlation, the limits differ from the phase by

            arctan(c ± sqrt(c² + b² / (1 − a²))),    c = −ρ a b / (1 − a²).

        Where a ≥ 1, the magnitude cannot be told from zero, and the band is the whole circle.
        """
        xp = namespace(self)
        a = self.magnitude_band(level)[1] / self.magnitude.clip(1e-300) - 1
        b = normal_quantile(level) * xp.asarray(self.phase_stderr)
        denominator = xp.where(a < 1, 1 - a**2, 1)
        c = -xp.asarray(self.correlation) * a * b / denominator
        root = xp.sqrt(c**2 + b**2 / denominator)
        low = xp.where(a >= 1, -np.pi, xp.arctan(c - root))
        high = xp.where(a >= 1, np.pi, xp.arctan(c + root))
        return self.phase + low, self.phase + high


class StepResponse(NamedTuple):
    """Of each output to a unit step in each input at time zero, from rest. A plain model has no errors."""

    times: Float[Array, " T"]
    value: Float[Array, "T p m"]
    stderr: Float[Array, "T p m"] | None = None

    def band(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return the lower and upper confidence limits at this `level`."""
        return _band(self.value, self.stderr, level)


def _band(centre: Any, stderr: Any, level: float) -> tuple[Array, Array]:
    if stderr is None:
        raise ValueError("a plain model has no errors. For a band, pass the fit.")
    xp = namespace(centre, stderr)
    half_width = normal_quantile(level) * xp.asarray(stderr)
    return xp.asarray(centre) - half_width, xp.asarray(centre) + half_width


def frequency_response(model_or_fit: Any, frequencies: Numbers) -> FrequencyResponse:
    """Evaluate the transfer function from each input to each output.

        G = (C (z I − A)⁻¹ B + D) exp(−s delay),    s = 2πi f,    z = s, or exp(s dt) in discrete time

    Args:
        model_or_fit: a linear model, or a fit of one. A fit without inputs gives the response to its noise.
        frequencies: in cycles per unit of time, or per sample for a discrete model that knows no sample time.

    Returns:
        The complex `value`, its `magnitude` and `phase`, and for a fit their standard errors and bands.
    """
    system, interval = system_of(model_or_fit)
    frequencies = _as_points("frequencies", frequencies)
    if not system.continuous and not is_traced(frequencies) and np.abs(frequencies).max() * interval > 0.5001:
        warn(
            f"frequencies reach {np.abs(frequencies).max():.4g}, but the response repeats beyond {0.5 / interval:.4g}, "
            "half the sampling rate. They count in cycles, not in radians."
        )

    def real_parts(system: Transfer) -> tuple[Array, ...]:
        s = 2j * jnp.pi * jnp.asarray(frequencies)[:, None, None]
        z = s if system.continuous else jnp.exp(s * interval)
        states = jnp.linalg.solve(z * jnp.eye(len(system.A)) - system.A, system.B + 0 * s)
        value = (system.C @ states + system.D) * jnp.exp(-s * system.delay)
        # Rotated onto the real axis, the value has its errors in magnitude and in phase as its two parts.
        # The variance of their sum gives their correlation.
        rotated = value * jax.lax.stop_gradient(jnp.exp(-1j * jnp.angle(value)))
        return value.real, value.imag, rotated.real, rotated.imag, rotated.real + rotated.imag

    (real, imaginary, magnitude, *_), errors = _value_and_stderr(model_or_fit, real_parts)
    xp = namespace(real, errors)
    fields = [frequencies, xp.asarray(real) + 1j * xp.asarray(imaginary)]
    if errors is not None:
        along, across, of_sum = map(xp.asarray, errors[2:])
        magnitude = xp.asarray(magnitude)
        phase_stderr = across / xp.where(magnitude > 0, magnitude, 1)
        correlation = (of_sum**2 - along**2 - across**2) / xp.where(along * across > 0, 2 * along * across, np.inf)
        fields += [xp.hypot(along, across), along, phase_stderr, correlation.clip(-1, 1)]
    return FrequencyResponse(*map(jax.device_put, fields))


def step_response(model_or_fit: Any, steps_or_times: Numbers) -> StepResponse:
    """Compute the response of each output to a unit step in each input, from rest.

    Args:
        model_or_fit: as for `frequency_response`.
        steps_or_times: a number of samples, or the times since the step. Times count samples for a discrete model
            that knows no sample time. Durations count in seconds.

    Returns:
        The `times` and the `value`, and for a fit its `stderr` and `band(level)`.
    """
    system, interval = system_of(model_or_fit)
    labels = attached_labels(model_or_fit)
    steps_or_times = as_seconds("steps_or_times", steps_or_times)
    if isinstance(steps_or_times, numbers.Integral):
        if system.continuous and labels.interval is None and not labels.identified:
            raise ValueError(
                "steps_or_times is a number, but a continuous model has no samples. Pass an array of times."
            )
        times = interval * np.arange(whole("steps_or_times", steps_or_times, 1))
    else:
        times = _as_points("steps_or_times", steps_or_times)
        if not is_traced(times):
            refuse("steps_or_times", times < 0, times, "times count from the step")

    def continuous(system: Transfer) -> Array:
        def at(t: Array) -> Array:
            held = flow(system.A, jnp.zeros_like(system.A), jnp.maximum(t, 0)).held
            return jnp.where(t >= 0, system.C @ held @ system.B + system.D, 0)

        if not jnp.ndim(system.delay):
            return jax.lax.map(at, times - system.delay)
        # Each path is read off the response at its own delayed times.
        responses = jax.lax.map(lambda delay: jax.lax.map(at, times - delay), system.delay.ravel())
        paths = responses.reshape(len(responses), len(times), -1).diagonal(axis1=0, axis2=2)
        return paths.reshape(responses.shape[1:])

    def discrete(system: Transfer) -> Array:
        def step(x: Array, _: None) -> tuple[Array, Array]:
            return system.A @ x + system.B, system.C @ x + system.D

        index = np.floor(np.asarray(times) / interval + 1e-6).astype(int)  # The output is held between samples.
        return jax.lax.scan(step, jnp.zeros_like(system.B), length=index.max() + 1)[1][index]

    value, stderr = _value_and_stderr(model_or_fit, continuous if system.continuous else discrete)
    return StepResponse(jax.device_put(times), value, stderr)


def attached_labels(model_or_fit: Any) -> Labels:
    return attached(model_or_fit) or Labels()


def system_of(model_or_fit: Any) -> tuple[Transfer, float]:
    """The matrices from the inputs to the outputs, and the sample time, which is 1 where none is known."""
    labels = attached_labels(model_or_fit)
    is_fit = isinstance(model_or_fit, Fit)
    model = model_or_fit.model if is_fit else model_or_fit
    return transfer_of(model, is_fit or labels.identified), labels.interval or 1.0


def _value_and_stderr(model_or_fit: Any, function: Callable[[Transfer], Any]) -> tuple[Any, Any]:
    if isinstance(model_or_fit, Fit):
        return model_or_fit.derive(lambda params: function(transfer_of(model_or_fit._built(params), True)))
    system, _ = system_of(model_or_fit)
    return call(Program(lambda: function(system))), None


def _as_points(name: str, values: Numbers) -> Any:
    points = namespace(values).atleast_1d(finite(name, values))
    if points.ndim > 1 or not points.size:
        raise shape_error(name, points.shape, "(points,)", "list at least one")
    return points
