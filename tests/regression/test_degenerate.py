import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import innobayes as ib
from innobayes.data_prep.formulas.formula import Formula, require_independent
from innobayes.data_prep.sample import Sample
from innobayes.models import degenerate
from innobayes.models.effects import Effects


def dummies(groups):
    return np.column_stack([np.eye(each.max() + 1)[each] for each in groups])


@pytest.mark.parametrize("sizes", [(7,), (30, 5), (4, 40, 35), (60, 60), (3, 3, 50, 9)])
def test_effects_equal_least_squares_on_dummies(sizes):
    rng = np.random.default_rng(1)
    groups = [rng.integers(size, size=90) for size in sizes]
    groups += [groups[0] // 2] * (len(sizes) > 2)
    values, root = rng.normal(size=(90, 2)), np.exp(rng.normal(size=(90, 1)))
    design, effects = dummies(groups), Effects(groups, 90)
    expected = values - design @ np.linalg.lstsq(design * root, values * root)[0]
    found = effects.weighted(root[:, 0] ** 2).residuals(values)
    np.testing.assert_allclose(found, expected, atol=1e-9)
    assert effects.rank == np.linalg.matrix_rank(design)


def test_separation_equals_a_linear_program_on_all_the_dummies():
    rng, cases = np.random.default_rng(2), 0
    for _ in range(60):
        groups = [rng.integers(size, size=40) for size in (9, 7)]
        y, x = rng.poisson(0.5, 40), rng.binomial(2, 0.1, (40, 3)) * np.array([1e6, 1, 1e-4])
        keep = np.all([np.bincount(each, y)[each] > 0 for each in groups], axis=0)
        y, x, groups = y[keep], x[keep], [each[keep] for each in groups]
        design, zeros = np.column_stack([x / [1e6, 1, 1e-4], dummies(groups)]), np.sum(y == 0)
        best = linprog(
            np.append(np.zeros(design.shape[1]), -np.ones(zeros)),
            np.hstack([-design[y == 0], np.eye(zeros)]),
            np.zeros(zeros),
            np.pad(design[y > 0], ((0, 0), (0, zeros))),
            np.zeros(len(y) - zeros),
            [(None, None)] * design.shape[1] + [(0, 1)] * zeros,
        )
        expected = best.x[-zeros:] > 0.5
        np.testing.assert_array_equal(degenerate.separated(y, x, groups)[y == 0], expected)
        cases += expected.any()
    assert 10 < cases < 60


def test_rows_and_regressors_that_say_nothing_are_named():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"firm": np.repeat(range(12), 4), "year": np.tile(range(4), 12)})[:-3]
    frame = frame.assign(x=rng.normal(size=45), ban=(frame.firm < 3) & (frame.year == 3))
    frame["y"] = (1 + rng.poisson(3, 45)) * ~frame.ban * (frame.firm != 5)
    panel, formula = ib.Panel(frame, "firm", "year"), Formula("y ~ x + ban + C(firm)")
    firm = frame.firm.to_numpy()
    sample = degenerate.informative(Sample.of(panel), formula, {"firm": firm}, counts=True)
    assert sample.dropped.reason.str[:11].value_counts().to_dict() == {
        "y is zero i": 4,
        "separation:": 3,
        "a singleton": 1,
    }
    raw = formula.regressors(sample, absorbed=True)
    left = Effects([firm[sample.keep]], len(raw)).weighted().residuals(raw.to_numpy())
    keep = degenerate.estimable(raw, left, "firm effects")
    assert list(raw.columns[keep]) == ["x"]
    told = degenerate.cautions(sample, list(raw.columns[~keep]), "firm effects")
    assert [each.code for each in told] == ["separation", "redundant", "absorbed"]
    assert "ban" in told[2]


@pytest.mark.parametrize("store", [np.float32, np.vectorize(lambda value: float(f"{value:.8g}"))])
def test_collinearity_is_judged_at_the_precision_of_the_data(store):
    labour, capital = np.random.default_rng(4).lognormal(3, 0.3, (2, 300))
    levels = pd.DataFrame({"l": labour, "k": capital, "kl": capital / labour})
    for table in (np.log(levels).apply(store), np.log(levels.apply(store).astype(float))):
        with pytest.raises(ib.DataError, match="kl is collinear with l, k"):
            require_independent(table - table.mean(), table, "the constant")
    trend = pd.DataFrame({f"t{k}": np.arange(1990.0, 2000) ** k for k in (1, 2, 3)})
    require_independent(trend - trend.mean(), trend, "the constant")
