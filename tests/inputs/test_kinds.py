"""Calendars, categories, codes and precision, in every model that they can affect."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import innobayes as ib
from innobayes.models.wild import wild_values

FORMULAS = {
    "patents": {"formula": "patents ~ log(rd) + {}"},
    "production": {"formula": "log(sales) ~ log(labour) + log(rd) + lag(ret) + {}"},
    "system": {"equations": "log(sales) ~ log(rd) + {}"},
}


def with_terms(name, terms):
    return {option: text.format(terms) for option, text in FORMULAS[name].items()}


def test_quarters_give_the_estimates_that_years_do(case, tmp_path):
    quarters = pd.period_range("1999Q3", periods=9, freq="Q")
    frame = case.frame.assign(year=quarters[case.frame["year"] - 2001])
    if case.kind in (ib.InnovationGame, ib.InvestmentFactorModel):
        with pytest.raises(ib.DataError, match="steps by 1 quarter"):
            case.model(frame)
        return
    for method in case.methods:
        fit = case.fit(frame, method)
        assert_allclose(fit.summary(), case.reference(method).summary(), rtol=1e-6, atol=1e-9)
    fit.save(tmp_path / "fit.nc")
    assert ib.load(tmp_path / "fit.nc").model.panel.span() == "1999Q3-2001Q3"


def test_a_code_for_missing_is_shown_by_every_model(case):
    assert "wild_values" not in [each.code for each in case.reference().warnings]
    column = "patents" if case.kind is ib.InnovationGame else "ret"
    frame = case.frame.copy()
    frame.loc[13, column] = 999999 if column == "patents" else -99
    frame["unused"] = frame[column]
    (warning,) = wild_values(case.model(frame))
    assert f"has {frame.loc[13, column]:.0f} in {frame.loc[13, 'year']}" in warning
    if case.kind is ib.PanelVAR:
        assert warning in case.fit(frame).warnings


@pytest.mark.parametrize("name", FORMULAS)
def test_a_categorical_column_gives_dummies(cases, name, tmp_path):
    case = cases(name)
    frame = case.frame.assign(band=np.random.default_rng(0).integers(1, 4, len(case.frame)))
    coded = frame.astype({"band": "category"})
    fit = case.fit(coded, **with_terms(name, "band"))
    assert fit.summary().equals(case.fit(frame, **with_terms(name, "C(band)")).summary())
    fit.save(tmp_path / "fit.nc")
    assert ib.load(tmp_path / "fit.nc").summary().equals(fit.summary())


@pytest.mark.parametrize("name", FORMULAS)
def test_a_fit_of_the_first_release_keeps_its_terms_and_firms(cases, name, tmp_path):
    case = cases(name)
    band = pd.Categorical(np.random.default_rng(0).integers(1, 4, len(case.frame)))
    ids = case.frame["id"].astype(str).mask(case.frame["year"] > 2005, lambda x: "0" + x)
    saved = {"firm": "id", "year": "year", "industry": "sector", "step": 1}
    panel = ib.Panel._restored(
        case.frame.assign(id=ids, band=band), saved | {"simulated": True, "notes": []}
    )
    model = case.kind(panel, **case.arguments | with_terms(name, "band"))
    ib.fit(model, next(iter(case.methods)), seed=1, progress=False).save(tmp_path / "fit.nc")
    loaded = ib.load(tmp_path / "fit.nc")
    assert loaded.summary().index.str.endswith("band]").any()
    assert len(loaded.model.panel.firms) == 2 * case.frame["id"].nunique()
    assert loaded.model.sample.frame.equals(model.sample.frame)


@pytest.mark.parametrize("name", FORMULAS)
def test_collinearity_is_seen_in_single_precision(cases, name):
    case = cases(name)
    a, b = np.random.default_rng(0).normal(8, 1, (2, len(case.frame)))
    frame = case.frame.assign(a=np.float32(a), b=np.float32(b), c=np.float32(a - b))
    with pytest.raises(ib.DataError, match="c is collinear with a, b"):
        case.fit(frame, **with_terms(name, "a + b + c"))


def test_a_categorical_column_is_never_taken_for_a_number_unasked(cases):
    var, patents = cases("panel_var"), cases("patents")
    for case, changes in (
        (var, {"variables": ["ret", "band"]}),
        (patents, with_terms("patents", "lag(band)")),
    ):
        band = pd.Categorical(np.random.default_rng(0).integers(1, 4, len(case.frame)))
        with pytest.raises(ib.FormulaError, match="band is a categorical column"):
            case.model(case.frame.assign(band=band), **changes)
    patents.model(patents.frame.assign(band=band), **with_terms("patents", "I(band)"))
