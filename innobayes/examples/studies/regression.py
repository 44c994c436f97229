"""Do firms with more institutional owners innovate more?"""

from innobayes.examples.panel import CREDIT, example_panel
from innobayes.models.regression.model import PanelRegression
from innobayes.study import Study


def study() -> Study:
    formula = "patents ~ institutions + log(capital / employment) + log(sales) | firm + year"
    return Study(
        title="Institutional ownership and patents",
        model=PanelRegression(example_panel(), formula, family="poisson", own_shocks=True),
        methods={"nuts": {}, "ml": {}},
        description=(
            "institutions is the percentage of shares that institutions own. The posterior allows "
            "for each firm's own persistent shock; ml is Poisson pseudo-ML, which weighs firms by "
            "their patents. Two checks fail narrowly: the counts have a few more zeros and a "
            "little more dispersion than the model expects. Firms also differ in ways that it "
            f"omits, so use the jackknife's intervals for log(sales) and own_sigma. {CREDIT}"
        ),
    )
