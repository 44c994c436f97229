"""From a classical estimator's slopes to what its fit reports."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr
from scipy.stats import chi2

from ...data_prep.errors import listing
from ...models.cautions import Caution
from ...models.production.data import ProductionData
from ...models.production.model import ProductionFunction
from ..classical import sandwich
from ..classical.resampling import Resampled
from ..classical.scores import Scores
from ..estimators import Run

SIGNIFICANCE = 0.05


def with_scores(
    data: ProductionData,
    kept: np.ndarray,
    values: np.ndarray,
    scores: Scores,
    run: Run,
    extra: Sequence[str] = (),
) -> xr.DataTree:
    """Report `values`: the slopes of the `kept` regressors, then the `extra` parameters."""
    estimates, jacobian = _labelled(data, kept, values, extra), np.eye(len(values))
    if "returns_to_scale" in estimates:
        beta = _padded(kept, values)
        scale = float(estimates["returns_to_scale"])
        slope = (data.inputs + scale * data.own_lags) / (1 - beta[data.own_lags].sum())
        jacobian = np.vstack([jacobian, np.pad(slope[kept], (0, len(extra)))])
    return sandwich(estimates, scores.through(jacobian), run.errors, run.rng)


def with_replicates(
    data: ProductionData,
    values: np.ndarray,
    resampled: Resampled,
    run: Run,
    extra: Sequence[str] = (),
) -> xr.DataTree:
    """Report all slopes and the `extra` parameters, with those of each other sample."""
    replicates = np.array(resampled.results)
    kept = np.ones(len(data.terms), dtype=bool)
    estimates = _labelled(data, kept, values, extra)
    if "returns_to_scale" in estimates:
        scale = data.returns_to_scale(replicates[:, : len(kept)])
        replicates = np.column_stack([replicates, scale])
    return resampled.tree(estimates, replicates, run.rng)


def sizes(rows: np.ndarray) -> dict[str, int]:
    """`n_obs` and `n_firms` of a mask, (firm, year)."""
    return {"n_obs": int(rows.sum()), "n_firms": int(rows.any(axis=1).sum())}


def chi_squared(names: tuple[str, str, str], value: float, df: int) -> dict[str, float]:
    """A test's statistic, degrees of freedom and p-value, under these names."""
    figures = (value, df, chi2.sf(value, df)) if df else (0.0, 0, np.nan)
    return dict(zip(names, figures, strict=True))


def absorbed(data: ProductionData, kept: np.ndarray) -> list[str]:
    """A warning that names the regressors that the effects leave nothing of."""
    if kept.all():
        return []
    return [
        Caution(
            f"No coefficient for {listing(np.array(data.terms)[~kept])}: nothing is left of it "
            "within firms, beside the effects and the other exogenous terms.",
            "absorbed",
        )
    ]


def rejection(statistics: Mapping[str, float], key: str, what: str, advice: str) -> list[str]:
    """A warning if the p-value under `key` is small."""
    if not statistics.get(key, np.nan) < SIGNIFICANCE:
        return []
    return [Caution(f"{what} (p = {statistics[key]:.2g}). {advice}", "rejected")]


def _padded(kept: np.ndarray, values: np.ndarray) -> np.ndarray:
    beta = np.zeros(len(kept))
    beta[kept] = values[: kept.sum()]
    return beta


def _labelled(
    data: ProductionData, kept: np.ndarray, values: np.ndarray, extra: Sequence[str]
) -> xr.Dataset:
    count, terms = kept.sum(), np.array(data.terms)[kept].tolist()
    estimates = xr.Dataset({"beta": ("term", values[:count])}, {"term": terms})
    estimates = estimates.assign(dict(zip(extra, values[count:], strict=True)))
    wanted, present = (
        {data.regressors[at].variable for at in np.flatnonzero(mask)}
        for mask in (data.inputs, data.inputs & kept)
    )
    if wanted and wanted == present:
        estimates["returns_to_scale"] = data.returns_to_scale(_padded(kept, values))
    return estimates


def effects(firm: str) -> Callable[[ProductionFunction, object], str]:
    """For `estimator`: a method's treatment of firms, if any, and the model's of years."""
    return lambda model, _: (
        " and ".join(filter(None, [firm, "year" * model.year_effects])) or "none"
    )
