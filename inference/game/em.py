"""Maximum likelihood by EM from several starts, with errors from a bootstrap of firms.

Every replicate infers the states afresh, so the errors allow for their being unknown. It
climbs from each peak that other firms could have made the highest.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from ...data_prep.errors import listing, require_count
from ...models.cautions import Caution
from ...models.game.effects import Effects
from ...models.game.equation import GAP
from ...models.game.model import InnovationGame
from ...models.game.stage import CHAIN, Decisions, relabelled
from ...models.game.starts import Point, scattered
from ..classical.resampling import resample
from ..classical.search import Search, search
from ..estimators import Outcome, Run, estimator
from ..execution.parallel import pieces_of
from ..labels import flatten
from .ascent import ascend
from .climbing import Climb, climb

_SAME_PEAK = 0.01
_MOST_RIVALS = 2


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
    count = starts if model.two_states else min(starts, 3 if model.firm_effects else 1)
    points = scattered(model, count, np.random.default_rng(0))
    run_from, tolerance = (ascend, 1e-5) if model.firm_effects else (climb, 1e-7)
    climbs = search(
        lambda point: run_from(data, bounds, point, iterations, tolerance),
        points,
        lambda end: -end.path[-1],
        _SAME_PEAK,
        "em: climbing",
        run.progress,
    )
    best = climbs.best
    point = _labelled(model, best.point)
    rivals = _rivals(data, climbs)

    resampled = resample(
        partial(_refit, model.decisions, bounds, [best, *rivals], iterations),
        model.sample,
        run.errors,
        run.rng.integers(2**62, size=bootstrap),
        pieces_of(run, "em: resampling"),
        "Raise iterations.",
    )
    peaks = [best, *rivals]
    refits = [
        _labelled(model, Point(**each["point"]), like=peaks[each["peak"]].point)
        for each in resampled.results
    ]
    estimates = _named(model, [point]).isel(draw=0)
    # Replicates keep their peak's labels, so doubt about them shows in the gap alone.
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
    warnings += _peaks(model, best, rivals, [each["peak"] for each in resampled.results])
    warnings += resampled.warnings
    size = len(flatten(estimates, model.parameters))
    statistics = {
        "loglik": best.path[-1],
        "bic": size * np.log(len(model.sample)) - 2 * best.path[-1],
        "iterations": len(best.path) - 1,
        "starts_agreeing": climbs.agreeing,
    }
    return Outcome(idata, statistics, warnings, best.converged)


def _rivals(data: Decisions, climbs: Search[Climb]) -> list[Climb]:
    """The lower peaks that are within two standard errors of the highest (Vuong's test)."""

    def by_firm(end: Climb) -> np.ndarray:
        values = {name: x for name, x in vars(end.point).items() if x is not None}
        return (data.integrate(**values) if "effects" in values else data.smooth(**values))[0]

    best, found = by_firm(climbs.best), []
    for end in climbs.distinct[1:]:
        gaps = best - by_firm(end)
        spread = np.sqrt(len(gaps)) * gaps.std()
        # Ends that give every firm nearly the same likelihood are one flat peak.
        if end.converged and spread > 0.5 and gaps.sum() < 2 * spread:
            found.append(end)
    return found[:_MOST_RIVALS]


def _peaks(model: InnovationGame, best: Climb, rivals: list[Climb], won: list[int]) -> list[str]:
    own = model.innovation_equation.own.get("R")
    places = []
    for at, end in enumerate(rivals, 1):
        place = f"{best.path[-1] - end.path[-1]:.1f} lower"
        if own is not None:
            place += f" with an R&D elasticity of {abs(round(end.point.innovation[own], 2)):.2f}"
        places.append(f"{place} (the higher in {won.count(at) / len(won):.0%} of the replicates)")
    text = (
        "The likelihood has several peaks that these firms cannot tell apart. The highest is "
        f"reported; other starts ended {listing(places, _MOST_RIVALS)}. The intervals cover them."
    )
    return [Caution(text, "several_modes")] if rivals else []


def _refit(
    data: Decisions, bounds: np.ndarray, peaks: list[Climb], iterations: int, firms: np.ndarray
) -> dict | None:
    ends, most = [], max(iterations, 500)
    distinct, counts = np.unique(firms, return_counts=True)
    for peak in peaks:
        # EM cannot leave a boundary, so no replicate starts on one.
        start = replace(peak.point, chain=peak.point.chain.clip(0.02, 0.98))
        if start.effects is None:
            ends.append(climb(data.of_firms(firms), bounds, start, most, 1e-4))
        else:
            sample = data.of_firms(distinct)
            ends.append(ascend(sample, bounds, start, most, 2e-3, peak.information, counts))
    best = int(np.argmax([end.path[-1] for end in ends]))
    found = {name: x for name, x in vars(ends[best].point).items() if x is not None}
    return {"point": found, "peak": best} if ends[best].converged else None


def _labelled(model: InnovationGame, point: Point, like: Point | None = None) -> Point:
    """The same fit with state 1 the more productive, here or in the fit that it is `like`."""
    innovation = model.innovation_equation
    if innovation.positives((like or point).innovation).get(GAP, 0) >= 0:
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
        | ({} if each.effects is None else vars(Effects.from_vector(each.effects)))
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
