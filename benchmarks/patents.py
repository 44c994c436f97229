"""Convergence of the full patent model at default settings, NUTS against SMC, and msl's speed.

    python benchmarks/patents.py [convergence] [smc] [msl]

The Hall-Griliches-Hausman panel is looked for in INNOBAYES_DATA, and skipped if absent.
"""

import shutil
import subprocess
import sys
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
from measure import DATA, apart, timed
from tables import record

import innobayes as ib
from innobayes.examples import example_panel

FORMULA = "patents ~ log(rd) + I(log(rd)**2)"
GLMMTMB = """
suppressMessages(library(glmmTMB))
d <- read.csv(commandArgs(TRUE)[1])
d <- transform(d[ave(d$patents, d$cusip) > 0, ], firm = factor(cusip), time = factor(year), all = 1)
start <- proc.time()
longer <- glmmTMBControl(optCtrl = list(iter.max = 1e4, eval.max = 1e4))
fit <- glmmTMB(patents ~ 0 + firm + log(rd) + ar1(time + 0 | all), d, poisson, control = longer)
cat(sum((proc.time() - start)[1:2]), sprintf("%.8f", c(fixef(fit)$cond["log(rd)"], logLik(fit))))
"""


def simulated_panel(firms: int = 97, years: int = 22) -> ib.Panel:
    rng = np.random.default_rng(0)
    log_rd = rng.normal(3, 1.5, (firms, 1)) + rng.normal(0.03, 0.2, (firms, years)).cumsum(axis=1)
    ids = pd.MultiIndex.from_product([range(firms), range(1979, 1979 + years)], names=["f", "y"])
    columns = {"rd": np.exp(log_rd).ravel(), "patents": rng.poisson(np.exp(0.8 * log_rd)).ravel()}
    template = ib.Panel(pd.DataFrame(columns, ids), "f", "y")
    return ib.LatentFactorPoisson(template, FORMULA).simulate(seed=1).panel


def panels() -> Iterator[tuple[str, ib.Panel]]:
    if (DATA / "hgh_patents.csv").exists():
        yield "hgh", ib.read_panel(DATA / "hgh_patents.csv", "cusip", "year")
    else:
        print(f"Skipped: there is no hgh_patents.csv in {DATA}")
    yield "example", example_panel()
    yield "simulated", simulated_panel()


def convergence() -> None:
    for name, panel in panels():
        three_seeds(name, ib.LatentFactorPoisson(panel, FORMULA))


def three_seeds(name: str, model: ib.Model) -> None:
    for seed in (1, 2, 3):
        start = time.process_time()
        fit = ib.fit(model, seed=seed, progress=False)
        table = fit.summary()
        print(
            f"{name}, seed {seed}: converged {fit.converged}, "
            f"R-hat {table['r_hat'].max():.3f}, ESS {table['ess'].min():.0f}, "
            f"divergences {fit.statistics['divergences']}, "
            f"CPU {time.process_time() - start:.0f} s",
            flush=True,
        )
        if fit.modes is not None:
            print(fit.modes.round(3).to_string(), flush=True)


def smc() -> None:
    panel = example_panel()
    chemicals = panel.select(panel.column("sector") == "325")
    model = ib.LatentFactorPoisson(chemicals, "patents ~ log(rd)", loadings="common")
    a, b = (ib.fit(model, method, seed=1, progress=False).summary() for method in ("nuts", "smc"))
    error = np.sqrt(a["se"] ** 2 / a["ess"] + b["se"] ** 2 / b["ess"])
    gap = (b["estimate"] - a["estimate"]) / error
    print(pd.DataFrame({"nuts": a["estimate"], "smc": b["estimate"], "gap in MC errors": gap}))


def common_factor(copies: int) -> tuple[float, float, float]:
    frame = pd.read_csv(DATA / "hgh_patents.csv")
    frame = pd.concat(frame.assign(cusip=frame["cusip"] + 10**7 * k) for k in range(copies))
    kind, fit = ib.LatentFactorPoisson, ib.fit

    def estimate() -> ib.Fit:
        model = kind(ib.Panel(frame, "cusip", "year"), "patents ~ log(rd)", False, "common")
        return fit(model, "msl", seed=1, progress=False, errors="standard")

    run = timed(estimate)
    return run.cpu, run.answer.estimates["beta"].item(), run.answer.statistics["loglik"]


def msl() -> None:
    file, rscript = DATA / "hgh_patents.csv", shutil.which("Rscript")
    command = [str(rscript), "-e", GLMMTMB.strip().replace("\n", "; "), str(file)]
    peer = subprocess.run(command, capture_output=True, text=True) if rscript else None
    if not (peer and peer.returncode == 0):
        print("SKIPPED msl: it needs hgh_patents.csv in INNOBAYES_DATA, and R with glmmTMB")
        return
    seconds, *theirs = map(float, peer.stdout.split())
    ours, larger = apart(common_factor, 1), apart(common_factor, 10)
    np.testing.assert_allclose(ours.answer[1:], theirs, rtol=1e-4)
    record(
        "`msl`, common factor, 346 real firms",
        baseline="glmmTMB",
        ratio=seconds / ours.answer[0],
        target=5,
        seconds=ours.answer[0],
        memory=ours.peak_gib,
        growth=larger.answer[0] / ours.answer[0],
        agreement="1e-4",
    )


if __name__ == "__main__":
    parts = {"convergence": convergence, "smc": smc, "msl": msl}
    for part in sys.argv[1:] or parts:
        parts[part]()
