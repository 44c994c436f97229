"""Values from outside a panel land on their own firm-years, or are refused."""

import pickle

import numpy as np
import pandas as pd
import pytest

import innobayes as ib
from innobayes import data_prep as dp

pytestmark = pytest.mark.filterwarnings("error")

FIRMS = pd.DataFrame(
    {"firm": np.repeat(np.arange(1001, 1061), 8), "year": np.tile(np.arange(1991, 1999), 60)}
).assign(ind=lambda f: 28 + f["firm"] % 4, x=np.random.default_rng(0).lognormal(size=480))
BY_YEAR = FIRMS.sort_values(["year", "firm"])
ORDERS = {
    "sorted": FIRMS,
    "by year": BY_YEAR,
    "by year, renumbered": BY_YEAR.reset_index(drop=True),
    "shuffled": FIRMS.sample(frac=1, random_state=1, ignore_index=True),
    "repeated labels": BY_YEAR.set_axis(np.tile(np.arange(60), 8)),
    "text labels": BY_YEAR.set_axis([f"r{n}" for n in range(480)]),
    "ids in the index": BY_YEAR.set_index(["firm", "year"]),
}


@pytest.fixture(params=ORDERS)
def given(request):
    return ORDERS[request.param].copy()


def test_a_series_of_the_users_frame_lands_on_its_own_rows(given):
    panel = ib.Panel(given, "firm", "year")
    assert panel.assign(z=2 * given["x"]).frame["z"].equals(2 * FIRMS["x"])
    assert panel.assign(z=lambda f: given["x"]).frame["z"].equals(FIRMS["x"])
    assert panel.select(given["ind"] == 28).frame["ind"].tolist() == [28] * 120
    assert panel.lag(given["x"]).equals(panel.lag("x"))
    assert panel.diff(given["x"]).equals(panel.diff("x"))


def test_it_still_does_after_other_steps(given):
    whole = dp.perpetual_inventory(ib.Panel(given, "firm", "year"), "x")
    late = dp.keep_runs(whole.select(whole.frame["year"] > 1993), 2)
    late = late.assign(z=given["x"], before=whole.lag("x"))
    assert late.frame["z"].equals(late.frame["x"])
    expected = FIRMS.groupby("firm")["x"].shift()[FIRMS["year"] > 1993]
    np.testing.assert_array_equal(late.frame["before"], expected)


def test_values_of_the_panels_own_frame_stay_in_its_order(given):
    panel = ib.Panel(given, "firm", "year")
    frame, x = panel.frame, FIRMS["x"]
    merged = frame[["firm", "year"]].merge(FIRMS, how="left")["x"]
    for values in (frame["x"], x.to_numpy(), x.tolist(), merged, frame["x"].sort_values()):
        assert panel.assign(z=values).frame["z"].equals(x)
    assert panel.assign(z=frame["x"][x > 1]).frame["z"].equals(x.where(x > 1))
    means = panel.assign(z=frame.groupby("firm")["x"].transform("mean")).frame["z"]
    assert means.equals(x.groupby(FIRMS["firm"]).transform("mean"))
    for mask in (frame["year"] > 1994, frame["x"] > 1, frame["ind"] == 28):
        assert panel.select(mask.to_numpy()).frame["x"].tolist() == x[mask].tolist()


@pytest.mark.parametrize("order", ["by year", "shuffled"])
def test_an_array_in_the_earlier_order_is_refused(order):
    given = ORDERS[order]
    panel = ib.Panel(given, "firm", "year")
    for each in (panel, pickle.loads(pickle.dumps(panel))):
        for values in (given["x"].to_numpy(), np.log(given["x"]).tolist()):
            with pytest.raises(ib.DataError, match=r"earlier order.*set_index"):
                each.assign(z=values)
    for mask in (given["ind"] == 28, given["year"] > 1993, given["year"] > 1994, given["x"] > 1):
        with pytest.raises(ib.DataError, match="earlier order"):
            panel.select(mask.to_numpy())


def test_an_array_whose_order_cannot_be_told_draws_a_warning_only_after_sorting():
    noise = np.random.default_rng(1).normal(size=480)
    assert ib.Panel(FIRMS, "firm", "year").assign(z=noise).frame["z"].tolist() == list(noise)
    with pytest.warns(UserWarning, match="read in the order of panel.frame"):
        assert ib.Panel(BY_YEAR, "firm", "year").assign(z=noise).frame["z"].tolist() == list(noise)


def test_labels_may_be_ids_or_those_of_a_larger_frame():
    panel = ib.Panel(BY_YEAR[BY_YEAR["year"] > 1993], "firm", "year")
    frame = panel.assign(
        larger=BY_YEAR["x"],
        both=BY_YEAR.set_index(["year", "firm"])["x"],
        by_firm=FIRMS.groupby("firm")["ind"].first(),
    ).frame
    assert frame["larger"].equals(frame["x"]) and frame["both"].equals(frame["x"])
    assert frame["by_firm"].equals(frame["ind"])


def test_values_of_other_rows_are_refused():
    whole = ib.Panel(FIRMS, "firm", "year")
    late = whole.select(lambda f: f["year"] > 1993)
    with pytest.raises(ib.DataError, match=r"300 value.*480 rows"):
        whole.assign(z=late.frame["x"])
    with pytest.raises(ib.DataError, match="2 value"):
        whole.select(np.array([3, 5]))


@pytest.mark.parametrize("kind", ["float", "boolean", "object"])
def test_a_missing_value_is_never_true(kind):
    panel = ib.Panel(FIRMS, "firm", "year")
    mask = (panel.frame["ind"] == 28).astype(kind).mask(panel.frame["year"] == 1991)
    assert len(panel.select(mask)) == len(panel.select(mask.to_numpy())) == 15 * 7


def test_text_is_no_mask():
    panel = ib.Panel(FIRMS, "firm", "year")
    with pytest.raises(ib.DataError, match="true or false"):
        panel.select((panel.frame["ind"] == 28).astype(str))
