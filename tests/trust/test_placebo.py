"""Placebos, influence and a posterior's jackknife, where the right answer is known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import innobayes as ib
from innobayes.inference.estimators import Outcome, estimator
from innobayes.inference.sampling.posterior import complete

QUIET = {"workers": 1, "progress": False}


@pytest.fixture(scope="module")
def counts(chemicals):
    model = ib.LatentFactorPoisson(chemicals.panel, "patents ~ log(rd)", False, "common")
    return ib.fit(model, "fixed-effects", seed=1)


@pytest.fixture(scope="module")
def posterior(line):
    """The exact posterior of a line whose errors persist, and in which three firms dominate."""

    class Exact(type(line)):
        pass

    @estimator(Exact, "exact")
    def exact(model, run):
        x, y = model.xy
        precision = x @ x + 1 / 9
        draws = run.rng.normal(x @ y / precision, precision**-0.5, (4, 5000))
        sample = xr.Dataset({"slope": (("chain", "draw"), draws)})
        stats = xr.Dataset(attrs={"divergences": 0})
        return Outcome(complete(model, model.build(), sample, stats, run))

    rng, firm = np.random.default_rng(3), np.arange(600) // 10
    x = rng.normal(size=60)[firm] * np.where(firm < 3, 5, 1)
    frame = pd.DataFrame({"firm": firm, "year": np.arange(600) % 10, "x": x})
    frame["y"] = x + 0.6 * rng.normal(size=60)[firm] + 0.8 * rng.normal(size=600)
    return ib.fit(Exact(ib.Panel(frame, "firm", "year", simulated=True)), "exact", seed=1)


def test_the_placebo_fails_standard_errors_and_passes_the_default(counts, tmp_path):
    honest = ib.placebo(counts, "log(rd)", replications=60, **QUIET)
    naive = ib.placebo(counts, "log(rd)", replications=20, errors="standard", **QUIET)
    assert honest.rejection_rate < 0.12 and honest.verdicts[0].passed
    assert naive.rejection_rate > 0.4 and "too narrow" in naive.verdicts[0].message
    np.testing.assert_allclose(naive.table["estimate"], honest.table["estimate"][:20])
    extra = [naive, ib.influence(counts, refits=0, **QUIET)]
    page = ib.report(counts, tmp_path / "report.html", extra=extra).read_text()
    assert "Placebo test of fixed-effects" in page and "Influence of single firms" in page


def test_a_placebo_is_the_same_on_workers(counts):
    one, two = (ib.placebo(counts, "log(rd)", replications=4, workers=k).table for k in (1, 2))
    pd.testing.assert_frame_equal(one, two)
    with pytest.raises(ib.OptionError, match=r"Did you mean 'log\(rd\)'"):
        ib.placebo(counts, "log(rnd)")


def test_a_pool_is_exchanged_between_industries():
    panel = ib.examples.example_panel()
    panel = panel.assign(pool=lambda f: f.groupby(["sector", "year"])["randd"].transform("sum"))
    found = ib.fit(ib.ProductionFunction(panel, "log(sales) ~ log1p(pool)"), "within", seed=1)
    assert ib.placebo(found, "log1p(pool)", replications=2, **QUIET).unit == "industry"


def test_halves_show_errors_that_are_too_small(counts):
    rates = (
        ib.placebo(counts, replications=12, errors=x, **QUIET).rates for x in (None, "standard")
    )
    honest, naive = (each["spread"].item() for each in rates)
    assert honest < 1.5 and naive > 2.5


def test_influence_finds_the_one_firm_that_makes_a_result():
    rng, firm = np.random.default_rng(0), np.arange(300) // 5
    frame = pd.DataFrame({"firm": firm, "year": np.arange(300) % 5, "x": rng.normal(size=300)})
    frame["y"] = rng.normal(size=300) + frame["x"] * np.where(firm == 7, 30, -0.1)
    model = ib.ProductionFunction(ib.Panel(frame, "firm", "year", simulated=True), "y ~ x")
    found = ib.influence(ib.fit(model, "within", seed=1), **QUIET)
    row = found.changes.loc["beta[x]", "sign"]
    rest = ib.fit(model.replace(panel=model.panel.select(frame["firm"] != 7)), "within", seed=1)
    assert (row["firms"], row["confirmed"]) == ([7], True)
    assert row["estimate"] == pytest.approx(rest.estimates["beta"].item())
    assert "firm 7 moves it most" in found.verdicts[0].message and found.plot().axes


def test_a_posteriors_jackknife_is_that_of_refits_without_each_firm(posterior):
    x, y = (each.reshape(60, 10) for each in posterior.model.xy)
    xx, xy = (x * x).sum(axis=1), (x * y).sum(axis=1)
    means = (xy.sum() - xy) / (xx.sum() - xx + 1 / 9)
    literal = np.sqrt(59 * means.var())
    sandwich = np.linalg.norm(xy - xx * xy.sum() / xx.sum()) / xx.sum()
    jackknife, clustered = (posterior.summary(errors=x).iloc[0] for x in ("jackknife", "clustered"))
    assert literal > 1.15 * sandwich
    assert jackknife["se"] == pytest.approx(literal, rel=0.1) and jackknife["mcse"] < 0.05 * literal
    assert clustered["se"] == pytest.approx(sandwich, rel=0.05)
    assert ib.clustered_errors(posterior)["clustered_se"].item() == pytest.approx(sandwich, 0.05)


def test_a_narrow_posterior_says_so_and_stays_a_posterior(posterior):
    (caution,) = (each for each in posterior.warnings if each.code == "narrow_posterior")
    own, honest = posterior.summary().iloc[0], posterior.summary(errors="jackknife").iloc[0]
    assert own["se"] == pytest.approx(float(posterior.posterior["slope"].std()), rel=1e-3)
    assert f"{honest['se'] / own['se']:.1f} times" in caution and "jk_lower" in repr(posterior)
    other = ib.fit(posterior.model, "ols", seed=1)
    assert "jackknife" in repr(ib.compare(posterior, other))
    assert posterior.combine("2 * slope", errors="jackknife")["se"].item() == pytest.approx(
        2 * honest["se"]
    )
