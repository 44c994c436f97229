"""Test intervals on real firms: `python benchmarks/real_firms.py [--only TEXT] [MODEL]`.

Each module of real_cases lists one model's cases. Finished replications stay in
build/real_firms, so an interrupted run resumes. The table goes into docs/validation.md.
"""

import argparse
import importlib
import time
from pathlib import Path

from real_cases import Missing
from tables import ROOT, replace_rows

import innobayes as ib

MODELS = sorted(x.stem for x in Path(__file__).with_name("real_cases").glob("[a-z]*.py"))
RATE, RATIO = (0.02, 0.09), (0.8, 1.25)


def cells(case, panel, workers):
    """For each kind of error, the placebo's result on one panel, in bold if it is off target."""
    start = time.process_time()
    term = case.term[panel] if isinstance(case.term, dict) else case.term
    fit = ib.fit(case.models[panel](), case.method, seed=1, progress=False, **case.options)
    found = ib.placebo(
        fit,
        term,
        replications=case.replications,
        per_fit=case.per_fit,
        workers=workers,
        checkpoint=ROOT / "build" / "real_firms",
        progress=False,
    )
    converged = found.table["converged"].groupby("replication").all()
    troubled = int((~converged).sum()) + len(found.failures)
    print(f"{case.title}, {case.method}, {panel}: {time.process_time() - start:.0f} CPU s")
    print(found.rates.round(3), *found.failures[:1], sep="\n", flush=True)
    if term is None:
        print(
            (found.table["estimate"] / found.table["se"]).pow(2).groupby("parameter").mean() ** 0.5
        )
    for _, row in found.rates.iterrows():
        value, (low, high) = (row["rejection_rate"], RATE) if term else (row["spread"], RATIO)
        figure = f"{value:.1%}" if term else f"{value:.2f}"
        figure = figure if low <= round(value, 3) <= high else f"**{figure}**"
        yield f"{panel}: {figure} ({len(converged)}{f', {troubled} troubled' * bool(troubled)})"


def rows(case, workers):
    by_kind = zip(*(list(cells(case, panel, workers)) for panel in case.models), strict=True)
    for suffix, results in zip(("", ", jackknife"), by_kind, strict=False):
        method = ", ".join(filter(None, [f"`{case.method}`", case.note])) + suffix
        yield [case.title, method, case.test, "; ".join(results)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", choices=MODELS)
    parser.add_argument("--only", action="append", default=[], help="text in 'title method test'")
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    for name in given.models or MODELS:
        for case in importlib.import_module(f"real_cases.{name}").cases():
            words = f"{case.title} {case.method} {case.note} {case.test}"
            if given.only and not any(text in words for text in given.only):
                continue
            try:
                replace_rows("validation.md", "real firms", list(rows(case, given.workers)), keys=3)
            except Missing as error:
                print(f"SKIPPED {words}: {error}", flush=True)


if __name__ == "__main__":
    main()
