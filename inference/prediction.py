"""Fitted values and forecasts, for every model and method."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from ..data_prep.errors import DataError, require_choice, require_count, require_level
from ..data_prep.panel import Panel
from ..models.cautions import Caution
from ..models.scenario import Prediction, Scenario, row_keys
from .predictive import fitted_values, predictor, require_equations
from .record import Record
from .scenarios import draw_count, parameter_draws, repeated_estimates, row_index, scenario_for


def predict(
    fit: Record,
    panel: Panel | pd.DataFrame | None,
    kind: str,
    level: float,
    draws: int | None,
    seed: int,
) -> pd.DataFrame:
    """`Fit.predict`, which documents the arguments."""
    require_choice("kind", kind, ("expected", "outcome"))
    require_level(level)
    require_count("seed", seed, least=0)
    model = (predictor if panel is None else require_equations)(fit, "predictions")
    scenario = scenario_for(fit if model is None else replace(fit, model=model), panel)
    count = draw_count(scenario, draws)
    chosen = parameter_draws(fit, count)
    if model is None:
        found = centres = fitted_values(fit, scenario, chosen, seed, kind == "expected")
    else:
        found = centres = model.predictions(scenario, chosen, np.random.default_rng(seed))
    if not fit.bayesian:
        # Repeated, because even at the estimates a new firm's effect or a later shock is drawn.
        centres = fit.model.predictions(
            replace(scenario, exact=True),
            repeated_estimates(fit, count),
            np.random.default_rng(seed),
        )
    rows = np.flatnonzero(scenario.wanted)
    parts = [_columns(found[name], centres[name], rows, kind, level) for name in found]
    table = pd.DataFrame(
        {name: np.column_stack([part[name] for part in parts]).ravel() for name in parts[0]},
        row_index(scenario, rows, list(found)),
    )
    _account(scenario, rows[np.all([np.isnan(part["estimate"]) for part in parts], axis=0)])
    return table.drop(columns=["observed", "residual"]) if table["observed"].isna().all() else table


def interval(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The standard deviation and the equal-tailed interval of `draws`, (draw, ...)."""
    with np.errstate(invalid="ignore", over="ignore"):
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return {"se": draws.std(axis=0, ddof=1), "lower": lower, "upper": upper}


def _columns(
    found: Prediction, centre: Prediction, rows: np.ndarray, kind: str, level: float
) -> dict[str, np.ndarray]:
    estimate, observed = centre.expected[:, rows].mean(axis=0), np.asarray(found.observed)[rows]
    draws = (found.expected if kind == "expected" else found.drawn)[:, rows]
    return {
        "estimate": estimate,
        **interval(np.where(np.isnan(estimate), np.nan, draws), level),
        "observed": observed,
        "residual": observed - estimate,
    }


def _account(scenario: Scenario, blank: np.ndarray) -> None:
    """Say which of the wanted rows have no prediction."""
    if not blank.size:
        return
    firm, year = row_keys(scenario.panel)[blank[0]]
    source = scenario.source[blank[0]]
    reason = scenario.fitted.reasons[source] if source >= 0 else ""
    why = (
        f"The fit left that row out: {reason}."
        if reason
        else "A value that the model needs is missing or unusable in that year or an earlier one."
    )
    if len(blank) == scenario.wanted.sum():
        raise DataError(f"No row can be predicted. The first is firm {firm} in {year}. {why}")
    text = (
        f"{len(blank):,} of {scenario.wanted.sum():,} rows have no prediction and are left blank. "
        f"The first is firm {firm} in {year}. {why}"
    )
    warnings.warn(Caution(text, "not_predicted"), stacklevel=4)
