"""Signs that a fit's intervals are too narrow for these firms."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from ...data_prep.errors import InnobayesError, listing
from ...models.cautions import Caution
from ...models.variation import varies_by_industry
from ..classical.covariance import Covariance
from ..classical.errors import Errors, few_clusters
from ..record import Record
from . import jackknife, restating, summaries
from .expressions import Combination

_MATERIAL = 1.3  # A 95% interval that is narrower by this factor misses 13% of the time.
_FEWEST_INDUSTRIES = 3


def jackknifed(record: Record) -> xr.Dataset | None:
    """A posterior's jackknife errors by firm, and which of them are materially above its own."""
    if "jackknife" in record.idata:
        return record.idata["jackknife"].to_dataset()
    if not record.parameters or not jackknife.can_resample(record):
        return None
    own = summaries.summary(record, record.parameters, 0.95, None)
    if not np.isfinite(own["se"]).all():
        return None
    honest = summaries.summary(
        record, record.parameters, 0.95, Errors(record.model.panel, "jackknife")
    )
    firms = len(record.model.sample.firms)
    columns = {"se": honest["se"], "narrow": _material(honest, own, firms).astype("int8")}
    return xr.Dataset(
        {name: ("element", each.to_numpy()) for name, each in columns.items()},
        {"element": list(own.index)},
        {"errors": honest.attrs["errors"], "clusters": firms},
    )


def beside(record: Record, level: float, shown: pd.Index) -> pd.DataFrame | None:
    """The jackknife's summary of a posterior, if any interval that is `shown` is too narrow."""
    found = jackknifed(record)
    if found is None or not found["narrow"][found["element"].isin(list(shown))].any():
        return None
    own = summaries.summary(record, record.parameters, level, None)
    kind = Covariance(np.empty(0), found.attrs["errors"], int(found.attrs["clusters"]))
    return summaries.table(
        own["estimate"].to_numpy(), found["se"].to_numpy(), own.index, level, kind
    )


def narrow_combinations(record: Record, parts: Sequence[Combination]) -> list[str]:
    """A warning if a posterior is too narrow for these functions, as it can be for them alone."""
    if not jackknife.can_resample(record):
        return []
    own = summaries.combined(record, parts, 0.95, None)
    if not np.isfinite(own["se"]).all():
        return []
    honest = summaries.combined(record, parts, 0.95, Errors(record.model.panel, "jackknife"))
    ratios = (honest["se"] / own["se"])[_material(honest, own, len(record.model.sample.firms))]
    shown = listing((f"{text} ({ratio:.1f} times)" for text, ratio in ratios.items()), 4)
    text = (
        "The posterior is too narrow for these firms. From one sample of firms to another, this "
        f"would vary more than its standard deviation says: {shown}. Pass errors='jackknife'."
    )
    return [Caution(text, "narrow_posterior")] * bool(len(ratios))


def cautions(record: Record) -> list[str]:
    """What a new fit must say about its intervals."""
    own = _narrow_posterior(record) if record.bayesian else _few_clusters(record)
    return [*own, *_industry_regressors(record)]


def _material(honest: pd.DataFrame, own: pd.DataFrame, clusters: int) -> pd.Series:
    """With few clusters or draws, the jackknife is often well above a posterior that is right."""
    least = max(_MATERIAL, 1 + 3.5 / np.sqrt(2 * clusters))
    return honest["se"] - 2 * honest["mcse"] > least * own["se"] + 1e-12 * own["estimate"].abs()


def _narrow_posterior(record: Record) -> list[str]:
    if (found := jackknifed(record)) is None or not found["narrow"].any():
        return []
    own = summaries.summary(record, record.parameters, 0.95, None)["se"]
    ratios = (found["se"].to_numpy() / own)[found["narrow"].to_numpy() > 0]
    shown = listing((f"{label} ({ratio:.1f} times)" for label, ratio in ratios.items()), 4)
    text = (
        "The posterior is too narrow for these firms. From one sample of firms to another, the "
        f"estimates would vary more than its standard deviations say: {shown}. Report "
        f"summary(errors='jackknife'){record.model.remedy and f', or {record.model.remedy}'}."
    )
    return [Caution(text, "narrow_posterior", *ratios.index)]


def _few_clusters(record: Record) -> list[str]:
    """The jackknife errs on the safe side with few clusters, and other errors do not."""
    about = record.idata["covariance"].attrs if "covariance" in record.idata else {}
    if not about.get("clusters") or about["errors"].startswith("jackknife"):
        return []
    if " by firm (" not in about["errors"]:
        return few_clusters(about["clusters"], "clusters")
    said = any(Caution.of(each).code == "few_clusters" for each in record.warnings)
    return [] if said else few_clusters(about["clusters"])


def _industry_regressors(record: Record) -> list[str]:
    """Errors by firm miss the shocks that an industry shares with a regressor of its own."""
    model, industry = record.model, record.model.panel.industry
    if industry is None or model.sample.frame[industry].nunique() < _FEWEST_INDUSTRIES:
        return []
    if any(Caution.of(each).code == "industry_regressor" for each in record.warnings):
        return []  # The model has said so itself, with advice that suits it better.
    if record.bayesian:
        kind = "jackknife" if jackknife.can_resample(record) else None
    else:
        by_industry = f" {industry} " in restating.in_words(record).partition(" by")[2]
        kind = None if by_industry else "clustered"
    common = [x for x in model.regressors() if kind and varies_by_industry(model.sample, x.values)]
    own = summaries.summary(record, record.parameters, 0.95, None) if common else pd.DataFrame()
    if not (wanted := [label for x in common for label in x.labels if label in own.index]):
        return []
    figures = ""
    if record.bayesian or "scores" in record.idata:
        errors = Errors(model.panel, str(kind), (industry,), pool_missing=True)
        with suppress(InnobayesError):  # Most firms may change industry.
            wider = summaries.summary(record, record.parameters, 0.95, errors)
            if record.bayesian:
                wanted = [x for x in wanted if _material(wider, own, 10**6)[x]]
            pairs = (f"{x} {wider['se'][x]:.3g} against {own['se'][x]:.3g}" for x in wanted)
            figures = f" The errors {wider.attrs['errors']} are: {listing(pairs, 3)}."
    terms = listing(dict.fromkeys(x.term for x in common if set(x.labels) & set(wanted)))
    text = (
        f"{terms} varies mainly by industry and year, so errors that take firms as independent "
        f"are too small.{figures} Report summary(errors='jackknife', cluster={industry!r})."
    )
    return [Caution(text, "industry_regressor", *wanted)] if wanted else []
