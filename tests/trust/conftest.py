"""A regression whose posterior is known, so that the diagnostics' own verdicts can be judged."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import innobayes as ib
from innobayes.data_prep.sample import Sample
from innobayes.inference.classical.draws import asymptotic
from innobayes.inference.estimators import Outcome, estimator
from innobayes.models.base import Model, Simulation
from innobayes.models.priors import PriorSlot


@dataclass(frozen=True, eq=False, repr=False)
class Line(Model):
    """The errors' true standard deviation is 1; the likelihood assumes `noise`."""

    noise: float = 1.0
    regressor: str = "x"
    equations = "y = slope * x + e"
    parameters = ("slope",)

    @property
    def xy(self):
        return self.panel.frame[[self.regressor, "y"]].to_numpy().T

    def build(self):
        import pymc as pm

        x, y = self.xy
        with pm.Model(coords={"row": np.arange(len(y))}) as model:
            slope = self.priors["slope"].create("slope")
            pm.Normal("y", slope * x, self.noise, observed=y, dims="row")
        return model

    def simulate(self, seed=None, slope=1.0):
        y = slope * self.xy[0] + np.random.default_rng(seed).normal(size=len(self.panel))
        panel = self.panel.with_frame(self.panel.frame.assign(y=y), simulated=True)
        return Simulation(panel, {"slope": slope})

    def log_likelihood(self, posterior):
        x, y = self.xy
        values = stats.norm.logpdf(y, posterior["slope"].to_numpy()[..., None] * x, self.noise)
        return xr.Dataset({"y": (("chain", "draw", "row"), values)})

    def _prior_slots(self):
        return {"slope": PriorSlot(ib.Prior("Normal", sigma=3))}

    def _select_sample(self):
        return Sample.of(self.panel)

    _validate = discrepancies = lambda self, *arguments: []


@estimator(Line, "ols")
def ols(model, run, *, shrink=1.0, fragile=False):
    x, y = model.xy
    if fragile and y[0] > 0:
        raise ib.EstimationError("The first value is positive.")
    variance = np.array([[(shrink * model.noise) ** 2 / (x @ x)]])
    return Outcome(asymptotic(xr.Dataset({"slope": x @ y / (x @ x)}), variance, run.rng))


@pytest.fixture(scope="session")
def line():
    rng = np.random.default_rng(0)
    x, other = rng.normal(size=(2, 60))
    frame = pd.DataFrame({"x": x, "other": other, "y": x + rng.normal(size=60)})
    frame = frame.assign(firm=np.arange(60) // 3, year=np.arange(60) % 3)
    return Line(ib.Panel(frame, "firm", "year", simulated=True))


@pytest.fixture(scope="session")
def chemicals():
    panel = ib.examples.example_panel()
    panel = panel.select(panel.column("sector").isin(["325", "333", "336"]))
    return ib.ProductionFunction(panel, "log(sales) ~ log(employment) + log(capital)")
