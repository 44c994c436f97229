"""How reading grows with a file, and what a refusal costs, on simulated data.

    python benchmarks/reading.py [growth] [limits] [--rows 30000] [--repeats 3]

Each job runs in a process of its own. Time and memory are what it adds after the imports and a
tiny first read. Refusals may allocate 256 MiB more than that. This needs Linux.
"""

import argparse
import gzip
import multiprocessing
import re
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import openpyxl
import pandas as pd
from measure import cap_memory

import innobayes as ib
from innobayes.study import read_study

MIB, ALLOWANCE = 2**20, 256
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "european.csv": lambda frame, path: frame.to_csv(
        path, index=False, sep=";", decimal=",", encoding="utf-16"
    ),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
}


class Cost(NamedTuple):
    cpu: float
    mib: float
    outcome: Any


def firms(count: int, years: int = 10) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    ids = [f"{firm:06d}" for firm in range(count)]
    frame = pd.MultiIndex.from_product([ids, range(1990, 1990 + years)], names=["id", "year"])
    values = {f"x{at}": rng.lognormal(3, 2, len(frame)).round(2) for at in range(8)}
    return frame.to_frame(index=False).assign(**values)


def read(path: Path) -> int:
    return len(ib.read_panel(path, "id", "year"))


def memory(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measure(job: Callable[..., Any], *args: Any) -> Cost:
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    cpu, before = time.process_time(), memory("VmRSS")
    try:
        outcome = job(*args)
    except (ib.InnobayesError, MemoryError) as error:
        outcome = f"{type(error).__name__}: {error}"
    return Cost(time.process_time() - cpu, memory("VmHWM") - before, outcome)


def apart(job: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *args).result()


def warm_read(tiny: Path, path: Path) -> Cost:
    read(tiny)
    return measure(read, path)


def growth(folder: Path, rows: int, repeats: int) -> None:
    print("Ten columns. Target: ten times the rows cost at most 12 times the CPU and memory.")
    for suffix, write in WRITERS.items():
        usual = rows // 3 if suffix == "xlsx" else rows  # Writing a workbook is slow.
        sizes = (20, usual, 10 * usual)
        tiny, *paths = (folder / f"{size}.{suffix}" for size in sizes)
        for size, path in zip(sizes, (tiny, *paths), strict=True):
            write(firms(size // 10), path)
        runs = [[apart(warm_read, tiny, path) for path in paths] for _ in range(repeats)]
        assert all([cost.outcome for cost in run] == list(sizes[1:]) for run in runs)
        small, large = np.median([[cost[:2] for cost in run] for run in runs], axis=0)
        print(
            f"{suffix:13} {usual:7,} rows {small[0]:5.2f} s {small[1]:4.0f} MiB; ten times: "
            f"{large[0]:5.2f} s {large[1]:4.0f} MiB; ratios {np.round(large / small, 1)}"
        )


def write_excesses(folder: Path) -> None:
    with (folder / "large.csv").open("wb") as file:
        file.truncate(3 * 2**30)
    block = b"1,1990,1\n" * MIB
    (folder / "large.csv.gz").write_bytes(gzip.compress(block) * 350)
    with (
        zipfile.ZipFile(folder / "large.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as packed,
        packed.open("large.csv", "w", force_zip64=True) as member,
    ):
        for _ in range(230):
            member.write(block)
    (folder / "wide.csv").write_text("id,year" + ",x" * 1_000_000 + "\n1,1990\n")
    names = ",".join(f"x{at}" for at in range(998))
    rows = gzip.compress((b"1,1990" + b",0" * 998 + b"\n") * 1000) * 300
    (folder / "cells.csv.gz").write_bytes(gzip.compress(f"id,year,{names}\n".encode()) + rows)
    book = openpyxl.Workbook()
    book.active.append(["id", "year"])
    book.active["XFD1048576"] = "a note"
    book.save(folder / "sparse.xlsx")


def refusals(folder: Path) -> dict[str, Cost]:
    frame = firms(5000)
    panel = ib.Panel(frame, "id", "year")
    long = ib.ProductionFunction(ib.Panel(firms(1000, 200), "id", "year"), "x0 ~ x1 + x2 + x3")

    def mistyped(year: int) -> ib.Panel:
        return ib.Panel(frame.assign(year=[year, *frame["year"][1:]]), "id", "year")

    def model(terms: str) -> ib.ProductionFunction:
        return ib.ProductionFunction(panel, f"x0 ~ {terms}")

    jobs: dict[str, Callable[[], Any]] = {
        "A file of 3 GiB": lambda: read(folder / "large.csv"),
        "A gzip file that unpacks to 3 GiB": lambda: read(folder / "large.csv.gz"),
        "A zip file that unpacks past 2 GiB": lambda: read(folder / "large.zip"),
        "A million columns": lambda: read(folder / "wide.csv"),
        "300 million cells": lambda: read(folder / "cells.csv.gz"),
        "A value in a sheet's last cell": lambda: read(folder / "sparse.xlsx"),
        "A study file of 3 GiB": lambda: read_study(folder / "large.csv"),
        "The year 19991": lambda: mistyped(19991),
        "The year 199": lambda: mistyped(199),
        "A formula of a million characters": lambda: model("x1 + " * 200_000 + "x2"),
        "900 nested calls": lambda: model("log(" * 900 + "x1" + ")" * 900),
        "A trillion terms": lambda: model("*".join(f"x{at}" for at in range(40))),
        "Dummies for a continuous column": lambda: model("x1 + C(x2)"),
        "The same as instruments": lambda: ib.RandomCoefficientSystem(
            panel, ["x0 ~ x1"], ["x1"], ["C(x2)"]
        ),
        "60,000 GMM instruments": lambda: ib.fit(long, "system-gmm", instrument_lags=(2, None)),
    }
    ib.fit(model("x1"), "ols")
    cap_memory((memory("VmData") + ALLOWANCE) / 1024)
    return {label: measure(job) for label, job in jobs.items()}


def limits(folder: Path) -> None:
    write_excesses(folder)
    for label, cost in apart(refusals, folder).items():
        print(f"{label:36} {cost.cpu:5.2f} s {cost.mib:4.0f} MiB  {cost.outcome!s:.90}")
        assert re.search("limit|at most|may have|more than", str(cost.outcome)), cost.outcome


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", choices=["growth", "limits"])
    parser.add_argument("--rows", type=int, default=30_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if sys.platform != "linux":
        sys.exit("This benchmark reads each step's peak memory from /proc, so it needs Linux.")
    with tempfile.TemporaryDirectory() as scratch:
        if not options.parts or "growth" in options.parts:
            growth(Path(scratch), options.rows, options.repeats)
        if not options.parts or "limits" in options.parts:
            limits(Path(scratch))
