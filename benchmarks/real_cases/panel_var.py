from functools import partial

import innobayes as ib
from innobayes import data_prep as dp
from innobayes.examples import example_panel

from . import Case, chuang, hgh

BOTH = {"common_shocks": True, "family": "student"}


def led(panel, variables, patents, **options):
    """Each sector's top patenter leads. Variables are measured from the leaders' mean."""
    panel = dp.mark_leaders(panel, "1a", patents=patents)
    values = [panel.frame.eval(each) for each in variables.values()]
    leads = (panel.column("leader") == 1).to_numpy()
    centred = {name: x - x[leads].mean() for name, x in zip(variables, values, strict=True)}
    panel = panel.assign(**centred)
    return ib.PanelVAR(panel, list(variables), leaders="leader", year_effects=True, **options)


def avz(**options):
    panel = dp.stock_returns(example_panel(), "value", log=True)
    return led(
        panel, {"returns": "stock_return", "patenting": "log1p(patents)"}, "patents", **options
    )


def hall_griliches_hausman(**options):
    panel = dp.pool_small_industries(hgh(), 5)
    return led(panel, {"research": "log(rd)", "patenting": "log1p(patents)"}, "patents", **options)


def chuang_hsu_kuan_yang(**options):
    return led(chuang(), {"size": "lnME", "patenting": "log1p(npatent)"}, "npatent", **options)


def cases():
    panels = {"AVZ": avz, "HGH": hall_griliches_hausman}
    both = {name: partial(model, **BOTH) for name, model in panels.items()}
    title, leader = "Panel VAR, common shocks, Student-t", {"term": "leader", "test": "leader"}
    qml = {"options": {"starts": 2}, "per_fit": 4, **leader}
    short = {"chains": 2, "draws": 200, "tune": 150, "scouts": 0, "cores": 1}
    nuts = {"options": short, "replications": 48, "per_fit": 6, **leader}
    yield Case("Panel VAR", "within", panels, per_fit=4, **leader)
    yield Case("Panel VAR", "qml", panels, **qml)
    yield Case("Panel VAR", "nuts", panels, **nuts)
    yield Case(title, "qml", both, **qml)
    yield Case(title, "nuts", both, **nuts)
