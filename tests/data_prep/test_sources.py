"""Today's sources, as made-up files in their layouts, small enough to work by hand."""

import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import innobayes as ib
from innobayes import data_prep as dp

NAN = np.nan
MADE_UP = runpy.run_path(str(Path(__file__).parents[1] / "made_up_sources.py"))
LISTED = MADE_UP["LISTED"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return MADE_UP["write"](tmp_path_factory.mktemp("sources"))


def test_the_manuals_chain_gives_what_hand_work_does(folder, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "sources.md").read_text(encoding="utf-8")
    (chain,) = re.findall(r"^```python\n(.*?)^```", page, re.S | re.M)
    assert len(chain.splitlines()) <= 15
    monkeypatch.chdir(folder)
    exec(chain, names := {})
    panel = names["panel"]
    assert panel.frame[["gvkey", "fyear"]].to_numpy().tolist() == [
        ["001004", 1990], ["001004", 1991], ["002000", 1990], ["002000", 1991], ["003000", 1990]
    ]  # fmt: skip
    expected = {
        # The third firm has no link, so KPSS could not have found its patents.
        "patents": [2, 0, 0, 1, NAN],
        "cites": [3, 0, 0, 0, NAN],
        "patent_value": [5, 0, 0, 5, NAN],
        "cited_self": [1, 0, 0, 0, NAN],
        "cited_intra": [1, 0, 0, 1, NAN],
        "patents_presample": [0, 0, 0.1, 0.1, NAN],
        "xrd_real": [10, 20, 2, 0, 0],
        "xrd_real_stock": [50, 0.85 * 50 + 20, 10, 8.5, 0],
        "spilltech": [10, 8.5, 50, 62.5, 0],
        "stock_return": [0.1, 0.1, 0.2, -0.5, NAN],
        "market_equity": [10, 10, 1, NAN, NAN],
        "market_return": [1.01**12 - 1] * 5,
    }
    for name, values in expected.items():
        assert_allclose(panel.numeric(name), values, atol=1e-12, err_msg=name)
    notes = "\n".join(panel.notes)
    for text in ("indfmt is not INDL", "curcd is not USD", "later report", "linkprim", "ret: 2 of"):
        assert text in notes


def read(folder, **options):
    return dp.read_patentsview(folder / "patentsview", progress=False, **options)


def test_counts_stop_where_the_links_do(folder):
    data = read(folder, assignees=folder / "KPSS_2023.csv.zip")
    assert (data.counts["citations"], data.safe_years()) == (6, (1980, 1992))
    with pytest.raises(ib.OptionError, match="reaches beyond"):
        dp.patent_panel(data, years=(1980, 2000))
    with pytest.raises(ib.DataError, match="no table has a column 'permco'"):
        read(folder, assignees=folder / "KPSS_2023.csv.zip", columns={"assignee": "permco"})


def totals(data, column="patents"):
    frame = dp.patent_panel(data, years=(1979, 1991)).frame
    return frame.groupby("firm")[column].sum().to_dict()


def test_discern_and_dyevre_and_seagers_tranches(folder, tmp_path):
    discern = pd.DataFrame({"patent_id": LISTED["id"], "fyear": 0, "permno_adj": LISTED["permno"]})
    discern.to_stata(tmp_path / "discern.dta")
    assert totals(read(folder, assignees=tmp_path / "discern.dta")) == {"11": 3, "22": 2}
    yearly = pd.DataFrame({"permno_adj": 11, "gvkey": [5, 6], "year": [1979, 1990]})
    assert totals(read(folder, assignees=discern, match=yearly)) == {"5": 1, "6": 2}

    static = discern[["patent_id"]].assign(gvkeyUO="000009", gvkeyFR=["01A"] * 3 + ["02"] * 2)
    static[:2].to_csv(tmp_path / "staticTranche1.csv", index=False)
    static[2:].to_csv(tmp_path / "staticTranche2.csv", index=False)
    tranches = tmp_path / "staticTranche*.csv"
    assert totals(read(folder, assignees=tranches)) == {"000009": 5}
    spells = [("01A", "007", 1950, 1985), ("01A", "008", 1986, 2020), ("02", "008", 1950, 2020)]
    dynamic = pd.DataFrame(spells, columns=["gvkeyFR", "gvkey", "year1", "yearN"])
    assert totals(read(folder, assignees=tranches, match=dynamic)) == {"007": 1, "008": 4}


def test_kpss_works_alone(folder):
    classes = pd.DataFrame({"patent_num": LISTED["id"], "cpc": LISTED["cpc"] + "1/00;B01D3/00"})
    options = {"classes": classes, "columns": {"patent_value": "xi_nominal"}, "progress": False}
    data = dp.read_kpss(folder / "KPSS_2023.csv.zip", **options)
    assert totals(data, "patent_value") == {"11": 12, "22": 18}
    assert totals(data, "cites") == {"11": 4, "22": 1}
    assert dp.class_counts(data).to_numpy().tolist() == [[2, 1], [1, 1]]


@pytest.mark.parametrize(("month", "owner"), [(3, "000002"), (9, "000001")])
def test_a_security_that_changes_firms_counts_its_patents_once(folder, month, owner):
    passed = 19900015 + 100 * month
    links = {"gvkey": [1, 2], "lpermno": 11, "linkdt": [19700101, passed + 1]}
    links = pd.DataFrame(links | {"linkenddt": [passed, "E"]})
    data = dp.read_kpss(folder / "KPSS_2023.csv.zip", match=links, progress=False)
    counts = dp.patent_panel(data, years=(1990, 1990)).frame
    assert counts[["firm", "patents"]].to_numpy().tolist() == [[owner, 2]]


def test_inventors_shares(folder):
    data = read(folder, assignees=folder / "KPSS_2023.csv.zip")
    firms = ib.Panel(pd.DataFrame({"permno": [11, 22], "year": 1985}), "permno", "year")
    for inventors, expected in (("lead", [1, 1]), ("shares", [1 / 3, 1])):
        found = dp.location_weights(firms, data, "US", inventors=inventors)
        assert_allclose(found.numeric("share_US"), expected)


def test_regpat_counts_by_priority_year_and_shares(tmp_path):
    texts = {
        "IPC": "appln_id|prio_year|app_year|IPC\n1|1990|1991|A01B001/00\n1|1990|1991|H04L001/00\n"
        "1|1990|1991|H04L002/00\n2|1990|1990|A01B001/00\n3|1999|1999|A01B001/00\n",
        "App_reg": "appln_id|person_id|reg_code\n1|7|a\n1|7|b\n2|7|a\n3|7|a\n",
        "Inv_reg": "appln_id|person_id|ctry_code|reg_share|inv_share\n"
        "1|8|DE|0.5|0.5\n1|8|DE|0.5|0.5\n1|9|FR|1|0.5\n2|9|FR|1|1\n",
    }
    for name, text in texts.items():
        (tmp_path / f"202401_EPO_{name}.txt").write_text(text)
    data = dp.read_regpat(tmp_path, progress=False)
    assert dp.patent_panel(data).frame["patents"].tolist() == [2] + [0] * 6
    assert dp.class_counts(data).to_dict("list") == {"A01B": [2], "H04L": [1]}
    firm = ib.Panel(pd.DataFrame({"id": [7], "year": 1995}), "id", "year")
    assert dp.location_weights(firm, data, "DE", inventors="shares").numeric("share_DE")[0] == 0.25
    by_filing = dp.read_regpat(tmp_path, year="application", progress=False)
    assert dp.patent_panel(by_filing).frame["patents"].tolist()[:2] == [1, 1]
    with pytest.raises(ib.DataError, match="no grant year"):
        dp.grant_lags(data)


def test_patstat_needs_no_grant_year():
    years = {
        "appln_filing_year": [1991, 1991, 9999, 1999],
        "earliest_filing_year": [1990, 1991, 9999, 1999],
    }
    tls201 = pd.DataFrame({"appln_id": [1, 2, 3, 4], **years})
    tls207 = pd.DataFrame(
        {"person_id": [7, 8, 7], "appln_id": [1, 1, 2], "applt_seq_nr": [1, 0, 1]}
    )
    for columns, expected in (({}, [2, 0]), ({"application_year": "earliest_filing_year"}, [1, 1])):
        data = dp.read_patent_tables(tls201, assignees=tls207, columns=columns, progress=False)
        assert data.firms.tolist() == ["7"]
        assert dp.patent_panel(data).frame["patents"].tolist()[:2] == expected
        assert data.counts["patent rows with no id or year, left out"] == 1


@pytest.mark.parametrize("suffix", ["dta", "parquet"])
def test_wrds_files_are_the_same_in_other_formats(folder, tmp_path, suffix):
    for name, reader, date in (
        ("funda", dp.read_compustat, "datadate"),
        ("crsp", dp.read_crsp, "date"),
    ):
        frame = pd.read_csv(folder / f"{name}.csv", keep_default_na=False, na_values=[""])
        frame[date] = pd.to_datetime(frame[date].astype(str), format="%Y%m%d")
        path = tmp_path / f"{name}.{suffix}"
        frame.to_stata(path, write_index=False) if suffix == "dta" else frame.to_parquet(path)
        pd.testing.assert_frame_equal(reader(path).frame, reader(folder / f"{name}.csv").frame)


def test_compustats_options(folder):
    panel = dp.read_compustat(folder / "funda.csv", ["XRD"], currency=None)
    assert list(panel.frame) == ["gvkey", "xrd", "datadate", "fyear", "sich", "xrd_missing"]
    assert_allclose(panel.numeric("xrd"), [10, 40, 2, NAN, NAN, 7])
    assert dp.read_compustat(folder / "funda.csv").frame["tic"][0] == "NA"
    fundq = pd.DataFrame({"gvkey": 1004, "fyearq": [1990, 1991], "fqtr": [4, 1], "saleq": 1.0})
    assert dp.read_compustat(fundq).lag("saleq").count() == 1


def test_crsps_options_and_refusals():
    rows = {"permno": 1, "date": [19900131, 19900228], "ret": [0.5, 0.1], "shrcd": [11, None]}
    frame = pd.DataFrame(rows | {"dlstcd": [None, 560]})
    months = dp.read_crsp(frame, share_codes=(10, 11), missing_delisting=-0.3)
    assert_allclose(months.numeric("ret"), [0.5, 1.1 * 0.7 - 1])
    firm = ib.Panel(pd.DataFrame({"id": 1, "year": [1989, 1990]}), "id", "year")
    found = dp.fiscal_returns(firm, months, log=True).numeric("stock_return")
    assert_allclose(found, [NAN, np.log(1.5 * 0.77)])
    newer = frame.rename(columns={"date": "MthCalDt", "ret": "MthRet"})
    assert_allclose(dp.read_crsp(newer).numeric("ret"), [0.5, 0.1])
    for wrong in (-35.5, "none"):
        with pytest.raises(ib.DataError, match=f"returns as fractions.*{wrong}"):
            dp.read_crsp(frame.assign(ret=[0.5, wrong]))


def test_the_real_files_are_read_as_distributed(data_file):
    monthly = dp.read_french(data_file("french_factors.csv"))
    annual = dp.read_french(data_file("french_factors.csv"), "annual")
    assert monthly["Mkt"].iloc[0] == pytest.approx(0.0318)
    assert (len(monthly), len(annual)) == (1097, 90)
    firm = ib.Panel(pd.DataFrame({"id": 1, "year": annual.index, "v": 1.0}), "id", "year")
    # His own annual table agrees with the compounded months, up to their rounding.
    assert_allclose(
        dp.fiscal_returns(firm, monthly["Mkt"]).frame["market_return"], annual["Mkt"], atol=7e-4
    )

    prices = dp.read_fred(data_file("GDPDEF.csv"))
    real = dp.deflate(firm.select(lambda f: f["year"] == 1959), "v", prices, base_year=2012)
    assert real.numeric("v_real")[0] == pytest.approx(100 / prices["1959"].mean(), rel=1e-3)

    patents = pd.DataFrame({"patent": 1, "assignee": ["001013"], "application_year": 1980})
    data = dp.read_patent_tables(patents, match=data_file("dyevre_seager_dynamic.csv"))
    assert dp.patent_panel(data, years=(1980, 1980)).firms.tolist() == ["001013"]
    chuang = ib.read_panel(data_file("chuang_hsu_kuan_yang.dta"), "PERMCO", "fyear", "sic3")
    assert (len(chuang), len(chuang.firms)) == (2241, 200)


def test_mahalanobis_proximity_follows_its_definition():
    counts = pd.DataFrame([[2, 0, 0], [0, 5, 0], [1, 1, 0], [0, 0, 3]], list("abcd"))
    # The first two classes have the shares (1, 0, 1/2) and (0, 1, 1/2): a cosine of 1/5.
    near = 1.2 / np.sqrt(2)
    expected = np.array([[1, 0.2, near, 0], [0.2, 1, near, 0], [near, near, 1.2, 0], [0, 0, 0, 1]])
    assert_allclose(dp.mahalanobis_proximity(counts), expected)
    stocks = np.array([1.0, 10, 100, 1000])
    panel = ib.Panel(pd.DataFrame({"id": list("abcde"), "t": 1, "g": [*stocks, 5]}), "id", "t")
    pool = dp.proximity_pool(panel, "g", counts, metric="mahalanobis").numeric("g_spill")
    assert_allclose(pool, [*(expected - np.diag(np.diag(expected))) @ stocks, 0])


def test_a_product_market_pool_and_a_presample_mean():
    rows = [(1, 28, 3), (1, 35, 4), (2, 28, 9), (2, None, 1)]
    with pytest.warns(UserWarning, match="1 segment"):
        segments = pd.DataFrame(rows, columns=["gvkey", "sic", "sales"])
        shares = dp.segment_shares(segments, "sales", firm="gvkey", industry="sic")
    frame = pd.DataFrame({"id": [1, 1, 1, 2], "t": [1, 2, 3, 3], "g": [2.0, 4, 10, 100]})
    panel = ib.Panel(frame, "id", "t")
    assert_allclose(dp.proximity_pool(panel, "g", shares).numeric("g_spill"), [0, 0, 60, 6])
    assert_allclose(dp.presample_mean(panel, "g", (1, 2)).numeric("g_presample"), [3, 3, 3, NAN])
