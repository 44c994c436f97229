"""Patent counts that say little: the classical fits must say so, not print a number."""

import numpy as np
import pandas as pd
import pytest

import innobayes as ib


@pytest.fixture(scope="module")
def one_firm():
    counts, rd = [0, 1, 0, 1, 1, 0, 1], [3.0, 3.1, 3.3, 3.2, 3.6, 3.7, 3.9]
    frame = pd.DataFrame({"id": 1, "year": range(1991, 1998), "patents": counts, "rd": rd})
    return ib.LatentFactorPoisson(ib.Panel(frame, "id", "year"), "patents ~ rd")


def test_fixed_effects_of_one_firm_are_refused_with_the_cause(one_firm):
    with pytest.raises(ib.DataError, match="needs more than one firm"):
        ib.fit(one_firm, "fixed-effects")


def test_what_one_firm_cannot_show_gets_no_standard_error(one_firm):
    fit = ib.fit(one_firm, "msl", seed=1)
    errors = fit.summary()["se"]
    assert errors[["kappa0", "rho", "sigma"]].isna().all()
    assert np.isfinite(errors["beta[rd]"])
    assert any("Without a factor, rho is not identified" in text for text in fit.warnings)


def test_loadings_that_act_as_firms_trends_are_pointed_out():
    rng, years = np.random.default_rng(0), np.linspace(-1, 1, 8)
    trends, growth = np.linspace(-1, 1, 16)[:, None], rng.normal(0, 1, (16, 1))
    stock, flow = growth * years + rng.normal(0, 0.1, (16, 8)), rng.normal(0, 1, (16, 8))
    counts = rng.poisson(np.exp(4 + trends * years + 0.3 * stock + 0.3 * flow))
    index = pd.MultiIndex.from_product([range(16), range(1990, 1998)], names=["id", "year"])
    frame = pd.DataFrame({"n": counts.ravel(), "stock": stock.ravel(), "flow": flow.ravel()}, index)
    model = ib.LatentFactorPoisson(ib.Panel(frame, "id", "year"), "n ~ stock + flow", dynamic=False)
    text = " ".join(ib.fit(model, "msl", seed=1, paths=10).warnings)
    assert "leaves in stock (9" in text
    assert "flow" not in text
    assert "does not measure the factor's size" in text
