"""The panel VARs of several industries and leader definitions, and their tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from ...data_prep.errors import OptionError, require_choice, require_level, unknown
from ...models.panel_var.data import usual_industries
from ..result import Fit
from .first_stage import log_components

_BLOCKS = {
    "zeta": ("Own effects", "{}[t-1]"),
    "max_eigenvalue": ("Own effects", "largest eigenvalue"),
    "omega_e": ("Shock covariance", "{}"),
    "zeta_leader": ("Leaders' effects", "{}[t-1]"),
    "B": ("Market effects", "{}"),
}
_FIGURES = ("estimate", "se", "lower", "upper")


@dataclass(frozen=True, eq=False, repr=False)
class LeaderStudy:
    """What `leaders_and_followers` found."""

    fits: Mapping[tuple[Any, str], Fit]
    """By industry and definition. Definitions that pick the same leaders share one fit."""
    skipped: pd.DataFrame
    """The `industry`, `definition` and `reason` of each VAR that could not be fitted."""
    first_stage: Mapping[Any, Fit]
    """The fits of the counts: under `"all"`, or by industry or firm."""
    warnings: tuple[str, ...]
    """About the whole study. Each fit has its own too."""
    seed: int

    @property
    def converged(self) -> bool:
        """Whether both stages converged everywhere."""
        return all(fit.converged for fit in (*self.first_stage.values(), *self.fits.values()))

    @property
    def industries(self) -> list[Any]:
        """Those with a fit."""
        return list(dict.fromkeys(industry for industry, _ in self.fits))

    @property
    def overview(self) -> pd.DataFrame:
        """Each VAR's leaders, size and verdict, by industry and definition."""
        rows = {}
        for key, fit in self.fits.items():
            panel, sample = fit.model.panel, fit.model.sample
            leads = (panel.column("leader") == 1) & panel.column(panel.year).isin(sample.years)
            rows[key] = {
                "leaders": ", ".join(map(str, panel.column(panel.firm)[leads].unique())),
                "firms": len(sample.firms),
                "years": len(np.unique(sample.year_index)),
                "converged": fit.converged,
            }
            if fit.bayesian:
                summary = fit.summary()
                rows[key] |= {"r_hat": summary["r_hat"].max(), "ess": summary["ess"].min()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["industry", "definition"])

    def of(self, industry: Any = None) -> dict[str, Fit]:
        """One industry's fits by definition. A study of one industry needs no name."""
        if industry is None and len(self.industries) == 1:
            industry = self.industries[0]
        if own := {d: fit for (name, d), fit in self.fits.items() if str(name) == str(industry)}:
            return own
        reasons = self.skipped["reason"][self.skipped["industry"].astype(str) == str(industry)]
        if len(reasons):
            raise OptionError(f"Industry {industry} has no results. {reasons.iloc[0]}")
        raise OptionError(unknown("industry", industry, self.industries))

    def table(
        self, industry: Any = None, figure: str = "estimate", level: float = 0.95
    ) -> pd.DataFrame:
        """One industry's results in the shape of the paper's Table 4.

        Rows are regressors and columns equations, so zeta is transposed, as there. Definitions
        with the same leaders share their columns. `figure` may be `"se"`, `"lower"` or `"upper"`,
        or `"both"` for text with each estimate's error in brackets.
        """
        require_choice("figure", figure, (*_FIGURES, "both"))
        if figure == "both":
            estimates, errors = (self.table(industry, each) for each in ("estimate", "se"))
            errors = errors.map(" ({:.3f})".format, na_action="ignore").astype(object).fillna("")
            return (
                estimates.map("{:.3f}".format, na_action="ignore").astype(object).fillna("")
                + errors
            )
        fits, parts = self.of(industry), {}
        for fit in dict.fromkeys(fits.values()):
            title = " ".join(name for name, other in fits.items() if other is fit)
            parts[title + " (not converged)" * (not fit.converged)] = _block(fit, figure, level)
        return pd.concat(parts, axis=1, names=["definition", "equation"])

    def leader_effects(self, level: float = 0.95) -> pd.DataFrame:
        """zeta_leader with intervals, by `industry`, `definition`, `equation` and `leader_term`."""
        require_level(level)
        parts = {}
        for key, fit in self.fits.items():
            index = fit.estimates["zeta_leader"].to_series().index
            summary = fit.summary(level, "zeta_leader")[list(_FIGURES)]
            parts[key] = summary.set_axis(index).assign(converged=fit.converged)
        return pd.concat(parts, names=["industry", "definition"])

    def intensities(self, latent: str = "filtered") -> pd.DataFrame:
        """The mean log `observable` and `latent` intensities, and `firms`, by industry and year.

        These are the paper's Figures 9 to 14. As there, `observable` leaves out the firm's effect.
        """
        require_choice("latent", latent, ("filtered", "smoothed"))
        parts = []
        for fit in self.first_stage.values():
            found, industries = log_components(fit, latent), usual_industries(fit.model.sample)
            firms, years = (found.index.get_level_values(level) for level in (0, 1))
            parts.append(found.assign(industry=industries.reindex(firms).to_numpy(), year=years))
        rows = pd.concat(parts, ignore_index=True).replace([-np.inf, np.inf], np.nan).dropna()
        groups = rows.groupby(["industry", "year"])
        return groups.mean().assign(firms=groups.size())

    def __repr__(self) -> str:
        fits = list(dict.fromkeys(self.fits.values()))
        data = " on simulated data" if fits[0].model.panel.simulated else ""
        verdict = "converged" if self.converged else "NOT CONVERGED"
        if warned := sum(bool(fit.warnings) for fit in self.first_stage.values()):
            verdict += (
                f", with warnings from {warned} of {len(self.first_stage)} first-stage fit(s)"
            )
        lines = [
            f"Leaders and followers by {fits[0].method}{data}: {verdict}",
            f"{len(self.fits)} result(s) from {len(fits)} distinct VAR(s) in "
            f"{len(self.industries)} industry group(s); "
            f"{sum(bool(fit.warnings) for fit in fits)} have warnings of their own.",
        ]
        for (industry, reason), cells in self.skipped.groupby(["industry", "reason"], sort=False):
            cause = str(reason).partition("\n")[0]
            lines.append(f"Skipped {industry} ({', '.join(cells['definition'])}): {cause}")
        lines += [f"Warning: {text}" for text in self.warnings]
        return "\n".join(fill(line, 100, subsequent_indent="  ") for line in lines)


def _block(fit: Fit, figure: str, level: float) -> pd.DataFrame:
    estimates, rows = fit.estimates, {}
    equations = estimates["equation"].to_numpy()
    for name in (name for name in _BLOCKS if name in estimates):
        values, (block, pattern) = fit.summary(level, name)[figure].to_numpy(), _BLOCKS[name]
        if not estimates[name].ndim:
            rows[block, pattern] = np.append(values, np.full(len(equations) - 1, np.nan))
            continue
        terms = estimates[estimates[name].dims[1]].to_numpy()
        for term, row in zip(terms, values.reshape(len(equations), -1).T, strict=True):
            rows[block, term if term.startswith("lag(") else pattern.format(term)] = row
    return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows), equations)
