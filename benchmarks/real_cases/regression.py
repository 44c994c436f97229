import innobayes as ib
from innobayes.examples import example_panel

from . import Case, hgh


def models(outcome, **options):
    formula = f"{outcome} ~ log(rd) | firm + year"
    return {
        "HGH": lambda: ib.PanelRegression(hgh(), formula, **options),
        "AVZ": lambda: ib.PanelRegression(example_panel(), formula, **options),
    }


def cases():
    yield Case("Regression, normal", "ml", models("log1p(patents)"), "log(rd)", per_fit=5)
    yield Case(
        "Regression, Poisson", "ml", models("patents", family="poisson"), "log(rd)", per_fit=2
    )
    short = {"chains": 2, "draws": 600, "tune": 300}
    own = models("log1p(patents)", own_shocks=True)
    yield Case(
        "Regression, normal, own shocks", "nuts", own, "log(rd)", options=short, replications=60
    )
