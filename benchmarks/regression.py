"""Poisson with firm and year effects on 30,000 simulated firms by 20 years, beside its peers.

fixest is looked for through Rscript, and skipped if absent. conda-forge has it as r-fixest.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import apart, timed
from tables import record

FORMULA = "n ~ x + z | firm + year"
FIXEST = f"""
suppressMessages(library(fixest)); setFixest_nthreads(1); d <- read.csv(commandArgs(TRUE)[1])
seconds <- system.time(fit <- fepois({FORMULA}, d, cluster = ~firm, notes = FALSE))
cat(sum(seconds[1:2]), sprintf("%.10f", coef(fit)))
"""


def frame_of(firms, years=20):
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(firms * years), years)
    own = rng.normal(size=firms)[firm]
    x, z = rng.normal(size=(2, len(firm))) + 0.5 * own
    n = rng.poisson(np.exp(own + 0.02 * year + 0.3 * x - 0.2 * z))
    return pd.DataFrame({"firm": firm, "year": year, "x": x, "z": z, "n": n})


def ours(frame):
    import innobayes as ib

    model = ib.PanelRegression(ib.Panel(frame, "firm", "year"), FORMULA, "poisson")
    return ib.fit(model, "ml", errors="clustered").estimates["beta"].to_numpy()


def pyfixest(frame):
    import pyfixest

    return pyfixest.fepois(FORMULA, frame, vcov={"CRV1": "firm"}).coef().to_numpy()


def warmed(job, firms):
    """After a small fit, so that neither side pays for imports or compilation."""
    job(frame_of(50))
    run = timed(job, frame_of(firms))
    return run.cpu, run.answer


def fixest(firms):
    if not (rscript := shutil.which("Rscript")):
        return None
    with tempfile.TemporaryDirectory() as folder:
        frame_of(firms).to_csv(file := Path(folder, "firms.csv"), index=False)
        command = [rscript, "-e", FIXEST.strip().replace("\n", "; "), str(file)]
        done = subprocess.run(command, capture_output=True, text=True)
    values = [float(each) for each in done.stdout.split()]
    return (values[0], values[1:]) if done.returncode == 0 else None


if __name__ == "__main__":
    small, large = apart(warmed, ours, 3_000), apart(warmed, ours, 30_000)
    seconds, beta = large.answer
    peers = {"pyfixest": apart(warmed, pyfixest, 30_000).answer, "fixest": fixest(30_000)}
    for name, peer in peers.items():
        if peer is None:
            print(f"SKIPPED {name}: it needs R with fixest")
            continue
        np.testing.assert_allclose(beta, peer[1], rtol=1e-6)
        record(
            f"Poisson `ml`, two effects, 30,000 firms by 20 years, beside {name}",
            baseline=name,
            ratio=peer[0] / seconds,
            target=1 if name == "pyfixest" else None,
            seconds=seconds,
            memory=large.peak_gib,
            growth=seconds / small.answer[0],
            agreement="1e-6",
        )
