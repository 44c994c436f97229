from functools import partial

import innobayes as ib
from innobayes import data_prep as dp
from innobayes.examples import example_panel

from . import Case, bsv, read

# A short chain in each mode tells whether an interval excludes zero, though it counts as troubled.
NUTS = {"adaptation": "laplace", "target_accept": 0.8, "max_depth": 4}
NUTS |= {"scouts": 2, "chains": 1, "tune": 60, "draws": 300}


def avz(proxy=False, pool=False, **options):
    panel = dp.implied_flow(example_panel(1999), "capital", name="capex", depreciation=0.1)
    formula = "log(sales) ~ log(employment) + log(capital) + log(randd)"
    options |= {
        "state": ["log(capital)", "log(randd)"],
        "investment": "log(capex)" if proxy else None,
    }
    if pool:
        formula, options["exogenous"] = f"{formula} + log(pool_intra)", ["log(pool_intra)"]
    return ib.ProductionFunction(panel, formula, **options)


def bloom(proxy=False, **options):
    """The 1990s, with the R&D stock of each sector's other firms as the pool."""
    frame = bsv().frame.query("year >= 1992").dropna(subset=["lgrd1", "lppent1"])
    frame = frame.eval("stock = exp(lgrd1) * (1 - lgrd1_dum)").eval("capital = exp(lppent1)")
    panel = dp.industry_pools(ib.Panel(frame, "cusip", "year", "sector"), "stock", name="pool")
    panel = dp.implied_flow(panel, "capital", name="capex", depreciation=0.1)
    # The file has each year's inputs in the next year's row.
    formula = "lag(lsales) ~ lemp1 + lppent1 + log(pool_intra)"
    options |= {"state": ["lppent1"], "investment": "log(capex)" if proxy else None}
    return ib.ProductionFunction(panel, formula, ["log(pool_intra)"], **options)


def griliches_mairesse(**options):
    frame = read("griliches_mairesse.csv").rename(columns={"index": "firm"})
    panel = ib.Panel(frame.assign(period=(frame["yr"] - 73) // 5), "firm", "period")
    options |= {"state": ["ldnpt", "ldrst"], "investment": "ldinv"}
    return ib.ProductionFunction(panel, "ldsal ~ lemp + ldnpt + ldrst", **options)


def blundell_bond(**options):
    panel = ib.Panel(read("rdperfcomp.csv"), "id", "year")
    return ib.ProductionFunction(panel, "y ~ n + k", **options)


def cases():
    linear = ("ols", "within", "difference-gmm", "system-gmm")
    series = {"bootstrap": 30, "degree": 2, "g_degree": 1, "starts": 1, "survival": False}
    proxy = {"wooldridge": {"starts": 1}, "olley-pakes": series}
    several = partial(Case, replications=100, per_fit=5)
    for method in linear:
        # Each stand-in for an input brings its own instruments, so GMM gets few at a time.
        few = {"replications": 60, "per_fit": 2} if "gmm" in method else {}
        models = {"AVZ": avz, "BB": blundell_bond}
        yield several("Production", method, models, {"AVZ": "log(randd)", "BB": "k"}, **few)
    for method, options in proxy.items():
        models = {"AVZ": lambda: avz(True), "GM": griliches_mairesse}
        terms = {"AVZ": "log(employment)", "GM": "lemp"}
        yield several("Production", method, models, terms, options=options)

    for method in ("levinsohn-petrin", "acf"):
        models = {"AVZ": lambda: avz(True), "GM": griliches_mairesse}
        options = {"bootstrap": 20, "degree": 2, "g_degree": 1, "starts": 4}
        yield Case("Production", method, models, None, "halves", options, replications=10)

    for title, shocks in (("Production", {}), ("Production, common", {"common_shocks": True})):
        for method in (*linear, *proxy):
            given = shocks | {"proxy": method in proxy}
            models = {"AVZ": partial(avz, pool=True, **given), "BSV": partial(bloom, **given)}
            case = Case if shocks and method == "within" else several
            yield case(title, method, models, "log(pool_intra)", "pool", proxy.get(method, {}))

    both = {"common_shocks": True, "family": "student"}
    for title, options in (("Production", {}), ("Production, common, Student", both)):
        models = {"AVZ": partial(avz, pool=True, **options), "BSV": partial(bloom, **options)}
        many = {"options": NUTS, "replications": 60, "per_fit": 10}
        yield Case(title, "nuts", models, "log(pool_intra)", "pool", **many)
