import numpy as np
import pandas as pd
import pytest

import innobayes as ib
from innobayes.data_prep import stock_returns
from innobayes.examples import example_panel


@pytest.fixture(scope="session")
def blank():
    """Make a model on a panel of noise, as a frame for simulations."""

    def make(firms=300, years=9, missing=0.0, **options):
        rng = np.random.default_rng(0)
        index = pd.MultiIndex.from_product([range(firms), range(2000, 2000 + years)])
        frame = pd.DataFrame(rng.lognormal(0, 0.2, (len(index), 4)), index, list("qskr"))
        frame = frame.rename_axis(["firm", "year"])[rng.random(len(index)) >= missing]
        return ib.InvestmentFactorModel(ib.Panel(frame, "firm", "year"), *"qskr", **options)

    return make


@pytest.fixture(scope="session")
def simulated(blank):
    """Make a model on simulated data, and return it with the true parameters."""

    def make(*shape, seed=1, truth=None, **options):
        template = blank(*shape, **options)
        panel, truth = template.simulate(seed, **(truth or {}))
        return template.replace(panel=panel), truth

    return make


@pytest.fixture(scope="session")
def hall(data_file):
    panel = ib.read_panel(data_file("hall_1977_85.csv"), firm="cusip", year="year")
    return ib.InvestmentFactorModel(panel, "stock_return", "sales", "netcap", "rd")


@pytest.fixture(scope="session")
def example():
    panel = stock_returns(example_panel(1999), "value", log=True)
    return ib.InvestmentFactorModel(panel, "stock_return", "sales", "capital", "rd")
