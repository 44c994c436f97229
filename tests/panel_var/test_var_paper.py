"""The chain from patent counts to leader effects, by the classical route."""

import numpy as np
import pandas as pd
import pytest

import innobayes as ib
from innobayes import data_prep as dp
from innobayes.diagnostics.panel_var.plots import plot_leader_effects
from innobayes.examples import example_panel
from innobayes.inference.panel_var.cells import CellFitter
from innobayes.inference.panel_var.paper import leaders_and_followers


def run(counts, method="within", **options):
    options = {"seed": 1, "progress": False, "workers": 1} | options
    return leaders_and_followers(counts, "stock_return", method, **options)


@pytest.fixture(scope="module")
def counts():
    """Two real sectors, and three made of others' rows that cannot be fitted."""
    panel = dp.stock_returns(example_panel(), "value", log=True)
    frame = panel.frame
    frame = frame[
        frame["sector"].isin(["339", "335", "322", "332"]) | (frame["company"] == "MERCK & CO")
    ]
    frame = frame[(frame["sector"] != "322") | (frame["year"] <= 1993)]
    frame.loc[frame["sector"] == "332", "cites_corrected"] = 0
    frame.loc[frame["sector"] == "325", "sector"] = "alone"
    model = ib.LatentFactorPoisson(panel.with_frame(frame), "patents ~ log(randd)", dynamic=False)
    return ib.fit(model, "msl", seed=1, progress=False)


@pytest.fixture(scope="module")
def study(counts):
    return run(counts, "qml", citations="cites_corrected", starts=3)


def test_bad_industries_are_explained_and_the_others_kept(study):
    reasons = study.skipped.set_index(["industry", "definition"])["reason"]
    assert reasons["alone", "1a"].startswith("Too few firms: 1 of 1")
    assert reasons["322", "1a"].startswith("Too few years")
    assert reasons["332", "1b"].startswith("There is no leader")
    assert list(study.of("332")) == ["1a", "2a", "3a"]
    assert len(study.of("339")) == len(study.of(335)) == 9
    assert "Skipped alone" in repr(study)
    with pytest.raises(ib.OptionError, match="Too few years"):
        study.table("322")


def test_a_cell_equals_the_steps_taken_one_by_one(counts, study):
    panel, paths = counts.model.panel, ib.intensities(counts).firms
    frame = panel.frame.join(
        np.log(paths[["observable", "latent_filtered"]]), on=["company", "year"]
    )
    frame["market"] = frame.groupby("year")["stock_return"].transform("mean")
    own = dp.mark_leaders(panel.with_frame(frame[frame["sector"] == "339"]), "2a", count=3)
    origin = own.lag("observable")[own.column("leader") == 1].mean()
    own = own.assign(observable=lambda f: f["observable"] - origin)
    names = ["stock_return", "observable", "latent_filtered"]
    model = ib.PanelVAR(own, names, ["market"], "leader", leader_variables=names[1:])
    by_hand = ib.fit(model, "qml", seed=1, progress=False).summary()
    assert study.fits["339", "2a"].summary().to_numpy() == pytest.approx(
        by_hand.to_numpy(), abs=1e-4
    )


def test_workers_and_checkpoints_do_not_change_the_results(counts, study, tmp_path, monkeypatch):
    options = {"industries": ["339", "alone"], "definitions": ["1a", "2a"], "starts": 3}
    spread = run(counts, "qml", workers=2, checkpoint=tmp_path, **options)
    monkeypatch.setattr(CellFitter, "model", None)  # Nothing may be fitted again.
    resumed = run(counts, "qml", checkpoint=tmp_path, **options)
    for other in (spread, resumed):
        assert list(other.fits) == [("339", "1a"), ("339", "2a")]
        assert other.skipped["reason"].str.startswith("Too few firms").all()
        for key, fit in other.fits.items():
            pd.testing.assert_frame_equal(fit.summary(), study.fits[key].summary(), rtol=1e-12)


def test_the_table_has_regressors_in_rows(study):
    table, summary = study.table("339"), study.fits["339", "1a"].summary()["estimate"]
    first = table[table.columns[0][0]]
    assert (
        first.loc[("Own effects", "latent[t-1]"), "stock_return"]
        == summary["zeta[stock_return, latent]"]
    )
    assert (
        first.loc[("Leaders' effects", "observable[t-1]"), "latent"]
        == summary["zeta_leader[latent, observable]"]
        == study.leader_effects().loc[("339", "1a", "latent", "observable"), "estimate"]
    )
    assert " ".join(table.columns.unique(0)).count("a") == 3
    figure = plot_leader_effects(study, "339")
    assert [len(axes.get_xticks()) for axes in figure.axes] == [9] * 6


def test_what_is_not_identified_is_said(counts, study):
    assert any("not identified" in text for text in study.warnings)
    assert any("treated as data" in text for text in study.warnings)
    common = run(counts.model.replace(loadings="common"), factors="industry", industries=["339"])
    assert list(common.first_stage) == ["339"]
    assert common.fits["339", "1a"].model.variables == ("stock_return", "observable")


def test_all_industries_in_one_var(counts):
    pooled = run(counts, by_industry=False, year_effects=True, definitions="1a")
    assert list(pooled.fits) == [("all", "1a")]
    assert "Market effects" not in pooled.table().index


def test_one_factor_per_firm_recovers_each_firms_own_path():
    rng, firms, years = np.random.default_rng(1), 7, 20
    index = pd.MultiIndex.from_product([range(firms), range(years)], names=["firm", "year"])
    x, returns, hidden = rng.normal(size=(3, len(index)))
    frame = pd.DataFrame({"x": x, "stock_return": returns}, index).reset_index()
    frame["patents"] = rng.poisson(np.exp(5 + 0.3 * x + 0.4 * hidden)) * (frame["firm"] > 0)
    model = ib.LatentFactorPoisson(ib.Panel(frame, "firm", "year"), "patents ~ x", dynamic=False)
    result = run(model, factors="firm", latent="smoothed", definitions=["1a"])
    latent = result.fits["all", "1a"].model.panel.column("latent")
    assert list(result.first_stage) == list(range(1, firms))
    assert latent.corr(pd.Series(hidden)) > 0.85
    assert any("The counts of 0 could not be fitted" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"definitions": ["1b"]}, "needs citations"),
        ({"definitions": ["4a"]}, "Unknown definition"),
        ({"industries": ["999"]}, "Unknown industry"),
        ({"industries": ["alone"]}, "No industry's VAR could be fitted"),
        ({"factors": "firm"}, "give its model"),
        ({"effects": "fixd"}, "Did you mean 'fixed'"),
        ({"workers": "two"}, "workers must be"),
        ({"draws": 5}, "Unknown option"),
        ({"market": "markt"}, "Unknown column"),
    ],
)
def test_bad_options_are_named(counts, options, message):
    with pytest.raises(ib.InnobayesError, match=message):
        run(counts, **options)
