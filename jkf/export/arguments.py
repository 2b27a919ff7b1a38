"""The arguments that `export_c` and `compile_c` share."""

from typing import Any

import numpy as np

from jkf.filters import driver
from jkf.filters.base import Filter
from jkf.filters.functions import pair_with_records
from jkf.runtime.data.arrays import Numbers
from jkf.runtime.data.record import Record, holds_records
from jkf.runtime.jit.tracing import is_traced


def checked_dtype(dtype: Any) -> type:
    for precision in (np.float64, np.float32):
        if dtype is not None and np.dtype(precision) == dtype:
            return precision
    raise ValueError(f"dtype is {dtype!r}, but must be 'float64' or 'float32'.")


def checked_filter_and_record(filter: Any, y: Numbers, u: Numbers, t: Numbers) -> tuple[Filter, Record]:
    if holds_records(y):
        raise TypeError("y is a list of records, but one serves as the example. Pass one.")
    if is_traced((filter, y, u, t)):
        raise TypeError("filter or its record is being traced, but C needs their values. Call this outside jit.")
    ((chosen, record),) = pair_with_records(filter, y, u, t)
    if chosen.is_random:
        raise TypeError(
            "filter draws random numbers, which the exported C cannot. Export a Kalman-type filter or an IMM."
        )
    driver.check_data(chosen, None, record.y, record.t)
    driver.check_shapes(chosen, record.samples(), record)
    return chosen, record
