"""Speed and validation of the R&D game: `python benchmarks/game.py [PART ...]`.

The parts are speed, recovery, solver, profits and dates; all run by default. Only the last uses
real data.
"""

import sys
import time

import numpy as np
import pandas as pd
from measure import peak_gib
from real_cases import read
from scipy import special
from tables import record

import innobayes as ib
from innobayes.inference.execution.threads import available_cores
from innobayes.inference.game import forward
from innobayes.inference.game.dates import Dates
from innobayes.inference.game.states import central_stage, state_probabilities
from innobayes.inference.game.transitions import history
from innobayes.models.game.industry import simulate_industry
from innobayes.models.game.oblivious import best_response
from innobayes.models.game.profit import PAIRS
from innobayes.models.game.terms import STATES

BASELINE_STARTS = 3


def industry(seed):
    panel, truth = simulate_industry(seed=seed)
    columns = ("rd", "innovations", "knowledge", "economy")
    return ib.InnovationGame(panel, *columns, subsidy_from=1981), truth


def numpy_sums(model, stage, transitions, experiment):
    """`forward.simulate_values` in NumPy and SciPy, over all policies and paths at once."""
    rules = forward.make_rules(model, stage, transitions, experiment.discount)
    (policy, innovation), rivals, bounds = model.terms, rules.rivals, rules.bounds
    paths, years, multiples = experiment.paths, experiment.years, experiment.multiples[:, None]
    sums = np.zeros((len(experiment.rows), len(multiples), len(PAIRS) + 1))
    for at, start in enumerate(forward.starting_states(model, stage, experiment.rows)):
        rng = np.random.default_rng([experiment.seed, at])
        sizes = [min(forward.BLOCK, paths - done) for done in range(0, paths, forward.BLOCK)]
        blocks = [forward.draw_shocks(rng, years, size) for size in sizes]
        normal, uniform = (np.concatenate(each, axis=-1) for each in zip(*blocks, strict=True))
        x = dict(zip(STATES, start, strict=False))
        chance = x["s"]
        for year in range(years):
            x["s"] = 1.0 * (uniform[year] < chance)
            chance = np.where(x["s"], stage.chain[1], stage.chain[2])
            x["R"] = multiples * np.exp(policy.index(x, stage.policy) + stage.sd * normal[year, 0])
            log_F, log_M, log_Y = np.log(x["F"]), np.log(x["M"]), np.log(x["Y"])
            own = (x["F"], log_F, x["M"], x["L"], x["Y"])
            z = [1.0, *(value - centre for value, centre in zip(own, rules.typical, strict=True))]
            for term, value in enumerate([*(z[a] * z[b] for a, b in PAIRS), x["R"]]):
                mean = np.broadcast_to(value, x["R"].shape).mean(axis=1)
                sums[at, :, term] += experiment.discount**year * mean

            shape = np.exp(innovation.index(x, stage.innovation)) / stage.dispersion
            found = stage.dispersion * special.gammaincinv(shape, special.ndtr(normal[year, 1]))
            grown = log_M - np.log(x["lag(M)"]), (x["L"] - x["lag(L)"]) / rivals
            regressors = (1.0, log_M, x["L"] / rivals, log_Y, *grown, log_F)
            changes = [
                sum(b * each for b, each in zip(row, regressors, strict=True) if b) + noise
                for row, noise in zip(rules.transitions, rules.root @ normal[year, 2:], strict=True)
            ]
            x["lag(M)"], x["lag(L)"] = x["M"], x["L"]
            x["F"] = np.clip(0.85 * x["F"] + found * (found >= model.threshold), *np.exp(bounds[0]))
            x["M"] = np.exp(np.clip(log_M + changes[0], *bounds[1]))
            x["L"] = np.clip(x["L"] + rivals * changes[1], *bounds[2])
            x["Y"] = np.exp(np.clip(log_Y + changes[2], *bounds[3]))
    return sums


def timed(function, *arguments, **options):
    cpu, wall = time.process_time(), time.perf_counter()
    result = function(*arguments, **options)
    return result, time.process_time() - cpu, time.perf_counter() - wall


def speed():
    """The paper's full simulation, beside NumPy on its first few starts."""
    model, _ = industry(1)
    stage = central_stage(ib.fit(model, "em", seed=1, bootstrap=2, progress=False))
    first = model, stage, history(model).regress(react=True)
    rows, multiples = forward.draw_experiment(model, 250, 25, np.random.default_rng(1))
    full, few = (
        forward.Experiment(rows[:count], multiples, 2500, 75, 0.95, seed=1)
        for count in (250, BASELINE_STARTS)
    )
    alone = forward.simulate_values(*first, few, cores=1)  # This also compiles.
    values, cpu, wall = timed(forward.simulate_values, *first, full, progress=True)
    memory = 1024 * peak_gib()
    reference, slow_cpu, slow_wall = timed(numpy_sums, *first, few)

    steps, scale = 250 * 26 * 2500 * 75, 250 / BASELINE_STARTS
    print(f"Compiled, {available_cores()} threads: {wall:.1f} s wall, {cpu:.1f} s CPU")
    print(
        f"NumPy, scaled from {BASELINE_STARTS} of 250 starts: {slow_wall * scale:.0f} s wall, "
        f"{slow_cpu * scale:.0f} s CPU"
    )
    print(f"CPU ns a step: {cpu / steps * 1e9:.1f} against {slow_cpu * scale / steps * 1e9:.0f}")
    print(f"Ratio: {slow_wall * scale / wall:.0f} by wall, {slow_cpu * scale / cpu:.0f} by CPU")
    print(f"Peak memory of the process: {memory:.0f} MiB")
    same = np.array_equal(alone.sums, values.sums[:BASELINE_STARTS])
    gap = np.abs(alone.sums - reference)[..., -1] / reference[..., -1]
    if not same or gap.max() > 0.01:
        raise SystemExit(f"Same on one thread: {same}; {gap.max():.1e} from NumPy's R&D.")
    record(
        "`bbl`, the paper's 250 x 26 x 2,500 x 75 steps",
        baseline=f"NumPy and SciPy, scaled from {BASELINE_STARTS} of the 250",
        ratio=slow_cpu * scale / cpu,
        target=25,
        seconds=cpu,
        memory=memory / 1024,
        agreement=f"{gap.max():.0e}",
    )


def recovery(industries=40):
    """EM on many industries: bias, the bootstrap's coverage, and the states."""
    tables, hits = [], []
    for seed in range(industries):
        model, truth = industry(seed)
        fit = ib.fit(model, "em", seed=seed, starts=4, bootstrap=50, workers=1, progress=False)
        table = fit.summary().assign(truth=np.hstack([truth[name] for name in fit.parameters]))
        tables.append(table.assign(covered=table.truth.between(table.lower, table.upper)))
        high = model.panel.column("productivity").to_numpy()
        hits.append(np.mean((state_probabilities(fit).to_numpy() > 0.5) == high))
    groups = pd.concat(tables).groupby(level=0, sort=False)
    table = groups[["truth", "estimate", "se", "covered"]].mean().assign(sd=groups.estimate.std())
    print(table.round(3).to_string())
    print(f"95% intervals cover {table.covered.mean():.1%}")
    print(f"States classified rightly: {np.mean(hits):.1%}, at least {min(hits):.1%}")


def solver():
    """CPU seconds for one firm's problem, and for whole industries."""
    alike, different = (ib.Primitives.example(productivity_sd=sd) for sd in (0, 0.35))
    rivals = ib.solve_industry(alike).solved.rivals  # This also compiles.
    _, alone, _ = timed(best_response, ib.Primitives.example(productivity_sd=0), 1.0, rivals)
    result, whole, _ = timed(ib.solve_industry, different)
    print(f"One firm: {alone:.3f} s. Fifty different firms in equilibrium: {whole:.2f} s.")
    print(f"Bellman residual: {result.residual:.0e}")


def solved_panel(seed, productivity_sd, value_sd, rho):
    known = ib.Primitives.example(50, productivity_sd, value_sd, seed=10_000 + seed)
    return ib.solve_industry(known).simulate(20, rho=rho, seed=seed)


def marginal_profits(panel, firm_effects, seed, draws):
    """One panel's marginal profit at the median knowledge, over the truth, and its elasticities."""
    formulas = {"policy": "log(F) + s", "innovation": "log(R) + log(F) + s"}
    model = ib.InnovationGame(
        panel, "rd", "innovations", "knowledge", **formulas, firm_effects=firm_effects
    )
    quiet = {"seed": seed, "workers": 1, "progress": False}
    fit = ib.fit(model, "em", starts=4, bootstrap=max(draws, 2), **quiet)
    sizes = {"situations": 30, "paths": 64, "draw_paths": 16}
    found = ib.bbl(fit, **sizes, draws=draws, **quiet).summary().loc["d/dF, median"]
    F, M, L = (np.median(model.observed[name]) for name in "FML")
    profit = ib.Primitives.example().profit
    slopes = fit.estimates["innovation"].to_series()
    return {
        **found / (profit(F + 0.5, M, L) - profit(F - 0.5, M, L)),
        "R&D": slopes["log(R)"],
        "knowledge": slopes["log(F)"],
        "warned": any(each.code == "firm_effects" for each in fit.warnings),
    }


def profits(draws=50):
    """`em` and `bbl` on solved industries of 50 firms by 20 years. The truth is 1, 0.30, 0.55."""
    designs = {"alike": (0, 0, 0), "productivity": (0.35, 0, 0), "all three": (0.35, 0.4, 0.6)}
    for name, design in designs.items():
        rows, panels = {False: [], True: []}, 30 if any(design) else 60
        for seed in range(panels):
            panel = solved_panel(seed, *design)
            for effects, found in rows.items():
                count = draws if effects or not any(design) else 0
                found.append(marginal_profits(panel, effects, seed, count))
        for effects, found in rows.items():
            table = pd.DataFrame(found)
            medians = table.drop(columns="warned").median().round(3).to_dict()
            print(f"{name}, firm_effects={effects}: medians {medians}; {table.warned.sum()} warned")
            print(f"  within 15%: {table.estimate.between(0.85, 1.15).sum()} of {panels}")
            if "lower" in table:
                covered = (table.lower < 1) & (table.upper > 1)
                print(
                    f"  covered: {covered.sum()}; {covered[:30].sum()} of the first 30", flush=True
                )


def dates():
    """Credits invented for 1973-77, in six groups of Hall's industries and in all of them."""
    frame, found = read("hall_panel.csv").query("1970 <= year <= 1979").dropna(subset="patents"), []
    formulas = {"policy": "log(F) + subsidy + subsidy:log(F)", "innovation": "log(R) + log(F)"}
    for codes in [8], [9], [8, 9], [3, 4], [21], [29], frame["ardsic"]:
        panel = ib.Panel(frame[frame["ardsic"].isin(codes)], "cusip", "year")
        panel = ib.data_prep.innovations(panel, "patents")
        for year in range(1973, 1978):
            model = ib.InnovationGame(panel, "rd", "innovations", **formulas, subsidy_from=year)
            fit = ib.fit(model, "em", seed=1, bootstrap=2, workers=1, progress=False)
            found.append(Dates(model, central_stage(fit)).distinct)
    print(f"{sum(found)} of {len(found)} invented dates are reported as effects.")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (speed, recovery, solver, profits, dates)}
    for name in sys.argv[1:] or parts:
        parts[name]()
