import gc
import zipfile

import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from innobayes import DataError, FileError, OptionError, Panel
from innobayes import data_prep as dp

PATENTS = pd.DataFrame(
    {
        "patent": ["D1", "2", "3"],
        "application_year": [1990, 1990, 1991],
        "grant_year": [1990, 1992, 1999],
        "assignee": ["007", "7", "8"],
    }
)


def count(data, rule):
    (figure,) = (figure for label, figure in data.counts.items() if label.startswith(rule))
    return figure


@pytest.fixture(scope="module")
def nber(data_file):
    folder = data_file("nber_1999")
    return folder, dp.read_nber_1999(folder)


def test_nber_samples_give_the_panel_of_plain_merges(nber):
    folder, data = nber
    patents = pd.read_csv(folder / "apat63_99.csv")
    match = pd.read_csv(folder / "match.csv", dtype={"CUSIP": str})
    cited = pd.read_csv(folder / "cite75_99.csv").drop_duplicates().CITED.value_counts()
    patents["cites"] = patents.PATENT.map(cited).fillna(0)
    mean = patents.groupby(["APPYEAR", "CAT"]).cites.transform("mean")
    patents = patents.assign(patents=1, cites_corrected=(patents.cites / mean).fillna(0))
    held = patents.merge(match[["ASSIGNEE", "CUSIP"]].dropna().drop_duplicates())
    columns = ["patents", "cites", "cites_corrected"]
    expected = held.query("1967 <= APPYEAR <= 1972").groupby(["CUSIP", "APPYEAR"])[columns].sum()
    frame = dp.patent_panel(data).frame.query("patents > 0")
    assert list(zip(frame.firm, frame.year, strict=True)) == list(expected.index)
    assert_allclose(frame[columns], expected)
    assert count(data, "repeated citations") == 2
    assert count(data, "patents with no application year") == 1113


def test_nber_reported_citations(nber):
    folder, _ = nber
    weights = dp.citation_weights(dp.read_nber_1999(folder, citations=False), "none")
    assert weights.citations.sum() == pd.read_csv(folder / "apat63_99.csv").CRECEIVE.sum()


def test_the_lead_inventor_is_found_in_the_nber_inventor_file(nber):
    folder, _ = nber
    patents = pd.read_csv(folder / "apat63_99.csv")
    lead = pd.read_csv(folder / "ainventor.csv").query("INVSEQ == 1")[["PATENT", "COUNTRY"]]
    patents = patents.drop(columns="COUNTRY").merge(lead)
    names = {"application_year": "APPYEAR", "grant_year": "GYEAR", "sequence": "INVSEQ"}
    firms = patents.ASSIGNEE.dropna().unique()
    panel = Panel(pd.DataFrame({"firm": firms, "year": 1980}), "firm", "year")
    given = dp.read_patent_tables(patents, columns={k: names[k] for k in list(names)[:2]})
    derived = dp.read_patent_tables(
        patents.drop(columns="COUNTRY"), inventors=folder / "ainventor.csv", columns=names
    )
    shares = [dp.location_weights(panel, source, "US").frame for source in (given, derived)]
    assert_frame_equal(*shares)
    assert 0.5 < shares[0].share_US.mean() < 0.9


def test_nber_2006(tmp_path):
    pd.DataFrame(
        {
            "patent": [4000001, 4000001, 4000002, 4000003],
            "pdpass": [10030002, 10030003, 10030002, nan],
            "appyear": [1980, 1980, 1985, 1986],
            "gyear": [1980, 1980, 1987, 1990],
            "country": ["US", "JP", "US", ""],
            "cat": 1,
            "nclass": 424,
            "allcites": [2, 2, 1, 0],
            "hjtwt": [1.5, 1.5, 2, 3],
        }
    ).to_stata(tmp_path / "pat76_06_assg.dta", write_index=False)
    citations = pd.DataFrame({"citing": [4000002, 4000003], "cited": [4000001, 4000001]})
    citations.to_stata(tmp_path / "cite76_06.dta.zip", write_index=False)
    match = pd.DataFrame({"pdpass": [10030002, 10030003]})
    for n in range(1, 6):
        match[[f"gvkey{n}", f"begyr{n}", f"endyr{n}"]] = nan
    match[["gvkey1", "begyr1", "endyr1"]] = [[1004, 1970, 1982], [1004, 1970, 2006]]
    match.loc[0, ["gvkey2", "begyr2", "endyr2"]] = [2005, 1983, 2006]
    match.to_stata(tmp_path / "dynass.dta", write_index=False)
    accounts = pd.DataFrame({"gvkey": ["001004", "001004", "002005"], "fyear": [1980, 1985, 1985]})
    panel = dp.patent_panel(
        dp.read_nber_2006(tmp_path), Panel(accounts, "gvkey", "fyear"), truncation="published"
    )
    assert_allclose(panel.frame[["patents", "cites_corrected"]], [[1, 3], [0, 0], [1, 2]])
    with pytest.raises(DataError, match="No patent has an inventor's country"):
        dp.location_weights(panel, dp.read_nber_2006(tmp_path), "US")
    inventors = pd.DataFrame({"patent": [4000001, 4000002], "sequence": 1, "country": ["GB", "US"]})
    data = dp.read_nber_2006(tmp_path, inventors=inventors)
    assert_allclose(
        dp.location_weights(panel, data, "GB", years=(1980, 1985)).frame.share_GB, [1, 1, 0]
    )


def test_patentsview_files_give_what_the_tables_do(tmp_path):
    world = dp.simulate_patents(10, (1980, 1999), seed=3)
    world.write(tmp_path)

    def measures(data):
        panel = dp.citation_pools(dp.patent_panel(data, world.accounts), data)
        panel = dp.proximity_pool(panel, "rd", dp.class_counts(data))
        return dp.location_weights(panel, data, "US", years=(1980, 1985)).frame

    from_files = dp.read_patentsview(tmp_path, match=tmp_path / "match.csv")
    assert_frame_equal(measures(from_files), measures(world.read()))
    with pytest.raises(FileError, match="not an empty folder"):
        world.write(tmp_path)


def test_patentsview_oddities(tmp_path):
    files = {
        "g_patent": '"patent_id"\t"patent_type"\t"patent_date"\t"title"\t"withdrawn"\n'
        '"1"\t"utility"\t"2000-01-04"\t"A 3"" tab\there,\nand a line"\t0\n'
        '"2"\t"utility"\t"2001-01-02"\t"Withdrawn"\t1\n'
        '"D3"\t"design"\t"2001-01-02"\t""\t0\n'
        '"4"\t"utility"\t"2002-01-01"\t"Caf\xe9"\t0\n',
        "g_application": "patent_id\tfiled\n1\t1998-05-00\n4\t1074-08-14\nD3\t2000-01-01\n",
        "g_assignee_disambiguated": "patent_id\tassignee_id\n1\t0a-f\n4\t0a-f\n",
        "g_uspc_at_issue": "patent_id\tuspc_sequence\tuspc_mainclass_id\n1\t10\t111\n1\t2\t222\n",
    }
    for name, text in files.items():
        (tmp_path / f"{name}.tsv").write_text(text, encoding="latin-1")
    options = {"classes": "uspc", "citations": False, "inventors": False}
    with pytest.raises(DataError, match=r"g_application\.tsv has no column 'filing_date'"):
        dp.read_patentsview(tmp_path, **options)
    options["columns"] = {"filing_date": "filed"}
    data = dp.read_patentsview(tmp_path, **options)
    assert (data.counts["patents"], count(data, "withdrawn"), count(data, "impossible")) == (
        2,
        2,
        1,
    )
    assert dp.class_counts(data).to_dict() == {"222": {"0a-f": 1}}
    assert dp.read_patentsview(tmp_path, patent_type=None, **options).counts["patents"] == 3
    with pytest.raises(FileError, match="no file named g_us_patent_citation"):
        dp.read_patentsview(tmp_path, **options | {"citations": True})


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("it's [1].csv", {}),
        ("p.csv", {"sep": ";", "encoding": "utf-8-sig", "lineterminator": "\r\n"}),
        ("p.tsv.gz", {"sep": "\t"}),
        ("p.txt.zip", {"quoting": 1}),
        ("p.parquet", {}),
    ],
)
def test_file_forms(tmp_path, name, options):
    frame = PATENTS.rename(columns=str.upper)
    (frame.to_parquet if "parquet" in name else frame.to_csv)(
        tmp_path / name, index=False, **options
    )
    panel = dp.patent_panel(dp.read_patent_tables(tmp_path / name), years=(1990, 1991))
    assert panel.frame.patents.tolist() == [2, 0, 0, 1]


def test_repeated_patents_count_once():
    twice = pd.concat([PATENTS, PATENTS[:1], PATENTS[2:].assign(application_year=1990)])
    data = dp.read_patent_tables(twice)
    assert count(data, "repeated patent rows, counted") == 2
    assert count(data, "repeated patent rows that disagree") == 1
    assert dp.patent_panel(data, years=(1990, 1990)).frame.patents.tolist() == [2, 1]


def test_faults_are_named(tmp_path):
    (tmp_path / "ragged.csv").write_text("citing,cited\n1,2\n1,2,3\n")
    (tmp_path / "broken.zip").write_text("not an archive")
    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        archive.writestr("a.csv", "")
        archive.writestr("b.csv", "")
    for name, cause in [
        ("ragged.csv", "Line: 3"),
        ("broken.zip", "Cannot read broken.zip"),
        ("two.zip", "must hold one table"),
        ("absent.csv", "no file"),
    ]:
        with pytest.raises(FileError, match=cause):
            dp.read_patent_tables(PATENTS, tmp_path / name)
    with pytest.raises(DataError, match="patents table has no column 'application_year'"):
        dp.read_patent_tables(PATENTS.drop(columns="application_year"))
    with pytest.raises(DataError, match="has no column 'nclas'"):
        dp.read_patent_tables(PATENTS, columns={"class": "nclas"})
    with pytest.raises(OptionError, match="Did you mean 'patent'"):
        dp.read_patent_tables(PATENTS, columns={"patnt": "patent"})
    with pytest.raises(OptionError, match="memory_limit"):
        dp.read_patent_tables(PATENTS, memory_limit="lots")
    backwards = pd.DataFrame(
        [[7, "a", 1999, 1990]], columns=["assignee", "firm", "first_year", "last_year"]
    )
    with pytest.raises(DataError, match="assignee 7 the years 1999 to 1990"):
        dp.read_patent_tables(PATENTS, match=backwards)
    strangers = Panel(pd.DataFrame({"firm": ["IBM"], "year": 1990}), "firm", "year")
    with pytest.raises(DataError, match=r"No firm is in both tables.*IBM"):
        dp.patent_panel(dp.read_patent_tables(PATENTS), strangers)


def test_no_temporary_file_is_left(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    data = dp.read_patent_tables(PATENTS)
    assert list(tmp_path.iterdir())
    del data
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_reading_works_inside_a_notebook():
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    code = "from innobayes import data_prep as dp\ndp.simulate_patents(4, seed=1).read()"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    nbclient.NotebookClient(notebook, timeout=300).execute()
    assert notebook.cells[0].outputs[-1].data["text/plain"].startswith("Simulated patents")
