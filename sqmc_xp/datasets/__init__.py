"""Two small public-domain data sets, as the statsmodels package distributes them."""

from importlib.resources import files

import numpy as np
from numpy.typing import NDArray

__all__ = ["nile", "us_growth"]


def nile() -> NDArray[np.float64]:
    """Return the yearly flow of the Nile at Aswan from 1871 to 1970, shape (100,).

    The unit is 10^8 cubic metres. Source: Cobb (1978), Biometrika 65(2), 243-251.
    """
    return _table("nile.csv")[:, 1].copy()


def us_growth() -> NDArray[np.float64]:
    """Return the growth of US real GDP and real private investment, shape (202, 2).

    The rows are quarterly log growth in per cent, from 1959 Q2 to 2009 Q3. Source: FRED,
    Federal Reserve Bank of St. Louis, as compiled by Skipper Seabold in December 2009.
    """
    return 100 * np.diff(np.log(_table("us_macro.csv")[:, 2:]), axis=0)


def _table(name: str) -> NDArray[np.float64]:
    lines = files(__name__).joinpath(name).read_text().splitlines()
    return np.loadtxt(lines, delimiter=",", skiprows=1)
