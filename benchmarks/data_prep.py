"""Speed and memory of the patent chain and of proximity pools, on simulated data.

    python benchmarks/data_prep.py [citations] [proximity] [--millions 20] [--repeats 3]

Each contender runs in a process of its own, from CSV files to the finished pools, and the answers
are compared. Memory is the process's peak resident size.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pandas as pd
from measure import Run, apart, cap_memory
from tables import record

from innobayes import data_prep as dp

YEARS = (1980, 1996)
POOLS = ["cited_self", "cited_intra", "cited_inter", "cited_unknown"]


def race(contenders: dict[str, tuple[Any, ...]], repeats: int) -> list[Run]:
    """Each contender's median run by wall time. They take turns, to share any other load."""
    rounds = [[apart(*job) for job in contenders.values()] for _ in range(repeats)]
    medians = [
        sorted(runs, key=lambda run: run.wall)[repeats // 2] for runs in zip(*rounds, strict=True)
    ]
    for label, run in zip(contenders, medians, strict=True):
        print(f"{label:32} {run.wall:7.2f} s wall {run.cpu:7.2f} s CPU {run.peak_gib:6.2f} GiB")
    return medians


def ratio(label: str, slow: Run, fast: Run) -> None:
    print(f"{label}: {slow.wall / fast.wall:.1f}x wall, {slow.cpu / fast.cpu:.1f}x CPU")


def write_files(folder: Path, millions: float) -> str:
    folder.mkdir()
    world = dp.simulate_patents(
        int(250 * millions), industries=20, patents_per_year=13, citations_per_patent=12, seed=1
    )
    duckdb.execute("SET enable_progress_bar = false")
    for name in ("patents", "citations", "assignees", "match"):
        duckdb.from_df(getattr(world, name)).write_csv(str(folder / f"{name}.csv"))
    world.accounts.frame.to_csv(folder / "accounts.csv", index=False)
    return repr(world)


def innobayes_pools(folder: Path) -> np.ndarray:
    cap_memory(4)
    data = dp.read_patent_tables(
        folder / "patents.csv",
        folder / "citations.csv",
        assignees=folder / "assignees.csv",
        match=folder / "match.csv",
        progress=False,
    )
    accounts = dp.Panel(pd.read_csv(folder / "accounts.csv"), "firm", "year", "industry")
    frame = dp.citation_pools(accounts, data, years=YEARS).frame
    return frame.loc[frame["year"].between(*YEARS), POOLS].to_numpy()


def pandas_pools(folder: Path, id_type: str) -> np.ndarray:
    """The same pools by merges. Integer ids are faster, but cannot hold D123456 or RE12345."""
    ids = dict.fromkeys(["patent", "citing", "cited"], id_type)
    patents, citations, assignees, match, accounts = (
        pd.read_csv(folder / f"{name}.csv", dtype=ids)
        for name in ("patents", "citations", "assignees", "match", "accounts")
    )
    citations = citations.drop_duplicates()
    received = patents["patent"].map(citations["cited"].value_counts()).fillna(0)
    mean = received.groupby([patents["application_year"], patents["category"]]).transform("mean")
    patents = patents.assign(year=patents["application_year"], quality=(received / mean).fillna(0))
    owners = assignees.merge(patents[["patent", "year", "quality"]])
    links = owners.merge(match)
    current = links["year"].between(links["first_year"].fillna(0), links["last_year"].fillna(9999))
    owners = owners.merge(links.loc[current, ["patent", "assignee", "firm"]], how="left")
    firms = accounts[["firm", "industry"]].drop_duplicates()
    owners = owners.merge(firms.assign(code=range(len(firms))), how="left").drop(columns="firm")
    owners["joint"] = owners["patent"].duplicated(keep=False)
    makers = owners[owners["year"].between(*YEARS) & owners["code"].notna()].drop(columns="quality")
    pairs = citations.merge(makers.rename(columns={"patent": "citing"}), on="citing").merge(
        owners.drop(columns="year").rename(columns={"patent": "cited"}),
        on="cited",
        suffixes=("", "_b"),
    )
    own = (pairs["code"] == pairs["code_b"]) | (pairs["assignee"] == pairs["assignee_b"])
    pairs["pool"] = np.select(
        [own, pairs["industry"] == pairs["industry_b"], pairs["industry_b"].notna()], [0, 1, 2], 3
    )
    joint = pairs[pairs["joint"] | pairs["joint_b"]].sort_values("pool")
    pairs.loc[joint.index[joint.duplicated(["citing", "cited", "code"])], "quality"] = 0
    sums = pairs.groupby(["code", "year", "pool"])["quality"].sum().unstack(fill_value=0)
    grid = pd.MultiIndex.from_product([range(len(firms)), range(YEARS[0], YEARS[1] + 1)])
    return sums.reindex(grid, fill_value=0).to_numpy()


def citations(millions: float, repeats: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder) / "small", Path(folder) / "large"
        print(apart(write_files, small, millions / 10).answer)
        print(apart(write_files, large, millions).answer)
        contenders = {
            "innobayes, a tenth": (innobayes_pools, small),
            "innobayes, capped at 4 GiB": (innobayes_pools, large),
            "pandas, text ids": (pandas_pools, large, "str"),
            "pandas, integer ids": (pandas_pools, large, "int64"),
        }
        tenth, ours, text, integer = race(contenders, repeats)
    for peer in (text, integer):
        np.testing.assert_allclose(ours.answer, peer.answer, rtol=1e-9)
    ratio("pandas with text ids over innobayes (target: 3 or more)", text, ours)
    ratio("pandas with integer ids over innobayes", integer, ours)
    ratio("Ten times the rows (target: 12 or less)", ours, tenth)
    record(
        f"{millions:g} million citations to pools (wall time)",
        baseline=f"pandas merges ({integer.wall / ours.wall:.1f} if all ids are integers)",
        ratio=text.wall / ours.wall,
        target=3,
        seconds=ours.wall,
        memory=ours.peak_gib,
        growth=ours.wall / tenth.wall,
        agreement="1e-9",
    )


def proximity_pools(dense: bool, firms: int = 10_000, classes: int = 600) -> np.ndarray:
    rng, years = np.random.default_rng(1), range(1970, 2000)
    counts = rng.poisson(3, (firms, classes)) * (rng.random((firms, classes)) < 0.05)
    stocks = rng.lognormal(3, 1.5, (firms, len(years)))
    if dense:
        unit = counts / np.linalg.norm(counts, axis=1, keepdims=True)
        proximity = unit @ unit.T
        np.fill_diagonal(proximity, 0)
        return (proximity @ stocks).ravel()
    grid = pd.MultiIndex.from_product([range(firms), years], names=["firm", "year"])
    panel = dp.Panel(pd.DataFrame({"rd": stocks.ravel()}, grid), "firm", "year")
    return dp.proximity_pool(panel, "rd", pd.DataFrame(counts)).numeric("rd_spill").to_numpy()


def proximity(repeats: int) -> None:
    print("Simulated: 10,000 firms, 600 classes, 30 years")
    contenders = {
        "innobayes": (proximity_pools, False),
        "one firm-by-firm matrix": (proximity_pools, True),
        "innobayes, a tenth of the firms": (proximity_pools, False, 1000),
    }
    ours, dense, tenth = race(contenders, repeats)
    np.testing.assert_allclose(ours.answer, dense.answer, rtol=1e-9)
    record(
        "Proximity pools, 10,000 firms and 600 classes",
        baseline=f"One firm-by-firm matrix ({dense.peak_gib:.1f} GiB)",
        ratio=dense.cpu / ours.cpu,
        target=None,
        seconds=ours.cpu,
        memory=ours.peak_gib,
        growth=ours.cpu / tenth.cpu,
        agreement="1e-9",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", choices=["citations", "proximity"])
    parser.add_argument("--millions", type=float, default=20)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if not options.parts or "citations" in options.parts:
        citations(options.millions, options.repeats)
    if not options.parts or "proximity" in options.parts:
        proximity(options.repeats)
