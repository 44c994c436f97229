"""What a fitted model says would have happened with other data."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..data_prep.errors import DataError, listing, require_count, require_level
from ..data_prep.panel import Panel
from ..models.base import require_known
from ..models.scenario import Change, Scenario, row_keys
from .prediction import interval
from .predictive import require_equations
from .record import Record
from .scenarios import draw_count, parameter_draws, repeated_estimates, row_index, scenario_for


@dataclass(frozen=True, eq=False)
class Effects:
    """A counterfactual's numbers. `diagnostics/counterfactual.py` prints and plots them."""

    table: pd.DataFrame
    """By firm and year: the outcome `before` and `after`, and its change in levels and percent."""
    totals: Mapping[str, np.ndarray]
    """For each outcome, (draw, before or after, year): its sum over firms."""
    centres: Mapping[str, np.ndarray]
    """The same for the draws that are averaged to give the estimates."""
    rows: Mapping[str, np.ndarray]
    """For each outcome, (year,): the number of rows in those sums."""
    years: pd.Index
    in_percent: Mapping[str, bool]
    """Whether each outcome is never negative, so that a percentage of it means something."""
    changed: Mapping[str, int]
    """The number of rows that were changed in each column that the model reads."""
    held: Sequence[str]
    notes: Sequence[str]


def effects(
    fit: Record,
    changed_panel: Panel | pd.DataFrame,
    logs: Sequence[str],
    level: float,
    draws: int | None,
    seed: int,
) -> Effects:
    """`counterfactual`, which documents the arguments."""
    require_level(level)
    require_count("seed", seed, least=0)
    fit = replace(fit, model=require_equations(fit, "changes"))
    scenario = scenario_for(fit, changed_panel)
    changed, notes = _changed_columns(fit, scenario)
    count = draw_count(scenario, draws)
    found = centres = fit.model.changes(
        scenario, parameter_draws(fit, count), np.random.default_rng(seed)
    )
    if not fit.bayesian:
        centres = fit.model.changes(
            replace(scenario, exact=True),
            repeated_estimates(fit, count),
            np.random.default_rng(seed),
        )
    require_known("outcome", logs, found)
    notes += [
        f"{name} is taken to be in levels. If it is a log, pass logs=[{name!r}]."
        for name, each in found.items()
        if each.logged is None and not _level_name(name) and name not in logs
    ]
    pairs, middles = (_in_levels(each, logs) for each in (found, centres))
    _require_effect(scenario, middles, changed)

    year = scenario.everything.year_index
    by_year = np.eye(len(scenario.everything.years))[year]
    used = {name: np.isfinite(pair[:, 0]).all(axis=0) for name, pair in middles.items()}
    in_percent = {name: not (pair[:, 0] < 0).any() for name, pair in middles.items()}
    rows = np.flatnonzero(np.any(list(used.values()), axis=0))
    parts = [
        describe(pairs[name][..., rows], middles[name][..., rows], level, in_percent[name])
        for name in pairs
    ]
    table = pd.DataFrame(
        {name: np.column_stack([part[name] for part in parts]).ravel() for name in parts[0]},
        row_index(scenario, rows, list(pairs)),
    )

    def summed(values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: x[..., used[name]] @ by_year[used[name]] for name, x in values.items()}

    return Effects(
        table,
        summed(pairs),
        summed(middles),
        {name: each @ by_year for name, each in used.items()},
        scenario.everything.years,
        in_percent,
        changed,
        [x for x in dict.fromkeys(fit.model.roles.inputs) if x not in changed],
        notes,
    )


def describe(
    draws: np.ndarray, centres: np.ndarray, level: float, in_percent: bool
) -> dict[str, np.ndarray]:
    """Estimates and intervals from values of shape (draw, before or after, cell)."""

    def percent(pair: np.ndarray) -> np.ndarray:
        base = np.where(in_percent & (pair[:, 0] > 0), pair[:, 0], np.nan)
        return 100 * (pair[:, 1] - pair[:, 0]) / base

    before, after = centres.mean(axis=0)
    return {
        "before": before,
        "after": after,
        "estimate": after - before,
        **interval(draws[:, 1] - draws[:, 0], level),
        "percent": percent(centres).mean(axis=0),
        **{f"percent_{name}": each for name, each in interval(percent(draws), level).items()},
    }


def _changed_columns(fit: Record, scenario: Scenario) -> tuple[dict[str, int], list[str]]:
    """The changes that the model can act on, and a note on those that it cannot."""
    if (new := np.flatnonzero(scenario.source < 0)).size:
        firm, year = row_keys(scenario.panel)[new[0]]
        raise DataError(
            f"A counterfactual holds each row's shocks fixed, but firm {firm} in {year} is not in "
            "the fitted panel. Use fit.predict for new rows."
        )
    panel, roles = scenario.panel, fit.model.roles
    counts = {str(name): int(scenario.changed(name).sum()) for name in panel.frame.columns}
    counts = {name: count for name, count in counts.items() if count}
    levers = {str(panel.column(name).name): name for name in (*roles.inputs, *roles.settable)}
    results = {str(panel.column(name).name) for name in roles.outcomes} - levers.keys()
    choices = f"The columns that it can change are: {listing(levers, 20) or 'none'}."
    if explained := [name for name in counts if name in results]:
        raise DataError(
            f"{listing(explained)} was changed, but the model explains it, so a counterfactual "
            f"works it out. {choices}"
        )
    ignored = [name for name in counts if name not in levers]
    if len(ignored) == len(counts):
        what = f"Only {listing(ignored)} changed" if ignored else "Nothing changed"
        raise DataError(
            f"{what} from the fitted panel, so the counterfactual has nothing to act on. {choices} "
            "A column that was built from another, such as a stock or a log, must be built again."
        )
    notes = [f"{listing(ignored)} also changed, but the model does not read it."] * bool(ignored)
    return {levers[name]: count for name, count in counts.items() if name in levers}, notes


def _level_name(name: str) -> str | None:
    """`sales` for `log(sales)`, and None for a name that is not one log."""
    inner = re.fullmatch(r"log\((.*)\)", name)
    if inner is None:
        return None
    depths = np.cumsum([(letter == "(") - (letter == ")") for letter in inner[1]])
    return inner[1] if (depths >= 0).all() else None


def _in_levels(found: Mapping[str, Change], logs: Sequence[str]) -> dict[str, np.ndarray]:
    """Each outcome as (draw, before or after, row)."""
    result = {}
    for name, change in found.items():
        pair = np.stack(np.broadcast_arrays(change.before, change.after), axis=1).astype(float)
        plain = _level_name(name)
        if name in logs or change.logged or (change.logged is None and plain):
            with np.errstate(over="ignore"):
                name, pair = plain or f"exp({name})", np.exp(pair)
        result[name] = pair
    return result


def _require_effect(
    scenario: Scenario, pairs: Mapping[str, np.ndarray], changed: Mapping[str, int]
) -> None:
    """Refuse a change that loses rows, or that the model turns into nothing."""
    moved = False
    for name, pair in pairs.items():
        before, after = np.isfinite(pair).all(axis=0)
        if (lost := np.flatnonzero(before & ~after)).size:
            firm, year = row_keys(scenario.panel)[lost[0]]
            raise DataError(
                f"With the changed panel, {name} has no finite value in {len(lost):,} row(s), "
                f"first for firm {firm} in {year}. Check {listing(changed)} there and in the years "
                "before for missing values, logs of zero and values far outside the data."
            )
        moved |= not np.allclose(pair[:, 1, before], pair[:, 0, before], rtol=1e-12, atol=0)
    if not moved:
        raise DataError(
            f"The change in {listing(changed)} moves no outcome in this model, which is not "
            "evidence of no effect. Either it lies in rows that the fit left out, or it cancels in "
            "the model's terms, as a change in every year does in a difference or a ratio."
        )
