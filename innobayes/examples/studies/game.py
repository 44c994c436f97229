"""What does knowledge earn a chemicals firm, and what does a tax credit on R&D buy?"""

from collections.abc import Mapping

import pandas as pd

from innobayes.data_prep import innovations
from innobayes.diagnostics.figures import Exhibit
from innobayes.diagnostics.game.plots import plot_marginal_profits, plot_tax_credit
from innobayes.examples.panel import CREDIT, example_panel
from innobayes.inference.game.bbl import bbl
from innobayes.inference.game.profits import Profits
from innobayes.inference.game.tax_credit import tax_credit
from innobayes.inference.registry import fit
from innobayes.inference.result import Fit
from innobayes.models.game.industry import simulate_industry
from innobayes.models.game.model import InnovationGame
from innobayes.study import Study


def study() -> Study:
    panel = example_panel()
    panel = innovations(panel.select(panel.column("sector") == "325"), "patents", "cites_corrected")
    return Study(
        title="R&D competition among US chemicals firms",
        model=InnovationGame(
            panel,
            "rd",
            "innovations",
            policy="log(F) + s + s:log(F)",
            innovation="log(R) + log(F) + s",
        ),
        methods={"nuts": {}, "em": {}},
        description=(
            "How chemicals firms choose R&D and innovate, at a productivity that only they see, "
            "and the profits that would explain it. Five years of one market cannot show the "
            "effect of rivals, so the formulas leave them out. The panel starts ten years after "
            f"the tax credit, which is therefore studied on a simulated industry. {CREDIT}"
        ),
        follow_up=_follow_up,
    )


def _profits(first_stage: Fit) -> Profits:
    return bbl(
        first_stage, weights="relative", situations=120, paths=500, draws=60, draw_paths=50, seed=1
    )


def _follow_up(fits: Mapping[str, Fit]) -> list[Exhibit]:
    profits = {name: _profits(each) for name, each in fits.items()}
    notes = [f"{name}: {text}" for name, each in profits.items() for text in each.warnings]
    panel = simulate_industry(seed=1).panel
    model = InnovationGame(panel, "rd", "innovations", "knowledge", "economy", subsidy_from=1981)
    credit = tax_credit(_profits(fit(model, "nuts", seed=1, scouts=4)), seed=1)
    return [
        Exhibit(
            "Yearly profit from knowledge ($m; knowledge in citations)",
            pd.concat({name: each.summary() for name, each in profits.items()}, axis=1),
            " ".join(["Intervals carry the first stage's uncertainty.", *notes]),
        ),
        Exhibit("Marginal profit by size", plot_marginal_profits(profits)),
        Exhibit(
            "SIMULATED industry: the tax credit's yearly effects, 1981-90 ($m)",
            credit.summary(),
            " ".join([*credit.heading[1:], *credit.warnings]),
        ),
        Exhibit("SIMULATED industry: the tax credit by year", plot_tax_credit(credit)),
    ]
