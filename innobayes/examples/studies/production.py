"""What do a firm's own R&D, and that of its sector, add to its sales?"""

from collections.abc import Mapping

from innobayes.data_prep.measures.cleaning import drop_jumps, keep_runs
from innobayes.data_prep.measures.stocks import implied_flow
from innobayes.diagnostics.comparison import compare
from innobayes.diagnostics.figures import Exhibit
from innobayes.examples.panel import CREDIT, example_panel
from innobayes.inference.registry import fit
from innobayes.inference.result import Fit
from innobayes.models.priors import Prior
from innobayes.models.production.model import ProductionFunction
from innobayes.study import Study

_FORMULA = "log(sales) ~ log(employment) + log(capital) + log(randd)"
_STATE = ["log(capital)", "log(randd)"]
_COLUMNS = ["estimate", "se", "lower", "upper"]


def study() -> Study:
    panel = implied_flow(example_panel(1999), "capital", name="capex", depreciation=0.1)
    panel = panel.select(panel.column("randd") > 0)
    panel = keep_runs(drop_jumps(panel, ["sales", "capital", "employment"]), 5)
    model = ProductionFunction(
        panel.select(panel.column("sector") == "334"),
        _FORMULA,
        state=_STATE,
        family="student",
        momentum=True,
        priors={"on_eta": Prior("TruncatedNormal", mu=0, sigma=0.5, upper=0)},
    )

    def follow_up(fits: Mapping[str, Fit]) -> list[Exhibit]:
        investing = model.replace(investment="log(capex)")
        proxies = [fit(investing, method, seed=1) for method in ("olley-pakes", "wooldridge")]
        pooled = ProductionFunction(
            panel, f"{_FORMULA} + log(pool_intra)", ["log(pool_intra)"], _STATE, common_shocks=True
        )
        sectors = [
            fit(pooled, "system-gmm", seed=1, centre_instruments=True),
            fit(pooled, "within", seed=1),
        ]
        return [
            _exhibit(
                "With investment as the proxy",
                proxies,
                "Investment is the change in capital plus 10% depreciation, so these use only the "
                f"{len(investing.sample):,} rows where that is known and positive.",
            ),
            _exhibit(
                "Spillovers, from all sectors",
                sectors,
                "pool_intra is the R&D stock of the sector's other firms. A sector's firms share "
                "shocks, so the errors are the jackknife of sectors.",
            ),
        ]

    return Study(
        title="R&D and the sales of US computer and electronics firms",
        model=model,
        methods={
            "nuts": {"target_accept": 0.99, "min_depth": 7},
            "system-gmm": {"collapse": True, "centre_instruments": True},
            "within": {},
            "ols": {},
        },
        description=(
            "The elasticity of nominal sales to a firm's R&D stock (randd). As in the paper, firms "
            "need five consecutive years and no jump above 150%. The prior keeps on_eta negative, "
            "which rules out a second and far less likely mode. The posterior's checks of kurtosis "
            "fail because firms have single wild years, and the model lets only whole firms be "
            "volatile; GMM assumes no distribution. Power-scaling fails because one sector's firms "
            "hardly tell the paper's firm effect from its persistent productivity, so the priors "
            f"matter. {CREDIT}"
        ),
        follow_up=follow_up,
    )


def _exhibit(title: str, fits: list[Fit], caption: str) -> Exhibit:
    notes = [f"{each.method}: {text}" for each in fits for text in each.warnings]
    return Exhibit(title, compare(fits).long[_COLUMNS], " ".join([caption, *notes]))
