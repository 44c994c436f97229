"""Do chemicals firms' returns and patenting follow their industry's leader?"""

from collections.abc import Mapping

from innobayes.data_prep.measures.cleaning import stock_returns
from innobayes.diagnostics.figures import Exhibit
from innobayes.diagnostics.panel_var.plots import plot_leader_effects
from innobayes.examples.panel import CREDIT, example_panel
from innobayes.inference.panel_var.paper import leaders_and_followers
from innobayes.inference.result import Fit
from innobayes.models.patents.model import LatentFactorPoisson
from innobayes.study import Study


def study() -> Study:
    panel = stock_returns(example_panel(), "value", log=True)
    panel = panel.assign(market=lambda f: f.groupby("year")["stock_return"].transform("mean"))
    chemicals = panel.select(panel.column("sector") == "325")
    counts = LatentFactorPoisson(
        chemicals, "patents ~ log(randd) + I(log(randd)**2)", dynamic=False
    )
    paper = leaders_and_followers(
        counts, "stock_return", "qml", market="market", citations="cites_corrected", seed=1
    )

    def definitions(_: Mapping[str, Fit]) -> list[Exhibit]:
        table = paper.table().stack("definition").swaplevel(1, 2).swaplevel(0, 1)
        table = table.sort_index(level=0, sort_remaining=False)
        return [
            Exhibit("Estimates by qml under the nine definitions of the leaders", table),
            Exhibit("Leader effects", plot_leader_effects(paper), " ".join(paper.warnings)),
        ]

    return Study(
        title="Leaders and followers in US chemicals and pharmaceuticals",
        model=paper.fits["325", "1a"].model,
        methods={"nuts": {}, "qml": {}, "within": {"errors": "clustered"}},
        description=(
            "A panel VAR of returns and the observable and latent patent intensities, with the "
            "firm that patents most as the leader. Returns are the growth of market value, "
            "without dividends. All three methods take the estimated intensities as data. "
            f"{CREDIT}"
        ),
        follow_up=definitions,
    )
