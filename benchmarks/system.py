"""The random-coefficient system on simulated firms of the paper's size.

    python benchmarks/system.py [classical] [nuts]

`classical` times rcm3sls beside linearmodels' 3SLS. `nuts` samples at the paper's size and at
ten times its firms.
"""

import sys
import time
from importlib.util import find_spec

import numpy as np
import pandas as pd
from measure import apart
from tables import record
from threadpoolctl import threadpool_limits

import innobayes as ib
from innobayes.inference.estimators import Run
from innobayes.inference.sampling.chains import Sampler

System = ib.RandomCoefficientSystem


def timed(work):
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    return result, time.perf_counter() - wall, time.process_time() - cpu


def classical():
    if find_spec("linearmodels") is None:
        print("SKIPPED: linearmodels is not installed")
        return
    from linearmodels import IV3SLS

    panel = System.simulate_paper(seed=1).panel
    system, frame, formulas = System.paper(panel).system, panel.frame, {}
    for name, members in zip(system.equations, system.members, strict=True):
        inside = system.terms[members & system.instrumented]
        own = [x for x in system.terms[members] if x not in (*inside, "Intercept")]
        others = [x for x in system.exogenous[1:] if x not in own]
        formulas[name] = (
            f"{name} ~ 1 + {' + '.join(own)} + [{' + '.join(inside)} ~ {' + '.join(others)}]"
        )
    ours, theirs = System.paper(panel), IV3SLS.from_formula(formulas, frame)
    cases = {
        "rcm3sls, from formulas": lambda: ib.fit(System.paper(panel), "rcm3sls"),
        "linearmodels 3SLS, from formulas": lambda: IV3SLS.from_formula(formulas, frame).fit(
            cov_type="unadjusted"
        ),
        "rcm3sls, fit alone": lambda: ib.fit(ours, "rcm3sls"),
        "linearmodels 3SLS, fit alone": lambda: theirs.fit(cov_type="unadjusted"),
    }
    with threadpool_limits(1):
        times = np.median([[timed(work)[1:] for work in cases.values()] for _ in range(7)], axis=0)
    print(pd.DataFrame(times, list(cases), ["wall s", "CPU s"]).round(3))
    plain = ib.fit(ours, "3sls").summary()["estimate"]
    peer = theirs.fit(cov_type="unadjusted").params
    labels = [label[5:-1].replace(", ", "_") for label in plain.index]
    np.testing.assert_allclose(plain, peer[labels], rtol=1e-6)
    one, ten = (apart(rcm3sls, scale) for scale in (1, 10))
    record(
        "`rcm3sls`, the paper's 2,763 firms",
        baseline="linearmodels' plain 3SLS",
        ratio=times[1, 1] / times[0, 1],
        target=1,
        seconds=times[0, 1],
        memory=one.peak_gib,
        growth=ten.answer / one.answer,
        agreement="1e-6, as `3sls`",
    )


def rcm3sls(scale):
    panel = System.simulate_paper(seed=1, scale=scale).panel
    return min(timed(lambda: ib.fit(System.paper(panel), "rcm3sls"))[2] for _ in range(3))


def score(table, truth):
    return table["estimate"] - truth, (table["lower"] <= truth) & (truth <= table["upper"])


def summarise(scores, inside):
    misses, covered = np.transpose(scores, (1, 0, 2))
    return {
        "endogenous: largest bias": np.abs(misses[:, inside].mean(axis=0)).max(),
        "RMSE": np.sqrt(np.mean(misses[:, inside] ** 2)),
        "95% coverage": covered[:, inside].mean(),
        "exogenous: 95% coverage": covered[:, ~inside].mean(),
    }


def nuts():
    # Both sizes should pay the same for compiling, so a third model fills the cache first.
    small = System.paper(System.simulate_paper(seed=2, scale=0.1).panel)
    run = Run(np.random.default_rng(0), progress=False)
    _, wall, cpu = timed(lambda: Sampler(small.build(), run, None))
    print(f"First compilation: {wall:.0f} s wall, {cpu:.0f} s CPU", flush=True)
    seconds = []
    for scale in (1, 10):
        panel, truth = System.simulate_paper(seed=1, scale=scale)
        model = System.paper(panel)
        fit, wall, cpu = timed(lambda m=model: ib.fit(m, "nuts", seed=1, progress=False))
        seconds.append([wall, cpu])
        table = fit.summary()
        print(
            f"\n{len(panel.firms):,} simulated firms: {wall:.0f} s wall, {cpu:.0f} s CPU, "
            f"{float(fit.idata['sample_stats']['n_steps'].mean()):.0f} steps a draw, "
            f"R-hat {table['r_hat'].max():.4f}, ESS {table['ess'].min():.0f}, "
            f"{fit.statistics['divergences']} divergences, converged: {fit.converged}",
            *fit.warnings,
            sep="\n",
        )
        fits = {"nuts": fit, "ols": ib.fit(model, "ols")}
        fits["rcm3sls"] = ib.fit(model, "rcm3sls", errors="jackknife", progress=False)
        rows = {}
        for name, each in fits.items():
            rows[name] = summarise(
                [score(each.summary(), truth["beta"])], model.system.instrumented
            )
            if "Delta" in each.variables:
                scale = np.outer(*[np.sqrt(np.diag(truth["Delta"]))] * 2)
                delta = each.estimates["Delta"].to_numpy() / scale
                rows[name]["Delta: rank"] = np.linalg.matrix_rank(delta, tol=1e-9)
                rows[name]["scaled RMSE"] = np.sqrt(np.mean((delta - truth["Delta"] / scale) ** 2))
        print(pd.DataFrame(rows).T.round(3).to_string(), flush=True)
    wall, cpu = np.divide(*seconds[::-1])
    print(f"\nTen times the firms: {wall:.2f} times the wall time, {cpu:.2f} times the CPU")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (classical, nuts)}
    for name in sys.argv[1:] or parts:
        parts[name]()
