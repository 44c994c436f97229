"""What moves a firm's sales, capital and R&D: news of profits, or of technology?"""

from collections.abc import Mapping

import pandas as pd

from innobayes.data_prep import balance, drop_jumps, stock_returns
from innobayes.diagnostics.figures import Exhibit
from innobayes.examples.panel import CREDIT, example_panel
from innobayes.inference.investment.derived import variance_decomposition
from innobayes.inference.registry import fit
from innobayes.inference.result import Fit
from innobayes.models.investment.model import InvestmentFactorModel
from innobayes.models.priors import Prior
from innobayes.study import Study


def study() -> Study:
    panel = stock_returns(example_panel(1999), "value", log=True)
    panel = panel.select((panel.column("rd") > 0) & panel.column("stock_return").notna())
    panel = drop_jumps(balance(panel), ["sales", "capital"], cap=1.0)
    return Study(
        title="R&D as an investment in US listed firms",
        model=InvestmentFactorModel(
            panel,
            "stock_return",
            "sales",
            "capital",
            "rd",
            family="student",
            wild_years=True,
            priors={"rho": Prior("Uniform", lower=0, upper=1)},
        ),
        methods={"nuts": {}, "minimum-distance": {"weights": "equal"}, "qml": {}},
        description=(
            "How news of profitability and of technology moves sales, capital and R&D. The data "
            "have no dividends, so the growth of market value only approximates the stock return. "
            "As in the paper, the panel is balanced, and firms whose sales or capital double or "
            "halve in a year, as in a merger, are left out. The posterior allows for volatile "
            "firms and for single wild years, so its loadings are those of ordinary years, and "
            "smaller than the classical ones. rho has a flat prior, since the default favours the "
            "unit root to which the data come close. Two checks fail, for one reason: the growth "
            f"of sales and of capital persists more than the paper's two shocks allow. {CREDIT}"
        ),
        follow_up=_follow_up,
    )


def _follow_up(fits: Mapping[str, Fit]) -> list[Exhibit]:
    shares = {name: variance_decomposition(each)["estimate"] for name, each in fits.items()}
    model = next(iter(fits.values())).model
    rivals = {tau: fit(model.replace(gestation=tau), "qml", seed=1) for tau in (1, 2, 3)}
    lags = pd.DataFrame(
        [(each.statistics["loglik"], len(each.summary())) for each in rivals.values()],
        pd.Index(rivals, name="gestation"),
        ["loglik", "parameters"],
    )
    lags["loglik"] -= lags["loglik"].max()
    return [
        Exhibit("Shares of variance (x: profitability, y: technology)", pd.DataFrame(shares)),
        Exhibit(
            "Gestation lags by qml",
            lags,
            "Log-likelihoods less the best. Heavy tails exaggerate such differences.",
        ),
    ]
