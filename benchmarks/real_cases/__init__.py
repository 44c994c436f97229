"""The cases of real_firms.py, a module for each model, and the panels that they share."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from measure import DATA

import innobayes as ib
from innobayes import data_prep as dp


@dataclass(frozen=True)
class Case:
    """One method on two or more panels. A posterior gets a second row, for its jackknife."""

    title: str
    """The model and its options."""
    method: str
    models: dict[str, Callable[[], ib.Model]]
    """By the panel's name."""
    term: str | dict[str, str] | None
    """For all panels or by panel. None compares random halves of the firms."""
    test: str = "firm"
    """What is exchanged: a `firm`'s series, a `pool` or a `leader`; or `halves`."""
    options: dict = field(default_factory=dict)
    note: str = ""
    """The options that the table should name."""
    replications: int = 200
    per_fit: int | None = None


class Missing(Exception):
    """A panel that the project does not ship is not at hand."""


def read(name):
    if not (DATA / name).exists():
        raise Missing(f"{name} is not at hand; set INNOBAYES_DATA to its folder")
    return (pd.read_stata if name.endswith(".dta") else pd.read_csv)(DATA / name)


def hgh():
    """Hall, Griliches and Hausman's firms, less those without an industry."""
    return ib.Panel(read("hgh_patents.csv").dropna(subset="ardssic"), "cusip", "year", "ardssic")


def chuang():
    frame = read("chuang_hsu_kuan_yang.dta")
    frame["sector"] = frame.groupby("PERMCO")["sic3"].transform("last") // 10
    return dp.pool_small_industries(ib.Panel(frame, "PERMCO", "fyear", "sector"), 5)


def hall():
    """Hall's firms with patent counts, in the 1970s."""
    frame = read("hall_panel.csv").query("1970 <= year <= 1979").dropna(subset="patents")
    market = read("sp500_annual.csv").set_index("year")["total_return"]
    frame["market"] = np.log1p(frame["year"].map(market))
    return dp.pool_small_industries(ib.Panel(frame, "cusip", "year", "ardsic"), 10)


def hall_1977_85():
    return ib.Panel(read("hall_1977_85.csv"), "cusip", "year")


def bsv():
    """Bloom, Schankerman and Van Reenen's firms, in two-digit sectors."""
    frame = read("bsv_spillovers.csv").assign(sector=lambda f: f["sic"] // 100)
    return dp.pool_small_industries(ib.Panel(frame, "cusip", "year", "sector"), 10)
