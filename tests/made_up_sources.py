"""Made-up files in the layouts of today's sources, small enough to work by hand."""

import csv
import zipfile

import numpy as np
import pandas as pd

# Patents 1-5 belong to listed firms. 6 and 7 have other owners, and 7 is later than KPSS.
PATENTS = pd.DataFrame(
    [
        (1, 1979, 1980, "A01B", 11, 1.0),
        (2, 1990, 1992, "A01B", 11, 2.0),
        (3, 1990, 1992, "H04L", 11, 3.0),
        (4, 1980, 1982, "A01B", 22, 4.0),
        (5, 1991, 1995, "H04L", 22, 5.0),
        (6, 1993, 1995, "H04L", None, None),
        (7, 2003, 2005, "H04L", None, None),
    ],
    columns=["id", "applied", "granted", "cpc", "permno", "value"],
)
CITATIONS = [(4, 1), (2, 1), (2, 4), (5, 3), (6, 2), (7, 2)]
LISTED = PATENTS.dropna().astype({"permno": int})
FUNDA = """gvkey,datadate,fyear,indfmt,consol,popsrc,datafmt,tic,curcd,sale,xrd,sich
001004,19901231,1990,INDL,C,D,STD,NA,USD,100.0000,10.0000,3570
001004,19901231,1990,FS,C,D,STD,NA,USD,100.0000,,3570
001004,19911231,1991,INDL,C,D,STD,NA,USD,100.0000,40.0000,3570
001004,19911231,1991,INDL,C,D,SUMM_STD,NA,USD,90.0000,40.0000,3570
002000,19910331,1990,INDL,C,D,STD,B,USD,50.0000,2.0000,3570
002000,19920331,,INDL,C,D,STD,B,USD,50.0000,,3570
003000,19900630,1990,INDL,C,D,STD,C,USD,1.0000,9.0000,2834
003000,19901231,1990,INDL,C,D,STD,C,USD,2.0000,-1.0000,2834
004000,19901231,1990,INDL,C,D,STD,D,CAD,7.0000,7.0000,2834
"""
LINKS = """gvkey,LINKPRIM,LIID,LINKTYPE,LPERMNO,LPERMCO,LINKDT,LINKENDDT
001004,P,01,lc,11,1,19700101,E
001004,J,02,LC,22,1,19700101,E
002000,C,01,LU,22,2,19700101,19911130
003000,C,00,NR,,,19700101,E
"""


def crsp():
    """11 gains 10% in each January. 22 gains 20% in June 1990, and halves at its delisting."""
    rows = ["PERMNO,date,SHRCD,PRC,RET,DLRET,DLSTCD,SHROUT"]
    for month in pd.period_range("1989-12", "1991-12", freq="M"):
        date, first = month.end_time.strftime("%Y%m%d"), str(month) == "1989-12"
        rows.append(f"11,{date},11,-20,{'C' if first else 0.1 * (month.month == 1)},,,500")
        if str(month) < "1991-11":
            rows.append(f"22,{date},10,5,{0.2 * (str(month) == '1990-06')},,,200")
    return "\n".join([*rows, rows[5], "22,19911129,,,-66.0,-0.5,552,200"]) + "\n"


def zipped(path, text):
    with zipfile.ZipFile(f"{path}.zip", "w") as archive:
        archive.writestr(path.name, text)


def write(place):
    ids = {"patent_id": PATENTS["id"].astype(str)}
    citing, cited = np.array(CITATIONS).astype(str).T
    tables = {
        "g_patent": ids
        | {"patent_type": "utility", "withdrawn": 0}
        | {"patent_date": PATENTS["granted"].map("{}-06-01".format)},
        "g_application": ids | {"filing_date": PATENTS["applied"].map("{}-03-01".format)},
        "g_cpc_current": ids | {"cpc_sequence": 0, "cpc_subclass": PATENTS["cpc"]},
        "g_us_patent_citation": {"patent_id": citing, "citation_patent_id": cited},
        "g_inventor_disambiguated": {
            "patent_id": ["1", "1", "1", "4"],
            "inventor_sequence": [0, 1, 2, 0],
            "location_id": list("abba"),
        },
        "g_location_disambiguated": {"location_id": ["a", "b"], "disambig_country": ["US", "GB"]},
    }
    (place / "patentsview").mkdir()
    for name, table in tables.items():
        text = pd.DataFrame(table).to_csv(sep="\t", index=False, quoting=csv.QUOTE_NONNUMERIC)
        zipped(place / "patentsview" / f"{name}.tsv", text)
    kpss = {
        "patent_num": LISTED["id"],
        "permno": LISTED["permno"],
        "issue_date": LISTED["granted"].map("06/01/{}".format),
        "filing_date": LISTED["applied"] * 10_000 + 301,
        "xi_nominal": 2 * LISTED["value"],
        "xi_real": LISTED["value"],
        "cites": [1, 2, 1, 1, 0],
    }
    zipped(place / "KPSS_2023.csv", pd.DataFrame(kpss).to_csv(index=False))
    quarters = pd.date_range("1990-01-01", periods=8, freq="QS").strftime("%Y-%m-%d")
    prices = pd.DataFrame({"observation_date": quarters, "GDPDEF": [49, 51] * 2 + [100] * 4})
    months = pd.period_range("1990-01", "1992-03", freq="M").strftime("%Y%m")
    french = "".join(f"{month},    0.75,    0.25\r\n" for month in months)
    zipped(
        place / "F-F_Research_Data_Factors.csv", f"Some prose, here\r\n\r\n,Mkt-RF,RF\r\n{french}"
    )
    texts = {"funda": FUNDA, "ccm": LINKS, "crsp": crsp(), "GDPDEF": prices.to_csv(index=False)}
    for name, text in texts.items():
        (place / f"{name}.csv").write_text(text)
    return place
