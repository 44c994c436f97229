import innobayes as ib
from innobayes import data_prep as dp
from innobayes.examples import example_panel

from . import Case, read


def avz(proxy, **options):
    panel = dp.implied_flow(example_panel(1999), "capital", name="capex", depreciation=0.1)
    formula = "log(sales) ~ log(employment) + log(capital) + log(randd)"
    if proxy:
        options |= {"state": ["log(capital)", "log(randd)"], "investment": "log(capex)"}
    return ib.ProductionFunction(panel, formula, **options)


def griliches_mairesse(**options):
    frame = read("griliches_mairesse.csv").rename(columns={"index": "firm"})
    panel = ib.Panel(frame.assign(period=(frame["yr"] - 73) // 5), "firm", "period")
    options |= {"state": ["ldnpt", "ldrst"], "investment": "ldinv"}
    return ib.ProductionFunction(panel, "ldsal ~ lemp + ldnpt + ldrst", **options)


def blundell_bond(**options):
    panel = ib.Panel(read("rdperfcomp.csv"), "id", "year")
    return ib.ProductionFunction(panel, "y ~ n + k", **options)


def cases():
    models = {"AVZ": lambda: avz(False), "BB": blundell_bond}
    for method in ("ols", "within", "difference-gmm", "system-gmm"):
        yield Case("Production", method, models, {"AVZ": "log(randd)", "BB": "k"})
    models = {"AVZ": lambda: avz(True), "GM": griliches_mairesse}
    terms = {"AVZ": "log(randd)", "GM": "ldrst"}
    yield Case("Production", "wooldridge", models, terms)
    options = {"bootstrap": 50, "degree": 2, "starts": 2}
    yield Case("Production", "olley-pakes", models, terms, options=options, replications=100)
