"""A classical fit's errors of another kind than it was fitted with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data_prep.errors import EstimationError, OptionError
from ..classical.covariance import Covariance, needs_leverage
from ..classical.draws import complete
from ..classical.errors import Errors
from ..classical.scores import Scores
from ..estimators import Run, methods
from ..labels import flatten, labels, unflatten
from ..record import Record


@dataclass(frozen=True, eq=False)
class Stated:
    """Errors of one kind."""

    errors: xr.Dataset
    """Of every variable."""
    covariance: Covariance
    labels: Sequence[str]
    """The covariance's, which leave out long variables by firm."""

    @classmethod
    def of(cls, idata: xr.DataTree) -> "Stated":
        """Those that an estimator gave."""
        kept = idata["covariance"]
        found = Covariance(
            kept["matrix"].to_numpy(), kept.attrs["errors"], int(kept.attrs["clusters"])
        )
        return cls(idata["standard_error"].to_dataset(), found, kept["element"].to_numpy().tolist())

    @property
    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.covariance.matrix, self.labels, self.labels)


def own(record: Record) -> Stated:
    """The errors that a fit was made with. Release 0.1.0 did not keep their covariance."""
    if "covariance" in record.idata:
        return Stated.of(record.idata)
    stored, names = record.idata["standard_error"].to_dataset(), list(record.parameters)
    if record.posterior.attrs.get("kind") == "bootstrap":
        matrix = np.cov(flatten(record.posterior, names)[0], rowvar=False)
        found = Covariance(np.atleast_2d(matrix), in_words(record))
        return Stated(stored, found, labels(stored, names))
    again = Stated.of(repeated(record, {}))
    return replace(again, errors=stored, covariance=replace(again.covariance, clusters=0))


def in_words(record: Record) -> str:
    """The kind of a classical fit's own errors."""
    if "covariance" in record.idata:
        return str(record.idata["covariance"].attrs["errors"])
    resampled = record.posterior.attrs.get("kind") == "bootstrap"
    kind = record.settings.get("errors", "bootstrap" if resampled else "clustered")
    units = {"clustered": "firm", "bootstrap": "firm", "jackknife": record.model.panel.industry}
    words = f"{kind} by {units[kind]}" if kind in units else kind
    return "clustered by industry" if kind == "industry" else words


def restated(record: Record, errors: Errors, names: Sequence[str]) -> Stated:
    """The errors of the variables `names`, from the fit's scores wherever those suffice."""
    if "scores" in record.idata:
        kept = record.idata["scores"].to_dataset()
        scores, covered = Scores.from_dataset(kept), kept.attrs["variables"].split()
        enough = scores.left is not None or not needs_leverage(errors.kind)
        if enough and set(names) <= {*covered, *scores.fixed}:
            estimates = record.estimates[covered]
            found = complete(estimates, scores, errors)
            stored = record.idata["standard_error"].to_dataset()
            fresh = unflatten(np.sqrt(np.diag(found.matrix)), estimates, covered)
            return Stated(stored.assign(fresh), found, labels(estimates, covered))
    return Stated.of(repeated(record, errors.as_options()))


def repeated(record: Record, changes: Mapping[str, Any], **where: Any) -> xr.DataTree:
    """The estimator's result with other errors. With the fit's own seed, the estimates stay."""
    method = methods(record.model).get(record.method)
    if method is None or (changes and method.errors is None):
        raise OptionError(f"{record.method} gives only its own kind of standard error.")
    settings = {**record.settings, **changes}
    seed = settings.pop("seed")
    where.setdefault("progress", False)
    run = Run(np.random.default_rng(seed), seed=seed, **where)
    idata = method(record.model, run, **settings).idata
    before, after = (
        flatten(x["estimate"].to_dataset(), record.parameters) for x in (record.idata, idata)
    )
    scale = np.nan_to_num(
        flatten(record.idata["standard_error"].to_dataset(), record.parameters), nan=np.inf
    )
    if before.shape != after.shape or (np.abs(after - before) > 0.01 * scale + 1e-9).any():
        raise EstimationError(
            f"This release's {record.method} does not give the estimates that the fit holds, so "
            "other errors would not belong to them. Fit the model again."
        )
    return idata
