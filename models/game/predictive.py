"""What is computed from each posterior draw: the likelihood by firm, and replicated panels."""

import numpy as np
import xarray as xr

from ..base import Discrepancy
from .arguments import GameArguments
from .effects import EFFECTS
from .simulate import draw_outcomes
from .stage import CHAIN, FirstStage

_ADVICE = {
    "share of years without innovation": (
        "Zeros come from the Gamma's own lower tail, so one dispersion may not suit all sizes."
    ),
    "persistence of unexplained R&D": (
        "The model misses something that lasts in a firm's R&D. Intervals are then too narrow, and "
        "a credit on R&D growth costs too much in simulations. firm_effects=True adds lasting "
        "differences, and em's bootstrap allows for what is left."
    ),
    "persistence of unexplained innovations": (
        "Firms' yields of innovations differ more, or for longer, than the model allows. "
        "firm_effects=True adds permanent differences."
    ),
    "noise in innovations, large over small firms": (
        "The variance is not proportional to the mean, so firms get the wrong weights. Compare "
        "with em's bootstrap errors."
    ),
}


def stages(draws: xr.Dataset) -> list[FirstStage]:
    """The draws in row-major order, whether along `draw` alone or along `chain` too."""
    names = ("policy", "innovation", "sd", "dispersion", *CHAIN, *EFFECTS)
    values = {name: draws[name].to_numpy() for name in names if name in draws}
    return [
        FirstStage.of({name: each[at] for name, each in values.items()})
        for at in np.ndindex(draws["sd"].shape)
    ]


def reversed_labels(model: GameArguments, posterior: xr.Dataset) -> xr.DataArray:
    """1 in the draws whose difference between the states points against most draws', else 0."""
    data, differences = model.decisions, []
    for name, equation, design in (
        ("policy", model.policy_equation, data.policy),
        ("innovation", model.innovation_equation, data.innovation),
    ):
        root = np.linalg.qr((design[:, 1] - design[:, 0]) @ equation.centring, mode="r")
        differences.append(posterior[name].to_numpy().reshape(-1, root.shape[1]) @ root.T)
    stacked = np.hstack(differences)
    against = stacked @ np.linalg.eigh(stacked.T @ stacked)[1][:, -1] < 0
    against ^= against.mean() > 0.5
    return posterior["sd"].copy(data=1.0 * against.reshape(posterior["sd"].shape))


def drawn_effects(
    model: GameArguments, posterior: xr.Dataset, rng: np.random.Generator
) -> dict[str, xr.DataArray]:
    """Each firm's effects given its data, and the standard normals behind them."""
    data, found = model.decisions, []
    start = np.nanmax(model.sample.grid(data.start), axis=1)
    for stage in stages(posterior):
        assert stage.effects
        normals = data.integrate(*model.centred(stage), stage.effects.vector, rng)[2][:, 9:].T
        found.append([*normals, *stage.effects.given(start, *normals)])
    like = posterior["sd"]
    values = np.moveaxis(np.array(found), 1, 0).reshape(4, *like.shape, -1)
    coords = {**like.coords, "firm": model.sample.firms.tolist()}
    names = "productivity_z", "spending_z", "firm_productivity", "firm_spending"
    return {
        name: xr.DataArray(each, coords, (*like.dims, "firm"))
        for name, each in zip(names, values, strict=True)
    }


def log_likelihood(model: GameArguments, posterior: xr.Dataset) -> xr.Dataset:
    """By firm, since a firm's years share its states."""
    values = np.array([model.smooth(stage)[0] for stage in stages(posterior)])
    coords = {**posterior["sd"].coords, "firm": model.sample.firms.tolist()}
    shaped = values.reshape(*posterior["sd"].shape, -1)
    return xr.Dataset({"outcomes": ((*posterior["sd"].dims, "firm"), shaped)}, coords)


def discrepancies(
    model: GameArguments, draws: xr.Dataset, rng: np.random.Generator
) -> list[Discrepancy]:
    """Features of the data and of panels drawn at the observed knowledge."""
    data, rows = model.decisions, model.decisions.rows
    paired = (rows[:, :-1] >= 0) & (rows[:, 1:] >= 0)
    before, after = rows[:, :-1][paired], rows[:, 1:][paired]
    basis = np.linalg.qr(data.policy.mean(axis=1)[:, ~model.policy_equation.odd])[0]
    large = model.observed["F"] > np.median(model.observed["F"])

    def features(log_rd: np.ndarray, innovations: np.ndarray) -> list[float]:
        logs = np.log(np.maximum(innovations, data.threshold))
        left = [each - basis @ (basis.T @ each) for each in (log_rd, logs)]
        persistence = [x[before] @ x[after] / max(len(after), 1) / (x.var() + 1e-12) for x in left]
        noise = (left[1][large].std() + 1e-12) / (left[1][~large].std() + 1e-12)
        return [np.mean(innovations < data.threshold), *persistence, noise]

    observed = features(data.log_rd, data.innovations)
    replicated = np.array([features(*draw_outcomes(model, x, rng)[:2]) for x in stages(draws)])
    return [
        Discrepancy(name, np.full(len(replicated), observed[at]), replicated[:, at], advice)
        for at, (name, advice) in enumerate(_ADVICE.items())
    ]
