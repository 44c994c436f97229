"""Maximum likelihood by EM from several starts, with errors from a bootstrap of firms.

Every replicate infers the states afresh, so the errors allow for their being unknown.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from ...data_prep.errors import require_count
from ...models.cautions import Caution
from ...models.game.equation import GAP
from ...models.game.model import InnovationGame
from ...models.game.stage import CHAIN, Decisions, relabelled
from ...models.game.starts import Point, scattered
from ..classical.resampling import resample
from ..classical.search import search
from ..estimators import Outcome, Run, estimator
from ..execution.parallel import pieces_of
from ..labels import flatten
from .climbing import Climb, climb

_SAME_PEAK = 0.01


@estimator(InnovationGame, "em", errors="bootstrap", whole_firms=True)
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
    climbs = search(
        lambda point: climb(data, bounds, point, iterations, 1e-7),
        points,
        lambda end: -end.path[-1],
        _SAME_PEAK,
        "em: climbing",
        run.progress,
    )
    best = climbs.best
    point = _labelled(model, best.point)

    resampled = resample(
        partial(_refit, data, bounds, point, iterations),
        model.sample,
        run.errors,
        run.rng.integers(2**62, size=bootstrap),
        pieces_of(run, "em: resampling"),
        "Raise iterations.",
    )
    refits = [Point(**each) for each in resampled.results]
    estimates = _named(model, [point]).isel(draw=0)
    # Replicates keep the estimate's labels, so doubt about them shows in the gap alone.
    replicates = _named(model, refits)
    idata = resampled.tree(estimates, flatten(replicates, map(str, estimates)), run.rng)
    idata["em"] = xr.Dataset({"loglik": ("iteration", best.path)})

    warnings = _warnings(best, point) + (climbs.doubts() if model.two_states else [])
    if model.two_states and (doubt := float((replicates[GAP] < 0).mean())) > 0.025:
        warnings.append(
            Caution(
                f"In {doubt:.0%} of the replicates, state 1 is the less productive: the data "
                "hardly say which state is which. Profits and policy results do not depend on the "
                "labels.",
                "labels",
                GAP,
            )
        )
    warnings += resampled.warnings
    size = len(flatten(estimates, model.parameters))
    statistics = {
        "loglik": best.path[-1],
        "bic": size * np.log(len(model.sample)) - 2 * best.path[-1],
        "iterations": len(best.path) - 1,
        "starts_agreeing": climbs.agreeing,
    }
    return Outcome(idata, statistics, warnings, best.converged)


def _refit(
    data: Decisions, bounds: np.ndarray, point: Point, iterations: int, firms: np.ndarray
) -> dict | None:
    # EM cannot leave a boundary, so no replicate starts on one.
    start = replace(point, chain=point.chain.clip(0.02, 0.98))
    result = climb(data.of_firms(firms), bounds, start, max(iterations, 500), 1e-4)
    return vars(result.point) if result.converged else None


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


def _warnings(best: Climb, point: Point) -> list[str]:
    found: list[str] = []
    if not best.converged:
        found.append(
            Caution(
                f"EM was still climbing after {len(best.path) - 1} steps. Raise iterations.",
                "not_converged",
            )
        )
    for name, value in zip(CHAIN, point.chain, strict=True):
        if min(value, 1 - value) < 1e-3:
            found.append(
                Caution(
                    f"{name} is at its bound, {value:.0f}, where its error is unreliable.",
                    "boundary",
                    name,
                )
            )
    return found
