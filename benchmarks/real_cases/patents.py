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
    short = {"chains": 2, "draws": 500, "tune": 300}
    yield Case("Patents", "fixed-effects", models(), "log(rd)")
    yield Case("Patents", "msl", models(), "log(rd)", per_fit=5)
    yield Case("Patents", "nuts", models(), "log(rd)", options=short, replications=60)
    negbin, own = models(family="negbin"), models(own_shocks=True)
    for method in ("fixed-effects", "msl"):
        yield Case("Patents, negative binomial", method, negbin, "log(rd)", per_fit=10)
        yield Case("Patents, own shocks", method, own, "log(rd)", per_fit=10)
    yield Case("Patents, own shocks", "nuts", own, "log(rd)", options=short, replications=120)
    for note, options in (("", {}), ("standard errors", {"errors": "standard"})):
        halves = {"test": "halves", "replications": 25, "options": options, "note": note}
        yield Case("Patents, own shocks", "fixed-effects", own, None, **halves)
