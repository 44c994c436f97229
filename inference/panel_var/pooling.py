"""One posterior from a VAR fitted to each of several draws of its data.

This is multiple imputation: the first stage's doubt reaches the VAR, and the VAR does not feed
back into the first stage.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...data_prep.errors import OptionError, require_count
from ...models.cautions import Caution
from ...models.panel_var.layout import SLOPES
from ...models.panel_var.model import PanelVAR
from ..estimators import Outcome
from ..labels import SAMPLE_DIMS, flatten, labels, unflatten
from ..mixing import normal_scores
from ..sampling import convergence, modes
from ..sampling.posterior import judged
from ..sampling.remedies import MOST_REPEATS, Effort
from .reusable import ReusableSampler

DEFAULTS = {"chains": 2, "draws": 500, "tune": 150, "target_accept": 0.9}
_SLOW = 5  # draws per effective draw


class _Run(NamedTuple):
    posterior: xr.Dataset
    stats: xr.Dataset
    divergences: int
    modes: int
    attempts: int


def settings(options: Mapping[str, Any]) -> dict[str, Any]:
    """Check the options for each first-stage draw's chains, and fill in the defaults."""
    chosen: dict[str, Any] = {**DEFAULTS, **options}
    for name, least in (("chains", 2), ("draws", 20), ("tune", 10)):
        require_count(name, chosen[name], least)
    require_count("cores", 1 if chosen.get("cores") is None else chosen["cores"])
    if not isinstance(target := chosen["target_accept"], float) or not 0 < target < 1:
        raise OptionError(f"target_accept must lie between 0 and 1, not {target!r}.")
    return chosen


def pooled_nuts(
    sampler: ReusableSampler, models: Sequence[PanelVAR], rng: np.random.Generator, **settings: Any
) -> Outcome:
    """Sample each model's posterior, and join the chains end to end.

    The models differ only in their data's values. R-hat and ESS judge the sampling given those.
    The group `first_stage_share` holds the share of each variance that lies between the models.
    """
    runs = [_sample(sampler, model, rng, **settings) for model in models]
    parts, stats = [run.posterior for run in runs], [run.stats for run in runs]
    divergences, split = sum(run.divergences for run in runs), sum(run.modes > 1 for run in runs)
    posterior = xr.concat(parts, "draw")
    numbers = {dim: np.arange(posterior.sizes[dim]) for dim in SAMPLE_DIMS}
    posterior = posterior.assign_coords(numbers).assign_attrs(kind="posterior")
    names, headline = [str(name) for name in posterior], list(models[0].parameters)
    values = np.array([flatten(part, names) for part in parts])
    comparable = _comparable(values)
    figures, judged_on = convergence.mixing(comparable), labels(posterior, headline)
    at = list(map(labels(posterior, names).index, judged_on))
    tails = convergence.mixing(comparable[..., at], ["ess_tail"])
    between = values.mean(axis=(1, 2)).var(axis=0)
    share = unflatten(between / (values.var(axis=(0, 1, 2)) + 1e-300), posterior, names)
    origin = ("draw", np.arange(len(parts)).repeat(settings["draws"]))
    sample_stats = xr.concat(stats, "draw").assign_coords(numbers).assign(first_stage_draw=origin)
    idata = xr.DataTree.from_dict(
        {
            "posterior": posterior,
            "sample_stats": sample_stats.assign_attrs(divergences=divergences),
            "first_stage_share": share,
            "ess_tail": unflatten(tails["ess_tail"], posterior, headline),
            **{group: unflatten(each, posterior, names) for group, each in figures.items()},
        }
    )
    slopes = [name for name in SLOPES if name in share]
    shares, warnings = flatten(share, slopes), []
    statistics = {
        "divergences": divergences,
        "first_stage_draws": len(parts),
        "first_stage_share": shares.max(),
        "resampled": sum(run.attempts > 1 for run in runs),
    }
    if (error := np.sqrt(shares.max() / len(parts))) > 0.1:
        warnings.append(
            Caution(
                f"The first stage accounts for {shares.max():.0%} of the variance of "
                f"{labels(share, slopes)[shares.argmax()]}. With {len(parts)} draws of it, that "
                f"mean has a Monte Carlo error of {error:.2f} standard deviations, which ESS does "
                "not count. Raise first_stage_draws.",
                "few_draws",
            )
        )
    if split:
        warnings.append(
            Caution(
                f"The posterior has separate modes under {split} of the {len(parts)} first-stage "
                "draws. They are weighed by their mass, so a mean may lie between them, and R-hat "
                "and ESS do not count the error of those weights.",
                "several_modes",
            )
        )
    return judged(models[0], idata, statistics, warnings)


def _sample(
    sampler: ReusableSampler,
    model: PanelVAR,
    rng: np.random.Generator,
    *,
    draws: int,
    tune: int,
    chains: int,
    target_accept: float,
) -> _Run:
    """One posterior. Nobody can tune hundreds by hand, so a troubled run is always repeated."""
    effort, attempts = Effort(draws, tune, target_accept), 0
    while True:
        found = sampler.posterior(model, rng, chains=chains, **effort.settings)
        kept = modes.mix(found, draws * effort.thin, rng) if found[1:] else found[0].chains
        kept, attempts = effort.kept(kept), attempts + 1
        divergences = sum(int(mode.chains.stats["diverging"].sum()) for mode in found)
        theta = model.layout.theta(kept.posterior["vector"].to_numpy())
        posterior = model.layout.dataset(theta, SAMPLE_DIMS)
        scores = _normal_scores(flatten(posterior, model.parameters))[:, : draws // 10 * 10]
        batches = scores.reshape(10 * chains, draws // 10, -1).mean(axis=1)
        slow = draws // 10 * float(batches.var(axis=0).max()) > _SLOW
        if attempts > MOST_REPEATS or not (slow or divergences):
            break
        effort = replace(effort, tune=2 * effort.tune).raised(
            kept, slow=slow, diverged=divergences > 0
        )
    stats = kept.stats.drop_vars(["mode", "draw"], errors="ignore")
    return _Run(posterior, stats, divergences, len(found), attempts)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """`draws`, (chain, draw, element), mapped by rank onto a standard normal."""
    return np.moveaxis(normal_scores(np.moveaxis(draws, -1, 0)), 0, -1)


def _comparable(values: np.ndarray) -> np.ndarray:
    """Draws of several posteriors, (posterior, chain, draw, element), as chains of one.

    Joined as they are, the posteriors' differences would swamp any between chains. Each is
    mapped onto a standard normal instead, and the chains' offsets get back the share that this
    centring takes from them.
    """
    chains, scores = values.shape[1], np.concatenate([_normal_scores(each) for each in values])
    return scores + (np.sqrt(chains / (chains - 1)) - 1) * scores.mean(axis=1, keepdims=True)
