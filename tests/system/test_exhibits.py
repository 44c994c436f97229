"""The paper's tables, and the system as it prints it."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import innobayes as ib

System = ib.RandomCoefficientSystem


@pytest.fixture(scope="module")
def firms():
    return System.simulate_paper(seed=1, scale=0.1).panel


@pytest.mark.parametrize("method", ["ols", "between", "within"])
def test_the_printed_system_is_least_squares(firms, method):
    printed = System.paper(firms, simultaneous=False)
    formula, frame = printed.equations["lninno"], firms.frame.drop(columns="sector")
    assert formula.endswith("lnsh + lnbrv")
    if method == "between":
        frame = frame.groupby("firm").mean()
    peer = smf.ols(formula + " + C(firm)" * (method == "within"), frame).fit()
    expected = peer.rsquared_adj
    if method == "within":
        expected = 1 - peer.scale / smf.ols("lninno ~ C(firm)", frame).fit().scale
    fit = ib.fit(printed, method)
    for term in ("lnrd", "lnsh", "lnbrv"):
        found = fit.summary().loc[f"beta[lninno, {term}]", "estimate"]
        assert found == pytest.approx(peer.params[term])
    assert fit.statistics["r2_adjusted[lninno]"] == pytest.approx(expected)
    assert any(each.code == "bias" for each in fit.warnings)


def test_only_least_squares_takes_the_printed_system(firms, tmp_path):
    printed = System.paper(firms, simultaneous=False)
    for method in ("2sls", "3sls", "rcm2sls", "rcm3sls", "nuts"):
        with pytest.raises(ib.OptionError, match="simultaneous=False"):
            ib.fit(printed, method, progress=False)
    with pytest.raises(ib.FormulaError, match="rank condition"):
        printed.replace(simultaneous=True)
    assert "left out" in repr(System.paper(firms)) and "left out" not in repr(printed)
    ib.fit(printed, "ols").save(tmp_path / "fit.nc")
    assert not ib.load(tmp_path / "fit.nc").model.simultaneous


def test_the_pages_calls_give_the_exhibits(firms, paper_exhibits):
    rng, firm = np.random.default_rng(0), firms.column("firm")
    amounts = "deorg detrg detra derd dird finpub roicee turnover1 turnover2 turnover employees"
    columns = {x: rng.poisson(1.0, len(firms)) for x in f"{amounts} retrg retr retra".split()}
    columns |= {x: rng.integers(2, size=len(firms)) for x in ("external", "alone")}
    owner = np.array(["France", "Europe", "USA"])[firm % 3]
    survey = firms.assign(**columns, innovator=firm % 2, owner=owner)
    found = paper_exhibits("system.md", panel=firms, survey=survey)
    assert len(found) == 10

    table, fit = found["Table II"], ib.fit(System.paper(firms), "rcm3sls")
    assert list(table.columns[:3]) == ["lny: Between", "lny: RCM3SLS", "lninno: Between"]
    row, body, foot = fit.summary().loc["beta[lninno, lnrd]"], table.body, dict(table.foot)
    at = [name for name, _ in body].index("lnrd")
    assert body[at][1][3] == f"{row['estimate']:.3f}"
    assert body[at + 1][1][3] == f"({row['estimate'] / row['se']:.2f})"
    assert dict(body)["lnsh"][2] and not dict(body)["lnsh"][3]
    assert foot["Adjusted R-squared"][3] == f"{fit.statistics['r2_adjusted[lninno]']:.3f}"
    j = ib.specification_tests(fit)["statistic"].to_dict()["overidentification", "lninno"]
    assert float(foot["Overidentification J"][3]) == pytest.approx(j, abs=0.05)

    sums = survey.frame.groupby(["innovator", "firm"])["derd"].mean().groupby("innovator").sum()
    assert list(found["Table V"].frame["derd", "sum"]) == pytest.approx([*sums, sums.sum()])
    last = survey.frame.query("innovator == 1 and year == 1996 and owner == 'USA'")["alone"]
    answers = found["Tables XIV to XVII"].frame.loc["USA", "alone"]
    assert list(answers) == pytest.approx([last.sum(), 100 * last.mean()])
