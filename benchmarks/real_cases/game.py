import innobayes as ib
from innobayes import data_prep as dp
from innobayes.examples import example_panel

from . import Case, hall


def models(**options):
    def game(panel):
        formulas = {"policy": "log(F) + s", "innovation": "log(R) + log(F) + s"}
        return ib.InnovationGame(panel, "rd", "innovations", **formulas, **options)

    def avz():
        panel = example_panel()
        return game(dp.innovations(panel.select(panel.column("sector") == "334"), "patents"))

    return {"Hall": lambda: game(dp.innovations(hall(), "patents")), "AVZ": avz}


def cases():
    halves = {"term": None, "test": "halves"}
    options = {"starts": 8, "bootstrap": 30}
    yield Case("Game", "em", models(), options=options, replications=8, **halves)
    short = {"chains": 2, "draws": 500, "tune": 300}
    yield Case("Game", "nuts", models(), options=short, replications=4, **halves)
    effects, title = models(firm_effects=True, states=1), "Game, firm effects, one state"
    yield Case(title, "em", effects, options={"bootstrap": 30}, replications=8, **halves)
