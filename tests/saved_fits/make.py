"""Write the saved fits of the current format version, and the figures that they must keep giving.

    python tests/saved_fits/make.py

Run it once for each new format version. An earlier version's folder is never written again, since
it stands for the files that users already have. The data are simulated, and the chains are far too
short to converge.
"""

import dataclasses
import json
import runpy
import sys
from pathlib import Path

import innobayes as ib
from innobayes.inference.storage import FORMAT_VERSION

HERE = Path(__file__).parent
# By case: the classical method, the firms to keep, and changes to the model.
FITS = {
    "patents": ("msl", 12, {}),
    "panel_var": ("qml", 24, {}),
    "production": ("system-gmm", 30, {}),
    "system": ("rcm3sls", 24, {}),
    "investment": ("qml", 48, {}),
    "game": ("em", 20, {}),
    "regression": ("ml", 12, {}),
}
SHORT = {"chains": 2, "draws": 30, "tune": 200, "scouts": 0, "cores": 1}


def write(folder, name, case):
    method, firms, changes = FITS[name]
    frame = case.frame[case.frame["id"] <= firms].round(4)
    classical = case.fit(frame, method, **changes)
    idata = classical.idata.copy()
    idata["posterior"] = classical.posterior.isel(draw=slice(60))
    fits = (
        dataclasses.replace(classical, idata=idata),
        ib.fit(classical.model, "nuts", seed=1, progress=False, **SHORT),
    )
    for fit in fits:
        path = folder / f"{name}-{fit.method}.nc"
        fit.save(path)
        figures = {
            "title": fit.title,
            "rows": len(fit.model.sample),
            "summary": fit.summary()[["estimate", "se", "lower", "upper"]].to_dict("list"),
            "labels": fit.summary().index.tolist(),
        }
        lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in figures.items())
        path.with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    first = HERE / f"v{FORMAT_VERSION}"
    # Models that came after a format was released have a folder of their own.
    folder = first.with_name(f"{first.name}-later") if first.exists() else first
    folder.mkdir(exist_ok=True)
    for name, make in runpy.run_path(HERE.parent / "inputs" / "conftest.py")["CASES"].items():
        if any(HERE.glob(f"{first.name}*/{name}-*.nc")):
            print(f"{name} is already saved, and is left as it is.", file=sys.stderr)
        else:
            write(folder, name, make())
