"""The industry with and without the credit, under the same shocks (Finger's section 7)."""

import secrets
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...data_prep.errors import (
    DataError,
    EstimationError,
    OptionError,
    listing,
    require_choice,
    require_count,
)
from ...data_prep.progress import progress_bar
from ...models.base import require_numbers
from ...models.cautions import Caution
from ...models.game.credit import BASES, marginal_share, statutory_rate
from ...models.game.model import InnovationGame
from ..result import Fit
from . import responses
from .bbl import bbl
from .counterfactual import Scenario, compare_worlds
from .credit_effects import TaxCredit
from .dates import Dates
from .profits import Profits
from .states import game_of


def tax_credit(
    profits: Profits | Fit,
    response: str | Mapping[str, float] | None = None,
    *,
    start: int | None = None,
    years: int = 10,
    rate: float | None = None,
    qualifying: float = 1.0,
    base: str = "rolling",
    deflator: float | str | Mapping[int, float] | pd.Series | None = None,
    feedback: bool | None = None,
    small_firms_cut: bool = True,
    paths: int = 200,
    seed: int | None = None,
    progress: bool = True,
) -> TaxCredit:
    """Simulate all firms with and without the credit, for each draw that `bbl` made.

    Parameters
    ----------
    profits
        The result of `bbl`, or a fit, on which `bbl` is then run with its defaults.
    response
        `"solved"` derives the firms' response from their profits, for any credit. By default it
        is estimated from the years before and after `subsidy_from`, and tested against a trend
        and placebo dates. It may also be `"paper"`, for two coefficients of Finger's Table 3, or
        effects on log R&D by term, such as `{"Intercept": 0.05}`.
    start, years
        The years simulated, from the firms as they were in `start`: by default the credit's
        first year, or else the sample's fourth. Large firms are those above that year's median.
    rate, qualifying
        The credit, by default 25% and 20% from 1986, and the share of R&D that qualifies. An
        estimated response, and the paper's, are scaled in proportion to any other rate.
    base
        The credit is on R&D above a `"rolling"` base, as in 1981; above a `"fixed"` one, the
        mean of the three years before the start; or, with `"none"`, on all R&D.
    deflator
        If R&D is in real terms: yearly inflation, such as 0.05, a price index by year, or a
        column that holds one. The base is nominal, so inflation raises the credit's cost.
    feedback
        For a solved response, as in `solve_industry`.
    small_firms_cut
        If false, no small firm spends less under the credit than it would without it.
    paths
        The simulated histories for each draw.
    seed, progress
        As in `fit`.

    Returns
    -------
    TaxCredit
        With `effects()`, `by_year()`, `welfare()`, `cumulative_welfare()` and `break_even()`.

    Examples
    --------
    >>> industry = ib.solve_industry(ib.Primitives.example(productivity_sd=0)).simulate(seed=1)
    >>> formulas = {"policy": "log(F)", "innovation": "log(R) + log(F)"}
    >>> model = ib.InnovationGame(industry, "rd", "innovations", "knowledge", **formulas)
    >>> fit = ib.fit(model, "em", bootstrap=2, seed=1, progress=False)
    >>> profits = ib.bbl(fit, situations=20, paths=20, draws=0, seed=1, progress=False)
    >>> credit = ib.tax_credit(profits, "solved", rate=0.25, seed=1, progress=False)
    >>> round(float(credit.price.iloc[0]), 3)
    0.976
    """
    fit = profits.fit if isinstance(profits, Profits) else profits
    model = game_of(fit, "tax_credit")
    seed = secrets.randbits(31) if seed is None else seed
    settings: dict[str, Any] = {"response": response, "years": years, "rate": rate}
    settings |= {"qualifying": qualifying, "base": base, "deflator": deflator, "feedback": feedback}
    settings |= {"small_firms_cut": small_firms_cut, "paths": paths, "seed": seed}
    _require_settings(model, settings)
    start = settings["start"] = _first_year(model, start)
    calendar = pd.Index(range(start, start + years), name="year")
    statute = np.array([statutory_rate(year) for year in calendar])
    rates = statute if rate is None else np.full(years, float(rate))
    index = _price_index(model, deflator, range(start - 3, start + years))
    scenario = Scenario(start, (qualifying * rates).tolist(), base, index, paths, small_firms_cut)
    if not isinstance(profits, Profits):
        profits = bbl(fit, seed=seed, progress=progress)

    respond, basis, extras = _responses(profits, settings, scenario, (rates / statute).tolist())
    found, failures, warnings = [], [], [*profits.warnings, *extras.pop("warnings", [])]
    with progress_bar("tax_credit", len(profits.stages), show=progress) as advance:
        for draw in range(len(profits.stages)):
            try:
                found.append(compare_worlds(profits, draw, scenario, each := respond(draw), seed))
                warnings += each.warnings
            except EstimationError as error:
                failures.append(str(error))
                if draw == 0 or 2 * len(failures) >= len(profits.stages):
                    raise
            advance(draw + 1)
    if failures:
        text = f"The intervals leave out {len(failures)} more draw(s). {failures[0]}"
        warnings.append(Caution(text, "failed_draws"))
    values, ranges = (np.array(each) for each in zip(*found, strict=True))
    if profits.structural is None:
        text = (
            "Unrestricted profits have no demand curve, so there is no consumer surplus or "
            "welfare, and what one firm's knowledge does to the others' profits is barely known."
        )
        warnings.append(Caution(text, "welfare"))
    else:
        extras["ranges"] = ranges
    return TaxCredit(profits, settings, calendar, values, basis, tuple(warnings), **extras)


def _responses(
    profits: Profits, settings: Mapping[str, Any], scenario: Scenario, scales: list[float]
) -> tuple[Any, str, dict[str, Any]]:
    """A function from a draw to its `Response`, a label, and what else the result should hold."""
    model, response, feedback = profits.model, settings["response"], settings["feedback"]
    if response == "solved":
        inflation = np.expm1(np.diff(np.log(scenario.prices[2:])).mean())
        share = marginal_share(scenario.base, profits.settings["discount"], inflation)
        prices = [1 - share * rate for rate in scenario.rates]
        if min(prices) <= 0:
            raise OptionError("This credit makes R&D free, so firms have no best policy.")
        cuts = " and then ".join(dict.fromkeys(f"{1 - price:.1%}" for price in prices))
        basis = (
            "The firms' response is solved from their profits. For a firm that claims every "
            f"year, the credit lowers the price of one more dollar of R&D by {cuts}."
        )
        years = pd.RangeIndex(scenario.start, scenario.start + len(prices), name="year")
        price = pd.Series(prices, years, name="price")
        return (
            lambda draw: responses.solved(profits, draw, prices, feedback),
            basis,
            {"price": price},
        )
    if response is not None:
        scales = scales if response == "paper" else [1.0] * len(scales)
        found, basis = responses.given(model, response, scales)
        return lambda _: found, basis, {}

    dates, count = Dates(model, profits.stages[0]), len(profits.stages) - 1
    rng = np.random.default_rng([settings["seed"], 1])
    # Evenly spread ranks, so that even a few draws reach the ends of the steps' intervals.
    edge = min(0.025, 1 / (count + 1))
    ranks = [0.5, *rng.permutation(np.linspace(edge, 1 - edge, count))]
    basis = "The firms' response is estimated from the years before and after, beside a trend."
    basis += "" if dates.distinct else " IT CANNOT BE TOLD FROM NO EFFECT."
    extras = {"dates": dates.table, "warnings": responses.indistinct(dates)}
    return lambda k: responses.estimated(profits, k, dates, ranks[k], scales), basis, extras


def _require_settings(model: InnovationGame, settings: Mapping[str, Any]) -> None:
    for name, least in (("years", 1), ("paths", 1), ("seed", 0)):
        require_count(name, settings[name], least)
    for name in ("rate", "qualifying"):
        share = 0.25 if name == "rate" and settings[name] is None else settings[name]
        if not (isinstance(share, Real) and 0 <= float(share) <= 1):
            raise OptionError(f"{name} must be at least 0 and at most 1, not {share!r}.")
    require_choice("feedback", settings["feedback"], (None, True, False))
    require_choice("base", settings["base"], BASES)
    require_choice("small_firms_cut", settings["small_firms_cut"], (True, False))
    responses.require_response(model, response := settings["response"])
    if settings["base"] != "rolling" and response in (None, "paper"):
        raise OptionError(
            f"This response is to the credit of 1981, and says nothing of base="
            f"{settings['base']!r}. Use response='solved'."
        )


def _price_index(model: InnovationGame, deflator: Any, years: range) -> np.ndarray:
    if deflator is None or isinstance(deflator, Real):
        inflation = require_numbers("As yearly inflation, deflator", deflator or 0, (), -0.5, 1)
        return (1 + inflation) ** np.arange(len(years))
    if isinstance(deflator, str):
        panel = model.panel
        by_year = panel.numeric(deflator).groupby(panel.column(panel.year))
        if (by_year.max() > by_year.min() * (1 + 1e-9)).any():
            raise DataError(f"{deflator} is a price index, so it must be the same for all firms.")
        deflator = by_year.first()
    if not isinstance(deflator, Mapping | pd.Series):
        raise OptionError(
            f"deflator must be yearly inflation, a price index by year or a column, not "
            f"{type(deflator).__name__}."
        )
    index = pd.to_numeric(pd.Series(deflator), errors="coerce").reindex(years)
    if missing := [str(year) for year in index.index[~((index > 0) & np.isfinite(index))]]:
        raise DataError(
            f"The deflator needs a positive value in {years[0]}-{years[-1]}, the simulated years "
            f"and the three before, but has none in {listing(missing, 5)}. Extend it, or give "
            "yearly inflation, such as 0.05."
        )
    return index.to_numpy(float)


def _first_year(model: InnovationGame, start: int | None) -> int:
    seen = sorted(set(model.sample.frame[model.panel.year].tolist()))
    if start is not None:
        require_choice("start", start, seen)
        return int(start)
    if model.spans_subsidy:
        return next(year for year in seen if year >= model.subsidy_from)
    return seen[min(3, len(seen) - 1)]
