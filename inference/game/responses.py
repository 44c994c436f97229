"""How firms respond to a credit: as estimated, as solved from their profits, or as given."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ...data_prep.errors import DataError, OptionError, require_choice
from ...data_prep.formulas.formula import INTERCEPT
from ...models.cautions import Caution
from ...models.game.credit import FIRST_YEAR, PAPER_RESPONSE
from ...models.game.model import InnovationGame
from ...models.game.oblivious import equilibrium
from ...models.game.terms import States, Terms
from ...models.game.validation import span
from .dates import Dates
from .profits import Profits
from .solving import doubts, firm_numbers, primitives, usual_rivals

_HALVINGS = 3


@dataclass(frozen=True)
class Response:
    """One draw's additions to the fitted policy's log R&D."""

    under: Callable[[States, States, int], Any]
    """From the states under the credit, those without it, and the number of the year."""
    without: Callable[[States], Any] | None = None
    subsidy: Sequence[float] | None = None
    """By year, the value of the formulas' `subsidy` under the credit, if it is not zero."""
    warnings: Sequence[str] = ()


def require_response(model: InnovationGame, response: Any) -> None:
    """Refuse a response that is of no known kind, or that this panel cannot estimate."""
    if response is None and "subsidy" not in model.terms[0].used:
        cause = "the policy formula has no subsidy term" if model.spans_subsidy else span(model)
        raise DataError(
            f"The firms' response to the credit cannot be estimated, because {cause}. Use "
            "response='solved' to derive it from their profits, or fit a panel with years before "
            "and after subsidy_from. response='paper' takes two coefficients of Finger's Table 3."
        )
    if isinstance(response, str):
        require_choice("response", response, ["solved", "paper"])
    elif response is not None:
        _effect(response)


def solved(profits: Profits, draw: int, prices: Sequence[float], feedback: bool | None) -> Response:
    """The difference between the equilibria at each year's price of R&D and at a price of one.

    The difference varies little among similar firms, so they are solved in eight groups.
    """
    known = primitives(profits, draw, feedback).grouped(_HALVINGS)
    full = equilibrium(known, 1.0, rivals=usual_rivals(profits))
    cheap = {
        price: equilibrium(known, price, rivals=full.rivals, plans=full.solution.plans)
        for price in set(prices) - {1.0}
    }
    terms, policy = profits.model.terms[0], profits.stages[draw].policy
    numbers = firm_numbers(profits)

    def under(states: States, without: States, year: int) -> Any:
        at = states["F"], states["s"], numbers[states["row"]]
        # The equilibrium has its own reaction to rivals, so the fitted policy's is taken out.
        rivals = {name: without[name] for name in ("M", "L", "lag(M)", "lag(L)")}
        reaction = terms.index(states, policy) - terms.index({**states, **rivals}, policy)
        return cheap.get(prices[year], full).plan(*at) - full.plan(*at) - reaction

    return Response(under, warnings=() if draw else doubts(profits, full))


def estimated(
    profits: Profits, draw: int, dates: Dates, rank: float, scales: Sequence[float]
) -> Response:
    """The policy's subsidy terms, brought to the step that remains beside a trend."""
    (whole, small), sizes = dates.correction(profits.stages[draw], rank), dates.sizes

    def under(states: States, _: States, year: int) -> Any:
        share = (np.log(states["F"]) - sizes[1]) / (sizes[0] - sizes[1])
        return scales[year] * (small + share * (whole - small))

    return Response(under, subsidy=scales)


def indistinct(dates: Dates) -> list[str]:
    """A warning if the estimated response could be a trend, or any year's shock."""
    table = dates.table
    real, placebos = table[~table["placebo"]], table["estimate"][table["placebo"]]
    text = (
        "The response cannot be told from a trend and from the shocks of other years, so it is no "
        f"evidence of an effect. Beside a trend, log R&D steps by {real['estimate'].iloc[0]:.3f} "
        f"in {real.index[0]} (95% interval {real['lower'].iloc[0]:.3f} to "
        f"{real['upper'].iloc[0]:.3f})"
        + f", and by {placebos.min():.3f} to {placebos.max():.3f} at placebo dates"
        * (len(table) > 1)
        + ". response='solved' does not rest on dates."
    )
    return [Caution(text, "placebo")] * (not dates.distinct)


def given(model: InnovationGame, response: Any, scales: Sequence[float]) -> tuple[Response, str]:
    """The paper's or the user's coefficients, and a label that says so."""
    source = "a response from the user"
    if isinstance(response, str):
        response = PAPER_RESPONSE
        source = (
            "two of the selected coefficients in Finger's Table 3, which are not his whole "
            "policy and do not give his results"
        )
    effect = _effect(response)
    written = ", ".join(f"{term}: {value:g}" for term, value in response.items())
    basis = (
        f"NOT ESTIMATED FROM THESE DATA: the result rests on {source} ({written}). The "
        "response's own uncertainty is left out."
    )
    began = FIRST_YEAR if model.subsidy_from is None else model.subsidy_from
    if "subsidy" in model.terms[0].used or np.median(model.sample.years) < began:
        added = Response(lambda states, _, year: scales[year] * effect(states))
        return added, f"{basis} It is added to the fitted policy."
    taken = Response(
        lambda states, _, year: (scales[year] - 1) * effect(states), lambda x: -effect(x)
    )
    return taken, f"{basis} The fitted policy dates from after {began}, so it is taken out of it."


def _effect(response: Any) -> Callable[[States], Any]:
    if not isinstance(response, Mapping) or not all(
        isinstance(term, str) and isinstance(value, Real) and np.isfinite(float(value))
        for term, value in response.items()
    ):
        raise OptionError(
            f"response must be 'solved' or 'paper', or map terms to numbers, not {response!r}."
        )
    parts = []
    for term, value in response.items():
        terms = Terms("1" if term == INTERCEPT else term, "response", ("F", "M", "L", "Y", "s"))
        if len(terms.names) > 2:
            raise OptionError(f"Each key of response is one term, but {term!r} is several.")
        parts.append((terms, np.eye(len(terms.names))[-1] * value))
    return lambda states: sum(terms.index(states, values) for terms, values in parts)
