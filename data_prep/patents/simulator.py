"""Simulated patents, citations, assignees and inventors, with the truth that real files hide."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from .. import columns as col
from ..errors import FileError, OptionError, require_count
from ..panel import Panel
from .data import PatentData
from .link import Years, require_years
from .readers import read_patent_tables

_GRANT_LAGS = np.array([0.02, 0.30, 0.42, 0.20, 0.04, 0.02])
_CATEGORIES = np.array(list("ABCFGH"))
_CLASSES_PER_CATEGORY = 10
_COUNTRIES = np.array(["US", "GB", "DE", "JP"])
_LIFETIME = 15
# The chances that a citation is made by the same firm, by its industry, or by anyone.
_CITERS = np.array([0.15, 0.35, 0.5])


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedPatents:
    """Simulated tables in the layout of `read_patent_tables`, and the firms' accounts.

    `lifetime_citations` (by patent) and `citation_lags` (lag by category) are the truth, which
    the tables show only up to their last year.
    """

    patents: pd.DataFrame
    citations: pd.DataFrame
    assignees: pd.DataFrame
    inventors: pd.DataFrame
    match: pd.DataFrame
    accounts: Panel
    lifetime_citations: pd.Series
    citation_lags: pd.DataFrame

    def read(self) -> PatentData:
        """Load the tables."""
        return read_patent_tables(
            self.patents,
            self.citations,
            assignees=self.assignees,
            inventors=self.inventors,
            match=self.match,
            simulated=True,
        )

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write zipped tables in PatentsView's layout, with `match.csv` and `accounts.csv`."""
        patents, people = self.patents, self.inventors
        ids = {"patent_id": patents["patent"]}
        tables = {
            "g_patent": ids
            | {
                "patent_type": "utility",
                "patent_date": patents["grant_year"].astype(str) + "-07-01",
                "withdrawn": 0,
            },
            "g_application": ids
            | {"filing_date": patents["application_year"].astype(str) + "-01-15"},
            "g_cpc_current": ids | {"cpc_sequence": 0, "cpc_subclass": patents["class"]},
            "g_us_patent_citation": self.citations.set_axis(
                ["patent_id", "citation_patent_id"], axis=1
            ),
            "g_assignee_disambiguated": self.assignees.set_axis(
                ["patent_id", "assignee_id"], axis=1
            ),
            "g_inventor_disambiguated": {
                "patent_id": people["patent"],
                "inventor_sequence": people["sequence"],
                "location_id": "place-" + people["country"],
            },
            "g_location_disambiguated": {
                "location_id": "place-" + pd.Series(_COUNTRIES),
                "disambig_country": _COUNTRIES,
            },
        }
        place = Path(folder).expanduser()
        if place.exists() and (place.is_file() or any(place.iterdir())):
            raise FileError(f"{place} is not an empty folder. Real files must not be overwritten.")
        place.mkdir(parents=True, exist_ok=True)
        for name, table in tables.items():
            pd.DataFrame(table).to_csv(place / f"{name}.tsv.zip", sep="\t", index=False)
        self.match.to_csv(place / "match.csv", index=False)
        self.accounts.frame.to_csv(place / "accounts.csv", index=False)

    def __repr__(self) -> str:
        return (
            f"Simulated: {len(self.patents):,} patents, {len(self.citations):,} citations, "
            f"{len(self.accounts.firms):,} firms"
        )


def simulate_patents(
    firms: int = 60,
    years: Years = (1970, 1999),
    *,
    industries: int = 6,
    patents_per_year: float = 8.0,
    citations_per_patent: float = 8.0,
    seed: int | None = None,
) -> SimulatedPatents:
    """Simulate a patent office's files for the grant `years`, and the accounts of its firms.

    Applications are Poisson with an elasticity of 0.6 to R&D, and average `patents_per_year` for a
    firm. Grants take up to five years. A patent's citations arrive over fifteen years, sooner in
    some categories, and average `citations_per_patent` in every cohort, so any fall in the files is
    truncation. Each firm has two assignees, and every tenth sells one half-way through. A further
    tenth of firms is in neither the match nor the accounts, and 2% of patents have two assignees.

    Parameters
    ----------
    firms, industries
        How many of each.
    years
        The first and last grant year.
    patents_per_year, citations_per_patent
        The averages for a firm, and for a patent over its lifetime.
    seed
        The same seed gives the same result.

    Returns
    -------
    SimulatedPatents
        The tables and the firms' `accounts`. `read()` loads them, and `write(folder)` saves them in
        PatentsView's layout.

    Examples
    --------
    >>> simulated = dp.simulate_patents(firms=30, seed=1)
    >>> firms = dp.patent_panel(simulated.read(), simulated.accounts)
    """
    require_count("firms", firms, least=2)
    require_count("industries", industries)
    col.require_between("patents_per_year", patents_per_year, 0)
    col.require_between("citations_per_patent", citations_per_patent, 0)
    first, last = require_years(years)
    rng = np.random.default_rng(seed)
    owners, calendar = firms + firms // 10, np.arange(first - len(_GRANT_LAGS) + 1, last + 1)
    industry = np.arange(owners) % industries
    log_rd = rng.normal(3, 1.2, (owners, 1)) + 0.03 * (calendar - first)
    log_rd += np.cumsum(rng.normal(0, 0.1, log_rd.shape), axis=1)
    rate = np.exp(0.6 * log_rd)
    applications = rng.poisson(patents_per_year * rate / rate.mean())
    firm, period = np.divmod(np.repeat(np.arange(rate.size), applications.ravel()), len(calendar))
    applied = calendar[period]
    granted = applied + rng.choice(len(_GRANT_LAGS), len(firm), p=_GRANT_LAGS)
    # Sorted so, the patents of one year, industry and firm are a range to draw citers from.
    order = np.lexsort((firm, industry[firm], granted))
    order = order[(granted[order] >= first) & (granted[order] <= last)]
    firm, applied, granted = firm[order], applied[order], granted[order]
    if not (count := len(order)):
        raise OptionError("No patent was drawn. Raise patents_per_year or the number of firms.")
    ids = 4_000_000 + np.arange(count)

    typical = rng.random(count) < 0.7
    category = np.where(typical, industry[firm], rng.integers(0, 60, count)) % len(_CATEGORIES)
    niche = (firm // industries + rng.poisson(1.0, count)) % _CLASSES_PER_CATEGORY
    classes = np.array([f"{c}{n:02d}X" for c in _CATEGORIES for n in range(_CLASSES_PER_CATEGORY)])
    patents = pd.DataFrame(
        {
            "patent": ids,
            "application_year": applied,
            "grant_year": granted,
            "category": _CATEGORIES[category],
            "class": classes[category * _CLASSES_PER_CATEGORY + niche],
        }
    )
    lags = _lag_shares()
    expected = citations_per_patent * rng.gamma(2, 0.5, count)
    citing, cited, lifetime = _citations(
        rng, expected, lags[category], granted - first, firm, industry, last - first + 1
    )
    assignees, match = _ownership(rng, ids, firm, firms, (first + last) // 2)

    within = calendar >= first
    rd = np.exp(log_rd[:firms, within]).ravel()
    accounts = pd.DataFrame(
        {
            "firm": np.repeat(_firm_names(np.arange(firms)), within.sum()),
            "year": np.tile(calendar[within], firms),
            "industry": np.repeat(industry[:firms] + 1, within.sum()),
            "rd": rd,
            "sales": rd * rng.lognormal(3, 0.15, len(rd)),
        }
    )
    return SimulatedPatents(
        patents,
        pd.DataFrame({"citing": ids[citing], "cited": ids[cited]}),
        assignees,
        _inventors(rng, ids, rng.dirichlet([3, 2, 1, 1], owners)[firm]),
        match,
        Panel(accounts, "firm", "year", "industry", simulated=True),
        pd.Series(lifetime, index=pd.Index(ids.astype(str), name="patent"), name="citations"),
        pd.DataFrame(lags.T, columns=_CATEGORIES).rename_axis("lag"),
    )


def _lag_shares() -> np.ndarray:
    """(category, lag): a hump that peaks after two to five years."""
    age, peak = np.arange(_LIFETIME + 1) + 0.5, np.linspace(2, 5, len(_CATEGORIES))[:, None]
    shape = age * np.exp(-age / peak)
    return shape / shape.sum(axis=1, keepdims=True)


def _citations(
    rng: np.random.Generator,
    expected: np.ndarray,
    lag_shares: np.ndarray,
    cohort: np.ndarray,
    firm: np.ndarray,
    industry: np.ndarray,
    periods: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The citing and cited patent of each observed citation, and each patent's lifetime count."""
    count, per_year = len(firm), len(industry) * (industry.max() + 1)
    place = industry[firm] * len(industry) + firm
    starts = np.searchsorted(cohort * per_year + place, np.arange(periods * per_year + 1))
    lifetime, pairs = np.zeros(count, dtype=np.int64), []
    for lag in range(_LIFETIME + 1):
        drawn, seen = rng.poisson(expected * lag_shares[:, lag]), cohort + lag < periods
        lifetime += drawn * ~seen
        cited = np.repeat(np.arange(count), drawn * seen)
        year = (cohort[cited] + lag) * per_year
        width = rng.choice([1, len(industry), per_year], len(cited), p=_CITERS)
        low = year + place[cited] // width * width
        # A firm with few patents that year would cite the same one again and again.
        few = starts[low + width] - starts[low] < np.maximum(drawn[cited], 2)
        low, width = np.where(few, year, low), np.where(few, per_year, width)
        choices = starts[low + width] - starts[low]
        citing = starts[low] + (rng.random(len(cited)) * choices).astype(np.int64)
        pairs.append((citing * count + cited)[(choices > 0) & (citing != cited)])
    ordered = np.sort(np.concatenate(pairs))
    citing, cited = np.divmod(ordered[np.diff(ordered, prepend=-1) > 0], count)
    return citing, cited, lifetime + np.bincount(cited, minlength=count)


def _ownership(
    rng: np.random.Generator, ids: np.ndarray, firm: np.ndarray, firms: int, sale_year: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Patents' assignees, and the match of those that belong to the first `firms` firms."""
    assignee = 100 + 2 * firm + (rng.random(len(ids)) < 0.3)
    joint = np.flatnonzero(rng.random(len(ids)) < 0.02)
    assignees = pd.DataFrame(
        {
            "patent": np.r_[ids, ids[joint]],
            "assignee": np.r_[assignee, rng.choice(assignee, len(joint))],
        }
    )
    units = np.arange(2 * firms)
    sold = units % 20 == 1
    match = pd.DataFrame(
        {
            "assignee": 100 + np.r_[units, units[sold]],
            "firm": _firm_names(np.r_[units // 2, (units[sold] // 2 + 1) % firms]),
            "first_year": np.r_[np.full(len(units), np.nan), np.full(sold.sum(), sale_year + 1)],
            "last_year": np.r_[np.where(sold, sale_year, np.nan), np.full(sold.sum(), np.nan)],
        }
    )
    years = {"first_year": "Int64", "last_year": "Int64"}
    return assignees.drop_duplicates(ignore_index=True), match.astype(years)


def _inventors(rng: np.random.Generator, ids: np.ndarray, chances: np.ndarray) -> pd.DataFrame:
    """One or two inventors for each patent, with countries drawn by chances: (patent, country)."""
    rows = np.r_[np.arange(len(ids)), np.flatnonzero(rng.random(len(ids)) < 0.5)]
    country = (rng.random((len(rows), 1)) > chances[rows, :-1].cumsum(axis=1)).sum(axis=1)
    sequence = (np.arange(len(rows)) >= len(ids)).astype(int)
    return pd.DataFrame({"patent": ids[rows], "sequence": sequence, "country": _COUNTRIES[country]})


def _firm_names(firms: np.ndarray) -> list[str]:
    return [f"SIM{number:05d}" for number in firms]
