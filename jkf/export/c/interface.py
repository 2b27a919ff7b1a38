"""What the three C files and the Python wrapper agree on: the statuses, the structs and the functions."""

import enum
from typing import NamedTuple

from jkf.export.graph.nodes import Kind
from jkf.export.step import LAST_TIME, Step


class Status(enum.IntEnum):
    OK = 0
    BAD_TIME = 1
    BAD_READING = 2
    BAD_INPUT = 3
    BREAKDOWN = 4
    PAST_THE_END = 5

    def macro(self, prefix: str) -> str:
        return f"{prefix.upper()}_{self.name}"


MEANINGS = {
    Status.OK: "the step was taken",
    Status.BAD_TIME: "t is not finite, or is before the last step's",
    Status.BAD_READING: "y is NULL or has an infinite value, or a given variance is negative or not finite",
    Status.BAD_INPUT: "u is missing, or has a value that is not finite",
    Status.BREAKDOWN: "the estimate would not be finite, or a variance would be negative",
    Status.PAST_THE_END: "the filter's time-varying entries are used up",
}


class Member(NamedTuple):
    """Of a struct."""

    name: str
    kind: Kind
    shape: tuple[int, ...]


def list_state_members(step: Step) -> list[Member]:
    members = [Member(field.name, field.kind, (field.size,)) for field in step.state]
    if step.is_timed:
        members.append(Member(LAST_TIME, Kind.TIME, ()))
    return members or [Member("unused", Kind.BOOL, ())]  # C has no empty struct.


def list_estimate_members(step: Step) -> list[Member]:
    return [Member(field.name, field.kind, field.value.shape) for field in step.estimate]


class Declarations(NamedTuple):
    init: str
    step: str
    step_with_variances: str | None


def declare_functions(step: Step, prefix: str) -> Declarations:
    def declare_step(name: str, *arrays: str) -> str:
        pointers = "".join(f"const {prefix}_real *{array}, " for array in arrays)
        return f"int {prefix}_{name}({prefix}_state *state, {pointers}double t, {prefix}_estimate *estimate)"

    with_variances = declare_step("step_with_variances", "y", "variances", "u") if step.count("variances") else None
    return Declarations(f"void {prefix}_init({prefix}_state *state)", declare_step("step", "y", "u"), with_variances)
