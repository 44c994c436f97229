"""The estimators that give every group the same coefficients."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...data_prep.errors import DataError, EstimationError, OptionError, listing, require_choice
from ...data_prep.formulas.formula import INTERCEPT
from ...models.arrays import lengths
from ...models.cautions import Caution
from ...models.system import strength
from ...models.system.model import RandomCoefficientSystem
from ...models.system.moments import Moments, error_products, smallest_eigenvalue, solve, two_stage
from ...models.system.system import TOLERANCE, System, independent, span
from ...models.system.validation import require_identified
from ..classical.covariance import covariance
from ..classical.errors import BY_ROW
from ..estimators import Outcome, Run, estimator
from . import reporting, specification

_COMMON = (
    "all groups have the same coefficients, and that the instruments are unrelated to the errors"
)


def _effects(model: RandomCoefficientSystem, _: object) -> str:
    return model.common_effects or "none"


@estimator(
    RandomCoefficientSystem,
    "ols",
    errors="jackknife",
    effects=_effects,
    assumes="all groups have the same coefficients, and that no regressor is endogenous",
)
def ols(
    model: RandomCoefficientSystem,
    run: Run,
    *,
    df_correction: bool = False,
) -> Outcome:
    """Least squares on each equation, which ignores simultaneity: a yardstick for the others.

    `df_correction` subtracts the number of coefficients from the rows in the residuals' variance.
    """
    outcome = _estimate(_as_given(model.filtered.pooled()), model, run, df_correction)
    return replace(outcome, warnings=[*_ignoring_simultaneity(model), *outcome.warnings])


def _as_given(system: System) -> System:
    return replace(system, exogenous=system.variables, endogenous=())


def _ignoring_simultaneity(model: RandomCoefficientSystem) -> list[str]:
    text = "OLS takes the endogenous regressors as exogenous, so it is biased if they are not."
    return [Caution(text, "bias")] * bool(model.system.instrumented.any())


def _pooled(model: RandomCoefficientSystem) -> tuple[System, list[str]]:
    """The unfiltered system that `within` and `between` transform, and any warning."""
    system = model.system.pooled()
    return (
        (system, []) if model.simultaneous else (_as_given(system), _ignoring_simultaneity(model))
    )


@estimator(RandomCoefficientSystem, "2sls", errors="jackknife", effects=_effects, assumes=_COMMON)
def two_stage_least_squares(
    model: RandomCoefficientSystem,
    run: Run,
    *,
    df_correction: bool = False,
) -> Outcome:
    """Each equation on its own. `df_correction` divides by rows less regressors, not by rows."""
    model.require_simultaneous()
    return _estimate(model.filtered.pooled(), model, run, df_correction)


@estimator(RandomCoefficientSystem, "3sls", errors="jackknife", effects=_effects, assumes=_COMMON)
def three_stage_least_squares(
    model: RandomCoefficientSystem,
    run: Run,
    *,
    df_correction: bool = False,
) -> Outcome:
    """All equations together, weighted by the covariance of the 2SLS residuals.

    `df_correction` subtracts the number of coefficients from the rows in the residuals' variance.
    """
    model.require_simultaneous()
    return _estimate(model.filtered.pooled(), model, run, df_correction, joint=True)


@estimator(
    RandomCoefficientSystem,
    "within",
    errors="jackknife",
    effects=lambda model, settings: (
        "firm" + " and year" * bool(settings["year_effects"] or model.system.years)
    ),
    assumes="the instruments are unrelated to every year's error, apart from a firm effect",
)
def within(
    model: RandomCoefficientSystem,
    run: Run,
    *,
    df_correction: bool = True,
    year_effects: bool = False,
) -> Outcome:
    """2SLS with an effect for each firm, and for each year if `year_effects`.

    `df_correction` subtracts the number of coefficients from the rows in the residuals' variance.
    """
    require_choice("year_effects", year_effects, (True, False))
    system, biased = _pooled(model)

    def demeaned(values: np.ndarray) -> np.ndarray:
        return values - _firm_means(system, values)[system.firm]

    values, effects = demeaned(system.values), len(model.sample.firms)
    if year_effects:
        years = span(demeaned(np.eye(system.period.max() + 1)[system.period]))
        values, effects = values - years @ (years.T @ values), effects + years.shape[1]
    where = f"after firm {'and year ' * year_effects}effects"
    reduced, notes = _estimable(system, replace(system, values=values), where)
    outcome = _estimate(reduced, model, run, df_correction, effects=effects)
    if lagged := model.specification.lagged:
        notes.append(
            Caution(
                f"Removing firm means ties {listing(lagged)} to the errors, so these estimates "
                "have Nickell's bias, which is large unless each firm has many years.",
                "bias",
            )
        )
    if (single := np.sum(np.bincount(system.firm) == 1)) > 0:
        notes.append(
            Caution(
                f"{single:,} firm(s) have one row, which their effect fits exactly.", "singletons"
            )
        )
    return replace(outcome, warnings=[*biased, *notes, *outcome.warnings])


@estimator(
    RandomCoefficientSystem,
    "between",
    errors="jackknife",
    whole_firms=True,
    effects="none",
    assumes="the instruments are unrelated to a firm's lasting level",
)
def between(
    model: RandomCoefficientSystem,
    run: Run,
    *,
    df_correction: bool = True,
) -> Outcome:
    """2SLS on firms' means, each firm counting once. `n_obs` is the number of firms.

    `df_correction` subtracts the number of coefficients from the rows in the residuals' variance.
    """
    if model.firm_effects:
        raise OptionError(
            "between compares firms' means, which firm effects absorb. Fit it to "
            "model.replace(firm_effects=False)."
        )
    system, biased = _pooled(model)
    means = _firm_means(system, system.values)
    firm = np.arange(len(means))
    averaged = replace(system, values=means, firm=firm, group=0 * firm, period=0 * firm)
    if len(means) <= system.members.sum(axis=1).max():
        raise DataError(f"between needs more firms than coefficients, but there are {len(means)}.")
    reduced, notes = _estimable(system, averaged, "between firms")
    outcome = _estimate(reduced, model, run, df_correction)
    statistics = {**outcome.statistics, "n_obs": len(means)}
    return replace(outcome, statistics=statistics, warnings=[*biased, *notes, *outcome.warnings])


def _firm_means(system: System, values: np.ndarray) -> np.ndarray:
    return pd.DataFrame(values).groupby(system.firm).mean().to_numpy()


def _estimable(before: System, after: System, where: str) -> tuple[System, list[str]]:
    """The transformed system without the terms that the transformation wiped out."""
    alive = np.linalg.norm(after.values, axis=0) > TOLERANCE * lengths(before.values)
    system, keep = replace(after, values=after.values * alive), np.ones_like(after.random)
    for name, left, members in zip(system.equations, system.left, system.members, strict=True):
        order = np.flatnonzero(members)[np.argsort(system.instrumented[members], kind="stable")]
        *keep[order], varies = independent(system.root[:, [*system.column[order], left]])
        if not (varies and keep[members].any()):
            raise DataError(f"Nothing is left to estimate in the equation {name} {where}.")
    lost = system.labels[~keep & (system.terms != INTERCEPT) & ~system.yearly]
    system = system.with_coefficients(keep)
    require_identified(system, f" {where}")
    note = f"No variation of their own is left {where}, so there is no estimate for: "
    return system, [note + "; ".join(lost) + "."] * bool(len(lost))


def _estimate(
    system: System,
    model: RandomCoefficientSystem,
    run: Run,
    df_correction: bool,
    *,
    joint: bool = False,
    effects: int = 0,
) -> Outcome:
    """2SLS or 3SLS on one group, from which `effects` fixed effects have been removed."""
    require_choice("df_correction", df_correction, (True, False))
    clustered = run.errors.kind != "standard"
    moments, first = Moments.of(system), two_stage(system)
    rows, used = len(system.values) - effects, system.members.sum(axis=1)
    divisor = np.sqrt(rows - df_correction * used)
    sigma = error_products(system, first) / np.outer(divisor, divisor)
    if joint and smallest_eigenvalue(sigma[0]) < 1e-11:
        raise EstimationError(
            f"The errors of {listing(system.equations)} obey an exact identity, as when shares "
            "add up to one, so 3SLS has no weights. Leave one equation out, or use '2sls'."
        )
    solution = solve(moments, sigma, np.zeros((0, 0)), joint=joint)
    residuals = system.residuals(solution.beta[None])
    scores = reporting.row_scores(moments, solution, residuals, model.sample)
    found = covariance(scores, run.errors)
    notes = strength.dependent_rows(system, residuals) if run.errors.kind in BY_ROW else []

    tests, others = [], {}
    if system.endogenous:
        plain, first_residuals = error_products(system, first) / rows, system.residuals(first[None])
        tests = specification.instrument_tests(
            replace(moments, effects=effects), plain, first_residuals if clustered else None
        )
        others = reporting.total_effects(system, solution.beta, found.matrix)
    table, statistics, warnings = specification.digest(tests)
    statistics |= reporting.adjusted_r2(system, residuals, effects)
    extra = {"Sigma": (sigma, None), **others}
    if system.versions is not None:
        extra |= reporting.persistence(model)
        system = replace(
            system, exogenous=model.system.exogenous, endogenous=model.system.endogenous
        )
    idata = reporting.results(system, solution.beta, found, scores, extra, table, run.rng)
    return Outcome(idata, statistics, [*warnings, *notes])
