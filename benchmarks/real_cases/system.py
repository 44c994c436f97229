import innobayes as ib
from innobayes.examples import example_panel

from . import Case, hall


def models(**options):
    def system(panel, capital):
        equations = {
            "sales": f"log(sales) ~ log1p(patents) + log({capital})",
            "patents": "log1p(patents) ~ log(sales) + log(rd)",
        }
        return ib.RandomCoefficientSystem(panel, equations, **options)

    return {
        "Hall": lambda: system(hall(), "netcap"),
        "AVZ": lambda: system(example_panel(), "capital"),
    }


def cases():
    for method in ("rcm3sls", "rcm2sls", "3sls", "2sls", "ols", "within", "between"):
        yield Case("System", method, models(), "log(rd)")
