"""The industry with and without the credit, under the same shocks (Finger's section 7)."""

import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...data_prep.errors import (
    DataError,
    EstimationError,
    OptionError,
    require_choice,
    require_count,
)
from ...data_prep.formulas.formula import INTERCEPT
from ...data_prep.progress import progress_bar
from ...models.cautions import Caution
from ...models.game.credit import FIRST_YEAR, PAPER_RESPONSE, statutory_rate
from ...models.game.model import InnovationGame
from ...models.game.terms import States, Terms
from ...models.game.validation import span
from ..result import Fit
from .bbl import bbl
from .counterfactual import GROUPS, MEASURES, Scenario, compare_worlds
from .profits import Printed, Profits, intervals
from .states import game_of


@dataclass(frozen=True, eq=False, repr=False)
class TaxCredit(Printed):
    """What the credit changes, in the units of R&D, for all, large and small firms."""

    profits: Profits
    settings: Mapping[str, Any]
    years: pd.Index
    values: np.ndarray
    """(1 + draw, measure, group, year), as `compare_worlds` gives them."""
    basis: str
    """Where the policy's response comes from."""
    warnings: tuple[str, ...]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Means over the years, by measure and group."""
        return self._table(self.values.mean(axis=-1, keepdims=True), [0], level).droplevel("year")

    def by_year(self, level: float = 0.95) -> pd.DataFrame:
        """The same, by measure, group and year."""
        return self._table(self.values, self.years, level)

    @property
    def heading(self) -> list[str]:
        fit, draws = self.profits.fit, len(self.values) - 1
        data = " on simulated data" if fit.model.panel.simulated else ""
        source = "posterior" if fit.bayesian else "bootstrap"
        return [
            f"The tax credit's yearly effects, {self.years[0]}-{self.years[-1]}{data}",
            self.basis,
            f"Intervals are from {draws} {source} draws of the first stage and their profits."
            if draws
            else "No intervals: the first stage is taken as known.",
        ]

    def _table(self, values: np.ndarray, years: Any, level: float) -> pd.DataFrame:
        raw = dict(zip(MEASURES, np.moveaxis(values, 1, 0), strict=True))
        with np.errstate(all="ignore"):
            shown = {
                "extra R&D": raw["extra R&D"],
                "extra R&D, %": 100 * raw["extra R&D"] / raw["R&D"],
                "revenue forgone": raw["revenue forgone"],
                "R&D per dollar": raw["extra R&D"] / raw["revenue forgone"],
                "knowledge, %": 100 * raw["extra knowledge"] / raw["knowledge"],
                **{name: raw[name] for name in ("profits", "consumer surplus", "welfare")},
            }
        names = ["measure", "firms", "year"]
        index = pd.MultiIndex.from_product([list(shown), GROUPS, years], names=names)
        flat = np.stack(list(shown.values()), axis=1).reshape(len(values), -1)
        # Consumers belong to no group of firms, and a year without claims has no ratio.
        defined = np.isfinite(flat).all(axis=0)
        return intervals(flat[:, defined], index[defined], level)


def tax_credit(
    profits: Profits | Fit,
    response: str | Mapping[str, float] | None = None,
    *,
    start: int | None = None,
    years: int = 10,
    rate: float | None = None,
    qualifying: float = 1.0,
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
        The credit's effect on log R&D, where the panel cannot show it: `"paper"` for Finger's
        Table 3, or coefficients by term, such as `{"Intercept": 0.05}`.
    start, years
        The years simulated, from the firms as they were in `start`: by default the credit's
        first year, or else the sample's fourth. Large firms are those above that year's median.
    rate, qualifying
        The credit, by default 25% and 20% from 1986, and the share of R&D that qualifies. They
        set its cost, and do not change the firms' response.
    paths
        The simulated histories for each draw.
    """
    fit = profits.fit if isinstance(profits, Profits) else profits
    model = game_of(fit, "tax_credit")
    seed = secrets.randbits(31) if seed is None else seed
    for name, count, least in (("years", years, 1), ("paths", paths, 1), ("seed", seed, 0)):
        require_count(name, count, least)
    for name, share in (("rate", 0.25 if rate is None else rate), ("qualifying", qualifying)):
        if not (isinstance(share, Real) and 0 < float(share) <= 1):
            raise OptionError(f"{name} must be above 0 and at most 1, not {share!r}.")
    without, under, basis = _responses(model, response)
    start = _first_year(model, start)
    calendar = pd.Index(range(start, start + years), name="year")
    rates = [qualifying * (rate or statutory_rate(year)) for year in calendar]
    if not isinstance(profits, Profits):
        profits = bbl(fit, seed=seed, progress=progress)

    scenario = Scenario(start, rates, without, under, estimated=response is None, paths=paths)
    found, failures = [], []
    with progress_bar("tax_credit", len(profits.stages), show=progress) as advance:
        for draw in range(len(profits.stages)):
            try:
                found.append(compare_worlds(profits, draw, scenario, seed))
            except EstimationError as error:
                failures.append(str(error))
                if draw == 0 or 2 * len(failures) >= len(profits.stages):
                    raise
            advance(draw + 1)

    warnings = list(profits.warnings)
    if failures:
        warnings.append(
            Caution(
                f"The intervals leave out {len(failures)} more draw(s). {failures[0]}",
                "failed_draws",
            )
        )
    warnings.append(_welfare_caution(profits))
    settings = {"response": response, "start": start, "years": years, "rate": rate}
    settings |= {"qualifying": qualifying, "paths": paths, "seed": seed}
    return TaxCredit(profits, settings, calendar, np.array(found), basis, tuple(warnings))


def _welfare_caution(profits: Profits) -> str:
    if profits.structural is None:
        return Caution(
            "Unrestricted profits have no demand curve, so there is no consumer surplus or "
            "welfare, and what one firm's knowledge does to the others' profits is barely known.",
            "welfare",
        )
    size, F = profits.model.market.size, np.median(profits.model.observed["F"])
    _, _, demand, cost = profits.structural[0]
    share = demand / (demand + cost * size / F + 1e-300)
    return Caution(
        "Profits, consumer surplus and welfare rest on Cournot's form, as the inequalities show "
        f"only what knowledge earns its owner. The form puts {share:.0%} of the median firm's "
        "marginal profit down to higher demand (D_F), and counts that part again for each of "
        f"{size - 1} rivals and {size**2 / 2:,.0f} times for consumers.",
        "welfare",
    )


type _Response = Callable[[States], Any] | None


def _responses(model: InnovationGame, response: Any) -> tuple[_Response, _Response, str]:
    """What is added to log R&D without the credit and under it, and a label that says so."""
    if response is None:
        if "subsidy" in model.terms[0].used:
            return None, None, "The firms' response is estimated from the years before and after."
        cause = "the policy formula has no subsidy term" if model.spans_subsidy else span(model)
        raise DataError(
            f"The firms' response to the credit cannot be estimated, because {cause}. Fit a panel "
            "with years before and after subsidy_from, or supply one: response='paper' takes "
            "Finger's Table 3."
        )
    source = "Finger's Table 3" if isinstance(response, str) else "the user"
    if isinstance(response, str):
        require_choice("response", response, ["paper"])
        response = PAPER_RESPONSE
    if not isinstance(response, Mapping) or not all(
        isinstance(term, str) and isinstance(value, Real) and np.isfinite(float(value))
        for term, value in response.items()
    ):
        raise OptionError(f"response must be 'paper' or map terms to numbers, not {response!r}.")
    parts = []
    for term, value in response.items():
        terms = Terms("1" if term == INTERCEPT else term, "response", ("F", "M", "L", "Y", "s"))
        if len(terms.names) > 2:
            raise OptionError(f"Each key of response is one term, but {term!r} is several.")
        parts.append((terms, np.eye(len(terms.names))[-1] * value))

    def effect(states: States) -> Any:
        return sum(terms.index(states, values) for terms, values in parts)

    written = ", ".join(f"{term}: {value:g}" for term, value in response.items())
    basis = (
        f"NOT ESTIMATED FROM THESE DATA: the result rests on a response from {source} "
        f"({written}), whose own uncertainty is left out."
    )
    began = FIRST_YEAR if model.subsidy_from is None else model.subsidy_from
    if "subsidy" in model.terms[0].used or np.median(model.sample.years) < began:
        return None, effect, f"{basis} It is added to the fitted policy."
    basis += f" The fitted policy dates from after {began}, so the response is taken out of it."
    return (lambda states: -effect(states)), None, basis


def _first_year(model: InnovationGame, start: int | None) -> int:
    seen = sorted(set(model.sample.frame[model.panel.year].tolist()))
    if start is not None:
        require_choice("start", start, seen)
        return int(start)
    if model.spans_subsidy:
        return next(year for year in seen if year >= model.subsidy_from)
    return seen[min(3, len(seen) - 1)]
