"""No measure that should use only the past can see the future, or the order or type of ids."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from innobayes import Panel
from innobayes import data_prep as dp

COUNTS = pd.DataFrame(np.arange(18).reshape(6, 3) % 4)


def chain(*steps):
    def run(panel):
        for step in steps:
            panel = step(panel)
        return panel

    return run


def stocks(panel):
    for gaps in ("interpolate", "carry", "zero", "restart"):
        for start in ("steady-state", "zero", "y"):
            options = {"gaps": gaps, "start": start}
            panel = dp.perpetual_inventory(panel, "x", name=f"k {gaps} {start}", **options)
            panel = dp.knowledge_stock(panel, "x", name=f"f {gaps} {start}", **options)
    return panel


def leaders(definition):
    return lambda p: dp.mark_leaders(
        p, definition, patents="x", citations="y", name=definition, score=f"s{definition}"
    )


PAST_ONLY = {
    "stocks": stocks,
    "accounts": chain(
        lambda p: dp.implied_flow(p, "x"),
        lambda p: dp.zero_dummy(p, "x"),
        lambda p: dp.stock_returns(p, "x", "y"),
        lambda p: dp.scientist_mobility(p, "x"),
    ),
    "pools": chain(
        lambda p: dp.industry_pools(p, "x"),
        lambda p: dp.market_share(p, "x"),
        lambda p: dp.concentration(p, "x", top=2),
        lambda p: dp.proximity_pool(p, "x", COUNTS),
    ),
    "channels": chain(
        lambda p: dp.machinery_pool(p, imports="x", stock="y"),
        lambda p: dp.licence_pool(
            p, patent_rights="x", licences="y", foreign_hires="y", development="x"
        ),
        lambda p: dp.imitation_pool(
            p, external_rd="x", imitation="y", white_collar="y", rd_staff="x"
        ),
    ),
    "leaders": chain(*map(leaders, ["3a", "3b", "3c-past"])),
    "knowledge": chain(
        lambda p: dp.correct_citations(p, "x", "y", by="sic"),
        lambda p: dp.knowledge_stock(dp.innovations(p, "y", "x")),
        # Innovations are dated a year before their patents; the knowledge from them is not.
        lambda p: dp.rivals(p, market_size=5).assign(innovations=0),
        lambda p: dp.split_by_patents(p.assign(n=9), "x", inside="y", patents="n", over="past"),
    ),
}


def draw(seed):
    """Six firms over eight years, with gaps, missing values and zeros."""
    rng = np.random.default_rng(seed)
    frame = pd.MultiIndex.from_product([range(6), range(8)], names=["firm", "year"]).to_frame(False)
    frame["sic"] = frame.firm % 2
    frame["x"] = np.where(rng.random(48) < 0.1, np.nan, rng.integers(0, 9, 48))
    frame["y"] = rng.integers(1, 6, 48)
    return frame[(rng.random(48) < 0.85) | (frame.year == 0)]


def both_futures(measure, seed, year):
    one, other = draw(seed), draw(seed + 1)
    changed = pd.concat([one[one.year <= year], other[other.year > year]])
    frames = (measure(Panel(frame, "firm", "year", "sic")).frame for frame in (one, changed))
    return [frame[frame.year <= year].reset_index(drop=True) for frame in frames]


@pytest.mark.parametrize("name", PAST_ONLY)
@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), year=st.integers(1, 6))
def test_changing_later_years_leaves_earlier_values(name, seed, year):
    assert_frame_equal(*both_futures(PAST_ONLY[name], seed, year))


@pytest.mark.parametrize("definition", ["1a", "3c"])
def test_the_check_catches_definitions_that_see_the_future(definition):
    one, other = both_futures(leaders(definition), seed=1, year=3)
    assert not one.equals(other)


@pytest.mark.parametrize("name", PAST_ONLY)
def test_row_order_and_id_type_do_not_matter(name):
    frame = draw(7)
    text = frame.sample(frac=1, random_state=1).assign(firm=lambda f: "00" + f.firm.astype(str))
    results = (PAST_ONLY[name](Panel(f, "firm", "year", "sic")).frame for f in (frame, text))
    assert_frame_equal(*(result.drop(columns="firm") for result in results))
