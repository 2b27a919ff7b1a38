"""The largest sizes that jkf takes on. Beyond them, work would not end or would not fit in memory."""

from typing import Any, NamedTuple

from jkf.runtime.data.arrays import whole


class Limit(NamedTuple):
    most: int
    remedy: str

    def check(self, name: str, value: int) -> None:
        if value > self.most:
            raise ValueError(f"{name} is {value:,}, but the limit is {self.most:,}. {self.remedy}")

    def whole(self, name: str, value: Any, least: int) -> int:
        """A Python integer from `least` up to this limit."""
        self.check(name, whole(name, value, least))
        return int(value)


ORDER = Limit(200, "Lower it, or sample more slowly so that fewer states are needed.")
POLES = Limit(20, "Lower it, or use jkf.StateSpace.")
PATH_STATES = Limit(200, "Check the shapes of y and u. Then fit one output at a time, or use jkf.StateSpace.")
KNOTS = Limit(100, "Use fewer, or a module of your own.")
DELAY = Limit(1000, "Shift the input in the record by the known part of the delay, or use jkf.TransferFunction.")
PARAMETERS = Limit(10_000, "Lower the order, or fit fewer inputs and outputs at a time.")
DEGREE = Limit(20, "Lower it, or use jkf.Network.")
TERMS = Limit(2000, "Lower degree or inputs, or use jkf.Network.")
WIDTH = Limit(1024, "Use a smaller network.")
DEPTH = Limit(16, "Use a smaller network.")
HARMONICS = Limit(500, "Use fewer: each adds two states.")
HORIZON = Limit(10_000, "Lower it, or pass objective='simulation' to look over the whole record.")
STARTS = Limit(10_000, "Use fewer.")
WINDOW = Limit(100_000, "Shorten it.")
SOLVER_STEPS = Limit(100_000, "For a stiff equation use jkf.Diffrax.")
