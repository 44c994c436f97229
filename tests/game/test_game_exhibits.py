"""The paper's tables and figures, and what real firms show."""

import numpy as np
import pytest

import innobayes as ib


def test_table_1_and_the_first_figures_on_real_firms(chemicals):
    table, frame = ib.describe_industry(chemicals, "patents", "cites"), chemicals.sample.frame
    np.testing.assert_allclose(table["R&D"], frame["rd"].describe().drop(["count", "std"]))
    cited = frame[frame["patents"] > 0]
    assert table["citations per patent"]["mean"] == pytest.approx(
        cited.cites.sum() / cited.patents.sum()
    )
    figure = ib.plot_industry(chemicals, "sales", "patents", ["cites", "cites_corrected"])
    raw, corrected = (line.get_ydata() for line in figure.axes[1].lines)
    assert raw[-1] < raw[0] / 3 and corrected[-1] == pytest.approx(corrected[0], rel=0.1)
    with pytest.raises(ib.OptionError, match="both patents= and citations="):
        ib.describe_industry(chemicals, "patents")


def test_fit_statistics_are_those_of_least_squares(solved):
    model = solved.model.replace(states=1, firm_effects=False)
    table = ib.first_stage_fit(ib.fit(model, "em", seed=1, bootstrap=2, progress=False))["policy"]
    x, y = np.log(model.observed["F"]), np.log(model.observed["R"])
    left = (y - np.polyval(np.polyfit(x, y, 1), x)).reshape(40, 20)
    assert table["R-squared"] == pytest.approx(np.corrcoef(x, y)[0, 1] ** 2)
    assert table["Durbin-Watson"] == pytest.approx(np.mean(np.diff(left) ** 2) / left.var())
    assert (
        table["autocorrelation"] > 0.6 > ib.first_stage_fit(solved.fit)["policy"]["autocorrelation"]
    )


def test_the_curves_have_the_fitted_elasticity(solved):
    line = ib.plot_innovation(solved.fit).axes[0].lines[0]
    slope = np.polyfit(*np.log(line.get_xydata()).T, 1)[0]
    assert slope == pytest.approx(solved.fit.summary().estimate["innovation[log(R)]"])
    assert "net of firm effects" in ib.plot_first_stage(solved.fit).axes[0].get_ylabel()


def test_a_marginal_dollar_returns_what_optimality_implies(solved):
    """The rest of the dollar comes from the later innovations that knowledge brings."""
    own = solved.fit.summary().estimate["innovation[log(F)]"]
    wanted = (1 - 0.95 * (0.85 + 0.15 * own)) / (1 - 0.95 * 0.85)
    np.testing.assert_allclose(solved.profits.marginal_return()["estimate"], wanted, rtol=0.15)


def test_the_real_second_peak_is_reported_and_reaches_the_bootstrap(chemicals):
    model = chemicals.replace(policy="log(F) + s + s:log(F)", innovation="log(R) + log(F) + s")
    fit = ib.fit(model, "em", seed=1, bootstrap=12, workers=1, progress=False)
    (warning,) = (each for each in fit.warnings if each.code == "several_modes")
    drawn = fit.posterior["innovation"].sel(innovation_term="log(R)")
    assert "elasticity of 0.00" in warning and drawn.min() < 0.02 and drawn.max() > 0.3
    assert "firm_effects" in [each.code for each in fit.warnings]


def test_the_level_of_profit_can_come_from_a_column(solved):
    from dataclasses import replace

    model = solved.model.replace(
        panel=solved.model.panel.assign(earned=lambda f: f["knowledge"] / 9)
    )
    sizes = {"situations": 10, "paths": 8, "draws": 0, "seed": 1, "progress": False}
    profits = ib.bbl(replace(solved.fit, model=model), typical_profit="earned", **sizes)
    wanted = np.median(model.observed["F"]) / 9
    assert profits.unidentified()["estimate"]["profit, median"] == pytest.approx(wanted)
