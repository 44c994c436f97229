"""Do firms' returns and patenting follow their sector's leader?"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from innobayes.data_prep.measures.cleaning import stock_returns
from innobayes.data_prep.measures.leaders import LEADER_DEFINITIONS
from innobayes.data_prep.panel import Panel
from innobayes.diagnostics.figures import Exhibit
from innobayes.examples.panel import CREDIT, example_panel
from innobayes.inference.registry import fit
from innobayes.inference.result import Fit
from innobayes.models.panel_var.model import PanelVAR
from innobayes.study import Study


def study() -> Study:
    panel = stock_returns(example_panel(), "value", log=True)

    def leader_effects(model: PanelVAR, **options: Any) -> pd.DataFrame:
        found = fit(model, "qml", seed=1, starts=4, progress=False, **options)
        return found.summary(var_names="zeta_leader")

    def comparisons(fits: Mapping[str, Fit]) -> list[Exhibit]:
        model = _model(panel, "1a").replace(common_shocks=False, family="normal")
        forms = {
            "the paper's shocks, errors by firm": leader_effects(model, errors="clustered"),
            "the paper's shocks, jackknife by sector": leader_effects(model),
            "common and Student-t shocks": leader_effects(_model(panel, "1a")),
        }
        definitions = {x: leader_effects(_model(panel, x)) for x in LEADER_DEFINITIONS[:9]}
        return [
            Exhibit(
                "The leader's effects by qml, with and without common shocks", pd.concat(forms)
            ),
            Exhibit(
                "The leaders' effects by qml under the nine definitions", pd.concat(definitions)
            ),
        ]

    return Study(
        title="Leaders and followers in US sectors",
        model=_model(panel, "1a"),
        methods={"nuts": {}, "qml": {}, "within": {}},
        description=(
            "A panel VAR of returns and patenting, in which each sector's leader is the firm that "
            "patents most. It has year effects, persistent shocks that a sector's firms share, "
            "and Student-t shocks. Returns are the growth of market value, without dividends. "
            f"Patenting is log(1 + patents), less the leaders' mean. {CREDIT}"
        ),
        follow_up=comparisons,
    )


def _model(panel: Panel, definition: str) -> PanelVAR:
    leaders, patenting = f"leader_{definition}", np.log1p(panel.column("patents"))
    return PanelVAR(
        panel.assign(patenting=patenting - patenting[panel.column(leaders) == 1].mean()),
        ["stock_return", "patenting"],
        leaders=leaders,
        year_effects=True,
        common_shocks=True,
        family="student",
    )
