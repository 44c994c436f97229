"""Count regression with an effect for every firm and year, in place of the latent factor."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.optimize import minimize_scalar

from ...data_prep.errors import DataError, FormulaError, OptionError
from ...models.cautions import Caution
from ...models.patents.data import CountData
from ...models.patents.likelihood import density_slopes
from ...models.patents.model import LatentFactorPoisson
from ..classical import sandwich
from ..classical.scores import Scores
from ..estimators import Outcome, Run, estimator
from . import marginal, reporting, start_up
from .memory import require_room
from .regression import Regression, alpha_slopes, invert, regress, within, year_dummies


@estimator(
    LatentFactorPoisson,
    "fixed-effects",
    errors="jackknife",
    effects=lambda model, _: "firm and year" + ", with firms' own shocks" * model.own_shocks,
    assumes="each year has one free effect, the same for all firms, in place of the latent factor",
)
def fixed_effects(model: LatentFactorPoisson, run: Run) -> Outcome:
    """Maximum likelihood with firm and year effects.

    A dynamic model keeps its dynamics, so that `beta` means what it does for the other
    methods. Clustered errors have no small-sample factor.
    """
    _require_possible(model)
    require_room(model, "fixed-effects")
    usable = model.estimable(year_effects=True)
    if model.own_shocks:
        outcome = marginal.maximum_likelihood(usable, run, year_effects=True)
    else:
        outcome = _without_shocks(usable, run)
    return reporting.with_losses(outcome, model, usable)


def _without_shocks(model: LatentFactorPoisson, run: Run) -> Outcome:
    data = start_up.delayed(model.data) if model.dynamic else model.data
    overdispersed = model.family == "negbin"
    # A year without any patent has an effect of minus infinity, and says nothing else.
    inside = data.observed & data.counts.any(axis=0)
    years = year_dummies(inside)
    size = data.impulses.shape[2]

    def at(kappa1: float) -> Regression:
        design = np.concatenate([data.regressors(kappa1), years], axis=2)
        return regress(data.counts, inside, design, overdispersed, data.offset)

    kappa1 = _best_persistence(lambda value: at(value).loglik) if model.dynamic else 0.0
    best = at(kappa1)
    design = data.regressors(kappa1)
    if model.dynamic:
        slope = data.persistence_slope(best.coefficients[:size], kappa1)
        design = np.concatenate([design, slope[..., None]], axis=2)
    if reporting.on_boundary("kappa1", kappa1):
        design[..., -1] = 0  # The other errors are then conditional on it.
    rows = model.sample.rows[inside[data.observed]]
    scores = _scores(data, inside, np.concatenate([design, years], axis=2), best, rows)

    terms = len(data.terms)
    estimates = xr.Dataset(
        {"beta": ("term", best.coefficients[:terms])}, {"term": list(data.terms)}
    )
    kept = list(range(design.shape[2]))
    jacobian = scores.jacobian.copy()
    if model.dynamic:
        kappa0, jacobian[terms] = start_up.kappa0(
            best.coefficients[terms], kappa1, jacobian[terms], jacobian[terms + 1]
        )
        estimates = estimates.assign(kappa0=kappa0, kappa1=kappa1)
    if overdispersed:
        estimates, kept = estimates.assign(alpha=best.alpha), [*kept, -1]
    free = int(inside.any(axis=1).sum()) + years.shape[2] + len(kept)
    statistics, warnings = reporting.assess(
        data, inside, best.log_mean, best.alpha, free, run.errors.kind
    )
    if (empty := data.observed.any(axis=0) & ~inside.any(axis=0)).any():
        warnings.append(
            Caution(
                f"Nobody patents in {', '.join(map(str, data.years[empty]))}: the year effect fits "
                "those rows exactly, and they say nothing about the coefficients.",
                "left_out",
            )
        )
    if not best.converged:
        warnings.append(
            Caution(
                "The likelihood has no finite maximum: some regressor singles out rows with no "
                "patents. Its coefficient and error mean nothing; remove it.",
                "not_converged",
            )
        )
    edges = reporting.at_boundary(estimates)
    warnings += reporting.boundary_warnings(estimates, edges)
    scores = scores.through(jacobian[kept])
    scores = replace(scores, standard=reporting.blank(data, estimates, scores.standard, edges))
    idata = sandwich(estimates, scores, run.errors, run.rng)
    warnings += start_up.ratio_warning(idata)
    return Outcome(idata, {"loglik": best.loglik, **statistics}, warnings, best.converged)


def _best_persistence(loglik: Callable[[float], float]) -> float:
    """The kappa1 that maximises a profile likelihood, which often has several peaks."""
    edges = [0.95, 0.98, reporting.MAX_PERSISTENCE]
    half = np.concatenate([[0.02], np.arange(0.1, 0.95, 0.1), edges])
    grid = np.concatenate([-half[::-1], half])
    heights = np.array([-np.inf, *map(loglik, grid), -np.inf])
    candidates = []
    for peak in np.flatnonzero((heights[1:-1] >= heights[:-2]) & (heights[1:-1] >= heights[2:])):
        bounds = grid.take([peak - 1, peak + 1], mode="clip")
        found = minimize_scalar(lambda x: -loglik(x), bounds=bounds, options={"xatol": 1e-9})
        candidates.append((found.fun, found.x))
    return float(min(candidates)[1])


def _require_possible(model: LatentFactorPoisson) -> None:
    if not model.data.terms:
        raise FormulaError("fixed-effects has nothing to estimate: the formula has no regressor.")
    if len(model.sample.firms) == 1:
        raise DataError(
            "fixed-effects needs more than one firm: with one, the year effects fit every count. "
            "Use 'msl' or 'nuts'."
        )
    if model.effects == "pooled":
        raise OptionError(
            "fixed-effects gives each firm a free effect, but this model has effects='pooled'. "
            "Use 'msl', or fit model.replace(effects='flat')."
        )


def _scores(
    data: CountData, inside: np.ndarray, design: np.ndarray, fit: Regression, rows: np.ndarray
) -> Scores:
    """Of the design's coefficients and then alpha, with the firm effects swept out."""
    log_mean = fit.log_mean * inside
    scores, weights = (x * inside for x in density_slopes(data.counts, log_mean, fit.alpha))
    centred = within(design, weights)
    weighted = (centred * np.sqrt(weights)[..., None])[inside]
    information, by_row = weighted.T @ weighted, (scores[..., None] * centred)[inside]
    if fit.alpha:
        slope, curvature = (x * inside for x in alpha_slopes(data.counts, log_mean, fit.alpha))
        mean = np.exp(log_mean)
        mixed = scores * mean / (1 + fit.alpha * mean)
        cross = np.tensordot(mixed, centred)[:, None]
        own = curvature.sum() / fit.alpha**2
        own -= np.sum(mixed.sum(axis=1) ** 2 / weights.sum(axis=1))
        information = np.block([[information, cross], [cross.T, own]])
        by_row = np.column_stack([by_row, slope[inside] / fit.alpha])
        weighted = np.pad(weighted, ((0, 0), (0, 1)))
    bread = invert(information)
    return Scores.of(by_row, bread, weighted[:, None], rows=rows, standard=bread)
