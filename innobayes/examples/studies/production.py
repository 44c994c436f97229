"""What do a firm's own R&D, and that of its sector, add to its sales?"""

from collections.abc import Mapping

from innobayes.data_prep.measures.stocks import implied_flow
from innobayes.diagnostics.comparison import compare
from innobayes.diagnostics.figures import Exhibit
from innobayes.examples.panel import CREDIT, example_panel
from innobayes.inference.registry import fit
from innobayes.inference.result import Fit
from innobayes.models.production.model import ProductionFunction
from innobayes.study import Study


def study() -> Study:
    model = ProductionFunction(
        implied_flow(example_panel(1999), "capital", name="capex", depreciation=0.1),
        "log(sales) ~ log(employment) + log(capital) + log(randd) + log(pool_intra)",
        exogenous=["log(pool_intra)"],
        state=["log(capital)", "log(randd)"],
        common_shocks=True,
        family="student",
    )

    def proxies(fits: Mapping[str, Fit]) -> list[Exhibit]:
        investing = model.replace(investment="log(capex)")
        more = [fit(investing, method, seed=1) for method in ("olley-pakes", "wooldridge")]
        table = compare(more).long[["estimate", "se", "lower", "upper"]]
        caption = (
            "Investment is the change in capital plus 10% depreciation, so these use only the "
            f"{len(investing.sample):,} rows where that is known and positive."
        )
        notes = [f"{each.method}: {text}" for each in more for text in each.warnings]
        return [Exhibit("With investment as the proxy", table, " ".join([caption, *notes]))]

    return Study(
        title="R&D, spillovers and the sales of US firms",
        model=model,
        methods={"nuts": {}, "system-gmm": {}, "difference-gmm": {}, "within": {}, "ols": {}},
        description=(
            "The elasticities of nominal sales to a firm's R&D stock (randd) and to that of the "
            "other firms in its sector (pool_intra). The firms of a sector share shocks, so the "
            f"classical errors are the jackknife of sectors. {CREDIT}"
        ),
        follow_up=proxies,
    )
