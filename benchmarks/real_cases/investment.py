import innobayes as ib
from innobayes import data_prep as dp
from innobayes.examples import example_panel

from . import Case, hall_1977_85


def models(**options):
    def avz():
        panel = dp.stock_returns(example_panel(1999), "value", log=True)
        panel = dp.drop_jumps(panel, ["sales", "capital"])
        return ib.InvestmentFactorModel(panel, "stock_return", "sales", "capital", "rd", **options)

    def hall():
        columns = "stock_return", "sales", "netcap", "rd"
        return ib.InvestmentFactorModel(hall_1977_85(), *columns, **options)

    return {"Hall": hall, "AVZ": avz}


def cases():
    halves = {"term": None, "test": "halves"}
    for method in ("qml", "minimum-distance"):
        yield Case("Investment", method, models(), options={"starts": 8}, replications=20, **halves)
    options = {"starts": 8, "errors": "jackknife"}
    yield Case("Investment", "minimum-distance", models(), None, "halves", options, "jackknife", 20)
    short = {"chains": 2, "draws": 500, "tune": 300, "scouts": 8}
    yield Case("Investment", "nuts", models(), options=short, replications=4, **halves)
    wild = models(family="student", wild_years=True)
    yield Case(
        "Investment, wild years, Student-t", "nuts", wild, options=short, replications=6, **halves
    )
