"""Blazsek and Escribano in one call: counts, intensities, leaders, and a VAR for each industry."""

import secrets
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ...data_prep.errors import DataError, OptionError, listing, require_choice, require_count
from ...data_prep.formulas.formula import Formula
from ...data_prep.measures.leaders import LEADER_DEFINITIONS, mark_leaders
from ...data_prep.panel import Panel
from ...models.base import require_known
from ...models.cautions import Caution
from ...models.panel_var.data import columns
from ...models.panel_var.model import PanelVAR
from ...models.patents.model import LatentFactorPoisson
from ..classical.errors import KINDS
from ..estimators import Folder, Workers
from ..execution.parallel import require_workers
from ..result import Fit
from . import pooling
from .cells import CellFitter, fit_cells
from .first_stage import INTENSITIES, FirstStage, fit_counts, log_intensities, stage_warnings
from .leader_study import LeaderStudy

_VAR_OPTIONS: tuple[str, ...] = (
    "effects",
    "initial",
    "leader_lags",
    "intercept",
    "unit_diagonals",
    "year_effects",
)
_VAR_OPTIONS += ("common_shocks", "family")
_METHOD_OPTIONS = {
    "qml": ("errors", "starts"),
    "within": ("errors",),
    "nuts": (*pooling.DEFAULTS, "cores", "first_stage_draws"),
}


def leaders_and_followers(
    counts: LatentFactorPoisson | Fit,
    returns: str,
    method: str = "nuts",
    *,
    market: str | None = None,
    citations: str | None = None,
    definitions: Sequence[str] | None = None,
    leading_group: int = 3,
    industries: Sequence[Any] | None = None,
    by_industry: bool = True,
    factors: str = "common",
    latent: str = "filtered",
    seed: int | None = None,
    progress: bool = True,
    workers: Workers = None,
    checkpoint: Folder = None,
    **options: Any,
) -> LeaderStudy:
    """How firms' returns and patent intensities respond to their own past and their leaders'.

    An industry or definition that cannot be fitted is listed in `skipped` with the reason.

    Parameters
    ----------
    counts
        The model of patent counts, or a fit of it. Its panel has all the columns named here.
        Prefer `own_shocks=True`, which gives each firm a latent intensity of its own.
    returns
        The firms' stock returns.
    method
        `"qml"` and `"within"` fit the counts by `"msl"` and treat the intensities as data.
        `"nuts"` samples both stages, and pools the VAR over `first_stage_draws` of the first.
    market
        The market's return; by default the mean of `returns` over the panel's firms.
    citations
        Citations received, corrected for truncation. Definitions (b) and (c) need them.
    definitions
        Those of `mark_leaders`; by default all of the paper's that the data support.
    leading_group
        The number of leaders under definition 2.
    industries
        Those to fit a VAR for; by default all.
    by_industry
        False fits one VAR, `"all"`, in which each firm follows its own industry's leaders.
    factors
        One latent factor `"common"` to all firms, or the counts fitted apart for each
        `"industry"` or, as in the paper, each `"firm"`.
    latent
        `"filtered"` by the earlier years' counts, as in the paper, or `"smoothed"` by all.
    seed, progress
        As for `fit`.
    workers
        A number of processes or a Dask client; by default a process on each core.
    checkpoint
        A folder that keeps each finished fit, from which a repeated call picks up.
    options
        `PanelVAR`'s, such as `common_shocks`, `family` and `year_effects`, and the method's.
        `"nuts"` takes `first_stage_draws`, and for each of those `chains`, `draws`, `tune` and
        `target_accept`.

    Returns
    -------
    LeaderStudy
        It has `fits`, `first_stage`, `overview`, `skipped`, `table()`, `leader_effects()` and
        `intensities()`.

    Examples
    --------
    >>> panel = dp.stock_returns(example_panel(), "value", log=True)
    >>> panel = panel.select(panel.column("sector") == "325")
    >>> counts = ib.LatentFactorPoisson(panel, "patents ~ log(randd)", False, "common")
    >>> study = ib.leaders_and_followers(
    ...     counts, "stock_return", "within", definitions="1a", progress=False, workers=1
    ... )
    >>> list(study.fits)
    [('325', '1a')]
    """
    model = _counts_model(counts, factors)
    require_choice("method", method, _METHOD_OPTIONS)
    require_choice("latent", latent, ("filtered", "smoothed"))
    require_choice("by_industry", by_industry, (True, False))
    require_known("option", options, (*_VAR_OPTIONS, *_METHOD_OPTIONS[method]))
    seed = secrets.randbits(31) if seed is None else seed
    require_count("seed", seed, least=0)
    require_workers(workers)
    where: dict[str, Any] = {"workers": workers, "checkpoint": checkpoint, "progress": progress}
    var = {name: options.pop(name) for name in _VAR_OPTIONS if name in options}
    draws = options.pop("first_stage_draws", 20)
    require_count("first_stage_draws", draws, least=2)
    options = pooling.settings(options) if method == "nuts" else options

    panel, notes = _second_stage_panel(model, returns, market, citations)
    chosen = _industries(panel, industries)
    if definitions is None:
        definitions = [each for each in LEADER_DEFINITIONS[:9] if citations or each[1] == "a"]
    definitions = [definitions] if isinstance(definitions, str) else list(definitions)
    require_count("the number of definitions", len(definitions))
    require_count("leading_group", leading_group)
    everyone = {each: _leaders(panel, each, leading_group) for each in definitions}

    if by_industry and var.get("common_shocks") is True and var.get("year_effects") is True:
        raise OptionError(
            "In one industry, year effects already absorb every common shock. Drop year_effects or "
            "common_shocks, or use by_industry=False."
        )
    with suppress(DataError):  # A misspelt option must not wait for the first stage to end.
        PanelVAR(panel.assign(leader=1), ["stock_return"], leaders="leader", **var)
    require_choice(
        "errors", options.get("errors", "standard"), KINDS + ("industry",) * (not by_industry)
    )

    if isinstance(counts, Fit):
        stage = FirstStage({"all": counts}, {})
    else:
        own = panel.column("firm" if factors == "firm" else "industry").where(chosen)
        groups = pd.Series("all", own.index) if factors == "common" else own.convert_dtypes()
        stage = fit_counts(model, groups, "nuts" if method == "nuts" else "msl", seed, **where)
    bayesian = all(each.bayesian for each in stage.fits.values())
    intensities = log_intensities(stage, model.panel, latent, draws if bayesian else 1)
    notes += stage_warnings(stage, factors, carried=bayesian and method == "nuts")

    # One loading on one factor makes the latent intensity the same for a whole industry.
    kept = INTENSITIES[: 1 + (factors == "firm" or model.loadings == "firm" or model.own_shocks)]
    exogenous = [] if var.get("year_effects") else ["market"]
    var |= {"variables": ["stock_return", *kept], "exogenous": exogenous, "leaders": "leader"}
    fitter = CellFitter(method, var | {"leader_variables": kept}, options)

    known = pd.Series(np.isfinite(intensities[0, :, 0])).groupby(panel.column("firm"))
    eligible = known.transform("any").to_numpy()
    leaders = {each: np.zeros(len(panel), dtype=int) for each in definitions}
    for each, flags in leaders.items():
        flags[eligible] = _leaders(panel.select(eligible), each, leading_group)
        # No VAR can use the first year's leaders, and definitions often differ only there.
        flags[panel.column("year") == panel.years[0]] = 0
    if (passed := np.any(list(everyone.values()), axis=0) & ~eligible & chosen).any():
        notes.append(
            Caution(
                "Firms without intensities cannot lead, so the next in rank replace these: "
                f"{listing(panel.column('firm')[passed].unique())}.",
                "left_out",
            )
        )

    cells = panel.column("industry") if by_industry else pd.Series("all", range(len(panel)))
    fits, skipped = fit_cells(
        fitter, panel, cells.where(chosen), leaders, intensities, seed, **where
    )
    if failed := [f"{name} {each}" for (name, each), fit in fits.items() if not fit.converged]:
        notes.insert(
            0,
            Caution(
                f"These VARs did not converge; see their warnings: {listing(failed, 12)}.",
                "not_converged",
            ),
        )
    return LeaderStudy(fits, skipped, stage.fits, tuple(notes), seed)


def _counts_model(counts: Any, factors: str) -> LatentFactorPoisson:
    require_choice("factors", factors, ("common", "industry", "firm"))
    model = counts.model if isinstance(counts, Fit) else counts
    if not isinstance(model, LatentFactorPoisson):
        raise OptionError(f"counts must be a LatentFactorPoisson or its fit, not {counts!r:.60}.")
    if isinstance(counts, Fit) and (factors != "common" or "rho" not in counts.parameters):
        raise OptionError(
            "A ready fit of the counts must have one common factor, by 'nuts', 'smc' or 'msl'. "
            "Otherwise give its model."
        )
    return model


def _second_stage_panel(
    model: LatentFactorPoisson, returns: str, market: str | None, citations: str | None
) -> tuple[Panel, list[str]]:
    """The rows of the counts' panel, under fixed names, with one industry for each firm."""
    source = model.panel
    notes: list[str] = []
    named = {"stock_return": returns, "patents": Formula(model.formula).response_name}
    named |= {key: name for key, name in (("market", market), ("citations", citations)) if name}
    if not all(isinstance(name, str) for name in named.values()):
        raise OptionError("returns, market and citations are the names of columns.")
    frame = pd.DataFrame(columns(source, list(named.values())), columns=list(named))
    frame = frame.assign(firm=source.column(source.firm), year=source.column(source.year))
    if market is None:
        frame["market"] = frame.groupby("year")["stock_return"].transform("mean")
    frame["industry"] = "all"
    if source.industry:
        codes = source.column(source.industry).astype(object).groupby(frame["firm"])
        usual = codes.agg(lambda each: each.mode().iloc[0] if each.notna().any() else None)
        frame["industry"] = frame["firm"].map(usual)
        for rows, text in (
            (codes.nunique() > 1, "change industry, and count in their most frequent one"),
            (usual.isna(), "have no industry, and are in no VAR"),
        ):
            if rows.any():
                notes.append(
                    Caution(
                        f"{rows.sum():,} firm(s) {text}: {listing(rows.index[rows])}.", "left_out"
                    )
                )
    settings: dict[str, Any] = {"simulated": source.simulated, "notes": source.notes}
    return Panel(frame, "firm", "year", "industry", source.step, **settings), notes


def _industries(panel: Panel, wanted: Any) -> np.ndarray:
    """The rows of the industries asked for, whether their codes come as numbers or text."""
    codes = panel.column("industry").convert_dtypes().astype("string")
    if wanted is None:
        return codes.notna().to_numpy()
    names = [str(each) for each in np.atleast_1d(wanted)]
    require_count("the number of industries", len(names))
    require_known("industry", names, codes.dropna().unique())
    return codes.isin(names).to_numpy()


def _leaders(panel: Panel, definition: str, group: int) -> np.ndarray:
    count = group if str(definition).startswith("2") else None
    citations = "citations" if "citations" in panel.frame else None
    marked = mark_leaders(panel, definition, citations=citations, count=count)
    return marked.column("leader").to_numpy()
