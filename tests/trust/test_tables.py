from pathlib import Path

import docx
import numpy as np
import pytest

import innobayes as ib

LABELS = {"beta[log(capital)]": "R&D_1 <b>5%</b> | x", "log(sales)": "Log sales"}


@pytest.fixture(scope="module")
def fits(chemicals):
    counts = ib.PanelRegression(chemicals.panel, "patents ~ log(capital) + sales | year", "poisson")
    return [ib.fit(chemicals, "within"), ib.fit(counts, "ml")]


def test_a_term_has_one_row_across_models(fits):
    table = ib.table(fits, LABELS, keep=["log(capital)", "beta[sales]"], stars=True)
    rows = [fit.summary().loc["beta[log(capital)]"] for fit in fits]
    (name, estimates), (_, errors), _, (_, tiny) = table.body
    assert name == LABELS["beta[log(capital)]"] and table.columns == ["(1)", "(2)"]
    assert estimates == [f"{row['estimate']:.3f}***" for row in rows]
    assert errors == [f"({row['se']:.3f})" for row in rows]
    assert float(tiny[1].strip("()")) == pytest.approx(fits[1].summary()["se"].iloc[1], rel=0.05)
    foot = dict(table.foot)
    assert foot["Outcome"] == ["Log sales", "patents"]
    assert foot["Errors"] == [fit.errors for fit in fits]
    assert foot["Observations"] == [f"{fit.statistics['n_obs']:,}" for fit in fits]
    with pytest.raises(ib.OptionError, match="Did you mean 'sales'"):
        ib.table(fits, keep=["sails"])


def test_names_stay_text_in_every_export(fits, tmp_path):
    table = ib.table(fits, LABELS, beneath="intervals")
    assert r"R\&D\_1 \textless{}b\textgreater{}5\%" in table.to_latex(tmp_path / "a.tex")
    assert (tmp_path / "a.tex").read_text() == table.to_latex()
    assert "R&amp;D_1 &lt;b&gt;" in table.to_html() and "<b>" not in table.to_html()
    assert r"5%\</b\> \| x" in table.to_markdown()
    table.to_docx(tmp_path / "a.docx")
    cells = docx.Document(tmp_path / "a.docx").tables[0].column_cells(0)
    assert LABELS["beta[log(capital)]"] in [cell.text for cell in cells]


def test_a_posteriors_spread_is_not_called_a_standard_error(chemicals):
    fit = ib.load(Path(__file__).parents[1] / "saved_fits" / "v1" / "patents-nuts.nc")
    text = " ".join(repr(ib.table(fit)).split())
    assert "Posterior standard deviations are in parentheses" in text
    assert "standard error" not in text.lower()
    assert "Converged NO" in text and "The data are simulated" in text
    linear = ib.fit(ib.PanelRegression(chemicals.panel, "log(sales) ~ log(rd)"), "ml")
    rows = ib.table([fit, linear], keep=["log(rd)", "sigma"]).frame.index
    assert list(rows) == ["log(rd)", "sigma (LatentFactorPoisson)", "sigma (PanelRegression)"]


def test_descriptions_are_those_of_pandas(chemicals):
    frame = chemicals.panel.frame
    whole = ib.describe(chemicals.panel, ["patents", "log(rd)"]).frame
    logs = np.log(frame["rd"].where(frame["rd"] > 0))
    np.testing.assert_allclose(
        whole.loc["log(rd)", :"std"], [logs.count(), logs.mean(), logs.std()]
    )
    by_sector = ib.describe(chemicals, "patents", by="industry")
    used = chemicals.sample.frame
    np.testing.assert_allclose(
        by_sector.frame["patents", "mean"], used.groupby("industry")["patents"].mean()
    )
    sizes = ib.describe(chemicals, "sales", by="sales", quantiles=4)
    assert np.ptp([int(cells[0]) for name, cells in sizes.body if name]) <= 1
    assert sizes.frame["sales", "mean"].is_monotonic_increasing and sizes.plot().axes
    with pytest.raises(ib.OptionError, match="add quantiles=4"):
        ib.describe(chemicals, "patents", by="sales")


@pytest.fixture(scope="module")
def posterior(chemicals):
    model = ib.PanelRegression(chemicals.panel, "patents ~ lag(log(rd), 0:1) | year", "poisson")
    return ib.fit(model, seed=1, chains=2, draws=400, progress=False)


TOTAL = "beta[log(rd)] + beta[lag(log(rd), 1)]"


def test_a_sum_that_is_too_narrow_warns_and_gets_its_jackknife_in_a_table(posterior, fits):
    for call in (posterior.combine, posterior.test):
        with pytest.warns(UserWarning, match="too narrow"):
            call(TOTAL)
    honest = posterior.combine(TOTAL, errors="jackknife").iloc[0]
    table = ib.table([posterior, fits[0]], keep=["log(rd)"], combine={"Sum": TOTAL})
    assert table.frame.loc["Sum", ("(1)", "jk_se")] == pytest.approx(honest["se"])
    assert dict(table.body)["Sum"] == [f"{honest['estimate']:.3f}", ""]
    with pytest.raises(ib.InnobayesError, match="nothing"):
        ib.table([posterior], combine={"Sum": "beta[nothing] + 1"})


def test_a_changed_graph_shares_its_models_rows_even_when_it_is_opened(chemicals, tmp_path):
    import pymc as pm

    model = ib.PanelRegression(chemicals.panel, "log(sales) ~ log(rd)")
    with model.build(form="generative") as graph:
        slopes = pm.Normal("slopes_raw", 0, pm.HalfNormal("spread", 5), dims="term")
    options = {"seed": 1, "chains": 2, "draws": 100, "tune": 200, "progress": False}
    changed = ib.fit(model.with_graph(pm.do(graph, {"beta": slopes})), **options)
    changed.save(tmp_path / "fit.nc")
    columns = [ib.fit(model, "ml"), changed, ib.load(tmp_path / "fit.nc")]
    table = ib.table(columns, {"sigma": "Noise"}, stars=True)
    rows = dict(table.body)
    assert all(rows["Noise"]) and "*" not in "".join([*rows["Noise"], *rows["spread"]])
    assert all(cell.endswith("***") for cell in rows["log(rd)"])
    assert dict(table.foot)["Outcome"] == ["log(sales)"] * 3


def test_a_range_keeps_its_lags_and_a_misspelt_label_warns(posterior):
    with pytest.warns(UserWarning, match=r"Did you mean 'log\(rd\)'"):
        table = ib.table(posterior, {"log(rnd)": "R&D", "wages": "Pay"}, "lag(log(rd), 0:1)")
    assert list(table.frame.index) == ["log(rd)", "lag(log(rd), 1)"]
