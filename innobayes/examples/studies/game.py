"""What does knowledge earn a firm, and what does a tax credit on R&D buy?"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from innobayes.data_prep import innovations
from innobayes.diagnostics.figures import Exhibit
from innobayes.diagnostics.game.plots import plot_best_response, plot_tax_credit
from innobayes.examples.panel import CREDIT, example_panel
from innobayes.inference.game.bbl import bbl
from innobayes.inference.game.profits import Profits
from innobayes.inference.game.solving import solve_industry
from innobayes.inference.game.tax_credit import tax_credit
from innobayes.inference.registry import fit
from innobayes.inference.result import Fit
from innobayes.models.game.model import InnovationGame
from innobayes.models.game.oblivious import Primitives
from innobayes.study import Study

_KNOWN = Primitives.example(productivity_sd=0.35, value_sd=0.4, seed=1)
_OPTIONS: dict[str, Any] = {
    "policy": "log(F) + s",
    "innovation": "log(R) + log(F) + s",
    "firm_effects": True,
}
_SIZES: dict[str, Any] = {"situations": 60, "paths": 200, "draws": 50, "draw_paths": 16, "seed": 1}
_ACCOUNTS = 400.0  # the typical firm's true profit, as its accounts would show


def study() -> Study:
    panel = solve_industry(_KNOWN).simulate(12, start=1978, seed=1)
    return Study(
        title="R&D competition and a tax credit",
        model=InnovationGame(panel, "rd", "innovations", "knowledge", **_OPTIONS),
        methods={"nuts": {}, "em": {}},
        description=(
            "Fifty SIMULATED firms play an equilibrium with known profits. They differ permanently "
            "in research productivity and in the value of knowledge, and the true elasticities of "
            "innovations are 0.30 in R&D and 0.55 in knowledge. The fits recover their profits, "
            "and the industry is solved again under the credit of 1981. The last table applies "
            f"the same steps to real US computer and electronics firms. {CREDIT}"
        ),
        follow_up=_follow_up,
    )


def _follow_up(fits: Mapping[str, Fit]) -> list[Exhibit]:
    profits = {name: bbl(each, typical_profit=_ACCOUNTS, **_SIZES) for name, each in fits.items()}
    name, first = next(iter(profits.items()))
    credit = tax_credit(first, "solved", rate=0.25, paths=100, seed=1)
    return [
        Exhibit(
            "SIMULATED: yearly profit from one more unit of knowledge",
            _beside_the_truth(profits),
            " ".join(f"{key}: {text}" for key, each in profits.items() for text in each.warnings),
        ),
        Exhibit(
            f"SIMULATED: the fitted policy and the best response ({name})",
            plot_best_response(solve_industry(first)),
        ),
        Exhibit(
            "SIMULATED: yearly effects of a 25% credit above a rolling base, 1981-90",
            credit.effects(),
            " ".join([*credit.heading[1:], *credit.warnings]),
        ),
        Exhibit(
            "SIMULATED: the range of yearly welfare that the data allow",
            credit.welfare()
            .loc[["welfare", "welfare, %"]]
            .drop(columns="greatest")
            .rename(columns={"least": "estimate"}),
            "With D_F, part of what knowledge earns is higher demand for all firms. Without it, "
            "knowledge only lowers its owner's costs, as is true here. R&D choices cannot tell "
            "the two apart, so the answer is the range that both span.",
        ),
        Exhibit("SIMULATED: the credit by year", plot_tax_credit(credit)),
        _real_firms(),
    ]


def _beside_the_truth(profits: Mapping[str, Profits]) -> pd.DataFrame:
    seen = next(iter(profits.values())).model.observed
    F, rivals = (
        np.quantile(seen["F"], [0.25, 0.5, 0.75]).round(),
        [np.median(seen[x]) for x in "ML"],
    )
    table = pd.concat({name: each.marginal(F) for name, each in profits.items()}, axis=1)
    table["true", ""] = _KNOWN.profit(F + 0.5, *rivals) - _KNOWN.profit(F - 0.5, *rivals)
    return table


def _real_firms() -> Exhibit:
    panel = example_panel()
    panel = innovations(panel.select(panel.column("sector") == "334"), "patents", "cites_corrected")
    model = InnovationGame(panel, "rd", "innovations", states=1, **_OPTIONS)
    profits = bbl(fit(model, "em", seed=1, bootstrap=50), weights="relative", **_SIZES)
    credit = tax_credit(profits, "solved", rate=0.25, years=5, paths=50, seed=1)
    return Exhibit(
        "Real electronics firms: yearly effects of the same credit, 1995-99 ($m)",
        credit.effects(),
        " ".join([*credit.heading[1:], *credit.warnings]),
    )
