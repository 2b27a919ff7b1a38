"""The columns that the options name."""

import warnings
from typing import Any, NamedTuple

import numpy as np

import jkf

_READING = ("header", "delimiter", "decimal", "dayfirst", "encoding", "sheet")
_JITTER = 0.25  # of a step; months and a logger's clock stay within it
_EXCEL_EPOCH = np.datetime64("1899-12-30", "ms")
_LIKELY_SERIALS = (25_569, 73_051)  # 1970 to 2100
_VALID_SERIALS = (61, 2_958_466)  # from March 1900, after a leap day that only Excel has, to the end of 9999


class Data(NamedTuple):
    y: Any
    u: Any
    t: Any

    @property
    def axis(self) -> Any:
        """What to plot against."""
        if self.t is None:
            return np.arange(len(self.y))
        return self.t.dt.total_seconds() if self.t.dtype.kind == "m" else self.t


def read(options: Any, evenly: bool) -> Data:
    """With `evenly`, rows that the times show to be absent come back as gaps, and other uneven times are refused."""
    times = [] if options.time is None else [options.time]
    reading = {name: getattr(options, name) for name in _READING}
    frame = jkf.read_table(
        options.file, options.output + options.input + times, complete=options.input + times, **reading
    )
    for name in options.output + options.input:
        if frame[name].dtype.kind != "f" or frame[name].count() < 2:
            raise ValueError(f"{options.file}: column {name!r} holds fewer than two numbers. Choose another.")
    if times:
        frame[options.time] = _times(frame[options.time], options)
        frame = _in_order(frame, options, evenly)
    return Data(
        frame[options.output], frame[options.input] if options.input else None, frame[times[0]] if times else None
    )


def _times(t: Any, options: Any) -> Any:
    """Excel's serial days look like any other numbers, so they become dates only on request."""
    if t.dtype.kind != "f" or options.serial_dates is False:
        return t
    place = f"{options.file}: column {options.time!r}"
    if not options.serial_dates:
        if t.between(*_LIKELY_SERIALS).all():
            warnings.warn(
                f"{place} is read as plain numbers, but could hold Excel's dates from {_dates(t)[0]:%Y-%m-%d} on. "
                "Say which with --serial-dates or --no-serial-dates.",
                stacklevel=1,
            )
        return t
    if len(bad := t[~t.between(*_VALID_SERIALS, inclusive="left")]):
        raise ValueError(
            f"{place} holds {bad.iloc[0]}, which is no date of Excel's. Correct it, or leave out --serial-dates."
        )
    return _dates(t)


def _dates(serials: Any) -> Any:
    """To the millisecond, which is all that Excel keeps."""
    return _EXCEL_EPOCH + (serials * 86_400_000).round().astype("int64").astype("timedelta64[ms]")


def _in_order(frame: Any, options: Any, evenly: bool) -> Any:
    t = frame[options.time]
    intervals = np.diff(t.to_numpy()).astype(float)

    def refuse(bad: np.ndarray, cause: str) -> None:
        if bad.any():
            k = int(bad.argmax())
            raise ValueError(f"{options.file}: column {options.time!r} goes from {t[k]} to {t[k + 1]}, {cause}.")

    if t.dtype.kind == "m":
        refuse(np.diff(t.to_numpy()) < -np.timedelta64(12, "h"), "as a clock does at midnight; add the dates to it")
    refuse(intervals < 0, "backwards; sort the rows by time")
    if not evenly:
        return frame
    remedy = "leave out --time to take the rows as they come, or write a continuous-time model"
    refuse(intervals == 0, f"but this model needs one row for each step; {remedy}")
    steps = intervals / np.quantile(intervals, 0.5, method="lower")
    refuse((np.abs(steps - steps.round()) > _JITTER) | (steps < 0.5), f"but this model needs even steps; {remedy}")
    refuse((steps > 1.5) & bool(options.input), f"and the inputs in between are unknown; fill them in, or {remedy}")
    refuse(steps > 100 * len(t), "a gap far longer than the record; correct the time")
    places = np.append(0, steps.round().cumsum()).astype(int)
    frame = frame.set_axis(places).reindex(range(places[-1] + 1))
    return frame.assign(**{options.time: frame[options.time].interpolate()})
