"""The linear model in continuous time, and its discrete equivalents."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.core.algebra import dot
from jkf.core.exponential import Flow, flow
from jkf.core.gaussian import Affine
from jkf.core.riccati import continuous_lyapunov
from jkf.models.base import refuse_observation, time_between
from jkf.models.fitted import model_in
from jkf.models.initial import Initial
from jkf.models.linear import LinearModel
from jkf.models.matrices import MatrixModel, input_term
from jkf.models.observations import Observation
from jkf.models.varying import at, check_length, entries, horizon, with_entries
from jkf.models.wrapping import plant_hint
from jkf.runtime.data.arrays import Numbers, choice, device, finite, refuse, shape_error
from jkf.runtime.data.dates import as_seconds
from jkf.runtime.data.labels import Labels, attach, attached
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.modules import replaced
from jkf.runtime.jit.tracing import is_traced, select


class ContinuousLinearModel(MatrixModel):
    """A linear model in continuous time, sampled at any times.

        dx   = (A x + B u + c) dt + G dW
        y[k] = C x(t[k]) + D u[k] + d + v[k]

    Args:
        A, B, C, D, G, c, d, initial: as in `LinearModel`. Entry `k` of a time-varying matrix holds from `t[k]` on.
        Q: the spectral density of `W`.
        R: the covariance of `v` in one sample.
        hold: `"zero"` for an input that stays at `u[k]` until the next sample, or `"linear"`.
        observation: in place of `R`, as in `LinearModel`.
    """

    continuous: ClassVar[bool] = True
    timed = True  # Whether samples need times. `DelayedModel` makes it a field.

    hold: str = eqx.field(static=True)
    _even: Flow | None  # the flow between any two samples, where it is always the same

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
        c: Numbers = None,
        d: Numbers = None,
        hold: str = "zero",
        observation: Observation | None = None,
    ):
        self.hold = choice("hold", hold, "zero", "linear")
        self._even = None
        self._set_fields(A, B, C, D, G, Q, R, c, d, initial, observation)
        self._check_fields()

    def needs_times(self) -> bool:
        return self.timed

    def blank_sample(self) -> Sample:
        u = jnp.zeros(self.inputs) if self.inputs else None
        return Sample(None, u, jnp.full((), jnp.nan, float), entries(self, 0))

    def drift(self, x: Float[Array, " n"], sample: Sample) -> Affine:
        """`dx/dt` around `x`, with the spectral density of its noise."""
        now = at(self, sample)
        return Affine(dot(now.A, x) + input_term(now.B, sample.u, now.c), now.A, now.state_noise())

    def move(self, x: Float[Array, " n"], sample: Sample, following: Sample) -> Affine:
        now = at(self, sample)
        dt = time_between(sample, following)
        if self._even is None:
            step = flow(now.A, now.state_noise(), dt)
        else:
            step = select(dt > 0, self._even, jax.tree.map(jnp.zeros_like, self._even))
        mean = dot(step.matrix, x) + dot(step.held, jnp.zeros_like(x) + input_term(now.B, sample.u, now.c))
        if self.hold == "linear" and now.B is not None:
            mean += dot(step.ramp, dot(now.B, following.u - sample.u))
        return Affine(mean, step.matrix, step.noise)

    def prepared(self, first: Sample, record: Record | None) -> "ContinuousLinearModel":
        if record is None or record.interval is None or self.varying().keys() & {"A", "G", "Q"}:
            return self
        return replaced(self, _even=flow(self.A, self.state_noise(), record.interval))

    def _discretised(self, dt: Any, exact: bool) -> LinearModel:
        fields: dict[str, Any] = {
            "C": self.C,
            "D": self.D,
            "d": self.d,
            "initial": self.initial,
        } | self.noise_argument()
        if self.hold == "linear" and self.D is not None:
            fields["D"] = jnp.concatenate([self.D, jnp.zeros_like(self.D)], axis=-1)
        return LinearModel(**fields | _sampled(self, device(dt), exact))

    def _arguments(self) -> list[str]:
        return [*super()._arguments(), "hold"]

    def _stationary(self, A: Array, c: Array, Q: Array) -> tuple[Array, Array]:
        return -jnp.linalg.solve(A, c), continuous_lyapunov(A, Q)


def discretize(model: ContinuousLinearModel, dt: Numbers, method: str = "exact") -> LinearModel:
    """The discrete model for samples `dt` apart.

    Args:
        model: a `ContinuousLinearModel`.
        dt: one interval, or the `T` intervals that follow `T` samples. The discrete model remembers a single one as
            its sample time, for its responses and for `to_control`.
        method: `"exact"`, or the textbooks' `"approximate"`: noise of variance `Q / dt` that is held like an input,
            and an averaging sensor of density `R` and so of variance `R / dt`.

    Returns:
        A `LinearModel`. With a linear hold, its input is `u[k]` and `u[k+1]` side by side. A dead time becomes states
        that hold past inputs, exactly, and the initial state is then diffuse.
    """
    model = model_in(model)
    if not isinstance(model, ContinuousLinearModel):
        raise TypeError(f"model must be a ContinuousLinearModel, but is a {type(model).__name__}.{plant_hint(model)}")
    exact = choice("method", method, "exact", "approximate") == "exact"
    if not exact:
        refuse_observation("method='approximate'", model)
    dt = finite("dt", as_seconds("dt", dt))
    if dt.ndim > 1:
        raise shape_error("dt", dt.shape, "() or (T,)", "give one interval, or one for each sample")
    if not is_traced(dt):
        refuse("dt", dt < 0 if exact else dt <= 0, dt, f"an interval must be {'at least' if exact else 'above'} zero")
    if dt.ndim:
        check_length(model, len(dt))
    discrete = model._discretised(dt, exact)
    if not dt.ndim and not is_traced(dt) and dt > 0:
        labels = attached(model) or Labels()
        inputs = labels.u if model.hold == "zero" else None
        attach(discrete, Labels(labels.y, inputs, interval=float(dt)))
    return discrete


@eqx.filter_jit
def _sampled(model: ContinuousLinearModel, dt: Array, exact: bool) -> dict[str, Any]:
    """The arguments of `LinearModel` that depend on the interval."""

    def one(fields: dict[str, Array], dt: Array) -> dict[str, Any]:
        now: Any = with_entries(model, fields)
        step = flow(now.A, now.state_noise(), dt)
        B, c, G = (None if M is None else dot(step.held, M) for M in (now.B, now.c, now.G))
        if B is not None and model.hold == "linear":
            B = jnp.hstack([B - dot(step.ramp, now.B), dot(step.ramp, now.B)])
        noise = {"Q": step.noise} if exact else {"G": step.held if G is None else G, "Q": now.Q / dt, "R": now.R / dt}
        return {"A": step.matrix, "B": B, "c": c} | noise

    if not dt.ndim and horizon(model) is None:
        return one({}, dt)
    return jax.vmap(one)(model.varying(), jnp.broadcast_to(dt, dt.shape or (horizon(model) or 1,)))
