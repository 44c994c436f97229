"""The patent measures on nine patents that can be followed on paper, and on the simulator."""

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from innobayes import DataError, EstimationError, OptionError, Panel
from innobayes import data_prep as dp

PATENTS = pd.DataFrame(
    [
        ("1", 1990, 1990, "x", "k1", "US"),
        ("2", 1990, 1991, "x", "k2", "US"),
        ("D3", 1990, 1992, "y", None, "GB"),
        ("4", 1990, 1992, "x", "k1", "US"),
        ("5", 1991, 1993, "x", "k1", "US"),
        ("6", 1995, 1996, "x", "k1", "US"),
        ("RE7", 1995, 1997, "y", "k2", "GB"),
        ("8", None, 1999, "x", "k2", None),
        ("9", 1995, 1999, "x", "k2", "US"),
    ],
    columns=["patent", "application_year", "grant_year", "category", "class", "country"],
)
# Firm a owns assignees a1 and a2, and buys s from b in 1993. Nobody owns u.
ASSIGNEES = pd.DataFrame(
    {
        "patent": ["1", "2", "D3", "4", "5", "5", "6", "RE7", "RE7", "8", "77"],
        "assignee": ["a1", "b1", "c1", "u", "a2", "s", "a2", "s", "c1", "a1", "a1"],
    }
)
MATCH = pd.DataFrame(
    {
        "assignee": ["a1", "a2", "b1", "c1", "s", "s"],
        "firm": list("aabcba"),
        "first_year": [nan] * 5 + [1993],
        "last_year": [nan] * 4 + [1992, nan],
    }
)
PAIRS = "5>2 6>1 6>1 6>2 6>D3 6>4 6>5 RE7>2 re07>5 6>99 98>1 6>6"
CITATIONS = pd.DataFrame([pair.split(">") for pair in PAIRS.split()], columns=["citing", "cited"])
ACCOUNTS = Panel(
    pd.DataFrame(
        {"firm": list("aabbccd"), "year": [1991, 1995] * 3 + [1995], "sic": list("1111222")}
    ),
    "firm",
    "year",
    "sic",
)


@pytest.fixture(scope="module")
def data():
    return dp.read_patent_tables(PATENTS, CITATIONS, assignees=ASSIGNEES, match=MATCH)


@pytest.fixture(scope="module")
def world():
    return dp.simulate_patents(120, seed=1)


@pytest.fixture(scope="module")
def simulated(world):
    return world.read()


def check(panel, **expected):
    for name, values in expected.items():
        assert_allclose(panel.numeric(name), values, err_msg=name)


def test_every_loss_is_counted(data):
    assert {rule.split(",")[0]: count for rule, count in data.counts.items() if count} == {
        "patents": 9,
        "patents with no application year": 1,
        "patents with no class": 1,
        "patents with no inventor's country": 1,
        "assignee rows of unknown patents": 1,
        "patents with no assignee": 1,
        "assignees unmatched in some year": 1,
        "patents with an unmatched assignee": 1,
        "patents with several assignees": 2,
        "patents of several firms": 2,
        "citations": 8,
        "repeated citations": 1,
        "citations from an unknown patent": 1,
        "citations to an unknown patent": 1,
        "citations of a patent to itself": 1,
    }
    assert data.unmatched.to_numpy().tolist() == [["u", 1, 1990, 1990]]
    assert set(data.notes) <= set(dp.patent_panel(data).notes)


def test_fixed_effects_divide_by_the_mean_of_year_and_category(data):
    with pytest.warns(UserWarning, match="4 patent.* uncited cohorts"):
        weights = dp.citation_weights(data).loc[["1", "2", "4", "D3", "5", "6"]]
    assert_allclose(weights.citations, [1, 3, 1, 1, 2, 0])
    assert_allclose(weights.corrected, [0.6, 1.8, 0.6, 1, 1, 0])


def test_patents_follow_the_match_of_their_year(data):
    panel = dp.patent_panel(data, ACCOUNTS)
    check(panel, patents=[1, 2, 1, 0, 0, 1, 0], cites=[2, 0, 2, 0, 0, 0, 0])
    assert "patents: 3 fall in firm-years that the panel lacks" in panel.notes
    assert "patents: zero for 1 firm(s) not in the match" in panel.notes
    split = dp.patent_panel(data, ACCOUNTS, shared="split")
    check(split, patents=[0.5, 1.5, 0.5, 0, 0, 0.5, 0], cites_corrected=[0.5, 0, 0.5, 0, 0, 0, 0])
    some = dp.patent_panel(data, ACCOUNTS, categories="y", suffix="_y", years=(1992, 1996))
    check(some, patents_y=[nan, 1, nan, 0, nan, 1, 0])


def test_safety_lags(data):
    assert data.safe_years() == (1990, 1996)
    assert data.safe_years(grant_lag=4, citation_lag=1) == (1993, 1995)
    assert_allclose(dp.grant_lags(data, 1990).cumulative, [0.25, 0.5, 1])
    assert any("safety lags" in note for note in dp.patent_panel(data, years=(1990, 1998)).notes)
    with pytest.raises(OptionError, match="beyond the applications"):
        dp.patent_panel(data, years=(1980, 1996))
    with pytest.raises(DataError, match="safety lags leave no year"):
        dp.citation_pools(ACCOUNTS, data)


def test_citation_pools(data):
    # In 1995 firm a cites 1 and 5 (twice), its own; 2 (twice) of b; D3 of c; and the unowned 4.
    # Firm c shares RE7, and so also cites 2 and 5, both of the other industry.
    check(
        dp.citation_pools(ACCOUNTS, data, years=(1991, 1995)),
        cited_self=[0, 0.6 + 1 + 1, 1.8, 0, 0, 0, 0],
        cited_intra=[1.8, 3.6, 0, 0, 0, 0, 0],
        cited_inter=[0, 1, 0, 0, 0, 1.8 + 1, 0],
        cited_unknown=[0, 0.6, 0, 0, 0, 0, 0],
    )
    counts = dp.citation_pools(ACCOUNTS, data, years=(1992, 1995), quality=None)
    check(counts, cited_self=[nan, 3, nan, 0, nan, 0, 0])


def test_class_counts_keep_a_firm_with_no_class(data):
    counts = dp.class_counts(data, (1990, 1991))
    assert counts.T.to_dict("list") == {"a": [2, 0], "b": [1, 1], "c": [0, 0]}


def test_location_weights(data):
    # Of a's four patents, 1, 5 and 6 are American. 6 cites 2 and 4 after five years; 5 cites only
    # 2, which belongs to its co-owner b.
    panel = dp.location_weights(ACCOUNTS, data, "US", years=(1990, 1995))
    check(
        panel,
        share_US=[0.75, 0.75, 1, 1, 0, 0, 0],
        share_US_citing=[0.25, 0.25, 0, 0, 0, 0, 0],
        share_US_recent=[0] * 7,
        share_US_base=[4, 4, 2, 2, 2, 2, 0],
    )
    assert any("not pre-sample" in note for note in panel.notes)
    wider = dp.location_weights(ACCOUNTS, data, "US", years=(1990, 1995), within=5)
    check(wider, share_US_recent=[0.25, 0.25, 0, 0, 0, 0, 0])
    check(dp.location_weights(ACCOUNTS, data, "GB"), share_GB=[0, 0, 0, 0, 1, 1, 0])
    with pytest.raises(OptionError, match="Unknown country 'UK'"):
        dp.location_weights(ACCOUNTS, data, "UK")


def test_country_citations(data):
    assert dp.country_citations(data).T.to_dict("list") == {"GB": [0, 1], "US": [1, 2]}
    only_c = ACCOUNTS.select(ACCOUNTS.frame.firm == "c")
    assert dp.country_citations(data, panel=only_c).to_dict() == {"US": {"GB": 1}}
    assert dp.country_citations(data, within=4).empty


def test_the_lag_distribution_of_a_triangle():
    # The 1990 patent is cited 2, 4 and 2 times at lags 0, 1 and 2, and the 1991 patent 1 and 2.
    cited = [1] * 8 + [2] * 3
    citing = pd.DataFrame({"grant_year": [1990] * 2 + [1991] * 4 + [1992] * 2 + [1991, 1992, 1992]})
    patents = pd.concat([pd.DataFrame({"grant_year": [1990, 1991]}), citing])
    patents = patents.assign(patent=range(1, 14), application_year=1989, assignee="a")
    data = dp.read_patent_tables(patents, pd.DataFrame({"citing": range(3, 14), "cited": cited}))
    assert_allclose(dp.citation_lags(data)["all"], [0.25, 0.5, 0.25])
    assert_allclose(dp.citation_weights(data, "lag-distribution").corrected[:3], [8, 4, 0])


def test_one_citing_year_cannot_identify_lags():
    data = dp.read_patent_tables(PATENTS, CITATIONS[1:6], assignees=ASSIGNEES)
    with pytest.raises(EstimationError, match="granted in 1996"):
        dp.citation_lags(data)


def test_the_lag_distribution_matches_a_poisson_regression(world, simulated):
    api = pytest.importorskip("statsmodels.formula.api")
    granted = world.patents.set_index("patent").grant_year
    cohort = world.citations.cited.map(granted)
    pairs = pd.DataFrame({"cohort": cohort, "lag": world.citations.citing.map(granted) - cohort})
    cells = pairs.value_counts().rename("n").reset_index()
    fit = api.poisson("n ~ C(cohort) + C(lag)", cells).fit(disp=False)
    shares = np.exp(np.r_[0, fit.params.filter(like="lag")])
    assert_allclose(dp.citation_lags(simulated)["all"][:16], shares / shares.sum(), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*patent")
@pytest.mark.parametrize("first_citing", [1970, 1980])
def test_correction_removes_a_known_truncation(world, first_citing):
    recorded = world.patents.patent[world.patents.grant_year >= first_citing]
    citations = world.citations[world.citations.citing.isin(recorded)]
    data = dp.read_patent_tables(world.patents, citations, assignees=world.assignees)
    weights = dp.citation_weights(data, "lag-distribution").assign(truth=world.lifetime_citations)
    means = weights.groupby("grant_year")[["citations", "corrected", "truth"]].mean().loc[:1997]
    assert means.citations[1997] < 0.3 * means.truth[1997]
    assert_allclose(means.corrected, means.truth, rtol=0.08)
    late = weights.query("1994 <= grant_year <= 1996").groupby("category").mean(numeric_only=True)
    assert_allclose(late.corrected, late.truth, rtol=0.08)
    assert_allclose(dp.citation_lags(data).loc[:15, list("ABCFGH")], world.citation_lags, atol=0.01)


def test_fixed_effects_remove_the_trend_that_truncation_makes(simulated):
    sums = dp.patent_panel(simulated).frame.groupby("year").sum(numeric_only=True)
    raw = sums.cites / sums.patents
    assert raw[1996] < 0.25 * raw[1980]
    assert_allclose(sums.cites_corrected / sums.patents, 1, rtol=0.05)


def test_pools_match_a_literal_loop():
    world = dp.simulate_patents(12, (1980, 1995), industries=3, seed=2)
    applied = world.patents.set_index("patent").application_year.to_dict()
    industry = world.accounts.frame.groupby("firm").industry.first().to_dict()
    links = world.match.fillna({"first_year": 0, "last_year": 9999}).to_numpy().tolist()
    owners = {}
    for patent, unit in world.assignees.to_numpy():
        firms = [f for a, f, first, last in links if a == unit and first <= applied[patent] <= last]
        owners.setdefault(patent, []).append((unit, firms[0] if firms else None))
    expected = {(firm, year): [0] * 4 for firm in industry for year in range(1980, 1996)}
    for citing, cited in world.citations.to_numpy():
        for firm in {firm for _, firm in owners[citing] if firm and applied[citing] >= 1980}:
            units = {unit for unit, owner in owners[citing] if owner == firm}
            sectors = {industry[owner] for _, owner in owners[cited] if owner}
            own = any(owner == firm or unit in units for unit, owner in owners[cited])
            pool = 0 if own else 1 if industry[firm] in sectors else 2 if sectors else 3
            expected[firm, applied[citing]][pool] += 1
    pools = dp.citation_pools(world.accounts, world.read(), years=(1980, 1995), quality=None)
    assert_allclose(pools.frame.filter(like="cited_"), list(expected.values()))


def test_later_patents_change_no_earlier_count_pool_share_or_profile(world, simulated):
    early = world.patents[world.patents.application_year <= 1985]
    # Citations to patents applied for later are the one way in which later patents are visible.
    cited = world.citations[world.citations.cited.isin(early.patent)]
    tables = {"assignees": world.assignees, "inventors": world.inventors, "match": world.match}

    def measures(patents):
        data = dp.read_patent_tables(patents, cited, **tables)
        panel = world.accounts.select(world.accounts.frame.year >= 1980)
        panel = dp.patent_panel(data, panel, years=(1980, 1985))
        panel = dp.citation_pools(panel, data, years=(1980, 1985), quality=None)
        panel = dp.proximity_pool(panel, "rd", dp.class_counts(data, (1970, 1979)))
        return dp.location_weights(panel, data, "US").frame.drop(
            columns=["cites", "cites_corrected"]
        )

    assert_frame_equal(measures(early), measures(world.patents))


def test_the_simulator_feeds_the_whole_chain(world, simulated):
    panel = dp.citation_pools(dp.patent_panel(simulated, world.accounts), simulated)
    panel = dp.knowledge_stock(dp.innovations(panel, "patents", "cites_corrected"))
    panel = dp.mark_leaders(dp.rivals(panel), "3b", citations="cites_corrected")
    panel = dp.perpetual_inventory(panel, "rd")
    panel = dp.proximity_pool(panel, "rd_stock", dp.class_counts(simulated, (1970, 1979)))
    frame = panel.frame.query("1980 <= year <= 1995")
    assert frame.notna().all().all()
    totals = frame.groupby("firm")[["patents", "rd"]].sum()
    assert np.polyfit(np.log(totals.rd), np.log(totals.patents), 1)[0] == pytest.approx(
        0.6, abs=0.05
    )
    assert dp.patent_panel(simulated).simulated and repr(simulated).startswith("Simulated")
    assert_frame_equal(dp.simulate_patents(120, seed=1).citations, world.citations)


def test_slicing_the_citations_changes_nothing(world, simulated, monkeypatch):
    monkeypatch.setattr("innobayes.data_prep.patents.sql._SLICE_ROWS", 30_000)
    blank = pd.DataFrame({"citing": [None, 4_000_001], "cited": [4_000_001, None]})
    twice = pd.concat([world.citations, world.citations[::2], blank]).sample(frac=1, random_state=1)
    data = dp.read_patent_tables(world.patents, twice, assignees=world.assignees)
    assert data.counts["citations"] == len(world.citations)
    assert data.counts["repeated citations, counted once"] == len(world.citations[::2])
    assert data.counts["citations from an unknown patent, left out"] == 1
    assert data.counts["citations to an unknown patent, left out"] == 1
    assert_frame_equal(dp.citation_weights(data, "none"), dp.citation_weights(simulated, "none"))
