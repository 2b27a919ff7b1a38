import numpy as np
import pandas as pd
import pytest

from jkf.cli.arguments import parse
from jkf.cli.data import read


@pytest.fixture
def times(tmp_path):
    def times(cells, *flags):
        (tmp_path / "log.csv").write_text("t,y\n" + "".join(f"{cell},{k}\n" for k, cell in enumerate(cells)))
        return read(parse(["track", str(tmp_path / "log.csv"), "--output", "y", "--time", "t", *flags]), evenly=True).t

    return times


@pytest.mark.parametrize(("cells", "step"), [([45292, 45293, 45295], "D"), ([45292, 45292.0416666667, 45292.125], "h")])
def test_serial_days_warn_and_become_dates_on_request(times, cells, step):
    with pytest.warns(UserWarning, match="from 2024-01-01 on.*--serial-dates"):
        assert times(cells)[0] == 45292
    assert list(times(cells, "--serial-dates")) == list(pd.date_range("2024-01-01", periods=4, freq=step))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("cells", "flags"), [([45292, 45293], ["--no-serial-dates"]), ([1871, 1872], [])])
def test_plain_numbers_stay_as_they_are(times, cells, flags):
    np.testing.assert_array_equal(times(cells, *flags), cells)


def test_a_number_that_is_no_serial_day_is_refused(times):
    with pytest.raises(ValueError, match="no date of Excel's"):
        times([1.7e9, 1.8e9], "--serial-dates")


def test_a_duration_passes_24_hours_but_a_clock_needs_its_dates(times):
    assert list(times(["23:00:00", "24:00:00", "26:00:00"]).dt.total_seconds() / 3600) == [23, 24, 25, 26]
    with pytest.raises(ValueError, match="midnight; add the dates"):
        times(["23:00:00", "0:00:00"])
