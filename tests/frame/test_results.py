import base64
import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import innobayes as ib
from innobayes.diagnostics.forest import forest_plot


@pytest.fixture(scope="module")
def fits():
    panel = ib.examples.example_panel()
    panel = panel.select(panel.column("sector") == "336")
    panel = panel.assign(
        **{"<b>R&D_$": panel.column("rd"), "notes": [1, "a"] + [None] * (len(panel) - 2)}
    )
    model = ib.LatentFactorPoisson(
        panel,
        "patents ~ log(`<b>R&D_$`)",
        dynamic=False,
        loadings="common",
        family="negbin",
        priors={"sigma": ib.Prior("TruncatedNormal", sigma=1, lower=0)},
    )
    return ib.fit(model, "msl", paths=30), ib.fit(model, "fixed-effects", errors="clustered")


def test_a_classical_summary_is_exact_and_its_draws_are_marked(fits):
    row = fits[0].summary(level=0.9).iloc[0]
    assert list(row.index) == ["estimate", "se", "lower", "upper"]
    quantile = stats.t.ppf(0.95, fits[0].statistics["n_firms"] - 1)
    assert row["upper"] == pytest.approx(row["estimate"] + quantile * row["se"])
    plain = fits[0].summary(0.9, errors="standard").iloc[0]
    assert plain["upper"] == pytest.approx(plain["estimate"] + 1.6448536 * plain["se"])
    assert fits[0].idata["posterior"].attrs["kind"] == "asymptotic"
    assert float(fits[0].posterior["beta"].std()) == pytest.approx(row["se"], rel=0.05)
    with pytest.raises(ib.OptionError, match="between 0 and 1"):
        fits[0].summary(95)


def test_a_saved_fit_keeps_everything_and_can_be_repeated(fits, tmp_path):
    fit = fits[0]
    fit.save(tmp_path / "fit.nc")
    loaded = ib.load(tmp_path / "fit.nc")
    for field in dataclasses.fields(fit):
        if field.name not in ("model", "idata"):
            assert getattr(loaded, field.name) == getattr(fit, field.name)
    assert loaded.idata.identical(fit.idata)
    assert repr(loaded.model) == repr(fit.model)
    assert loaded.model.chosen_priors == fit.model.chosen_priors
    frames = (each.model.panel.frame.drop(columns="notes") for each in (loaded, fit))
    pd.testing.assert_frame_equal(*frames, check_dtype=False)
    again = ib.fit(loaded.model, loaded.method, **loaded.settings)
    pd.testing.assert_frame_equal(again.summary(), fit.summary())


def test_foreign_damaged_and_newer_files_are_told_apart(fits, tmp_path):
    path = tmp_path / "fit.nc"
    fits[1].save(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ib.FileError, match="cut short"):
        ib.load(path)
    for attrs, message in (({}, "not a fit"), ({"innobayes_format": 99}, "Upgrade")):
        xr.Dataset(attrs=attrs).to_netcdf(path, engine="h5netcdf")
        with pytest.raises(ib.FileError, match=message):
            ib.load(path)


def test_an_interrupted_save_leaves_the_earlier_file(fits, tmp_path, monkeypatch):
    def interrupted(path, content):
        path.write_text("half")
        raise KeyboardInterrupt

    (tmp_path / "fit.nc").write_bytes(b"earlier")
    monkeypatch.setattr(type(tmp_path), "write_bytes", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fits[0].save(tmp_path / "fit.nc")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"earlier"]


def test_the_comparison_measures_from_the_first_fit(fits):
    first, second = (fit.summary().iloc[0] for fit in fits)
    table = ib.compare(*fits).table
    row = table.iloc[0]["fixed-effects"]
    assert row["gap"] == pytest.approx((second["estimate"] - first["estimate"]) / first["se"])
    assert row["width_ratio"] == pytest.approx(second["se"] / first["se"])
    assert np.isnan(table.loc["rho", ("fixed-effects", "estimate")])


def test_the_plot_draws_the_tables_intervals(fits):
    comparison = ib.compare({"one": fits[0], "two": fits[1]}, level=0.5)
    drawn = [line.get_xdata() for line in comparison.plot().axes[0].lines[:2]]
    np.testing.assert_allclose(drawn, comparison.long.iloc[:2][["lower", "upper"]])


def test_a_plot_of_many_parameters_says_which_it_shows(fits):
    table = ib.compare(fits[0]).table.iloc[[0] * 70]
    figure = forest_plot(table.set_axis([f"b{k}" for k in range(70)]), "Estimates.")
    assert [axes.get_title() for axes in figure.axes] == [f"b{k}" for k in range(60)]
    assert "first 60 of 70" in figure.get_suptitle()


def test_different_rows_are_pointed_out(fits):
    panel = fits[1].model.panel
    fewer = fits[1].model.replace(panel=panel.select(panel.column("year") < 1997))
    assert "do not use the same rows" in str(ib.compare(fits[1], ib.fit(fewer, "fixed-effects")))
    assert not ib.compare(*fits).notes


def test_names_stay_text_in_latex_and_html(fits, tmp_path):
    comparison = ib.compare(*fits)
    assert r"\textless{}b\textgreater{}R\&D\_\$" in comparison.to_latex()
    page = ib.report(fits, tmp_path / "report.html").read_text()
    for html in (page, comparison._repr_html_(), fits[0]._repr_html_()):
        assert "<b>R" not in html
        assert "&lt;b&gt;R&amp;D_$" in html


def test_the_report_needs_no_other_file_and_shows_warnings(fits, tmp_path):
    page = ib.report(fits, tmp_path / "report.html").read_text()
    links = re.findall(r'(?:src|href)="([^"#][^"]*)"', page)
    assert all(link.startswith("data:") for link in links)
    assert [base64.b64decode(link.split(",")[1])[1:4] for link in links[1:]] == [b"PNG"] * 2
    assert "rho is weakly identified" in page
