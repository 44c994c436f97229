"""The No-U-Turn sampler, through nutpie."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...data_prep.errors import OptionError, require_choice, require_count
from ...data_prep.progress import announce
from ...models.base import Model
from ...models.cautions import Caution
from ...models.compiler import load_compiler
from ..estimators import Outcome, Run, estimator
from ..graphs import own_graph
from ..labels import flatten, unflatten
from ..memory import require_room
from . import convergence, modes, posterior
from .chains import Sampler
from .remedies import MOST_REPEATS, Effort

_SCOUTING: dict[str, Any] = {"tune": 200, "draws": 100, "maxdepth": 7}
_FROM_PEAKS = {"tune": 30, "maxdepth": 4, "adaptation": "laplace"}
_HOPELESS_R_HAT = 1.3  # Chains this far apart sit in different modes.


@estimator(Model, "nuts")
def nuts(
    model: Model,
    run: Run,
    *,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    target_accept: float = 0.8,
    adaptation: str = "diag",
    min_depth: int = 0,
    scouts: int = 0,
    cores: int | None = None,
    max_depth: int = 10,
    repeats: int = MOST_REPEATS,
) -> Outcome:
    """Sample the posterior with the No-U-Turn sampler.

    Models change some of these defaults, as `model.nuts_settings()` shows.

    Parameters
    ----------
    draws, tune
        The draws that each chain keeps, and the steps that it first takes to tune itself.
    chains
        How many chains to run in each mode.
    target_accept
        Raise it towards 1 against divergences.
    adaptation
        The mass matrix: `"diag"`, `"low_rank"`, or `"laplace"`, which starts from the curvature at
        the nearest peak of the posterior.
    min_depth
        Every trajectory takes at least `2**min_depth - 1` steps. This helps where a few slow
        directions hide among hundreds of fast ones.
    scouts
        How many short chains look for modes first. Each mode that may matter is then sampled in
        full.
    cores
        How many threads to use; by default all.
    max_depth
        Every trajectory takes at most `2**max_depth - 1` steps.
    repeats
        How often a run may be repeated: with a smaller step size if it has divergences, and with
        longer trajectories and more draws if it mixes slowly. If you set `draws`, `tune` or
        `chains`, the default is 0.
    """
    for name, value, least in (("draws", draws, 20), ("tune", tune, 10), ("chains", chains, 1)):
        require_count(name, value, least)
    require_count("scouts", scouts, least=0)
    require_count("repeats", repeats, least=0)
    require_choice("min_depth", min_depth, range(11))
    require_count("max_depth", max_depth, least=1)
    require_count("cores", 1 if cores is None else cores)
    require_choice("adaptation", adaptation, ("diag", "low_rank", "laplace"))
    if not isinstance(target_accept, float) or not 0 < target_accept < 1:
        raise OptionError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")

    announce("nuts: preparing the model", show=run.progress)
    load_compiler()
    graph = model.build()
    sampler = Sampler(graph, run, cores)
    require_room(chains * draws, sampler.size + len(model.sample.firms))
    drawn = [each.name for each in graph.unobserved_RVs]
    names = [x for x in (*model.parameters, *model.mode_markers()) if x in drawn]
    points = own_graph.starting_points(model, graph, scouts or chains, run.rng)
    starts = [[sampler.start(each) for each in points]]
    statistics = {}
    warnings: list[str] = []
    if scouts:
        short = _SCOUTING | (_FROM_PEAKS if adaptation == "laplace" else {})
        scouted = sampler.sample(starts[0], "nuts: looking for modes", **short)
        leaders, agreeing = modes.promising(scouted, names)
        spaced = np.linspace(_SCOUTING["draws"] - 1, 0, chains, endpoint=False).astype(int)
        starts = [list(scouted.points[leader, spaced]) for leader in leaders[: modes.MOST_MODES]]
        statistics = {"scouts_agreeing": agreeing}
        if agreeing == 1 or len(leaders) > modes.MOST_MODES:
            warnings.append(
                Caution(
                    f"The scouting chains found {len(leaders)} likely mode(s), and {agreeing} of "
                    f"{scouts} reached the highest, so one may have been missed. Raise scouts.",
                    "few_starts",
                )
            )

    effort, repeated = Effort(draws, tune, target_accept, min_depth, max_depth), 0
    runs = [
        sampler.sample(each, "nuts: sampling", adaptation=adaptation, **effort.settings)
        for each in starts
    ]
    found = modes.weigh(runs, names, sampler.density, run.rng)
    while repeated < repeats:
        slow = np.array([_slow(mode, model.parameters) for mode in found])
        diverged = np.array([mode.chains.stats["diverging"].any() for mode in found])
        if not (again := np.flatnonzero(slow | diverged)).size:
            break
        repeated, runs = repeated + 1, [mode.chains for mode in found]
        effort = effort.raised(runs[again[0]], slow=any(slow), diverged=any(diverged))
        label = f"nuts: again, since the chains {'diverged' if diverged.any() else 'mixed slowly'}"
        for at in again:
            longer = sampler.again(runs[at], label, adaptation=adaptation, **effort.settings)
            runs[at] = effort.kept(longer)
        found = modes.weigh(runs, names, sampler.density, run.rng)
    sample = modes.mix(found, draws, run.rng) if len(found) > 1 else found[0].chains
    divergences = sum(int(mode.chains.stats["diverging"].sum()) for mode in found)
    stats = sample.stats.assign_attrs(divergences=divergences)
    idata = posterior.complete(model, graph, sample.posterior, stats, run)
    if len(found) > 1:
        _record_modes(idata, found, names)
        warnings.append(modes.describe(found, names))
    statistics |= {"divergences": divergences, "n_modes": len(found)}
    statistics |= {"repeats": repeated} if repeated else {}
    return posterior.judged(model, idata, statistics, warnings)


def _slow(mode: modes.Mode, parameters: Sequence[str]) -> bool:
    """Whether a mode that matters fails the checks of mixing in a way that more work may mend."""
    draws = mode.chains.posterior
    # A model whose parameters are all recovered afterwards is judged by what was sampled.
    names = [name for name in parameters if name in draws] or [str(name) for name in draws]
    figures = convergence.mixing(flatten(draws, names), ["r_hat", "ess", "ess_tail"])
    few = np.fmin(figures["ess"], figures["ess_tail"]) < convergence.MIN_ESS * mode.weight
    apart = (figures["r_hat"] > convergence.MAX_R_HAT) & (mode.weight >= modes.JUDGED_WEIGHT)
    return bool((few | apart).any() and not (figures["r_hat"] > _HOPELESS_R_HAT).any())


def _record_modes(idata: xr.DataTree, found: list[modes.Mode], names: list[str]) -> None:
    table = modes.tabulate(found, names)
    coords = {"mode": table.index.to_numpy(), "column": list(table.columns)}
    idata["modes"] = xr.Dataset({"table": (("mode", "column"), table.to_numpy())}, coords)
    sampled = [str(name) for name in found[0].chains.posterior if name in idata["ess"]]
    r_hat, ess = modes.honest_mixing(found, sampled)
    for group, values, worse in (("r_hat", r_hat, np.fmax), ("ess", ess, np.fmin)):
        figures = idata[group].to_dataset()
        worst = worse(flatten(figures, sampled), values)
        idata[group] = figures.assign(unflatten(worst, figures, sampled))
