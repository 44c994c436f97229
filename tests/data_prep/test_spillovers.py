"""Proximity and Negassi's channels, on cases small enough to work out on paper."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from innobayes import DataError, Panel
from innobayes import data_prep as dp

COUNTS = pd.DataFrame([[3, 4, 0], [5, 0, 0], [0, 0, 7], [0, 0, 0]], index=list("abcd"))


def firms(industries="xxxy", **columns):
    frame = pd.DataFrame({"firm": list("abcd"), "year": 2000, "sic": list(industries), **columns})
    return Panel(frame, "firm", "year", "sic")


def test_jaffe_proximity_has_no_zero_over_zero():
    with pytest.warns(UserWarning, match=r"1 firm\(s\) have no classified patent.*: d"):
        proximity = dp.jaffe_proximity(COUNTS)
    assert_allclose(proximity, [[1, 0.6, 0, 0], [0.6, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 0]])


def test_proximity_to_industries():
    profiles = dp.industry_profiles(COUNTS, firms("xyyy"))
    assert_allclose(profiles, [[3 / 7, 4 / 7, 0], [0.5, 0, 0.5]])
    proximity = dp.jaffe_proximity(COUNTS[:3], profiles.iloc[:, ::-1])
    assert_allclose(proximity, [[1, 0.6 / 2**0.5], [0.6, 1 / 2**0.5], [0, 1 / 2**0.5]])


def test_proximity_pool():
    panel = firms(rd=[10, 20, 0.3, 80], foreign=[1, 0, 1, 1])
    pooled = dp.proximity_pool(panel, "rd", COUNTS)
    assert_allclose(pooled.frame.rd_spill, [12, 6, 0, 0], atol=0)
    assert "rd_spill: zero for 1 firm(s) with no classified patent" in pooled.notes
    foreign = dp.proximity_pool(panel, "rd", COUNTS[:3], sources="foreign")
    assert_allclose(foreign.frame.rd_spill, [0, 6, 0, 0], atol=0)


def test_a_large_pool_matches_scipy_without_the_matrix():
    rng = np.random.default_rng(0)
    counts, rd = rng.poisson(1.0, (3000, 20)), rng.lognormal(size=3000)
    panel = Panel(pd.DataFrame({"firm": range(3000), "year": 1, "rd": rd}), "firm", "year")
    tracemalloc.start()
    pool = dp.proximity_pool(panel, "rd", pd.DataFrame(counts)).frame.rd_spill
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3000**2 * 8 / 5
    assert_allclose(pool[:50], (1 - cdist(counts[:50], counts, "cosine")) @ rd - rd[:50])


def test_bad_counts_are_named():
    with pytest.raises(DataError, match="firm a has -3 in 0"):
        dp.jaffe_proximity(-COUNTS)
    with pytest.raises(DataError, match="Firm ids go in the index"):
        dp.jaffe_proximity(COUNTS.reset_index())


def test_external_pool():
    stocks = Panel(pd.DataFrame({"sic": ["x", "y"], "year": 2000, "us": [10, 100]}), "sic", "year")
    assert_allclose(dp.external_pool(firms("xxyz"), stocks, "us").frame.us_pool, [10, 10, 100, nan])
    proximity = pd.DataFrame({"y": [0.5, 0, 1], "x": [1, 0.2, 0]}, index=list("abc"))
    weighted = dp.external_pool(firms(), stocks, "us", proximity=proximity)
    assert_allclose(weighted.frame.us_pool, [60, 2, 100, nan])


def test_machinery_and_cooperation():
    panel = firms(m=[1, 3, 0, 0], k=[10, 20, 30, 40], all_m=10)
    pool = dp.machinery_pool(panel, imports="m", stock="k")
    assert_allclose(pool.frame.spill_machinery, [12.5, 30, 0, 0])
    pool = dp.machinery_pool(panel, imports="m", stock="k", industry_imports="all_m")
    assert_allclose(pool.frame.spill_machinery, [5, 12, 0, 0])
    assert_allclose(dp.cooperation_pool(panel, "k").frame.spill_cooperation, [50, 40, 30, 0])


def test_licences():
    panel = firms(p=[1, 1, 2, 0], f=[2, 2, 0, 0], h=[0, 0, 5, 0], d=[10, 20, 40, 1])
    pool = dp.licence_pool(
        panel, patent_rights="p", licences="f", foreign_hires="h", development="d"
    )
    assert_allclose(pool.frame.spill_licences, [4 / 3 * 60, 4 / 3 * 50, nan, 0])
    assert "spill_licences: missing in 1 row(s) in all" in pool.notes


def test_imitation():
    panel = firms("xxyy", e=[10, 20, 30, 40], im=[1, 3, 5, nan], w=[1, 3, 1, 1], r=[1, 1, 0, 2])
    options = {"external_rd": "e", "imitation": "im", "white_collar": "w", "rd_staff": "r"}
    # The industries' weights are 0.4 and 1, so the firms give 4, 8, 30 and 40.
    pool = dp.imitation_pool(panel, **options).frame.spill_external
    assert_allclose(pool, [0.75 * 78, 1.25 * 74, 0.5 * 52, 1.5 * 42])
    pool = dp.imitation_pool(panel.assign(abroad=[0, 0, 0, 1]), foreign="abroad", **options)
    assert_allclose(pool.frame.spill_external, [0.75 * 38, 1.25 * 34, 0.5 * 12, 1.5 * 42])
    with pytest.raises(DataError, match="im must lie from 1 to 5"):
        dp.imitation_pool(panel.assign(im=0), **options)


def test_labour_controls():
    frame = pd.DataFrame({"firm": 1, "year": [1, 3, 4], "q": [2, 1, 0], "n": 10, "qw": 30, "w": 60})
    panel = Panel(frame, "firm", "year")
    index = dp.human_capital(panel, qualified_pay="qw", pay="w", qualified_staff="q", staff="n")
    assert_allclose(index.frame.human_capital, [0.1, 0.05, 0])
    assert_allclose(dp.scientist_mobility(panel, "q").frame.mobility, [nan, 2, nan])
    assert_allclose(dp.scientist_mobility(panel, "q", "n").frame.mobility, [nan, 0.2, nan])
