"""One small simulated study for each model, with gaps, entry and exit.

Each has `rd` under a log and, but for the game, `ret` as it is, so one test serves them all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import innobayes as ib
from innobayes.models.investment.dynamics import to_coordinates

SECTORS = ["steel", "drugs", "toys", "cars", "oil", "food"]


@dataclass
class Case:
    """A model's arguments, its data and its classical methods, the quickest first."""

    kind: type
    arguments: dict
    methods: dict
    scale: str
    """A parameter that must be positive."""
    ret_power: Callable
    """By label, the power of ret's unit in a parameter's."""
    point: Callable
    """Parameter values at which to take the likelihood, given the model and ret's unit."""
    frame: pd.DataFrame = None

    def model(self, frame=None, **changes):
        frame = self.frame if frame is None else frame
        panel = ib.Panel(frame, "id", "year", "sector", simulated=True)
        return self.kind(panel, **self.arguments | changes)

    def fit(self, frame=None, method=None, **changes):
        method = method or next(iter(self.methods))
        model = self.model(frame, **changes)
        return ib.fit(model, method, seed=1, progress=False, **self.methods[method])

    @cached_property
    def reference(self):
        """The fit of the untouched data, by method."""
        return cache(lambda method=None: self.fit(method=method))

    def log_likelihood(self, frame=None, unit=1):
        """What the samplers' likelihood gives each firm, and the firm's rows."""
        model = self.model(frame)
        draw = xr.Dataset(self.point(model, unit), {"firm": model.sample.firms.tolist()})
        (values,) = model.log_likelihood(draw.expand_dims(chain=[0], draw=[0])).values()
        values = values.isel(chain=0, draw=0).to_series()
        if values.index.name == "row":
            values = values.groupby(model.sample.frame["id"].to_numpy()).sum()
        return values, pd.Series(np.bincount(model.sample.firm_index), model.sample.firms)


def template(firms, years=9):
    rng = np.random.default_rng(firms)
    index = pd.MultiIndex.from_product([range(1, firms + 1), range(2001, 2001 + years)])
    frame = index.to_frame(index=False, name=["id", "year"])
    frame["sector"] = np.array(SECTORS)[frame["id"] % len(SECTORS)]
    frame["leader"] = (frame["id"] <= len(SECTORS)).astype(int)
    frame["ret"] = rng.normal(0.05, 0.3, len(frame))
    for name in ("rd", "sales", "capital", "labour", "capex", "pool"):
        size = rng.normal(3, 0.7, firms).repeat(years)
        frame[name] = np.exp(size + rng.normal(0, 0.5, len(frame)))
    frame["patents"] = rng.poisson(20, len(frame))
    absent = frame["year"] == np.array([2001, 2006, 2009, 0, 0, 0, 0])[frame["id"] % 7]
    return frame[~absent | (frame["leader"] == 1)].reset_index(drop=True)


def simulated(case, firms, **truth):
    case.frame = case.model(template(firms)).simulate(seed=1, **truth).panel.frame
    return case


def labelled(values):
    return {
        name: ([f"{name}{axis}" for axis in range(np.ndim(value))], value)
        for name, value in values.items()
    }


def from_priors(model, unit):
    """The same quantile of every prior, which follows the units if the priors do."""
    shapes = {name: slot.shape for name, slot in model._prior_slots().items()}
    values = {name: prior.scipy().ppf(0.55) for name, prior in model.priors.items()}
    return labelled({name: np.broadcast_to(values[name], shapes[name]) for name in values})


def patents():
    def point(model, unit):
        return from_priors(model, unit) | labelled({"factor": np.sin(range(len(model.data.years)))})

    case = Case(
        ib.LatentFactorPoisson,
        {"formula": "patents ~ log(rd) + lag(ret)", "loadings": "common"},
        {"fixed-effects": {}, "msl": {"paths": 10}},
        "sigma",
        lambda label: -("ret" in label),
        point,
    )
    return simulated(case, 30)


def panel_var():
    def power(label):
        names = label.partition("[")[2].rstrip("]").split(", ")
        first, second = names[0] == "ret", names[-1] == "ret"
        return first + second if label.startswith("omega") else first - second

    arguments = {"variables": ["ret", "rd"], "leaders": "leader", "leader_variables": ["ret"]}
    methods = {"within": {}, "qml": {"starts": 2}}
    case = Case(ib.PanelVAR, arguments, methods, "shock_scale", power, from_priors)
    frame = template(60)
    frame = case.model(frame.assign(rd=np.log(frame["rd"]))).simulate(seed=1).panel.frame
    case.frame = frame.assign(rd=np.exp(frame["rd"]))
    case.arguments["variables"] = ["ret", "log(rd)"]
    return case


def production():
    gmm = {"instrument_lags": (2, 3), "collapse": True, "centre_instruments": True}
    case = Case(
        ib.ProductionFunction,
        {
            "formula": "log(sales) ~ log(labour) + log(rd) + lag(ret)",
            "exogenous": ["ret"],
            "state": ["log(rd)"],
            "investment": "log(capex)",
        },
        {
            "within": {},
            "ols": {},
            "system-gmm": gmm | {"steps": 2},
            "difference-gmm": gmm,
            "olley-pakes": {"degree": 2, "g_degree": 1, "bootstrap": 20, "starts": 2},
            "wooldridge": {"degree": 2, "starts": 2},
            "levinsohn-petrin": {"degree": 2, "g_degree": 1, "bootstrap": 20, "starts": 2},
            "acf": {"degree": 2, "g_degree": 1, "bootstrap": 20, "starts": 4},
        },
        "sigma_v",
        lambda label: -("ret)" in label),
        from_priors,
    )
    return simulated(case, 100)


def system():
    def point(model, unit):
        return ib.fit(model, "rcm3sls", seed=1).estimates.data_vars

    equations = [
        "log(sales) ~ log(rd) + log(capital)",
        "log(rd) ~ log(sales) + lag(ret) + log(pool)",
    ]
    case = Case(
        ib.RandomCoefficientSystem,
        {"equations": equations, "random": ["Intercept"]},
        {name: {} for name in ("2sls", "3sls", "rcm2sls", "rcm3sls", "within", "between", "ols")},
        "noise",
        lambda label: -("ret" in label),
        point,
    )
    return simulated(case, 60, beta=[1, 0.3, 0.6, 0.5, 0.4, 0.8, 0.7])


def investment():
    def point(model, unit):
        truth = model.simulate(seed=1).parameters
        truth |= {name: unit * truth[name] for name in ("sigma_x", "sigma_y", "sigma_z")}
        return labelled({"coordinates_raw": to_coordinates(truth)})

    case = Case(
        ib.InvestmentFactorModel,
        {"returns": "ret", "sales": "sales", "capital": "capital", "rd": "rd", "lags": 3},
        {"minimum-distance": {"starts": 6}, "qml": {"starts": 6}},
        "sigma_e",
        lambda label: label in ("sigma_x", "sigma_y", "sigma_z"),
        point,
    )
    return simulated(case, 250)


def game():
    def point(model, unit):
        return labelled(model.simulate(seed=1).parameters)

    formulas = {"policy": "log(F) + s", "innovation": "log(R) + log(F) + s"}
    case = Case(
        ib.InnovationGame,
        {"rd": "rd", "innovations": "patents", **formulas},
        {"em": {"starts": 3, "bootstrap": 4}},
        "sd",
        lambda label: 0,
        point,
    )
    return simulated(case, 40)


def regression():
    case = Case(
        ib.PanelRegression,
        {"formula": "patents ~ log(rd) + lag(ret) | firm + year", "family": "negbin"},
        {"ml": {}, "iv": {"endogenous": ["log(rd)"], "instruments": ["log(capex)"]}},
        "alpha",
        lambda label: -("ret" in label),
        lambda model, unit: from_priors(model, unit) | effects(model, unit),
    )

    def effects(model, unit):
        data, beta = model.data, from_priors(model, unit)["beta"][1]
        level = np.full(len(model.sample.firms), 3 - data.x.mean(axis=0) @ beta)
        return labelled({"firm_effect": level, "year_effect": np.zeros(len(model.sample.years))})

    simulated(case, 30)
    case.frame["capex"] *= case.frame["rd"]
    return case


MAKERS = (patents, panel_var, production, system, investment, game, regression)
CASES = {make.__name__: cache(make) for make in MAKERS}


@pytest.fixture(scope="session")
def cases():
    """Find a case by name."""
    return lambda name: CASES[name]()


@pytest.fixture(scope="session", params=CASES)
def case(request):
    return CASES[request.param]()


@pytest.fixture(scope="session")
def all_cases():
    return [make() for make in CASES.values()]
