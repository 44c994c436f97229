"""The paper's summary of the data (Table 1), and the fit of its first stage (Tables 3 and 4)."""

import numpy as np
import pandas as pd
from scipy import special

from ...data_prep.errors import OptionError
from ...models.game.model import InnovationGame
from ..result import Fit
from .states import central_stage, game_of


def require_game(model: InnovationGame, caller: str) -> None:
    """Refuse anything but the game."""
    if not isinstance(model, InnovationGame):
        raise OptionError(f"{caller} takes an InnovationGame, not {type(model).__name__}.")


def describe_industry(
    model: InnovationGame, patents: str | None = None, citations: str | None = None
) -> pd.DataFrame:
    """Finger's Table 1: knowledge, R&D and innovations in the rows that the model uses.

    Parameters
    ----------
    model
        An `InnovationGame`.
    patents, citations
        Columns for citations per patent. The panel has no single patents, so each firm-year's
        ratio is weighted by its patents: the mean is the paper's, and the spread is narrower.

    Returns
    -------
    DataFrame
        The mean, minimum, quartiles and maximum of each.

    Examples
    --------
    >>> industry = ib.simulate_industry(seed=1).panel
    >>> list(ib.describe_industry(ib.InnovationGame(industry, "rd", "innovations", "knowledge")))
    ['knowledge', 'R&D', 'innovations']
    """
    require_game(model, "describe_industry")
    if (patents is None) != (citations is None):
        raise OptionError("Citations per patent need both patents= and citations=.")
    seen, shares = model.observed, np.linspace(0, 1, 5)
    columns = {"knowledge": seen["F"], "R&D": seen["R"], "innovations": model.decisions.innovations}
    table = {name: [x.mean(), *np.quantile(x, shares)] for name, x in columns.items()}
    if patents and citations:
        count, cited = (model.panel.numeric(x)[model.sample.keep] for x in (patents, citations))
        known = (count > 0) & cited.notna()
        ratio, weights = (cited / count)[known], count[known]
        spread = np.quantile(ratio, shares, weights=weights, method="inverted_cdf")
        table["citations per patent"] = [np.average(ratio, weights=weights), *spread]
    return pd.DataFrame(table, ["mean", "minimum", "25%", "median", "75%", "maximum"])


def first_stage_fit(fit: Fit) -> pd.DataFrame:
    """The statistics beneath Finger's Tables 3 and 4, for log R&D and for innovations.

    Residuals are from each row's expected state and its firm's expected effects. The policy's are
    the persistent shock itself, so with `firm_effects` their autocorrelation should be near `rho`.

    Parameters
    ----------
    fit
        A fit of an `InnovationGame`.

    Returns
    -------
    DataFrame
        R-squared, the Durbin-Watson statistic, the residuals' first autocorrelation within firms,
        and their correlation with the other equation's.

    Examples
    --------
    >>> industry = ib.simulate_industry(firms=12, seed=1).panel
    >>> model = ib.InnovationGame(industry, "rd", "innovations", "knowledge", states=1)
    >>> ib.first_stage_fit(ib.fit(model, "em", bootstrap=2, seed=1, progress=False)).shape
    (4, 2)
    """
    model, stage = game_of(fit, "first_stage_fit"), central_stage(fit)
    data, high = model.decisions, model.smooth(stage)[1]
    index = model.terms[1].index(model.observed | {"s": np.arange(2.0)[:, None]}, stage.innovation)
    mean = np.exp(index + model.own_effects(stage)[0, model.sample.keep])
    mean *= special.gammaincc(mean / stage.dispersion + 1, model.threshold / stage.dispersion)
    left = model.residuals(stage), data.innovations - (np.array([1 - high, high]) * mean).sum(0)
    table = {}
    for name, outcome, residuals in zip(
        ("policy", "innovation"), (data.log_rd, data.innovations), left, strict=True
    ):
        grid = model.sample.grid(residuals)
        pairs = pd.DataFrame({"last": grid[:, :-1].ravel(), "now": grid[:, 1:].ravel()}).dropna()
        table[name] = {
            "R-squared": 1 - np.mean(residuals**2) / outcome.var(),
            "Durbin-Watson": ((pairs["now"] - pairs["last"]) ** 2).mean() / np.mean(residuals**2),
            "autocorrelation": pairs["now"].corr(pairs["last"]),
            "correlation between equations": np.corrcoef(*left)[0, 1],
        }
    return pd.DataFrame(table)
