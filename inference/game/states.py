"""A fit's first stage as a point and as draws, and each firm-year's hidden state."""

import numpy as np
import pandas as pd

from ...data_prep.errors import OptionError, require_count
from ...models.game.model import InnovationGame
from ...models.game.predictive import stages
from ...models.game.stage import FirstStage
from ..result import Fit


def game_of(fit: Fit, caller: str) -> InnovationGame:
    """The fit's model, if it is the game."""
    if not (isinstance(fit, Fit) and isinstance(fit.model, InnovationGame)):
        given = fit.title if isinstance(fit, Fit) else type(fit).__name__
        raise OptionError(f"{caller} takes a fit of an InnovationGame, not {given}.")
    return fit.model


def central_stage(fit: Fit) -> FirstStage:
    """EM's estimates, or the posterior mean within the heaviest mode and the usual labelling."""
    if not fit.bayesian:
        return FirstStage.of(fit.estimates)
    posterior, stats = fit.posterior, fit.sampled["sample_stats"]
    kept = (posterior["sd"] > 0) & (stats["mode"] == 1 if "mode" in stats else True)
    if "labels_reversed" in posterior:
        reversed_ = posterior["labels_reversed"]
        kept &= reversed_ == float(reversed_.where(kept).mean() > 0.5)
    return FirstStage.of(posterior[list(fit.parameters)].where(kept).mean(("chain", "draw")))


def drawn_stages(fit: Fit, count: int) -> list[FirstStage]:
    """At most `count` posterior draws or bootstrap replicates."""
    return stages(fit.thinned(count)) if count else []


def state_probabilities(fit: Fit, draws: int = 500) -> pd.Series:
    """The probability of the high state, by firm and year, given all of the firm's years.

    A Bayesian fit averages over `draws` of the parameters; `em` takes its estimates.

    Parameters
    ----------
    fit
        A fit of an `InnovationGame`.
    draws
        The most posterior draws to use.

    Returns
    -------
    Series
        Indexed by firm and year.

    Examples
    --------
    >>> industry = ib.simulate_industry(firms=12, seed=1).panel
    >>> model = ib.InnovationGame(industry, "rd", "innovations", "knowledge")
    >>> fit = ib.fit(model, "em", starts=2, bootstrap=2, seed=1, progress=False)
    >>> len(ib.state_probabilities(fit))
    228
    """
    model = game_of(fit, "state_probabilities")
    require_count("draws", draws)
    values = drawn_stages(fit, draws) if fit.bayesian else [central_stage(fit)]
    ids = model.sample.frame[[model.panel.firm, model.panel.year]]
    chance = np.mean([model.smooth(stage)[1] for stage in values], axis=0)
    return pd.Series(chance, pd.MultiIndex.from_frame(ids), name="p_high")
