"""Estimates with errors and intervals: of a fit's parameters, and of functions of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from ...data_prep.errors import EstimationError, OptionError, listing
from ..classical.covariance import Covariance
from ..classical.errors import Errors
from ..display import Displayed, Section
from ..labels import flatten, labels
from ..mixing import mixing
from ..record import Record
from . import jackknife, restating
from .expressions import Combination

POSTERIOR = "posterior standard deviations"


@dataclass(frozen=True, eq=False, repr=False)
class WaldTest(Displayed):
    """A test of restrictions on a fit's parameters."""

    hypothesis: str
    statistic: float
    """Wald's, which is chi-squared. With few clusters, `p` takes `statistic / df` as an F."""
    df: int
    p: float
    errors: str

    def _sections(self) -> list[Section]:
        result = f"chi2({self.df}) = {self.statistic:.4g}, p = {self.p:.3g}. Errors: {self.errors}."
        return [Section([f"Wald test of {self.hypothesis}", result])]


def summary(
    record: Record, names: Sequence[str], level: float, errors: Errors | None
) -> pd.DataFrame:
    """`Fit.summary`, for checked arguments."""

    def group(name: str) -> np.ndarray:
        return flatten(record.sampled[name].to_dataset(), names)

    index = labels(record.posterior, names)
    if record.bayesian:
        figures = {"r_hat": group("r_hat"), "ess": group("ess")}
        return _of_draws(record, np.concatenate(group("posterior")), index, level, errors, figures)
    if errors is None and "covariance" not in record.idata:
        found = Covariance(np.empty(0), restating.in_words(record))
        return table(group("estimate"), group("standard_error"), index, level, found)
    stated = restating.restated(record, errors, names) if errors else restating.own(record)
    return table(group("estimate"), flatten(stated.errors, names), index, level, stated.covariance)


def combined(
    record: Record, parts: Sequence[Combination], level: float, errors: Errors | None
) -> pd.DataFrame:
    """`Fit.combine`: a posterior's by its draws, and a classical fit's by the delta method."""
    index = [part.text for part in parts]
    if not record.bayesian:
        estimates, found = _delta_method(record, parts, errors)
        return table(estimates, np.sqrt(np.diag(found.matrix)), index, level, found)
    draws = _draws(record, parts)
    return _of_draws(record, np.concatenate(draws), index, level, errors, mixing(draws))


def wald(
    record: Record, hypothesis: str, parts: Sequence[Combination], errors: Errors | None
) -> WaldTest:
    """`Fit.test`, that all of `parts` are zero. Restrictions that others imply do not count."""
    if record.bayesian:
        draws = np.concatenate(_draws(record, parts))
        gaps, found = draws.mean(axis=0), Covariance(np.cov(draws, rowvar=False), POSTERIOR)
        if errors:
            found = jackknife.resampling(record, draws, errors).covariance
    else:
        gaps, found = _delta_method(record, parts, errors)
    matrix = np.atleast_2d(found.matrix)
    if not (np.isfinite(matrix).all() and (scale := np.sqrt(np.diag(matrix))).all()):
        raise EstimationError(
            f"Cannot test {hypothesis}: it does not vary with the estimates, or involves one that "
            "has no standard error."
        )
    sizes, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    along, live = gaps / scale @ vectors, sizes > 1e-10
    if (np.abs(along[~live]) > 1e-6 * (1 + np.abs(along).max())).any():
        raise EstimationError(
            f"Cannot test {hypothesis}: the restrictions contradict each other, or are too many "
            f"for these errors ({found.description})."
        )
    statistic, df = float(np.sum(along[live] ** 2 / sizes[live])), int(live.sum())
    few = np.isfinite(found.df)
    p = stats.f.sf(statistic / df, df, found.df) if few else stats.chi2.sf(statistic, df)
    return WaldTest(hypothesis, statistic, df, float(p), found.description)


def table(
    estimate: np.ndarray, se: np.ndarray, index: Sequence[str], level: float, kind: Covariance
) -> pd.DataFrame:
    """Estimates with normal intervals, or t intervals where clusters are few."""
    tail = (1 + level) / 2
    reach = se * (stats.t.ppf(tail, kind.df) if np.isfinite(kind.df) else stats.norm.ppf(tail))
    columns = {"estimate": estimate, "se": se, "lower": estimate - reach, "upper": estimate + reach}
    frame = pd.DataFrame(columns, pd.Index(index, name="parameter"))
    frame.attrs = {"errors": kind.description, "df": kind.df}
    return frame


def _of_draws(
    record: Record,
    draws: np.ndarray,
    index: Sequence[str],
    level: float,
    errors: Errors | None,
    figures: dict[str, np.ndarray],
) -> pd.DataFrame:
    if errors:
        found = jackknife.resampling(record, draws, errors)
        se = np.sqrt(np.diag(found.covariance.matrix))
        frame = table(draws.mean(axis=0), se, index, level, found.covariance)
        return frame.assign(**figures, mcse=found.mcse)
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    kind = Covariance(np.empty(0), POSTERIOR)
    frame = table(draws.mean(axis=0), draws.std(axis=0, ddof=1), index, level, kind)
    return frame.assign(lower=lower, upper=upper, **figures)


def _needed(record: Record, parts: Sequence[Combination]) -> tuple[list[str], list[str]]:
    """The labels that `parts` use, and their variables."""
    used = list(dict.fromkeys(label for part in parts for label in part.labels))
    return used, list(dict.fromkeys(label.partition("[")[0] for label in used))


def _draws(record: Record, parts: Sequence[Combination]) -> np.ndarray:
    """(chain, draw, part)"""
    names = _needed(record, parts)[1]
    columns = np.moveaxis(flatten(record.posterior, names), -1, 0)
    values = dict(zip(labels(record.posterior, names), columns, strict=True))
    return _finite(np.stack([part(values) for part in parts], axis=-1), parts, "in some draws")


def _delta_method(
    record: Record, parts: Sequence[Combination], errors: Errors | None
) -> tuple[np.ndarray, Covariance]:
    used, names = _needed(record, parts)
    stated = restating.restated(record, errors, names) if errors else restating.own(record)
    if lacking := [label for label in used if label not in stated.labels]:
        raise OptionError(f"This fit keeps no covariance for {listing(lacking)}.")
    at = pd.Series(flatten(record.estimates, names), labels(record.estimates, names))[used]
    estimates = np.array([part(dict(at.items())) for part in parts])
    # A complex step gives exact derivatives.
    moved = dict(zip(used, at.to_numpy()[:, None] + 1e-100j * np.eye(len(used)), strict=True))
    slopes = np.array([part(moved).imag for part in parts]) * 1e100
    matrix = stated.frame.loc[used, used].to_numpy()
    found = slopes @ np.nan_to_num(matrix) @ slopes.T
    found[slopes[:, np.isnan(np.diag(matrix))].any(axis=1)] = np.nan
    return _finite(estimates, parts, "at the estimates"), replace(stated.covariance, matrix=found)


def _finite(values: np.ndarray, parts: Sequence[Combination], where: str) -> np.ndarray:
    for part, column in zip(parts, np.moveaxis(values, -1, 0), strict=True):
        if not np.isfinite(column).all():
            raise EstimationError(f"{part.text} has no finite value {where}.")
    return values
