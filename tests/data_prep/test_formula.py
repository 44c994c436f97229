import numpy as np
import pandas as pd
import pytest

import innobayes as ib
from innobayes.data_prep.formulas.formula import Formula
from innobayes.data_prep.sample import Sample

PANEL = ib.Panel(
    pd.DataFrame(
        {
            "id": [1, 1, 1, 2, 2],
            "year": [1, 2, 4, 1, 2],
            "y": [1.0, 2, 3, 4, 5],
            "R&D": [1.0, 2, 0, np.nan, 8],
            "x": [2.0, 3, 5, 7, 11],
            "kind": pd.Categorical(list("zzzaa"), categories=["z", "m", "a"]),
        }
    ),
    "id",
    "year",
)


def columns(text, **options):
    formula = Formula(text)
    return formula.regressors(formula.complete(Sample.of(PANEL)), **options)


def test_terms_equal_their_arithmetic():
    table = columns("y ~ I(log(x)**2 - 1/x) + sqrt(x):exp(-x) + diff(log1p(x))")
    x, before = np.array([3.0, 11]), np.array([2.0, 7])
    expected = [x**0, np.log(x) ** 2 - 1 / x, np.log((1 + x) / (1 + before)), x**0.5 * np.exp(-x)]
    np.testing.assert_allclose(table.to_numpy().T, expected)


def test_each_category_carries_its_own_label():
    table = columns("y ~ C(kind)", absorbed=True)
    assert table.to_dict("list") == {"C(kind)[T.a]": [0, 0, 0, 1, 1]}


def test_rows_without_a_value_are_counted_by_cause():
    dropped = Formula("y ~ log(`R&D`) + lag(x, 1)").complete(Sample.of(PANEL)).dropped["reason"]
    assert dropped[0] == "lag(x, 1) needs an earlier year that has no value"
    assert "log(R&D) is the log of zero" in dropped[2]
    assert "zero dummy" in dropped[2]
    assert dropped[3] == "R&D is missing"


@pytest.mark.parametrize(
    "text",
    [
        "y ~ __import__('os').getcwd()",
        "y ~ I(x.sum())",
        "y ~ {[k for k in x]}",
        "y ~ I((lambda: 1)())",
        "y ~ log(x, out=y)",
        "y ~ I(x[0])",
        "y ~ I('text')",
        "y ~ lag(x, -1)",
        "y ~ lag(x, 1.5)",
        "y ~ log(C(x))",
        "y ~ poly(x, 2)",
        "y ~ x | kind",
        "y ~ log(x",
        "y + x ~ kind",
        "y ~ y",
        "y ~ " + "*".join(f"x{k}" for k in range(40)),
        "y ~ (x + kind)**999999999",
        "x + kind",
        "y ~ " + "log(" * 60 + "x" + ")" * 60,
    ],
)
def test_anything_off_the_list_is_refused_before_evaluation(text):
    with pytest.raises(ib.FormulaError):
        Formula(text)


def test_an_unknown_column_gets_the_nearest_name():
    with pytest.raises(ib.DataError, match=r"Unknown column 'knid'\. Did you mean 'kind'"):
        columns("y ~ C(knid)")


@pytest.mark.parametrize(
    "text",
    [
        "y - x ~ z",
        "y - x ~ x",
        "y ~ z - x",
        "y ~ x + x**2",
        "y ~ x^2",
        "y ~ x*x",
        "y ~ x/z",
        "y ~ -x + z",
    ],
)
def test_arithmetic_outside_a_function_is_refused_and_not_lost(text):
    with pytest.raises(ib.FormulaError, match=r"wrap it in I\(\)"):
        Formula(text)


def test_operators_on_terms_still_work():
    assert list(Formula("y ~ (x + z)**2 - 1").terms) == ["x", "z", "x:z"]
    assert list(Formula("y ~ x*z - x:z").terms) == ["x", "z"]


@pytest.mark.parametrize(
    ("short", "full"),
    [
        ("lag(log(x), 0:2)", "log(x) + lag(log(x), 1) + lag(log(x), 2)"),
        ("z:lead(`R&D`, 0 : 1) + w", "z:`R&D` + z:lead(`R&D`, 1) + w"),
        ("log(lag(x + z, 0:1))", "log(x + z) + log(lag(x + z, 1))"),
        ("lag(x / z, 0:1) + `a, 1:2)`", "I(x / z) + lag(x / z, 1) + `a, 1:2)`"),
    ],
)
def test_a_range_of_lags_is_its_terms_written_out(short, full):
    assert Formula(f"y ~ {short}").terms == Formula(f"y ~ {full}").terms


@pytest.mark.parametrize("term", ["lag(x, 2:1)", "lag(x, -1:1)", "diff(x, 1:2)", "lag(x, 0:999)"])
def test_a_wrong_range_is_explained(term):
    with pytest.raises(ib.FormulaError, match="may hold one range"):
        Formula(f"y ~ {term}")


def test_leads_go_by_the_calendar():
    assert columns("y ~ lead(x) - 1").to_dict() == {"lead(x)": {0: 3, 3: 11}}
    assert columns("y ~ lead(x, 2) - 1").to_dict() == {"lead(x, 2)": {1: 5}}
    dates = Formula("y ~ diff(lead(x, 2))").factors["diff(lead(x, 2))"].dates
    assert dates == {("x", -2), ("x", -1)}


def test_offsets_add_up_and_are_never_ignored():
    formula = Formula("y ~ x + offset(log(`R&D`)) + offset(x)", offsets=True)
    sample = formula.complete(Sample.of(PANEL))
    assert list(formula.regressors(sample)) == ["Intercept", "x"]
    np.testing.assert_allclose(formula.offset(sample), np.log([1, 2, 8]) + np.array([2, 3, 11]))
    with pytest.raises(ib.FormulaError, match=r"cannot use offset\(x\)"):
        Formula("y ~ offset(x)")
    for text in ("y ~ x:offset(z)", "y ~ log(offset(z))", "offset(y) ~ x"):
        with pytest.raises(ib.FormulaError, match="a term by itself"):
            Formula(text, offsets=True)


@pytest.mark.parametrize(
    "base", ["base=2", "Treatment(2)", "Treatment(reference='2')", "contr.treatment(base=2.0)"]
)
def test_a_base_level_can_be_set(base):
    table = columns(f"y ~ C(year, {base})", absorbed=True)
    assert [name[-5:] for name in table] == ["[T.1]", "[T.4]"]
    assert table.to_numpy().T.tolist() == [[1, 0, 0, 1, 0], [0, 0, 1, 0, 0]]


def test_a_base_level_must_occur():
    with pytest.raises(ib.FormulaError, match=r"Unknown level 'm'.*z, a"):
        columns("y ~ C(kind, base='m')")


def test_a_categorical_column_is_a_category():
    panel = ib.Panel(PANEL.frame.assign(**{"a b": PANEL.frame.kind}), "id", "year")
    terms = Formula("y ~ x:kind + `a b`", panel=panel).terms
    assert terms == Formula("y ~ x:C(kind) + C(`a b`)").terms


def test_another_panel_gets_the_fitted_columns():
    formula, fitted = Formula("y ~ x + C(year)"), Sample.of(PANEL)
    later = Sample.of(ib.Panel(PANEL.frame.query("year == 4").drop(columns="y"), "id", "year"))
    table = formula.regressors(formula.complete(later, response=False), like=fitted)
    assert table.to_dict("records") == formula.regressors(fitted).loc[[2]].to_dict("records")
    with pytest.raises(ib.DataError, match=r"C\(year\) has no coefficient.*firm 1 has 1 in 1"):
        formula.regressors(fitted, like=later)
