"""Maximum likelihood by EM from several starts, with errors from a bootstrap of firms.

Every replicate infers the states afresh, so the errors allow for their being unknown.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from innobayes.data_prep.progress import progress_bar
from innobayes.errors import EstimationError, require_count
from innobayes.inference import classical
from innobayes.inference.game.climbing import Climb, climb
from innobayes.inference.labels import flatten
from innobayes.inference.parallel import run_pieces
from innobayes.inference.registry import Outcome, Run, estimator
from innobayes.models.game.equation import GAP
from innobayes.models.game.model import InnovationGame
from innobayes.models.game.stage import CHAIN, Decisions, relabelled
from innobayes.models.game.starts import Point, scattered

_BATCH = 25
_SAME_PEAK = 0.01


@estimator(InnovationGame, "em")
def em(
    model: InnovationGame,
    run: Run,
    *,
    starts: int = 20,
    bootstrap: int = 200,
    iterations: int = 2000,
) -> Outcome:
    """Climb from `starts` points for at most `iterations`, and refit `bootstrap` resamples."""
    require_count("starts", starts)
    require_count("bootstrap", bootstrap, least=2)
    require_count("iterations", iterations)
    data, innovation = model.decisions, model.innovation_equation
    slopes = [np.zeros((0, len(innovation.names))), *innovation.elasticities.values()]
    bounds = np.unique(np.vstack(slopes).round(10), axis=0)

    # The starts are a fixed set, so that the estimates do not depend on the seed.
    points = scattered(model, starts if model.two_states else 1, np.random.default_rng(0))
    climbs = []
    with progress_bar("em: climbing", len(points), show=run.progress) as advance:
        for point in points:
            climbs.append(climb(data, bounds, point, iterations, 1e-7))
            advance(len(climbs))
    best = max(climbs, key=lambda each: each.path[-1])
    if not np.isfinite(best.path[-1]):
        raise EstimationError(
            "EM found no finite likelihood. Check the units of the data, and simplify the formulas."
        )
    agreeing = sum(each.path[-1] > best.path[-1] - _SAME_PEAK for each in climbs)
    point = _labelled(model, best.point)

    seeds = run.rng.integers(2**62, size=bootstrap).tolist()
    pieces = run_pieces(
        _refit,
        {
            at: (data, bounds, point, iterations, seeds[at : at + _BATCH])
            for at in range(0, bootstrap, _BATCH)
        },
        label="em: bootstrap",
        workers=run.workers,
        checkpoint=run.checkpoint,
        progress=run.progress,
    )
    refits = [Point(**each) for batch in pieces.results.values() for each in batch]
    if len(refits) < 2:
        cause = next(iter(pieces.failures.values()), "No replicate converged; raise iterations.")
        raise EstimationError(f"EM's bootstrap failed. {cause}")
    estimates = _named(model, [point]).isel(draw=0)
    # Replicates keep the estimate's labels, so doubt about them shows in the gap alone.
    replicates = _named(model, refits)
    idata = classical.bootstrap(estimates, flatten(replicates, map(str, estimates)))
    idata["em"] = xr.Dataset({"loglik": ("iteration", best.path)})

    warnings = _warnings(model, best, point, agreeing, len(points))
    if model.two_states and (doubt := float((replicates[GAP] < 0).mean())) > 0.025:
        warnings.append(
            f"In {doubt:.0%} of the replicates, state 1 is the less productive: the data hardly "
            "say which state is which. Profits and policy results do not depend on the labels."
        )
    if len(refits) < bootstrap:
        warnings.append(
            f"{bootstrap - len(refits)} of {bootstrap} bootstrap replicates failed or did not "
            f"converge, and are left out. {next(iter(pieces.failures.values()), '')}".strip()
        )
    size = len(flatten(estimates, model.parameters))
    statistics = {
        "loglik": best.path[-1],
        "bic": size * np.log(len(model.sample)) - 2 * best.path[-1],
        "iterations": len(best.path) - 1,
        "starts_agreeing": agreeing,
    }
    return Outcome(idata, statistics, warnings, best.converged)


def _refit(
    data: Decisions, bounds: np.ndarray, point: Point, iterations: int, seeds: list[int]
) -> list[dict]:
    firms, found = len(data.rows), []
    for seed in seeds:
        resample = data.of_firms(np.random.default_rng(seed).integers(firms, size=firms))
        # EM cannot leave a boundary, so no replicate starts on one.
        start = replace(point, chain=point.chain.clip(0.02, 0.98))
        if (result := climb(resample, bounds, start, max(iterations, 500), 1e-4)).converged:
            found.append(vars(result.point))
    return found


def _labelled(model: InnovationGame, point: Point) -> Point:
    """The same fit with state 1 the more productive."""
    innovation = model.innovation_equation
    if innovation.positives(point.innovation).get(GAP, 0) >= 0:
        return point
    return replace(
        point,
        policy=np.where(model.policy_equation.odd, -point.policy, point.policy),
        innovation=np.where(innovation.odd, -point.innovation, point.innovation),
        chain=np.array(relabelled(point.chain)),
    )


def _named(model: InnovationGame, points: list[Point]) -> xr.Dataset:
    policy, innovation = model.policy_equation, model.innovation_equation
    spending, yields = (
        np.array([vars(x)[key] for x in points]) for key in ("policy", "innovation")
    )
    scalars = [
        {"sd": each.sd, "dispersion": each.dispersion}
        | (dict(zip(CHAIN, each.chain, strict=True)) if model.two_states else {})
        | innovation.positives(each.innovation)
        for each in points
    ]
    return xr.Dataset(
        {
            "policy": (("draw", "policy_term"), spending @ policy.uncentring.T),
            "innovation": (("draw", "innovation_term"), yields @ innovation.uncentring.T),
            **{name: ("draw", [each[name] for each in scalars]) for name in scalars[0]},
            "policy_centred": (("draw", "policy_term"), spending),
            "innovation_centred": (("draw", "free_term"), yields[:, innovation.free]),
        },
        coords={
            "policy_term": policy.names,
            "innovation_term": innovation.names,
            "free_term": innovation.free_names,
        },
    )


def _warnings(
    model: InnovationGame, best: Climb, point: Point, agreeing: int, starts: int
) -> list[str]:
    found = []
    if not best.converged:
        found.append(f"EM was still climbing after {len(best.path) - 1} steps. Raise iterations.")
    if (firms := len(model.sample.firms)) < 20:
        found.append(f"A bootstrap of {firms} firms gives unreliable errors. Compare with nuts.")
    if model.two_states and agreeing == 1:
        found.append(
            f"Only 1 of {starts} start(s) reached the highest likelihood, so a higher peak may "
            "have been missed. Raise starts."
        )
    for name, value in zip(CHAIN, point.chain, strict=True):
        if min(value, 1 - value) < 1e-3:
            found.append(f"{name} is at its bound, {value:.0f}, where its error is unreliable.")
    return found
