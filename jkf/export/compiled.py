"""`compile_c`: the exported C, built and stepped from Python."""

import ctypes
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np

from jkf.export.arguments import checked_dtype, checked_filter_and_record
from jkf.export.build import load_library
from jkf.export.c.header import write_header
from jkf.export.c.interface import MEANINGS, Status, list_estimate_members
from jkf.export.c.source import write_source
from jkf.export.description import describe
from jkf.export.graph.nodes import Kind
from jkf.export.step import trace_step
from jkf.export.structs import StateLayout, struct_dtype
from jkf.filters.base import Filter
from jkf.filters.stepping import Outcome
from jkf.models.base import Model
from jkf.runtime.data.arrays import Numbers, real, shape_error
from jkf.runtime.data.dates import as_seconds
from jkf.runtime.data.labels import match_columns
from jkf.runtime.data.record import Record, Sample

_PREFIX = "jkf"


def compile_c(
    filter: Model | Filter, y: Numbers, u: Numbers = None, t: Numbers = None, *, dtype: Any = "float64"
) -> "CompiledFilter":
    """Build the C that `export_c` writes, and load it. The build is kept on disk for the next process.

    Args:
        filter, y, u, t, dtype: as for `export_c`. The record only fixes the shapes and the names.

    Returns:
        An object with `step(y, u, t)`, `reset()` and `state`. A `Stream` takes it in place of a filter.
    """
    precision = checked_dtype(dtype)
    with jax.enable_x64(True):
        return CompiledFilter(*checked_filter_and_record(filter, y, u, t), precision)


class _Field(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int  # in bytes
    is_flag: bool


class CompiledEstimate:
    """The fields of the C estimate, as NumPy arrays. Each is made when it is read."""

    __slots__ = ("_fields", "_struct")

    def __init__(self, struct: bytes, fields: dict[str, _Field]):
        self._struct = struct
        self._fields = fields

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._fields:
            raise AttributeError(f"the estimate has no field {name!r}")
        shape, dtype, offset, is_flag = self._fields[name]
        values = np.ndarray(shape, dtype, self._struct, offset)
        if is_flag:
            return values != 0
        return values.copy() if shape else values[()]

    def __dir__(self) -> list[str]:
        return list(self._fields)

    def __repr__(self) -> str:
        return f"CompiledEstimate({', '.join(f'{name}={getattr(self, name)!r}' for name in self._fields)})"


class CompiledFilter:
    """A filter in C that keeps its state. One thread at a time may use it.

    Attributes:
        filter: the one from which it was compiled.
    """

    def __init__(self, filter: Filter, record: Record, dtype: type):
        self.filter = filter
        step = trace_step(filter, record, dtype)
        source = write_source(step, _PREFIX)
        header = write_header(step, describe(filter, record, step), _PREFIX, source.stack)
        self._library = load_library({f"{_PREFIX}.h": header, f"{_PREFIX}.c": source.text})
        self._labels = record.labels
        self._layout = StateLayout(step)
        self._is_timed = step.is_timed

        estimate = struct_dtype(step, list_estimate_members(step))
        places: Any = estimate.fields
        self._fields = {}
        for field in step.estimate:
            stored, offset = places[field.name]
            self._fields[field.source] = _Field(field.value.shape, stored.base, offset, field.kind is Kind.BOOL)
        # The C function always gets the same buffers, so a step allocates nothing but its result.
        self._state = np.zeros((), self._layout.dtype)
        self._estimate = np.zeros((), estimate)
        self._y: np.ndarray = np.zeros(step.shapes.y.shape, dtype)
        self._u: np.ndarray | None = None if step.shapes.u is None else np.zeros(step.shapes.u.shape, dtype)
        self._variances = np.zeros_like(self._y) if step.count("variances") else None
        self._t = ctypes.c_double()
        arrays = [self._y, self._u] if self._variances is None else [self._y, self._variances, self._u]
        self._arguments = (_pointer(self._state), *map(_pointer, arrays), self._t, _pointer(self._estimate))
        self._step = self._library[f"{_PREFIX}_step" + ("" if self._variances is None else "_with_variances")]
        self.reset()

    def reset(self) -> None:
        """Go back to the state before any sample."""
        self._library[f"{_PREFIX}_init"](_pointer(self._state))

    def step(self, y: Numbers, u: Numbers = None, t: Numbers = None, *, variances: Numbers = None) -> CompiledEstimate:
        """Take one sample. If it is refused, this raises a `ValueError`, and the state is as it was.

        Args:
            y, u, t: the sample's outputs, with NaN for a missing value, its inputs and its time.
            variances: one for each output, if the example record had some.

        Returns:
            The estimate: `mean`, `cov`, `log_likelihood` and the other fields that the header lists.
        """
        self._take(y, u, t, variances)
        status = self._step(*self._arguments)
        if status:
            raise ValueError(f"the step was refused, and the state is as it was: {MEANINGS[Status(status)]}.")
        return CompiledEstimate(self._estimate.tobytes(), self._fields)

    @property
    def state(self) -> Any:
        """As the filter's own kind of state, for `forecast` or `save_state`. Assign one to go on from it."""
        return self._layout.unpack(self._state.tobytes())

    @state.setter
    def state(self, state: Any) -> None:
        self._restore(self._layout.pack(state))

    def __reduce__(self) -> NoReturn:
        raise TypeError("a compiled filter cannot be copied. Call compile_c again, and assign this one's state to it.")

    def _take(self, y: Any, u: Any, t: Any, variances: Any) -> None:
        """Check a sample, and put it into the buffers."""
        self._y[...] = y if _fits(y, self._y) else _checked("y", y, self._y, self._labels.y)
        if u is not None or self._u is not None:
            _check_presence("u", u, self._u is not None)
            self._u[...] = u if _fits(u, self._u) else _checked("u", u, self._u, self._labels.u)  # type: ignore[index, arg-type]
        if t is not None or self._is_timed:
            _check_presence("t", t, self._is_timed)
            self._t.value = t if isinstance(t, float) else _checked_time(t)
        if self._variances is not None:
            self._variances[...] = 0 if variances is None else _checked("variances", variances, self._variances, None)
        elif variances is not None:
            _check_presence("variances", variances, False)

    def _restore(self, struct: bytes) -> None:
        ctypes.memmove(_pointer(self._state), struct, len(struct))

    # A `Stream` keeps its own states, as bytes. These methods are its `Stepper`.

    def pack_state(self, state: Any) -> bytes:
        if state is not None:
            return self._layout.pack(state)
        struct = np.zeros_like(self._state)
        self._library[f"{_PREFIX}_init"](_pointer(struct))
        return struct.tobytes()

    def advance(self, state: bytes, sample: Sample) -> tuple[bytes, Outcome]:
        variances = sample.variances if sample.variances is not None and sample.variances.any() else None
        self._take(sample.y, sample.u, sample.t if self._is_timed else None, variances)
        saved = self._state.tobytes()
        self._restore(state)
        status = self._step(*self._arguments)
        state = self._state.tobytes()
        self._restore(saved)
        estimate = CompiledEstimate(self._estimate.tobytes(), self._fields)
        if status:
            unknown = estimate.mean * np.nan, estimate.cov * np.nan
            return state, Outcome(*unknown, estimate.gated & False, healthy=True, refusal=MEANINGS[Status(status)])
        return state, Outcome(estimate.mean, estimate.cov, estimate.gated, True)

    def unpack_state(self, state: bytes) -> Any:
        return self._layout.unpack(state)

    def check_variances(self) -> None:
        _check_presence("variances", True, self._variances is not None)


def _pointer(array: np.ndarray | None) -> ctypes.c_void_p:
    return ctypes.c_void_p(None if array is None else array.ctypes.data)


def _fits(values: Any, buffer: Any) -> bool:
    """Whether they need no check or conversion."""
    return type(values) is np.ndarray and values.shape == buffer.shape and values.dtype.kind == "f"


def _checked(name: str, values: Any, buffer: np.ndarray, columns: Any) -> np.ndarray:
    with jax.enable_x64(True):
        array = np.asarray(real(name, match_columns(name, values, columns, row=True)))
    if array.shape != buffer.shape and not (array.size == buffer.size == 1):
        raise shape_error(name, array.shape, buffer.shape, "that is its shape in the example record")
    return array


def _checked_time(t: Any) -> float:
    return _checked("t", as_seconds("t", t), np.zeros(()), None).item()


def _check_presence(name: str, values: Any, is_wanted: bool) -> None:
    if is_wanted and values is None:
        raise ValueError(f"{name} is missing, but the example record had it. Pass it at each step.")
    if not is_wanted and values is not None:
        raise ValueError(f"{name} is given, but the example record had none. Compile with a record that has {name}.")
