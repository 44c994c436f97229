"""The whole of Blazsek and Escribano on two real panels, and whether it converges.

python benchmarks/panel_var_paper.py [--panels example hall] [--methods qml nuts]
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from measure import DATA

import innobayes as ib
from innobayes import data_prep as dp
from innobayes.examples import example_panel


def counts(panel: ib.Panel, rd: str) -> ib.LatentFactorPoisson:
    terms = f"log({rd}) + I(log({rd})**2) + log({rd}):log(pool_intra) + log({rd}):log(pool_inter)"
    return ib.LatentFactorPoisson(panel, f"patents ~ {terms}", dynamic=False)


def example() -> tuple[ib.LatentFactorPoisson, dict] | None:
    panel = dp.stock_returns(example_panel(), "value", log=True)
    return counts(panel, "randd"), {"returns": "stock_return", "citations": "cites_corrected"}


def hall() -> tuple[ib.LatentFactorPoisson, dict] | None:
    if not all((DATA / name).exists() for name in ("hall_panel.csv", "sp500_annual.csv")):
        return None
    frame = pd.read_csv(DATA / "hall_panel.csv").query("1970 <= year <= 1979")
    market = pd.read_csv(DATA / "sp500_annual.csv", index_col="year")["total_return"]
    frame["market"] = np.log1p(frame["year"].map(market))
    panel = dp.industry_pools(ib.Panel(frame, "cusip", "year", "ardsic"), "rd", name="pool")
    panel = panel.select(panel.column("patents").notna())
    return counts(panel, "rd"), {"returns": "log1p(stock_return)", "market": "market"}


def first_stage(model: ib.LatentFactorPoisson, method: str, file: Path | None) -> ib.Fit:
    if file and file.exists():
        return ib.load(file)
    # The other industries' pool is nearly a time trend, and mixes slowly beside the factor.
    fit = ib.fit(model, method, seed=1, **{"draws": 2500, "scouts": 8} if method == "nuts" else {})
    if file:
        fit.save(file)
    return fit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", nargs="+", default=["example", "hall"])
    parser.add_argument("--methods", nargs="+", default=["qml", "nuts"])
    parser.add_argument("--first-stage-draws", type=int, default=5)
    parser.add_argument("--keep", type=Path, help="a folder in which first stages are kept")
    given = parser.parse_args()
    for name in given.panels:
        if (case := {"example": example, "hall": hall}[name]()) is None:
            print(f"SKIPPED {name}: its files are not at hand; set INNOBAYES_DATA")
            continue
        for method in given.methods:
            stage = "nuts" if method == "nuts" else "msl"
            fit = first_stage(case[0], stage, given.keep and given.keep / f"{name}_{stage}.nc")
            options = {"first_stage_draws": given.first_stage_draws} if method == "nuts" else {}
            study = ib.leaders_and_followers(fit, method=method, seed=1, **case[1], **options)
            print(f"\n== {name}\n{fit}\n\n{study}")
            fits = pd.Series(study.fits).drop_duplicates()
            figures = pd.DataFrame([each.statistics for each in fits], fits.index)
            table = study.overview.drop(columns="leaders").loc[fits.index]
            table = table.join(
                figures.drop(columns=["n_obs", "n_firms"]).rename_axis(table.index.names)
            )
            print(table.round(3).to_string())
            print(f"{table['converged'].sum()} of {len(table)} distinct VARs converged")
            for key, each in fits.items():
                print(*[f"{key}: {each.warnings[0]}\n"] * (not each.converged), end="", flush=True)


if __name__ == "__main__":
    main()
