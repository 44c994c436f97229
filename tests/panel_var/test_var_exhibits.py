"""The paper's exhibits, and what the study takes from its first stage."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import innobayes as ib
from innobayes import data_prep as dp
from innobayes.inference.panel_var.first_stage import FirstStage, log_intensities, stage_warnings
from innobayes.models.cautions import Caution


@pytest.fixture(scope="module")
def world():
    """Counts with an elasticity of 0.5, large firm effects, and each firm's own random walk."""
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(24), range(8)], names=["firm", "year"])
    frame = pd.DataFrame(rng.normal(size=(len(index), 2)), index, ["x", "ret"]).reset_index()
    frame = frame.assign(sector=frame["firm"] % 2, x=frame["x"] + frame["year"] / 4)
    walks = rng.normal(0, 0.3, (24, 8)).cumsum(axis=1)
    frame["walk"] = (walks - walks[:, :1]).ravel()
    frame["patents"] = rng.poisson(np.exp(5 + 0.5 * frame["x"] + frame["walk"]))
    panel = ib.Panel(frame, "firm", "year", "sector", simulated=True)
    counts = ib.LatentFactorPoisson(
        panel, "patents ~ x", dynamic=False, loadings="common", own_shocks=True
    )
    options = {
        "definitions": "1a",
        "latent": "smoothed",
        "seed": 1,
        "progress": False,
        "workers": 1,
    }
    return frame, ib.leaders_and_followers(counts, "ret", "within", **options)


def test_own_shocks_give_each_firm_a_latent_intensity(world):
    frame, study = world
    fit, first = study.fits[0, "1a"], study.first_stage["all"]
    assert fit.model.variables == ("stock_return", "observable", "latent")
    assert not any("Use own_shocks" in text for text in study.warnings)
    # The estimates, repeated, stand in for a posterior.
    draws = first.estimates.expand_dims(chain=[0], draw=[0, 1])
    posterior = replace(first, idata=type(first.idata).from_dict({"posterior": draws}))
    for each in (first, posterior):
        latent = log_intensities(FirstStage({"all": each}, {}), each.model.panel, "smoothed", 2)
        assert np.corrcoef(latent[0, :, 1], frame["walk"])[0, 1] > 0.9


def test_the_figures_observable_leaves_out_the_firm_effect(world):
    frame, study = world
    slope = study.first_stage["all"].estimates["beta"].item()
    found, means = (
        study.intensities(),
        frame.query("year > 0").groupby(["sector", "year"])["x"].mean(),
    )
    assert found["observable"].to_numpy() == pytest.approx(slope * means.to_numpy())
    assert (found["firms"] == 12).all()
    lines = ib.plot_intensities(study, 1).axes[0].get_lines()
    assert lines[1].get_ydata() == pytest.approx(found.loc["1", "latent"].to_numpy())
    with pytest.raises(ib.OptionError, match="Unknown industry"):
        ib.plot_intensities(study, "7")


def test_the_first_stages_warnings_are_passed_on_once(world):
    study = world[1]
    edge = [
        Caution(f"{name} is on its boundary.", "boundary", name) for name in ("sigma", "kappa1")
    ]
    warnings = {"a": edge[:1], "b": edge, "c": []}
    fits = {name: replace(study.first_stage["all"], warnings=x) for name, x in warnings.items()}
    assert stage_warnings(FirstStage(fits, {}), "firm", carried=True) == [
        "First stage, in 2 of 3 fits (a, b). For a: sigma is on its boundary.",
        "First stage, in 1 of 3 fits (b). For b: kappa1 is on its boundary.",
    ]
    assert "warnings from 2 of 3" in repr(replace(study, first_stage=fits))


def test_the_pages_calls_give_the_exhibits(world, paper_exhibits):
    office, study = dp.simulate_patents(12, seed=1), world[1]
    data = office.read()
    panel = dp.citation_pools(dp.patent_panel(data, office.accounts), data)
    found = paper_exhibits("panel_var.md", data=data, panel=panel, study=study, name=0)
    assert len(found) == 11
    row = study.fits[0, "1a"].summary().loc["zeta[stock_return, latent]"]
    cell = found["Table 4"].loc[("Own effects", "latent[t-1]"), ("1a", "stock_return")]
    assert cell == f"{row['estimate']:.3f} ({row['se']:.3f})"
    plain, corrected = (dp.citation_lags(data, empirical=x)["all"] for x in (True, False))
    assert plain.sum() == pytest.approx(1) and plain @ plain.index < corrected @ corrected.index
