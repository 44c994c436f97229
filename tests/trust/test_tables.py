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
