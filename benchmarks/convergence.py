"""Do the models for real firms converge at their defaults? `convergence.py [MODEL] [--panel P]`.

Each is sampled with three seeds on three real panels. The table goes into docs/validation.md.
"""

import argparse
import time

from real_cases import Missing, chuang, hgh, panel_var
from tables import replace_rows

import innobayes as ib
from innobayes import data_prep as dp
from innobayes.examples import example_panel

BOTH = {"common_shocks": True, "family": "student"}
# Each panel with its count of patents, its measure of R&D and its measure of size.
PANELS = {
    "AVZ": (example_panel, "patents", "log(rd)", "log(sales)"),
    "HGH": (lambda: dp.pool_small_industries(hgh(), 5), "patents", "log(rd)", None),
    "Chuang": (chuang, "npatent", "RDAT", "lnME"),
}


def patents(name, **options):
    panel, count, rd, size = PANELS[name]
    formula = f"{count} ~ {rd}" + f" + {size}" * (name == "Chuang")
    return ib.LatentFactorPoisson(panel(), formula, own_shocks=True, **options)


def system(name):
    """Only AVZ has the variables for a second equation."""
    panel, count, rd, size = PANELS[name]
    equations = {
        "AVZ": [f"{size} ~ log1p({count}) + log(capital)", f"log1p({count}) ~ {size} + {rd}"],
        "HGH": [f"log1p({count}) ~ {rd}"],
        "Chuang": [f"log1p({count}) ~ {size} + {rd}"],
    }
    return ib.RandomCoefficientSystem(panel(), equations[name], firm_effects=True)


def var(name):
    makers = panel_var.avz, panel_var.hall_griliches_hausman, panel_var.chuang_hsu_kuan_yang
    return dict(zip(PANELS, makers, strict=True))[name](**BOTH)


def production(name):
    """Only AVZ has sales and inputs. The others give a production function for patents."""
    panel, count, rd, size = PANELS[name]
    formula = {
        "AVZ": f"{size} ~ log(employment) + log(capital)",
        "HGH": f"log1p({count}) ~ {rd}",
        "Chuang": f"log1p({count}) ~ {size}",
    }
    return ib.ProductionFunction(panel(), formula[name], **BOTH)


MODELS = {
    "patents": (
        "Patents, own shocks, static, common loading",
        lambda name: patents(name, dynamic=False, loadings="common"),
    ),
    "dynamic": ("Patents, own shocks, dynamic, firm loadings", patents),
    "system": ("System, firm effects", system),
    "panel_var": ("Panel VAR, common shocks, Student-t", var),
    "production": ("Production, common shocks, Student-t", production),
}


def measure(model):
    """The worst figures over the seeds, in bold where they miss their target."""
    found, repeats = [], []
    for seed in (1, 2, 3):
        start = time.process_time()
        fit = ib.fit(model, seed=seed, progress=False)
        table, seconds = fit.summary(), time.process_time() - start
        figures = table["r_hat"].max(), table["ess"].min(), fit.statistics["divergences"]
        found.append((*figures, fit.converged, seconds))
        repeats.append(fit.statistics.get("repeats", 0))
        said = fit.warnings * (not fit.converged)
        print(f"  seed {seed}: {found[-1]}, {repeats[-1]} repeats", *said, flush=True)
    r_hat, ess, divergences, converged, seconds = zip(*found, strict=True)
    repeated = sum(map(bool, repeats))
    cells = [
        (f"{max(r_hat):.3f}", max(r_hat) <= 1.01),
        (f"{min(ess):,.0f}", min(ess) >= 400),
        (f"{sum(divergences)}", not any(divergences)),
        (f"{sum(converged)} of 3" + f", {repeated} repeated" * bool(repeated), all(converged)),
    ]
    return [*(text if met else f"**{text}**" for text, met in cells), f"{min(seconds):.0f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help=f"those among {list(MODELS)} are sampled")
    parser.add_argument("--panel", action="append", choices=list(PANELS))
    given = parser.parse_args()
    for title, make in (MODELS[each] for each in given.models or MODELS if each in MODELS):
        for name in given.panel or PANELS:
            print(f"{title}, {name}", flush=True)
            try:
                row = [title, name, *measure(make(name))]
            except Missing as error:
                print(f"SKIPPED: {error}")
                continue
            replace_rows("validation.md", "convergence", [row], keys=2)
