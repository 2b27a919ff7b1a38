"""A filter's step as a graph, with the fields of its state and of its estimate in C."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jkf.export.c.text import identifier
from jkf.export.checked_step import checked_step
from jkf.export.graph.arrays import Arrays
from jkf.export.graph.nodes import Graph, Kind, Node, Value
from jkf.export.graph.slots import Slots, Version, find_carried_slots
from jkf.export.translation.interpreter import Interpreter
from jkf.filters import driver
from jkf.filters.base import Filter
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.modules import in_precision

LAST_TIME = "last_time"
"""The state's field for the time of the last step, if the samples have times."""

_SETTABLE = ("mean", "theta")  # of a state: stored whole, so that a program can set them


class StateField(NamedTuple):
    """The variables of one of the state's arrays."""

    name: str
    leaf: int
    kind: Kind
    slots: list[int]
    entries: list[int]  # of the flat array, that it holds
    is_whole: bool  # whether it has one slot for all of them, and not one for each
    initial: np.ndarray

    @property
    def size(self) -> int:
        return len(self.entries)


class EstimateField(NamedTuple):
    name: str  # in C
    source: str  # in Python
    kind: Kind
    value: Value


@dataclasses.dataclass
class Step:
    """What the C files are written from.

    Attributes:
        following: the node of each slot after the step.
        is_healthy: a node that is true if the result is finite, and no variance is negative.
        is_in_range: a node that is true while the time-varying matrices have an entry for the step.
    """

    graph: Graph
    shapes: Sample  # of one sample
    structure: Any  # of the state, as a pytree
    slots: Slots
    state: list[StateField]
    following: tuple[int, ...]
    estimate: list[EstimateField]
    is_healthy: int
    is_in_range: int

    @property
    def is_timed(self) -> bool:
        return self.shapes.t is not None

    def count(self, part: str) -> int:
        """The entries of a sample's `y`, `u` or `variances`."""
        shape = getattr(self.shapes, part)
        return 0 if shape is None else int(np.prod(shape.shape))


def trace_step(filter: Filter, record: Record, dtype: type) -> Step:
    """The step of a filter for samples like the record's, with the tolerances that jkf has in this precision."""
    if record.initial is not None:
        filter = filter.starting_from(record.initial)
    parts = record.samples()._replace(x=None)
    with jax.enable_x64(dtype is np.float64), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Explicitly requested dtype float64")  # A user's arrays are rounded too.
        filter = in_precision(filter)
        sample = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], dtype), parts)
        initial = driver.initial_state(filter, jax.tree.map(lambda shape: jnp.zeros(shape.shape, dtype), sample))
        trace = jax.make_jaxpr(checked_step(filter, initial), return_shape=True)
        jaxpr, (end, estimate, _, _) = trace(initial, sample)
        if _shapes(end) != _shapes(initial):
            raise ValueError("filter's state changes its shape or type in a step. Let init return what advance does.")
        return _translate(Interpreter(Graph(dtype)), jaxpr, initial, sample, estimate)


def _shapes(tree: Any) -> list[Any]:
    return [(leaf.shape, Kind.of(leaf.dtype)) for leaf in jax.tree.leaves(tree)]


def _translate(interpreter: Interpreter, jaxpr: Any, initial: Any, sample: Sample, estimate: Any) -> Step:
    graph = interpreter.graph
    leaves = jax.tree.leaves(initial)
    names = _name_leaves([path for path, _ in jax.tree.leaves_with_path(initial)])
    first = [interpreter.constants(np.asarray(leaf)) for leaf in leaves]
    inputs = _sample_arguments(interpreter, sample)
    others: list[Value] = []  # the results beside the state, from the last translation

    def step(slots: Slots) -> tuple[Version, Version]:
        state = slots.scatter(_state_arguments(graph, slots, names))
        results = interpreter.evaluate(jaxpr, *state, *inputs)
        others[:] = results[len(first) :]
        return state, results[: len(first)]

    whole = [leaf for leaf, name in enumerate(names) if name in _SETTABLE and leaves[leaf].size]
    slots, following = find_carried_slots(interpreter.arrays, first, step, whole)
    *values, is_healthy, is_in_range = others
    fields: list[EstimateField] = []
    for (source, shape), value in zip(estimate.items(), values, strict=True):
        kind = Kind.of(shape.dtype)
        name = identifier(source, [earlier.name for earlier in fields])
        fields.append(EstimateField(name, source, kind, interpreter.arrays.convert(value, kind)))
    return Step(
        graph=graph,
        shapes=sample,
        structure=jax.tree.structure(initial),
        slots=slots,
        state=_list_state_fields(graph, slots, names),
        following=slots.gather(following),
        estimate=fields,
        is_healthy=_merge_finite_tests(interpreter.arrays, int(is_healthy)),
        is_in_range=int(is_in_range),
    )


def _merge_finite_tests(arrays: Arrays, is_healthy: int) -> int:
    """Replace `isfinite(a) && isfinite(b) …` by `isfinite(a + b + …)`, which needs only one branch.

    If the sum overflows, that counts as a breakdown too.
    """
    graph = arrays.graph
    tests = graph.split_conjunction(is_healthy)
    terms = np.array([graph[test].operands[0] for test in tests if graph[test].op == "is_finite"], int)
    while len(terms) > 1:  # in pairs, so that the additions do not wait for each other
        half = len(terms) // 2
        terms = np.append(arrays.apply("add", terms[:half], terms[half : 2 * half]), terms[2 * half :])
    merged = [test for test in tests if graph[test].op != "is_finite"]
    merged += [arrays.scalars.apply("is_finite", total) for total in terms.tolist()]
    return int(arrays.reduce("and", np.array(merged), Kind.BOOL))


def _name_leaves(paths: Any) -> list[str]:
    """A name in C for each of the state's arrays, without the words for jkf's own nesting."""
    names: list[str] = []
    for path in paths:
        words = jax.tree_util.keystr(path, simple=True, separator=" ").split()
        words = ["cov" if word == "spread" else word for word in words if word not in ("belief", "inner")] or words
        names.append(identifier("_".join(words), [LAST_TIME, *names]))
    return names


def _sample_arguments(interpreter: Interpreter, sample: Sample) -> list[Value]:
    graph = interpreter.graph
    values = []
    for name, shape in sample._asdict().items():
        if shape is None:
            continue
        if name == "t":
            kind = Kind.TIME if graph.dtype is np.float32 else Kind.REAL
            values.append(np.array(graph.add(Node("argument", kind, (), name))))
        else:
            array = graph.add(Node("argument", Kind.REAL, (), name, int(np.prod(shape.shape))))
            values.append(graph.entries(array, shape.shape))
    interpreter.arrays.scalars.may_be_nan.update(values[0].tolist())
    return values


def _list_state_fields(graph: Graph, slots: Slots, names: list[str]) -> list[StateField]:
    fields = []
    for leaf in dict.fromkeys(slot.leaf for slot in slots.slots):
        places = [place for place, slot in enumerate(slots.slots) if slot.leaf == leaf]
        own = [slots.slots[place] for place in places]
        values = graph.constant_values(slots.first[leaf]).ravel().astype(graph.numpy_type(own[0].kind))
        is_whole = own[0].entry is None
        entries: list[Any] = list(range(len(values))) if is_whole else [slot.entry for slot in own]
        fields.append(StateField(names[leaf], leaf, own[0].kind, places, entries, is_whole, values[entries]))
    return fields


def _state_arguments(graph: Graph, slots: Slots, names: list[str]) -> list[int]:
    """The node that reads each slot from the state."""
    variables: list[int] = []
    for field in _list_state_fields(graph, slots, names):
        array = graph.add(Node("argument", field.kind, (), f"state->{field.name}", field.size))
        variables += [array] if field.is_whole else graph.entries(array, (field.size,)).tolist()
    return variables
