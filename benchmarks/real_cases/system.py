import innobayes as ib
from innobayes.examples import example_panel

from . import Case, hall


def models(common=False, **options):
    def system(panel, capital):
        equations = {
            "sales": f"log(sales) ~ log1p(patents) + log({capital})",
            "patents": "log1p(patents) ~ log(sales) + log(rd)",
        }
        random = ["Intercept", f"log({capital})"] if common else None
        return ib.RandomCoefficientSystem(panel, equations, random=random, **options)

    return {
        "Hall": lambda: system(hall(), "netcap"),
        "AVZ": lambda: system(example_panel(), "capital"),
    }


def cases():
    short = {"chains": 2, "tune": 300, "draws": 500, "cores": 1}
    for title, effects in (("System", False), ("System, firm effects", True)):
        both = models(firm_effects=effects)
        count = 60 if effects else 40
        # A placebo varies by sector if R&D's slope does, and twenty of those make Delta huge.
        common = models(common=True, firm_effects=effects)
        yield Case(title, "nuts", common, "log(rd)", "firm", short, "common R&D slope", count, 20)
        for method in ("rcm3sls", "rcm2sls"):
            yield Case(title, method, both, "log(rd)", per_fit=5 if effects else 2)
        for method in ("3sls", "2sls", "ols", "within", *["between"] * (not effects)):
            yield Case(title, method, both, "log(rd)", per_fit=20)
    years = {"options": {"year_effects": True}, "note": "year effects"}
    yield Case("System", "within", models(), "log(rd)", **years, per_fit=20)
