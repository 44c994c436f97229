"""The panel VAR of each industry under each leader definition, from the first stage's output."""

from collections.abc import Mapping
from dataclasses import dataclass
from threading import local
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd

from ...data_prep.errors import DataError
from ...data_prep.panel import Panel
from ...models.panel_var.model import PanelVAR
from ..execution.parallel import run_pieces
from ..registry import fit
from ..result import Fit
from .first_stage import INTENSITIES
from .pooling import pooled_nuts
from .reusable import ReusableSampler

_compiled = local()  # A sampler holds one data set at a time, so each worker has its own.


@dataclass(frozen=True)
class CellFitter:
    """Fits one VAR after another, with at most one compilation in each worker."""

    method: str
    var: Mapping[str, Any]
    """The arguments of `PanelVAR`."""
    options: Mapping[str, Any]

    def model(self, panel: Panel, intensities: np.ndarray) -> PanelVAR:
        """The VAR on `panel`, which has the returns and leaders, given (row, intensity).

        The observable intensity is measured from the mean of its lag among the industry's
        leaders. A leader's own leader term is zero, so from any other origin the leader's effect
        would be partly read off the gap between its level and its followers'.
        """
        frame = panel.frame.assign(**dict(zip(INTENSITIES, intensities.T, strict=True)))
        leaders = panel.lag(frame["observable"]).where(frame["leader"] == 1)
        frame["observable"] -= leaders.groupby(frame[panel.industry]).transform("mean").fillna(0)
        return PanelVAR(panel.with_frame(frame), **self.var)

    def fit(self, panel: Panel, intensities: np.ndarray, seed: int) -> Fit:
        """Fit by the method, given (first-stage draw, row, intensity)."""
        covered = panel.column(panel.firm)[np.isfinite(intensities[0, :, 0])].nunique()
        if covered < 2:
            raise DataError(
                f"Too few firms: {covered} of {len(panel.firms)} have patent intensities, so "
                "there is no follower."
            )
        model = self.model(panel, intensities.mean(axis=0))
        if self.method != "nuts":
            return fit(model, self.method, seed=seed, progress=False, **self.options)

        settings = dict(self.options)
        cores = settings.pop("cores", None)
        if getattr(_compiled, "key", None) != (key := (dict(self.var), model.layout.common, cores)):
            _compiled.sampler, _compiled.key = ReusableSampler(model, cores), key
        models = [self.model(panel, each) for each in intensities]
        outcome = pooled_nuts(_compiled.sampler, models, np.random.default_rng(seed), **settings)
        estimates = outcome.idata["posterior"].to_dataset().mean(("chain", "draw"))
        statistics = {"n_obs": len(model.sample), "n_firms": len(model.sample.firms)}
        return Fit(
            model=model,
            method="pooled-nuts",
            settings={"seed": seed, **settings},
            idata=outcome.idata,
            statistics=statistics
            | {k: np.asarray(v).item() for k, v in outcome.statistics.items()},
            warnings=(*outcome.warnings, *model.cautions(estimates)),
            converged=outcome.converged,
            parameters=model.parameters,
        )


def fit_cells(
    fitter: CellFitter,
    panel: Panel,
    cells: pd.Series,
    leaders: Mapping[str, np.ndarray],
    intensities: np.ndarray,
    seed: int,
    **where: Any,
) -> tuple[dict[tuple[Any, str], Fit], pd.DataFrame]:
    """The fits by industry and definition, and why the others have none.

    `cells` names each row's industry, and `where` holds the options of `run_pieces`.
    """
    pieces, shared = {}, {}
    for name in sorted(cells.dropna().convert_dtypes().unique().tolist()):
        rows, seen = (cells == name).to_numpy(bool), dict[bytes, str]()
        own, values = panel.select(rows), intensities[:, rows]
        # An industry's results must not depend on which others are fitted.
        own_seed = crc32(f"{seed} {name}".encode())
        for definition, flags in leaders.items():
            shared[name, definition] = name, seen.setdefault(flags[rows].tobytes(), definition)
            if shared[name, definition] not in pieces:
                pieces[name, definition] = fitter, own.assign(leader=flags[rows]), values, own_seed
    done = run_pieces(_fit_cell, pieces, label="Fitting the VARs", **where)
    fits = {key: done.results[piece] for key, piece in shared.items() if piece in done.results}
    skipped = [(*key, done.failures[piece]) for key, piece in shared.items() if key not in fits]
    if not fits:
        causes = {name: reason for name, _, reason in skipped}
        shown = [f"{name}: {reason}" for name, reason in causes.items()][:5]
        raise DataError("\n".join(["No industry's VAR could be fitted.", *shown]))
    return fits, pd.DataFrame(skipped, columns=["industry", "definition", "reason"])


def _fit_cell(fitter: CellFitter, panel: Panel, intensities: np.ndarray, seed: int) -> Fit:
    try:
        return fitter.fit(panel, intensities, seed)
    except np.linalg.LinAlgError as error:
        raise DataError(f"The data are too nearly degenerate to fit ({error}).") from error
