"""What the panel VAR refuses, and what it warns of."""

import numpy as np
import pandas as pd
import xarray as xr

from ...data_prep.errors import DataError, OptionError, listing
from ...data_prep.formulas.formula import require_independent
from ..arrays import demean, lengths
from ..cautions import FEW_CLUSTERS, Caution
from .arguments import VarArguments

FEWEST_INDUSTRIES = 8
"""Below this many, a jackknife of industries is too noisy to be the default."""


def require_enough(model: VarArguments) -> None:
    """Refuse a sample that cannot identify the model."""
    data, sample, k = model.data, model.sample, len(model.variables)
    least = k + 2 + bool(model.leaders)
    if len(sample.firms) < least:
        raise DataError(
            f"Too few firms: a VAR in {k} variable(s) needs at least {least} to tell firm "
            f"effects from shocks, but there are {len(sample.firms)}.\n{sample}"
        )
    if np.unique(data.firm[data.pairs[1:][np.diff(data.pairs) == 1]]).size < least:
        raise DataError(
            f"Too few years: at least {least} firms need 3 usable years in a row, to tell "
            f"persistence from firm effects.\n{sample}"
        )
    if model.common_shocks:
        _require_shared(model)
    terms = [f"the leaders' {term}" for term in model.leader_terms]
    names = [*model.variables, *model.exogenous, *terms]
    raw = np.hstack([model.columns[sample.keep], data.values[:, model.columns.shape[1] :]])
    years = " and year" * model.year_effects
    within = pd.DataFrame(demean(data.values, data.firm), columns=names)
    if model.effects == "random":
        centred = data.values[:, k:] - data.values[:, k:].mean(axis=0) * model.intercept
        absorbed = "year effects" if model.year_effects else "the intercept"
        require_independent(pd.DataFrame(centred, columns=names[k:]), raw[:, k:], absorbed)
        within = within.iloc[:, :k]
        _require_free_starts(model)
    require_independent(within, raw[:, : within.shape[1]], f"firm{years} effects")
    common = demean(data.values[:, :k], data.year).std(axis=0) < 1e-9 * data.within_scale[:k]
    if common.any():
        raise DataError(
            f"{listing(np.array(model.variables)[common])} is the same for all firms in each "
            "year, so it cannot be a variable of a panel VAR. Move it to exogenous."
        )


def _require_shared(model: VarArguments) -> None:
    """Refuse common shocks that cannot be told from year effects or from firms' own shocks."""
    if model.year_effects and len(model.industries) == 1:
        raise OptionError(
            "In one industry, year effects already absorb every common shock. Drop year_effects or "
            "common_shocks, or give the panel several industries."
        )
    if np.bincount(model.industry).max() < 2:
        raise DataError(
            f"common_shocks needs industries of several firms, but each {model.panel.industry} "
            "has one. Give the panel a broader industry column."
        )


def _require_free_starts(model: VarArguments) -> None:
    """If regressors can fit a combination of the first observations, omega_0 can be singular."""
    data, k = model.data, len(model.variables)
    regressors = data.values[data.first, k:]
    if model.intercept:
        regressors = np.column_stack([np.ones(len(regressors)), regressors])
    used = int(np.linalg.matrix_rank(regressors / lengths(regressors)))
    if len(regressors) < k + used:
        raise DataError(
            f"Too few firms: the regressors can fit a combination of the {len(regressors)} firms' "
            f"first observations exactly, so the likelihood has no maximum. It needs {k + used} "
            "firms, fewer regressors or effects='fixed'."
        )


def cautions(model: VarArguments, estimates: xr.Dataset) -> list[str]:
    """What a reader of any method's estimates must know."""
    sample = model.sample
    found: list[str] = []
    if (root := float(estimates.get("max_eigenvalue", 0))) >= 1:
        found.append(
            Caution(
                f"The largest eigenvalue of zeta has modulus {root:.3f}, so the VAR is not "
                "stationary and its impulse responses do not die out.",
                "explosive",
                "max_eigenvalue",
            )
        )
    if len(sample.firms) < FEW_CLUSTERS:
        found.append(
            Caution(
                f"There are only {len(sample.firms)} firms. Classical errors assume many and are "
                "too small here, and a posterior leans on its priors.",
                "few_clusters",
            )
        )
    if model.leaders is None:
        return found
    cells = len(np.unique(model.leadership.contest[sample.keep]))
    if cells < FEW_CLUSTERS and not model.common_shocks:
        found.append(
            Caution(
                f"zeta_leader rests on {cells} industry-years, however many followers there are. "
                "Any shock common to an industry's firms is credited to its leader, and intervals "
                "that take firms as independent are then far too narrow. Use common_shocks=True.",
                "narrow",
                "zeta_leader",
            )
        )
    if model.year_effects and cells == len(np.unique(model.data.year)):
        found.append(
            Caution(
                "In one industry, year effects absorb the followers' response to their leader. "
                "zeta_leader then comes only from comparing the leaders with their followers.",
                "absorbed",
                "zeta_leader",
            )
        )
    leaders = model.columns[model.leadership.leads][:, model.leading]
    far = np.abs(np.nanmean(leaders, axis=0)) > 3 * np.nanstd(leaders, axis=0)
    if far.any():
        found.append(
            Caution(
                f"The leaders' {listing(np.array(model.variables)[model.leading][far])} lies far "
                "from zero. A leader's own term is zero, so zeta_leader may reflect how leaders' "
                "levels differ from followers', and may change with the units under a log. "
                "Subtract the leaders' mean first.",
                "units",
                "zeta_leader",
            )
        )
    return found
