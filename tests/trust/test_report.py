"""The report's answer in words, and its ranked warnings."""

import re
from dataclasses import replace

import numpy as np
import pytest

import innobayes as ib
from innobayes.diagnostics.answers import answers
from innobayes.diagnostics.concerns import concerns, overall
from innobayes.models.cautions import Caution


@pytest.fixture(scope="module")
def fit():
    panel = ib.examples.example_panel()

    def make(formula, family="normal"):
        return ib.fit(ib.PanelRegression(panel, formula, family), "ml", seed=1)

    return make


def figures(sentence):
    found = re.findall(r"[+\u2212][\d.,]*\d", sentence)
    return [float(x.replace("\N{MINUS SIGN}", "-").replace(",", "")) for x in found]


@pytest.mark.parametrize(
    ("formula", "family", "words", "change"),
    [
        ("patents ~ log(rd)", "poisson", "10% in rd .*% in patents", lambda b: 100 * (1.1**b - 1)),
        (
            "sales ~ lag(log(rd), 2)",
            "normal",
            "in sales 2 periods later",
            lambda b: b * np.log(1.1),
        ),
        ("log(sales) ~ capital", "normal", "1,000 in capital", lambda b: 100 * np.expm1(1000 * b)),
        ("sales ~ leader_1a", "normal", "rise of 1 in leader_1a", lambda b: b),
    ],
)
def test_the_answer_is_in_the_datas_units(fit, formula, family, words, change):
    found = fit(f"{formula} | year", family)
    _, (sentence,) = answers({"ml": found}, 0.9)
    assert re.search(words, sentence) and "90% interval" in sentence
    expected = change(found.summary(0.9).iloc[0][["estimate", "lower", "upper"]].to_numpy(float))
    np.testing.assert_allclose(figures(sentence), expected, rtol=0.006)


def test_a_term_with_a_square_is_not_called_an_elasticity(fit):
    found = fit("log(sales) ~ log(rd) + I(log(rd)**2) + log(capital) + lag(log(capital))")
    first, second, third, fourth = answers({"ml": found}, 0.95)[1]
    assert "coefficient on log(rd)" in first and "coefficient on" in second
    assert "10% in capital" in third and "one period later" in fourth


def test_a_fit_that_did_not_converge_gives_no_answer_beside_one_that_did(fit):
    good = fit("log(sales) ~ log(rd)")
    fits = {"bad": replace(good, converged=False), "good": good}
    name, (sentence,) = answers(fits, 0.95)
    assert name == "good" and "other fit" not in sentence
    found = concerns({name: ib.check(each) for name, each in fits.items()}, [])
    assert [overall(name, found)[0] for name in fits] == ["fail", "pass"]


def test_warnings_are_ranked_and_said_once_and_the_contents_lead_somewhere(fit, tmp_path):
    plain = fit("log(sales) ~ log(rd)")
    warnings = (Caution("Minor.", "left_out"), "Unknown.", Caution("Grave.", "weak_instruments"))
    fits = {"a": replace(plain, warnings=warnings), "b": replace(plain, warnings=warnings[:1])}
    page = ib.report(fits, tmp_path / "report.html").read_text()
    order = ["A rise of 10%", "Do not rely", "Grave.", "Unknown.", "a, b:</b> Minor.", "Contents"]
    places = [page.index(text) for text in order]
    assert places == sorted(places) and page.count("Minor.") == 1
    assert set(re.findall(r'href="#(.*?)"', page)) <= set(re.findall(r'id="(.*?)"', page))
    assert "Left out" in page and 'id="priors"' not in page


def test_the_plot_leaves_out_what_only_one_fit_has(fit):
    fits = [fit("log(sales) ~ log(rd) | year"), fit("log(sales) ~ log(rd) + lag(log(rd)) | year")]
    figure = ib.compare(fits).plot()
    titles = [panel.get_title() for panel in figure.axes]
    assert "beta[log(rd)]" in titles and "beta[lag(log(rd))]" not in titles
    assert figure.get_suptitle().replace("\n", " ").endswith("the same rows.")
