"""From a model of patent counts to each firm's log intensities, as estimates or as draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...data_prep.errors import EstimationError, listing
from ...data_prep.panel import Panel
from ...data_prep.progress import announce
from ...models.cautions import Caution
from ...models.patents.model import LatentFactorPoisson
from ...models.patents.values import CountValues
from ..execution.parallel import run_pieces
from ..patents.filtering import filter_factor
from ..patents.intensities import intensities
from ..registry import fit
from ..result import Fit

INTENSITIES = ("observable", "latent")


@dataclass(frozen=True)
class FirstStage:
    """The fits of the counts, and the reason for each that failed, by what they cover."""

    fits: dict[Any, Fit]
    failures: dict[Any, str]


def fit_counts(
    model: LatentFactorPoisson,
    groups: pd.Series,
    method: str,
    seed: int,
    *,
    progress: bool,
    **where: Any,
) -> FirstStage:
    """Fit the model to each group of rows apart, so that each has a factor of its own.

    `where` holds the other options of `run_pieces`.
    """
    labels = groups.dropna().unique().tolist()
    inside = progress and len(labels) == 1  # A lone fit shows its own progress.
    pieces = {
        label: (model, groups.isin([label]).to_numpy(), method, seed, inside) for label in labels
    }
    title = f"Patent counts, by {method}"
    announce(title, show=inside)
    done = run_pieces(_fit_rows, pieces, label=title, progress=progress and not inside, **where)
    if not done.results:
        label, cause = next(iter(done.failures.items()))
        raise EstimationError(f"No model of the counts could be fitted. For {label}: {cause}")
    return FirstStage(done.results, done.failures)


def _fit_rows(
    model: LatentFactorPoisson, rows: np.ndarray, method: str, seed: int, progress: bool
) -> Fit:
    own = model if rows.all() else model.replace(panel=model.panel.select(rows))
    return fit(own, method, seed=seed, progress=progress)


def log_intensities(stage: FirstStage, panel: Panel, latent: str, draws: int) -> np.ndarray:
    """(draw, row of the panel, intensity), with NaN in rows that no fit covers.

    Draws are evenly spaced through each posterior. A classical fit gives its estimate each time.
    """
    result = np.full((draws, len(panel), len(INTENSITIES)), np.nan)
    keys = pd.MultiIndex.from_frame(panel.frame[[panel.firm, panel.year]])
    for each in stage.fits.values():
        ids = each.model.sample.frame[[panel.firm, panel.year]]
        result[:, keys.get_indexer(pd.MultiIndex.from_frame(ids))] = _paths(each, latent, draws)
    result[:, ~np.isfinite(result).all(axis=(0, 2))] = np.nan
    return result


def stage_warnings(stage: FirstStage, factors: str, *, carried: bool) -> list[str]:
    """What a reader of the VARs must know about their data."""
    model = next(iter(stage.fits.values())).model
    found: list[str] = []
    if failed := [label for label, each in stage.fits.items() if not each.converged]:
        found.append(
            Caution(
                f"The model of the counts did not converge for {listing(failed)}, so the "
                "intensities cannot be trusted. See the warnings of the fits in first_stage.",
                "not_converged",
            )
        )
    if stage.failures:
        cause = next(iter(stage.failures.values())).partition("\n")[0]
        found.append(
            Caution(
                f"The counts of {listing(stage.failures)} could not be fitted, and are in no VAR. "
                f"For the first of them: {cause}",
                "left_out",
            )
        )
    if not carried:
        found.append(
            Caution(
                "The intensities are estimates but are treated as data, so the intervals are too "
                "narrow. method='nuts' on a Bayesian first stage carries their uncertainty.",
                "narrow",
            )
        )
    if factors != "firm" and model.options["loadings"] == "firm":
        found.append(
            Caution(
                "Firms share one factor, so each one's latent intensity is nearly the same series "
                "times its loading. The latent equation describes that one path, not many firms. A "
                "leader's latent intensity is not identified apart from any other shock to the "
                "industry, and its coefficient scales with one over the leader's loading. "
                "factors='firm' gives each firm its own factor, but needs long series.",
                "weakly_identified",
            )
        )
    elif factors != "firm":
        found.append(
            Caution(
                "With one loading, an industry's firms all have the same latent intensity, so its "
                "effects are not identified and the VAR leaves it out. Use loadings='firm'.",
                "not_identified",
            )
        )
    return found


def _paths(counts: Fit, latent: str, draws: int) -> np.ndarray:
    if not counts.bayesian:
        levels = intensities(counts).firms[["observable", f"latent_{latent}"]].to_numpy()
        with np.errstate(divide="ignore"):
            return np.log(levels)[None]
    assert isinstance(counts.model, LatentFactorPoisson)
    data, paths = counts.model.data, []
    for values in CountValues.each(data, counts.thinned(draws)):
        if latent == "filtered":
            laws = filter_factor(data, values)[0]
            hidden = np.log([law.expected_exp(values.loadings) for law in laws]).T
        else:
            hidden = np.outer(values.loadings, values.factor)
        paths.append(np.stack([values.log_observable, hidden], axis=-1)[data.observed])
    return np.array(paths)[np.arange(draws) % len(paths)]
