"""Do the rivals' regressions agree with the firms' own policy? (Finger's Figure 6)"""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ...data_prep.errors import require_count, require_level
from ...models.game.industry import Industry
from ...models.game.model import InnovationGame
from ...models.game.stage import FirstStage
from ...models.game.terms import STATES
from ..result import Fit
from .states import central_stage, game_of
from .transitions import history, rivals_can_react


def market_in(
    model: InnovationGame, stage: FirstStage, year: int, paths: int, rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The panel's rows of the firms in the market in `year`, and their states, (path, firm).

    Productivity is drawn given the firm's data, or from the chain's long run in a gap.
    """
    frame = model.market.frame
    rows = np.flatnonzero((frame["year"] == year) & (frame["F"] > 0))
    states = {name: frame[name].to_numpy()[rows] for name in STATES[1:-1]}
    for name in "ML":
        lagged = states[f"lag({name})"]
        states[f"lag({name})"] = np.where(np.isnan(lagged), states[name], lagged)
    _, stay, rise = stage.chain
    chance = np.full(len(frame), (rise + 1e-9) / (1 - stay + rise + 2e-9))
    chance[model.sample.keep] = model.smooth(stage)[1]
    states["s"] = 1.0 * (rng.random((paths, len(rows))) < chance[rows])
    if stage.effects:
        states["productivity"], states["spending"] = model.own_effects(stage)[:, rows]
        left = np.full(len(frame), np.nan)
        left[model.sample.keep] = model.residuals(stage)
        last = model.panel.lag(pd.Series(left, frame.index)).to_numpy()[rows]
        unknown = rng.normal(0, stage.long_run_sd, states["s"].shape)
        states["shock"] = np.where(np.isnan(last), unknown, last)
    return rows, {name: np.broadcast_to(each, (paths, len(rows))) for name, each in states.items()}


def transition_check(
    fit: Fit, *, level: float = 0.9, paths: int = 400, seed: int = 0
) -> pd.DataFrame:
    """Next year's change in log M and in l = L / (N-1), by variable and year.

    `observed` is the mean over firms. `regression` is what BBL's firm expects; `industry` is
    what follows when all firms are simulated from that year. Both have `lower` and `upper`.

    Parameters
    ----------
    fit
        A fit of an `InnovationGame`.
    level
        The share of outcomes that the bands hold.
    paths, seed
        The simulations of each year, and their seed.

    Returns
    -------
    DataFrame
        The figures behind `plot_transitions`.

    Examples
    --------
    >>> industry = ib.simulate_industry(firms=12, seed=1).panel
    >>> model = ib.InnovationGame(industry, "rd", "innovations", "knowledge", states=1)
    >>> fit = ib.fit(model, "em", bootstrap=2, seed=1, progress=False)
    >>> ib.transition_check(fit).shape
    (36, 7)
    """
    model = game_of(fit, "transition_check")
    require_level(level)
    require_count("paths", paths, least=20)
    require_count("seed", seed, least=0)
    stage, past, rng = central_stage(fit), history(model), np.random.default_rng(seed)
    transitions = past.regress(rivals_can_react(model))
    industry = Industry(model.terms, stage, model.market.size, model.threshold)
    # An unknown last change counts as none, as at BBL's starts.
    expected = np.nan_to_num(past.regressors) @ transitions.coefficients.T
    reach = ndtri((1 + level) / 2) * np.linalg.norm(transitions.root, axis=1)
    table = {}
    for year in model.sample.frame[model.panel.year].drop_duplicates().sort_values():
        rows, now = market_in(model, stage, year, paths, rng)
        if not (seen := np.isfinite(past.changes[rows]).all(axis=1)).any():
            continue
        shocks = rng.standard_normal((2, *now["F"].shape))
        _, innovations = industry.play(now, shocks)
        later = industry.advance(now, innovations, rng.random(now["F"].shape), shocks)
        changes = np.log(later["M"] / now["M"]), (later["L"] - now["L"]) / (industry.size - 1)
        for at, name in enumerate(("log M", "l")):
            mean = expected[rows, at].mean()
            table[name, year] = [
                past.changes[rows[seen], at].mean(),
                *(mean + reach[at] * np.array([0, -1, 1])),
                *np.quantile(changes[at], [0.5, (1 - level) / 2, (1 + level) / 2]),
            ]
    ends = ("", " lower", " upper")
    columns = ["observed", *(kind + end for kind in ("regression", "industry") for end in ends)]
    index = pd.MultiIndex.from_tuples(table, names=["variable", "year"])
    return pd.DataFrame(list(table.values()), index, columns).sort_index()
