"""What the production function warns of."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ...data_prep.errors import listing
from ...data_prep.sample import Sample
from ..base import Regressor
from ..cautions import Caution
from ..variation import varies_by_industry
from .spells import Spells


def cautions(spells: Spells, estimates: xr.Dataset) -> list[str]:
    """Warnings for any method, given its point estimates."""
    data = spells.data
    cautions: list[str] = []
    if data.redundant:
        cautions.append(
            Caution(
                f"Dropped {listing(data.redundant)}, as regressor and as instrument: collinear "
                f"with the {'year effects' if data.year_effects else 'constant'} and the "
                "exogenous terms before it.",
                "redundant",
            )
        )
    beta = estimates["beta"].reindex(term=data.terms, fill_value=0).to_numpy()
    if (memory := beta[data.own_lags].sum()) > 0.95 and "returns_to_scale" in estimates:
        cautions.append(
            Caution(
                f"The coefficients on lagged output add up to {memory:.3f}, so returns_to_scale, "
                "a long-run figure that divides by one less that sum, means little.",
                "interpretation",
                "returns_to_scale",
            )
        )
    if "sigma_v" in estimates:
        cautions += _posterior_cautions(spells, estimates)
    if "rho" in estimates and (rho := float(estimates["rho"])) > 0.95:
        cautions.append(
            Caution(
                f"rho is {rho:.3f}: productivity is close to a random walk, and can hardly be "
                "told from the firm effect.",
                "weakly_identified",
                "rho",
            )
        )
    return cautions


def pooled_terms(sample: Sample, regressors: Sequence[Regressor]) -> list[str]:
    """Common shocks mend only part of a posterior's overconfidence in an industry's regressor."""
    pools = [each for each in regressors if varies_by_industry(sample, each.values)]
    text = (
        f"{listing(each.term for each in pools)} varies mainly by industry and year. In placebo "
        "tests on real firms, the posterior of such a term is too narrow even with common shocks. "
        "For this term, report within or system-gmm, whose errors leave out each industry in turn."
    )
    labels = (label for each in pools for label in each.labels)
    return [Caution(text, "industry_regressor", *labels)] * bool(pools)


def _posterior_cautions(spells: Spells, means: xr.Dataset) -> list[str]:
    """Signs in a posterior's means that productivity was not told from the inputs' own shocks."""
    data = spells.data
    found: list[str] = []
    terms, beta = np.array(data.terms), means["beta"].to_numpy()
    flexible = np.isin(np.arange(len(terms)), spells.endogenous[spells.flexible])
    if (negative := flexible & data.inputs & (beta < 0)).any():
        found.append(
            Caution(
                f"The elasticity of {listing(terms[negative])} is negative: omega has probably "
                "taken on that input's own shocks. Do not use these estimates; compare with GMM.",
                "implausible",
                *(f"beta[{x}]" for x in terms[negative]),
            )
        )
    if flexible.any():
        own = means["sigma_u"].to_numpy()[np.isin(spells.chosen, spells.flexible)]
        if (idle := means["response"].to_numpy() * float(means["sigma_xi"]) < 0.1 * own).any():
            found.append(
                Caution(
                    "Productivity explains under 1% of the shocks to "
                    f"{listing(terms[flexible][idle])}, so the bound response > 0 sets the upper "
                    "end of its elasticity. If it is chosen a year ahead, list it in state.",
                    "boundary",
                    "response",
                )
            )
    chosen = [data.regressors[at] for at in spells.endogenous[spells.chosen]]
    columns = [column for each in chosen for column in each.columns]
    two_values = [len(np.unique(spells.values[:, at])) <= 2 for at in spells.chosen]
    if odd := [
        each.name
        for each, dummy in zip(chosen, two_values, strict=True)
        if dummy or any(columns.count(column) > 1 for column in each.columns)
    ]:
        found.append(
            Caution(
                f"{listing(odd)}: modelled as inputs with normal shocks of their own, which "
                "dummies, squares and interactions do not have. Prefer GMM for this formula.",
                "misspecified",
                *(f"beta[{x}]" for x in odd),
            )
        )
    return found
