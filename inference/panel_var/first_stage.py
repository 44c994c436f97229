"""From a model of patent counts to each firm's log intensities, as estimates or as draws."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...data_prep.errors import EstimationError, listing
from ...data_prep.panel import Panel
from ...data_prep.progress import announce
from ...models.cautions import Caution
from ...models.patents.model import LatentFactorPoisson
from ...models.patents.states import each_state
from ...models.patents.values import CountValues, integrated
from ..execution.parallel import run_pieces
from ..patents.filtering import filter_factor
from ..patents.intensities import intensities, with_own_shocks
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
        rows, paths = _paths(each, latent, draws)
        result[:, keys.get_indexer(rows)] = paths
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
    found += _passed_on(stage)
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
    if factors == "firm" or model.options["own_shocks"]:
        return found
    if model.options["loadings"] == "firm":
        found.append(
            Caution(
                "Firms share one factor, so each one's latent intensity is nearly the same series "
                "times its loading. The latent equation describes that one path, not many firms. A "
                "leader's latent intensity is not identified apart from any other shock to the "
                "industry, and its coefficient scales with one over the leader's loading. "
                "Give the model of the counts own_shocks=True, so that each firm has its own path.",
                "weakly_identified",
            )
        )
    else:
        found.append(
            Caution(
                "With one loading, an industry's firms all have the same latent intensity, so its "
                "effects are not identified and the VAR leaves it out. Use own_shocks=True.",
                "not_identified",
            )
        )
    return found


def log_components(counts: Fit, latent: str) -> pd.DataFrame:
    """By firm and year: the paper's two log intensities, which leave out the firm's effect."""
    assert isinstance(counts.model, LatentFactorPoisson)
    model = counts.model if counts.bayesian else counts.model.estimable(year_effects=False)
    values = CountValues.each(
        model.data, counts.thinned(200) if counts.bayesian else counts.estimates
    )
    index = np.mean([each.index[model.data.observed] for each in values], axis=0)
    with np.errstate(divide="ignore"):
        hidden = np.log(intensities(counts).firms[f"latent_{latent}"])
    found = pd.DataFrame(dict(zip(INTENSITIES, (index, hidden), strict=True)))
    # The first year has no earlier counts, so its filtered value is only the factor's prior.
    return found[model.sample.year_index > 0] if latent == "filtered" else found


def _passed_on(stage: FirstStage) -> list[str]:
    """The first stage's own warnings, each kind once, with the fits that it concerns."""
    kinds: dict[tuple[str, ...], dict[Any, Caution]] = {}
    for label, each in stage.fits.items():
        for text in map(Caution.of, each.warnings):
            about = text.parameters or (re.sub(r"[-\d.,]+", "", text.headline),)
            kind = text.code, *dict.fromkeys(name.partition("[")[0] for name in about)
            kinds.setdefault(kind, {}).setdefault(label, text)
    found: list[str] = []
    for texts in kinds.values():
        (label, text), fits = next(iter(texts.items())), len(stage.fits)
        where = f", in {len(texts)} of {fits} fits ({listing(texts)}). For {label}" * (fits > 1)
        found.append(Caution(f"First stage{where}: {text}", text.code))
    return found


def _paths(counts: Fit, latent: str, draws: int) -> tuple[pd.Index, np.ndarray]:
    """The firms and years that a fit covers, and their (draw, row, intensity)."""
    if not counts.bayesian:
        levels = intensities(counts).firms[["observable", f"latent_{latent}"]]
        with np.errstate(divide="ignore"):
            return levels.index, np.log(levels.to_numpy())[None]
    model, paths = counts.model, []
    assert isinstance(model, LatentFactorPoisson)
    data, sample = model.data, counts.thinned(draws)
    if integrated(counts.parameters):
        for state in each_state(data, sample, np.random.default_rng(0)):
            found = with_own_shocks(data, *state)
            paths.append(np.log([found["observable"], found[f"latent_{latent}"]]).T)
    else:
        for values in CountValues.each(data, sample):
            if latent == "filtered":
                laws = filter_factor(data, values)[0]
                hidden = np.log([law.expected_exp(values.loadings) for law in laws]).T
            else:
                hidden = np.outer(values.loadings, values.factor)
            paths.append(np.stack([values.log_observable, hidden], axis=-1)[data.observed])
    rows = pd.MultiIndex.from_frame(model.sample.frame[[model.panel.firm, model.panel.year]])
    return rows, np.array(paths)[np.arange(draws) % len(paths)]
