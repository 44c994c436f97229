"""Forecast the last two years of real patent panels: `python benchmarks/forecasts.py`.

The table goes into docs/validation/patents.md.
"""

import warnings

import numpy as np
from real_cases import chuang, hgh
from tables import replace_rows

import innobayes as ib

PANELS = {"HGH": (hgh, "patents ~ log(rd)"), "Chuang": (chuang, "npatent ~ RDAT + lnME")}
CASES = [
    ("Poisson", {}, "msl"),
    ("Negative binomial", {"family": "negbin"}, "msl"),
    ("Own shocks", {"own_shocks": True}, "msl"),
    ("Own shocks", {"own_shocks": True}, "nuts"),
]


def rows(name, panel, formula):
    last = panel.years[-3]
    early, later = (panel.select((panel.column(panel.year) > last) == x) for x in (False, True))
    final = early.frame[early.frame[panel.year] == last].set_index(panel.firm)
    for title, options, method in CASES:
        model = ib.LatentFactorPoisson(early, formula, False, "common", **options)
        fit = ib.fit(model, method, seed=1, progress=False)
        with warnings.catch_warnings(action="ignore"):  # Rows with a missing regressor are blank.
            table = fit.predict(later, kind="outcome", level=0.9)
        naive = final[formula.split()[0]].reindex(table.index.get_level_values(0))
        table = table.assign(naive=naive.to_numpy()).dropna()
        covered = table["observed"].between(table["lower"], table["upper"]).mean()
        errors = (np.abs(table["observed"] - table[x]).mean() for x in ("estimate", "naive"))
        panel_name = f"{name}, {len(table)} rows"
        yield [panel_name, title, f"`{method}`", f"{covered:.1%}", *(f"{x:.2f}" for x in errors)]


if __name__ == "__main__":
    for name, (load, formula) in PANELS.items():
        found = list(rows(name, load(), formula))
        print(*found, sep="\n", flush=True)
        replace_rows("validation/patents.md", "forecasts", found)
