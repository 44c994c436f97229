"""The game's section of the report."""

from collections.abc import Mapping
from contextlib import suppress

import pandas as pd

from ...data_prep.errors import DataError
from ...inference.game.descriptives import describe_industry, first_stage_fit
from ...inference.game.states import game_of
from ...inference.result import Fit
from ...models.game.model import InnovationGame
from ..figures import Exhibit, exhibitor
from .first_stage import plot_first_stage, plot_innovation
from .plots import plot_transitions


@exhibitor(InnovationGame)
def policy_and_transitions(fits: Mapping[str, Fit]) -> list[Exhibit]:
    """The data, each fit's policy and states, and the first fit's innovations and transitions."""
    found = [
        Exhibit(
            f"R&D and innovations by {name}",
            plot_first_stage(fit),
            "Each firm-year has the colour of its likelier state. Knowledge grows where "
            "innovations exceed depreciation.",
        )
        for name, fit in fits.items()
    ]
    name, fit = next(iter(fits.items()))
    found = [
        Exhibit("The industry's firm-years", describe_industry(game_of(fit, "report"))),
        *found,
        Exhibit(f"The typical firm's innovations ({name})", plot_innovation(fit)),
        Exhibit(
            "How well the two equations fit",
            pd.concat({key: first_stage_fit(each) for key, each in fits.items()}, axis=1),
        ),
    ]
    with suppress(DataError):  # A panel of three years has a first stage, and no transitions.
        found.append(
            Exhibit(
                f"Rivals' transitions, by regression and from the policy ({name})",
                plot_transitions(fit),
                "Profits by BBL rely on the two bands agreeing. Entry, exit and shocks common to "
                "all firms move the regression, and not the simulated firms.",
            )
        )
    return found
