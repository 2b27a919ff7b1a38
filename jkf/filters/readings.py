"""A run's innovations, sensor by sensor."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jkf.runtime.data.arrays import on_device
from jkf.runtime.data.layout import Layout
from jkf.runtime.data.record import Record
from jkf.runtime.jit.modules import Module
from jkf.runtime.jit.tracing import is_traced, namespace


class Readings(Module):
    """What a filter made of one sensor, with a row for each of its readings. `nis` takes it as it takes a result.

    Attributes:
        t: the time of each reading, or its step if the record has no times.
        innovation, innovation_cov: against the prediction, before any reading of the same time was used.
        gated: whether the reading, or a part of it, was left out.
        first_bad_step: the first reading at which the run had turned non-finite, or -1.
    """

    t: Float[Array, " N"]
    innovation: Float[Array, "N width"]
    innovation_cov: Float[Array, "N width width"]
    gated: Bool[Array, " N"]
    first_bad_step: Int[Array, ""]


class Schedule(Module):
    """Which sensor had a reading in which row of a record."""

    layout: Layout = eqx.field(static=True)
    t: Float[Array, " T"]
    has_reading: Bool[Array, "T sensors"]

    @classmethod
    def of(cls, record: Record) -> "Schedule | None":
        if record.layout is None:
            return None
        xp = namespace(record.y)
        observed = ~xp.isnan(xp.asarray(record.y))
        has_reading = xp.stack([observed[:, columns].any(1) for columns in record.layout.columns().values()], 1)
        return cls(record.layout, np.arange(len(record)) if record.t is None else record.t, has_reading)  # type: ignore[arg-type]

    def split(self, estimates: Any, first_bad_step: Int[Array, "*runs"]) -> dict[str, Readings]:
        """The estimates may be those of several runs, if these had their readings in the same rows."""
        if is_traced(self.has_reading):
            raise TypeError(
                "result.sensors has a row for each reading, and their number is unknown while y is traced. Return "
                "the result from jit or vmap first, or use result.innovation, which is NaN where there is no reading."
            )
        by_run = np.asarray(self.has_reading).reshape(-1, *self.has_reading.shape[-2:])
        if (by_run != by_run[0]).any():
            raise ValueError("the runs in this result have readings at different times. Pick one run first.")
        pairs = zip(self.layout.columns().items(), by_run[0].T, strict=True)
        return {
            name: self._readings(estimates, first_bad_step, np.flatnonzero(present), columns)
            for (name, columns), present in pairs
        }

    def _readings(self, estimates: Any, first_bad_step: Array, rows: np.ndarray, columns: slice) -> Readings:
        xp: Any = jnp if is_traced((estimates, self.t, first_bad_step)) else np
        z = xp.asarray(estimates.innovation)
        gated = xp.asarray(getattr(estimates, "gated", np.zeros(z.shape, bool)))
        gated = gated[..., columns].any(-1) if gated.ndim == z.ndim else gated
        bad = xp.asarray(first_bad_step)
        readings = Readings(
            t=xp.asarray(self.t)[..., rows],
            innovation=z[..., rows, columns],
            innovation_cov=xp.asarray(estimates.innovation_cov)[..., rows, columns, columns],
            gated=gated[..., rows],
            first_bad_step=xp.where(bad < 0, bad, xp.searchsorted(rows, bad)),
        )
        return on_device(readings)
