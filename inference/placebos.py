"""Refits in which the truth is known: a regressor with no effect, or two halves of one sample."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data_prep.errors import DataError, OptionError, unknown
from ..data_prep.sample import Sample
from ..models.base import Model, Regressor
from ..models.variation import varies_by_industry
from . import registry
from .result import Fit
from .uncertainty import jackknife

_PREFIX = "placebo_"


@dataclass(frozen=True, eq=False)
class Trial:
    """What all replications share."""

    model: Model
    method: str
    settings: Mapping[str, Any]
    level: float
    errors: Mapping[str, Any]
    """Options of `summary`."""

    def summaries(self, model: Model, seed: int) -> tuple[Fit, dict[str, pd.DataFrame]]:
        """The fit of `model`, and its summaries: its own and, for a posterior, the jackknife's."""
        settings = {**self.settings, "seed": seed}
        fit = registry.fit(model, self.method, progress=False, **settings)
        tables = {"": fit.summary(self.level, **self.errors)}
        if not self.errors and jackknife.can_resample(fit):
            tables["jackknife_"] = fit.summary(self.level, errors="jackknife")
        return fit, tables


@dataclass(frozen=True, eq=False)
class Donors:
    """A term's series for each firm or industry, ready to be handed to another."""

    term: str
    unit: str
    """`"firm"` or `"industry"`."""
    series: np.ndarray
    """(regressor, unit, year of the panel)"""
    owner: np.ndarray
    """(row of the panel,): each row's unit."""

    @classmethod
    def of(cls, model: Model, term: str) -> "Donors":
        """A year that the donor lacks is interpolated, so that the sample stays as it is."""
        sample, panel, regressors = model.sample, model.panel, _find(model, term)
        by_industry = all(varies_by_industry(sample, each.values) for each in regressors)
        column = panel.column(str(panel.industry) if by_industry else panel.firm)
        owner = pd.factorize(column[sample.keep], use_na_sentinel=False)[1].get_indexer(column)
        series = np.array([_by_unit(sample, owner[sample.keep], x.values) for x in regressors])
        if series.shape[1] < 3 or np.ptp(series, axis=1).max() <= 1e-9 * np.abs(series).max():
            raise DataError(
                f"A placebo needs three or more firms or industries whose {term} differs, since "
                "each gets another's. Without a term, placebo compares halves of the sample."
            )
        return cls(regressors[0].term, "industry" if by_industry else "firm", series, owner.clip(0))

    def shuffled(self, number: int, year: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(row of the panel,): every unit with another unit's series."""
        order = rng.permutation(self.series.shape[1])
        donor = np.empty_like(order)
        donor[order] = np.roll(order, 1)
        return self.series[number % len(self.series), donor[self.owner], year]


def with_placebos(
    trial: Trial, donors: Donors, numbers: Sequence[int], seed: int
) -> dict[str, Any]:
    """The estimates on the placebos `numbers`, all in one fit."""
    panel, prefix = trial.model.panel, _PREFIX
    while any(str(name).startswith(prefix) for name in panel.frame):
        prefix += "x"
    year = panel.years.get_indexer(panel.column(panel.year))
    columns = {
        f"{prefix}{number}": donors.shuffled(number, year, np.random.default_rng([seed, number]))
        for number in numbers
    }
    model = trial.model.with_regressors(panel.assign(**columns), list(columns), donors.term)
    fit, tables = trial.summaries(model, seed + numbers[0])
    owners = {label: x.term for x in model.regressors() if x.term in columns for label in x.labels}
    kept = [label for label in owners if label in tables[""].index]
    if not kept:
        raise DataError(f"{trial.method} has no estimate for a term like {donors.term}.")
    found: dict[str, Any] = {
        "replication": [int(owners[label].removeprefix(prefix)) for label in kept],
        "parameter": [label.replace(owners[label], "placebo") for label in kept],
        "estimate": tables[""].loc[kept, "estimate"].to_numpy(),
    }
    for name, table in tables.items():
        found |= {name + key: table.loc[kept, key].to_numpy() for key in ("se", "lower", "upper")}
    return found | {"converged": fit.converged}


def in_halves(trial: Trial, number: int, seed: int) -> dict[str, Any]:
    """The differences between the estimates from two random halves of the firms."""
    model, panel = trial.model, trial.model.panel
    firms = np.random.default_rng([seed, number]).permutation(model.sample.firms)
    halves = (panel.select(panel.column(panel.firm).isin(x)) for x in np.array_split(firms, 2))
    fits, tables = zip(
        *(trial.summaries(model.replace(panel=half), seed + number) for half in halves), strict=True
    )
    found: dict[str, Any] = {"replication": number, "converged": all(x.converged for x in fits)}
    for name in tables[0]:
        one, other = tables[0][name].align(tables[1][name], "inner", axis=0)
        gap = (one["estimate"] - other["estimate"]).to_numpy()
        reach = np.hypot(*((x["upper"] - x["lower"]).to_numpy() / 2 for x in (one, other)))
        found |= {"parameter": list(one.index), "estimate": gap}
        found[f"{name}se"] = np.hypot(one["se"], other["se"]).to_numpy()
        found |= {f"{name}lower": gap - reach, f"{name}upper": gap + reach}
    return found


def _find(model: Model, term: str) -> list[Regressor]:
    """The regressors called `term`, or by one of their labels. Spaces do not matter."""
    if not (regressors := model.regressors()):
        raise OptionError(
            f"This {type(model).__name__} has no regressor to make a placebo of. Without a term, "
            "placebo compares random halves of the firms."
        )
    wanted = "".join(str(term).split())
    named = [x for x in regressors if wanted in ("".join(y.split()) for y in (x.term, *x.labels))]
    if not named:
        raise OptionError(unknown("term", term, dict.fromkeys(x.term for x in regressors)))
    return named


def _by_unit(sample: Sample, owner: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(unit, year of the panel): the median of `values`, without gaps."""
    years = sample.frame[sample.panel.year].to_numpy()
    grid = pd.Series(values).groupby([owner, years]).median().unstack()
    grid = grid.reindex(columns=sample.panel.years).interpolate(axis=1, limit_direction="both")
    return grid.fillna(grid.mean()).to_numpy()
