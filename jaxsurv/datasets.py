"""Three small published data sets, each as a dict of NumPy columns.

Their sources and terms are in `data/bundled/README.md` inside the package.
"""

from importlib import resources
from typing import Any

import numpy as np
from numpy.typing import NDArray

__all__ = ["channing", "gbsg", "mgus2"]


def _read(name: str) -> dict[str, NDArray[Any]]:
    text = (resources.files("jaxsurv") / "data" / "bundled" / f"{name}.csv").read_text("utf-8")
    table = np.genfromtxt(text.splitlines(), delimiter=",", names=True, dtype=None, encoding="utf-8")
    return {column: table[column].copy() for column in table.dtype.names or ()}


def gbsg() -> dict[str, NDArray[Any]]:
    """686 women with node-positive breast cancer, from a trial of the German Breast Cancer Study Group.

    `rfstime` is the days to recurrence, death or last contact, and `status` is 1 for the first two.
    """
    return _read("gbsg")


def channing() -> dict[str, NDArray[Any]]:
    """462 residents of Channing House, a retirement centre: data with delayed entry.

    `entry` and `exit` are ages in months, and `death` is 1 for a death. Five rows, as published, have
    no time at risk: keep those with `exit > entry`.
    """
    return _read("channing")


def mgus2() -> dict[str, NDArray[Any]]:
    """1,384 Mayo Clinic patients with monoclonal gammopathy: an illness-death history.

    `ptime` and `pstat` are the months to, and the indicator of, progression. `futime` and `death` are
    the same for death. A few laboratory values are missing.
    """
    return _read("mgus2")
