"""A linear model in continuous time whose inputs arrive late, by any dead times and on any times.

The response to a delayed input is the delayed response to the input. So that response is worked out ahead of the
filter, from the inputs alone, and the filter's state only has to follow the departures from it.

A path leads from one input to one output. It has its own states and its own dead time.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jkf.core.algebra import dot, outer
from jkf.core.exponential import flow
from jkf.core.gaussian import Affine
from jkf.models.continuous import ContinuousLinearModel
from jkf.models.linear import LinearModel
from jkf.models.shifted import split_delay, with_input_delays
from jkf.runtime.data.arrays import Numbers, device, finite, refuse, vector
from jkf.runtime.data.limits import DELAY
from jkf.runtime.data.record import Sample
from jkf.runtime.jit.tracing import is_traced, select

_ROOM = 4  # times the samples within the dead time, so that a later record may be sampled faster
_LEAST_ROOM = 16  # samples, for the same reason if the dead time is short
_UNKNOWN_VARIANCE = "unseen"  # the key of a sample's entry, which saved states hold


class History(NamedTuple):
    """The last samples, with the undelayed response at each. Places that none has reached hold the initial values.

    In a model with several paths, each array has a leading axis of paths.
    """

    t: Float[Array, " memory"]
    u: Float[Array, "memory 1"]
    x: Float[Array, "memory n"]
    seen: Int[Array, ""]


class UnknownInput(NamedTuple):
    """For a `duration` after the first sample, the arriving input is from before the record. It counts as noise."""

    duration: Any
    variance: Any

    @classmethod
    def of(cls, duration: Any, input_range: Any) -> "UnknownInput":
        """With the variance of a binary signal that spans the range of the recorded input."""
        return cls(duration, input_range**2 / 4)


def memory_for(delay: float, interval: float) -> int:
    """How many samples a state should remember, for a model that was fitted to samples `interval` apart."""
    return 2 ** int(_ROOM * delay / interval + _LEAST_ROOM).bit_length()


class _Path(NamedTuple):
    A: Float[Array, "n n"]
    B: Float[Array, "n 1"]
    unit_steady_state: Float[Array, " n"]
    delay: Float[Array, ""]
    first: Float[Array, " 1"]  # the input ahead of the first sample
    u: Float[Array, "T 1"]

    def response(self, x: Float[Array, " n"], u: Float[Array, " 1"], dt: Float[Array, ""]) -> Float[Array, " n"]:
        """The state `dt` later under a constant input, without noise or delay."""
        step = flow(self.A, jnp.zeros_like(self.A), jnp.maximum(dt, 0))
        # A negative dt reaches ahead of the first sample, where only an integrator moves.
        earlier = jnp.where(dt < 0, dt, 0) * (dot(self.A, x) + dot(self.B, u))
        return dot(step.matrix, x) + dot(step.held, dot(self.B, u)) + earlier

    def follow(self, past: History, t: Float[Array, " T"], length: Any) -> tuple[Array, Array, History]:
        """The response to the delayed input, the input that has arrived, and the history after `length` samples."""
        memory = len(past.t)
        at_rest = History(t[0], self.first, self.unit_steady_state * self.first, past.seen)
        past = select(past.seen == 0, at_rest, past)
        times = jnp.concatenate([past.t, t])
        inputs = jnp.concatenate([past.u, self.u])

        def step(x: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            x = self.response(x, *row)
            return x, x

        # The undelayed response at each sample.
        rows = (inputs[memory - 1 : -1], jnp.diff(times[memory - 1 :]))
        states = jnp.concatenate([past.x, jax.lax.scan(step, past.x[-1], rows)[1]])

        # The same one dead time earlier. Of samples at the same time, a later one has not been sent yet.
        sent = t - self.delay
        index = jnp.minimum(jnp.searchsorted(times, sent, side="right") - 1, memory + jnp.arange(len(t)))
        lost = (index < 0) & (past.seen >= memory)
        index = jnp.maximum(index, 0)
        forced = jax.lax.map(lambda row: self.response(*row), (states[index], inputs[index], sent - times[index]))

        kept = [jax.lax.dynamic_slice_in_dim(rows, length, memory) for rows in (times, inputs, states)]
        return jnp.where(lost[:, None], jnp.nan, forced), inputs[index, 0], History._make([*kept, past.seen + length])


class DelayedModel(ContinuousLinearModel):
    """`ContinuousLinearModel` in which each path sees its input as `u(t − delay) − balance`, held between samples.

    Args:
        delay, balance: a number for one path, and else an array of outputs by inputs.
        orders: the number of states of each path, row by row. `A` has a block for each.
        before: the inputs ahead of the first sample. By default they stood at their first values.
        unit_steady_state: the states after a constant input of one, with zero for an integrator. Times the input
            `before`, it is the state ahead of the first sample. `initial` describes the departure from there.
        memory: how many samples a state remembers. A run that is resumed turns NaN if a dead time spans more.
        timed: whether samples need times. Without them they are one apart.
        unknown_input: with both fields shaped like `delay`, or None if the inputs before the record are known.
    """

    B: Float[Array, "n m"]
    delay: Float[Array, "*paths"]
    unit_steady_state: Float[Array, " n"]
    before: Float[Array, "*m"] | None
    balance: Float[Array, "*paths"]
    unknown_input: UnknownInput | None
    orders: tuple[int, ...] = eqx.field(static=True)
    memory: int = eqx.field(static=True)
    timed: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        delay: Numbers,
        unit_steady_state: Numbers,
        before: Numbers,
        balance: Numbers,
        memory: int,
        timed: bool,
        unknown_input: UnknownInput | None = None,
        orders: tuple[int, ...] | None = None,
        **matrices: Any,
    ):
        self.unit_steady_state = vector("unit_steady_state", unit_steady_state, None, "state")
        self.orders = orders or (len(self.unit_steady_state),)
        self.memory = memory
        self.timed = timed
        super().__init__(**matrices)
        paths = () if len(self.orders) == 1 else (len(self.C), self.inputs)
        self.delay = _shaped("delay", delay, paths)
        if not is_traced(self.delay):
            refuse("delay", np.asarray(self.delay) < 0, np.asarray(self.delay), "a dead time cannot be negative")
        self.before = None if before is None else _shaped("before", before, paths[1:])
        self.balance = _shaped("balance", balance, paths)
        self.unknown_input = None
        if unknown_input is not None:
            self.unknown_input = UnknownInput(*(_shaped("unknown_input", part, paths) for part in unknown_input))

    def _arguments(self) -> list[str]:
        own = ["delay", "unit_steady_state", "before", "balance", "memory", "timed", "unknown_input", "orders"]
        return super()._arguments() + own

    def _discretised(self, dt: Any, exact: bool) -> LinearModel:
        """Each input is delayed by whole samples, and the output is read a little later, as in `split_delay`."""
        from scipy.linalg import expm

        if is_traced((self, dt)) or dt.ndim or not dt > 0 or not exact:
            raise ValueError("model has a dead time, so dt must be one interval above zero, outside jit, and exact.")
        n, paths = self.states, len(self.orders)
        members = self._owners[:, None] == np.arange(paths)
        to_paths = np.tile(np.eye(self.inputs), (len(self.C), 1))
        from_paths = np.repeat(np.eye(len(self.C)), self.inputs, axis=1)
        whole, advance = split_delay(np.ravel(self.delay), np.asarray(dt))
        DELAY.check("the dead time in samples of dt", int(whole.max()))

        # Each path gets an input of its own, until its delay is in place.
        rates = np.block(
            [[np.asarray(self.A), members * np.asarray(self.B).sum(1)[:, None]], [np.zeros((paths, n + paths))]]
        )
        step = expm(rates * dt)[:n]
        advances = advance[np.append(self._owners, np.arange(paths))]
        direct = 0 if self.D is None else np.ravel(self.D)
        output = np.hstack([self.C, from_paths * direct]) @ expm(rates * advances[:, None])
        B, D = step[:, n:], output[:, n:]
        balance = np.ravel(self.balance)
        offset = (0 if self.d is None else np.asarray(self.d)) - D @ balance
        noise = flow(self.A, self.state_noise(), device(dt)).noise
        plain = LinearModel(
            A=step[:, :n], B=B, C=output[:, :n], D=D, c=-B @ balance, d=offset, Q=noise, R=self._R, initial="diffuse"
        )
        delayed: Any = with_input_delays(plain, tuple(whole.astype(int)), np.zeros(paths), np.zeros(paths))
        return delayed.replace(B=delayed.B @ to_paths, D=delayed.D @ to_paths, initial="diffuse")

    @property
    def _owners(self) -> Int[np.ndarray, " n"]:
        """The path of each state."""
        return np.repeat(np.arange(len(self.orders)), self.orders)

    def blank_sample(self) -> Sample:
        entries = {"forced": jnp.zeros(self.states), "arrived": jnp.zeros(self.delay.size)}
        if self.unknown_input is not None:
            entries[_UNKNOWN_VARIANCE] = jnp.zeros(self.delay.shape)
        return super().blank_sample()._replace(entries=entries)

    def blank_history(self) -> History:
        paths = (len(self.orders),) if self.delay.ndim else ()
        t = jnp.zeros((*paths, self.memory))
        return History(t, t[..., None], jnp.zeros((*t.shape, max(self.orders))), jnp.zeros(paths, int))

    def scheduled(self, samples: Sample, k: Any, history: Any, length: Any) -> tuple[Sample, History]:
        """Each sample gets the inputs that have `arrived` by then, and the `forced` response to the delayed inputs."""
        t = jnp.asarray(k + jnp.arange(len(samples.u)), float) if samples.t is None else samples.t
        past = self.blank_history() if history is None else history
        first = samples.u[0] if self.before is None else self.before.ravel()
        if self.delay.ndim:
            forced, arrived, later = self._follow_paths(first, samples.u, past, t, length)
        else:
            u = samples.u - self.balance
            path = _Path(self.A, self.B, self.unit_steady_state, self.delay, first - self.balance, u)
            forced, arrived, later = path.follow(past, t, length)
        entries = {"forced": forced, "arrived": arrived.reshape(len(t), -1)}
        if self.unknown_input is not None:
            entries[_UNKNOWN_VARIANCE] = self._unknown_variance(past, t)
        return samples._replace(t=t, entries=entries), later

    def _follow_paths(self, first: Array, u: Array, past: History, t: Array, length: Any) -> tuple[Any, ...]:
        """`_Path.follow` for all paths, each filled up with idle states to the largest order."""
        ranks = np.arange(max(self.orders))
        real = ranks < np.array(self.orders)[:, None]
        states = np.where(real, np.cumsum([0, *self.orders[:-1]])[:, None] + ranks, 0)
        inputs = np.arange(len(self.orders)) % self.inputs
        balance = self.balance.reshape(-1, 1)
        paths = _Path(
            A=self.A[states[:, :, None], states[:, None]] * (real[:, :, None] & real[:, None]),
            B=(self.B[states, inputs[:, None]] * real)[..., None],
            unit_steady_state=self.unit_steady_state[states] * real,
            delay=self.delay.ravel(),
            first=first[inputs, None] - balance,
            u=(u.T[inputs] - balance)[..., None],
        )
        forced, arrived, later = jax.lax.map(lambda pair: pair[0].follow(pair[1], t, length), (paths, past))
        return forced.swapaxes(0, 1)[:, real], arrived.T, later

    def _unknown_variance(self, past: History, t: Float[Array, " T"]) -> Float[Array, "T *paths"]:
        """Of the input that arrives during the interval before each sample."""
        assert self.unknown_input is not None
        duration, variance = self.unknown_input
        seen = past.seen.ravel()[0]
        times = jnp.where(seen == 0, t[0], past.t.reshape(-1, self.memory)[0])
        elapsed = jnp.concatenate([times[-1:], t[:-1]]) - times[0]
        early = (seen < self.memory) & (elapsed.reshape(-1, *[1] * duration.ndim) < duration)
        return jnp.where(early, variance, 0)

    def move(self, x: Float[Array, " n"], sample: Sample, following: Sample) -> Affine:
        free = super().move(x - _entry(sample, "forced"), Sample(None, None, sample.t), following)
        moved = free._replace(mean=free.mean + _entry(following, "forced"))
        if self.unknown_input is None:
            return moved
        # Under a unit input the steady state stays put, except that an integrator's state grows at a constant rate.
        steady = self.unit_steady_state
        rate = dot(self.A, steady) + self.B.sum(1)
        response = steady + rate * (following.t - sample.t) - dot(free.matrix, steady)
        members = self._owners[:, None] == np.arange(len(self.orders))
        variances = (members * _entry(following, _UNKNOWN_VARIANCE).ravel()).sum(1)
        same_path = self._owners[:, None] == self._owners
        return moved._replace(noise=moved.noise + same_path * outer(variances * response, response))

    def measure(self, x: Float[Array, " n"], sample: Sample) -> Affine:
        output = super().measure(x, Sample(None))
        D = self.D
        if D is None:
            return output
        mean = output.mean + (D * _entry(sample, "arrived").reshape(D.shape)).sum(1)
        if self.unknown_input is None:
            return output._replace(mean=mean)
        unknown = (D**2 * _entry(sample, _UNKNOWN_VARIANCE).reshape(D.shape)).sum(1)
        return Affine(mean, output.matrix, output.noise + (unknown if output.noise.ndim == 1 else jnp.diag(unknown)))

    def drift(self, x: Float[Array, " n"], sample: Sample) -> Affine:
        raise TypeError("model has a dead time, which the Kalman-Bucy filter cannot follow. Use KalmanFilter.")


def _shaped(name: str, value: Numbers, shape: tuple[int, ...]) -> Array:
    array = finite(name, value)
    if array.size != np.prod(shape):
        raise ValueError(f"{name} has shape {array.shape}, but must have shape {shape}. Give one entry for each path.")
    return device(array.reshape(shape))


def _entry(sample: Sample, name: str) -> Array:
    if not sample.entries or name not in sample.entries:
        raise TypeError("model has a dead time, which this estimator cannot follow. Use jkf.fit or KalmanFilter.")
    return sample.entries[name]
