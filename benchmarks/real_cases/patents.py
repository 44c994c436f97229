import innobayes as ib
from innobayes.examples import example_panel

from . import Case, hgh


def models(**options):
    options = {"dynamic": False, "loadings": "common"} | options
    return {
        "HGH": lambda: ib.LatentFactorPoisson(hgh(), "patents ~ log(rd)", **options),
        "AVZ": lambda: ib.LatentFactorPoisson(example_panel(), "patents ~ log(rd)", **options),
    }


def cases():
    yield Case("Patents", "fixed-effects", models(), "log(rd)")
    yield Case("Patents", "msl", models(), "log(rd)", per_fit=5)
    yield Case("Patents", "nuts", models(), "log(rd)", options={"scouts": 0}, replications=100)
    negbin = models(family="negbin")
    yield Case("Patents, negative binomial", "fixed-effects", negbin, "log(rd)", per_fit=5)
    yield Case("Patents, negative binomial", "msl", negbin, "log(rd)", per_fit=5)
