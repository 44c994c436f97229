"""The chain of docs/sources.md on made-up files in the real layouts, under a cap on memory.

    python benchmarks/sources.py [--scale 1] [--cap 8]

At scale 1 the files have PatentsView's size and need about 20 GB in the temporary folder. They are
not zipped, so the time leaves out unpacking. The cap, in GiB, is applied on Linux only. The
patent database gets a quarter of it, which at 8 GiB is its default.
"""

import argparse
import tempfile
from pathlib import Path

import duckdb
from measure import apart, cap_memory

from innobayes import data_prep as dp

PATENTS, CITATIONS, FIRMS = 9_500_000, 150_000_000, 25_000


def write_files(folder: Path, scale: float) -> None:
    n, firms = int(PATENTS * scale), int(FIRMS * scale)
    db = duckdb.connect(config={"memory_limit": "1GB", "preserve_insertion_order": False})
    db.execute(f"""
        SET enable_progress_bar = false;
        CREATE MACRO id(i) AS (4000000 + i)::VARCHAR;
        CREATE MACRO pick(i, salt, n) AS (hash(i * 64 + salt) % n::UBIGINT)::BIGINT;
        CREATE MACRO granted(i) AS DATE '1976-01-06' + (i * 18000 // {n})::INT;
        CREATE MACRO filed(i) AS granted(i) - 200 - pick(i, 1, 1200)::INT;
        CREATE MACRO subclass(i) AS
            chr(65 + pick(i, 2, 8)::INT) || (10 + pick(i, 3, 80))::VARCHAR || 'B';
        CREATE MACRO gvkey(f) AS lpad((1000 + f)::VARCHAR, 6, '0');
        CREATE MACRO born(f) AS 1970 + pick(f, 4, 38)::INT""")
    patentsview = {
        "g_patent": f"""id(i) patent_id, 'utility' patent_type, granted(i) patent_date,
            'A method and an apparatus for making one thing of another' patent_title,
            'B2' wipo_kind, 12 num_claims, 0 withdrawn, 'ipg.xml' filename FROM range({n}) t(i)""",
        "g_application": f"""id(i) application_id, id(i) patent_id, '10' patent_application_type,
            filed(i) filing_date, '10' series_code, 0 rule_47_flag FROM range({n}) t(i)""",
        "g_cpc_current": f"""id(i // 6) patent_id, i % 6 cpc_sequence, 'A' cpc_section,
            'A01' cpc_class, subclass(i) cpc_subclass, 'A01B1/00' cpc_group,
            'inventional' cpc_type FROM range({6 * n}) t(i)""",
        "g_inventor_disambiguated": f"""id(i * 2 // 5) patent_id, i % 5 inventor_sequence,
            'fl:jo_ln:smith-1' inventor_id, 'Jo' disambig_inventor_name_first,
            'Smith' disambig_inventor_name_last, 'U' gender_code,
            md5(pick(i, 5, 90000)::VARCHAR) location_id FROM range({5 * n // 2}) t(i)""",
        "g_location_disambiguated": """md5(i::VARCHAR) location_id, 'Town' disambig_city,
            ['US', 'US', 'JP', 'DE'][1 + i % 4] disambig_country FROM range(90000) t(i)""",
        "g_us_patent_citation": f"""id(citing) patent_id, i % 16 citation_sequence,
            id(pick(i, 6, citing + 1)) citation_patent_id, '1990-01-01' citation_date,
            'Smith' record_name, 'A' wipo_kind, 'cited by examiner' citation_category
            FROM (SELECT i, i * {PATENTS} // {CITATIONS} citing
                FROM range({int(CITATIONS * scale)}) t(i))""",
    }
    wrds = {
        "kpss": f"""id(i) patent_num, 10000 + pick(i, 7, {firms // 3}) permno,
            strftime(granted(i), '%Y%m%d') issue_date, strftime(filed(i), '%Y%m%d') filing_date,
            pick(i, 8, 99999) / 1000 xi_real FROM range({n}) t(i) WHERE i % 3 = 0""",
        "funda": f"""gvkey(f) gvkey, (born(f) + y) * 10000 + 1231 datadate, born(f) + y fyear,
            'INDL' indfmt, 'C' consol, 'D' popsrc, 'STD' datafmt, 'USD' curcd, 100.5 sale,
            1 + pick(f * 20 + y, 9, 50) xrd, 2000 + f % 400 sich
            FROM range({firms}) a(f), range(17) b(y)""",
        "crsp": f"""10000 + f PERMNO, (born(f) + m // 12) * 10000 + (1 + m % 12) * 100 + 28 date,
            20.5 PRC, (pick(f * 300 + m, 10, 400) - 190) / 1000 RET, NULL DLRET, 900 SHROUT
            FROM range({firms}) a(f), range(17 * 12) b(m)""",
        "ccm": f"""gvkey(f) gvkey, 'P' LINKPRIM, 'LC' LINKTYPE, 10000 + f LPERMNO,
            born(f) * 10000 + 101 LINKDT, 'E' LINKENDDT FROM range({firms}) a(f)""",
    }
    for name, query in patentsview.items():
        options = "(DELIMITER '\t', FORCE_QUOTE *)"
        db.execute(f"COPY (SELECT {query}) TO ? {options}", [str(folder / f"{name}.tsv")])
    for name, query in wrds.items():
        db.execute(f"COPY (SELECT {query}) TO ? (FORMAT csv)", [str(folder / f"{name}.csv")])


def chain(folder: Path, cap: float) -> str:
    cap_memory(cap)
    links = folder / "ccm.csv"
    panel = dp.read_compustat(folder / "funda.csv", ["sale", "xrd"], missing_rd="zero")
    panel = dp.fiscal_returns(panel, dp.read_crsp(folder / "crsp.csv"), links)
    panel = dp.perpetual_inventory(panel, "xrd")
    patents = dp.read_patentsview(
        folder, assignees=folder / "kpss.csv", match=links, memory_limit=f"{cap / 4}GB"
    )
    panel = dp.patent_panel(patents, panel)
    panel = dp.citation_pools(panel, patents)
    panel = dp.proximity_pool(panel, "xrd_stock", dp.class_counts(patents))
    return f"{patents!r}\n{panel!r}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1)
    parser.add_argument("--cap", type=float, default=8)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        made = apart(write_files, Path(scratch), options.scale)
        size = sum(file.stat().st_size for file in Path(scratch).iterdir())
        print(f"Wrote {size / 1e9:.1f} GB in {made.cpu:.0f} CPU seconds", flush=True)
        run = apart(chain, Path(scratch), options.cap)
    print(f"{run.answer}\n{run.cpu:.0f} CPU seconds, {run.wall:.0f} s, {run.peak_gib:.2f} GiB")
