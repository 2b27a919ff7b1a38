"""Three public-domain series. The first two are as the statsmodels package distributes them."""

from importlib import resources
from typing import Any


def load_nile() -> Any:
    """Return the yearly flow of the Nile at Aswan, 1871 to 1970, in 1e8 m³, as a pandas Series.

    References:
        G. W. Cobb, "The Problem of the Nile: Conditional Solution to a Changepoint Problem", Biometrika 65 (1978).
    """
    return _series("nile.csv", parse_dates=False).astype(float)


def load_co2() -> Any:
    """Return the weekly CO2 in the air at Mauna Loa, 1958 to 2001, in ppm, as a pandas Series with 59 gaps.

    References:
        Measured by C. D. Keeling and T. P. Whorf, Scripps Institution of Oceanography, and published in 2004 by the
        Carbon Dioxide Information Analysis Center, Oak Ridge National Laboratory.
    """
    return _series("co2.csv", parse_dates=True)


def load_polio() -> Any:
    """Return the monthly cases of poliomyelitis in the United States, 1970 to 1983, as a pandas Series.

    References:
        Reported by the U.S. Centers for Disease Control, and listed by S. L. Zeger, "A Regression Model for Time
        Series of Counts", Biometrika 75 (1988).
    """
    return _series("polio.csv", parse_dates=True).astype(float)


def _series(name: str, parse_dates: bool) -> Any:
    import pandas as pd

    with (resources.files("jkf.io") / "data" / name).open("rb") as file:
        return pd.read_csv(file, index_col=0, parse_dates=parse_dates).iloc[:, 0]
