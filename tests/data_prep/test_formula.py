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
