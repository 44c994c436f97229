"""The patent model as a user feels it: `python benchmarks/scale.py [first] [own] [large] ...`.

first  A posterior of new data in a new process, beside rstanarm; then another formula.
own    Own shocks by maximum likelihood, beside glmmTMB.
large  Posteriors of 300 and 3,000 simulated firms by 20 years.
msl    Simulated maximum likelihood on 3,000 and 30,000 simulated firms.
smc    Sequential Monte Carlo on 100 and 1,000 simulated firms.

Each run starts after a small fit has filled the cache of compiled code, as it is for a user.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from measure import DATA, apart, timed
from tables import record, replace_rows

import innobayes as ib

PLAIN = {"dynamic": False, "loadings": "common"}
RSTANARM = """
suppressMessages(library(rstanarm)); d <- read.csv(commandArgs(TRUE)[1])
d$level <- ave(log(d$rd), d$company)  # With a dummy for each firm in its place, it is slower.
form <- patents ~ log(rd) + level + (1 | company) + (1 | year)
fit <- stan_glmer(form, d, poisson, seed = 1, refresh = 0)
s <- summary(fit, pars = "log(rd)")
cat(sum(proc.time()[1:2]), s[1, c("n_eff", "Rhat")], mean(as.matrix(fit)[, "log(rd)"]))
"""
GLMMTMB = """
suppressMessages(library(glmmTMB)); d <- read.csv(commandArgs(TRUE)[1])
d <- transform(d[ave(d$patents, d$cusip) > 0, ], firm = factor(cusip), time = factor(year))
form <- patents ~ log(rd) + time + (1 | firm) + ar1(time + 0 | firm); start <- proc.time()
fit <- glmmTMB(form, d, poisson, start = list(theta = c(log(100), 0, 2)),
               map = list(theta = factor(c(NA, 1, 2))))
cat(sum((proc.time() - start)[1:2]), fixef(fit)$cond["log(rd)"])
"""


def in_r(script, frame):
    """The numbers that an R script prints, or None if R or its package is missing."""
    if not (rscript := shutil.which("Rscript")):
        return None
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(data := Path(folder, "data.csv"), index=False)
        Path(folder, "peer.R").write_text(script)
        done = subprocess.run([rscript, Path(folder, "peer.R"), data], capture_output=True)
    return [float(each) for each in done.stdout.split()] if done.returncode == 0 else None


def sector(code, formula="patents ~ log(rd)", **options):
    panel = ib.examples.example_panel()
    firms = panel.select(panel.column("sector") == code)
    return ib.LatentFactorPoisson(firms, formula, **PLAIN, **options)


def posterior(model):
    fit = ib.fit(model, seed=1, progress=False)
    return fit.summary().assign(converged=fit.converged)


def one_after_another(code):
    """The process's CPU time at the end of the first fit, its imports included, and the next's."""
    first = posterior(sector(code)), time.process_time()
    return *first, timed(posterior, sector(code, "patents ~ log(rd) + log(sales)")).cpu


def first():
    apart(one_after_another, "332")
    run = apart(one_after_another, "325")
    table, seconds, again = run.answer
    task = "`nuts`, the README's firms without own shocks"
    print(f"{task}: another formula takes {again:.1f} CPU s")
    if not (peer := in_r(RSTANARM, sector("325").sample.frame)):
        return print("SKIPPED rstanarm: it needs R with rstanarm")
    (their_seconds, ess, r_hat, mean), ours = peer, table.loc["beta[log(rd)]"]
    gap = abs(mean - ours["estimate"]) / ours["se"]
    if r_hat > 1.01 or not ours["converged"] or gap > 0.25:
        raise SystemExit(f"No ratio: rstanarm's R-hat is {r_hat}, and it is {gap:.2f} sd away.")
    record(
        task,
        baseline="rstanarm",
        ratio=ours["ess"] / seconds / (ess / their_seconds),
        target=10,
        seconds=f"{seconds:.1f}; another formula {again:.1f}",
        memory=run.peak_gib,
        agreement=f"{gap:.2f} standard deviations",
    )


def own_shocks(copies):
    frame = pd.read_csv(DATA / "hgh_patents.csv")
    frame = pd.concat(frame.assign(cusip=frame["cusip"] + 10**7 * k) for k in range(copies))

    def estimate(rows):
        panel = ib.Panel(rows, "cusip", "year")
        model = ib.LatentFactorPoisson(panel, "patents ~ log(rd)", **PLAIN, own_shocks=True)
        return ib.fit(model, "fixed-effects", seed=1, progress=False).estimates["beta"].item()

    estimate(frame[:300])
    return timed(estimate, frame)


def own():
    file = DATA / "hgh_patents.csv"
    if not (peer := file.exists() and in_r(GLMMTMB, pd.read_csv(file))):
        return print("SKIPPED own: it needs hgh_patents.csv in INNOBAYES_DATA, and R with glmmTMB")
    ours, larger = (apart(own_shocks, copies).answer for copies in (1, 10))
    np.testing.assert_allclose(ours.answer, peer[1], atol=1e-3)
    record(
        "`fixed-effects` with own shocks, 346 real firms",
        baseline="glmmTMB",
        ratio=peer[0] / ours.cpu,
        target=5,
        seconds=ours.cpu,
        memory=ours.peak_gib,
        growth=larger.cpu / ours.cpu,
        agreement="1e-3",
    )


def simulated(firms, method, options):
    rng, years = np.random.default_rng(0), 20
    log_rd = rng.normal(2, 1.2, (firms, 1)) + rng.normal(0.03, 0.2, (firms, years)).cumsum(axis=1)
    ids = pd.MultiIndex.from_product([range(firms), range(years)], names=["firm", "year"])
    columns = {"rd": np.exp(log_rd).ravel(), "patents": rng.poisson(np.exp(0.8 * log_rd)).ravel()}
    panel = ib.Panel(pd.DataFrame(columns, ids), "firm", "year")
    model = ib.LatentFactorPoisson(panel, "patents ~ log(rd)", **PLAIN, **options)
    model = model.replace(panel=model.simulate(seed=1).panel)
    return timed(lambda: ib.fit(model, method, seed=1, progress=False).converged)


def grows(title, firms, method, **options):
    small, large = (apart(simulated, n, method, options).answer for n in (firms // 10, firms))
    figures = f"{large.cpu:.0f}", f"{large.peak_gib:.2f}", f"{large.cpu / small.cpu:.1f}"
    row = [f"`{method}`, {title}", f"{firms:,}", *figures, "Yes" if large.answer else "**No**"]
    print(" | ".join(row), flush=True)
    replace_rows("performance.md", "size", [row])


def large():
    grows("own shocks", 3000, "nuts", own_shocks=True)
    grows("negative binomial", 3000, "nuts", family="negbin")


def msl():
    grows("Poisson", 30_000, "msl")


def smc():
    grows("Poisson", 1000, "smc")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (first, own, large, msl, smc)}
    for name in sys.argv[1:] or parts:
        parts[name]()
