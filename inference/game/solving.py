"""The industry's equilibrium at any price of R&D, from known profits or from `bbl`'s."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...data_prep.errors import EstimationError, OptionError, require_choice, require_count
from ...data_prep.panel import Panel
from ...models.base import require_numbers
from ...models.cautions import Caution
from ...models.game import profit
from ...models.game.oblivious import Primitives, Solved, best_response, equilibrium
from ..display import Displayed, Section, warned
from .forward import REACH, typical_firm
from .profits import Profits


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium(Displayed):
    """What `solve_industry` returns: every firm's plans, and the industry that they bring about."""

    solved: Solved
    price: float
    profits: Profits | None
    """The estimates that it was solved from, if any."""
    warnings: tuple[str, ...] = ()

    @property
    def residual(self) -> float:
        """The largest gap in the Bellman equation, as a share of a year's R&D."""
        return self.solved.solution.residual

    def summary(self) -> pd.DataFrame:
        """The long-run means over firms of R&D, knowledge and log knowledge."""
        known, solved = self.solved.primitives, self.solved
        rd, grid = np.exp(solved.solution.plans + known.sd**2 / 2), known.technology.grid
        means = {"R&D": rd, "knowledge": np.exp(grid), "log knowledge": grid}
        return pd.DataFrame({"mean": {name: solved.by_firm(x).mean() for name, x in means.items()}})

    def policy(self, knowledge: Any) -> pd.DataFrame:
        """Planned R&D at each amount of `knowledge`, by state: the geometric mean of firms."""
        known = self.solved.primitives
        F = require_numbers("knowledge", knowledge, np.shape(knowledge) or (1,), 0).ravel()
        if F.min() < known.knowledge[0] or F.max() > known.knowledge[1]:
            low, high = known.knowledge
            raise OptionError(
                f"The industry was solved for knowledge from {low:.4g} to {high:.4g}."
            )
        plans = self.solved.plan(F[:, None, None], np.arange(2)[:, None], np.arange(known.firms))
        index = pd.Index(F, name="knowledge")
        return pd.DataFrame(np.exp(plans.mean(axis=-1)), index, ["low", "high"])

    def compare(self) -> pd.DataFrame:
        """Each firm-year's knowledge, its R&D under the fitted policy, and its best response.

        The best response is to the sample's median rivals, at this price.
        """
        if self.profits is None:
            raise OptionError("Known primitives have no fitted policy. Solve the result of bbl.")
        return _beside_policy(self.profits, self.price)

    def simulate(
        self, years: int = 20, *, start: int = 1, rho: float = 0.0, seed: int | None = None
    ) -> Panel:
        """A simulated panel of `years` from `start`, with the industry in its long run.

        Its columns are `rd`, `innovations`, `knowledge` and the hidden `productivity`. A firm's
        departures from its plan have the autocorrelation `rho`.
        """
        require_count("years", years)
        require_count("start", start, least=0)
        require_numbers("rho", rho, (), -1, 1)
        drawn = self.solved.history(years, rho, np.random.default_rng(seed))
        year, firm = np.indices(drawn.shape[1:]).reshape(2, -1)
        names = "rd", "innovations", "knowledge", "productivity"
        columns = dict(zip(names, drawn.reshape(4, -1), strict=True))
        frame = pd.DataFrame({"firm": firm + 1, "year": year + start, **columns})
        note = "Simulated from an oblivious equilibrium"
        return Panel(frame, "firm", "year", simulated=True, notes=[note])

    def _sections(self) -> list[Section]:
        data = "known primitives" if self.profits is None else "estimated profits"
        data += " of simulated firms" * bool(self.profits and self.profits.model.panel.simulated)
        heading = [
            f"Oblivious equilibrium of {self.solved.primitives.firms} firms, from {data}",
            f"A dollar of R&D costs {self.price:g}. The Bellman residual is {self.residual:.0e}.",
        ]
        return [Section(heading, self.summary(), warned(self.warnings))]


def solve_industry(
    profits: Profits | Primitives,
    price: float = 1.0,
    *,
    feedback: bool | None = None,
    draw: int = 0,
    iterations: int = 100,
) -> Equilibrium:
    """Solve for every firm's best R&D policy, given the long-run knowledge of its rivals.

    Parameters
    ----------
    profits
        The result of `bbl`, which brings its first stage along, or known `Primitives`.
    price
        What a dollar of R&D costs the firm. A subsidy of 10% makes it 0.9.
    feedback
        Whether a change in the rivals' knowledge moves estimated profits. `bbl` hardly identifies
        that, so by default it does only if `bbl` had `rivals_react`. Otherwise profits are those
        at the sample's median rivals, and rivals matter through innovations alone.
    draw
        Which of `bbl`'s draws to solve. Number 0 is the estimate.
    iterations
        The most steps for a firm's problem, and for the equilibrium.

    Returns
    -------
    Equilibrium
        With `summary()`, `policy(knowledge)`, `compare()`, `simulate(years)` and the Bellman
        `residual`. If the solver does not converge, it raises an `EstimationError` instead.

    Examples
    --------
    >>> known = ib.Primitives.example(productivity_sd=0)
    >>> full, cheap = (ib.solve_industry(known, price=price).summary() for price in (1, 0.9))
    >>> round(float(cheap["mean"]["R&D"] / full["mean"]["R&D"]), 2)
    1.11
    """
    if not isinstance(profits, Profits | Primitives):
        raise OptionError(
            f"solve_industry takes the result of bbl, or Primitives, not {type(profits).__name__}."
        )
    price = float(require_numbers("price", price, (), 0))
    require_count("iterations", iterations)
    require_count("draw", draw, least=0)
    if draw >= (count := len(profits.stages) if isinstance(profits, Profits) else 1):
        raise OptionError(f"draw must be at most {count - 1}, the number of draws, not {draw}.")
    require_choice("feedback", feedback, (None, True, False))
    if isinstance(profits, Primitives):
        if feedback is False:
            raise OptionError("Known profits are taken as written. Leave M and L out of them.")
        return Equilibrium(equilibrium(profits, price, iterations), price, None)
    solved = equilibrium(
        primitives(profits, draw, feedback), price, iterations, usual_rivals(profits)
    )
    one = profits.at(draw)
    return Equilibrium(solved, price, one, (*one.warnings, *doubts(one, solved)))


def firm_numbers(profits: Profits) -> np.ndarray:
    """For each row of the panel, its firm's place in `primitives`, or -1 without knowledge."""
    model = profits.model
    return pd.factorize(model.market.frame["firm"].where(np.isfinite(model.first_knowledge)))[0]


def primitives(profits: Profits, draw: int, feedback: bool | None) -> Primitives:
    """One draw's industry: every firm that ever has knowledge, with the economy at its median."""
    model, stage = profits.model, profits.stages[draw]
    numbers, (*usual, Y) = firm_numbers(profits), typical_firm(model)[3:]
    feedback = profits.settings["rivals_react"] if feedback is None else feedback
    rows = np.unique(numbers, return_index=True)[1][int(numbers.min() < 0) :]
    scale, subsidy = (model.market.size - 1) / (len(rows) - 1), model.observed["subsidy"].max()

    def earned(F: np.ndarray, M: float, L: float) -> np.ndarray:
        M, L = (M, scale * L) if feedback else usual
        return profits.earned(draw, profit.variables(F, M, L, Y))

    def expected(R: Any, F: Any, M: Any, L: Any, s: Any) -> np.ndarray:
        states = {"R": R, "F": F, "s": s, "Y": Y, "subsidy": subsidy}
        states |= {"M": M, "lag(M)": M, "L": scale * L, "lag(L)": scale * L}
        return np.exp(model.terms[1].index(states, stage.innovation))

    return Primitives(
        earned,
        expected,
        (model.observed["F"].min() / REACH, model.observed["F"].max() * REACH),
        stage.dispersion,
        len(rows),
        stage.sd,
        stage.chain[1],
        stage.chain[2],
        model.own_effects(stage)[0, rows],
        profits.log_values(draw)[rows],
        profits.settings["discount"],
        model.threshold,
    )


def doubts(profits: Profits, solved: Solved) -> list[str]:
    """Warnings if the solved industry does not resemble the sample."""
    found: list[str] = []
    try:
        table = _beside_policy(profits, 1.0)
    except EstimationError as error:
        return [
            Caution(f"Some firms have no best response to the sample's rivals. {error}", "poor_fit")
        ]
    if (gap := np.exp(np.abs(np.log(table["best response"] / table["fitted"])).median())) > 2:
        text = (
            f"For half the firm-years, the best response and the fitted R&D differ by a factor of "
            f"{gap:.2g} or more, so the solved firms are not those in the data. See "
            "plot_best_response, and try firm_effects=True, weights='relative' or other formulas."
        )
        found.append(Caution(text, "poor_fit"))
    if not 1 / 3 < (ratio := solved.moments[0] / typical_firm(profits.model)[3]) < 3:
        text = (
            f"In the solved industry's long run, mean knowledge is {ratio:.2g} times the sample's. "
            "That long run is an extrapolation of the first stage."
        )
        found.append(Caution(text, "extrapolation"))
    return found


def _beside_policy(profits: Profits, price: float) -> pd.DataFrame:
    model, stage, known = profits.model, profits.stages[0], primitives(profits, 0, False)
    F, high, rivals = model.observed["F"], model.smooth(stage)[1], usual_rivals(profits)
    best = Solved(known, best_response(known, price, rivals), rivals, 0)
    plans = best.plan(F, np.arange(2)[:, None], firm_numbers(profits)[model.sample.keep])
    columns = {
        "knowledge": F,
        "fitted": np.exp(model.decisions.log_rd - model.residuals(stage)),
        "best response": np.exp((1 - high) * plans[0] + high * plans[1]),
    }
    ids = model.sample.frame[[model.panel.firm, model.panel.year]]
    return pd.DataFrame(columns, pd.MultiIndex.from_frame(ids))


def usual_rivals(profits: Profits) -> np.ndarray:
    M, L = typical_firm(profits.model)[3:5]
    return np.array([np.log(M), L / (profits.model.market.size - 1)])
